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
        return {"volume": 0.0, "vwap": 0.0}

    def after_event(self, memory, record):
        volume = memory["volume"] + record.trade_size
        weight = jnp.where(record.trade_size > 0, record.trade_size / volume, 0)
        vwap = memory["vwap"] + weight * (record.trade_price - memory["vwap"])
        return {"volume": volume, "vwap": vwap}

    def after_decision(self, memory):
        return {"volume": self.kept * memory["volume"], "vwap": memory["vwap"]}

    def show(self, memory):
        return memory


def revert(view, key):
    """Buy only below the VWAP, and sell only above it."""
    known = view.volume > 0
    bid = jnp.where(known & (view.bid.best < view.vwap), 0, rmm.WITHDRAW)
    ask = jnp.where(known & (view.ask.best > view.vwap), 0, rmm.WITHDRAW)
    return bid, ask


policy = rmm.offset_policy(revert, rmm.Sensor(observers=(Vwap(),)))

if __name__ == "__main__":
    print(rmm.backtest(Path(__file__).parent / "tape", {"vwap": policy}))
