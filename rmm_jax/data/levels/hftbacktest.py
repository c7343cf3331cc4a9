"""hftbacktest's .npz files, read as it reads them."""

import zipfile
from collections.abc import Iterator
from tokenize import TokenError

import numpy as np
import polars as pl

from rmm_jax.data.books import compiled_in_place
from rmm_jax.data.instruments import Instrument
from rmm_jax.data.levels import views
from rmm_jax.data.levels.arrival import Arrival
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
    trades,
    with_rows_before,
)
from rmm_jax.data.sources import Source, readable
from rmm_jax.data.tape import ASK, BID
from rmm_jax.data.times import in_nanoseconds
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

_DEPTH, _TRADE, _CLEAR, _SNAPSHOT, _BEST = range(1, 6)
_ON_SINGLE_ORDERS = (10, 11, 12, 13)
_AT_THE_EXCHANGE, _BUY, _SELL = 2**31, 2**29, 2**28
_FIELDS, _ROWS = ("ev", "exch_ts", "px", "qty"), 500_000
_LARGEST = 1e18
_CHANGES = Stream(Instrument(), Style.CHANGES, WHOLE_BOOK, in_order=True)


def is_hftbacktest(source: Source) -> bool:
    return source.start.startswith(b"PK") and b"data.npy" in source.start[:64]


def read(source: Source, met: Met, advance: Advance) -> Iterator[Batch]:
    """The trades keep their place among the changes, if the file has any, or else the quotes."""
    kinds = _kinds_in(source)
    if kinds & set(_ON_SINGLE_ORDERS):
        raise InputError(f"{source} holds single orders; give the vendor's own file instead")
    has_changes = bool(kinds & {_DEPTH, _CLEAR, _SNAPSHOT})
    changes = _Changes(str(source))
    for events in _pieces(source, advance):
        kind = _kinds(events)
        if custom := int(np.sum((kind > _BEST) | (kind < _DEPTH))):
            met.unused["events of a user's own types"] += custom
        if kinds == {_SNAPSHOT} and not events["exch_ts"].any():
            yield Batch(Stream(Instrument(), Style.SNAPSHOTS), _snapshot(source, events))
        elif has_changes:
            if quotes := int(np.sum(kind == _BEST)):
                met.unused["best prices, which the changes also give"] += quotes
            used = (kind >= _DEPTH) & (kind <= _SNAPSHOT)
            yield Batch(_CHANGES, changes.messages(_checked(source, events[used])))
        else:
            yield from _quotes_and_trades(_checked(source, events[np.isin(kind, (_BEST, _TRADE))]))


class _Changes:
    def __init__(self, name: str) -> None:
        self._arrival = Arrival(name)
        self._snapshot_time = -1
        self._reach = np.array([np.inf, -np.inf])  # no bid lies above the first, nor ask below

    def messages(self, events: np.ndarray) -> pl.DataFrame:
        kind, side, price = _kinds(events), _sides(events), events["px"]
        time, held = self._arrival.held(in_nanoseconds(events["exch_ts"]), None)
        types = np.select([kind == _TRADE, kind == _CLEAR], [Type.TRADE, Type.WIPE], Type.LEVEL)
        wipes_all = (kind == _CLEAR) & ((side == NO_SIDE) | np.isinf(price))
        price = np.where(wipes_all, np.nan, price)
        odd = np.where(held, Odd.HELD, 0)
        frame = messages(time, types, side, price, events["qty"], odd, received=_received(events))

        # A new level removes the stale ones that it crosses.
        crosses = np.zeros(len(events), bool)
        rests = (types == Type.LEVEL) & (events["qty"] > 0)
        _find_crossings(side, price, rests, self._reach, crosses)

        # A snapshot is all the rows of its kind that share a time.
        in_snapshots = np.flatnonzero(kind == _SNAPSHOT)
        begins = in_snapshots[np.diff(time[in_snapshots], prepend=self._snapshot_time) > 0]
        if len(begins):
            self._snapshot_time = time[begins[-1]]
        crosses[begins] = False
        openers = frame[begins].with_columns(type=pl.lit(Type.SNAPSHOT, pl.Int8), price=np.nan)
        wipes = frame.filter(crosses).with_columns(
            type=pl.lit(Type.WIPE, pl.Int8), side=1 - pl.col("side")
        )
        added = pl.concat([openers, wipes]).with_columns(size=0.0, odd=pl.lit(0, pl.UInt8))
        return with_rows_before(frame, np.append(begins, np.flatnonzero(crosses)), added)


@compiled_in_place
def _find_crossings(
    side: np.ndarray, price: np.ndarray, rests: np.ndarray, reach: np.ndarray, crosses: np.ndarray
) -> None:
    """Marks each level that may cross the other side, without following the book."""
    for row in range(len(side)):
        if rests[row] and side[row] == BID:
            reach[BID] = max(reach[BID], price[row])
            if price[row] >= reach[ASK]:
                crosses[row] = True
                reach[ASK] = np.nextafter(price[row], np.inf)
        elif rests[row] and side[row] == ASK:
            reach[ASK] = min(reach[ASK], price[row])
            if price[row] <= reach[BID]:
                crosses[row] = True
                reach[BID] = np.nextafter(price[row], -np.inf)


def _quotes_and_trades(events: np.ndarray) -> Iterator[Batch]:
    time, side = in_nanoseconds(events["exch_ts"]), _sides(events)
    price, size = events["px"], events["qty"]
    is_trade = _kinds(events) == _TRADE
    if is_trade.all():
        yield Batch(Stream(Instrument(), Style.TRADES), trades(time, side, price, size))
        return
    odd = np.zeros(len(time), np.uint8)
    rows = views.Views(
        time, side[:, None], price[:, None], size[:, None], is_trade, odd, _received(events)
    )
    for frame in views.as_messages(rows):
        yield Batch(Stream(Instrument(), Style.VIEWS, 1), frame)


def _snapshot(source: Source, events: np.ndarray) -> pl.DataFrame:
    """One that was saved at the end of a day has no time."""
    _refuse_bad_numbers(source, events)
    opener = messages(0, Type.SNAPSHOT, NO_SIDE, np.nan, 0)
    return pl.concat([opener, messages(0, Type.LEVEL, _sides(events), events["px"], events["qty"])])


def _kinds(events: np.ndarray) -> np.ndarray:
    """The low byte of `ev`. The bits above it are flags."""
    return np.asarray(events["ev"] & 0xFF)


def _sides(events: np.ndarray) -> np.ndarray:
    """Of a trade, the resting order's."""
    side = np.select([events["ev"] & _BUY != 0, events["ev"] & _SELL != 0], [BID, ASK], NO_SIDE)
    is_aggressors = (_kinds(events) == _TRADE) & (side != NO_SIDE)
    return np.where(is_aggressors, 1 - side, side)


def _received(events: np.ndarray) -> np.ndarray | None:
    has_them = "local_ts" in (events.dtype.names or ()) and events["local_ts"].all()
    return in_nanoseconds(events["local_ts"]) if has_them else None


def _checked(source: Source, events: np.ndarray) -> np.ndarray:
    """Only an opening snapshot may lack a time. It takes that of the first event after it."""
    _refuse_bad_numbers(source, events)
    untimed = in_nanoseconds(events["exch_ts"]) == 0
    if untimed.any():
        first = np.argmin(untimed)  # that has a time
        is_opening = untimed[:first].all() and not untimed[first:].any()
        if not (is_opening and (_kinds(events[:first]) == _SNAPSHOT).all()):
            raise InputError(f"{source}: {events['exch_ts'][untimed][0]} is not a valid exch_ts")
        events["exch_ts"][:first] = events["exch_ts"][first]
    return events


def _refuse_bad_numbers(source: Source, events: np.ndarray) -> None:
    events = events[_kinds(events) != _CLEAR]
    sound = (np.abs(events["px"]) < _LARGEST) & (events["qty"] >= 0) & (events["qty"] < _LARGEST)
    if not sound.all():
        event = events[~sound][0]
        raise InputError(f"{source} has an event with px {event['px']} and qty {event['qty']}")


def _kinds_in(source: Source) -> set[int]:
    """Reading stops at the first change to a book, since nothing later can alter the choice."""
    kinds: set[int] = set()
    for events in _pieces(source, lambda _: None):
        counts = np.bincount(_kinds(events).astype(np.int64))
        kinds.update(np.flatnonzero(counts).tolist())
        if _DEPTH in kinds:
            break
    return kinds


def _pieces(source: Source, advance: Advance) -> Iterator[np.ndarray]:
    """An event may be listed twice, and only that on the exchange's clock is kept."""
    with (
        source.opened() as (stream, _),
        readable(source, ValueError, KeyError, SyntaxError, TokenError),
        zipfile.ZipFile(stream).open("data.npy") as file,
    ):
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, layout = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, layout = np.lib.format.read_array_header_2_0(file)
        if layout.hasobject or not set(_FIELDS) <= set(layout.names or ()):
            raise InputError(f"{source} is not in the layout of hftbacktest 2: it lacks {_FIELDS}")
        while data := file.read(_ROWS * layout.itemsize):
            advance(source.size * len(data) // max(shape[0] * layout.itemsize, 1))
            events = np.frombuffer(data, layout)
            yield events[events["ev"] & _AT_THE_EXCHANGE != 0]
