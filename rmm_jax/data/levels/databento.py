"""Databento's price levels: mbp-1, mbp-10, cmbp-1, and MBO records that are flagged as levels."""

from collections.abc import Iterator

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data.databento.joining import Chooser
from rmm_jax.data.instruments import Instrument, Wanted
from rmm_jax.data.levels import views
from rmm_jax.data.levels.messages import (
    NO_SIDE,
    WHOLE_BOOK,
    Batch,
    Met,
    Odd,
    Stream,
    Style,
    Type,
    messages,
)
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import ASK, BID
from rmm_jax.support.progress import Advance

# The letters of Databento's actions and sides.
_ADD, _CANCEL, _MODIFY, _CLEAR, _TRADE = b"ACMRT"
_BID_LETTER, _ASK_LETTER = b"BA"


def read(source: Source, depth: int, wanted: Wanted, met: Met, advance: Advance) -> Iterator[Batch]:
    """`depth` is that of the file's views of the book, or 0 if it has changes to levels."""
    top_of_book = False
    for records, _ in Chooser(wanted, met.instruments).records(source, advance):
        top_of_book |= bool((records["flags"] & dbn.F_TOB).sum())
        publisher = records["publisher_id"][0]
        instrument = Instrument(str(publisher or ""), wanted.symbol or records["symbol"][0].upper())
        if depth or top_of_book:
            rows = _whole_views(records, depth) if depth else _best_of_one_side(records)
            stream = Stream(instrument, Style.VIEWS, depth or 1, publisher=publisher)
            for frame in views.as_messages(rows):
                yield Batch(stream, frame)
        else:
            stream = Stream(instrument, Style.CHANGES, WHOLE_BOOK, publisher=publisher)
            yield Batch(stream, _changes(records))


def _whole_views(records: pl.DataFrame, depth: int) -> views.Views:
    """A trade's record repeats the book from before it, which says nothing new."""

    def side(name: str) -> tuple[np.ndarray, np.ndarray]:
        prices = records.select(f"{name}_px_{k:02}" for k in range(depth)).to_numpy()
        sizes = records.select(f"{name}_sz_{k:02}" for k in range(depth)).to_numpy()
        return prices, np.where(sizes == dbn.UNDEF_ORDER_SIZE, 0, sizes)

    is_trade = records["action"].to_numpy() == _TRADE
    books = views.two_sided(records["ts_recv"].to_numpy(), side("bid"), side("ask"))
    books = books._replace(odd=_doubts(records), received=_received(records))
    price, size = records["price"].to_numpy(), records["size"].to_numpy()
    trades = views.TradeRows(is_trade, _sides(records), price, size)
    return views.with_trades(books, ~is_trade, trades)


def _best_of_one_side(records: pl.DataFrame) -> views.Views:
    """Each record is the best level of its own side, and a clearing empties both."""
    action, side = records["action"].to_numpy(), _sides(records)
    price, size = records["price"].to_numpy(), records["size"].to_numpy()
    sides = np.where((action == _CLEAR)[:, None], [BID, ASK], side[:, None])
    sides[~np.isin(action, (_ADD, _CANCEL, _MODIFY, _CLEAR, _TRADE))] = NO_SIDE
    size = np.where(np.isin(action, (_ADD, _MODIFY, _TRADE)), size, 0)
    return views.Views(
        time=records["ts_recv"].to_numpy(),
        sides=sides,
        prices=np.column_stack([price, price]),
        sizes=np.column_stack([size, np.zeros_like(size)]),
        is_trade=action == _TRADE,
        odd=_doubts(records),
        received=_received(records),
    )


def _changes(records: pl.DataFrame) -> pl.DataFrame:
    """An add joins a level, a cancellation leaves it, and a modification gives its new size."""
    priced = (
        pl.col("action").is_in([_ADD, _CANCEL, _MODIFY, _TRADE]) & pl.col("price").is_not_null()
    )
    records = records.filter(priced | (pl.col("action") == _CLEAR))
    action, size = records["action"].to_numpy(), records["size"].to_numpy()
    clears = action == _CLEAR
    kinds = np.select(
        [action == _TRADE, action == _MODIFY, clears],
        [Type.TRADE, Type.LEVEL, Type.WIPE],
        Type.CHANGE,
    )
    return messages(
        records["ts_recv"].to_numpy(),
        kinds,
        np.where(clears, NO_SIDE, _sides(records)),
        np.where(clears, np.nan, records["price"].to_numpy()),
        np.where(action == _CANCEL, -size, size),
        _doubts(records),
        received=_received(records),
    )


def _sides(records: pl.DataFrame) -> np.ndarray:
    """Of a trade, the resting order's."""
    letter = records["side"].to_numpy()
    side = np.select([letter == _BID_LETTER, letter == _ASK_LETTER], [BID, ASK], NO_SIDE)
    is_aggressors = (records["action"].to_numpy() == _TRADE) & (side != NO_SIDE)
    return np.where(is_aggressors, 1 - side, side)


def _doubts(records: pl.DataFrame) -> np.ndarray:
    doubtful = records["flags"].to_numpy() & dbn.F_MAYBE_BAD_BOOK != 0
    return np.where(doubtful, Odd.BAD_BOOK, 0).astype(np.uint8)


def _received(records: pl.DataFrame) -> np.ndarray | None:
    """Each message's time plus the feed's lag, which the tape takes as `received` less `time`.

    This is not `ts_recv`, since that is already the time on which the tape plays.
    """
    if "ts_event" not in records:
        return None
    time = records["ts_recv"].to_numpy()
    lag = time - records["ts_event"].to_numpy()
    return np.asarray(time + lag)
