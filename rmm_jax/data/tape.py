"""One day of one instrument's order flow, in the same form whoever sold it."""

import datetime
import functools
import math
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

SECOND = 10**9  # a tape's times are nanoseconds after midnight, on the file's own clock
DAY = 86_400
BID, ASK = 0, 1
UNSEEN = -1  # as the entry of an order: earlier than everything
UNKNOWN = 2**31 - 1  # as a size: out of sight, or too large to count
MAX_TICKS = 2**28
CLOSED = "the venue was closed"
_EPOCH = datetime.date(1970, 1, 1)
_EVENTS_AT_ONCE = 2**20
_COARSE = SECOND // 1000


class Kind(IntEnum):
    NOTHING = 0
    ADD = 1
    CANCEL = 2
    EXECUTE = 3
    HIDDEN = 4
    CLEAR = 5  # every order goes, the maker's too


class Books(Protocol):
    """The book after each event."""

    @property
    def levels(self) -> int: ...

    @property
    def best(self) -> np.ndarray:
        """int32[events, 2]: the best bid and ask, or 0 for an empty side."""

    @property
    def two_sided(self) -> np.ndarray: ...

    @property
    def is_cut(self) -> bool:
        """The files have more levels than were kept."""

    def at(self, rows: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
        """Prices and sizes as int32[rows, 2, levels], best first. Past the last level, 0.

        The `rows` are sorted.
        """

    def whole_day(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for all rows and levels."""

    def write(self, first: int, prices: np.ndarray, sizes: np.ndarray) -> None:
        """The same for all levels and the rows from `first` on, into tables of zeros."""


class Gap(NamedTuple):
    """Seconds that no episode may touch."""

    start: float
    end: float
    cause: str


class Lags(NamedTuple):
    """For each book message: its time on the tape, and its time of receipt less the venue's."""

    time: np.ndarray
    nanoseconds: np.ndarray


class Finding(NamedTuple):
    """What a check found on one day."""

    found: float
    among: float = 0  # if it is a share of something
    detail: str = ""


class Units(NamedTuple):
    """In the venue's own terms."""

    tick_size: float = 0.01
    size_step: float = 1.0
    lot_size: float = 100


@dataclass(frozen=True)
class Tape:
    """Each array has a row for each event. Prices are in ticks, and sizes in size steps."""

    name: str  # of the file, for messages
    label: str  # the trading date if it is known; days are put in the order of their labels
    symbol: str  # empty if unknown
    time: np.ndarray  # int64; past 24 hours where a trading day runs over midnight
    kind: np.ndarray
    side: np.ndarray  # BID or ASK: the resting order's
    price: np.ndarray  # float64, since a hidden trade may be at a fraction of a tick
    size: np.ndarray
    entered: np.ndarray  # the row that added the order that is cancelled or executed
    books: Books
    complete: np.ndarray  # the event ends a packet, so that its book was really shown
    suspended: np.ndarray  # the venue has announced a halt
    begins: int = 0  # the first row that is order flow and not an opening snapshot
    session: tuple[int, int] | None = None  # continuous trading in seconds, if the venue has hours
    open: tuple[int, int] = (0, DAY)  # all the time in which the venue takes orders
    gaps: tuple[Gap, ...] = ()
    closes_early: bool = False
    date: int = 0  # of its midnight, in days since 1970, if the file itself says; else 0
    notes: dict[str, int] = field(default_factory=dict)  # how often something unusual was met
    # What a cancellation leaves in its level, where orders have no identities to place it by.
    remaining: np.ndarray | None = None
    zone: str = "UTC"  # of its clock; empty if nothing tells
    venue: str = ""  # empty if unknown
    # The distinct times of the book's messages, with the last before this day and the first after.
    book_times: np.ndarray | None = None
    lags: Lags | None = None  # if the files have two clocks
    checks: dict[str, Finding] = field(default_factory=dict)
    units: Units = field(default_factory=Units)

    @property
    def by_level(self) -> bool:
        return self.remaining is not None

    @property
    def midnight(self) -> int | None:
        """From which its times count, in nanoseconds since 1970. None if it names no date."""
        with suppress(ValueError):
            date = self.date or (datetime.date.fromisoformat(self.label) - _EPOCH).days
            return date * DAY * SECOND
        return None

    @functools.cached_property
    def is_trade(self) -> np.ndarray:
        return np.asarray((self.kind == Kind.EXECUTE) | (self.kind == Kind.HIDDEN))

    @functools.cached_property
    def book(self) -> tuple[np.ndarray, np.ndarray]:
        """`books.at` for the whole day, which is large unless few levels were read."""
        return self.books.whole_day()

    @property
    def prices(self) -> np.ndarray:
        return self.book[0]

    @property
    def sizes(self) -> np.ndarray:
        return self.book[1]

    @property
    def two_sided(self) -> np.ndarray:
        return self.books.two_sided

    @functools.cached_property
    def sound(self) -> np.ndarray:
        """The book after the event is complete, two-sided and not crossed."""
        best = self.books.best
        return self.complete & self.two_sided & (best[:, BID] < best[:, ASK])

    @functools.cached_property
    def crossed(self) -> np.ndarray:
        """After each event: the last complete book has its bid at or above its ask."""
        return self._as_last_shown(self.two_sided & ~self.sound)

    @functools.cached_property
    def halted(self) -> np.ndarray:
        """After each event: in a halt, or crossed."""
        return np.asarray(self.suspended | self.crossed)

    @functools.cached_property
    def trading(self) -> np.ndarray:
        """After each event: not halted, and the last complete book is sound."""
        return ~self.suspended & self._as_last_shown(self.sound)

    @functools.cached_property
    def trades(self) -> np.ndarray:
        """+1 where a market buy begins, -1 a sell. One is all executions of one time and side."""
        trades = np.zeros(len(self.time), np.int8)
        rows = np.flatnonzero((self.kind == Kind.EXECUTE) & ~self.halted)
        time_and_side = 2 * self.time[rows] + self.side[rows]
        _, first_of_each = np.unique(time_and_side, return_index=True)
        firsts = rows[first_of_each]
        trades[firsts] = np.where(self.side[firsts] == ASK, 1, -1)
        return trades

    @functools.cached_property
    def rounded_to(self) -> float:
        """The seconds to which times were rounded, if that can merge market orders; else 0."""
        step = math.gcd(divisor_of_all(self.time[:100_000]), SECOND)
        coarse = _COARSE * (100 if self.by_level else 1)  # such venues count in milliseconds
        if step >= coarse and (self.time[1:] == self.time[:-1]).any():
            return step / SECOND
        return 0.0

    def trimmed(self, seconds: float) -> tuple[float, float]:
        """The session less so much at each end; with 0, from the first event to the last."""
        first, last = self.time[self.begins] / SECOND, self.time[-1] / SECOND
        if not seconds:
            return first, last
        opens, closes = self.session or (first, last)
        return max(first, opens + seconds), min(last, closes - seconds)

    def _as_last_shown(self, flags: np.ndarray) -> np.ndarray:
        """`flags` seldom change from one complete book to the next."""
        shown = np.flatnonzero(self.complete)
        changes = shown[starts_of_runs(flags[shown])]
        lengths = np.diff(changes, prepend=0, append=len(flags))
        return np.repeat(np.append(False, flags[changes]), lengths)


class Mids:
    """Twice the recorded mid at any time of a day, in ticks."""

    def __init__(self, tape: Tape) -> None:
        self._time, self._best, self._shown = tape.time, tape.books.best, last_true(tape.sound)

    def at(self, times: np.ndarray) -> np.ndarray:
        """NaN until there is a book, and once the tape has ended."""
        events = np.searchsorted(self._time, times, side="right") - 1
        rows = self._shown[events]
        known = (events >= 0) & (rows >= 0) & (times <= self._time[-1])
        best = self._best.take(rows, axis=0)
        return np.where(known, best[..., BID] + best[..., ASK], np.nan)


def books_at(books: Books, rows: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """`books.at`, a stretch of the day at a time, so that it takes little memory."""
    stretches = np.split(rows, np.flatnonzero(np.diff(rows // _EVENTS_AT_ONCE)) + 1)
    prices, sizes = zip(*(books.at(stretch, levels) for stretch in stretches), strict=True)
    return np.concatenate(prices), np.concatenate(sizes)


def divisor_of_all(numbers: np.ndarray) -> int:
    """The greatest. The first few mostly settle it, and dividing is faster than Euclid's way."""
    divisor = int(np.gcd.reduce(numbers[:1000]))
    if divisor and (numbers // divisor * divisor == numbers).all():
        return divisor
    return int(np.gcd.reduce(numbers))


def last_true(flags: np.ndarray) -> np.ndarray:
    """For each row, the latest one up to it whose flag is set; -1 if there is none."""
    rows = np.arange(1, len(flags) + 1, dtype=np.int32)
    rows *= flags
    rows -= 1
    return np.maximum.accumulate(rows, out=rows)


def starts_of_runs(values: np.ndarray) -> np.ndarray:
    """The rows whose value differs from the one before, and the first."""
    is_new = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=is_new[1:])
    return np.flatnonzero(is_new)


def clock(seconds: float, wrap: bool = True) -> str:
    """HH:MM:SS. With `wrap`, a time on another date is given on that date's clock."""
    whole = math.floor(seconds)
    whole = whole % DAY if wrap and whole != DAY else whole
    return f"{whole // 3600:02}:{whole % 3600 // 60:02}:{whole % 60:02}"
