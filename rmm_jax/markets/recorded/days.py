"""From files to the windows of each of their days, with the user's signals beside them."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rmm_jax.data.days import Paths, in_units, read_days
from rmm_jax.data.hours import Windows, covered, find_windows
from rmm_jax.data.identity import span_of
from rmm_jax.data.latency import Delays, read_latency
from rmm_jax.data.options import Asked
from rmm_jax.data.signals import Rows, Signals
from rmm_jax.data.tape import Tape, clock
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.support.errors import InputError

_MAX_HELD_BYTES = 4 * 10**9  # the pieces; laying them out for JAX takes as much again, or more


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
            paths, asked.config, asked.symbol, progress=asked.progress, turn=asked.hours.turn
        )
        self._signals = Signals(asked.config.signal, asked.frames, asked.seed)
        self._latency = read_latency(asked.latency)
        self.delays: list[np.ndarray] = []  # if they vary: the decisions', for each piece so far
        self._decisions, self._known = 0, Counter[str]()

    def days(self) -> Iterator[Day]:
        """Take each day's `pieces` before the next. If nothing could be played, it says why."""
        found, name, causes, spans = 0, "", Counter[str](), list[int]()
        for tape in self._tapes:
            windows, name = find_windows(tape, self._hours), name or tape.name
            found, spans = found + len(windows.starts), [*spans, *covered(tape)]
            causes.update(windows.left_out)
            self.config = in_units(self.config, tape.units)
            delays = None
            if self._latency is not None and len(windows.starts):
                delays = self._latency.of_day(tape, windows)
            yield Day(tape, windows, self._signals.of_day(tape, windows), delays)
            del tape
        if not found:
            why = "; ".join(f"{cause}: {seconds:,} s" for cause, seconds in causes.most_common())
            raise InputError(
                f"{name} runs from {clock(min(spans))} to {clock(max(spans))} on its own clock, "
                f"and covers no whole window ({why or 'it is one moment'}); change --from, --to "
                "or --episode-seconds"
            )
        for name in self.config.signal.names:
            if not self._known[name]:
                raise self._signals.never_there(name)

    def pieces(self, day: Day) -> Iterator[Piece]:
        for piece in pieces(day.tape, day.windows, self.config.maker, day.signals, day.delays):
            for number, (name, rows) in enumerate(day.signals.items()):
                times = schedule_of(piece, self.config.maker)
                ages = rows.as_of(times.decision[times.real], self.config.signal)[1]
                self._known[name] += int((ages >= 0).sum())
                self._decisions += len(ages) * (not number)
            if day.delays is not None:
                times = schedule_of(piece, self.config.maker)
                self.delays.append(times.delay[times.real])
            yield piece

    def share_with(self, signal: str) -> float:
        """Of the decisions so far."""
        return self._known[signal] / self._decisions

    def everything(self) -> tuple[list[Piece], list[str]]:
        """Every window of every day, in order and in memory; and each day's span."""
        days, spans, held = [], [], 0
        for day in self.days():
            own = []
            for piece in self.pieces(day):
                own.append(piece)
                if (held := held + piece.bytes) > _MAX_HELD_BYTES:
                    raise InputError(
                        f"a recording holds up to {_MAX_HELD_BYTES / 1e9:g} GB of events; use "
                        "fewer hours or days, or `backtest`, which holds one day at a time"
                    )
            days.append((day.order, own))
            spans += [span_of(day.tape, *day.hours)] if own else []
        days.sort(key=lambda day: day[0])
        return [piece for _, own in days for piece in own], spans
