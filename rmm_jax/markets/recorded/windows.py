"""Cutting a tape into episodes, with the events that each needs. This runs on the host."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rmm_jax.config.schema import Maker
from rmm_jax.data.hours import Windows
from rmm_jax.data.latency import Delays
from rmm_jax.data.signals import Rows
from rmm_jax.data.tape import ASK, BID, SECOND, Kind, Tape, last_true
from rmm_jax.markets.interface import FAR, Trade
from rmm_jax.markets.recorded.market import Events, Halt, Prints
from rmm_jax.support.errors import InputError

MAX_DECISIONS = 1_000_000  # in a window
MAX_CELLS = 2**27  # in a window: its events times two more than the book's levels
_PIECE_CELLS, _PIECE_DECISIONS = 2**22, 2**20  # bound the memory of one piece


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
    heights: np.ndarray
    sizes: np.ndarray
    is_open: np.ndarray  # at each cursor
    closing: np.ndarray  # for each window, the cursor at whose book its inventory is closed
    stale: np.ndarray  # for each window, whether the market never opened again after it
    touch_times: np.ndarray  # of the packets that change a best price
    signals: Mapping[str, Rows]
    delays: Delays | None  # in place of maker.delay_seconds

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
    for group in np.split(starts, np.flatnonzero(np.diff(by_cells + by_decisions)) + 1):
        yield _piece(tape, windows._replace(starts=group), signals, delays)


def _piece(
    tape: Tape, windows: Windows, signals: Mapping[str, Rows], delays: Delays | None
) -> Piece:
    """Its rows are a stretch of the tape's cursors, then any later ones at which windows close."""
    starts, seconds = windows.starts, windows.seconds
    ends = cursors_at(tape.time, (starts + seconds) * SECOND)
    first = _last_before(tape.sound, int(cursors_at(tape.time, starts[0] * SECOND))) + 1
    closing, stale = _closings(tape, ends)
    later = np.unique(closing[closing > ends[-1]])
    cursors = np.append(np.arange(first, ends[-1] + 1), later)
    heights, sizes = _books(tape, first, ends[-1], later)
    events = _events(tape, cursors, heights, sizes)

    time = tape.time[first : ends[-1]].copy()
    moves = (np.diff(events.best_bid) != 0) | (np.diff(events.best_ask) != 0)
    before, event = _rows_around(tape, cursors)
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


def _books(tape: Tape, first: int, last: int, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Heights and sizes at the cursors from `first` to `last`, and then at the `later` ones."""
    stretches = [(first - 1, last)] if first > 0 else [(0, 1), (0, last)]
    stretches += [(cursor - 1, cursor) for cursor in later]
    books = [tape.books.rows(start, stop) for start, stop in stretches]
    prices = np.concatenate([prices for prices, _ in books])
    sizes = np.concatenate([sizes for _, sizes in books])
    heights = np.where(sizes > 0, prices * np.array([[1], [-1]], np.int32), -FAR)
    if first == 0:  # a stand-in until there is a book; nothing is quoted on it
        sizes[0] = 0
        heights[0] = -FAR
        heights[0, :, 0] = (0, -1)
    return heights, sizes


def _events(tape: Tape, cursors: np.ndarray, heights: np.ndarray, sizes: np.ndarray) -> Events:
    """The event that follows each cursor."""
    first = cursors[0]
    before, event = _rows_around(tape, cursors)
    shown = np.maximum(last_true(tape.sound[before] & (cursors > 0)), 0)
    kind, side, price = tape.kind[event], tape.side[event], tape.price[event]
    # A hidden trade's side is that of the mid on which it lies. Rounding its price toward the mid
    # changes no comparison with a whole price.
    twice_mid = tape.books.best[event].sum(axis=1)
    hidden = kind == Kind.HIDDEN
    side = np.where(hidden, np.where(2 * price < twice_mid, BID, ASK), side)
    kind = np.where(
        hidden & ((2 * price == twice_mid) | ~tape.two_sided[event]), Kind.NOTHING, kind
    )
    price = np.clip(np.where(side == BID, np.ceil(price), np.floor(price)), -FAR // 2, FAR // 2)
    halted = tape.halted[event]
    kind = np.where(halted & ~_in_crossing_packet(tape, before, event), Kind.CLEAR, kind)
    events = Events(
        kind=kind,
        side=side,
        price=price,
        size=tape.size[event],
        entered=np.maximum(tape.entered[event] - first, -1),
        trade=tape.trades[event],
        touches=_touches(np.where(halted, Kind.CLEAR, kind), side, heights, sizes, shown),
        shown=shown,
        best_bid=heights[shown, BID, 0],
        best_ask=-heights[shown, ASK, 0],
        halt=np.where(halted, np.where(tape.complete[event], Halt.BEGUN, Halt.COMING), Halt.NONE),
    )
    return Events(*(column.astype(np.int32) for column in events))


def _prints(tape: Tape, event: np.ndarray, starts: np.ndarray) -> Prints:
    """An event at the very end of a window belongs to it, and not to the next."""
    time, begins = tape.time[event], starts.astype(np.int64) * SECOND
    window = np.maximum(np.searchsorted(begins, time, side="left") - 1, 0)
    kind, price = tape.kind[event], tape.price[event]
    hidden = kind == Kind.HIDDEN
    traded = hidden | (kind == Kind.EXECUTE)
    # A hidden trade above the mid is taken for a buy.
    above_mid = np.sign(2 * price - tape.books.best[event].sum(axis=1))
    hidden_side = np.where(tape.two_sided[event], above_mid, 0)
    side = np.where(hidden, hidden_side, np.where(tape.side[event] == ASK, 1, -1))
    return Prints(
        time=((time - begins[window]) / SECOND).astype(np.float32),
        trade=Trade(
            side=np.where(traded, side, 0).astype(np.int8),
            price=np.where(traded, price, 0).astype(np.float32),
            size=np.where(traded, tape.size[event], 0).astype(np.int32),
        ),
    )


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


def _touches(
    kind: np.ndarray,
    side: np.ndarray,
    heights: np.ndarray,
    sizes: np.ndarray,
    shown: np.ndarray,
) -> np.ndarray:
    """Many events cannot matter to any order on one of the sides, which saves work."""
    # A side's queues change only with its book. An order that was placed on an older book than
    # the present one has yet to be measured against the present one.
    changes = np.roll((heights != np.roll(heights, 1, 0)) | (sizes != np.roll(sizes, 1, 0)), -1, 0)
    always = (shown != np.arange(len(shown))) | (kind == Kind.CLEAR)
    touches = np.zeros(len(kind), np.int32)
    for ours in (BID, ASK):
        direct = np.where(kind == Kind.ADD, side != ours, (side == ours) & (kind != Kind.NOTHING))
        touches |= (changes[:, ours].any(axis=1) | direct | always) << ours
    return touches


def cursors_at(time: np.ndarray, moments: Any) -> np.ndarray:
    return np.searchsorted(time, moments, side="right").astype(np.int32)
