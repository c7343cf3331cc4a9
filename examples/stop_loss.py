"""Quoting at the best prices, with a stop on the position and a limit on the episode's loss.

rmm evaluate backtest examples/tape --policy examples.stop_loss:stop_loss:stop=3
"""

from pathlib import Path

import jax.numpy as jnp

import rmm_jax as rmm


def stop_loss(view, key, stop=2.0, max_loss=20.0):
    """`stop` is in ticks from the entry price, and `max_loss` in money."""
    bid, ask = view.book.bid_prices[0], view.book.ask_prices[0]
    ticks_lost = jnp.sign(view.position) * (view.entry_price - (bid + ask) / 2)
    out = (ticks_lost > stop) | (view.pnl < -max_loss)
    size = jnp.where(out, 0, 1)
    take = jnp.where(out, -view.position, 0)
    return rmm.Quotes(bid, ask, bid_size=size, ask_size=size, take=take)


if __name__ == "__main__":
    policies = {"stop loss": rmm.offset_policy(stop_loss), "at-best": "at-best"}
    print(rmm.backtest(Path(__file__).parent / "tape", policies))
