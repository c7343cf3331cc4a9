"""One instrument's records in order of time, from any number of files."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data.databento.publishers import OFF_MARKET
from rmm_jax.data.databento.records import read_records
from rmm_jax.data.instruments import Instrument, Wanted
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.data.times import written_out
from rmm_jax.support.errors import InputError, SeveralInstruments, listed
from rmm_jax.support.progress import Advance

_LONGEST_PACKET = 2_000_000
_HOUR = 3600 * SECOND


class Packets(NamedTuple):
    """Whole packets of one instrument. The column `ends` marks the last record of each."""

    file: Source
    records: pl.DataFrame
    off_market: np.ndarray  # the times of trades that were left out
    first_of_its_file: bool


def whole_packets(files: list[Source], request: Request) -> Iterator[Packets]:
    chooser, repeats = Chooser(request.wanted, request.seen), _Repeats(request)
    unfinished, last_file = pl.DataFrame(), None
    for file in sorted(files, key=first_order_flow):
        is_first = True
        for frame, off_market in repeats.left_out(file, chooser.records(file, request.advance)):
            if unfinished.height:
                frame = pl.concat([unfinished, frame], how="diagonal")
            ends = _packet_ends(frame["flags"].to_numpy())
            whole = len(ends) - int(np.argmax(ends[::-1])) if ends.any() else 0
            done, unfinished = frame[:whole].with_columns(ends=ends[:whole]), frame[whole:]
            if unfinished.height > _LONGEST_PACKET:
                raise _no_packets(file)
            for records in _by_instrument(done):
                yield Packets(file, records, off_market, is_first)
                is_first, last_file, off_market = False, file, off_market[:0]
    if unfinished.height:
        if last_file is None:
            raise _no_packets(file)
        yield Packets(last_file, unfinished.with_columns(ends=False), np.zeros(0, np.int64), False)


def first_order_flow(file: Source) -> tuple[int, int]:
    """Of two files that begin together, the fuller sorts first."""
    for frame in read_records(file, lambda _: None):
        flow = frame.filter(pl.col("flags") & (dbn.F_SNAPSHOT | dbn.F_BAD_TS_RECV) == 0)
        if frame.height:
            return (flow if flow.height else frame)["ts_recv"][0], -file.weight
    return 0, 0


def _no_packets(file: Source) -> InputError:
    return InputError(f"{file}: no record has the flag 128 (F_LAST), so no book is ever complete")


def _packet_ends(flags: np.ndarray) -> np.ndarray:
    """Some snapshots lack the flag on their last record."""
    snapshot = flags & dbn.F_SNAPSHOT != 0
    return np.asarray((flags & dbn.F_LAST != 0) | (snapshot & ~np.append(snapshot[1:], True)))


def _by_instrument(frame: pl.DataFrame) -> list[pl.DataFrame]:
    cuts = [0, *np.flatnonzero(np.diff(frame["instrument_id"].to_numpy())) + 1, frame.height]
    return [frame[start:stop] for start, stop in itertools.pairwise(cuts) if stop > start]


Records = Iterator[tuple[pl.DataFrame, np.ndarray]]  # each with the times of off-market trades


class Chooser:
    """Picks the wanted instrument's records, and refuses several."""

    def __init__(self, wanted: Wanted, seen: set[Instrument]) -> None:
        """It adds all that it meets to `seen`. A venue is known by its publisher's number."""
        self._wanted, self._seen = wanted, seen
        self._publishers: set[int] = set()
        self._numbers: dict[int, int] = {}  # the instrument on each date

    def records(self, file: Source, advance: Advance) -> Records:
        latest = 0
        for frame in read_records(file, advance):
            frame = self._of_the_symbol(file, frame)
            away = frame["publisher_id"].is_in(OFF_MARKET)
            off_market, frame = frame["ts_recv"].filter(away).to_numpy(), frame.filter(~away)
            frame = self._of_the_venue(file, frame)
            if frame.height:
                self._refuse_two_instruments(file, frame)
                time = _rising(file, frame, latest)
                latest = int(time[-1])
                yield frame.with_columns(ts_recv=time), off_market

    def _of_the_symbol(self, file: Source, frame: pl.DataFrame) -> pl.DataFrame:
        """It may be asked for by its number."""
        wanted = self._wanted.symbol
        pairs = frame.select("symbol", "instrument_id").unique().rows()
        for name, number in pairs:
            if name or wanted:
                self._seen.add(Instrument("", name.upper() or str(number)))
        if not wanted:
            if len(self._seen) > 1:
                symbols = listed(sorted(map(str, self._seen)))
                raise SeveralInstruments(
                    f"the files have several symbols ({symbols}); choose one with --symbol"
                )
            return frame
        names = [name for name, _ in pairs if name.upper() in (wanted, self._wanted.text)]
        number = int(wanted) if wanted.isdecimal() and len(wanted) < 18 else -1
        if not any(name for name, _ in pairs) and self._wanted.is_in(str(file)):
            return frame
        return frame.filter(pl.col("symbol").is_in(names) | (pl.col("instrument_id") == number))

    def _of_the_venue(self, file: Source, frame: pl.DataFrame) -> pl.DataFrame:
        venue, colon, _ = self._wanted.text.partition(":")
        if colon and venue.isdecimal() and len(venue) < 6:
            frame = frame.filter(pl.col("publisher_id") == int(venue))
        self._publishers |= set(frame["publisher_id"].unique()) - {0}
        if len(self._publishers) > 1:
            raise InputError(
                f"{file} mixes several venues (publishers {sorted(self._publishers)}), whose "
                f"queues differ; choose one with --symbol {min(self._publishers)}:"
                f"{self._wanted.symbol}"
            )
        return frame

    def _refuse_two_instruments(self, file: Source, frame: pl.DataFrame) -> None:
        date = (pl.col("ts_recv") // (DAY * SECOND)).alias("date")
        for day, number in frame.select(date, "instrument_id").unique().rows():
            if number and self._numbers.setdefault(day, number) != number:
                numbers = sorted((self._numbers[day], number))
                raise InputError(f"{file} has the instruments {numbers}; choose one with --symbol")


class _Repeats:
    """Passes over the records that an earlier file had."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._file = ""  # that has given the latest record
        self._latest = self._at_latest = 0  # its time, and how many records have that time
        self._hours: set[int] = set()  # since 1970, in which records have been given

    def left_out(self, file: Source, records: Records) -> Records:
        earlier, until, tied = self._file, self._latest, self._at_latest
        skipped, is_first = 0, True
        for frame, off_market in records:
            time = frame["ts_recv"].to_numpy()
            if is_first and time[0] >= until:
                tied = 0  # a file that begins at the last one's last moment carries on from it
            is_first = False
            before = int(np.searchsorted(time, until, "left"))
            through = int(np.searchsorted(time, until, "right"))
            repeats = min(before + tied, through)
            tied, skipped = tied - (repeats - before), skipped + repeats
            if repeats:
                self._refuse_new_hours(file, frame[:repeats])
            if repeats < len(time):
                self._hours |= _hours_of(frame[repeats:])
                at_latest = int(np.sum(time[repeats:] == time[-1]))
                carried = self._at_latest if time[-1] == self._latest else 0
                self._file, self._latest, self._at_latest = str(file), time[-1], at_latest + carried
                yield frame[repeats:], off_market
        if skipped and self._file == earlier:
            self._request.skip(file, f"it is the same day as {earlier}")
        elif skipped:
            self._request.warn(
                f"skipped {skipped} records of {file}, whose hours {earlier} has too"
            )

    def _refuse_new_hours(self, file: Source, skipped: pl.DataFrame) -> None:
        flow = skipped.filter(pl.col("flags") & (dbn.F_SNAPSHOT | dbn.F_BAD_TS_RECV) == 0)
        if new := _hours_of(flow) - self._hours:
            raise InputError(
                f"{file} has the hour from {written_out(min(new) * _HOUR)}, which {self._file} "
                "goes past and lacks; cut the files so that one follows another"
            )


def _hours_of(records: pl.DataFrame) -> set[int]:
    return set((records["ts_recv"] // _HOUR).unique())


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
