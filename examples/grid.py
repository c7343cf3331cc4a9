"""A grid of 20 levels on each side.

rmm evaluate backtest examples/tape --policy examples.grid:grid --maker.orders 20 \\
    --maker.max_inventory 10
"""

from pathlib import Path

import jax.numpy as jnp

import rmm_jax as rmm

LEVELS = 20


def grid(view, key, half_spread=1.0, step=1.0, skew=0.5, size=0.5):
    """Prices are multiples of `step` ticks, so an order keeps its place as the grid slides."""
    step = jnp.maximum(jnp.round(step), 1).astype(int)
    best_bid, best_ask = view.book.bid_prices[0], view.book.ask_prices[0]
    # In ticks above the best bid, since a float cannot hold a fraction of a large price.
    centre = (best_ask - best_bid) / 2 - skew * view.position
    highest = jnp.minimum(best_bid + jnp.floor(centre - half_spread).astype(int), best_bid)
    lowest = jnp.maximum(best_bid + jnp.ceil(centre + half_spread).astype(int), best_ask)
    bids = (highest // step - jnp.arange(LEVELS)) * step
    asks = ((lowest + step - 1) // step + jnp.arange(LEVELS)) * step
    return rmm.Quotes(bids, asks, bid_size=size, ask_size=size)


if __name__ == "__main__":
    terms = {"maker.orders": LEVELS, "maker.max_inventory": 10, "maker.delay_seconds": 0.001}
    config = rmm.load_config("default", terms)
    print(rmm.backtest(Path(__file__).parent / "tape", {"grid": rmm.offset_policy(grid)}, config))
