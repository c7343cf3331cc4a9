"""The book after each event: as a vendor gave it, or rebuilt on demand from its changes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.cpu import CPUTargetOptions

from rmm_jax.data.tape import ASK, BID, UNKNOWN, Kind

LEVELS = 16  # shown of a rebuilt side; as in a LOBSTER file, the size at a deeper price is unknown
_STRIDE = 2**16  # events between two stored books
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
        used, width = int(self.levels.max()), ((0, 0), (0, more))
        return Depth._make([*(np.pad(x[:, :used], width) for x in self[:2]), self.levels.copy()])


class RebuiltBooks:
    """Takes 13 bytes an event, where sixteen stored levels would take 256."""

    def __init__(self, opening: Depth, changes: tuple[np.ndarray, ...], levels: int) -> None:
        """`changes` are each event's kind, side and price, and the shares that its level gains."""
        self.levels, self._changes, self._stored = levels, changes, []
        events, self.closing = len(changes[0]), opening
        self.best, self.two_sided = np.empty((events, 2), np.int32), np.empty(events, bool)
        self.largest = 0  # size of a level that is shown
        for first in range(0, events, _STRIDE):
            self._stored.append(self.closing)
            rows = slice(first, min(first + _STRIDE, events))
            after, prices, sizes = self._played(first, rows.stop, 1)
            self.closing, self.largest = after.with_room(0), max(self.largest, after.sizes.max())
            self.best[rows], self.two_sided[rows] = prices[:, :, 0], sizes.all(axis=(1, 2))

    def rows(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self._played(start, stop, self.levels)[1:]

    def _played(self, start: int, stop: int, levels: int) -> tuple[Depth, np.ndarray, np.ndarray]:
        first = start // _STRIDE * _STRIDE
        depth = self._stored[first // _STRIDE].with_room(stop - first)
        prices, sizes = np.zeros((2, stop - start, 2, levels), np.int32)
        _play(*depth, *(column[first:stop] for column in self._changes), prices, sizes)
        return depth, prices, sizes


@compiled_in_place
def place_of(heights: Any, count: int, height: int) -> int:
    """Where `height` is among a side's levels, or where it would go."""
    if count > 32 and heights[count - 32] > height:
        return _searched(heights, count, height)
    while count and heights[count - 1] >= height:
        count -= 1
    return count


@compiled
def _searched(heights: Any, count: int, height: int) -> int:
    return int(np.searchsorted(heights[:count], height))


@compiled_in_place
def add_to_level(heights: Any, sizes: Any, count: Any, side: int, height: int, by: int) -> None:
    level, levels = place_of(heights[side], count[side], height), count[side]
    if level == levels or heights[side, level] != height:
        for k in range(levels, level, -1):
            heights[side, k], sizes[side, k] = heights[side, k - 1], sizes[side, k - 1]
        heights[side, level], sizes[side, level], levels = height, 0, levels + 1
    sizes[side, level] += by
    if not sizes[side, level]:
        levels -= 1
        for k in range(level, levels):
            heights[side, k], sizes[side, k] = heights[side, k + 1], sizes[side, k + 1]
    count[side] = levels


@compiled_in_place
def _play(
    heights: Any, sizes: Any, count: Any, kind: Any, side: Any, price: Any, change: Any,
    shown_prices: Any, shown_sizes: Any,
) -> None:  # fmt: skip
    """Apply every change, and show the book after each of the last ones."""
    unshown = len(kind) - len(shown_prices)
    for event in range(len(kind)):
        if kind[event] == _CLEAR:
            count[BID] = count[ASK] = 0
        elif change[event]:
            height = int(price[event]) * (1 - 2 * side[event])
            add_to_level(heights, sizes, count, side[event], height, change[event])
        for own in range(2 if event >= unshown else 0):
            for level in range(min(count[own], shown_prices.shape[2])):
                place = count[own] - 1 - level
                shown_prices[event - unshown, own, level] = heights[own, place] * (1 - 2 * own)
                shown_sizes[event - unshown, own, level] = min(sizes[own, place], UNKNOWN)
