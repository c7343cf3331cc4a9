"""The book after each event: as a vendor gave it, or rebuilt on demand from its changes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.cpu import CPUTargetOptions
from numba.extending import register_jitable

from rmm_jax.data.tape import ASK, BID, UNKNOWN, Kind

_STRIDE = 2**16  # events between two stored books
_NEAR_THE_BEST = 32  # levels that are quicker to walk through than to search
_CLEAR, _EXECUTE = int(Kind.CLEAR), int(Kind.EXECUTE)


def compiled(function: Callable[..., Any], counting: bool = True) -> Any:
    """For loops in which each record depends on the last, and which NumPy cannot express."""
    options: dict[str, Any] = {"nogil": True, "no_cfunc_wrapper": True} | _counting(counting)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder to keep the code in
        return numba.njit(**options)(function)


def compiled_in_place(function: Callable[..., Any]) -> Any:
    """For one that makes no array, and so need not count references to those that it passes on."""
    return compiled(function, counting=False)


def inlined(function: Callable[..., Any]) -> Any:
    """For a step of such a loop. It gets no entry from Python, which is most of the compiling."""
    return register_jitable(forceinline=True, no_cfunc_wrapper=True, **_counting(False))(function)


def _counting(references: bool) -> dict[str, Any]:
    return {"_nrt": references} if hasattr(CPUTargetOptions, "_nrt") else {}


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

    def whole_day(self) -> tuple[np.ndarray, np.ndarray]:
        return self.prices, self.sizes

    def write(self, first: int, prices: np.ndarray, sizes: np.ndarray) -> None:
        rows = slice(first, first + len(prices))
        prices[:], sizes[:] = self.prices[rows], self.sizes[rows]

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
            stop = min(first + _STRIDE, events)
            prices, sizes = np.zeros((2, stop - first, 2, 1), np.int32)
            after, deepest = self._played(np.arange(first, stop), prices, sizes)
            self.best[first:stop] = prices[:, :, 0]
            self.two_sided[first:stop] = (sizes[:, BID, 0] > 0) & (sizes[:, ASK, 0] > 0)
            self._at_trades.append(
                sizes[np.flatnonzero(changes.kind[first:stop] == _EXECUTE), :, 0]
            )
            self.closing = after.with_room(0)
            self.largest = max(self.largest, after.sizes.max())
            self.is_cut |= deepest > levels

    def whole_day(self) -> tuple[np.ndarray, np.ndarray]:
        return self.at(np.arange(len(self.best)), self.levels)

    def write(self, first: int, prices: np.ndarray, sizes: np.ndarray) -> None:
        self._played(np.arange(first, first + len(prices)), prices, sizes)

    def at(self, rows: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
        prices, sizes = np.zeros((2, len(rows), 2, levels), np.int32)
        self._played(rows, prices, sizes)
        return prices, sizes

    def touch_at_executions(self) -> np.ndarray:
        """int32[executions, 2]: the sizes at the best bid and ask. An execution changes neither."""
        return np.concatenate(self._at_trades)

    def _played(self, rows: np.ndarray, prices: np.ndarray, sizes: np.ndarray) -> tuple[Depth, int]:
        """Writes the best levels after each row. Gives the last book, and the most levels."""
        if not len(rows):
            return self.opening, 0
        stride = rows[0] // _STRIDE
        first, stop = stride * _STRIDE, rows[-1] + 1
        changes = Changes._make(column[first:stop] for column in self.changes)
        book = self._stored[stride].with_room(np.count_nonzero(changes.gain > 0) + 1)
        return book, _play(book, changes, np.asarray(rows - first, np.int64), prices, sizes)


@inlined
def height_of(price: float, side: int) -> int:
    return int(price) if side == BID else -int(price)


@inlined
def size_at(book: Depth, side: int, height: int) -> int:
    level = _place_of(book, side, height)
    if level < book.levels[side] and book.heights[side, level] == height:
        return int(book.sizes[side, level])
    return 0


@inlined
def add_to_level(book: Depth, side: int, height: int, gain: int) -> None:
    heights, sizes = book.heights[side], book.sizes[side]
    level, count = _place_of(book, side, height), book.levels[side]
    if level == count or heights[level] != height:
        count += 1
        _move_up(heights[level:count])
        _move_up(sizes[level:count])
        heights[level] = height
        sizes[level] = 0
    sizes[level] += gain
    if not sizes[level]:
        _move_down(heights[level:count])
        _move_down(sizes[level:count])
        count -= 1
    book.levels[side] = count


@inlined
def _move_up(values: np.ndarray) -> None:
    """With an unsigned index, this loop and the next compile to one move of memory."""
    for place in range(len(values) - 1, 0, -1):
        values[np.uint64(place)] = values[np.uint64(place - 1)]


@inlined
def _move_down(values: np.ndarray) -> None:
    for place in range(len(values) - 1):
        values[np.uint64(place)] = values[np.uint64(place + 1)]


@inlined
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


@inlined
def _show(book: Depth, side: int, prices: np.ndarray, sizes: np.ndarray) -> None:
    count = book.levels[side]
    sign = 1 if side == BID else -1
    for level in range(min(count, len(prices))):
        place = np.uint64(count - 1 - level)  # unsigned, or each use would allow for a negative
        prices[level] = sign * book.heights[side, place]
        sizes[level] = min(book.sizes[side, place], UNKNOWN)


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
            for side in range(2):
                _show(book, side, prices[shown, side], sizes[shown, side])
            shown += 1
    return deepest
