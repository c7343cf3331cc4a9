"""From Databento's files to a tape for each trading day, on the clock of UTC."""

import datetime
import json
import logging
from collections.abc import Iterator

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data import grid
from rmm_jax.data.books import LEVELS
from rmm_jax.data.databento.joining import Batch, batches
from rmm_jax.data.databento.publishers import VENUE_OF
from rmm_jax.data.databento.rebuild import UNSEEN_ORDERS, Rebuilder
from rmm_jax.data.databento.records import is_databento
from rmm_jax.data.request import Format, Request
from rmm_jax.data.sources import Source
from rmm_jax.data.stream import LONGEST_SILENCE, DayCutter
from rmm_jax.data.tape import DAY, SECOND, Kind, Tape
from rmm_jax.data.units import decimal_step, divisor_of
from rmm_jax.data.venues import US_STOCKS
from rmm_jax.support.errors import InputError

_BAD_BOOK = "records flagged F_MAYBE_BAD_BOOK"
_LEVEL_FLAGS = {"F_TOB (top of book)": dbn.F_TOB, "F_MBP (price levels)": dbn.F_MBP}
_AUCTION_SECONDS, _AUCTION_SHARES = 2, 1000
_log = logging.getLogger(__name__)


def _read(files: list[Source], request: Request) -> Iterator[Tape]:
    cutter, last, book = None, None, Rebuilder(request.units.tick_size)
    conditions = _conditions(files, request)

    def finished(tapes: Iterator[Tape]) -> Iterator[Tape]:
        assert cutter is not None
        has_auctions = cutter.venue is not None and cutter.venue.calendar == US_STOCKS.calendar
        return map(lambda t: _checked(t, request, conditions, has_auctions), tapes)  # noqa: C417

    for batch in batches(files, request):
        batch = _in_size_steps(batch, request.units.size_step)
        records, flags = batch.records, batch.records["flags"].to_numpy()
        cutter = cutter or _cutter(records.row(0, named=True), request)
        for name, flag in _LEVEL_FLAGS.items():
            if (flags & flag).any():
                raise InputError(f"{batch.file} has records flagged {name}, which are not orders")
        time = records["ts_recv"].to_numpy()
        cutter.note({_BAD_BOOK: time[flags & dbn.F_MAYBE_BAD_BOOK != 0]})
        cutter.note({"off-market trades, ignored": batch.off_market})
        events, notes = book.feed(records if last is None else _joined(last, batch, cutter))
        cutter.note(notes)
        last = records[-1]
        yield from finished(cutter.add(events, str(batch.file)))
    if cutter is not None:
        yield from finished(cutter.finish())


def _in_size_steps(batch: Batch, step: float) -> Batch:
    sizes = batch.records["size"].to_numpy()
    steps = np.where(sizes == dbn.UNDEF_ORDER_SIZE, sizes, grid.in_steps(sizes, step))
    if len(odd := sizes[steps != np.rint(steps)]):
        raise grid.WrongUnit(
            f"{batch.file}: the size {odd[0]:g} is no multiple of {step:g}; set market.size_step",
            "size_step",
            decimal_step(divisor_of(odd), step),
        )
    return batch._replace(records=batch.records.with_columns(size=steps.astype(np.int64)))


def _cutter(first: dict[str, int], request: Request) -> DayCutter:
    venue = VENUE_OF.get(first["publisher_id"])
    if venue is None:
        _log.warning(
            "the hours of publisher %d are not known, so all of the tape counts as trading; "
            "--from and --to can narrow that",
            first["publisher_id"],
        )
    return DayCutter(venue, request.turn, min(request.levels, LEVELS), str(first["symbol"]))


def _joined(last: pl.DataFrame, batch: Batch, cutter: DayCutter) -> pl.DataFrame:
    """The batch's records. Where it does not follow on from `last`, no episode spans the join."""
    first = batch.records[0]
    before, after = last["ts_recv"][0], first["ts_recv"][0]
    restarts = first["action"][0] == ord("R") or first["flags"][0] & dbn.F_SNAPSHOT
    if 0 != first["instrument_id"][0] != last["instrument_id"][0] != 0:
        cutter.leave_out(before, after, "the symbol moved to another instrument")
        if first["action"][0] != ord("R"):  # the old instrument's orders must not stay
            clear = first.with_columns(action=pl.lit(ord("R"), pl.UInt8), ends=False)
            return pl.concat([clear, batch.records])
    elif batch.first_of_its_file and after - before > LONGEST_SILENCE and restarts:
        cutter.leave_out(before, after, "no file has these hours")
    return batch.records


def _checked(tape: Tape, request: Request, conditions: dict[int, str], has_auctions: bool) -> Tape:
    strays = np.flatnonzero((tape.kind == Kind.NOTHING) & (tape.size > 0))
    strays = strays[grid.off_grid(tape.price[strays])]
    if (row := grid.first_at_the_touch(tape, strays)) is not None:
        raise grid.wrong_tick(tape.name, tape.price[row], request.units.tick_size, False)
    if has_auctions:
        _mark_auctions(tape)
    if unseen := tape.notes.get(UNSEEN_ORDERS):
        _log.warning(
            "%s starts with no snapshot of the book: %d records name an order that was never "
            "added, so the book is too thin, and fills too easy, until those orders have gone",
            *(tape.name, unseen),
        )
    if doubtful := tape.notes.get(_BAD_BOOK):
        _log.warning(
            "%s, %s: Databento lost part of the feed, and flags %d records F_MAYBE_BAD_BOOK, so "
            "the book may be wrong",
            *(tape.name, tape.label, doubtful),
        )
    first, last = tape.date + tape.time[[0, -1]] // (DAY * SECOND)
    for condition in {conditions[date] for date in range(first, last + 1) if date in conditions}:
        tape.notes[f"days that Databento calls {condition}"] = 1
        _log.warning("condition.json calls the data of %s %s", tape.label, condition)
    return tape


def _mark_auctions(tape: Tape) -> None:
    """The records do not mark an auction's trade, which comes just after the open or the close."""
    rows = np.flatnonzero((tape.kind == Kind.HIDDEN) & (tape.size >= _AUCTION_SHARES))
    since = tape.time[rows, None] - SECOND * np.array(tape.session, np.int64)
    rows = rows[((since >= 0) & (since < _AUCTION_SECONDS * SECOND)).any(axis=1)]
    tape.kind[rows], tape.notes["auction trades"] = Kind.NOTHING, len(rows)


def _conditions(files: list[Source], request: Request) -> dict[int, str]:
    """What the vendor's note beside a download says of each date that is not whole."""
    notes = {source for source in request.found if source.name == "condition.json"}
    beside = (file.path.with_name("condition.json") for file in files)
    notes |= {Source(path, "", path.stat().st_size, path) for path in beside if path.is_file()}
    conditions = {}
    for note in notes:
        try:
            for day in json.loads(b"".join(note.blocks())):
                date = datetime.date.fromisoformat(day["date"]) - datetime.date(1970, 1, 1)
                conditions[date.days] = str(day["condition"])
        except (ValueError, KeyError, TypeError):
            _log.warning("%s is not as Databento writes it, and was not used", note)
    return {date: condition for date, condition in conditions.items() if condition != "available"}


DATABENTO = Format("Databento's MBO", lambda source, _: is_databento(source), _read)
