"""Cutting one instrument's stream of events into trading days, however its files were cut."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from rmm_jax.data.books import Depth, RebuiltBooks
from rmm_jax.data.grid import HUGE
from rmm_jax.data.spool import Spool
from rmm_jax.data.tape import DAY, SECOND, UNKNOWN, UNSEEN, Gap, Kind, Tape
from rmm_jax.data.venues import TradingDay, Venue, trading_day

LONGEST_SILENCE = 1800 * SECOND  # beyond this, a stream is taken to have stopped and begun again


class Events(NamedTuple):
    """A stretch of the stream, with the columns of a `Tape` and two more."""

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
    def blank(cls, rows: int) -> "Events":
        kinds = ("i8", "i1", "i1", "f8", "i4", "i8", "i4", "?", "?", "?", "i4")
        events = cls(*(np.zeros(rows, kind) for kind in kinds))
        events.entered[:] = UNSEEN
        return events

    def rows(self, start: int, stop: int | None = None) -> "Events":
        return Events(*(column[start:stop] for column in self))


class DayCutter:
    """Give it events in order with `add`, and end with `finish`. Both yield whole days."""

    def __init__(
        self, venue: Venue | None, turn: int, levels: int, symbol: str, by_level: bool = False
    ) -> None:
        self._unused = ("entered",) if by_level else ("remaining",)
        self.venue, self._turn, self._levels, self._symbol = venue, turn, levels, symbol
        self._depth, self._last = Depth.empty(), Events.blank(0)
        self._day: TradingDay | None = None
        self._count = 0  # events so far
        self._gaps: list[tuple[int, int, str]] = []
        self._notes: list[tuple[str, np.ndarray]] = []

    @property
    def label(self) -> str:
        """Of the day that is being cut."""
        return "" if self._day is None else self._day.label

    def note(self, times: Mapping[str, np.ndarray]) -> None:
        """When each unusual thing was met. Call this before adding the events of those times."""
        self._notes += [(what, when) for what, when in times.items() if len(when)]

    def leave_out(self, start: int, end: int, cause: str) -> None:
        self._gaps.append((start, end, cause))

    def add(self, events: Events, file: str) -> Iterator[Tape]:
        while len(events.time):
            now = int(events.time[0])
            if self._day is None or now >= self._end:
                carries_on = self._day is not None and now - self._last.time[0] <= LONGEST_SILENCE
                turned = self._end if carries_on else None
                yield from self.finish(turned)
                self._begin(now, turned, file)
            own = int(np.searchsorted(events.time, self._end))
            self._append(events.rows(0, own))
            self._count += own
            events = events.rows(own)

    def finish(self, until: int | None = None) -> Iterator[Tape]:
        if self._day is None:
            return
        if until is not None:
            self._append(self._idle(until))
        day, zero = self._day, self._day.date * DAY * SECOND
        columns: dict[str, Any] = self._spool.take()
        columns.setdefault("entered", np.broadcast_to(np.int32(UNSEEN), len(columns["time"])))
        changes = (columns["kind"], columns["side"], columns["price"], columns.pop("change"))
        books = RebuiltBooks(self._depth, changes, self._levels)
        notes = Counter({HUGE: int(books.largest >= UNKNOWN)})
        for what, when in self._notes:
            notes[what] += int(np.sum(when < self._end))
        self._notes = [(what, t[t >= self._end]) for what, t in self._notes if t[-1] >= self._end]
        gaps = (Gap((a - zero) / SECOND, (b - zero) / SECOND, why) for a, b, why in self._gaps)
        self._depth, self._day = books.closing, None
        yield Tape(
            name=self._spool.name,
            label=day.label,
            symbol=self._symbol,
            books=books,
            begins=int(np.argmin(columns.pop("opening") | (columns["kind"] == Kind.CLEAR))),
            session=day.session,
            open=day.open,
            gaps=(*day.gaps, *(gap for gap in gaps if gap.end >= 0)),
            closes_early=day.closes_early,
            date=day.date,
            notes=dict(notes),
            **columns,
        )

    def _begin(self, now: int, since: int | None, file: str) -> None:
        self._day = trading_day(self.venue, now // SECOND, self._turn)
        self._end = (self._day.date * DAY + self._day.end) * SECOND
        self._spool, self._first = Spool(file), self._count - (since is not None)
        if since is not None:
            self._append(self._idle(since))

    def _idle(self, time: int) -> Events:
        """An event in which nothing happens, to show that the stream was running at that time."""
        idle = Events.blank(1)._replace(
            complete=self._last.complete, suspended=self._last.suspended
        )
        idle.time[0] = time
        return idle

    def _append(self, events: Events) -> None:
        assert self._day is not None
        self._last = Events(*(column[-1:].copy() for column in events))
        entered = np.maximum(events.entered - max(self._first, 0), UNSEEN).astype(np.int32)
        time = events.time - self._day.date * DAY * SECOND
        columns = events._replace(time=time, entered=entered)._asdict()
        self._spool.append({name: x for name, x in columns.items() if name not in self._unused})
