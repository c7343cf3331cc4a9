"""Following each order through its records, to tell what every record did to the book."""

from typing import Any, NamedTuple

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data.books import compiled
from rmm_jax.data.checks import UNSEEN_ORDERS
from rmm_jax.data.grid import HUGE, STRAYS, in_steps, off_grid
from rmm_jax.data.stream import Events
from rmm_jax.data.tape import ASK, BID, UNKNOWN, UNSEEN, Kind

_A, _B, _C, _F, _M, _N, _R, _T = b"ABCFMNRT"
_NOTHING, _ADD, _CANCEL, _EXECUTE, _HIDDEN, _CLEAR = map(int, Kind)
_NO_SIDE = -1
_UNSEEN_ORDER, _STRAY_ORDER = 1, 2  # what was odd about a record
_ORDER = np.dtype(
    [
        ("side", "i1"),
        ("stray", "?"),  # it is kept out of the book
        ("price", "f8"),
        ("size", "i8"),  # in the book; 0 once the order has gone
        ("filled", "i8"),  # executed, and still in the book until a later record takes it out
        ("entered", "i8"),
    ]
)


class Rebuilt(NamedTuple):
    events: Events
    notes: dict[str, np.ndarray]  # the times of each unusual thing


class Rebuilder:
    """Feed it one instrument's records in order, in batches that end with a packet."""

    def __init__(self, tick_size: float) -> None:
        self._tick_size, self._events = tick_size, 0
        self._names, self._orders = np.zeros(0, np.uint64), np.zeros(0, _ORDER)

    def feed(self, records: pl.DataFrame) -> Rebuilt:
        time, action, letter, shares, flags, ends = (
            records[name].to_numpy()
            for name in ("ts_recv", "action", "side", "size", "flags", "ends")
        )
        names = np.concatenate([self._names, records["order_id"].to_numpy()])
        names, slots = np.unique(names, return_inverse=True)
        orders = np.zeros(len(names), _ORDER)
        orders[slots[: len(self._names)]] = self._orders
        price = in_steps(records["price"].to_numpy(), self._tick_size)
        side = np.select([letter == _B, letter == _A], [BID, ASK], _NO_SIDE).astype(np.int8)
        undefined = np.isnan(price) | (shares == dbn.UNDEF_ORDER_SIZE)
        stray = undefined | off_grid(price) | (side == _NO_SIDE)

        events, record = Events.blank(2 * len(time)), np.empty(2 * len(time), np.int64)
        odd, size = np.zeros(len(time), np.int8), np.minimum(shares, UNKNOWN) * ~undefined
        inputs = (action, side, np.nan_to_num(price), size, slots[len(self._names) :], stray, ends)
        count = _follow(*map(np.array, inputs), orders, self._events, odd, (record, *events[1:7]))
        events, record = events.rows(0, count), record[:count]
        snapshot = (flags & dbn.F_SNAPSHOT != 0)[record]
        events.kind[snapshot & (events.kind != _CLEAR)] = _NOTHING
        complete = ends[record] & np.append(np.diff(record) > 0, True)

        self._names, self._orders = names[orders["size"] > 0], orders[orders["size"] > 0]
        self._events += count
        notes = {
            UNSEEN_ORDERS: time[odd == _UNSEEN_ORDER],
            STRAYS: time[(odd == _STRAY_ORDER) & (side != _NO_SIDE) & ~undefined],
            "orders with no side, price or size, ignored": time[
                (odd == _STRAY_ORDER) & ((side == _NO_SIDE) | undefined)
            ],
            HUGE: time[(shares >= UNKNOWN) & ~undefined],
        }
        return Rebuilt(
            events._replace(time=time[record], complete=complete, opening=snapshot), notes
        )


@compiled
def _follow(
    action: Any, side: Any, price: Any, size: Any, slot: Any, stray: Any, ends: Any,
    orders: Any, before: int, odd: Any, out: Any,
) -> int:  # fmt: skip
    """Each record gives one event, or two if it moves an order. Returns how many there are."""
    count, cleared = 0, UNSEEN  # orders from before event `cleared` are gone
    hit, unfilled = _NO_SIDE, -1  # of the last trade: the side that it hit, and its event
    for i in range(len(action)):
        order, what = orders[slot[i]], action[i]
        known = order["size"] > 0 and order["entered"] > cleared
        moves = known and (price[i] != order["price"] or size[i] > order["size"] - order["filled"])
        if what == _A or (what == _M and (moves or not known)):
            own = order["side"] if known and side[i] == _NO_SIDE else side[i]
            if known:  # it moves, or a snapshot lists it again
                count = _take_out(out, count, i, order, order["size"])
            odd[i] = _STRAY_ORDER if stray[i] else _UNSEEN_ORDER * (what == _M and not known)
            order["side"], order["stray"], order["price"] = max(own, 0), stray[i], price[i]
            order["size"], order["filled"], order["entered"] = size[i], 0, before + count
            shown = 0 if stray[i] else size[i]
            kind = _ADD if shown else _NOTHING
            # Of a stray, the price is kept for `grid.first_at_the_touch` to judge.
            kept = price[i] if own != _NO_SIDE and size[i] else 0.0
            count = _note(out, count, i, kind, max(own, 0), kept, size[i], UNSEEN, shown)
        elif known and what in (_M, _C):
            gone = order["size"] - size[i] if what == _M else min(size[i], order["size"])
            count = _take_out(out, count, i, order, gone)
        elif what == _F:
            if unfilled >= 0:
                out[1][unfilled], out[3][unfilled], unfilled = _NOTHING, 0.0, -1
            listed = known and price[i] == order["price"]
            executes = not order["stray"] if listed else not known and hit == side[i] != _NO_SIDE
            order["filled"] += size[i] * listed
            own, entered = (order["side"], order["entered"]) if listed else (max(hit, 0), UNSEEN)
            kind = _EXECUTE if executes and size[i] else _NOTHING
            kept = price[i] if executes or listed else 0.0
            count = _note(out, count, i, kind, own, kept, size[i], entered, 0)
        elif what == _T:
            hidden = side[i] == _NO_SIDE and size[i] > 0  # unless a fill follows
            hit, unfilled = (_NO_SIDE, count) if side[i] == _NO_SIDE else (1 - side[i], -1)
            kind = _HIDDEN if hidden else _NOTHING
            count = _note(out, count, i, kind, BID, price[i] * hidden, size[i], UNSEEN, 0)
        else:
            odd[i] = _UNSEEN_ORDER * (what == _C)
            cleared = before + count if what == _R else cleared
            kind = _CLEAR if what == _R else _NOTHING
            count = _note(out, count, i, kind, BID, 0.0, 0, UNSEEN, 0)
        unfilled = -1 if ends[i] else unfilled
    for order in orders:
        order["size"] *= order["entered"] > cleared
    return count


@compiled
def _take_out(out: Any, count: int, record: int, order: Any, size: int) -> int:
    """What was already executed leaves the book too, but is no cancellation."""
    cancelled = max(size - order["filled"], 0)
    order["size"], order["filled"] = order["size"] - size, max(order["filled"] - size, 0)
    if order["stray"]:
        return int(_note(out, count, record, _NOTHING, BID, 0.0, 0, UNSEEN, 0))
    kind, side = _CANCEL if cancelled else _NOTHING, order["side"]
    return int(
        _note(out, count, record, kind, side, order["price"], cancelled, order["entered"], -size)
    )


@compiled
def _note(
    out: Any, row: int, record: int, kind: int, side: int, price: float, size: int, entered: int,
    change: int,
) -> int:  # fmt: skip
    out[0][row], out[1][row], out[2][row], out[3][row] = record, kind, side, price
    out[4][row], out[5][row], out[6][row] = size, entered, change
    return row + 1
