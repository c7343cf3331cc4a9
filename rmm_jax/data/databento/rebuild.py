"""Following each order through its records, to tell what every record did to the book."""

from typing import Any, NamedTuple

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data.books import compiled_in_place, inlined
from rmm_jax.data.checks import UNSEEN_ORDERS
from rmm_jax.data.grid import HUGE, STRAYS, in_steps, off_grid
from rmm_jax.data.stream import Events
from rmm_jax.data.tape import ASK, BID, UNKNOWN, UNSEEN, Kind

# The letters of Databento's actions and sides.
_ADDS, _CANCELS, _MODIFIES, _CLEARS, _TRADES, _FILLS = b"ACMRTF"
_BID_LETTER, _ASK_LETTER = b"BA"
_NOTHING, _ADD, _CANCEL, _EXECUTE, _HIDDEN, _CLEAR = map(int, Kind)
_NO_SIDE = -1
_NO_ROW = -1
_UNSEEN_ORDER, _STRAY_ORDER = 1, 2  # what was odd about a record
_ORDER = np.dtype(
    [
        ("side", "i1"),
        ("stray", "?"),  # it is kept out of the book
        ("price", "f8"),
        ("size", "i8"),  # in the book; 0 once the order has gone
        ("filled", "i8"),  # executed, and still in the book until a later record takes it out
        ("entered", "i8"),  # the event that added it, counted from the stream's start
    ]
)


class Rebuilt(NamedTuple):
    events: Events
    notes: dict[str, np.ndarray]  # the times of each unusual thing


class _Records(NamedTuple):
    """A batch, with a row for each record."""

    action: np.ndarray
    side: np.ndarray
    price: np.ndarray  # in ticks; 0 if it has none
    size: np.ndarray
    stray: np.ndarray  # it has no side, no size, or no price on the grid
    slot: np.ndarray  # of its order, in the table of orders
    ends_packet: np.ndarray


class _Record(NamedTuple):
    number: int  # in the batch
    side: int
    price: float
    size: int
    stray: bool


class _Output(NamedTuple):
    """The columns of `Events` that are written a row at a time."""

    record: np.ndarray  # the number of the record that gave the event
    kind: np.ndarray
    side: np.ndarray
    price: np.ndarray
    size: np.ndarray
    entered: np.ndarray
    change: np.ndarray


class Rebuilder:
    """Feed it one instrument's records in order, in batches that end with a packet."""

    def __init__(self, tick_size: float) -> None:
        self._tick_size = tick_size
        self._events_so_far = 0
        self._resting_ids = np.zeros(0, np.uint64)
        self._resting_orders = np.zeros(0, _ORDER)

    def feed(self, records: pl.DataFrame) -> Rebuilt:
        time, shares = records["ts_recv"].to_numpy(), records["size"].to_numpy()
        price = in_steps(records["price"].to_numpy(), self._tick_size)
        letter = records["side"].to_numpy()
        side = np.select([letter == _BID_LETTER, letter == _ASK_LETTER], [BID, ASK], _NO_SIDE)
        undefined = np.isnan(price) | (shares == dbn.UNDEF_ORDER_SIZE)
        incomplete = undefined | (side == _NO_SIDE)
        ids, orders, slots = self._table_of_orders(records["order_id"].to_numpy())
        batch = _Records(
            action=records["action"].to_numpy(writable=True),
            side=side.astype(np.int8),
            price=np.nan_to_num(price),
            size=np.where(undefined, 0, np.minimum(shares, UNKNOWN)),
            stray=incomplete | off_grid(price),
            slot=slots,
            ends_packet=records["ends"].to_numpy(writable=True),
        )

        events, record_of_event, oddities = _events_of(batch, orders, self._events_so_far)
        in_snapshot = (records["flags"].to_numpy() & dbn.F_SNAPSHOT != 0)[record_of_event]
        events.kind[in_snapshot & (events.kind != _CLEAR)] = _NOTHING
        last_of_its_record = np.append(np.diff(record_of_event) > 0, True)
        events = events._replace(
            time=time[record_of_event],
            complete=batch.ends_packet[record_of_event] & last_of_its_record,
            opening=in_snapshot,
        )

        rests = orders["size"] > 0
        self._resting_ids, self._resting_orders = ids[rests], orders[rests]
        self._events_so_far += len(events.time)
        ignored = oddities == _STRAY_ORDER
        notes = {
            UNSEEN_ORDERS: time[oddities == _UNSEEN_ORDER],
            STRAYS: time[ignored & ~incomplete],
            "orders with no side, price or size, ignored": time[ignored & incomplete],
            HUGE: time[(shares >= UNKNOWN) & ~undefined],
        }
        return Rebuilt(events, notes)

    def _table_of_orders(self, record_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every id that rests or that a record names, its order, and each record's slot in both."""
        resting = len(self._resting_ids)
        ids, slots = np.unique(np.concatenate([self._resting_ids, record_ids]), return_inverse=True)
        orders = np.zeros(len(ids), _ORDER)
        orders[slots[:resting]] = self._resting_orders
        return ids, orders, slots[resting:]


def _events_of(
    records: _Records, orders: np.ndarray, events_before: int
) -> tuple[Events, np.ndarray, np.ndarray]:
    """The events, the record that gave each, and what was odd about each record."""
    room = 2 * len(records.action)  # a record gives one event, or two if it moves an order
    events = Events.blank(room)
    out = _Output(
        record=np.empty(room, np.int64),
        kind=events.kind,
        side=events.side,
        price=events.price,
        size=events.size,
        entered=events.entered,
        change=events.change,
    )
    oddities = np.zeros(len(records.action), np.int8)
    count = _follow(records, orders, events_before, oddities, out)
    return events.rows(0, count), out.record[:count], oddities


@compiled_in_place
def _follow(
    records: _Records, orders: np.ndarray, events_before: int, oddities: np.ndarray, out: _Output
) -> int:
    """Applies each record to its order, and writes its events. Returns how many there are."""
    row = 0  # of the next event
    last_clear = UNSEEN  # orders that entered before this event are gone
    hit_side = _NO_SIDE  # the resting side of the last trade
    sideless_trade = _NO_ROW  # which counts as hidden, unless a fill follows in its packet
    for i in range(len(records.action)):
        record = _Record(i, records.side[i], records.price[i], records.size[i], records.stray[i])
        action = records.action[i]
        order = orders[records.slot[i]]
        known = order["size"] > 0 and order["entered"] > last_clear

        if action == _MODIFIES and known and _keeps_its_place(order, record):
            _take_out(out, row, record, order, order["size"] - record.size)
        elif action in (_ADDS, _MODIFIES):
            side = record.side
            if known:  # it moves, or a snapshot lists it again
                if side == _NO_SIDE:
                    side = order["side"]
                _take_out(out, row, record, order, order["size"])
                row += 1
            _add(out, row, record, order, side, events_before + row)
            if record.stray:
                oddities[i] = _STRAY_ORDER
            elif action == _MODIFIES and not known:
                oddities[i] = _UNSEEN_ORDER
        elif action == _CANCELS and known:
            _take_out(out, row, record, order, min(record.size, order["size"]))
        elif action == _CANCELS:
            _write_bare(out, row, record, _NOTHING)
            oddities[i] = _UNSEEN_ORDER
        elif action == _TRADES:
            _trade(out, row, record)
            if record.side == _NO_SIDE:
                hit_side, sideless_trade = _NO_SIDE, row
            else:  # a trade's record has the aggressor's side
                hit_side, sideless_trade = 1 - record.side, _NO_ROW
        elif action == _FILLS:
            if sideless_trade != _NO_ROW:
                out.kind[sideless_trade] = _NOTHING
                out.price[sideless_trade] = 0.0
                sideless_trade = _NO_ROW
            if known and record.price == order["price"]:
                _fill_listed(out, row, record, order)
            else:
                _fill_unlisted(out, row, record, known, hit_side)
        elif action == _CLEARS:
            _write_bare(out, row, record, _CLEAR)
            last_clear = events_before + row
        else:
            _write_bare(out, row, record, _NOTHING)

        row += 1
        if records.ends_packet[i]:
            sideless_trade = _NO_ROW

    for order in orders:
        if order["entered"] <= last_clear:
            order["size"] = 0
    return row


@inlined
def _keeps_its_place(order: Any, record: _Record) -> Any:
    """A modified order stays where it is in the queue unless it changes its price or grows."""
    return record.price == order["price"] and record.size <= order["size"] - order["filled"]


@inlined
def _add(out: _Output, row: int, record: _Record, order: Any, side: int, entered: int) -> None:
    """Puts the order at the back of its queue. A stray is followed, but kept out of the book."""
    has_side = side != _NO_SIDE
    if not has_side:
        side = BID
    order["side"] = side
    order["stray"] = record.stray
    order["price"] = record.price
    order["size"] = record.size
    order["filled"] = 0
    order["entered"] = entered

    shown = 0 if record.stray else record.size
    kind = _ADD if shown > 0 else _NOTHING
    # Of a stray, the price is kept for `grid.first_at_the_touch` to judge.
    price = record.price if has_side and record.size > 0 else 0.0
    _write(out, row, record, kind, side, price, record.size, entered=UNSEEN, change=shown)


@inlined
def _take_out(out: _Output, row: int, record: _Record, order: Any, size: int) -> None:
    """Takes `size` off the order. What was already executed goes first, and is no cancellation."""
    cancelled = max(size - order["filled"], 0)
    order["size"] -= size
    order["filled"] = max(order["filled"] - size, 0)
    if order["stray"]:
        _write_bare(out, row, record, _NOTHING)
        return
    kind = _CANCEL if cancelled > 0 else _NOTHING
    side, price = order["side"], order["price"]
    _write(out, row, record, kind, side, price, cancelled, entered=order["entered"], change=-size)


@inlined
def _trade(out: _Output, row: int, record: _Record) -> None:
    """A trade with no side is hidden. One with a side is left to its fills."""
    if record.side == _NO_SIDE and record.size > 0:
        _write(out, row, record, _HIDDEN, BID, record.price, record.size, entered=UNSEEN, change=0)
    else:
        _write(out, row, record, _NOTHING, BID, 0.0, record.size, entered=UNSEEN, change=0)


@inlined
def _fill_listed(out: _Output, row: int, record: _Record, order: Any) -> None:
    """Executes a known order at its price. The book changes only when a later record says so."""
    order["filled"] += record.size
    kind = _EXECUTE if record.size > 0 and not order["stray"] else _NOTHING
    side, entered = order["side"], order["entered"]
    _write(out, row, record, kind, side, record.price, record.size, entered=entered, change=0)


@inlined
def _fill_unlisted(out: _Output, row: int, record: _Record, known: bool, hit_side: int) -> None:
    """Executes an order that was never seen, if it is on the side that the last trade hit.

    A known order that is filled away from its price executes nothing in the book.
    """
    side = BID if hit_side == _NO_SIDE else hit_side
    if not known and hit_side != _NO_SIDE and record.side == hit_side:
        kind = _EXECUTE if record.size > 0 else _NOTHING
        _write(out, row, record, kind, side, record.price, record.size, entered=UNSEEN, change=0)
    else:
        _write(out, row, record, _NOTHING, side, 0.0, record.size, entered=UNSEEN, change=0)


@inlined
def _write_bare(out: _Output, row: int, record: _Record, kind: int) -> None:
    """An event with no price or size."""
    _write(out, row, record, kind, BID, price=0.0, size=0, entered=UNSEEN, change=0)


@inlined
def _write(
    out: _Output,
    row: int,
    record: _Record,
    kind: int,
    side: int,
    price: float,
    size: int,
    entered: int,
    change: int,
) -> None:
    out.record[row] = record.number
    out.kind[row] = kind
    out.side[row] = side
    out.price[row] = price
    out.size[row] = size
    out.entered[row] = entered
    out.change[row] = change
