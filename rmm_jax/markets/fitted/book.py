"""The others' best few levels on each side, and the moves that change them.

Prices are heights, as in `markets/queue.py`, so one code serves both sides.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Deed(IntEnum):
    JOIN = 0  # add to a level
    OPEN = 1  # add at an empty price, just in front of a level
    CANCEL = 2
    EXECUTE = 3  # at the best level
    HIDDEN = 4  # a trade at or inside the best price, which leaves the book as it is


class Book(NamedTuple):
    """int[2, levels] each, best first. Every level holds some shares."""

    heights: Any
    sizes: Any

    @property
    def spread(self) -> Any:
        return -self.heights[..., 0, 0] - self.heights[..., 1, 0]

    @property
    def twice_mid(self) -> Any:
        return self.heights[..., 0, 0] - self.heights[..., 1, 0]

    @property
    def gaps(self) -> Array:
        """int[2, levels]: ticks from each level to the one in front; for the best, the spread."""
        in_front = jnp.concatenate([-self.heights[::-1, :1], self.heights[:, :-1]], axis=1)
        return in_front - self.heights


class Move(NamedTuple):
    """One event."""

    wait: Any  # seconds since the last
    side: Any  # of the resting order
    deed: Any
    level: Any
    distance: Any  # OPEN: ticks in front of the level. HIDDEN: one more than that.
    size: Any


def actions(levels: int) -> int:
    """How many pairs of a deed and a level one side has."""
    return 3 * levels + 2


def action_of(move: Move, levels: int) -> Array:
    return jnp.minimum(move.deed * levels + move.level, 3 * levels + (move.deed == Deed.HIDDEN))


def deed_and_level(action: Array, levels: int) -> tuple[Array, Array]:
    at_a_level = action < 3 * levels
    deed = jnp.where(at_a_level, action // levels, Deed.EXECUTE + action - 3 * levels)
    return deed, jnp.where(at_a_level, action % levels, 0)


def removes(deed: Array) -> Array:
    return (deed == Deed.CANCEL) | (deed == Deed.EXECUTE)


def at(table: Array, side: Array, level: Array) -> Array:
    """`table[side, level]`, as a masked sum, which is faster under `vmap`."""
    here = (jnp.arange(2)[:, None] == side) & (jnp.arange(table.shape[1]) == level)
    return jnp.sum(jnp.where(here, table, 0))


def after_move(book: Book, move: Move, next_gap: Array, next_size: Array) -> Book:
    """If a level empties, one comes into view `next_gap` behind the last, with `next_size`."""
    on_its_side = jnp.arange(2)[:, None] == move.side
    level = jnp.arange(book.sizes.shape[1])
    here = on_its_side & (level == move.level)
    behind = on_its_side & (level >= move.level)
    opens = (move.deed == Deed.OPEN) & (move.size > 0)
    empties = removes(move.deed) & (move.size >= at(book.sizes, move.side, move.level))
    change = jnp.where(move.deed == Deed.JOIN, move.size, -move.size * removes(move.deed))

    def shifted(rows: Array, new: Array, revealed: Array, otherwise: Array) -> Array:
        back = jnp.where(here, new, jnp.concatenate([rows[:, :1], rows[:, :-1]], axis=1))
        forward = jnp.concatenate([rows[:, 1:], jnp.broadcast_to(revealed, (2, 1))], axis=1)
        return jnp.where(behind & opens, back, jnp.where(behind & empties, forward, otherwise))

    heights, sizes = book
    return Book(
        shifted(heights, heights + move.distance, heights[:, -1:] - next_gap, heights),
        shifted(sizes, move.size, next_size, sizes + here * change),
    )
