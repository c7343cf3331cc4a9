"""From offsets behind the best prices to the prices themselves."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.config.names import HOLD, WITHDRAW
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import FAR, NOT_WHOLE, Quotes, SideView
from rmm_jax.markets.ladder import each, together, whole_ticks

Offsets = ArrayLike | Sequence[ArrayLike]


def quotes_from_offsets(
    view: View, bid_offset: Offsets, ask_offset: Offsets, take: ArrayLike | None = None
) -> Quotes:
    """Quotes so many ticks behind the best prices. An offset may be `HOLD` or `WITHDRAW`.

    A scalar is one order, and an array has an entry for each. Entry k of `HOLD` holds the k-th
    best-placed order. `take` is lots to buy at once, or if negative to sell.
    """
    bid_offsets, ask_offsets = (
        each(whole_ticks(offset, "offset", NOT_WHOLE)) for offset in (bid_offset, ask_offset)
    )
    bids, asks, highest_bid = [], [], view.bid.best
    for place, offset in enumerate(bid_offsets):
        bid = jnp.minimum(view.bid.best - _ticks(view.bid, place, offset), view.ask.best - 1)
        bids.append(_unless_none(offset, bid, -1))
        highest_bid = jnp.maximum(highest_bid, bids[-1])
    for place, offset in enumerate(ask_offsets):
        # When both would take the same price, the bid gets it.
        ask = jnp.maximum(view.ask.best + _ticks(view.ask, place, offset), highest_bid + 1)
        asks.append(_unless_none(offset, ask, 1))
    return Quotes(together(bids), together(asks), take=take)


def _unless_none(offset: Array, price: Array, outward: int) -> Array:
    price = jnp.where(offset == NOT_WHOLE, outward * NOT_WHOLE, price)
    return jnp.where(offset == WITHDRAW, outward * FAR, price)


def _ticks(side: SideView, place: int, offset: Array) -> Array:
    held = each(side.offset)[place] if place < jnp.size(side.offset) else 0
    return jnp.where(offset == HOLD, held, jnp.clip(offset, -WITHDRAW, WITHDRAW))
