"""Cutting a tape into episodes, with the events that each needs. This runs on the host."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rmm_jax.config.schema import Maker
from rmm_jax.data.books import compiled_in_place, inlined
from rmm_jax.data.hours import Windows
from rmm_jax.data.latency import Delays
from rmm_jax.data.signals import Rows
from rmm_jax.data.tape import ASK, BID, SECOND, Kind, Tape, last_true
from rmm_jax.markets.interface import FAR, Trade
from rmm_jax.markets.recorded.market import Events, Halt, Prints
from rmm_jax.markets.recorded.padding import blank_table, room_for_events
from rmm_jax.support.errors import InputError

MAX_DECISIONS = 1_000_000  # in a window
MAX_CELLS = 2**27  # in a window: its events times two more than the book's levels
_PIECE_CELLS, _PIECE_DECISIONS = 2**22, 2**20  # bound the memory of one piece
# Compiled code takes plain integers.
_NOTHING, _ADD, _CLEAR = int(Kind.NOTHING), int(Kind.ADD), int(Kind.CLEAR)


@dataclass(frozen=True)
class Piece:
    """Some windows of one tape, with the events that they need, numbered from zero."""

    day: str  # its label
    starts: np.ndarray  # seconds after midnight
    seconds: int
    whole_day: bool
    time: np.ndarray  # of each event
    events: Events
    prints: Prints
    remaining: np.ndarray | None  # as in a Tape
    heights: np.ndarray  # these two are large, so they are made with their padding of zeros
    sizes: np.ndarray
    is_open: np.ndarray  # at each cursor
    closing: np.ndarray  # for each window, the cursor at whose book its inventory is closed
    stale: np.ndarray  # for each window, whether the market never opened again after it
    touch_times: np.ndarray  # of the packets that change a best price
    signals: Mapping[str, Rows]
    delays: Delays | None  # in place of maker.delay_seconds
    most_windows: int = 0  # that any piece of its day could have

    @property
    def rows(self) -> int:
        return len(self.is_open)

    def without_padding(self) -> "Piece":
        """For a piece that is kept, to be joined to others."""
        heights, sizes = self.heights[: self.rows].copy(), self.sizes[: self.rows].copy()
        return replace(self, heights=heights, sizes=sizes, most_windows=0)

    @property
    def bytes(self) -> int:
        columns = self.time, self.heights, self.sizes, *self.events, *self.prints.trade
        return sum(column.nbytes for column in (*columns, self.prints.time))


def pieces(
    tape: Tape, windows: Windows, maker: Maker, signals: Mapping[str, Rows], delays: Delays | None
) -> Iterator[Piece]:
    """The windows, in groups that are small enough to hold in any number."""
    starts, seconds = windows.starts, windows.seconds
    decisions = seconds / maker.decision_seconds
    if decisions > MAX_DECISIONS:
        raise InputError(f"an episode would hold over {MAX_DECISIONS:,} decisions; shorten it")
    if not len(starts):
        return
    first = cursors_at(tape.time, starts * SECOND).astype(int)
    events = cursors_at(tape.time, (starts + seconds) * SECOND) - first
    width = 2 + tape.books.levels
    if events.max() > MAX_CELLS // width:
        raise InputError(
            f"an episode of {tape.label} would hold {events.max():,} events, and with "
            f"this many levels the limit is {MAX_CELLS // width:,}; shorten it"
        )
    # A new piece begins wherever the running count of cells, or of decisions, passes its bound.
    by_cells = first * width // _PIECE_CELLS
    by_decisions = np.arange(len(starts)) * math.ceil(decisions) // _PIECE_DECISIONS
    # All get the room of a full piece, so that they share a compiled program.
    least_rows = min(int(events.sum()), _PIECE_CELLS // width)
    most_windows = int(np.sum(by_decisions == 0))
    for group in np.split(starts, np.flatnonzero(np.diff(by_cells + by_decisions)) + 1):
        piece = _piece(tape, windows._replace(starts=group), signals, delays, least_rows)
        yield replace(piece, most_windows=most_windows)


def _piece(
    tape: Tape,
    windows: Windows,
    signals: Mapping[str, Rows],
    delays: Delays | None,
    least_rows: int,
) -> Piece:
    """Its rows are a stretch of the tape's cursors, then any later ones at which windows close."""
    starts, seconds = windows.starts, windows.seconds
    ends = cursors_at(tape.time, (starts + seconds) * SECOND)
    first = _last_before(tape.sound, int(cursors_at(tape.time, starts[0] * SECOND))) + 1
    closing, stale = _closings(tape, ends)
    later = np.unique(closing[closing > ends[-1]])
    cursors = np.append(np.arange(first, ends[-1] + 1), later)
    room = room_for_events(max(len(cursors), least_rows), tape.books.levels)
    heights, sizes = _books(tape, first, ends[-1], later, room)
    before, event = _rows_around(tape, cursors)
    events = _events(tape, cursors, heights, sizes)

    time = tape.time[first : ends[-1]].copy()
    moves = (np.diff(events.best_bid) != 0) | (np.diff(events.best_ask) != 0)
    return Piece(
        day=tape.label,
        starts=starts,
        seconds=seconds,
        whole_day=windows.whole_day,
        time=time,
        events=events,
        prints=_prints(tape, event, starts),
        remaining=None if tape.remaining is None else tape.remaining[event],
        heights=heights,
        sizes=sizes,
        is_open=tape.trading[before] & (cursors > 0),
        closing=np.searchsorted(cursors, closing),
        stale=stale,
        touch_times=time[moves[: len(time)]],
        signals=signals,
        delays=None if delays is None else delays.during(windows),
    )


def _rows_around(tape: Tape, cursors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cursor i is the moment before event i, so it has the book of row i - 1."""
    return np.maximum(cursors - 1, 0), np.minimum(cursors, len(tape.time) - 1)


def _books(
    tape: Tape, first: int, last: int, later: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """Heights and sizes at the cursors from `first` to `last`, and then at the `later` ones."""
    shape = room, 2, tape.books.levels
    heights, sizes = blank_table(shape, np.int32), blank_table(shape, np.int32)
    count = last + 1 - first
    booked = slice(0 if first else 1, count)  # before the first event there is no book
    tape.books.write(max(first - 1, 0), heights[booked], sizes[booked])
    for row, cursor in enumerate(later, count):
        tape.books.write(cursor - 1, heights[row : row + 1], sizes[row : row + 1])
    _from_prices_to_heights(heights[: count + len(later)], sizes)
    if first == 0:  # a stand-in until there is a book; nothing is quoted on it
        heights[0, :, 0] = (0, -1)
    return heights, sizes


@compiled_in_place
def _from_prices_to_heights(books: np.ndarray, sizes: np.ndarray) -> None:
    for row in range(len(books)):
        for side in range(2):
            sign = 1 if side == BID else -1
            for level in range(books.shape[2]):
                height = sign * books[row, side, level]
                books[row, side, level] = height if sizes[row, side, level] > 0 else -FAR


def _events(tape: Tape, cursors: np.ndarray, heights: np.ndarray, sizes: np.ndarray) -> Events:
    """The event that follows each cursor."""
    first = int(cursors[0])
    before, event = _rows_around(tape, cursors)
    shown = np.maximum(last_true(tape.sound[before] & (cursors > 0)), 0)
    kind, side, price = tape.kind[event], tape.side[event], tape.price[event]
    # A hidden trade's side is that of the mid on which it lies. Rounding its price toward the mid
    # changes no comparison with a whole price.
    hidden = np.flatnonzero(kind == Kind.HIDDEN)
    above_mid = _against_the_mid(tape, event[hidden])
    side[hidden] = np.where(above_mid < 0, BID, ASK)
    kind[hidden[(above_mid == 0) | ~tape.two_sided[event[hidden]]]] = Kind.NOTHING
    between = np.flatnonzero(price != np.rint(price))
    price[between] = np.where(
        side[between] == BID, np.ceil(price[between]), np.floor(price[between])
    )

    halted, halt = tape.halted[event], np.full(len(event), Halt.NONE, np.int32)
    if halted.any():
        kind[halted & ~_in_crossing_packet(tape, before, event)] = Kind.CLEAR
        halt[halted] = np.where(tape.complete[event[halted]], Halt.BEGUN, Halt.COMING)
    touches = np.zeros(len(event), np.int32)
    _mark_touches(kind, side, halted, heights, sizes, shown, touches)
    events = Events(
        kind=kind,
        side=side,
        price=np.clip(price, -FAR // 2, FAR // 2),
        size=tape.size[event],
        entered=np.maximum(tape.entered[event] - first, -1),
        trade=tape.trades[event],
        touches=touches,
        shown=shown,
        best_bid=heights[:, BID, 0][shown],
        best_ask=-heights[:, ASK, 0][shown],
        halt=halt,
    )
    return Events(*(np.asarray(column, np.int32) for column in events))


def _against_the_mid(tape: Tape, rows: np.ndarray) -> np.ndarray:
    """+1 where the event's price is above it, and -1 below."""
    return np.asarray(np.sign(2 * tape.price[rows] - tape.books.best[rows].sum(axis=1)))


def _prints(tape: Tape, event: np.ndarray, starts: np.ndarray) -> Prints:
    """An event at the very end of a window belongs to it, and not to the next."""
    time, begins = tape.time[event], starts.astype(np.int64) * SECOND
    in_each_window = np.diff(cursors_at(time, begins[1:]), prepend=0, append=len(time))
    seconds = (time - np.repeat(begins, in_each_window)) / SECOND

    traded = np.flatnonzero(tape.is_trade[event])
    rows = event[traded]
    trade = Trade(*(np.zeros(len(event), kind) for kind in (np.int8, np.float32, np.int32)))
    # A hidden trade above the mid is taken for a buy.
    of_hidden = np.where(tape.two_sided[rows], _against_the_mid(tape, rows), 0)
    of_shown = np.where(tape.side[rows] == ASK, 1, -1)
    trade.side[traded] = np.where(tape.kind[rows] == Kind.HIDDEN, of_hidden, of_shown)
    trade.price[traded] = tape.price[rows]
    trade.size[traded] = tape.size[rows]
    return Prints(time=seconds.astype(np.float32), trade=trade)


def _in_crossing_packet(tape: Tape, before: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Whether each event is of a packet that crosses an open book, which acts before its halt."""
    complete = tape.complete[event]
    packet_begins = last_true(tape.complete[before])
    packet_ends = len(event) - 1 - np.maximum(last_true(complete[::-1])[::-1], 0)
    crossed = complete & tape.two_sided[event] & ~tape.sound[event]
    return np.asarray(~tape.halted[before][packet_begins] & crossed[packet_ends])


def _closings(tape: Tape, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first cursor from each end on at which the market trades, and whether there is none."""
    closing, stale = ends.copy(), np.zeros(len(ends), bool)
    for window in np.flatnonzero(~tape.trading[ends - 1] & (ends > 0)):
        end = ends[window]
        ahead = tape.trading[end : _next_gap(tape, end)]
        if ahead.any():
            closing[window] += np.argmax(ahead) + 1
        else:
            stale[window] = True
    return closing, stale


def _next_gap(tape: Tape, cursor: int) -> int:
    """The cursor at which the data next stops."""
    later = [gap.start * SECOND for gap in tape.gaps if gap.end * SECOND > tape.time[cursor - 1]]
    return int(cursors_at(tape.time, np.int64(min(later)))) if later else len(tape.time)


def _last_before(flags: np.ndarray, row: int) -> int:
    """The latest earlier row whose flag is set, or -1."""
    return row - 1 - int(np.argmax(flags[:row][::-1])) if flags[:row].any() else -1


@compiled_in_place
def _mark_touches(
    kind: Any, side: Any, halted: Any, heights: Any, sizes: Any, shown: Any, touches: Any
) -> None:
    """Many events cannot matter to any order on one of the sides, which saves work."""
    for row in range(len(kind)):
        # A side's queues change only with its book. An order that was placed on an older book
        # than the present one has yet to be measured against the present one.
        always = shown[row] != row or halted[row] or kind[row] == _CLEAR
        after = row + 1 if row + 1 < len(kind) else 0
        for ours in range(2):
            if kind[row] == _ADD:
                direct = side[row] != ours
            else:
                direct = side[row] == ours and kind[row] != _NOTHING
            if always or direct or _differ(heights, sizes, row, after, ours):
                touches[row] |= 1 << ours


@inlined
def _differ(heights: np.ndarray, sizes: np.ndarray, row: int, other: int, side: int) -> bool:
    for level in range(heights.shape[2]):
        if heights[row, side, level] != heights[other, side, level]:
            return True
        if sizes[row, side, level] != sizes[other, side, level]:
            return True
    return False


def cursors_at(time: np.ndarray, moments: Any) -> np.ndarray:
    return np.searchsorted(time, moments, side="right").astype(np.int32)
