"""A tape given back as polars frames, from which to make a forecast."""

import datetime
import decimal
import math
import pickle
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from rmm_jax.config.checks import require_whole
from rmm_jax.config.schema import Config
from rmm_jax.data.checks import NO_TRADES
from rmm_jax.data.days import Paths, read_days
from rmm_jax.data.hours import Hours, asked_spans
from rmm_jax.data.options import TapeOptions, checked_options
from rmm_jax.data.request import MAX_LEVELS
from rmm_jax.data.tape import ASK, BID, CLOSED, SECOND, UNKNOWN, Kind, Tape, books_at, last_true
from rmm_jax.support.errors import InputError

Period = str | float | datetime.timedelta | None  # "100ms", "1s", "5m", or seconds
MAX_CELLS = 2 * 10**9  # in one day's book
_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": SECOND, "m": 60 * SECOND}
_NANOSECONDS |= {"min": 60 * SECOND, "h": 3600 * SECOND}


class DayFrames:
    """One day, within the hours that were asked for. Prices and sizes are in the venue's units."""

    def __init__(self, tape: Tape, hours: Hours) -> None:
        self.day = tape.label
        self._tape = tape
        self._spans = [(start * SECOND, end * SECOND) for start, end in asked_spans(tape, hours)]

    def book(self, levels: int | None = 1, every: Period = None) -> pl.DataFrame:
        """`time, bid, bid_size, ask, ask_size`, then `bid_2` and so on; null in a hole or a halt.

        It has a row for each time at which the feed spoke of the book, or one `every` so long.
        Either way, a row holds only what was known at its own time. `levels=None` is all of them.
        """
        tape, levels = self._tape, self._checked_levels(levels)
        times = self._times_of_the_book() if every is None else self._times_every(_period(every))
        if 4 * levels * len(times) > MAX_CELLS:
            raise InputError(
                f"the book of {self.day} would have over {MAX_CELLS:,} cells, the limit; ask for "
                "fewer levels, or give `every`"
            )
        latest = np.searchsorted(tape.time, times, side="right") - 1
        shown = last_true(tape.complete)[latest]
        known = (shown >= 0) & ~tape.halted[latest]
        for gap in tape.gaps:
            known &= (times <= _rounded(gap.start)) | (times >= _rounded(gap.end))
        prices, sizes = books_at(tape.books, np.maximum(shown, 0), levels)

        columns = {"time": self._as_datetimes(times)}
        for level in range(levels):
            suffix = f"_{level + 1}" if level else ""
            for side, name in ((BID, "bid"), (ASK, "ask")):
                size = sizes[:, side, level]
                rests = known & (size > 0)
                columns[name + suffix] = _in_units(
                    prices[:, side, level], tape.units.tick_size, rests
                )
                is_counted = rests & (size < UNKNOWN)
                columns[f"{name}_size{suffix}"] = _in_units(size, tape.units.size_step, is_counted)
        return pl.DataFrame(columns)

    def trades(self) -> pl.DataFrame:
        """`time, price, size, side`. The side is the aggressor's, and null for a hidden trade."""
        tape = self._tape
        rows = np.flatnonzero(tape.is_trade)
        rows = rows[self._are_asked_for(tape.time[rows])]
        side = pl.Series(np.where(tape.side[rows] == ASK, "buy", "sell"), dtype=pl.String)
        return pl.DataFrame(
            {
                "time": self._as_datetimes(tape.time[rows]),
                "price": pl.Series(tape.price[rows] * tape.units.tick_size).round_sig_figs(12),
                "size": _in_units(tape.size[rows], tape.units.size_step, tape.size[rows] < UNKNOWN),
                "side": side.set(pl.Series(tape.kind[rows] == Kind.HIDDEN), None),
            }
        )

    def _checked_levels(self, levels: int | None) -> int:
        kept = self._tape.books.levels
        if levels is None:
            return kept
        require_whole("the levels", levels, 1, MAX_LEVELS)
        if levels > kept:
            raise InputError(
                f"{self.day} has {kept} level(s) a side, not {levels}; if the files have more, "
                "raise market.depth"
            )
        return levels

    def _times_of_the_book(self) -> np.ndarray:
        """Also where a hole or a halt begins, and the ends of the hours if the book is known."""
        tape = self._tape
        if tape.by_level and tape.book_times is not None:
            spoken = tape.book_times
        else:
            spoken = tape.time[tape.complete]
        changes = tape.time[np.diff(tape.halted, prepend=False)]
        holes = [_rounded(gap.start) + 1 for gap in tape.gaps if gap.cause != CLOSED]
        ends = [end for span in self._spans for end in span if end > spoken[0]]
        times = np.unique(np.concatenate([spoken, changes, np.array(holes + ends, np.int64)]))
        return np.asarray(times[self._are_asked_for(times)])

    def _times_every(self, period: int) -> np.ndarray:
        ranges = [
            range(-(-start // period) * period, end + 1, period) for start, end in self._spans
        ]
        if 4 * sum(map(len, ranges)) > MAX_CELLS // 10:
            raise InputError(f"every {period} ns would give {self.day} too many rows")
        grids = [np.arange(steps.start, steps.stop, period) for steps in ranges]
        times = np.concatenate([np.zeros(0, np.int64), *grids])
        return np.asarray(times[self._are_asked_for(times)])

    def _are_asked_for(self, times: np.ndarray) -> np.ndarray:
        tape, asked = self._tape, np.zeros(len(times), bool)
        for start, end in self._spans:
            asked |= (times >= start) & (times <= end)
        if tape.session is None:  # the moment at which a day turns is the next one's
            asked &= times < tape.open[1] * SECOND
        return asked & (times >= tape.time[0]) & (times <= tape.time[-1])

    def _as_datetimes(self, times: np.ndarray) -> pl.Series:
        """With the tape's zone if that is known, so that they keep it in any later use."""
        tape = self._tape
        on_its_clock = pl.Series(times + (tape.midnight or 0)).cast(pl.Datetime("ns"))
        if not (tape.zone and tape.midnight):
            return on_its_clock
        return on_its_clock.dt.replace_time_zone(tape.zone, ambiguous="latest", non_existent="null")


class TapeFrames:
    """The days wait on disk, so memory follows what is asked for."""

    def __init__(self, tapes: Iterator[Tape], hours: Hours) -> None:
        self._hours = hours
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it goes with this object
        places: dict[tuple[str, int, int], int] = {}
        for tape in tapes:
            if all(gap.cause != NO_TRADES for gap in tape.gaps):
                places[tape.label, tape.time[0], len(places)] = self._file.tell()
                pickle.dump(replace(tape), self._file, pickle.HIGHEST_PROTOCOL)
            self.tick_size, self.size_step, _ = tape.units
            del tape  # or two days would be in memory while the next is read
        if not places:
            raise InputError("no day has both a book and trades")
        self._places = [places[day] for day in sorted(places)]

    def days(self) -> Iterator[DayFrames]:
        """In order. Each has `day`, and its own `book` and `trades`."""
        for place in self._places:
            self._file.seek(place)
            yield DayFrames(pickle.load(self._file), self._hours)

    def book(self, levels: int | None = 1, every: Period = None) -> pl.DataFrame:
        """`DayFrames.book`, for all the days."""
        return pl.concat((day.book(levels, every) for day in self.days()), how="diagonal")

    def trades(self) -> pl.DataFrame:
        """`DayFrames.trades`, for all the days."""
        return pl.concat(day.trades() for day in self.days())

    def __repr__(self) -> str:
        return f"<a tape of {len(self._places):,} day(s), with .book(), .trades() and .days()>"


def read_tape(
    paths: Paths, config: Config | str | Path | None = None, **options: Unpack[TapeOptions]
) -> TapeFrames:
    """The book and the trades in some files or frames, as a backtest sees them.

    It takes a backtest's keywords. Those about episodes, signals and latency change nothing here.
    """
    asked = checked_options(config, options | {"episode_seconds": "day"})
    tapes = read_days(paths, asked.config, asked.symbol, progress=asked.progress, hours=asked.hours)
    return TapeFrames(tapes, asked.hours)


def _period(every: Period) -> int:
    """In nanoseconds."""
    nanoseconds = math.nan
    if isinstance(every, datetime.timedelta):
        nanoseconds = every.total_seconds() * SECOND
    elif isinstance(every, int | float):
        nanoseconds = every * SECOND
    elif match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]+)\s*", str(every)):
        nanoseconds = float(match[1]) * _NANOSECONDS.get(match[2], math.nan)
    if not 1 <= nanoseconds <= 86_400 * SECOND:
        raise InputError(f'write every={every!r} as "100ms", "1s" or "5m", up to a day')
    return round(nanoseconds)


def _in_units(steps: np.ndarray, step: float, known: np.ndarray) -> pl.Series:
    """Without the product's dust: 10003 ticks of 0.01 are 100.03."""
    decimals = max(-int(decimal.Decimal(repr(float(step))).as_tuple().exponent), 0)
    return pl.Series(np.where(known, np.round(steps * step, decimals), np.nan), nan_to_null=True)


def _rounded(seconds: float) -> int:
    """In nanoseconds. A gap may have no end."""
    return round(min(max(seconds * SECOND, -(2.0**62)), 2.0**62))
