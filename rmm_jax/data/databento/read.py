"""From Databento's files to a tape for each trading day, on the clock of UTC."""

import datetime
import json
from collections.abc import Iterator

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data import grid
from rmm_jax.data.checks import BAD_BOOK, DOUBTED_DAY
from rmm_jax.data.databento.joining import Packets, whole_packets
from rmm_jax.data.databento.publishers import VENUE_OF
from rmm_jax.data.databento.rebuild import Rebuilder
from rmm_jax.data.instruments import Instrument
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.stream import LONGEST_SILENCE, DayCutter
from rmm_jax.data.tape import DAY, SECOND, Kind, Tape
from rmm_jax.data.units import decimal_step, divisor_of
from rmm_jax.data.venues import US_STOCKS
from rmm_jax.support.errors import InputError

_LEVEL_FLAGS = {"F_TOB (top of book)": dbn.F_TOB, "F_MBP (price levels)": dbn.F_MBP}
_AUCTION_SECONDS, _AUCTION_SHARES = 2, 1000
_CLEAR = ord("R")


def tapes(files: list[Source], beside: list[Source], request: Request) -> Iterator[Tape]:
    """`beside` are all the files that were found, among which may be the vendor's notes."""
    conditions = _conditions(files, beside, request)
    for tape in _days(files, request):
        _refuse_a_wrong_tick(tape, request.units.tick_size)
        venue = VENUE_OF.get(int(tape.venue))
        if venue is not None and venue.calendar == US_STOCKS.calendar:
            _mark_auctions(tape)
        first, last = tape.date + tape.time[[0, -1]] // (DAY * SECOND)
        for date in conditions.keys() & range(first, last + 1):
            tape.notes[DOUBTED_DAY + conditions[date]] = 1
        yield tape
        del tape  # or two days would be in memory while the next is read


def _days(files: list[Source], request: Request) -> Iterator[Tape]:
    book = Rebuilder(request.units.tick_size)
    cutter, last_record = None, None
    for batch in whole_packets(files, request):
        batch = _in_size_steps(batch, request.units.size_step)
        if cutter is None:
            cutter = _cutter(batch.records.row(0, named=True), request)
        _tell_of(batch, cutter)
        records = batch.records if last_record is None else _joined(last_record, batch, cutter)
        events, notes = book.feed(records)
        for what, times in notes.items():
            cutter.note(what, times)
        last_record = batch.records[-1]
        yield from cutter.add(events, str(batch.file))
    if cutter is not None:
        yield from cutter.finish()


def _tell_of(batch: Packets, cutter: DayCutter) -> None:
    """Gives the cutter the batch's doubts and latencies. Price levels are refused."""
    time, flags = batch.records["ts_recv"].to_numpy(), batch.records["flags"].to_numpy()
    for name, flag in _LEVEL_FLAGS.items():
        if (flags & flag).any():
            raise InputError(f"{batch.file} has records flagged {name}, which are not orders")
    cutter.note(BAD_BOOK, time[flags & dbn.F_MAYBE_BAD_BOOK != 0])
    cutter.note("off-market trades, ignored", batch.off_market)
    if "ts_event" in batch.records:
        # A snapshot's records keep the venue's times of the orders that they list.
        is_live = flags & (dbn.F_SNAPSHOT | dbn.F_BAD_TS_RECV) == 0
        last_of_its_time = np.diff(time, append=-1) != 0
        rows = np.flatnonzero(is_live & last_of_its_time)
        lags = time[rows] - batch.records["ts_event"].to_numpy()[rows]
        cutter.heard_of_the_book(time[rows], lags)


def _in_size_steps(batch: Packets, step: float) -> Packets:
    sizes = batch.records["size"].to_numpy()
    steps = np.where(sizes == dbn.UNDEF_ORDER_SIZE, sizes, grid.in_steps(sizes, step))
    odd = sizes[steps != np.rint(steps)]
    if len(odd):
        raise grid.WrongUnit(
            f"{batch.file}: the size {odd[0]:g} is no multiple of {step:g}; set market.size_step",
            "size_step",
            decimal_step(divisor_of(odd), step),
        )
    return batch._replace(records=batch.records.with_columns(size=steps.astype(np.int64)))


def _cutter(first: dict[str, int], request: Request) -> DayCutter:
    venue = VENUE_OF.get(first["publisher_id"])
    if venue is None:
        request.warn(
            f"the hours of publisher {first['publisher_id']} are not known, so all of the tape "
            "counts as trading; --from and --to can narrow that"
        )
    return DayCutter(
        venue,
        request.hours.turn,
        request.levels,
        Instrument(str(first["publisher_id"]), str(first["symbol"])),
    )


def _joined(last: pl.DataFrame, batch: Packets, cutter: DayCutter) -> pl.DataFrame:
    """The batch's records. Where it does not follow on from `last`, no episode spans the join."""
    first = batch.records[0]
    before, after = last["ts_recv"][0], first["ts_recv"][0]
    clears = first["action"][0] == _CLEAR
    restarts = clears or first["flags"][0] & dbn.F_SNAPSHOT
    old_id, new_id = last["instrument_id"][0], first["instrument_id"][0]
    both_known = old_id != 0 and new_id != 0
    if both_known and new_id != old_id:
        cutter.leave_out(before, after, "the symbol moved to another instrument")
        if not clears:  # the old instrument's orders must not stay
            clear = first.with_columns(action=pl.lit(_CLEAR, pl.UInt8), ends=False)
            return pl.concat([clear, batch.records])
    elif batch.first_of_its_file and after - before > LONGEST_SILENCE and restarts:
        cutter.leave_out(before, after, "no file has these hours")
    return batch.records


def _refuse_a_wrong_tick(tape: Tape, tick_size: float) -> None:
    strays = np.flatnonzero((tape.kind == Kind.NOTHING) & (tape.size > 0))
    strays = strays[grid.off_grid(tape.price[strays])]
    if (row := grid.first_at_the_touch(tape, strays)) is not None:
        raise grid.wrong_tick(tape.name, tape.price[row], tick_size, by_place=False)


def _mark_auctions(tape: Tape) -> None:
    """The records do not mark an auction's trade, which comes just after the open or the close."""
    rows = np.flatnonzero((tape.kind == Kind.HIDDEN) & (tape.size >= _AUCTION_SHARES))
    since = tape.time[rows, None] - SECOND * np.array(tape.session, np.int64)
    rows = rows[((since >= 0) & (since < _AUCTION_SECONDS * SECOND)).any(axis=1)]
    tape.kind[rows] = Kind.NOTHING
    tape.notes["auction trades"] = len(rows)


def _conditions(files: list[Source], found: list[Source], request: Request) -> dict[int, str]:
    """What the vendor's note beside a download says of each date that is not whole."""
    notes = {source for source in found if source.name == "condition.json"}
    beside = (file.path.with_name("condition.json") for file in files)
    notes |= {Source(path, "", path.stat().st_size, path) for path in beside if path.is_file()}
    conditions = {}
    for note in notes:
        try:
            for day in json.loads(b"".join(note.blocks())):
                date = datetime.date.fromisoformat(day["date"]) - datetime.date(1970, 1, 1)
                conditions[date.days] = str(day["condition"])
        except (ValueError, KeyError, TypeError):
            request.warn(f"{note} is not as Databento writes it, and was not used")
    return {date: condition for date, condition in conditions.items() if condition != "available"}
