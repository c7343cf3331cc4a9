"""Cutting one instrument's stream of events into trading days, however its files were cut."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rmm_jax.data.books import Changes, Depth, RebuiltBooks
from rmm_jax.data.grid import HUGE
from rmm_jax.data.instruments import Instrument
from rmm_jax.data.spool import Spool
from rmm_jax.data.tape import DAY, SECOND, UNKNOWN, UNSEEN, Gap, Kind, Lags, Tape
from rmm_jax.data.venues import TradingDay, Venue, trading_day

LONGEST_SILENCE = 1800 * SECOND  # beyond this, a stream is taken to have stopped and begun again


class Events(NamedTuple):
    """A stretch of the stream, with the columns of a `Tape` and a few more."""

    time: np.ndarray  # nanoseconds since 1970
    kind: np.ndarray
    side: np.ndarray
    price: np.ndarray
    size: np.ndarray
    entered: np.ndarray  # counted from the stream's start
    change: np.ndarray  # int32: shares that the level at this price gains
    complete: np.ndarray
    suspended: np.ndarray
    opening: np.ndarray  # part of a snapshot, and not order flow
    remaining: np.ndarray  # int32: in the level, for a feed of price levels

    @classmethod
    def blank(cls, rows: int, identities: bool = True) -> "Events":
        unseen = np.broadcast_to(np.int64(UNSEEN), rows)  # which takes no memory
        return cls(
            time=np.zeros(rows, np.int64),
            kind=np.zeros(rows, np.int8),
            side=np.zeros(rows, np.int8),
            price=np.zeros(rows, np.float64),
            size=np.zeros(rows, np.int32),
            entered=unseen.copy() if identities else unseen,
            change=np.zeros(rows, np.int32),
            complete=np.zeros(rows, bool),
            suspended=np.zeros(rows, bool),
            opening=np.zeros(rows, bool),
            remaining=np.zeros(rows, np.int32),
        )

    def rows(self, start: int, stop: int | None = None) -> "Events":
        return Events._make(column[start:stop] for column in self)


class DayCutter:
    """Give it events in order with `add`, and end with `finish`. Both yield whole days.

    Tell it of anything else before adding the events of that time.
    """

    NO_LAG = -(2**63)

    def __init__(
        self,
        venue: Venue | None,
        turn: int,
        levels: int,
        instrument: Instrument,
        by_level: bool = False,
    ) -> None:
        """Where there is no `venue` with its hours, days turn at the second `turn`."""
        self.venue, self._turn, self._levels, self._instrument = venue, turn, levels, instrument
        self._unused_column = "entered" if by_level else "remaining"
        self._depth, self._last = Depth.empty(), Events.blank(0)
        self._day: TradingDay | None = None
        self._count = 0  # events so far
        self._gaps: list[tuple[int, int, str]] = []
        self._notes: list[tuple[str, np.ndarray]] = []
        self._heard: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def label(self) -> str:
        """Of the day that is being cut."""
        return "" if self._day is None else self._day.label

    def note(self, what: str, times: np.ndarray) -> None:
        """When something unusual was met."""
        if len(times):
            self._notes.append((what, times))

    def leave_out(self, start: int, end: int, cause: str) -> None:
        self._gaps.append((start, end, cause))

    def heard_of_the_book(self, times: np.ndarray, lags: np.ndarray | None) -> None:
        """The distinct times of its messages, and how much later each was received."""
        no_lags = np.broadcast_to(np.int64(self.NO_LAG), len(times))
        self._heard.append((times, no_lags if lags is None else lags))

    def add(self, events: Events, file: str) -> Iterator[Tape]:
        while len(events.time):
            now = int(events.time[0])
            if self._day is None or now >= self._end:
                carries_on = self._day is not None and now - self._last.time[0] <= LONGEST_SILENCE
                turned = self._end if carries_on else None
                yield from self.finish(turned)
                self._begin(now, turned, file)
            today = int(np.searchsorted(events.time, self._end))
            self._append(events.rows(0, today))
            self._count += today
            events = events.rows(today)

    def finish(self, until: int | None = None) -> Iterator[Tape]:
        """Yields the day that is being cut. `until` is its end, if the stream ran through that."""
        if self._day is None:
            return
        if until is not None:
            self._append(self._idle(until))
        day, midnight = self._day, self._day.date * DAY * SECOND
        columns: dict[str, Any] = self._spool.take()
        columns.setdefault("entered", np.broadcast_to(np.int32(UNSEEN), len(columns["time"])))
        changes = Changes(columns["kind"], columns["side"], columns["price"], columns.pop("change"))
        books = RebuiltBooks(self._depth, changes, self._levels)
        self._depth = books.closing
        self._day = None
        before_the_flow = columns.pop("opening") | (columns["kind"] == Kind.CLEAR)
        notes = self._notes_of_the_day()
        notes[HUGE] += int(books.largest >= UNKNOWN)
        book_times, lags = self._clocks_of_the_day(midnight, until is not None)
        gaps = [
            Gap((start - midnight) / SECOND, (end - midnight) / SECOND, cause)
            for start, end, cause in self._gaps
            if end >= midnight
        ]
        yield Tape(
            name=self._spool.name,
            label=day.label,
            symbol=self._instrument.symbol,
            venue=self._instrument.venue,
            books=books,
            begins=int(np.argmin(before_the_flow)),
            session=day.session,
            open=day.open,
            gaps=(*day.gaps, *gaps),
            closes_early=day.closes_early,
            date=day.date,
            notes=dict(notes),
            book_times=book_times,
            lags=lags,
            **columns,
        )

    def _notes_of_the_day(self) -> Counter[str]:
        notes, later = Counter[str](), []
        for what, times in self._notes:
            notes[what] += int(np.sum(times < self._end))
            if times[-1] >= self._end:
                later.append((what, times[times >= self._end]))
        self._notes = later
        return notes

    def _clocks_of_the_day(
        self, midnight: int, goes_on: bool
    ) -> tuple[np.ndarray | None, Lags | None]:
        """Where the stream runs through the turn of a day, each side keeps the other's nearest."""
        if not self._heard:
            return None, None
        times, lags = (np.concatenate(column) for column in zip(*self._heard, strict=True))
        today = int(np.searchsorted(times, self._end))
        kept = max(today - 1, 0) if goes_on else today
        self._heard = [(times[kept:].copy(), lags[kept:].copy())]
        times -= midnight
        known = lags[:today] != self.NO_LAG
        book_times = times[: today + 1] if goes_on else times[:today]
        if not known.any():
            return book_times, None
        return book_times, Lags(times[:today][known], lags[:today][known])

    def _begin(self, now: int, since: int | None, file: str) -> None:
        """Opens the day that holds `now`. `since` is its start, if the stream ran through that."""
        self._day = trading_day(self.venue, now // SECOND, self._turn)
        self._end = (self._day.date * DAY + self._day.end) * SECOND
        self._spool = Spool(file)
        self._first = self._count  # the day's first row, counted from the stream's start
        if since is not None:
            self._first -= 1  # the idle event is no part of the stream
            self._append(self._idle(since))

    def _idle(self, time: int) -> Events:
        """An event in which nothing happens, to show that the stream was running at that time."""
        last = self._last
        idle = Events.blank(1)._replace(complete=last.complete, suspended=last.suspended)
        idle.time[0] = time
        return idle

    def _append(self, events: Events) -> None:
        assert self._day is not None
        self._last = Events._make(column[-1:].copy() for column in events)
        columns = events._asdict()
        del columns[self._unused_column]
        columns["time"] = events.time - self._day.date * DAY * SECOND
        if "entered" in columns:
            entered = np.maximum(events.entered - max(self._first, 0), UNSEEN)
            columns["entered"] = entered.astype(np.int32)
        self._spool.append(columns)
