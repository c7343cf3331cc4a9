"""Times in people's tables: as dates with a clock, or as numbers since 1970 in any usual unit."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from rmm_jax.data import text
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.support.errors import InputError

# A number since 1970 shows its unit by its size, for any date from 1973 to 2262.
_UNITS = ((1e11, SECOND), (1e14, 10**6), (1e17, 10**3), (np.inf, 1))
_EARLIEST = 1e8
_MONTHS = {
    name: str(n)
    for n, name in enumerate(
        ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"], 1
    )
}
_DATE = (
    r"^(?:[a-z]{3,9},? +)??(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+"
    r"(?P<b>\d\d?|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
)
_PACKED_DATE = r"^(\d{4})(\d\d)(\d\d)($|[-_t ])"
_CLOCK = (
    r"(?:^|[-_t, ])(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,:](?P<f>\d+))?)?"
    r" *(?P<half>[ap]m)? *(?:z|utc|gmt)? *(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?$"
)
_USUAL_FORMS = ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.fZ")


def nanoseconds(since_1970: int) -> int:
    for below, unit in _UNITS:
        if since_1970 < below:
            return since_1970 * unit
    return since_1970


def unit_of(since_1970: np.ndarray) -> int:
    """In nanoseconds."""
    usual = np.median(since_1970[:1000]) if len(since_1970) else 0
    return next(unit for below, unit in _UNITS if usual < below)


class Clockwork:
    """Reads the times of a table, a frame at a time, as nanoseconds since 1970.

    A time with a zone goes to UTC, and one without is taken as it stands. With no date at all,
    times count from the first midnight of 1970.
    """

    def __init__(
        self,
        name: str,
        time: str | None,
        date: str | None,
        frames: Callable[[], Iterator[pl.DataFrame]],
    ) -> None:
        """`time` and `date` are columns. `frames` reads the table again, for unclear dates."""
        self._name, self._frames = name, frames
        self._time, self._date = time or date or "", date if time else None
        self._day_first: bool | None = None
        self.zoned = False  # some time has named its zone

    def times(self, frame: pl.DataFrame) -> pl.Series:
        """Null where a cell is no time."""
        times = self._column(frame[self._time])
        if self._date is None or not (times < 2 * DAY * SECOND).any():
            return times
        return times + self._column(frame[self._date].cast(pl.String), dates=True)

    def _column(self, cells: pl.Series, dates: bool = False) -> pl.Series:
        if cells.dtype in (pl.Datetime, pl.Date):
            self.zoned |= bool(getattr(cells.dtype, "time_zone", None))
            return cells.dt.epoch("ns")
        if cells.dtype in (pl.Time, pl.Duration):
            return cells.cast(pl.Duration("ns")).cast(pl.Int64)
        first = str(cells.drop_nulls().first())
        if not dates and (
            cells.dtype != pl.String or not re.search(r"[:/]|\d-|[A-DF-Za-df-z]", first)
        ):
            return self._numbers(cells)
        self.zoned |= bool(re.search(r"(?i):\d\d[\d.,]* *([ap]m)? *(z|utc|gmt|[-+]\d\d)", first))
        for form in _USUAL_FORMS:
            if cells[:1].str.to_datetime(form, strict=False).null_count() == 0:
                times = cells.str.to_datetime(form, time_unit="ns", strict=False, cache=False)
                if not times.null_count():
                    return times.dt.epoch("ns")
        return self._written(_tidy(cells), cells.name)

    def _numbers(self, cells: pl.Series) -> pl.Series:
        whole = cells.cast(pl.Int64, strict=False)
        if cells.dtype.is_integer() or (cells.dtype == pl.String and not whole.null_count()):
            fraction = pl.zeros(len(cells), eager=True)
        else:  # a float cannot hold nanoseconds since 1970, so the two parts are read apart
            written = text.tidy(cells.cast(pl.String), whole=False)
            if written.str.contains("[eE]").any():
                text.identifiers(
                    written.filter(written.str.contains(r"[eE]\+?(9|[1-9]\d)")).alias("ts_"),
                    f"{self._name}, {cells.name}",
                )
                written = (
                    text.numbers(written).cast(pl.Decimal(38, 9), strict=False).cast(pl.String)
                )
            parts = written.str.extract_groups(r"^(\d+)(\.\d*)?$").struct.unnest()
            whole = parts.to_series(0).cast(pl.Int64, strict=False)
            fraction = ("0" + parts.to_series(1)).cast(pl.Float64).fill_null(0)
        known = whole.drop_nulls().to_numpy()
        if len(known) and 2 * DAY <= np.median(known) < _EARLIEST:
            raise InputError(
                f"{self._name}: the {cells.name} {cells[0]} is neither seconds after midnight nor "
                "a time since 1970; write it as a date with a clock"
            )
        if len(known) and known.max() < DAY and _are_parts_of_days(fraction.to_numpy()):
            raise InputError(
                f"{self._name}: the {cells.name} {cells[0]} looks like a spreadsheet's count of "
                "days; format the column as a date with a clock, and save it again"
            )
        unit = unit_of(known)
        whole = whole.set((whole > (2**63 - 1) // unit).fill_null(False), None)
        return whole * unit + (fraction * unit).round().cast(pl.Int64)

    def _written(self, cells: pl.Series, column: str) -> pl.Series:
        def part(name: str) -> pl.Expr:
            return pl.col(name).cast(pl.Int64).fill_null(0)

        hours = (part("h") % 12 + 12 * (pl.col("half") == "pm")).fill_null(part("h"))
        zone = (60 * part("zh") + part("zm")) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
        seconds = 60 * (60 * hours + part("m") - zone) + part("s")
        fraction = pl.col("f").str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
        valid = (part("h") <= 24) & (part("m") < 60) & (part("s") <= 60)
        clocks = cells.str.extract_groups(_CLOCK).struct.unnest()
        clock = clocks.select(pl.when(valid).then(SECOND * seconds + fraction)).to_series()
        clock = clock.set(clocks["h"].is_null() & cells.str.contains(":").fill_null(True), None)
        written = cells.str.replace(_CLOCK, "")
        dates = written.unique().drop_nulls()
        days = self._days(dates, column).zip_with(dates != "", pl.Series([0]))
        return clock + written.replace_strict(dates, days, default=None) * (DAY * SECOND)

    def _days(self, dates: pl.Series, column: str) -> pl.Series:
        """Since 1970."""
        a, b, c = dates.str.extract_groups(_DATE + "$").struct.unnest()
        named_first, named_second = (x.str.contains("[a-z]").fill_null(False) for x in (a, b))
        a, b, c = (
            x.str.slice(0, 4).str.replace("^([a-z]{3}).", "$1").replace(_MONTHS) for x in (a, b, c)
        )
        year_first = (a.str.len_chars() == 4).fill_null(False)
        unclear = (
            ~(named_first | named_second | year_first | dates.str.contains(r"\.")) & a.is_not_null()
        )
        day_first = ~named_first & (~unclear | (unclear.any() and self._is_day_first(column)))
        year = a.zip_with(year_first, c.zip_with(c.str.len_chars() == 4, "20" + c))
        month = b.zip_with(year_first | day_first, a)
        day = c.zip_with(year_first, a.zip_with(day_first, b))
        return (year + "-" + month + "-" + day).str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)

    def _is_day_first(self, column: str) -> bool:
        """Only a number past 12 can tell 01/02 from 02/01."""
        example = ""
        for frame in self._frames() if self._day_first is None else ():
            dates = _tidy(frame[column].str.slice(0, 10).unique())
            a, b, _ = dates.str.extract_groups(_DATE).struct.unnest().cast(pl.Int64, strict=False)
            example = example or dates[0]
            if (a > 12).any() or (b > 12).any():
                self._day_first = bool((a > 12).any())
                break
        if self._day_first is None:
            raise InputError(
                f"{self._name}: the date {example} may have its day or its month first, and no "
                "other in the file tells which; write dates as YYYY-MM-DD"
            )
        return self._day_first


def _are_parts_of_days(fractions: np.ndarray) -> bool:
    """As parts of a second they would be ragged, and as parts of a day are whole milliseconds."""
    fractions = np.unique(fractions[:1000])
    ragged, as_days = (np.abs(x - np.rint(x)) for x in (fractions * 1e6, fractions * DAY * 1000))
    return bool(np.sum(ragged > 1e-3) >= 4 and as_days.max() < 0.05)


def _tidy(cells: pl.Series) -> pl.Series:
    cells = cells.str.strip_chars(text.PADDING).str.to_lowercase()
    return cells.str.replace(_PACKED_DATE, "${1}-${2}-${3}${4}")
