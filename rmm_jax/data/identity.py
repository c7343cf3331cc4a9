"""Telling from their contents whether tapes are the same day, or of different instruments."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rmm_jax.config.names import parse_span
from rmm_jax.data.tape import ASK, BID, DAY, SECOND, Kind, Tape, clock
from rmm_jax.support.errors import InputError, SeveralInstruments

_RUN = 24  # events in a row that make one mark
_MARKS = 512  # kept of each day
_SPAN_MARKS = 8
_SHARED = 0.1  # of the marks, beyond which two tapes overlap
_PRICE_RATIO = 1.5
_CHUNK = 2**20  # events that are hashed at once
_MIX = np.uint64(0x9E3779B97F4A7C15)


class Known(NamedTuple):
    name: str
    by_level: bool
    symbol: str
    price: float
    marks: np.ndarray  # sorted
    date: int | None  # its midnight, if it names one
    hours: tuple[int, int]


def known_of(tape: Tape) -> Known:
    every = slice(None, None, 1 + len(tape.time) // _CHUNK)
    bids = tape.books.best[every, BID][tape.two_sided[every]]
    price, hours = float(np.median(bids)) if bids.size else 0, (tape.time[0], tape.time[-1])
    return Known(tape.name, tape.by_level, tape.symbol, price, _marks(tape), tape.midnight, hours)


class Days:
    """The days that have been read so far."""

    def __init__(self) -> None:
        self.known: list[Known] = []
        self._day_of: dict[int, int] = {}

    def repeats(self, day: Known) -> str | None:
        """The name of an earlier tape that has the same events; a new day is remembered."""
        for index in {self._day_of[m] for m in day.marks.tolist() if m in self._day_of}:
            if _overlap(day.marks, self.known[index].marks) > _SHARED:
                return self.known[index].name
        if not day.by_level:  # such days are one stream, whose price may move far over months
            self._refuse_another_instrument(day)
            self._refuse_the_same_hours(day)
        self._day_of |= dict.fromkeys(day.marks.tolist(), len(self.known))
        self.known.append(day)
        return None

    def _refuse_the_same_hours(self, day: Known) -> None:
        if not day.symbol or day.date is None:
            return
        for other in self.known:
            start, end = max(day.hours[0], other.hours[0]), min(day.hours[1], other.hours[1])
            if (day.symbol, day.date) == (other.symbol, other.date) and start < end:
                raise InputError(
                    f"{other.name} and {day.name} both have {day.symbol} from "
                    f"{clock(start / SECOND)} to {clock(end / SECOND)} of one date, and are no "
                    "copies; name only one of them"
                )

    def _refuse_another_instrument(self, day: Known) -> None:
        for other in self.known:
            low, high = sorted((day.price, other.price))
            if day.symbol and other.symbol and day.symbol != other.symbol:
                raise SeveralInstruments(
                    f"the files are of several instruments ({other.symbol}, {day.symbol}); "
                    "name one's files, or choose with --symbol"
                )
            if not (day.symbol and other.symbol) and 0 < low * _PRICE_RATIO < high:
                raise InputError(
                    f"{other.name} and {day.name} seem to be of different instruments: their "
                    f"prices are {other.price:,.0f} and {day.price:,.0f} ticks. If they are "
                    "not, begin each name with the ticker"
                )


def span_of(tape: Tape, start: float, end: float) -> str:
    """Some hours of a day, as one line by which they are known again under any file name."""
    marks = "".join(
        f"{mark % 2**32:08x}" for mark in _marks(tape, start, end)[:_SPAN_MARKS].tolist()
    )
    hours = "-".join(clock(max(time, 0), wrap=False) for time in (start, math.ceil(end)))
    return f"{_day_name(tape)} {hours} #{marks}"


def overlap(
    spans: Iterable[str], tape: Tape, start: float, end: float
) -> tuple[float, float] | None:
    """The first hours of `spans` that are also among these hours of the tape."""
    ours = None
    for day, first, last, marks in map(parse_span, spans):
        for shift in (0, DAY):  # a span may count from the second midnight of a trading day
            shared = max(first + shift, start), min(last + shift, end)
            if shared[0] < shared[1]:
                ours = set((_marks(tape) % 2**32).tolist()) if ours is None else ours
                named = tape.symbol and day == _day_name(tape) and not shift
                if named or not ours.isdisjoint(marks):
                    return shared
    return None


def _day_name(tape: Tape) -> str:
    return f"{tape.symbol} {tape.label}".strip()


def _marks(tape: Tape, start: float = 0, end: float = math.inf) -> np.ndarray:
    """The smallest hashes of runs of events at the best prices.

    Files of any depth have those events, and a cut file, or one with rounded times, keeps its runs.
    """
    best, price, side = tape.books.best[:-1], tape.price[1:], tape.side[1:]
    at_best = np.where(side == BID, price >= best[:, BID], price <= best[:, ASK])
    visible = (tape.kind[1:] >= Kind.ADD) & (tape.kind[1:] <= Kind.EXECUTE)
    inside = (tape.time[1:] >= start * SECOND) & (tape.time[1:] <= end * SECOND)
    rows = 1 + np.flatnonzero(at_best & visible & inside)
    rows = rows if rows.size else np.arange(len(tape.time))
    run, smallest = min(_RUN, len(rows)), []
    for first in range(0, len(rows) - run + 1, _CHUNK):
        chunk = rows[first : first + _CHUNK + run - 1]
        events = _hashed(
            *(column[chunk] for column in (tape.kind, tape.side, tape.price, tape.size))
        )
        starts = len(chunk) - run + 1
        days, time = np.divmod(tape.time[chunk[:starts]], DAY * SECOND if tape.date else 2**62)
        second = (time + SECOND // 2) // SECOND + (tape.date + days) * 10**6
        hashes = _hashed(second, *(events[k : k + starts] for k in range(run)))
        smallest.append(np.partition(hashes, min(_MARKS, starts) - 1)[:_MARKS])
    return np.unique(np.sort(np.concatenate(smallest))[:_MARKS])


def _hashed(*columns: np.ndarray) -> np.ndarray:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = (hashes + column.astype(np.int64).view(np.uint64)) * _MIX
        hashes ^= hashes >> np.uint64(29)
    return hashes


def _overlap(a: np.ndarray, b: np.ndarray) -> float:
    """The share of the shorter tape that the other has too."""
    # Only below both days' largest marks would a shared run have been kept by both.
    limit = min((x[-1] for x in (a, b) if len(x) == _MARKS), default=np.iinfo(np.uint64).max)
    return len(np.intersect1d(a, b)) / max(min(int(np.sum(x <= limit)) for x in (a, b)), 1)
