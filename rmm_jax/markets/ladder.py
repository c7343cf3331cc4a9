"""Several orders on one side, in any market: looping over them, and which ones new quotes keep.

A *ladder* is a pytree whose leaves have an entry for each order, the first to trade first. Scalars
are a ladder of one. A *height* is a price on a scale on which higher is more aggressive.

Rules are written for one order, and the loops here apply them. A few orders are written out one by
one, which runs fastest. Many would compile slowly that way, and are handled as arrays.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.support.backends import materialise
from rmm_jax.support.trees import select

_T = TypeVar("_T")
_FEW = 4


def length(ladder: Any) -> int:
    return int(jnp.size(jax.tree.leaves(ladder)[0]))


def each(ladder: _T) -> list[_T]:
    """One pytree of scalars for each order."""
    shape = jnp.shape(jax.tree.leaves(ladder)[0])
    if not shape:
        return [ladder]
    return [jax.tree.map(operator.itemgetter(place), ladder) for place in range(shape[0])]


def together(orders: Sequence[_T]) -> _T:
    """The inverse of `each`."""
    if len(orders) == 1:
        return orders[0]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *orders)


def for_each(rule: Callable[..., _T], *ladders: Any) -> _T:
    """The ladder of `rule(order, ...)`."""
    if length(ladders) > _FEW:
        return jax.vmap(rule)(*ladders)
    return together([rule(*order) for order in each(ladders)])


def in_turn(rule: Callable[..., tuple[_T, Any]], carried: _T, *ladders: Any) -> tuple[_T, Any]:
    """As `jax.lax.scan`: `rule(carried, order, ...)` gives what is carried on, and a result."""
    if length(ladders) > _FEW:
        return jax.lax.scan(lambda carried, order: rule(carried, *order), carried, ladders)
    results = []
    for order in each(ladders):
        carried, result = rule(carried, *order)
        results.append(result)
    return carried, together(results)


def sum_over_earlier(amount: Callable[[_T, _T], Any], ladder: _T) -> Any:
    """For each order, the sum of `amount(order, other)` over the orders before it."""
    return _sum_over(operator.lt, amount, ladder)


def highest_first(heights: Array, ladder: _T) -> _T:
    """The ladder by falling height. Equal ones stay in order."""
    if length(heights) == 1:
        return ladder
    ranks = sum_over_earlier(lambda height, other: other >= height, heights)
    ranks += _sum_over(operator.gt, lambda height, other: other > height, heights)
    places = np.arange(length(heights), dtype=np.int32)
    in_order = _looked_up((places,), (for_each(materialise, ranks),), ladder, ladder)
    return for_each(materialise, in_order)


def kept_or_fresh(wanted: Array, fresh: _T, heights: Array, resting: _T) -> _T:
    """For each wanted height, the best-placed resting order there that is still free, if any."""
    wanted_turns = sum_over_earlier(operator.eq, wanted)
    resting_turns = sum_over_earlier(operator.eq, heights)
    return _looked_up((wanted, wanted_turns), (heights, resting_turns), resting, fresh)


def _sum_over(
    counts: Callable[[Any, Any], Any], amount: Callable[[_T, _T], Any], ladder: _T
) -> Any:
    """`counts(other's place, order's place)` says which others are summed."""
    if length(ladder) > _FEW:
        places = np.arange(length(ladder))
        amounts = jax.vmap(jax.vmap(amount, (None, 0)), (0, None))(ladder, ladder)
        counted = jnp.where(counts(places, places[:, None]), amounts.astype(jnp.int32), 0)
        return jnp.sum(counted, axis=1, dtype=jnp.int32)
    orders, sums = each(ladder), []
    for place, order in enumerate(orders):
        others = [other for number, other in enumerate(orders) if counts(number, place)]
        sums.append(sum((amount(order, other) for other in others), np.int32(0)))
    return together(sums)


def _looked_up(keys: tuple[Any, ...], names: tuple[Any, ...], table: _T, otherwise: _T) -> _T:
    """For each key, the entry of `table` that has it as its name. No two have the same."""

    def matches(key: tuple[Any, ...], name: tuple[Any, ...]) -> Any:
        found = key[0] == name[0]
        for of_key, of_name in zip(key[1:], name[1:], strict=True):
            found &= of_key == of_name
        return found

    def one_by_one(key: tuple[Any, ...], found: _T) -> _T:
        for name, entry in each((names, table)):
            found = select(matches(key, name), entry, found)
        return found

    def at_once(key: tuple[Any, ...], default: _T) -> _T:
        chosen = matches(key, names)
        found = jax.tree.map(lambda x: jnp.sum(jnp.where(chosen, x, 0), dtype=x.dtype), table)
        return select(chosen.any(), found, default)

    return for_each(at_once if length(names) > _FEW else one_by_one, keys, otherwise)
