"""A new thing to see, in one file: the recent volume, and its mean price (VWAP).

rmm evaluate backtest examples/tape --policy examples.vwap:policy
rmm export examples.vwap:policy --out runs/vwap
"""

from pathlib import Path

import jax.numpy as jnp

import rmm_jax as rmm


class Vwap(rmm.Observer):
    kept: float = 0.95  # the share of the volume that still counts after each decision

    def start(self):
        return {"volume": 0.0, "last_price": 0.0, "above_last": 0.0}

    def after_event(self, memory, record):
        volume = memory["volume"] + record.trade_size
        traded = record.trade_size > 0
        price = jnp.where(traded, record.trade_price, memory["last_price"])
        # In 32 bits, a small trade would not move a high price. A distance keeps its digits.
        distance = memory["above_last"] + (memory["last_price"] - price)
        above_last = jnp.where(traded, distance * memory["volume"] / volume, distance)
        return {"volume": volume, "last_price": price, "above_last": above_last}

    def after_decision(self, memory):
        return memory | {"volume": self.kept * memory["volume"]}

    def show(self, memory):
        return {"volume": memory["volume"], "vwap": memory["last_price"] + memory["above_last"]}


def revert(view, key):
    """Buy only below the VWAP, and sell only above it."""
    known = view.volume > 0
    bid = jnp.where(known & (view.bid.best < view.vwap), 0, rmm.WITHDRAW)
    ask = jnp.where(known & (view.ask.best > view.vwap), 0, rmm.WITHDRAW)
    return bid, ask


policy = rmm.offset_policy(revert, rmm.Sensor(observers=(Vwap(),)))

if __name__ == "__main__":
    print(rmm.backtest(Path(__file__).parent / "tape", {"vwap": policy}))
