"""One column for each role of a table, told from the names and the first rows, or a refusal."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data import text
from rmm_jax.data.levels.table import Level, without_lapses
from rmm_jax.data.plan import columns
from rmm_jax.data.plan.columns import UNNUMBERED, Candidates, Place
from rmm_jax.data.tables import Table
from rmm_jax.data.tape import ASK, BID, SECOND
from rmm_jax.data.times import UNDATED
from rmm_jax.support.errors import InputError

_QUARTER_HOUR = 900 * SECOND  # every zone's offset is a multiple
_ROWS_THAT_SHOW_A_TOTAL = 12


class Clocks(NamedTuple):
    roles: dict[str, str]  # time, and perhaps date and received
    zone: str  # that the times name; empty if none


class Sampled:
    """A table's first rows, and the columns that may fill each role."""

    def __init__(self, table: Table, rows: pl.DataFrame, found: Candidates) -> None:
        self.table, self.rows, self.found = table, rows, found

    def fitting(self, role: str) -> list[str]:
        """The columns with the role's most usual name. One that is empty gives way."""
        if role in self.found.named:
            return [self.found.named[role]]
        tiers = self.found.roles.get(role, [])
        filled = [[name for name in tier if not self.is_empty(name)] for tier in tiers]
        return next((tier for tier in (*filled, *tiers) if tier), [])

    def column(self, role: str) -> str | None:
        return self.only(role, self.fitting(role))

    def only(self, role: str, names: list[str]) -> str | None:
        """Columns that hold the same values are one reading."""
        for other in names[1:]:
            if not self.rows[other].cast(pl.String).equals(self.rows[names[0]].cast(pl.String)):
                raise self.two_readings(role, names[0], other)
        return names[0] if names else None

    def two_readings(self, role: str, one: str, other: str) -> InputError:
        one, other = one.strip(), other.strip()
        if one == other:
            return InputError(f"{self.table.source} has two columns called {one!r}; rename one")
        return InputError(
            f"{self.table.source}: the {role} may be {one!r} or {other!r}; choose with "
            f"--columns {role}={one} or --columns {role}={other}"
        )

    def is_empty(self, name: str) -> bool:
        cells = self.rows[name]
        if cells.dtype == pl.String:
            if len(cells) and (cells[0] or "").strip(text.PADDING).lower() not in text.BLANKS:
                return False  # as nearly always, and this is far quicker
            return bool(text.is_blank(cells).fill_null(True).all())
        return cells.null_count() == len(cells)

    def is_list(self, name: str) -> bool:
        cells = self.rows[name]
        if cells.dtype == pl.String:
            return bool(cells.str.contains(r"^\s*[\[(]").any())
        return isinstance(cells.dtype, pl.List | pl.Array)

    def numbers(self, name: str) -> np.ndarray:
        """Roughly read, with NaN for whatever is no number. The reader is stricter."""
        cells = self.rows[name]
        if not (cells.dtype.is_numeric() or cells.dtype == pl.String):
            return np.full(len(cells), np.nan)
        return text.numbers(cells).to_numpy()

    def times(self, name: str, date: str | None = None) -> np.ndarray | None:
        """None if the column does not hold times."""
        try:
            times = self.table.clockwork(name, date).times(self.rows)
        except (InputError, pl.exceptions.PolarsError):
            return None
        return None if times.null_count() else times.to_numpy()


def clocks_of(
    sampled: Sampled,
    fallback: Callable[[str], bool] = columns.is_index,
    known_on_receipt: bool = False,
) -> Clocks:
    """No roles at all if the table has no time. A `fallback` column is tried when none is named.

    A forecast that has both clocks is `known_on_receipt`.
    """
    date = sampled.column("date")
    time = _time(sampled, sampled.fitting("time"), date)
    received = next(iter(sampled.fitting("received")), None)
    if time and not received and re.fullmatch(columns.VENUES_TIME, columns.bare(time)):
        others = [name for tier in sampled.found.roles.get("time", []) for name in tier]
        received = next((name for name in others if name != time), None)
    if time is None or (known_on_receipt and received):
        time, received = received, None
    if time is None and date is None:
        time = _unnamed_time(sampled, fallback)
    elif time is None:
        time, date = date, None
    if time is None:
        return Clocks({}, "")

    roles = {"time": time}
    if date:
        roles["date"] = date
    clockwork = sampled.table.clockwork(time, date)
    if sampled.rows.height:
        clockwork.times(sampled.rows)
    if received and _are_on_one_clock(sampled, time, received, date):
        roles["received"] = received
    return Clocks(roles, clockwork.zone)


def _are_on_one_clock(sampled: Sampled, time: str, received: str, date: str | None) -> bool:
    """Not if one names a zone and the other is hours away, in a zone that it does not name."""
    if sampled.times(received, date) is None:
        return False
    clocks = [sampled.table.clockwork(name, date) for name in (time, received)]
    times, receipts = (clock.times(sampled.rows) for clock in clocks)
    if bool(clocks[0].zone) == bool(clocks[1].zone):
        return True
    return bool(abs(np.nanmedian((receipts - times).to_numpy())) < _QUARTER_HOUR / 2)


def _time(sampled: Sampled, names: list[str], date: str | None) -> str | None:
    """Several columns may spell one clock, as ccxt's do. Then the first that is fullest serves."""
    if len(names) < 2:
        return names[0] if names else None
    read = {name: times for name in names if (times := sampled.times(name, date)) is not None}
    if not read:
        return names[0]
    fullest = max(read, key=lambda name: (read[name][0] >= UNDATED, len(np.unique(read[name]))))
    for name, times in read.items():
        resolution = max(np.gcd(np.gcd.reduce(times), 60 * SECOND), 1000)
        apart = (read[fullest] - times + _QUARTER_HOUR // 2) % _QUARTER_HOUR - _QUARTER_HOUR // 2
        if (np.abs(apart) >= resolution).any():
            raise sampled.two_readings("time", fullest, name)
    return fullest


def _unnamed_time(sampled: Sampled, fallback: Callable[[str], bool]) -> str | None:
    for name in filter(fallback, sampled.rows.columns):
        if sampled.rows.height and not are_row_numbers(sampled, name):
            return name
    return None


def are_row_numbers(sampled: Sampled, name: str) -> bool:
    """Rows that were filtered or shuffled keep their numbers, so an index may have any."""
    numbers = sampled.numbers(name)
    if sampled.rows[name].dtype.is_temporal() or not (numbers == np.floor(numbers)).all():
        return False
    if columns.is_index(name):
        return bool(numbers.max() < 1e8)
    return bool(numbers[0] <= 1 and len(numbers) > 1 and (np.diff(numbers) == 1).all())


def sizes_of(sampled: Sampled, price: str | None) -> dict[str, str]:
    """The roles `size` and `cumulative_volume`. A trade's value, or a running total, is no size."""
    roles = {}
    if total := sampled.column("cumulative_volume"):
        roles["cumulative_volume"] = total
    if "size" in sampled.found.named:
        return {"size": sampled.found.named["size"]}
    if "cumulative_volume" in sampled.found.named:
        return roles
    names = sampled.fitting("size")
    if price and len(names) > 1:
        names = [n for n in names if not _is_a_value(sampled, n, price, names)] or names
    totals = [name for name in names if _is_a_running_total(sampled, name)]
    if totals:
        roles.setdefault("cumulative_volume", totals[0])
    if size := sampled.only("size", [name for name in names if name not in totals]):
        roles["size"] = size
    return roles


def _is_a_value(sampled: Sampled, name: str, price: str, sizes: list[str]) -> bool:
    """It is the price times another of the `sizes`, or the running total of that."""
    values, prices = sampled.numbers(name), sampled.numbers(price)
    for other in sizes:
        if other == name:
            continue
        amounts = sampled.numbers(other)
        if np.allclose(values, prices * amounts, rtol=1e-2, equal_nan=True):
            return True
        both_totals = _is_a_running_total(sampled, name) and _is_a_running_total(sampled, other)
        if both_totals and np.nanmax(values) > np.nanmax(amounts):
            return True
    return False


def _is_a_running_total(sampled: Sampled, name: str) -> bool:
    """Whether the column rises, and falls only by much and seldom, as a new session begins."""
    if columns.bare(name) == "size" or columns.bare(name).startswith(("last", "trade")):
        return False
    values = without_lapses(sampled.numbers(name))
    steps = np.diff(values[~np.isnan(values)])
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    if falls:
        return rises >= _ROWS_THAT_SHOW_A_TOTAL * falls and bool(steps.max() < -steps.min() / 2)
    # Beside a book, most rows need have no trade, and far fewer rises show it.
    is_on_most_rows = 2 * len(steps) > len(values)
    if sampled.found.book and is_on_most_rows and "vol" in columns.bare(name):
        return rises >= 2
    return rises >= _ROWS_THAT_SHOW_A_TOTAL


def levels_of(sampled: Sampled) -> tuple[list[Level], list[Level]]:
    """The bids' columns and the asks', best first. A level may lack its sizes."""
    book = sampled.found.book
    lists = {place: list(filter(sampled.is_list, names)) for place, names in book.items()}
    if any(lists.values()):
        book = {place: names for place, names in lists.items() if names}
    chosen = {}
    for place, names in book.items():
        filled = [name for name in names if not sampled.is_empty(name)] or names
        usual = [name for name in filled if place.is_size and "size" in columns.bare(name)]
        chosen[place] = (
            filled[0] if any(lists.values()) else sampled.only(place.role, usual or filled)
        )
    return _side(sampled, chosen, BID), _side(sampled, chosen, ASK)


def _side(sampled: Sampled, chosen: dict[Place, str | None], side: int) -> list[Level]:
    numbers = sorted({place.level for place in chosen if place.side == side and not place.is_size})
    levels = [
        Level(str(chosen[Place(side, number, False)]), chosen.get(Place(side, number, True)))
        for number in numbers
    ]
    if len(numbers) > 1 and numbers[0] == UNNUMBERED:
        best, next_best = (sampled.numbers(level.prices) for level in levels[:2])
        if np.array_equal(best, next_best, equal_nan=True):  # the best level, given twice
            levels[1] = Level(levels[1].prices, levels[1].sizes or levels[0].sizes)
            numbers, levels = numbers[1:], levels[1:]
    numbered = [number for number in numbers if number != UNNUMBERED]
    if numbered and numbered != list(range(numbered[0], numbered[-1] + 1)):
        missing = next(n for n in range(numbered[0], numbered[-1]) if n not in numbered)
        raise InputError(
            f"{sampled.table.source} has no column for the price of {('bid', 'ask')[side]} level "
            f"{missing}, and has deeper ones"
        )
    return levels
