"""One instrument's records in order of time, from any number of files."""

import itertools
import logging
from collections.abc import Iterator
from typing import NamedTuple

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data.databento.binary import OtherSchema
from rmm_jax.data.databento.publishers import OFF_MARKET
from rmm_jax.data.databento.records import read_records
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.support.errors import InputError

_LONGEST_PACKET = 2_000_000
_log = logging.getLogger(__name__)


class Batch(NamedTuple):
    """Whole packets of one instrument. The column `ends` marks the last record of each."""

    file: Source
    records: pl.DataFrame
    off_market: np.ndarray  # the times of trades that were left out
    first_of_its_file: bool


def batches(files: list[Source], request: Request, packets: bool = True) -> Iterator[Batch]:
    """Without `packets`, every record stands alone."""
    chooser, rest, last = _Chooser(request), pl.DataFrame(), None
    for file in _in_order(files):
        first = True
        for frame, off_market in chooser.records(file):
            frame = pl.concat([rest, frame]) if rest.height else frame
            ends = _packet_ends(frame["flags"].to_numpy()) | (not packets)
            whole = len(ends) - int(np.argmax(ends[::-1])) if ends.any() else 0
            done, rest = frame[:whole].with_columns(ends=ends[:whole]), frame[whole:]
            if rest.height > _LONGEST_PACKET:
                raise _no_packets(file)
            for number, run in enumerate(_by_instrument(done)):
                last = Batch(file, run, off_market[: 0 if number else None], first)
                first = False
                yield last
    if rest.height and last is None:
        raise _no_packets(file)
    if rest.height and last is not None:
        yield Batch(last.file, rest.with_columns(ends=False), np.zeros(0, np.int64), False)


def _in_order(files: list[Source]) -> list[Source]:
    """By their first order flow. Of two that begin together, the fuller comes first."""
    starts, others = {}, []
    for file in files:
        try:
            for frame in itertools.islice(read_records(file, lambda _: None), 1):
                flow = frame.filter(pl.col("flags") & (dbn.F_SNAPSHOT | dbn.F_BAD_TS_RECV) == 0)
                starts[file] = (
                    (flow if flow.height else frame)["ts_recv"].first() or 0,
                    -file.weight,
                )
        except OtherSchema as error:
            others.append(error)
    if others and not starts:
        raise others[0]
    for other in others:
        _log.warning("skipped a file: %s", other)
    return sorted(starts, key=starts.__getitem__)


def _no_packets(file: Source) -> InputError:
    return InputError(f"{file}: no record has the flag 128 (F_LAST), so no book is ever complete")


def _packet_ends(flags: np.ndarray) -> np.ndarray:
    """Some snapshots lack the flag on their last record."""
    snapshot = flags & dbn.F_SNAPSHOT != 0
    return np.asarray((flags & dbn.F_LAST != 0) | (snapshot & ~np.append(snapshot[1:], True)))


def _by_instrument(frame: pl.DataFrame) -> list[pl.DataFrame]:
    cuts = [0, *np.flatnonzero(np.diff(frame["instrument_id"].to_numpy())) + 1, frame.height]
    return [frame[start:stop] for start, stop in itertools.pairwise(cuts) if stop > start]


class _Chooser:
    """Picks the wanted symbol's records, and passes over those that an earlier file had."""

    def __init__(self, request: Request) -> None:
        self._request, self._publishers = request, set[int]()
        self._latest, self._at_latest, self._earlier = 0, 0, ""
        self._numbers: dict[int, int] = {}  # the instrument on each date

    def records(self, file: Source) -> Iterator[tuple[pl.DataFrame, np.ndarray]]:
        latest, until, tied, skipped = 0, self._latest, self._at_latest, 0
        earlier = self._earlier
        for frame in read_records(file, self._request.advance):
            frame = self._wanted(file, frame)
            away = frame["publisher_id"].is_in(OFF_MARKET)
            off_market, frame = frame["ts_recv"].filter(away).to_numpy(), frame.filter(~away)
            if not frame.height:
                continue
            self._check(file, frame)
            time = _rising(file, frame, latest)
            # A file that begins at the last one's last moment carries on from it.
            tied *= bool(latest or time[0] < until)
            latest, repeats = int(time[-1]), int(np.searchsorted(time, until))
            also = min(tied, int(np.searchsorted(time, until, side="right")) - repeats)
            repeats, tied, skipped = repeats + also, tied - also, skipped + repeats + also
            if repeats < len(time):
                at_latest = len(time) - max(repeats, int(np.searchsorted(time, latest)))
                self._at_latest = at_latest + self._at_latest * (latest == self._latest)
                self._latest, self._earlier = latest, str(file)
                yield frame.with_columns(ts_recv=time)[repeats:], off_market
        if skipped and self._earlier == earlier:
            _log.warning("skipped %s, which is the same day as %s", file, earlier)
        elif skipped:
            _log.warning("skipped %d records of %s, whose hours %s has too", skipped, file, earlier)

    def _wanted(self, file: Source, frame: pl.DataFrame) -> pl.DataFrame:
        symbol, seen = self._request.symbol, self._request.symbols
        pairs = frame.select("symbol", "instrument_id").unique().rows()
        seen |= {name or str(number) for name, number in pairs if name or symbol or not seen}
        if symbol is None:
            if len(seen - {str(number) for name, number in pairs if name}) > 1:
                listed = ", ".join(sorted(seen)[:8]) + ", ..." * (len(seen) > 8)
                raise InputError(f"{file} has several symbols ({listed}); choose one with --symbol")
            return frame
        names = [name for name, _ in pairs if name.upper() == symbol.upper()]
        number = int(symbol) if symbol.isdecimal() and len(symbol) < 18 else -1
        return frame.filter(pl.col("symbol").is_in(names) | (pl.col("instrument_id") == number))

    def _check(self, file: Source, frame: pl.DataFrame) -> None:
        self._publishers |= set(frame["publisher_id"].unique()) - {0}
        if len(self._publishers) > 1:
            raise InputError(
                f"{file} mixes several venues (publishers {sorted(self._publishers)}), whose "
                "queues differ; keep one"
            )
        date = (pl.col("ts_recv") // (DAY * SECOND)).alias("date")
        for day, number in frame.select(date, "instrument_id").unique().rows():
            if number and self._numbers.setdefault(day, number) != number:
                numbers = sorted((self._numbers[day], number))
                raise InputError(f"{file} has the instruments {numbers}; choose one with --symbol")


def _rising(file: Source, frame: pl.DataFrame, latest: int) -> np.ndarray:
    """The times, none before the last. A venue's feeds can pass each other by a moment."""
    time, doubtful = frame["ts_recv"].to_numpy(), frame["flags"].to_numpy() & dbn.F_BAD_TS_RECV != 0
    if doubtful.any():  # such a time is held between those of its neighbours
        trusted = np.where(doubtful, np.iinfo(np.int64).max, time)
        following = np.minimum.accumulate(trusted[::-1])[::-1]
        time = np.where(doubtful, np.minimum(time, following), time)
    rising = np.maximum(np.maximum.accumulate(time), latest)
    if ((rising - time > SECOND) & ~doubtful).any():
        raise InputError(f"{file}: time runs backwards; sort the records by ts_recv")
    return rising
