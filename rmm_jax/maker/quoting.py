"""From offsets behind the best prices to the prices themselves."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.config.names import HOLD, WITHDRAW
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import FAR, Quotes, SideView


def quotes_from_offsets(view: View, bid_offset: ArrayLike, ask_offset: ArrayLike) -> Quotes:
    """Quotes so many ticks behind the best prices. An offset may be `HOLD` or `WITHDRAW`."""
    bid = jnp.minimum(view.bid.best - _ticks(view.bid, bid_offset), view.ask.best - 1)
    bid = jnp.where(bid_offset == WITHDRAW, -FAR, bid)
    # When both would take the same price, the bid gets it.
    ask = jnp.maximum(
        view.ask.best + _ticks(view.ask, ask_offset), jnp.maximum(view.bid.best, bid) + 1
    )
    return Quotes(bid, jnp.where(ask_offset == WITHDRAW, FAR, ask))


def _ticks(side: SideView, offset: ArrayLike) -> Array:
    offset = jnp.asarray(offset, jnp.int32)
    return jnp.where(offset == HOLD, side.offset, jnp.clip(offset, -WITHDRAW, WITHDRAW))
