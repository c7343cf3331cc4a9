"""The user's forecasts, and planted ones: tables of times and values, joined as of any moment."""

import datetime
import logging
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmm_jax.config import schema
from rmm_jax.config.names import parse_signal
from rmm_jax.data import frames, sources, tables, text
from rmm_jax.data.hours import Windows
from rmm_jax.data.levels.columns import columns_of
from rmm_jax.data.planted import plant
from rmm_jax.data.sources import Source, readable
from rmm_jax.data.tape import DAY, SECOND, Tape, clock
from rmm_jax.data.times import Clockwork
from rmm_jax.support.errors import InputError, suggestion

MAX_ROWS = 100_000_000
FRAME = "<frame>"  # in `signal.sources`, for a signal that was given in Python
_LARGEST = 1e30
_log = logging.getLogger(__name__)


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
        value, age = np.append(values, np.nan)[rows], times - np.append(self.time, 0)[rows]
        known = ~np.isnan(value) & (age <= (round(settings.max_age_seconds * SECOND) or age))
        return np.where(known, value, 0.0), np.where(known, age / SECOND, -1.0)


class TimeTable(NamedTuple):
    time: np.ndarray  # nanoseconds since 1970, or since a midnight if it has no dates
    value: np.ndarray
    zoned: bool

    @property
    def dated(self) -> bool:
        return bool(self.time[-1] >= 2 * DAY * SECOND)

    def on_clock_of(self, tape: Tape) -> "TimeTable":
        if not (self.zoned and self.dated and tape.zone != "UTC"):
            return self
        local = pl.Series(self.time).cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(tape.zone)
        # As the clocks go back an hour repeats, and none of its rows may come early.
        time = np.maximum.accumulate(local.dt.replace_time_zone(None).dt.epoch("ns").to_numpy())
        return TimeTable(time, self.value, False)

    def midnight_of(self, tape: Tape) -> int:
        """The time in this table from which the tape's own are counted."""
        return _date(tape) * DAY * SECOND if self.dated else 0


class Signals:
    """All that the settings name. Ask for them day by day."""

    def __init__(self, settings: schema.Signal, given: Mapping[str, Any], seed: int) -> None:
        """`given` has the frames of those whose source is `FRAME`."""
        self._named, self._seed = sorted(map(parse_signal, settings.sources)), seed
        self._tables = {
            name: read_table(given.get(name, source), name, f"the signal {name}")
            for name, source, planted in self._named
            if not planted
        }
        self._played: list[tuple[str, str]] = []

    def of_day(self, tape: Tape, windows: Windows) -> dict[str, Rows]:
        if len(windows.starts):
            ends = windows.starts[0], windows.starts[-1] + windows.seconds
            self._played.append(
                (f"{tape.label} {clock(ends[0])}", f"{tape.label} {clock(ends[1])}")
            )
        return {
            name: self._planted(name, *planted, tape) if planted else self._recorded(name, tape)
            for name, _, planted in self._named
        }

    def never_there(self, name: str) -> InputError:
        played = f"the episodes run from {min(self._played)[0]} to {max(self._played)[1]}"
        if name not in self._tables:
            return InputError(f"the signal {name} looks past the tape's end, and {played}")
        table = self._tables[name]
        first, last = np.datetime_as_string(table.time[[0, -1]].view("M8[ns]"), "s")
        span = " to ".join(t[0 if table.dated else 11 :].replace("T", " ") for t in (first, last))
        return InputError(
            f"no decision has the signal {name}: its rows run from {span}{' UTC' * table.zoned}, "
            f"and {played} on the tape's clock. Check its zone, its values and "
            "signal.max_age_seconds"
        )

    def _recorded(self, name: str, tape: Tape) -> Rows:
        table = self._tables[name]
        if not table.dated and len(self._played) > 1:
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


def _date(tape: Tape) -> int:
    try:
        return (
            tape.date or (datetime.date.fromisoformat(tape.label) - datetime.date(1970, 1, 1)).days
        )
    except ValueError:
        raise InputError(
            f"{tape.name} names no date, so give signals times of day, or put the date in its name"
        ) from None


def read_table(source: Any, name: str, what: str) -> TimeTable:
    """From a frame, or FILE[:COLUMN]. `name` is the usual column, and `what` is for messages."""
    with tempfile.TemporaryDirectory() as scratch:
        path, column = source, ""
        if frames.is_frame(source):
            path = FRAME
            label = f"<{what.removeprefix('the ')}>"
            files = [frames.saved(source, label, Path(scratch) / "frame.parquet")]
        else:
            if not Path(path).exists() and ":" in path[2:]:
                path, _, column = path.rpartition(":")
            files = sources.find(Path(path), Path(scratch))
        parts, rows = [], 0
        for part in (part for file in files for part in _parts(file, name, column)):
            parts.append(part)
            if (rows := rows + len(part.time)) > MAX_ROWS:
                raise InputError(f"{what} has over {MAX_ROWS:,} rows, the limit")
    if not rows:
        raise InputError(f"{what} has no rows in {path}")
    time, value = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
    if late := int(np.sum(np.diff(time) < 0)):
        _log.info("%s goes back in time at %d rows, and was sorted", what, late)
    order = np.argsort(time, kind="stable")
    return TimeTable(time[order], value[order], any(part.zoned for part in parts))


def _parts(file: Source, name: str, column: str) -> Iterator[TimeTable]:
    def is_header(names: list[str]) -> bool:
        words = [cell for cell in names if cell[:1].isalpha()]
        return len(names) > 1 and (
            len(words) == len(names) or "time" in columns_of(names, {}).roles
        )

    def pieces() -> Iterator[pl.DataFrame]:
        return tables.frames(file, is_header, lambda _: None, otherwise=("time", "value"))

    clockwork, before = None, 0
    for frame in pieces():
        time, date, value = _columns(file, frame, name, column)
        clockwork = clockwork or Clockwork(str(file), time, date, pieces)
        with readable(file):
            times, values = clockwork.times(frame), text.numbers(frame[value])
        blank = frame[value].is_null() | text.is_blank(frame[value].cast(pl.String))
        wrong = (values.is_null() & ~blank) | (values.abs() > _LARGEST) & values.is_not_nan()
        for what, bad in ((time, times.is_null()), (value, wrong.fill_null(False))):
            if bad.any():
                row = bad.arg_true()[0]
                raise InputError(
                    f"{file}, row {before + row + 1}: {frame[what][row]!r} is not a valid {what}"
                )
        before += frame.height
        yield TimeTable(times.to_numpy(), values.to_numpy(), clockwork.zoned)


def _columns(
    file: Source, frame: pl.DataFrame, name: str, asked: str
) -> tuple[str, str | None, str]:
    """Those of the time, of any date apart from it, and of the value."""
    names, asked = frame.columns, tables.plain_name(asked)
    roles = columns_of([own for own in names if own != asked], {}).roles
    time = roles.get("time") or roles.get("date") or names[0]
    date = roles.get("date") if "time" in roles else None
    others = [own for own in names if own not in (time, date, "index_level_0")]
    if asked and asked not in others:
        raise InputError(f"{file} has no column {asked!r}; {suggestion(asked, others)}")
    if "symbol" in roles and frame[roles["symbol"]].n_unique() > 1:
        raise InputError(f"{file} has several symbols; keep the rows of one")
    others = [own for own in others if own != roles.get("symbol")]
    chosen = [own for own in others if own == (asked or tables.plain_name(name))] or others
    if len(chosen) != 1:
        raise InputError(
            f"{file} must have a column of times and one of values, and has {', '.join(names)}; "
            f"name the values as {name}=FILE:COLUMN"
        )
    return time, date, chosen[0]
