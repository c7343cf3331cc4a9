"""Tables of times and values, such as a signal, on any clock."""

import hashlib
import logging
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmm_jax.config.schema import Market
from rmm_jax.data import frames, sources, tables, text, zones
from rmm_jax.data.decimals import Decimals
from rmm_jax.data.plan import columns
from rmm_jax.data.plan.roles import Sampled, are_row_numbers, clocks_of
from rmm_jax.data.sources import Source, readable
from rmm_jax.data.tables import Table
from rmm_jax.data.tape import DAY, SECOND, Tape
from rmm_jax.data.times import UNDATED
from rmm_jax.support.errors import InputError, suggestion

MAX_ROWS = 100_000_000
FRAME = "<frame>"  # in `signal.sources`, for a signal that was given in Python
_LARGEST = 1e30
_REACH = 2 * DAY * SECOND  # more than a change of zone and a trading day's overhang
_NO_HEADER = {2: ("time", "value"), 3: ("index", "time", "value")}
_log = logging.getLogger(__name__)


class TimeTable(NamedTuple):
    time: np.ndarray  # nanoseconds since 1970, or since a midnight if it has no dates
    value: np.ndarray
    zone: str  # of that clock; empty if it is the tape's own
    of_a_tape: str = ""  # the path of another instrument, if it came from one

    @property
    def dated(self) -> bool:
        return bool(self.time[-1] >= UNDATED)

    def around(self, span: tuple[int, int]) -> "TimeTable":
        """Only the rows that days which begin in the span can use, and the first and the last."""
        rows, count = self._reach(span), len(self.time)
        if len(rows) == count:
            return self
        kept = np.unique(np.r_[0, rows.start : rows.stop, count - 1])
        return self._replace(time=self.time[kept], value=self.value[kept])

    def digest(self, span: tuple[int, int]) -> str:
        """Of the rows that such days can use, so that adding a later day leaves it as it is."""
        digest, rows = hashlib.sha256(self.zone.encode()), self._reach(span)
        for column in (self.time, self.value):
            digest.update(np.ascontiguousarray(column[rows.start : rows.stop]).data)
        return digest.hexdigest()

    def _reach(self, span: tuple[int, int]) -> range:
        """With the row before, which may still hold, and the one after."""
        if not self.dated:
            return range(len(self.time))
        bounds = span[0] - _REACH, min(span[1], np.iinfo(np.int64).max - _REACH) + _REACH
        first, last = np.searchsorted(self.time, bounds)
        return range(max(first - 1, 0), min(last + 1, len(self.time)))

    def on_clock_of(self, tape: Tape) -> "TimeTable":
        if self.of_a_tape and bool(self.zone) != bool(tape.zone):
            told, untold = (self.of_a_tape, tape.name) if self.zone else (tape.name, self.of_a_tape)
            raise InputError(
                f"the times in {told} are in {self.zone or tape.zone}, and those in {untold} name "
                "no zone, so the one could come hours before the other; give theirs with --zone"
            )
        if self.zone and not tape.zone:
            _log.warning(
                "the times in %s name no zone, and are taken for UTC to meet those that do. If "
                "they are local, give --zone, or a signal will come hours early or late",
                tape.name,
            )
        zone = tape.zone or zones.UTC
        if self.zone in ("", zone):
            return TimeTable(self.time, self.value, "")
        _log.info("times in %s are moved to the tape's clock, %s", self.zone, zone)
        midnight = 0 if self.dated else _midnight(tape)
        utc = zones.to_utc(self.time + midnight, self.zone, "a table of times and values")
        # As the clocks go back an hour repeats, and none of its rows may come early.
        local = np.maximum.accumulate(zones.from_utc(utc, zone))
        return TimeTable(local - midnight, self.value, "")

    def midnight_of(self, tape: Tape) -> int:
        """The time in this table from which the tape's own are counted."""
        return _midnight(tape) if self.dated else 0


def _midnight(tape: Tape) -> int:
    if tape.midnight is None:
        raise InputError(
            f"{tape.name} names no date, so give signals times of day with no zone, or put the "
            "date in its name"
        )
    return tape.midnight


def read_table(source: Any, name: str, what: str, market: Market) -> TimeTable:
    """From a frame, or FILE[:COLUMN]. `name` is the usual column, and `what` is for messages."""
    with tempfile.TemporaryDirectory() as scratch:
        path, column = source, ""
        if frames.is_frame(source):
            path, label = FRAME, f"<{what.removeprefix('the ')}>"
            files = [frames.saved(source, label, Path(scratch) / "frame.parquet")]
        else:
            if not Path(path).exists() and ":" in path[2:]:
                path, _, column = path.rpartition(":")
            files = sources.find(Path(path), Path(scratch))
        parts, rows, symbols = [], 0, set[str]()
        for file in files:
            for part in _parts(file, name, column, market, symbols):
                parts.append(part)
                if (rows := rows + len(part.time)) > MAX_ROWS:
                    raise InputError(f"{what} has over {MAX_ROWS:,} rows, the limit")
    if not rows:
        raise InputError(f"{what} has no rows in {path}")
    if len({part.zone for part in parts}) > 1:
        raise InputError(f"some times of {what} name a zone and some do not; give all one form")
    time = np.concatenate([part.time for part in parts])
    value = np.concatenate([part.value for part in parts])
    if late := int(np.sum(np.diff(time) < 0)):
        _log.info("%s goes back in time at %d rows, and was sorted", what, late)
    order = np.argsort(time, kind="stable")
    return TimeTable(time[order], value[order], parts[0].zone)


def _parts(
    file: Source, name: str, asked: str, market: Market, symbols: set[str]
) -> Iterator[TimeTable]:
    """It adds the symbols that it meets to those of the files before, and refuses a second."""
    table = _table_of(file)
    with readable(file):
        time, date, value, symbol = _columns(table, name, asked, market)
    clockwork = table.clockwork(time, date)
    decimals, rows = Decimals(str(file), table.separator), 0
    for frame in table.frames():
        with readable(file):
            times, (values,) = clockwork.times(frame), decimals.read([frame[value]])
            blank = text.is_blank(frame[value].cast(pl.String)).fill_null(True)
            symbols |= set(frame[symbol].drop_nulls().unique()) if symbol else set()
        if len(symbols) > 1:
            raise InputError(f"{file} brings several symbols to {name}; keep the rows of one")
        too_large = (values.abs() > _LARGEST) & values.is_not_nan()
        wrong = (values.is_null() & ~blank) | too_large.fill_null(False)
        for column, bad in ((time, times.is_null()), (value, wrong)):
            if bad.any():
                row = bad.arg_true()[0]
                cell, where = frame[column][row], f"{file}, row {rows + row + 1}"
                raise InputError(f"{where}: {cell!r} is not a valid {column.strip() or 'time'}")
        rows += frame.height
        zone = zones.UTC if clockwork.zone else zones.checked_zone(market.zone)
        yield TimeTable(times.to_numpy(), values.to_numpy(), zone)


def _table_of(file: Source) -> Table:
    if (table := tables.find_table(file, _fit_as_a_header)) is not None:
        return table
    for _, separator, cells in tables.first_lines(file)[:1]:
        if len(cells) in _NO_HEADER:
            return Table(file, _NO_HEADER[len(cells)], separator)
        raise InputError(f"{file} has no line that names a column of times and one of values")
    raise InputError(f"{file} is empty")


def _fit_as_a_header(cells: list[str]) -> int:
    """pandas calls the columns that have no name 0, 1 and so on."""
    numbered = [cell for cell in cells if cell.isdecimal()]
    named = [cell for cell in cells if cell and not cell.isdecimal()]
    if len(cells) < 2 or numbered != [str(number) for number in range(len(numbered))]:
        return 0
    if any(re.search(r"^[-+−]?\.?\d[\d\W]*([eE][-+]?\d+)?$|\d:\d", cell) for cell in named):
        return 0
    if cells[0].isdecimal() and (len(numbered) < len(cells) or len(cells) < 3):
        return 0  # a row at the time 0
    return len(named) + len(numbered) + len(columns.candidates(cells, {}).roles)


def _columns(
    table: Table, name: str, asked: str, market: Market
) -> tuple[str, str | None, str, str | None]:
    """Those of the time, of any date apart from it, of the value, and of any symbol."""
    file, rows = table.source, table.sample()
    values = columns.find(asked or name, rows.columns)
    if asked and not values:
        raise InputError(f"{file} has no column {asked!r}; {suggestion(asked, rows.columns)}")
    others = [column for column in rows.columns if column not in values]
    named = columns.named_by_the_user(market.columns)
    clock_names: dict[str, str] = {role: named[role] for role in ("time", "date") if role in named}
    sampled = Sampled(table, rows, columns.candidates(others, clock_names))
    clocks = clocks_of(sampled, lambda column: column in others, known_on_receipt=True).roles
    symbol = next(iter(sampled.fitting("symbol")), None)
    if not values:
        values = [
            column
            for column in others
            if column not in (*clocks.values(), *sampled.fitting("time"), symbol)
            and not (columns.is_index(column) and rows.height and are_row_numbers(sampled, column))
        ]
    if not clocks or len(values) != 1:
        shown = ", ".join(column.strip() or "an index" for column in rows.columns)
        raise InputError(
            f"{file} must have a column of times and one of values, and has {shown}; name the "
            f"values as {name}=FILE:COLUMN, and the times with --columns time=COLUMN"
        )
    return clocks["time"], clocks.get("date"), values[0], symbol
