"""A delay that varies: from a table of times and seconds, or from the feed's own two clocks."""

import logging
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmm_jax.config.names import number_or_nan
from rmm_jax.config.schema import Market
from rmm_jax.data.frames import is_frame
from rmm_jax.data.hours import Windows
from rmm_jax.data.tape import SECOND, Tape, clock
from rmm_jax.data.time_tables import TimeTable, read_table
from rmm_jax.data.times import unit_of
from rmm_jax.support.errors import InputError

_LONGEST = 1e6  # seconds, as for maker.delay_seconds
_MOST_NEGATIVE = 0.01  # of a day's messages
_USUAL_TIMES, _MOST_TIMES = 2, 1000
_HFTBACKTEST_FIELDS = ("req_ts", "exch_ts", "resp_ts")
_log = logging.getLogger(__name__)


class Delays(NamedTuple):
    """Each holds from its time until the next one's, and the first also holds before its time."""

    time: np.ndarray  # on the tape's clock, in order
    nanoseconds: np.ndarray
    negative: int = 0  # how many were below zero, and count as zero

    def rows_at(self, times: Any) -> np.ndarray:
        return np.asarray(np.maximum(np.searchsorted(self.time, times, side="right") - 1, 0))

    def during(self, windows: Windows) -> "Delays":
        """Only the rows that hold at some time in these."""
        start, end = windows.starts[0], windows.starts[-1] + windows.seconds
        first, last = self.rows_at([start * SECOND, end * SECOND])
        rows = slice(first, last + 1)
        return Delays(self.time[rows].copy(), self.nanoseconds[rows].copy())


class TableLatency:
    def __init__(self, table: TimeTable) -> None:
        self.table = table
        self._nanoseconds = np.rint(table.value * SECOND).astype(np.int64)
        self._days = 0

    def of_day(self, tape: Tape, windows: Windows) -> Delays:
        table = self.table = self.table.on_clock_of(tape)
        self._days += 1
        varies = len(table.time) > 1
        if varies and not table.dated and self._days > 1:
            raise InputError("the latency has no dates, and the tape has several days")
        time = table.time - table.midnight_of(tape)
        delays = Delays(time, self._nanoseconds).during(windows)
        if varies and (time[0] > tape.time[-1] or time[-1] < tape.time[0]):
            _log.warning(
                "the latency's rows all lie %s the tape of %s, so that day has one delay, of %g s; "
                "check their dates and zone",
                "after" if time[0] > tape.time[-1] else "before",
                tape.label,
                delays.nanoseconds[0] / SECOND,
            )
        return delays


class FeedLatency(NamedTuple):
    """So many times the last book message's way from the venue."""

    times: float

    def of_day(self, tape: Tape, windows: Windows) -> Delays:
        if tape.lags is None:
            raise InputError(
                "--latency feed needs the venue's time and a time of receipt for the book's "
                f"messages, and {tape.name} has one clock; give a file of latencies instead"
            )
        time, lags, _ = Delays(tape.lags.time, tape.lags.nanoseconds).during(windows)
        negative = int(np.sum(lags < 0))
        if negative > _MOST_NEGATIVE * len(lags):
            raise InputError(
                f"on {tape.label}, {negative / len(lags):.1%} of the book's messages were received "
                f"before the venue sent them, and the limit is {_MOST_NEGATIVE:.0%}: the two "
                "clocks disagree, so --latency feed means nothing"
            )
        delays = np.maximum(lags, 0) * float(self.times)
        if delays.max() > _LONGEST * SECOND:
            raise InputError(
                f"on {tape.label}, --latency feed gives a delay of {delays.max() / SECOND:,.0f} s, "
                f"and the limit is {_LONGEST:,.0f}; check the two clocks"
            )
        return Delays(time, np.rint(delays).astype(np.int64), negative)


def read_latency(source: Any, market: Market) -> TimeTable | FeedLatency | None:
    """From a frame, FILE[:COLUMN], hftbacktest's file of order latencies, or feed[:TIMES]."""
    if source is None:
        return None
    if isinstance(source, str) and source.partition(":")[0] == "feed":
        return _feed_latency(source)
    if not (isinstance(source, str | Path) or is_frame(source)):
        raise InputError(
            "give the latency as a file, a frame or 'feed'; for one number, set maker.delay_seconds"
        )
    if not is_frame(source):
        is_numpy = Path(source).suffix in (".npz", ".npy")
        source = _from_hftbacktest(Path(source)) if is_numpy else str(source)
    table = read_table(source, "latency", "the latency", market)
    _check_seconds(table)
    return table


def _feed_latency(text: str) -> FeedLatency:
    _, colon, written = text.partition(":")
    times = number_or_nan(written) if colon else _USUAL_TIMES
    if not 0 < times <= _MOST_TIMES:
        raise InputError(
            f"write the latency {text!r} as feed:TIMES, with TIMES above 0 and at most "
            f"{_MOST_TIMES:,}"
        )
    return FeedLatency(times)


def _check_seconds(table: TimeTable) -> None:
    wrong = np.flatnonzero(~((table.value >= 0) & (table.value <= _LONGEST)))
    if len(wrong):
        time, value = table.time[wrong[0]], table.value[wrong[0]]
        when = (
            np.datetime64(int(time), "ns").astype("M8[s]") if table.dated else clock(time / SECOND)
        )
        what = "blank" if np.isnan(value) else f"{value:g}"
        raise InputError(
            f"the latency at {when} is {what}, and each must be from 0 to {_LONGEST:,.0f} seconds"
        )


def _from_hftbacktest(path: Path) -> pl.DataFrame:
    """Each order's way there and back, at the time that it was sent."""
    try:
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            rows = loaded if isinstance(loaded, np.ndarray) else loaded["data"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} as hftbacktest's order latencies: {error}") from None
    if not set(_HFTBACKTEST_FIELDS) <= set(rows.dtype.names or ()):
        fields = ", ".join(_HFTBACKTEST_FIELDS)
        raise InputError(f"{path} is not hftbacktest's order latencies, which have {fields}")
    accepted = rows[rows["exch_ts"] > 0]  # it marks a rejected order with 0
    if not len(accepted):
        raise InputError(f"{path} has no order that the venue accepted")
    if rejected := len(rows) - len(accepted):
        _log.info("%s: %d rejected order(s) are left out", path, rejected)
    sent, answered = accepted["req_ts"], accepted["resp_ts"]
    return pl.DataFrame({"time": sent, "latency": (answered - sent) * unit_of(sent) / SECOND})
