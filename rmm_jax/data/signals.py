"""The user's forecasts, and planted ones: tables of times and values, joined as of any moment."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rmm_jax.config import schema
from rmm_jax.config.names import parse_move, parse_signal
from rmm_jax.data.hours import Windows
from rmm_jax.data.moves import read_moves
from rmm_jax.data.planted import plant
from rmm_jax.data.tape import DAY, SECOND, Tape
from rmm_jax.data.time_tables import TimeTable, read_table
from rmm_jax.data.times import written_out
from rmm_jax.support.errors import InputError
from rmm_jax.support.messages import about
from rmm_jax.support.progress import Progress
from rmm_jax.support.workers import Workers


class Rows(NamedTuple):
    """One signal on one day, in order of time on the tape's clock. NaN is missing."""

    time: np.ndarray
    value: np.ndarray
    foresight: np.ndarray | None = None  # of a planted one: its value without the noise
    noise: float = 0.0  # the deviation of that noise

    @property
    def planted(self) -> bool:
        return self.foresight is not None

    def as_of(
        self, times: np.ndarray, settings: schema.Signal, without_noise: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value that is seen at each time, and its age. If it is missing, 0 and -1."""
        rows = np.searchsorted(self.time, times - round(settings.lag_seconds * SECOND), "right") - 1
        values = self.foresight if without_noise and self.foresight is not None else self.value
        if not len(values):
            return np.zeros(times.shape), np.full(times.shape, -1.0)
        has_row, rows = rows >= 0, np.maximum(rows, 0)
        value, age = values[rows], times - self.time[rows]
        known = has_row & ~np.isnan(value)
        if settings.max_age_seconds:
            known &= age <= round(settings.max_age_seconds * SECOND)
        return np.where(known, value, 0.0), np.where(known, age / SECOND, -1.0)


def read_signals(
    config: schema.Config, given: Mapping[str, Any], workers: Workers, progress: Progress
) -> dict[str, TimeTable]:
    """The tables of all but the planted. `given` has the frames of those whose source is FRAME."""
    tables = {}
    for name, source, planted, _ in sorted(map(parse_signal, config.signal.sources)):
        what = f"the signal {name}"
        if move := parse_move(source):
            with about(what):
                tables[name] = read_moves(move, config, workers, progress)
        elif not planted:
            tables[name] = read_table(given.get(name, source), name, what, config.market)
    return tables


class Signals:
    """All that the settings name. Ask for them day by day."""

    def __init__(self, config: schema.Config, tables: Mapping[str, TimeTable], seed: int) -> None:
        self._named, self._seed = sorted(map(parse_signal, config.signal.sources)), seed
        self._tables = dict(tables)
        self._days_played = 0

    def of_day(self, tape: Tape, windows: Windows) -> dict[str, Rows]:
        self._days_played += len(windows.starts) > 0
        return {
            name: self._planted(name, *planted, tape) if planted else self._recorded(name, tape)
            for name, _, planted, _ in self._named
        }

    def reach(self) -> dict[str, str]:
        """When each table's rows run, on the tape's clock once a day has been asked for."""
        return {
            name: " to ".join(written_out(time, table.dated) for time in table.time[[0, -1]])
            for name, table in self._tables.items()
        }

    def _recorded(self, name: str, tape: Tape) -> Rows:
        table = self._tables[name]
        if not table.dated and self._days_played > 1:
            raise InputError(f"the signal {name} has no dates, and the tape has several days")
        table = self._tables[name] = table.on_clock_of(tape)
        midnight = table.midnight_of(tape)
        # A day that opens in the evening does not take the rows of the day before it.
        begins = tape.open[0] - 3600 if tape.open[0] > DAY / 2 else 0
        first, last = np.searchsorted(
            table.time, [midnight + begins * SECOND, midnight + tape.time[-1] + SECOND]
        )
        return Rows(table.time[first:last] - midnight, table.value[first:last])

    def _planted(self, name: str, ic: float, ahead: float, tape: Tape) -> Rows:
        return Rows(*plant(tape, name, ic, ahead, self._seed))
