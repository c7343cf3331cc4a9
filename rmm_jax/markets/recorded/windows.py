"""Cutting a tape into episodes, and laying them out as arrays. All of this runs on the host."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmm_jax.config.schema import Maker
from rmm_jax.data.tape import ASK, BID, SECOND, Kind, Tape, last_true
from rmm_jax.markets.interface import FAR
from rmm_jax.markets.queue import Flattery
from rmm_jax.markets.recorded.market import Arrivals, Events, Moments, Recorded
from rmm_jax.support.errors import InputError

MAX_DECISIONS = 1_000_000  # in a window
_PIECE_CELLS, _PIECE_DECISIONS = 2**22, 2**20  # bound the memory of one piece
_SLOTS = 8


class Hours(NamedTuple):
    """Seconds after midnight, for each day. None takes the session's, or else the tape's own."""

    start: int | None = None
    end: int | None = None
    episode_seconds: int = 300


class Windows(NamedTuple):
    starts: np.ndarray  # seconds after midnight
    halted: int  # windows dropped because they begin in a halt
    uncovered: int  # windows dropped because the tape does not cover them


def covered(tape: Tape) -> tuple[int, int]:
    """Whole seconds. The evening of a half day is not trading."""
    last = math.ceil(tape.time[-1] / SECOND)
    closes = tape.session[1] if tape.session and tape.closes_early else last
    return int(tape.time[0] // SECOND), min(last, closes)


def find_windows(tape: Tape, hours: Hours) -> Windows:
    first, last = covered(tape)
    start, end = int(tape.time[tape.begins] // SECOND), last
    if tape.session and max(start, tape.session[0]) < min(end, tape.session[1]):
        start, end = max(start, tape.session[0]), min(end, tape.session[1])
    start, end = (
        usual if own is None else own for own, usual in zip(hours, (start, end), strict=False)
    )
    starts = np.arange(start, end - hours.episode_seconds + 1, hours.episode_seconds)
    inside = (starts >= first) & (starts + hours.episode_seconds <= last)
    halted = inside & np.append(False, tape.halted)[_cursors(tape.time, starts * SECOND)]
    return Windows(starts[inside & ~halted], int(halted.sum()), int((~inside).sum()))


@dataclass(frozen=True)
class Piece:
    """Some windows of one tape, with the events that they need, numbered from zero."""

    starts: np.ndarray  # seconds after midnight
    seconds: int
    time: np.ndarray  # of each event
    events: Events
    heights: np.ndarray
    sizes: np.ndarray
    is_open: np.ndarray  # at each cursor

    def times(self, maker: Maker) -> np.ndarray:
        """int64[3, windows, decisions]: of each decision, its quotes' arrival, and its end."""
        step, delay = (round(s * SECOND) for s in (maker.decision_seconds, maker.delay_seconds))
        offsets = np.arange(0, self.seconds * SECOND, step)
        moments = np.minimum([offsets, offsets + delay, offsets + step], self.seconds * SECOND)
        return np.asarray(moments[:, None] + self.starts[:, None] * SECOND)

    def moments(self, maker: Maker) -> Moments:
        return Moments(*_cursors(self.time, self.times(maker)[::2]))

    def arrivals(self, maker: Maker) -> Arrivals:
        decision, arrival = _cursors(self.time, self.times(maker)[:2])
        return Arrivals(arrival, self.is_open[decision] & self.is_open[arrival])


def pieces(tape: Tape, starts: np.ndarray, seconds: int, maker: Maker) -> Iterator[Piece]:
    """The windows, in groups that are small enough to hold in any number."""
    decisions = seconds / maker.decision_seconds
    if decisions > MAX_DECISIONS:
        raise InputError(f"an episode would hold over {MAX_DECISIONS:,} decisions; shorten it")
    # Cursor i is the moment before event i, so row 0 of each of these is the empty book.
    sound = np.append(False, tape.complete & tape.two_sided)
    sound[1:] &= tape.prices[:, BID, 0] < tape.prices[:, ASK, 0]
    shown = np.maximum(last_true(sound), 0)
    is_open = sound[last_true(np.append(True, tape.complete))] & ~np.append(False, tape.halted)
    cells = _cursors(tape.time, starts * SECOND).astype(np.int64) * (2 + tape.prices.shape[2])
    group = (
        cells // _PIECE_CELLS + np.arange(len(starts)) * math.ceil(decisions) // _PIECE_DECISIONS
    )
    for own in np.split(starts, np.flatnonzero(np.diff(group)) + 1) if len(starts) else ():
        first, last = _cursors(tape.time, np.array([own[0], own[-1] + seconds]) * SECOND)
        yield _piece(tape, own, seconds, slice(int(shown[first]), last + 1), shown, is_open)


def recorded_market(parts: Sequence[Piece], maker: Maker, flattery: Flattery) -> Recorded:
    """The windows of all `parts`, one after another, as NumPy arrays."""
    levels = min(part.heights.shape[2] for part in parts)
    events = [
        part.events._replace(entered=part.events.entered + by, shown=part.events.shown + by)
        for part, by in _with_offsets(parts)
    ]
    moments = [np.add(part.moments(maker), by) for part, by in _with_offsets(parts)]
    return Recorded(
        tape=Events(*map(_joined, zip(*events, strict=True))),
        heights=_joined([part.heights[..., :levels] for part in parts]),
        sizes=_joined([part.sizes[..., :levels] for part in parts]),
        moments=Moments(*map(_joined, zip(*moments, strict=True))),
        arrivals=joined_arrivals(parts, maker),
        windows=np.int32(sum(len(part.starts) for part in parts)),
        flattery=flattery,
        lot=maker.lot_size,
        slots=_SLOTS,
        orders=maker.orders,
    )


def joined_arrivals(parts: Sequence[Piece], maker: Maker) -> Arrivals:
    arrivals = ((part.arrivals(maker), by) for part, by in _with_offsets(parts))
    shifted = [own._replace(cursor=own.cursor + by) for own, by in arrivals]
    return Arrivals(*map(_joined, zip(*shifted, strict=True)))


def _with_offsets(parts: Sequence[Piece]) -> Iterator[tuple[Piece, int]]:
    offsets = itertools.accumulate((len(part.is_open) for part in parts), initial=0)
    return zip(parts, offsets, strict=False)


def _piece(
    tape: Tape,
    starts: np.ndarray,
    seconds: int,
    rows: slice,
    shown: np.ndarray,
    is_open: np.ndarray,
) -> Piece:
    cursors = np.arange(rows.start, rows.stop)
    before, event = np.maximum(cursors - 1, 0), np.minimum(cursors, len(tape.time) - 1)
    sizes = tape.sizes[before]
    heights = np.where(sizes > 0, tape.prices[before] * np.array([[1], [-1]], np.int32), -FAR)
    if rows.start == 0:  # a stand-in until there is a book; nothing is quoted on it
        sizes[0], heights[0], heights[0, :, 0] = 0, -FAR, (0, -1)
    shown = shown[rows] - rows.start

    kind, side, price = tape.kind[event], tape.side[event], tape.price[event]
    # A hidden trade's side is that of the mid on which it lies. Rounding its price toward the mid
    # changes no comparison with a whole price.
    twice_mid = tape.prices[event, BID, 0] + tape.prices[event, ASK, 0]
    hidden = kind == Kind.HIDDEN
    side = np.where(hidden, np.where(2 * price < twice_mid, BID, ASK), side)
    kind = np.where(
        hidden & ((2 * price == twice_mid) | ~tape.two_sided[event]), Kind.NOTHING, kind
    )
    price = np.clip(np.where(side == BID, np.ceil(price), np.floor(price)), -FAR // 2, FAR // 2)
    kind = np.where(tape.halted[event], Kind.CLEAR, kind)
    events = Events(
        kind=kind,
        side=side,
        price=price,
        size=tape.size[event],
        entered=np.maximum(tape.entered[event] - rows.start, -1),
        trade=tape.trades[event],
        touches=_touches(kind, side, heights, sizes, shown),
        shown=shown,
        best_bid=heights[shown, BID, 0],
        best_ask=-heights[shown, ASK, 0],
    )
    events = Events(*(column.astype(np.int32) for column in events))
    time = tape.time[rows.start : rows.stop - 1]
    return Piece(starts, seconds, time, events, heights, sizes, is_open[rows])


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
    for own in (BID, ASK):
        direct = np.where(kind == Kind.ADD, side != own, (side == own) & (kind != Kind.NOTHING))
        touches |= (changes[:, own].any(axis=1) | direct | always) << own
    return touches


def _cursors(time: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return np.searchsorted(time, moments, side="right").astype(np.int32)


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Padded to a power of two, so that most days compile to the same program."""
    rows = sum(map(len, arrays))
    joined = np.zeros((1 << (max(rows, 2) - 1).bit_length(), *arrays[0].shape[1:]), np.int32)
    np.concatenate(arrays, out=joined[:rows])
    return joined
