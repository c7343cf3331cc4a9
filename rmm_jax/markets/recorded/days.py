"""From files to the windows of each of their days, with the user's signals beside them."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import Config
from rmm_jax.data import contracts
from rmm_jax.data.days import Paths, in_units, read_days
from rmm_jax.data.hours import NoEpisodes, Windows, find_windows
from rmm_jax.data.identity import span_of
from rmm_jax.data.latency import Delays, FeedLatency, TableLatency, read_latency
from rmm_jax.data.lots import lot_worth
from rmm_jax.data.options import Asked
from rmm_jax.data.signals import Rows, Signals, read_signals
from rmm_jax.data.tape import Tape, clock
from rmm_jax.data.time_tables import TimeTable
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.support.errors import InputError
from rmm_jax.support.workers import Workers

MAX_HELD_BYTES = 4 * 10**9  # the pieces; laying them out for JAX takes as much again, or more
_log = logging.getLogger(__name__)


class Day(NamedTuple):
    tape: Tape
    windows: Windows
    signals: dict[str, Rows]
    delays: Delays | None  # in place of maker.delay_seconds

    @property
    def order(self) -> tuple[str, int]:
        return self.tape.label, int(self.tape.time[0])

    @property
    def hours(self) -> tuple[int, int]:
        return int(self.windows.starts[0]), int(self.windows.starts[-1]) + self.windows.seconds


class Beside(NamedTuple):
    """The tables that are joined to a tape."""

    signals: Mapping[str, TimeTable] = {}
    latency: TimeTable | FeedLatency | None = None

    @property
    def has_dates(self) -> bool:
        """Each can serve any number of days."""
        latency = self.latency
        if isinstance(latency, TimeTable) and len(latency.time) > 1 and not latency.dated:
            return False
        return all(table.dated for table in self.signals.values())

    def around(self, span: tuple[int, int]) -> "Beside":
        latency = self.latency.around(span) if isinstance(self.latency, TimeTable) else self.latency
        return Beside({name: table.around(span) for name, table in self.signals.items()}, latency)

    def digest(self, span: tuple[int, int]) -> str:
        latency = self.latency.digest(span) if isinstance(self.latency, TimeTable) else self.latency
        return repr(({name: table.digest(span) for name, table in self.signals.items()}, latency))


def read_beside(asked: Asked, workers: Workers) -> Beside:
    signals = read_signals(asked.config, asked.frames, workers, asked.progress)
    return Beside(signals, read_latency(asked.latency, asked.config.market))


@dataclass
class Tally:
    """What some days have shown, from which the whole is judged."""

    no_episodes: NoEpisodes = field(default_factory=NoEpisodes)
    played: list[str] = field(default_factory=list)  # when each day's episodes begin and end
    decisions: int = 0
    known: Counter[str] = field(default_factory=Counter)  # the decisions that have each signal
    reach: dict[str, str] = field(default_factory=dict)  # of each signal's rows
    delays: list[np.ndarray] = field(default_factory=list)  # if they vary: for each piece

    def add(self, later: "Tally") -> None:
        self.no_episodes.join(later.no_episodes)
        self.played += later.played
        self.decisions += later.decisions
        self.known.update(later.known)
        self.reach |= later.reach
        self.delays += later.delays

    def refuse_if_empty(self, config: Config) -> None:
        """If nothing could be played, or some signal was never there."""
        self.no_episodes.refuse()
        played = f"the episodes run from {min(self.played)} to {max(self.played)}"
        for name in config.signal.names:
            if self.known[name]:
                continue
            if name not in self.reach:
                raise InputError(f"the signal {name} looks past the tape's end, and {played}")
            raise InputError(
                f"no decision has the signal {name}: its rows run from {self.reach[name]}, and "
                f"{played}, both on the tape's clock. Check its zone, its values and "
                "signal.max_age_seconds"
            )


class DayReader:
    """Makes days of tapes. From the first on, `config` has the data's own units."""

    def __init__(self, asked: Asked, beside: Beside) -> None:
        self.asked, self.config, self.tally = asked, asked.config, Tally()
        self._signals = Signals(asked.config, beside.signals, asked.seed)
        latency = beside.latency
        self._latency = TableLatency(latency) if isinstance(latency, TimeTable) else latency
        self._lot: float | None = None  # that maker.lot_value has given
        self._has_warned = False

    def day_of(self, tape: Tape) -> Day:
        market = self.config.market
        if refusal := contracts.refusal(tape, market):
            raise InputError(refusal)
        if not self._has_warned and (warning := contracts.warning(tape, market)):
            self._has_warned = True
            _log.warning("%s", warning)
        windows = find_windows(tape, self.asked.hours)
        self.tally.no_episodes.add(tape, windows)
        is_played = len(windows.starts) > 0
        if is_played and self.config.maker.lot_value:
            self._lot = lot_worth(self.config, tape, windows)
        self.config = in_units(self.with_its_lot(self.config), tape.units)
        delays = None
        if self._latency is not None and is_played:
            delays = self._latency.of_day(tape, windows)
        day = Day(tape, windows, self._signals.of_day(tape, windows), delays)
        if is_played:
            self.tally.played += [f"{tape.label} {clock(second)}" for second in day.hours]
        self.tally.reach = self._signals.reach()
        return day

    def with_its_lot(self, config: Config) -> Config:
        """Once a day has been played, a lot that was given in money is a plain size."""
        if self._lot is None:
            return config
        return with_settings(config, {"maker.lot_size": self._lot, "maker.lot_value": 0})

    def pieces(self, day: Day) -> Iterator[Piece]:
        for piece in pieces(day.tape, day.windows, self.config.maker, day.signals, day.delays):
            if day.signals or day.delays is not None:
                self._count_the_decisions(piece, day)
            yield piece

    def _count_the_decisions(self, piece: Piece, day: Day) -> None:
        schedule = schedule_of(piece, self.config.maker)
        times = schedule.decision[schedule.real]
        self.tally.decisions += len(times)
        for name, rows in day.signals.items():
            _, ages = rows.as_of(times, self.config.signal)
            self.tally.known[name] += int(np.sum(ages >= 0))
        if day.delays is not None:
            self.tally.delays.append(schedule.delay[schedule.real])


class Reading(DayReader):
    """One pass over one instrument's data, in this thread."""

    def __init__(self, paths: Paths, asked: Asked) -> None:
        super().__init__(asked, read_beside(asked, Workers(None)))
        self._tapes = read_days(
            paths, asked.config, asked.symbol, progress=asked.progress, hours=asked.hours
        )

    def days(self) -> Iterator[Day]:
        """Take each day's `pieces` before the next. If nothing could be played, it says why."""
        for tape in self._tapes:
            yield self.day_of(tape)
            del tape
        self.tally.refuse_if_empty(self.config)

    def everything(self) -> tuple[list[Piece], list[str]]:
        """Every window of every day, in order and in memory; and each day's span."""
        days, spans, held = [], [], 0
        for day in self.days():
            of_the_day = []
            for piece in self.pieces(day):
                of_the_day.append(piece.without_padding())
                held += of_the_day[-1].bytes
                if held > MAX_HELD_BYTES:
                    raise InputError(
                        f"a recording holds up to {MAX_HELD_BYTES / 1e9:g} GB of events; use "
                        "fewer hours or days, or `backtest`, which holds one day at a time"
                    )
            if of_the_day:
                days.append((day.order, of_the_day))
                spans.append(span_of(day.tape, *day.hours))
        days.sort(key=lambda day: day[0])
        return [piece for _, of_the_day in days for piece in of_the_day], spans
