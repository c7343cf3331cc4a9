"""Another instrument's recent return, as a table of times and values.

No row depends on anything that came after it, not even on whether a silence turned out long.
"""

import datetime
import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.config.names import Move, parse_dates
from rmm_jax.config.schema import Config, Market
from rmm_jax.data import holes, legs
from rmm_jax.data.instruments import Wanted
from rmm_jax.data.legs import Leg, LegFindings, Opened
from rmm_jax.data.levels import merging
from rmm_jax.data.levels.cache import Parsed
from rmm_jax.data.levels.runs import BOOK, TRADES
from rmm_jax.data.plan import choosing, joining, levels
from rmm_jax.data.plan.files import find_files
from rmm_jax.data.request import Request, units_of
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import DAY, SECOND, Tape
from rmm_jax.data.time_tables import MAX_ROWS, TimeTable
from rmm_jax.support.errors import InputError, SeveralInstruments
from rmm_jax.support.progress import Advance, Progress
from rmm_jax.support.workers import Job, Workers

_HISTORY = 1000  # messages before a silence, which show what is usual
_TIMES_THAT_SHOW_ROUNDING, _COARSE = 10, 0.1  # seconds
_log = logging.getLogger(__name__)


class Prices(NamedTuple):
    """Each holds from the time at which it is known. NaN is a silence that has grown too long."""

    time: np.ndarray
    price: np.ndarray
    zone: str


def read_moves(move: Move, config: Config, workers: Workers, progress: Progress) -> TimeTable:
    """`config` is that of the tape that is played."""
    market, path, symbol = config.market, move.path, ""
    if not Path(path).exists() and "@" in path:
        path, _, symbol = path.rpartition("@")
    with workers.scratch() as scratch:
        wanted = Wanted(symbol.upper())
        request = Request(_for_a_leader(market), units_of(Config()), scratch, wanted, 1)
        try:
            days = _days(find_files(path, request.scratch), request, workers, progress)
        except SeveralInstruments as error:
            advice = str(error).replace("with --symbol", "as move:PATH@SYMBOL")
            raise InputError(advice) from None
    if not days:
        raise InputError(f"{path} has no price" + (" on the dates played" if market.dates else ""))
    prices = _joined(days)
    _warn_if_rounded(prices, config.signal.lag_seconds)
    time, value = returns(prices, round(move.seconds * SECOND))
    return TimeTable(time, value, days[0].zone, of_a_tape=path)


def returns(prices: Prices, span: int) -> tuple[np.ndarray, np.ndarray]:
    """In basis points, over `span`. They change as a price comes, and as it grows that old."""
    time = np.union1d(prices.time, prices.time + span)
    now = np.searchsorted(prices.time, time, "right") - 1
    then = np.searchsorted(prices.time, time - span, "right") - 1
    holes_so_far = np.cumsum(np.isnan(prices.price))
    is_unbroken = (then >= 0) & (holes_so_far[now] == holes_so_far[then])
    return time, np.where(is_unbroken, 1e4 * (prices.price[now] / prices.price[then] - 1), np.nan)


def _warn_if_rounded(prices: Prices, lag_seconds: float) -> None:
    times = prices.time[~np.isnan(prices.price)]
    step = np.gcd(np.gcd.reduce(times), 60 * SECOND) / SECOND
    if len(times) >= _TIMES_THAT_SHOW_ROUNDING and step >= _COARSE and step > lag_seconds:
        _log.warning(
            "its times are rounded to %g s. If they were cut short, each price is seen up to that "
            "much early, which leaks the future; set signal.lag_seconds to %g",
            step,
            step,
        )


def _for_a_leader(market: Market) -> Market:
    """Its units are its own. A day more at each end allows for another zone."""
    dates = ""
    if asked := parse_dates(market.dates):
        first, last = map(datetime.date.fromisoformat, asked)
        dates = f"{first - datetime.timedelta(1)}:{last + datetime.timedelta(1)}"
    silence = market.max_silence_seconds
    return Market(
        dates=dates, columns=market.columns, zone=market.zone, max_silence_seconds=silence
    )


def _days(
    files: list[Source], request: Request, workers: Workers, progress: Progress
) -> list[Prices]:
    opened = _on_the_clock_of_receipt(files, request)
    with progress("reading a leader", sum(file.size for file in files), "bytes") as advance:
        parsing = [
            Job(parse, file.size, legs.BYTES_TO_PARSE) for file, parse in legs.parsers(opened)
        ]
        parsed = list(workers.results(parsing, advance))
    (jobs,) = workers.results([Job(partial(_jobs, opened, parsed))], advance)
    days: list[Prices] = []
    with progress("following a leader", len(jobs), "parts") as advance:
        for some in workers.results(jobs, advance):
            days += some
            if 2 * sum(len(day.time) for day in days) > MAX_ROWS:
                raise InputError(f"it moves over {MAX_ROWS // 2:,} times, the limit; give --dates")
    return days


def _on_the_clock_of_receipt(files: list[Source], request: Request) -> Opened:
    """A table of trades is read with one clock, so for trades alone that must be the later."""
    opened = legs.opened(files, request, lambda share: None)
    level_files = opened.level_files or []
    receipts = {file.entry.columns.get("received", "") for file in level_files}
    if any(file.has_a_book for file in level_files) or not any(receipts):
        return opened
    if len(receipts) > 1:
        raise InputError("its files name their times of receipt differently, or only some have one")
    columns = (*request.market.columns, f"time={receipts.pop()}", "received=")
    request = replace(request, market=replace(request.market, columns=columns))
    return legs.opened(files, request, lambda share: None)


def _jobs(opened: Opened, parsed: list[Parsed], advance: Advance) -> list[Job[list[Prices]]]:
    plan = opened.plan
    runs = [run for file in parsed for run in file.runs]
    if runs and not any(BOOK in run.stretches for run in runs):
        return [Job(partial(_last_trades, opened, parsed), 1)]
    its_legs = legs.routed(opened, parsed, advance).legs
    for warning in plan.warnings():
        if not warning.startswith(levels.NO_TRADES):
            _log.warning("%s", warning)
    # Databento's tapes play on the clock of receipt already.
    adds_the_lag = not any(entry.format.startswith("Databento") for entry in plan.entries)
    return [Job(partial(_mids, leg, adds_the_lag), 1, leg.memory) for leg in its_legs]


def _mids(leg: Leg, adds_the_lag: bool, advance: Advance) -> list[Prices]:
    days = []
    for tape in leg.tapes(LegFindings(), advance):
        rows = _rows_with_a_mid(tape)
        if not len(rows):
            continue
        time = tape.time[rows]
        if adds_the_lag and tape.lags is not None:
            latest = np.maximum(np.searchsorted(tape.lags.time, time, "right") - 1, 0)
            time = time + np.maximum(tape.lags.nanoseconds[latest], 0)
        mids = tape.books.best[rows].sum(axis=1, dtype=float) * tape.units.tick_size / 2
        days.append(_changes(Prices(time + (tape.midnight or 0), mids, tape.zone), leg.request))
    return days


def _rows_with_a_mid(tape: Tape) -> np.ndarray:
    """The last event of each time at which the feed showed an open book."""
    rows = np.flatnonzero(np.diff(tape.time, append=tape.time[-1] + 1))
    if tape.by_level and tape.book_times is not None:
        rows = rows[np.isin(tape.time[rows], tape.book_times, assume_unique=True)]
    return np.asarray(rows[tape.sound[rows] & ~tape.suspended[rows]])


def _last_trades(opened: Opened, parsed: list[Parsed], advance: Advance) -> list[Prices]:
    request, plan, level_files = opened
    parts = list(levels.parts_of(level_files or [], request, plan, parsed))
    parts = choosing.wanted_parts(parts, request.seen, request.wanted)
    choosing.one_instrument(parts, request.wanted)
    by_id = joining.join_trades(parts, [])
    for warning in plan.warnings():
        _log.warning("%s", warning)
    merged = merging.merged(parts, lambda part, run: part.load(run, {TRADES}))
    days = []
    for trades in _by_date(merging.each_trade_once(merged, by_id)):
        time = trades["time"]
        if "received" in trades:
            time = trades.select(pl.max_horizontal("time", "received")).to_series()
        days.append(
            _changes(Prices(time.to_numpy(), trades["price"].to_numpy(), plan.zone), request)
        )
    return days


def _by_date(frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    date = (pl.col("time") // (DAY * SECOND)).alias("date")
    real = (frame.filter(pl.col("size") > 0).with_columns(date) for frame in frames)
    pieces = (piece for frame in real for piece in frame.partition_by("date"))
    for _, of_a_date in itertools.groupby(pieces, key=lambda piece: piece["date"][0]):
        yield pl.concat(of_a_date, how="diagonal")


def _changes(day: Prices, request: Request) -> Prices:
    """Of a day's prices: those that are news, and NaN where a silence becomes a hole."""
    time = np.maximum.accumulate(day.time)  # none is known before the one that it follows
    is_last_of_its_time = np.diff(time, append=time[-1] + 1) > 0
    time, price = time[is_last_of_its_time], day.price[is_last_of_its_time]
    price = np.where(price > 0, price, np.nan)  # or it has no return

    asked = round(request.market.max_silence_seconds * SECOND)
    silences = np.diff(time, append=np.iinfo(np.int64).max)
    places, stops = [], []
    for row in np.flatnonzero(silences > (asked or holes.SHORTEST)):
        so_far = time[max(row - _HISTORY, 0) : row + 1]
        always = [(int(so_far[0]) // SECOND, int(so_far[-1]) // SECOND + 1)]
        longest = asked or holes.longest_silence(so_far, always, thin_days_too=False)
        if silences[row] > longest:
            places.append(row + 1)
            stops.append(time[row] + longest)
    time, price = np.insert(time, places, stops), np.insert(price, places, np.nan)
    is_news = np.diff(price, prepend=np.nan) != 0
    return Prices(time[is_news], price[is_news], day.zone)


def _joined(days: list[Prices]) -> Prices:
    """Each day ends with a hole, which stays only if the next day has not begun by then."""
    days = sorted(days, key=lambda day: day.time[0])
    times, prices = [], []
    for day, later in itertools.zip_longest(days, days[1:]):
        carries_on = later is not None and later.time[0] <= day.time[-1]
        rows = slice(-1 if carries_on else None)
        times.append(day.time[rows])
        prices.append(day.price[rows])
    time = np.maximum.accumulate(np.concatenate(times))
    return Prices(time, np.concatenate(prices), days[0].zone)
