"""From a Databento MBO file to a tape for each of its days, in UTC."""

import datetime
import itertools
import logging
from collections.abc import Iterator
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from rmm_jax.data.databento.rebuild import Rebuilder
from rmm_jax.data.databento.records import read_records
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import (
    ASK,
    BID,
    DAY,
    MAX_EVENTS,
    SECOND,
    Kind,
    Tape,
    in_ticks,
    off_grid,
    wrong_tick,
)
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

_LAST_IN_PACKET, _SNAPSHOT = 128, 32
_US_STOCK_VENUES = range(2, 20)  # Databento's publisher ids
_AUCTION_SECONDS, _AUCTION_SHARES = 2, 1000
_ROWS = 100_000
_log = logging.getLogger(__name__)


def read_databento(
    source: Source, tick_size: float, symbol: str | None, seen: set[str], advance: Advance
) -> Iterator[Tape]:
    """Adds every symbol that the file has to `seen`."""
    book, pieces = Rebuilder(), _pieces(source, symbol, seen, advance)
    for date, of_the_day in itertools.groupby(pieces, key=lambda piece: piece["date"][0]):
        records = pl.concat(of_the_day)
        _check(source, records)
        yield _tape(source, date, records, book, tick_size)


def _pieces(
    source: Source, symbol: str | None, seen: set[str], advance: Advance
) -> Iterator[pl.DataFrame]:
    """The chosen symbol's records, in frames of one day each."""
    number, own = pl.col("instrument_id").cast(pl.String), set()
    name = pl.when(pl.col("symbol") == "").then(number).otherwise("symbol")
    latest = 0
    for frame in read_records(source, advance):
        own |= set(frame.select(name.unique()).to_series())
        seen |= own
        if symbol is None and len(own) > 1:
            listed = ", ".join(sorted(own)[:8]) + ", ..." * (len(own) > 8)
            raise InputError(f"{source} has several symbols ({listed}); choose one with --symbol")
        if symbol is not None:
            frame = frame.filter((name.str.to_uppercase() == symbol.upper()) | (number == symbol))
        if frame.height:
            times = frame["ts_recv"].cum_max().clip(latest)  # a venue's feeds can pass each other
            if (times - frame["ts_recv"] > SECOND).any():
                raise InputError(f"{source}: time runs backwards; sort the records by ts_recv")
            latest = times[-1]
            frame = frame.with_columns(ts_recv=times, date=times // (DAY * SECOND))
            yield from frame.partition_by("date", maintain_order=True)


def _check(source: Source, records: pl.DataFrame) -> None:
    if records.height > MAX_EVENTS:
        raise InputError(f"{source} is past the limit of {MAX_EVENTS:,} events a day")
    if records["publisher_id"].n_unique() > 1:
        raise InputError(f"{source} mixes several venues, whose queues differ; keep one")
    if len(numbers := sorted(records["instrument_id"].unique())) > 1:
        raise InputError(f"{source} has the instruments {numbers[:8]}; choose one with --symbol")
    if not records["size"].is_between(0, 2**31 - 1).all():
        raise InputError(f"{source} has a size that is negative, or past the limit of 2 billion")


def _tape(source: Source, date: int, records: pl.DataFrame, book: Rebuilder, tick: float) -> Tape:
    action, flags = pl.col("action"), records["flags"].to_numpy()
    ticks = in_ticks(records["price"].fill_null(0).to_numpy(), tick)
    orders = records["action"].is_in(["A", "C", "M"]).to_numpy()
    if (wrong := off_grid(ticks) & orders).any():
        raise wrong_tick(str(source), ticks[np.argmax(wrong)], tick)
    inputs = records.select(
        action,
        pl.when(pl.col("side") == "B").then(BID).otherwise(ASK),
        pl.Series("price", np.where(off_grid(ticks), 0, ticks).astype(np.int32)),
        "size",
        "order_id",
    )
    for rows in inputs.iter_slices(_ROWS):
        for fields in rows.rows():
            book.feed(*fields)
    unseen, day = book.unseen["C"] + book.unseen["M"], book.take_day()
    if unseen:
        _log.warning(
            "%s starts with no snapshot of the book: %d records name an order that was never "
            "added, so the book is too thin, and fills too easy, until those orders have gone",
            source,
            unseen,
        )

    snapshot = flags & _SNAPSHOT != 0
    # Some snapshots lack the flag on their last record.
    ends = (flags & _LAST_IN_PACKET != 0) | (snapshot & ~np.append(snapshot[1:], False))
    packet = pl.Series(np.cumsum(ends) - ends)
    unmatched = (action == "T") & (pl.col("side") == "N") & ~(action == "F").any().over("packet")
    hidden = records.with_columns(packet=packet).select(unmatched).to_series().to_numpy()
    time, record = records["ts_recv"].to_numpy() - date * DAY * SECOND, day["record"]
    calendar = datetime.date(1970, 1, 1) + datetime.timedelta(days=date)
    session = _session(calendar) if records["publisher_id"][0] in _US_STOCK_VENUES else None
    auctions = hidden & _in_auction(time, session) & (records["size"].to_numpy() >= _AUCTION_SHARES)
    kind = np.where((hidden & ~auctions)[record], Kind.HIDDEN, day["kind"]).astype(np.int8)
    kind[snapshot[record] & (kind != Kind.CLEAR)] = Kind.NOTHING
    return Tape(
        name=str(source),
        label=calendar.isoformat(),
        symbol=records["symbol"][0],
        time=time[record],
        kind=kind,
        side=day["side"].astype(np.int8),
        price=np.where(kind == Kind.HIDDEN, ticks[record], day["price"]),
        size=day["size"],
        entered=day["entered"],
        prices=day["prices"],
        sizes=day["sizes"],
        complete=ends[record] & np.append(np.diff(record) > 0, True),
        suspended=np.zeros(len(record), bool),
        begins=int(np.argmax(~snapshot[record] & (kind != Kind.CLEAR))),
        session=session,
        closes_early=session is not None and _is_half_day(calendar),
        date=date,
        notes={"auction trades": int(auctions.sum()), "records of orders never seen": unseen},
    )


def _session(date: datetime.date) -> tuple[int, int]:
    """New York's regular hours, in seconds after midnight UTC."""
    noon = datetime.datetime.combine(date, datetime.time(12), ZoneInfo("America/New_York"))
    behind = -int((noon.utcoffset() or datetime.timedelta()).total_seconds())
    return int(9.5 * 3600) + behind, (13 if _is_half_day(date) else 16) * 3600 + behind


def _is_half_day(date: datetime.date) -> bool:
    after_thanksgiving = date.month == 11 and date.weekday() == 4 and 23 <= date.day <= 29
    return after_thanksgiving or (date.month, date.day) in ((7, 3), (12, 24))


def _in_auction(time: np.ndarray, session: tuple[int, int] | None) -> np.ndarray:
    """The records do not mark an auction's trade, which comes just after the open or the close."""
    since = time[:, None] - SECOND * np.array(session or (), np.int64)
    return np.asarray(((since >= 0) & (since < _AUCTION_SECONDS * SECOND)).any(axis=1))
