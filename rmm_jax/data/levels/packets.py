"""From messages to events: what each packet did to each level, less what trades explain.

A packet is a run of book messages with one time and no trade between them. A level's height is a
bid's price, or minus an ask's, so that on either side the best level is the highest.
"""

from typing import NamedTuple

import numpy as np

from rmm_jax.data.books import (
    Depth,
    add_to_level,
    compiled_in_place,
    height_of,
    inlined,
    size_at,
)
from rmm_jax.data.levels.messages import NO_SIDE, Type
from rmm_jax.data.stream import Events
from rmm_jax.data.tape import ASK, BID, UNKNOWN, Kind

# Compiled code takes plain integers.
_TRADE, _LEVEL, _CHANGE = int(Type.TRADE), int(Type.LEVEL), int(Type.CHANGE)
_WIPE, _SPOIL, _SNAPSHOT = int(Type.WIPE), int(Type.SPOIL), int(Type.SNAPSHOT)
_NOTHING, _ADD, _CANCEL = int(Kind.NOTHING), int(Kind.ADD), int(Kind.CANCEL)
_EXECUTE, _HIDDEN = int(Kind.EXECUTE), int(Kind.HIDDEN)
_BELOW_ALL = -(2**62)

_COUNTS = np.dtype(
    [
        ("events", "i8"),
        ("debts", "i8"),
        ("spoiled", "?"),  # the book is unknown
    ]
)
# A level owes what has traded at it, until it is seen to fall by that much.
_DEBT = np.dtype([("side", "i8"), ("height", "i8"), ("size", "i8")])
# One row of a packet: the level's new size, or with `adds` what it gains.
_EDIT = np.dtype([("height", "i8"), ("size", "i8"), ("adds", "?"), ("order", "i8")])
_MOVE = np.dtype([("height", "i8"), ("old", "i8"), ("new", "i8")])


class Messages(NamedTuple):
    """As `messages.SCHEMA`, but in ticks and size steps."""

    time: np.ndarray
    type: np.ndarray
    side: np.ndarray
    price: np.ndarray  # float64
    size: np.ndarray  # int64


class _Work(NamedTuple):
    """What the compiled loop changes, beside the book and the events."""

    counts: np.ndarray  # one record
    debts: np.ndarray
    edits: np.ndarray  # of the side that is being worked on
    moves: np.ndarray  # their net effect


class LevelBook:
    """Feed it messages in order. No packet may be split between two calls."""

    def __init__(self, depth: int) -> None:
        """`depth` is how many levels the feed shows on each side."""
        self._depth, self._book = depth, Depth.empty()
        self._counts, self._debts = np.zeros(1, _COUNTS), np.zeros(0, _DEBT)

    def feed(self, messages: Messages) -> Events:
        rows, levels = len(messages.time), int(self._book.levels.sum())
        book = self._book.with_room(rows)
        new_debts = np.zeros(int(np.sum(messages.type == _TRADE)), _DEBT)
        work = _Work(
            counts=self._counts,
            debts=np.concatenate([self._debts, new_debts]),
            edits=np.empty(levels + 2 * rows + 1, _EDIT),
            moves=np.empty(levels + 2 * rows, _MOVE),
        )
        # A level gives an event as it comes, and up to two as it falls.
        events = Events.blank(3 * rows + 2 * levels, identities=False)
        self._counts["events"] = 0
        _feed(messages, book, self._depth, work, events)
        self._book, self._debts = book.with_room(0), work.debts[: self._counts["debts"][0]].copy()
        return events.rows(0, self._counts["events"][0])


@compiled_in_place
def _feed(messages: Messages, book: Depth, depth: int, work: _Work, events: Events) -> None:
    counts, time, kind = work.counts[0], messages.time, messages.type
    first = 0
    while first < len(time):
        first_event, end = counts["events"], first + 1
        if kind[first] == _TRADE:
            _trade(messages, first, book, work, events)
        else:
            while end < len(time) and time[end] == time[first] and kind[end] != _TRADE:
                end += 1
            _packet(messages, first, end, book, depth, work, events)
        if counts["events"] == first_event:  # the tape still shows that the feed was running
            _add_event(events, work, _NOTHING, BID, 0.0, 0, 0, 0)
        halted = counts["spoiled"] or _is_crossed(book)
        for event in range(first_event, counts["events"]):
            events.time[event] = time[first]
            events.suspended[event] = halted
        events.complete[counts["events"] - 1] = True
        first = end


@inlined
def _trade(messages: Messages, row: int, book: Depth, work: _Work, events: Events) -> None:
    """A trade with no side gets it from its price. Between the quotes it is a hidden trade."""
    side, price, size = messages.side[row], messages.price[row], messages.size[row]
    kind = _EXECUTE
    if side == NO_SIDE:
        if not (book.levels[BID] and book.levels[ASK]):
            kind = _NOTHING
        elif price <= _best_height(book, BID):
            side = BID
        elif price >= -_best_height(book, ASK):
            side = ASK
        else:
            kind = _HIDDEN
    if not size:
        kind, price = _NOTHING, 0.0
    _add_event(events, work, kind, max(side, BID), price, size, 0, 0)
    if kind == _EXECUTE and price == np.rint(price):
        height = height_of(price, side)
        if size_at(book, side, height):
            _owe(work, side, height, _take_debt(work, side, height) + size)


@inlined
def _packet(
    messages: Messages, first: int, end: int, book: Depth, depth: int, work: _Work, events: Events
) -> None:
    for row in range(first, end):
        if messages.type[row] == _SPOIL:
            work.counts[0]["spoiled"] = True
        elif messages.type[row] == _WIPE or messages.type[row] == _SNAPSHOT:
            work.counts[0]["spoiled"] = False
    for side in (BID, ASK):
        edits = _list_edits(messages, first, end, side, book, work.edits)
        if edits:
            _best_first(work.edits, edits)
            moves = _net_moves(work.edits, edits, side, book, work.moves)
            _apply_moves(moves, side, book, depth, work, events)


@inlined
def _list_edits(
    messages: Messages, first: int, end: int, side: int, book: Depth, edits: np.ndarray
) -> int:
    """Fills `edits` with what the packet does to one side, in order, and gives their count."""
    count = 0
    for row in range(first, end):
        kind, price = messages.type[row], messages.price[row]
        if kind == _SNAPSHOT or (kind == _WIPE and messages.side[row] != 1 - side):
            lowest = _BELOW_ALL if np.isnan(price) else height_of(price, side)
            count = _wipe(edits, count, side, lowest, book)
        elif (kind == _LEVEL or kind == _CHANGE) and messages.side[row] == side:  # noqa: SIM109
            _set_edit(edits, count, height_of(price, side), messages.size[row], kind == _CHANGE)
            count += 1
    return count


@inlined
def _wipe(edits: np.ndarray, count: int, side: int, lowest: int, book: Depth) -> int:
    """From the height `lowest` up, forgets the edits so far and empties the book's levels."""
    kept = 0
    for row in range(count):
        if edits[row]["height"] < lowest:
            _set_edit(edits, kept, edits[row]["height"], edits[row]["size"], edits[row]["adds"])
            kept += 1
    level = book.levels[side] - 1
    while level >= 0 and book.heights[side, level] >= lowest:
        _set_edit(edits, kept, book.heights[side, level], 0, False)
        kept += 1
        level -= 1
    return kept


@inlined
def _net_moves(edits: np.ndarray, count: int, side: int, book: Depth, moves: np.ndarray) -> int:
    """Fills `moves` with each level that the sorted edits change, and gives their count."""
    moved = row = 0
    while row < count:
        height = edits[row]["height"]
        old = new = size_at(book, side, height)
        while row < count and edits[row]["height"] == height:
            new = new + edits[row]["size"] if edits[row]["adds"] else edits[row]["size"]
            new = min(max(new, 0), UNKNOWN)
            row += 1
        if new != old:
            moves[moved]["height"] = height
            moves[moved]["old"] = old
            moves[moved]["new"] = new
            moved += 1
    return moved


@inlined
def _apply_moves(
    count: int, side: int, book: Depth, depth: int, work: _Work, events: Events
) -> None:
    moves = work.moves
    # Past the last level of a full view, before or after, a change is only a change of view.
    in_sight = _last_in_sight(book, side, depth)
    for k in range(count):
        add_to_level(book, side, moves[k]["height"], moves[k]["new"] - moves[k]["old"])
    in_sight = max(in_sight, _last_in_sight(book, side, depth))
    # Levels come before any go, so that no book within the packet is thinner than both its ends.
    for k in range(count):
        if moves[k]["new"] > moves[k]["old"]:
            _tell_of_a_move(k, side, in_sight, work, events)
    for k in range(count):
        if moves[k]["new"] < moves[k]["old"]:
            _tell_of_a_move(k, side, in_sight, work, events)


@inlined
def _tell_of_a_move(k: int, side: int, in_sight: int, work: _Work, events: Events) -> None:
    """A fall is first put down to trades, and only the rest is a cancellation."""
    height, old, new = work.moves[k]["height"], work.moves[k]["old"], work.moves[k]["new"]
    price = float(height if side == BID else -height)
    owed = _take_debt(work, side, height)
    if height < in_sight:
        _add_event(events, work, _NOTHING, side, price, abs(new - old), new - old, new)
    elif new > old:
        _add_event(events, work, _ADD, side, price, new - old, new - old, new)
    else:
        traded = min(owed, old - new)
        cancelled = old - new - traded
        if traded:
            _add_event(events, work, _NOTHING, side, price, traded, -traded, old - traded)
        if cancelled:
            _add_event(events, work, _CANCEL, side, price, cancelled, -cancelled, new)
        if new and owed > traded:
            _owe(work, side, height, owed - traded)


@inlined
def _last_in_sight(book: Depth, side: int, depth: int) -> int:
    return int(book.heights[side, 0]) if book.levels[side] >= depth else _BELOW_ALL


@inlined
def _best_height(book: Depth, side: int) -> int:
    return int(book.heights[side, book.levels[side] - 1])


@inlined
def _is_crossed(book: Depth) -> bool:
    if not (book.levels[BID] and book.levels[ASK]):
        return False
    return bool(_best_height(book, BID) >= -_best_height(book, ASK))


@inlined
def _take_debt(work: _Work, side: int, height: int) -> int:
    """What a level owes, which is then forgotten."""
    debts, counts = work.debts, work.counts[0]
    for row in range(counts["debts"]):
        if debts[row]["side"] == side and debts[row]["height"] == height:
            owed = int(debts[row]["size"])
            counts["debts"] -= 1
            debts[row] = debts[counts["debts"]]
            return owed
    return 0


@inlined
def _owe(work: _Work, side: int, height: int, size: int) -> None:
    debt = work.debts[work.counts[0]["debts"]]
    debt["side"] = side
    debt["height"] = height
    debt["size"] = size
    work.counts[0]["debts"] += 1


@inlined
def _set_edit(edits: np.ndarray, row: int, height: int, size: int, adds: bool) -> None:
    edits[row]["height"] = height
    edits[row]["size"] = size
    edits[row]["adds"] = adds
    edits[row]["order"] = row


@inlined
def _best_first(edits: np.ndarray, count: int) -> None:
    """Sorts by height. Edits of one level keep their order.

    This is Shell's sort, with a spare last row. NumPy's own would take seconds to compile.
    """
    gap, spare = 1, len(edits) - 1
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for row in range(gap, count):
            edits[spare] = edits[row]
            place = row
            while place >= gap and _comes_first(edits[spare], edits[place - gap]):
                edits[place] = edits[place - gap]
                place -= gap
            edits[place] = edits[spare]
        gap //= 3


@inlined
def _comes_first(edit: np.void, other: np.void) -> bool:
    if edit["height"] == other["height"]:
        return bool(edit["order"] < other["order"])
    return bool(edit["height"] > other["height"])


@inlined
def _add_event(
    events: Events, work: _Work, kind: int, side: int, price: float, size: int, change: int,
    remaining: int,
) -> None:  # fmt: skip
    row = work.counts[0]["events"]
    events.kind[row] = kind
    events.side[row] = side
    events.price[row] = price
    events.size[row] = size
    events.change[row] = change
    events.remaining[row] = remaining
    work.counts[0]["events"] += 1
