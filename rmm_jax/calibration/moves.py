"""A tape as the fitted market sees it: a book of a few levels, and one move at each event."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.data.tape import ASK, BID, SECOND, Kind, Tape
from rmm_jax.markets.fitted.book import Book, Deed, Move

# A price times its side's sign is its height. On either side, a higher one is a better price.
HEIGHT_SIGNS = np.array([[1], [-1]], np.int32)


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
    moves = flow.moves
    executions = np.flatnonzero(moves.deed == Deed.EXECUTE)
    # The executions on one side at one moment are one market order.
    moment = np.cumsum(moves.wait > 0)
    order = 2 * moment[executions] + moves.side[executions]
    _, first_of_each = np.unique(order, return_index=True)
    firsts = executions[first_of_each]
    signs = np.zeros(flow.events, int)
    signs[firsts] = 2 * moves.side[firsts] - 1
    return signs


def usable_levels(tape: Tape, start: float, end: float) -> int:
    """How many levels both sides have, nine times in ten."""
    first, last = np.searchsorted(tape.time, [start * SECOND, end * SECOND])
    on_both_sides = (tape.sizes[first:last] > 0).all(axis=1)  # [events, levels]
    return int(np.sum(on_both_sides.sum(axis=0) > 0.9 * (last - first)))


def flow_of(tape: Tape, start: float, end: float, levels: int) -> Flow:
    """The moves after `start` and up to `end`.

    Time in a halt, or with too few levels, is cut out.
    """
    first, last = np.searchsorted(tape.time, [start * SECOND, end * SECOND], side="right")
    rows = slice(max(first - 1, tape.begins), last)
    books = Book(tape.prices[rows, :, :levels] * HEIGHT_SIGNS, tape.sizes[rows, :, :levels])
    usable = (books.sizes > 0).all(axis=(1, 2)) & (books.spread > 0) & ~tape.halted[rows]

    # The first row only gives the book that the first event meets.
    events = slice(rows.start + 1, rows.stop)
    before = Book(books.heights[:-1], books.sizes[:-1])
    after = Book(books.heights[1:], books.sizes[1:])
    moves, is_move = _read_moves(
        before, after, tape.kind[events], tape.price[events], tape.size[events]
    )
    kept = is_move & usable[:-1] & usable[1:]

    # A move's wait takes in those of the events dropped before it, while the book was usable.
    gaps = np.diff(np.maximum(tape.time[rows], round(start * SECOND)))
    clock = np.cumsum(gaps * usable[:-1])
    wait = np.diff(clock[kept], prepend=0) / SECOND
    moves, before, after = jax.tree.map(
        lambda column: column[kept].astype(np.int32), (moves, before, after)
    )
    return Flow(moves._replace(wait=wait.astype(np.float32)), before, after)


def _read_moves(
    before: Book, after: Book, kind: np.ndarray, price: np.ndarray, size: np.ndarray
) -> tuple[Move, np.ndarray]:
    """Each event as a move with no wait, and whether it is a move at all.

    A move is read from the change in the book, since vendors split an execution in different ways.
    """
    changed = (before.heights != after.heights) | (before.sizes != after.sizes)
    side_changed = changed.any(axis=2)
    # A hidden trade changes no level, so its side is the one of the mid that it is on.
    hidden = (kind == Kind.HIDDEN) & ~side_changed.any(axis=1) & (2 * price != before.twice_mid)
    side = np.where(hidden, 2 * price > before.twice_mid, side_changed[:, ASK]).astype(np.int32)

    event = np.arange(len(side))
    level = changed[event, side].argmax(axis=1)  # the best one that changed
    old_height, old_size = before.heights[event, side, level], before.sizes[event, side, level]
    new_height, new_size = after.heights[event, side, level], after.sizes[event, side, level]
    opened, emptied = new_height > old_height, new_height < old_height
    grew = (new_height == old_height) & (new_size > old_size)
    executed = (level == 0) & (kind != Kind.CANCEL)
    deed = np.select(
        [hidden, opened, grew, executed],
        [Deed.HIDDEN, Deed.OPEN, Deed.JOIN, Deed.EXECUTE],
        default=Deed.CANCEL,
    )
    size = np.select(
        [hidden, opened, emptied], [size, new_size, old_size], default=abs(new_size - old_size)
    )

    ticks_inside = np.ceil(np.where(side == BID, price, -price)) - old_height
    hidden_distance = 1 + np.clip(ticks_inside, 0, (before.spread + 1) // 2)
    distance = np.where(hidden, hidden_distance, np.maximum(new_height - old_height, 1))

    # An event that changes both sides, or no level that is kept, is none.
    is_move = (hidden | (side_changed.sum(axis=1) == 1)) & (size > 0)
    return Move(np.zeros(len(side)), side, deed, level, distance, size), is_move
