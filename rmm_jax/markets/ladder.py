"""Several orders on one side, in any market: which of them a new set of quotes keeps.

A ladder is a list, with the order that trades first at its head. Written out order by order, it
compiles to the same plain arithmetic as one order does. A *height* is a price on a scale on which
higher is more aggressive.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.markets.interface import FAR, NOT_WHOLE, Quotes
from rmm_jax.support.backends import materialise
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import select

_T = TypeVar("_T")


def each(orders: _T) -> list[_T]:
    """One pytree of scalars for each order. Scalars are one order."""
    shape = jnp.shape(jax.tree.leaves(orders)[0])
    if not shape:
        return [orders]
    return [jax.tree.map(lambda leaf, k=k: leaf[k], orders) for k in range(shape[0])]


def together(orders: Sequence[_T]) -> _T:
    """The inverse of `each`."""
    if len(orders) == 1:
        return orders[0]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *orders)


def whole_ticks(values: Any, what: str, otherwise: int) -> Array:
    """int32. A NaN or a fraction is refused if it is known now, and else becomes `otherwise`."""
    ticks = jnp.asarray(values)
    if not jnp.issubdtype(ticks.dtype, jnp.floating):
        return ticks.astype(jnp.int32)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        known = np.asarray(values, float)
        if not (np.isfinite(known) & (known == np.rint(known))).all():
            raise InputError(f"a policy gives the {what} {values}, which is not a whole number")
        return jnp.asarray(np.clip(known, -NOT_WHOLE, NOT_WHOLE), jnp.int32)
    # Past this size a float cannot hold every whole number, so a price may have been rounded.
    exact = (jnp.abs(ticks) <= 2 / jnp.finfo(ticks.dtype).eps) | (jnp.abs(ticks) == FAR)
    return jnp.where(exact & (ticks == jnp.round(ticks)), ticks.astype(jnp.int32), otherwise)


def for_every_order(quotes: Quotes, orders: int) -> Quotes:
    """Whole prices, one for each of the maker's orders. Those left unnamed get no quote."""

    def side(prices: Any, none: int) -> Array:
        prices = whole_ticks(prices, "price", NOT_WHOLE if none > 0 else -NOT_WHOLE)
        if prices.ndim > 1 or prices.size > orders:
            raise InputError(
                f"a policy quotes {' × '.join(map(str, prices.shape))} prices on a side, but "
                f"maker.orders is {orders}"
            )
        return together([*each(prices), *[jnp.int32(none)] * (orders - prices.size)])

    bid, ask = quotes
    if (take := getattr(quotes, "take", None)) is not None:
        if jnp.ndim(take):
            raise InputError("a policy's take must be one number of lots")
        take = whole_ticks(take, "take", NOT_WHOLE)
    return Quotes(side(bid, -FAR), side(ask, FAR), take=take)


def highest_first(heights: Sequence[Array], items: Sequence[_T]) -> list[_T]:
    """`items` by falling height. Equal ones stay in order."""
    if len(items) == 1:
        return list(items)
    ranks = [
        materialise(
            sum(other >= own for other in heights[:k])
            + sum(other > own for other in heights[k + 1 :])
        )
        for k, own in enumerate(heights)
    ]
    return [
        materialise(_first_match([rank == place for rank in ranks[1:]], items[1:], items[0]))
        for place in range(len(items))
    ]


def kept_or_fresh(
    wanted: Sequence[Array], fresh: Sequence[_T], heights: Sequence[Array], resting: Sequence[_T]
) -> list[_T]:
    """For each wanted height, the best-placed resting order there that is still free, if any."""
    turns = _turns(heights)
    return [
        _first_match(
            [(own == other) & (turn == its) for other, its in zip(heights, turns, strict=True)],
            resting,
            new,
        )
        for own, turn, new in zip(wanted, _turns(wanted), fresh, strict=True)
    ]


def _turns(heights: Sequence[Array]) -> list[Any]:
    """For each order, how many earlier ones have its height."""
    return [sum(other == own for other in heights[:k]) for k, own in enumerate(heights)]


def _first_match(matches: Sequence[Any], items: Sequence[_T], otherwise: _T) -> _T:
    for match, item in zip(reversed(matches), reversed(items), strict=True):
        otherwise = select(match, item, otherwise)
    return otherwise
