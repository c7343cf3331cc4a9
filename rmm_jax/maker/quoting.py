"""From offsets behind the best prices to the prices themselves."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.config.names import HOLD, WITHDRAW
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import FAR, NOT_WHOLE, Quotes, SideView
from rmm_jax.markets.ladder import each, for_each, length, together
from rmm_jax.markets.orders import whole_ticks

Offsets = ArrayLike | Sequence[ArrayLike]


def quotes_from_offsets(
    view: View,
    bid_offset: Offsets,
    ask_offset: Offsets,
    take: ArrayLike | None = None,
    *,
    bid_size: Offsets | None = None,
    ask_size: Offsets | None = None,
) -> Quotes:
    """Quotes so many ticks behind the best prices. An offset may be `HOLD` or `WITHDRAW`.

    A scalar is one order, and an array has an entry for each. Entry k of `HOLD` holds the k-th
    best-placed order. `take` and the sizes are as in `Quotes`.
    """
    bid_offsets = whole_ticks(bid_offset, "offset", NOT_WHOLE)
    ask_offsets = whole_ticks(ask_offset, "offset", NOT_WHOLE)

    def bid_price(offset: Array, held: Array) -> Array:
        price = jnp.minimum(view.bid.best - _ticks(offset, held), view.ask.best - 1)
        return _unless_none(offset, price, outward=-1)

    bids = for_each(bid_price, bid_offsets, _held_offsets(view.bid, bid_offsets))
    placed = bids if bid_size is None else _where_sized(bids, bid_size)
    highest_bid = jnp.maximum(view.bid.best, jnp.max(placed))

    def ask_price(offset: Array, held: Array) -> Array:
        # When both would take the same price, the bid gets it.
        price = jnp.maximum(view.ask.best + _ticks(offset, held), highest_bid + 1)
        return _unless_none(offset, price, outward=1)

    asks = for_each(ask_price, ask_offsets, _held_offsets(view.ask, ask_offsets))
    return Quotes(bids, asks, bid_size=bid_size, ask_size=ask_size, take=take)


def _held_offsets(side: SideView, offsets: Array) -> Array:
    """Those of the resting orders, in the shape of `offsets`. Past the last order, 0."""
    if side.offset.shape == offsets.shape:
        return side.offset
    held = [*each(side.offset), *[jnp.int32(0)] * length(offsets)]
    return jnp.reshape(together(held[: length(offsets)]), offsets.shape)


def _where_sized(bids: Array, sizes: Offsets) -> Array:
    """A bid of no size is no order. Sizes of the wrong shape are refused later."""
    lots = jnp.asarray(sizes)
    return jnp.where(lots > 0, bids, -FAR) if lots.size in (1, bids.size) else bids


def _ticks(offset: Array, held: Array) -> Array:
    return jnp.where(offset == HOLD, held, jnp.clip(offset, -WITHDRAW, WITHDRAW))


def _unless_none(offset: Array, price: Array, outward: int) -> Array:
    price = jnp.where(offset == NOT_WHOLE, outward * NOT_WHOLE, price)
    return jnp.where(offset == WITHDRAW, outward * FAR, price)
