"""A tape as the fitted market sees it: a book of a few levels, and one move at each event."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.data.tape import ASK, BID, SECOND, Kind, Tape
from rmm_jax.markets.fitted.book import Book, Deed, Move


class Flow(NamedTuple):
    """NumPy arrays with a row for each move."""

    moves: Move
    before: Book
    after: Book

    @property
    def events(self) -> int:
        return len(self.moves.wait)

    @property
    def seconds(self) -> float:
        return float(self.moves.wait.sum(dtype=float))

    @property
    def mean_spread(self) -> float:
        return float(np.average(self.before.spread, weights=self.moves.wait))

    def rows(self, chosen: Any) -> "Flow":
        return Flow(*jax.tree.map(lambda column: column[chosen], self))


def joined(flows: list[Flow]) -> Flow:
    return Flow(*jax.tree.map(lambda *columns: np.concatenate(columns), *flows))


def signs_of(flow: Flow) -> np.ndarray:
    """int[moves]: +1 where a market buy begins, -1 a sell, as in `Tape.trades`."""
    moves, signs = flow.moves, np.zeros(flow.events, int)
    rows = np.flatnonzero(moves.deed == Deed.EXECUTE)
    moment = np.cumsum(moves.wait > 0)[rows]
    firsts = rows[np.unique(2 * moment + moves.side[rows], return_index=True)[1]]
    signs[firsts] = 2 * moves.side[firsts] - 1
    return signs


def usable_levels(tape: Tape, start: float, end: float) -> int:
    """How many levels both sides have, nine times in ten."""
    first, last = np.searchsorted(tape.time, [start * SECOND, end * SECOND])
    return int(np.sum((tape.sizes[first:last] > 0).all(axis=1).sum(axis=0) > 0.9 * (last - first)))


def flow_of(tape: Tape, start: float, end: float, levels: int) -> Flow:
    """The moves after `start` and up to `end`. Time in a halt, or with too few levels, is cut out.

    A move is read from the change in the book, since vendors split an execution in different ways.
    """
    first, last = np.searchsorted(tape.time, [start * SECOND, end * SECOND], side="right")
    rows = slice(max(first - 1, tape.begins), last)
    heights = tape.prices[rows, :, :levels] * np.array([[1], [-1]], np.int32)
    books = Book(heights, tape.sizes[rows, :, :levels])
    sound = (books.sizes > 0).all(axis=(1, 2)) & (books.spread > 0) & ~tape.halted[rows]
    before, after = Book(*(x[:-1] for x in books)), Book(*(x[1:] for x in books))
    kind, price, size = (column[rows][1:] for column in (tape.kind, tape.price, tape.size))

    changed = (before.heights != after.heights) | (before.sizes != after.sizes)
    sides = changed.any(axis=2)
    hidden = (kind == Kind.HIDDEN) & ~sides.any(axis=1) & (2 * price != before.twice_mid)
    side = np.where(hidden, 2 * price > before.twice_mid, sides[:, ASK]).astype(np.int32)
    every = np.arange(len(side))
    level = changed[every, side].argmax(axis=1)
    old, old_size, new, new_size = (x[every, side, level] for x in (*before, *after))
    executes = (level == 0) & (kind != Kind.CANCEL)
    deed = np.select(
        [hidden, new > old, (new == old) & (new_size > old_size), executes],
        [Deed.HIDDEN, Deed.OPEN, Deed.JOIN, Deed.EXECUTE],
        Deed.CANCEL,
    )
    size = np.select(
        [hidden, new > old, new < old], [size, new_size, old_size], abs(new_size - old_size)
    )
    inside = np.ceil(np.where(side == BID, price, -price)) - old
    distance = np.where(
        hidden, 1 + np.clip(inside, 0, (before.spread + 1) // 2), np.maximum(new - old, 1)
    )

    kept = sound[:-1] & sound[1:] & (hidden | (sides.sum(axis=1) == 1)) & (size > 0)
    clock = np.cumsum(np.diff(np.maximum(tape.time[rows], round(start * SECOND))) * sound[:-1])
    wait = np.diff(clock[kept], prepend=0) / SECOND
    whole = (column[kept].astype(np.int32) for column in (side, deed, level, distance, size))
    before, after = (Book(*(x[kept].astype(np.int32) for x in book)) for book in (before, after))
    return Flow(Move(wait.astype(np.float32), *whole), before, after)
