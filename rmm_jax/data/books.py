"""The book after each event: as a vendor gave it, or rebuilt on demand from its changes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.cpu import CPUTargetOptions

from rmm_jax.data.tape import ASK, BID, UNKNOWN, Kind

_STRIDE = 2**16  # events between two stored books
_NEAR_THE_BEST = 32  # levels that are quicker to walk through than to search
_CLEAR = int(Kind.CLEAR)


def compiled(function: Callable[..., Any], counting: bool = True) -> Any:
    """For loops in which each record depends on the last, and which NumPy cannot express."""
    options: dict[str, Any] = {"_nrt": counting} if hasattr(CPUTargetOptions, "_nrt") else {}
    try:
        return numba.njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:  # there is no folder to keep the code in
        return numba.njit(nogil=True, **options)(function)


def compiled_in_place(function: Callable[..., Any]) -> Any:
    """For one that makes no array, and so need not count references to those that it passes on."""
    return compiled(function, counting=False)


@dataclass(frozen=True)
class StoredBooks:
    prices: np.ndarray
    sizes: np.ndarray
    is_cut: bool = False

    @property
    def levels(self) -> int:
        return int(self.prices.shape[2])

    @property
    def best(self) -> np.ndarray:
        return self.prices[:, :, 0]

    @functools.cached_property
    def two_sided(self) -> np.ndarray:
        return np.asarray((self.sizes[:, BID, 0] > 0) & (self.sizes[:, ASK, 0] > 0))

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self.prices[start:stop], self.sizes[start:stop]

    def at(self, rows: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
        return self.prices[rows, :, :levels], self.sizes[rows, :, :levels]


class Depth(NamedTuple):
    """A whole book. Each side runs from its worst level to its best, where most changes fall."""

    heights: np.ndarray  # int64[2, room]: a bid's price, or minus an ask's
    sizes: np.ndarray
    levels: np.ndarray  # int64[2]: how many each side has

    @classmethod
    def empty(cls) -> "Depth":
        return cls(np.zeros((2, 0), np.int64), np.zeros((2, 0), np.int64), np.zeros(2, np.int64))

    def with_room(self, more: int) -> "Depth":
        """A copy that can take so many new levels."""
        used = int(self.levels.max())
        heights, sizes = np.zeros((2, 2, used + more), np.int64)
        heights[:, :used], sizes[:, :used] = self.heights[:, :used], self.sizes[:, :used]
        return Depth(heights, sizes, self.levels.copy())


class Changes(NamedTuple):
    """What each event does to the book."""

    kind: np.ndarray
    side: np.ndarray
    price: np.ndarray
    gain: np.ndarray  # of the level at that price


class RebuiltBooks:
    """Takes 13 bytes an event, where sixteen stored levels would take 256."""

    def __init__(self, opening: Depth, changes: Changes, levels: int) -> None:
        self.levels, self.opening, self.changes = levels, opening, changes
        events = len(changes.kind)
        self.best, self.two_sided = np.empty((events, 2), np.int32), np.empty(events, bool)
        self.closing = opening
        self._stored: list[Depth] = []  # the book before each stride
        self.largest = 0  # size of a level
        self._at_trades: list[np.ndarray] = []
        self.is_cut = False
        for first in range(0, events, _STRIDE):
            self._stored.append(self.closing)
            rows = np.arange(first, min(first + _STRIDE, events))
            after, deepest, prices, sizes = self._played(rows, 1)
            self.best[rows] = prices[:, :, 0]
            self.two_sided[rows] = (sizes[:, BID, 0] > 0) & (sizes[:, ASK, 0] > 0)
            self._at_trades.append(sizes[changes.kind[rows] == Kind.EXECUTE, :, 0])
            self.closing = after.with_room(0)
            self.largest = max(self.largest, after.sizes.max())
            self.is_cut |= deepest > levels

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self.at(np.arange(start, stop), self.levels)

    def at(self, rows: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
        if not len(rows):
            return np.zeros((0, 2, levels), np.int32), np.zeros((0, 2, levels), np.int32)
        _, _, prices, sizes = self._played(rows, levels)
        return prices, sizes

    def touch_at_executions(self) -> np.ndarray:
        """int32[executions, 2]: the sizes at the best bid and ask. An execution changes neither."""
        return np.concatenate(self._at_trades)

    def _played(self, rows: np.ndarray, levels: int) -> tuple[Depth, int, np.ndarray, np.ndarray]:
        """The book after the last of these rows, its most levels, and the best ones after each."""
        stride = rows[0] // _STRIDE
        first, stop = stride * _STRIDE, rows[-1] + 1
        changes = Changes._make(column[first:stop] for column in self.changes)
        book = self._stored[stride].with_room(np.count_nonzero(changes.gain > 0) + 1)
        prices, sizes = np.zeros((2, len(rows), 2, levels), np.int32)
        deepest = _play(book, changes, (rows - first).astype(np.int64), prices, sizes)
        return book, deepest, prices, sizes


@compiled_in_place
def height_of(price: float, side: int) -> int:
    return int(price) if side == BID else -int(price)


@compiled_in_place
def size_at(book: Depth, side: int, height: int) -> int:
    level = _place_of(book, side, height)
    if level < book.levels[side] and book.heights[side, level] == height:
        return int(book.sizes[side, level])
    return 0


@compiled_in_place
def add_to_level(book: Depth, side: int, height: int, gain: int) -> None:
    heights, sizes = book.heights, book.sizes
    level = _place_of(book, side, height)
    if level == book.levels[side] or heights[side, level] != height:
        for k in range(book.levels[side], level, -1):
            heights[side, k] = heights[side, k - 1]
            sizes[side, k] = sizes[side, k - 1]
        heights[side, level] = height
        sizes[side, level] = 0
        book.levels[side] += 1
    sizes[side, level] += gain
    if not sizes[side, level]:
        book.levels[side] -= 1
        for k in range(level, book.levels[side]):
            heights[side, k] = heights[side, k + 1]
            sizes[side, k] = sizes[side, k + 1]


@compiled_in_place
def _place_of(book: Depth, side: int, height: int) -> int:
    """Where `height` is among a side's levels, or where it would go."""
    low, high = 0, book.levels[side]
    if high > _NEAR_THE_BEST and book.heights[side, high - _NEAR_THE_BEST] > height:
        while low < high:
            middle = (low + high) // 2
            if book.heights[side, middle] < height:
                low = middle + 1
            else:
                high = middle
        return low
    while high and book.heights[side, high - 1] >= height:
        high -= 1
    return int(high)


@compiled_in_place
def _play(
    book: Depth, changes: Changes, rows: np.ndarray, prices: np.ndarray, sizes: np.ndarray
) -> int:
    """Applies every change, and shows the book after each of the sorted `rows`.

    Gives the most levels that a side had.
    """
    shown = deepest = 0
    for event in range(len(changes.kind)):
        if changes.kind[event] == _CLEAR:
            book.levels[BID] = book.levels[ASK] = 0
        elif changes.gain[event]:
            side = changes.side[event]
            add_to_level(book, side, height_of(changes.price[event], side), changes.gain[event])
            deepest = max(deepest, book.levels[side])
        while shown < len(rows) and rows[shown] == event:
            for shown_side in (BID, ASK):
                for level in range(min(book.levels[shown_side], prices.shape[2])):
                    place = book.levels[shown_side] - 1 - level
                    height = book.heights[shown_side, place]
                    prices[shown, shown_side, level] = height if shown_side == BID else -height
                    sizes[shown, shown_side, level] = min(book.sizes[shown_side, place], UNKNOWN)
            shown += 1
    return deepest
