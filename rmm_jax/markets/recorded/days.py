"""From files to the windows of each of their days, with the user's signals beside them."""

import logging
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rmm_jax.data import contracts
from rmm_jax.data.days import Paths, in_units, read_days
from rmm_jax.data.hours import NoEpisodes, Windows, find_windows
from rmm_jax.data.identity import span_of
from rmm_jax.data.latency import Delays, read_latency
from rmm_jax.data.options import Asked
from rmm_jax.data.signals import Rows, Signals
from rmm_jax.data.tape import Tape
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.support.errors import InputError

_MAX_HELD_BYTES = 4 * 10**9  # the pieces; laying them out for JAX takes as much again, or more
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


class Reading:
    """One pass over the data. From the first day on, `config` has the data's own units."""

    def __init__(self, paths: Paths, asked: Asked) -> None:
        self.asked, self.config, self._hours = asked, asked.config, asked.hours
        self._tapes = read_days(
            paths, asked.config, asked.symbol, progress=asked.progress, hours=asked.hours
        )
        self._signals = Signals(asked.config, asked.frames, asked.seed)
        self._latency = read_latency(asked.latency, asked.config.market)
        self.delays: list[np.ndarray] = []  # if they vary: the decisions', for each piece so far
        self._decisions, self._known = 0, Counter[str]()

    def days(self) -> Iterator[Day]:
        """Take each day's `pieces` before the next. If nothing could be played, it says why."""
        no_episodes, warned = NoEpisodes(), ""
        for tape in self._tapes:
            if refusal := contracts.refusal(tape, self.config.market):
                raise InputError(refusal)
            if not warned and (warned := contracts.warning(tape, self.config.market)):
                _log.warning("%s", warned)
            windows = find_windows(tape, self._hours)
            no_episodes.add(tape, windows)
            self.config = in_units(self.config, tape.units)
            delays = None
            if self._latency is not None and len(windows.starts):
                delays = self._latency.of_day(tape, windows)
            yield Day(tape, windows, self._signals.of_day(tape, windows), delays)
            del tape
        no_episodes.refuse()
        for name in self.config.signal.names:
            if not self._known[name]:
                raise self._signals.never_there(name)

    def pieces(self, day: Day) -> Iterator[Piece]:
        for piece in pieces(day.tape, day.windows, self.config.maker, day.signals, day.delays):
            if day.signals or day.delays is not None:
                self._count_the_decisions(piece, day)
            yield piece

    def _count_the_decisions(self, piece: Piece, day: Day) -> None:
        schedule = schedule_of(piece, self.config.maker)
        times = schedule.decision[schedule.real]
        self._decisions += len(times)
        for name, rows in day.signals.items():
            _, ages = rows.as_of(times, self.config.signal)
            self._known[name] += int(np.sum(ages >= 0))
        if day.delays is not None:
            self.delays.append(schedule.delay[schedule.real])

    def share_with(self, signal: str) -> float:
        """Of the decisions so far."""
        return self._known[signal] / self._decisions

    def everything(self) -> tuple[list[Piece], list[str]]:
        """Every window of every day, in order and in memory; and each day's span."""
        days, spans, held = [], [], 0
        for day in self.days():
            of_the_day = []
            for piece in self.pieces(day):
                of_the_day.append(piece.without_padding())
                held += of_the_day[-1].bytes
                if held > _MAX_HELD_BYTES:
                    raise InputError(
                        f"a recording holds up to {_MAX_HELD_BYTES / 1e9:g} GB of events; use "
                        "fewer hours or days, or `backtest`, which holds one day at a time"
                    )
            if of_the_day:
                days.append((day.order, of_the_day))
                spans.append(span_of(day.tape, *day.hours))
        days.sort(key=lambda day: day[0])
        return [piece for _, of_the_day in days for piece in of_the_day], spans
