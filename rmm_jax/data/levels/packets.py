"""From messages to events: what each packet did to each level, less what trades explain."""

from typing import Any, NamedTuple

import numpy as np

from rmm_jax.data.books import Depth, add_to_level, compiled, compiled_in_place, place_of
from rmm_jax.data.levels.messages import NO_SIDE, Type
from rmm_jax.data.stream import Events
from rmm_jax.data.tape import ASK, BID, UNKNOWN, Kind

_TRADE, _LEVEL, _CHANGE, _WIPE, _SPOIL = map(int, Type)
_NOTHING, _ADD, _CANCEL, _EXECUTE, _HIDDEN, _ = map(int, Kind)
_BELOW_ALL = -(2**62)
_SHORT_PACKET = 64


class Messages(NamedTuple):
    """As `messages.SCHEMA`, but in ticks and size steps."""

    time: np.ndarray
    type: np.ndarray
    side: np.ndarray
    price: np.ndarray  # float64
    size: np.ndarray  # int64


class LevelBook:
    """Feed it messages in order. No packet may be split between two calls."""

    def __init__(self, depth: int) -> None:
        self._depth, self._book = depth, Depth.empty()
        self._owed = np.zeros((0, 3), np.int64)  # side, height, and traded size not yet seen to go
        self._spoiled = np.zeros(1, bool)
        self.sided = self.contradicted = 0  # trades with a side, and those whose price denies it

    def feed(self, messages: Messages) -> Events:
        count, book = len(messages.time), self._book.with_room(len(messages.time))
        owed = np.pad(self._owed, ((0, int(np.sum(messages.type == _TRADE))), (0, 0)))
        # A level gives an event as it comes, and up to two as it falls.
        events = Events.blank(3 * count + 2 * int(book.levels.sum()))
        counts = np.array([0, len(self._owed), 0, 0])
        out = (*events[:5], events.change, events.remaining, events.complete, events.suspended)
        work = np.empty((2, book[0].shape[1] + count, 3), np.int64)
        _feed(*messages, tuple(book), self._depth, owed, self._spoiled, counts, out, work)
        self._book, self._owed = book.with_room(0), owed[: counts[1]].copy()
        self.sided, self.contradicted = self.sided + counts[2], self.contradicted + counts[3]
        return events.rows(0, counts[0])


@compiled_in_place
def _feed(
    time: Any, kind: Any, side: Any, price: Any, size: Any, book: Any, depth: int, owed: Any,
    spoiled: Any, counts: Any, out: Any, work: Any,
) -> None:  # fmt: skip
    """`counts` are of events, debts, trades with a side, and those that their price contradicts."""
    heights, _, levels = book
    first = 0
    while first < len(time):
        last, begun = first + 1, counts[0]
        if kind[first] == _TRADE:
            fresh = first > 0 and kind[first - 1] != _TRADE
            _trade(side[first], price[first], size[first], fresh, book, owed, counts, out)
        else:
            while last < len(time) and time[last] == time[first] and kind[last] != _TRADE:
                last += 1
            for row in range(first, last):
                spoiled[0] = kind[row] == _SPOIL or (spoiled[0] and kind[row] != _WIPE)
            for own in (BID, ASK):
                count = _net_changes(kind, side, price, size, first, last, own, book, work[own])
                _apply(work[own], count, own, book, depth, owed, counts, out)
        if counts[0] == begun:
            _note(out, counts, _NOTHING, BID, 0.0, 0, 0, 0)
        two_sided = levels[BID] > 0 and levels[ASK] > 0
        crossed = two_sided and heights[BID, levels[BID] - 1] + heights[ASK, levels[ASK] - 1] >= 0
        for event in range(begun, counts[0]):
            out[0][event], out[8][event] = time[first], spoiled[0] or crossed
        out[7][counts[0] - 1], first = True, last


@compiled_in_place
def _trade(
    side: int, price: float, size: int, fresh: bool, book: Any, owed: Any, counts: Any, out: Any
) -> None:
    """Only a `fresh` book, which no earlier trade has outdated, can contradict the side."""
    heights, _, levels = book
    kind, own = _EXECUTE if size else _NOTHING, side
    if levels[BID] and levels[ASK]:
        bid, ask = heights[BID, levels[BID] - 1], -heights[ASK, levels[ASK] - 1]
        by_price = BID if price <= bid else ASK if price >= ask else NO_SIDE
        if side != NO_SIDE and bid < ask and fresh:
            counts[2], counts[3] = counts[2] + 1, counts[3] + (by_price == 1 - side)
        own = by_price if side == NO_SIDE else side
        kind = _HIDDEN if size and own == NO_SIDE else kind
    elif side == NO_SIDE:
        kind = _NOTHING
    _note(out, counts, kind, max(own, 0), price if size else 0.0, size, 0, 0)
    if kind == _EXECUTE and price == np.rint(price):
        height = int(price) * (1 - 2 * own)
        if _size_at(book, own, height):
            _owe(owed, counts, own, height, _settle(owed, counts, own, height) + size)


@compiled_in_place
def _net_changes(
    kind: Any, side: Any, price: Any, size: Any, first: int, last: int, own: int, book: Any,
    work: Any,
) -> int:  # fmt: skip
    """Fills `work` with each changed level's height, old size and new size, best first."""
    heights, _, levels = book
    count = 0
    for row in range(first, last):
        if side[row] != own or kind[row] == _SPOIL:
            continue
        height = _BELOW_ALL if np.isnan(price[row]) else int(price[row]) * (1 - 2 * own)
        if kind[row] != _WIPE:
            work[count, 0], work[count, 1], work[count, 2] = height, kind[row], size[row]
            count += 1
            continue
        kept = 0
        for earlier in range(count):
            if work[earlier, 0] < height:
                _swap(work, kept, earlier)
                kept += 1
        count = kept
        for level in range(levels[own] - 1, -1, -1):
            if heights[own, level] >= height:
                work[count, 0], work[count, 1], work[count, 2] = heights[own, level], _LEVEL, 0
                count += 1
    _best_first(work, count)
    changed = row = 0
    while row < count:
        height = work[row, 0]
        new = old = _size_at(book, own, height)
        while row < count and work[row, 0] == height:
            new = min(max(work[row, 2] + new * (work[row, 1] == _CHANGE), 0), UNKNOWN)
            row += 1
        if new != old:
            work[changed, 0], work[changed, 1], work[changed, 2] = height, old, new
            changed += 1
    return changed


@compiled_in_place
def _apply(
    work: Any, count: int, own: int, book: Any, depth: int, owed: Any, counts: Any, out: Any
) -> None:
    heights, sizes, levels = book
    edge = heights[own, 0] if count and levels[own] >= depth else _BELOW_ALL
    for k in range(count):
        add_to_level(heights, sizes, levels, own, work[k, 0], work[k, 2] - work[k, 1])
    # Past the last level of a full view, before or after, a change is only a change of view.
    edge = max(edge, heights[own, 0]) if count and levels[own] >= depth else edge
    # Levels come before any go, so that no book within the packet is thinner than both its ends.
    for rises in (True, False):
        for k in range(count):
            height, old, new = work[k, 0], work[k, 1], work[k, 2]
            if (new > old) != rises:
                continue
            price, due = float(height * (1 - 2 * own)), _settle(owed, counts, own, height)
            if rises or height < edge:
                kind = _NOTHING if height < edge else _ADD
                _note(out, counts, kind, own, price, abs(new - old), new - old, new)
                continue
            traded = min(due, old - new)
            if traded:
                _note(out, counts, _NOTHING, own, price, traded, -traded, old - traded)
            cancelled = old - new - traded
            if cancelled:
                _note(out, counts, _CANCEL, own, price, cancelled, -cancelled, new)
            if new and due > traded:
                _owe(owed, counts, own, height, due - traded)


@compiled_in_place
def _size_at(book: Any, side: int, height: int) -> int:
    heights, sizes, levels = book
    level = place_of(heights[side], levels[side], height)
    return int(sizes[side, level]) if level < levels[side] and heights[side, level] == height else 0


@compiled_in_place
def _settle(owed: Any, counts: Any, side: int, height: int) -> int:
    """What a level owes, which is then forgotten."""
    for debt in range(counts[1]):
        if owed[debt, 0] == side and owed[debt, 1] == height:
            counts[1] -= 1
            _swap(owed, debt, counts[1])
            return int(owed[counts[1], 2])
    return 0


@compiled_in_place
def _owe(owed: Any, counts: Any, side: int, height: int, size: int) -> None:
    owed[counts[1], 0], owed[counts[1], 1], owed[counts[1], 2] = side, height, size
    counts[1] += 1


@compiled_in_place
def _best_first(work: Any, count: int) -> None:
    """Rows of one height keep their order."""
    if count > _SHORT_PACKET:
        _sort_many(work, count)
        return
    for row in range(1, count):
        while row and work[row - 1, 0] < work[row, 0]:
            _swap(work, row - 1, row)
            row -= 1


@compiled
def _sort_many(work: Any, count: int) -> None:
    order, unsorted = np.argsort(-work[:count, 0], kind="mergesort"), work[:count].copy()
    for row in range(count):
        for column in range(3):
            work[row, column] = unsorted[order[row], column]


@compiled_in_place
def _swap(table: Any, one: int, other: int) -> None:
    for column in range(3):
        table[one, column], table[other, column] = table[other, column], table[one, column]


@compiled_in_place
def _note(
    out: Any, counts: Any, kind: int, side: int, price: float, size: int, change: int, left: int
) -> None:
    row, counts[0] = counts[0], counts[0] + 1
    out[1][row], out[2][row], out[3][row] = kind, side, price
    out[4][row], out[5][row], out[6][row] = size, change, left
