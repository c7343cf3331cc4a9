"""Times in people's tables: as dates with a clock, or as numbers since 1970 in any usual unit."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from rmm_jax.data import text
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.data.zones import UTC
from rmm_jax.support.errors import InputError

UNDATED = 2 * DAY * SECOND  # a time below this counts from a midnight, and not from 1970
# A number since 1970 shows its unit by its size, for any date from 1973 to 2262.
_UNITS = ((1e11, SECOND), (1e14, 10**6), (1e17, 10**3), (np.inf, 1))
_EARLIEST = 631_152_000  # 1990. A smaller number is more likely a time of day in some other form.
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: str(number) for number, name in enumerate(_MONTH_NAMES, 1)}
_DATE = (
    r"^(?:[a-z]{3,9},? +)??(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+"
    r"(?P<b>\d\d?|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
)
_PACKED_DATE = r"^(\d{4})(\d\d)(\d\d)($|[-_t ])"
_CLOCK = (
    r"(?:^|[-_t, ])(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,:](?P<f>\d+))?)?"
    r" *(?P<half>[ap]m)? *(?:z|utc|gmt)? *(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?$"
)
_NAMES_A_ZONE = re.compile(r"(?i):\d\d[\d.,]* *([ap]m)? *(z|utc|gmt|[-+]\d\d)")
_NOT_A_NUMBER = re.compile(r"[:/]|\d-|[A-DF-Za-df-z]")
_USUAL_FORMS = ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.fZ")
_DOTNET_TICKS = 6.3e17, 6.5e17  # of our own years, which as nanoseconds would be about 1990
_SECONDS_THAT_SHOW_A_CLOCK = 30


def unit_of(since_1970: np.ndarray) -> int:
    """In nanoseconds."""
    usual = np.median(since_1970[:1000]) if len(since_1970) else 0
    return next(unit for below, unit in _UNITS if usual < below)


def in_nanoseconds(since_1970: np.ndarray) -> np.ndarray:
    """Each number in the unit that its own size shows. 0 for one that is no time."""
    units = np.select([since_1970 < below for below, _ in _UNITS], [unit for _, unit in _UNITS])
    sound = (since_1970 <= np.iinfo(np.int64).max // units) & (since_1970 > 0)
    times = np.where(sound, since_1970, 0) * units
    return np.where(times >= _EARLIEST * SECOND, times, 0)


def written_out(time: int, dated: bool = True) -> str:
    """To the second, for messages."""
    date, _, clock = str(np.datetime64(int(time), "ns").astype("M8[s]")).partition("T")
    return f"{date} {clock}" if dated and time >= UNDATED else clock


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
        frames: Callable[[], Iterable[pl.DataFrame]],
    ) -> None:
        """`time` and `date` are columns. `frames` reads the table again, for unclear dates."""
        self._name, self._frames = name, frames
        self._time = time or date or ""
        self._date = date if time else None
        self._day_first: bool | None = None
        self._packed: bool | None = None  # whether 93000 is 09:30:00
        self._examples: dict[tuple[str, bool], str] = {}  # by column, and whether it names a zone
        self.zone = ""  # that the times have named; UTC for an offset or a number since 1970

    def times(self, frame: pl.DataFrame) -> pl.Series:
        """Null where a cell is no time."""
        times = self._column(frame[self._time])
        if self._date is None or not (times < UNDATED).any():
            return times
        dates = frame[self._date]
        if dates.dtype in (pl.Datetime, pl.Date):
            return times + dates.dt.date().dt.epoch("ns")
        return times + self._written(dates.cast(pl.String))

    def _column(self, cells: pl.Series) -> pl.Series:
        if cells.dtype in (pl.Datetime, pl.Date):
            self.zone = getattr(cells.dtype, "time_zone", None) or self.zone
            return cells.dt.epoch("ns")
        if cells.dtype in (pl.Time, pl.Duration):
            return cells.cast(pl.Duration("ns")).cast(pl.Int64)
        if cells.dtype.is_numeric():
            return self._numbers(cells.rechunk())
        cells = cells.cast(pl.String)
        if _NOT_A_NUMBER.search(str(cells.drop_nulls().first())):
            return self._written(cells)
        return self._numbers(cells)

    def _numbers(self, cells: pl.Series) -> pl.Series:
        whole, fraction = self._whole_and_fraction(cells)
        known = whole.drop_nulls().to_numpy()
        if not len(known):
            return whole
        usual, example = np.median(known[:1000]), cells.drop_nulls()[0]
        if self._packed is None:
            self._packed = _are_packed_clocks(known, str(example))
        if self._packed:
            hours, minutes, seconds = whole // 10_000, whole // 100 % 100, whole % 100
            invalid = ((hours > 24) | (minutes >= 60) | (seconds >= 60)).fill_null(True)
            whole, unit = (3600 * hours + 60 * minutes + seconds).set(invalid, None), SECOND
        elif usual < 2 * DAY:
            if fraction is not None:
                self._refuse_a_count_of_days(known, fraction, example)
            whole, unit = whole.set((whole >= 2 * DAY).fill_null(True), None), SECOND
        else:
            unit, self.zone = unit_of(known), UTC
            is_dotnet = _DOTNET_TICKS[0] < usual < _DOTNET_TICKS[1]
            if is_dotnet or not _EARLIEST <= usual * unit / SECOND < 2**63 / SECOND:
                raise InputError(
                    f"{self._name}: the {cells.name} {example} is neither seconds after midnight "
                    "nor a time since 1970; write it as a date with a clock"
                )
            sound = whole.is_between(_EARLIEST * SECOND // unit, (2**63 - 1) // unit - 1)
            whole = _null_unless(sound, whole)
        times = _null_unless(whole >= 0, whole) * unit
        return times if fraction is None else times + _rounded(fraction * unit)

    def _whole_and_fraction(self, cells: pl.Series) -> tuple[pl.Series, pl.Series | None]:
        """A float cannot hold nanoseconds since 1970, so any fraction is read apart."""
        whole = cells.cast(pl.Int64, strict=False)
        if cells.dtype.is_integer() or (cells.dtype == pl.String and not whole.null_count()):
            return whole, None
        written = text.tidy(cells.cast(pl.String), whole=False)
        if written.str.contains("[eE]").any():
            large = written.filter(written.str.contains(r"[eE]\+?(9|[1-9]\d)"))
            text.identifiers(large.alias("ts_"), f"{self._name}, {cells.name}")  # if rounded
            written = text.numbers(written).cast(pl.Decimal(38, 9), strict=False).cast(pl.String)
        digits, decimals = written.str.extract_groups(r"^(\d+)(\.\d*)?$").struct.unnest()
        return digits.cast(pl.Int64, strict=False), ("0" + decimals).cast(pl.Float64).fill_null(0)

    def _refuse_a_count_of_days(self, whole: np.ndarray, fraction: pl.Series, cell: object) -> None:
        if whole.max() < DAY and _are_parts_of_days(fraction.to_numpy()):
            raise InputError(
                f"{self._name}: the {self._time} {cell} looks like a spreadsheet's count of "
                "days; format the column as a date with a clock, and save it again"
            )

    def _written(self, cells: pl.Series) -> pl.Series:
        if _NAMES_A_ZONE.search(str(cells.drop_nulls().first())):
            self.zone = UTC
        for form in _USUAL_FORMS:
            if not cells[:1].str.to_datetime(form, strict=False).null_count():
                times = cells.str.to_datetime(form, time_unit="ns", strict=False, cache=False)
                if not times.null_count():
                    self._refuse_mixed_zones(cells[:1])
                    return times.dt.epoch("ns")
        self._refuse_mixed_zones(cells)
        column, cells = cells.name, _tidy(cells)
        written_dates = cells.str.replace(_CLOCK, "")
        dates = written_dates.unique().drop_nulls()
        days = self._days(dates, column).zip_with(dates != "", pl.Series([0]))
        days = days.set((days.abs() > 100_000).fill_null(True), None)  # past what 64 bits hold
        midnights = written_dates.replace_strict(dates, days, default=None) * (DAY * SECOND)
        return midnights + _times_of_day(cells)

    def _refuse_mixed_zones(self, cells: pl.Series) -> None:
        clocks = cells.filter(cells.str.contains(":", literal=True))
        is_zoned = clocks.str.contains(_NAMES_A_ZONE.pattern)
        for kind in is_zoned.unique():
            self._examples.setdefault((cells.name, kind), clocks[(is_zoned == kind).arg_true()[0]])
        zoned, naive = (self._examples.get((cells.name, kind)) for kind in (True, False))
        if zoned and naive:
            raise InputError(
                f"{self._name}: some times name a zone, as {zoned} does, and some do not, as "
                f"{naive}; give all one form"
            )

    def _days(self, dates: pl.Series, column: str) -> pl.Series:
        """Since 1970."""
        written = dates.str.extract_groups(_DATE + "$").struct.unnest()
        month_named_first = written["a"].str.contains("[a-z]").fill_null(False)
        month_named_second = written["b"].str.contains("[a-z]").fill_null(False)
        first, second, third = map(_with_numbered_months, written)
        year_first = (first.str.len_chars() == 4).fill_null(False)
        clear = month_named_first | month_named_second | year_first | dates.str.contains(r"\.")
        unclear = ~clear & first.is_not_null()
        day_first = ~month_named_first & ~unclear
        if unclear.any() and self._is_day_first(column):
            day_first = ~month_named_first
        year = first.zip_with(year_first, third.zip_with(third.str.len_chars() == 4, "20" + third))
        month = second.zip_with(year_first | day_first, first)
        day = third.zip_with(year_first, first.zip_with(day_first, second))
        return (year + "-" + month + "-" + day).str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64)

    def _is_day_first(self, column: str) -> bool:
        """Only a number past 12 can tell 01/02 from 02/01."""
        if self._day_first is not None:
            return self._day_first
        example = ""
        for frame in self._frames():
            dates = _tidy(frame[column].cast(pl.String).str.slice(0, 10).unique().sort())
            parts = dates.str.extract_groups(_DATE).struct.unnest().cast(pl.Int64, strict=False)
            example = example or dates[-1]
            if (parts["a"] > 12).any() or (parts["b"] > 12).any():
                self._day_first = bool((parts["a"] > 12).any())
                return self._day_first
        raise InputError(
            f"{self._name}: the date {example} may have its day or its month first, and no "
            "other in the file tells which; write dates as YYYY-MM-DD"
        )


def _are_packed_clocks(whole: np.ndarray, example: str) -> bool:
    """Whether these are HHMMSS, and not seconds after midnight."""
    if whole.min() < 0 or whole.max() > 240_000:
        return False
    if (whole % 100 >= 60).any() or (whole // 100 % 100 >= 60).any():
        return False
    padded = bool(re.match(r"0\d{5}\b", example))
    # Seconds would not skip the last forty of each hundred.
    skips = len(np.unique(whole)) >= _SECONDS_THAT_SHOW_A_CLOCK and np.ptp(whole) >= 100
    return bool(padded or skips or whole.min() > DAY)


def _times_of_day(cells: pl.Series) -> pl.Series:
    """In UTC if they have an offset. 0 for a date alone."""

    def part(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64).fill_null(0)

    hours = (part("h") % 12 + 12 * (pl.col("half") == "pm")).fill_null(part("h"))
    offset = (60 * part("zh") + part("zm")) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    seconds = 60 * (60 * hours + part("m") - offset) + part("s")
    fraction = pl.col("f").str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    valid = (part("h") <= 24) & (part("m") < 60) & (part("s") <= 60)
    clocks = cells.str.extract_groups(_CLOCK).struct.unnest()
    times = clocks.select(pl.when(valid).then(SECOND * seconds + fraction)).to_series()
    garbled = clocks["h"].is_null() & cells.str.contains(":").fill_null(True)
    return times.set(garbled, None)


def _with_numbered_months(parts: pl.Series) -> pl.Series:
    return parts.str.slice(0, 4).str.replace("^([a-z]{3}).", "$1").replace(_MONTHS)


def _are_parts_of_days(fractions: np.ndarray) -> bool:
    """As parts of a second they would be ragged, and as parts of a day are whole milliseconds."""
    fractions = np.unique(fractions[:1000])
    microseconds, milliseconds_of_a_day = fractions * 1e6, fractions * DAY * 1000
    ragged = np.abs(microseconds - np.rint(microseconds)) > 1e-3
    whole = np.abs(milliseconds_of_a_day - np.rint(milliseconds_of_a_day)) < 0.05
    return bool(ragged.sum() >= 4 and whole.all())


def _null_unless(sound: pl.Series, numbers: pl.Series) -> pl.Series:
    return numbers if sound.all() else numbers.set(~sound.fill_null(False), None)


def _rounded(numbers: pl.Series) -> pl.Series:
    return numbers.round().cast(pl.Int64)


def _tidy(cells: pl.Series) -> pl.Series:
    """Lower case, with a space where kdb+ has a D, and no count of 0 days before a clock."""
    cells = cells.str.strip_chars(text.PADDING).str.to_lowercase()
    cells = cells.str.replace(r"^0(d| days? )(\d)", "${2}").str.replace(r"(\d)d(\d\d:)", "$1 $2")
    return cells.str.replace(_PACKED_DATE, "${1}-${2}-${3}${4}")
