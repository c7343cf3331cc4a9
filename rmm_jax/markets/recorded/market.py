"""A tape as a market. It never reacts, so an episode is only a cursor and the maker's orders."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.data.tape import ASK, BID, Kind
from rmm_jax.markets import queue
from rmm_jax.markets.interface import (
    Fill,
    Happening,
    Orders,
    OthersBook,
    Scenario,
    SideView,
    Status,
    Timing,
    Trade,
)
from rmm_jax.markets.queue import Flattery, Levels, Message, Order
from rmm_jax.markets.recorded.taken import Taken, nothing_taken
from rmm_jax.support.backends import when
from rmm_jax.support.draws import Stream, Words, draw, uniform
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import zero_unless

_T = TypeVar("_T")
_STATIC = {"static": True}


class Halt(IntEnum):
    NONE = 0
    COMING = 1  # at the end of this packet, which crosses the book
    BEGUN = 2  # the maker's orders are cancelled


class Events(NamedTuple):
    """int[events] each. Row i is also "cursor i": the moment just before event i."""

    kind: Any
    side: Any
    price: Any
    size: Any
    entered: Any
    trade: Any  # +1 where a market buy begins, -1 a sell
    touches: Any  # a bit for each side on which the event could matter to some order
    shown: Any  # the row of the last book that was complete, two-sided and not crossed
    best_bid: Any  # in that book
    best_ask: Any
    halt: Any  # a `Halt`, just after the event


class Prints(NamedTuple):
    """What the tape says of each event besides, which only an observer reads."""

    time: Any  # float[events]: seconds since its window began
    trade: Trade


class Moments(NamedTuple):
    """The maker's clock, laid on the tape once and in whole nanoseconds, which floats cannot hold.

    Each is int[windows, decisions]. A moment's cursor is past every event up to its time.
    """

    decision: Any  # cursors
    end: Any  # the next decision's, or the end of the window


class Clock(NamedTuple):
    """float[windows, decisions] each, in seconds."""

    time_of_day: Any
    left: Any  # of the window
    lasts: Any  # until the next decision; None if that is always the maker's period


class Joined(NamedTuple):
    """One signal as each decision sees it. The tables are [windows, decisions]."""

    value: Any
    age: Any  # seconds; negative where it is missing
    noise: Any  # the deviation of what each episode draws afresh and adds; None for nothing


class Arrivals(NamedTuple):
    """All that depends on the delay, so that a sweep over delays walks the tape once."""

    cursor: Any  # int[windows, decisions]: where each decision's quotes reach the book
    may_quote: Any  # the market is open and two-sided, both at the decision and at the arrival
    may_take: Any  # that, and they arrive before the next decision or the window's end
    time: Any  # float[windows, decisions]: seconds since the window began


class Unplaced(NamedTuple):
    """For a tape of price levels, which does not say where a cancellation stood."""

    remaining: Any  # int[events]: what each leaves in its level
    model: Any  # the place of `market.queue` in QUEUES


class State(NamedTuple):
    window: Array
    decision: Array
    cursor: Array
    decided: Array  # nothing has happened since the decision
    bid: Order
    ask: Order
    market_orders: Array
    taken: tuple[Taken, Taken]  # from the bids, and from the asks
    taken_row: Array  # the last book to which that has been cut


class Taking(NamedTuple):
    """The parts of a `State` that a take changes, and what it traded."""

    resting: tuple[Order, Order]
    taken: tuple[Taken, Taken]
    taken_row: Any
    shares: Array
    price: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Recorded:
    """Made by `layout.py`. An episode is one window, and its end counts as its last event."""

    tape: Events
    prints: Prints
    heights: Any  # int[rows, 2, levels]: the book before each event
    sizes: Any
    moments: Moments
    arrivals: Arrivals
    closing: Any  # int[windows]: the cursor at whose book each is closed, which a halt puts off
    decisions: Any  # int[windows]: how many each has
    clocks: Clock
    joined: dict[str, Joined]
    unplaced: Unplaced | None
    windows: Any  # how many are real; the rest is padding, which saves recompiling
    flattery: Flattery
    lot: Any
    slots: int = field(metadata=_STATIC)
    orders: int = field(default=1, metadata=_STATIC)
    is_at_its_depth: bool = field(default=False, metadata=_STATIC)  # market.depth limits the book
    wide = True
    divisible = True
    closes_at_the_touch = True
    replays = True
    usual_price = None
    warmup_events = 0

    @property
    def families(self) -> Any:
        return self.windows

    def for_training(self) -> "Recorded":
        return self

    def one_for_each_flow(self) -> Sequence["Recorded"]:
        return [self]

    def repeated(self, seconds: float) -> float | None:
        return 1 / int(self.windows)

    def start(self, key: Words, scenario: Scenario) -> State:
        window, zero = jnp.asarray(scenario.family, jnp.int32), jnp.int32(0)
        cursor = _at(self.moments.decision, window, zero)
        none = queue.empty_ladder(self.orders)
        return State(
            window=window,
            decision=zero,
            cursor=cursor,
            decided=jnp.bool_(True),
            bid=none,
            ask=none,
            market_orders=zero,
            taken=(nothing_taken(), nothing_taken()),
            taken_row=cursor,
        )

    def warm_up(self, state: State, key: Words) -> State:
        return state

    def length(self, state: State) -> Array:
        first, last = jnp.int32(0), _at(self.decisions, state.window) - 1
        begins = _at(self.moments.decision, state.window, first)
        return _at(self.moments.end, state.window, last) - begins + 1

    def quote(
        self, state: State, orders: Orders, room: tuple[Array, Array], enabled: Array
    ) -> State:
        resting = state.bid, state.ask

        def placed() -> tuple[Order, Order]:
            return queue.requoted(resting, orders, room, self._shown(state), state.cursor)

        allowed = enabled & (_now(self.arrivals.may_quote, state) > 0)
        bid, ask = when(allowed, placed, resting, rare=True)
        return state._replace(bid=bid, ask=ask)

    def take(
        self, state: State, key: Words, shares: Array, limit: Array, enabled: Array
    ) -> tuple[State, Fill]:
        resting = state.bid, state.ask
        nothing = Taking(resting, state.taken, state.taken_row, jnp.int32(0), jnp.int32(0))
        # As a plain branch, `vmap` would give each episode a copy of the tape for the loops within.
        take = partial(self._take, state, shares, limit, enabled)
        after = when(enabled, take, nothing, rare=True)
        bid, ask = after.resting
        state = state._replace(bid=bid, ask=ask, taken=after.taken, taken_row=after.taken_row)
        return state, queue.fill_of_take(after.shares, after.price, self.orders)

    def step(self, state: State, key: Words, timing: Timing) -> tuple[State, Happening]:
        """The next event, or the end of the interval. Quotes arrive after the event before them.

        The first step of an interval takes no event, for quotes that arrive before any.
        """
        event = _row(self.tape, state.cursor)
        due = ~timing.idle & ~state.decided & (state.cursor >= _now(self.moments.end, state))
        must_wait = (event.trade != 0) & timing.traded
        happens = ~(timing.idle | state.decided | due | must_wait)
        closes = due & (state.decision == _at(self.decisions, state.window) - 1)
        cursor = state.cursor + happens

        def after_event(side: int, orders: Order) -> tuple[Order, Array]:
            touched = happens & (event.touches & (1 << side) != 0)
            untouched = orders, jnp.zeros_like(orders.left)
            return when(touched, partial(self._after_event, side, cursor, orders), untouched)

        bids, bought = after_event(BID, state.bid)
        asks, sold = after_event(ASK, state.ask)
        market_order = jnp.where(happens, event.trade, 0)
        after_step = state._replace(
            decision=state.decision + (due & ~closes),
            cursor=jnp.where(closes, _at(self.closing, state.window), cursor),
            decided=due | (state.decided & timing.idle),
            bid=bids,
            ask=asks,
            market_orders=state.market_orders + jnp.abs(market_order),
        )

        if timing.taking:
            after_step = self._after_crossing_fills(after_step, event, bought.sum(), sold.sum())

        lasts = timing.decision_seconds
        if self.clocks.lasts is not None:
            lasts = _now(self.clocks.lasts, state)
        printed = _row(self.prints, state.cursor)
        arrival_time = _now(self.arrivals.time, state)
        window_seconds = _at(self.clocks.left, state.window, jnp.int32(0))
        return after_step, Happening(
            event=happens | closes,
            arrives=~timing.idle & timing.waiting & (cursor >= _now(self.arrivals.cursor, state)),
            due=due,
            seconds=jnp.where(due, lasts, 0.0),
            time=jnp.where(happens, printed.time, jnp.where(closes, window_seconds, arrival_time)),
            arrival_time=arrival_time,
            market_order=market_order,
            trade=zero_unless(happens, printed.trade),
            fill=queue.fill_of_event((state.bid, state.ask), bought, sold),
            guarded=jnp.bool_(False),
        )

    def end_block(self, state: State, traded: Array) -> State:
        return state

    def show(self, state: State, depth: int) -> tuple[SideView, SideView]:
        levels = self.heights.shape[2]
        # Every sensor looks a tick behind the best, whether or not its policy reads that.
        if self.is_at_its_depth and depth >= max(levels, 2):
            raise InputError(
                f"a policy asks to see {depth} ticks behind the best price, and only {levels} "
                f"levels are kept; raise market.depth to {depth + 1}"
            )
        return queue.both_seen((state.bid, state.ask), self._shown(state), depth, self.lot)

    def others(self, state: State) -> OthersBook:
        return queue.others_book(self._shown(state))

    def clock(self, state: State, seconds: Array, events_left: Array) -> tuple[Array, Array]:
        return _now(self.clocks.time_of_day, state), _now(self.clocks.left, state)

    @property
    def signal_scales(self) -> dict[str, tuple[float, float]]:
        scales = {}
        for name, (value, age, noise) in jax.device_get(self.joined).items():
            real = np.arange(age.shape[1]) < np.asarray(self.decisions)[:, None]
            known = value[real & (age >= 0)].astype(float)
            scales[name] = float(known.mean()), float(np.hypot(known.std(), noise or 0))
        return scales

    def signals(self, state: State, key: Words) -> dict[str, tuple[Array, Array]]:
        seen = {}
        for number, (name, joined) in enumerate(sorted(self.joined.items())):
            value, age = _now(joined.value, state), _now(joined.age, state)
            if joined.noise is not None:  # a planted signal has a row each second
                row = jnp.round(_now(self.clocks.time_of_day, state) - age).astype(jnp.int32)
                bits = draw(key, Stream.SIGNAL + number, row)[0]
                noise = joined.noise * jax.scipy.special.ndtri(uniform(bits))
                value += jnp.where(age >= 0, noise, 0)
            seen[name] = value, age
        return seen

    def status(self, state: State) -> Status:
        bid, ask = _at(self.tape.best_bid, state.cursor), _at(self.tape.best_ask, state.cursor)
        quoted = queue.sides_quoted((state.bid, state.ask))
        return Status(bid + ask, ask - bid, quoted, state.market_orders, jnp.float32(0))

    def twice_later_mid(self, state: State, decisions: Array) -> Array:
        # That decision falls where the interval before it ends, as does the window.
        last = jnp.minimum(state.decision + decisions, _at(self.decisions, state.window)) - 1
        cursor = _at(self.moments.end, state.window, last)
        return _at(self.tape.best_bid, cursor) + _at(self.tape.best_ask, cursor)

    def _after_event(self, side: int, cursor: Array, order: Order) -> tuple[Order, Array]:
        event = _row(self.tape, cursor - 1)
        height = event.price if side == BID else -event.price
        message = Message(event.kind, event.side == side, height, event.size, event.entered)
        if self.unplaced is not None:
            cancels, left = event.kind == Kind.CANCEL, _at(self.unplaced.remaining, cursor - 1)
            shorten = partial(
                queue.after_unplaced_cancellation, order, message, left, self.unplaced.model
            )
            in_our_queue = message.own_side & jnp.any(order.height == height)
            order = when(cancels & in_our_queue, shorten, order)
            message = message._replace(kind=jnp.where(cancels, Kind.NOTHING, event.kind))
        order, fill = queue.after_event(order, message, self.flattery)
        order = order._replace(left=jnp.where(event.halt == Halt.BEGUN, 0, order.left))
        return queue.within(order, self._levels(cursor, side)), fill

    def _after_crossing_fills(self, state: State, event: Events, bought: Any, sold: Any) -> State:
        """An order that filled the maker as it arrived still rests in the recorded book."""
        crossed = (event.kind == Kind.ADD) & (bought + sold > 0)

        def remembered() -> tuple[tuple[Taken, Taken], Array]:
            from_bids, from_asks = self._still_taken(state, state.cursor, crossed)
            from_bids = from_bids.plus(event.price, jnp.int32(sold))
            from_asks = from_asks.plus(-event.price, jnp.int32(bought))
            return (from_bids, from_asks), state.cursor

        taken, row = when(crossed, remembered, (state.taken, state.taken_row), rare=True)
        return state._replace(taken=taken, taken_row=row)

    def _take(self, state: State, shares: Array, limit: Array, enabled: Array) -> Taking:
        """Under `vmap` this runs for every episode, so its loops heed `enabled` too."""
        resting, shown = (state.bid, state.ask), _at(self.tape.shown, state.cursor)
        from_bids, from_asks = self._still_taken(state, shown, enabled)

        def traded() -> Taking:
            side, price, size = queue.offered(self._shown(state), shares, limit)
            gone = jnp.where(side == BID, from_bids.at(price), from_asks.at(-price))
            left = jnp.maximum(size - gone, 0)
            fill = jnp.clip(shares, -left, left)
            taken = from_bids.plus(price, -fill), from_asks.plus(-price, fill)
            return Taking(queue.out_of_the_way(resting, fill, price), taken, None, fill, price)

        allowed = enabled & (shares != 0) & (_now(self.arrivals.may_take, state) > 0)
        nothing = Taking(resting, (from_bids, from_asks), None, jnp.int32(0), jnp.int32(0))
        after = when(allowed, traded, nothing, rare=True)
        return after._replace(taken_row=jnp.maximum(state.taken_row, shown))

    def _still_taken(self, state: State, last_row: Array, enabled: Array) -> tuple[Taken, Taken]:
        """What was taken, cut to every book up to `last_row`. Only takers pay for this."""

        def cut(row: Array, taken: tuple[Taken, Taken]) -> tuple[Taken, Taken]:
            bids, asks = self._levels(row, BID), self._levels(row, ASK)
            return taken[BID].within(bids), taken[ASK].within(asks)

        def catch_up() -> tuple[Taken, Taken]:
            # Under `vmap` this runs for every episode, and one with no need would pay for all rows.
            until = jnp.where(is_needed, last_row, state.taken_row)
            return jax.lax.fori_loop(state.taken_row + 1, until + 1, cut, state.taken)

        is_needed = enabled & jnp.any((state.taken[BID].shares | state.taken[ASK].shares) != 0)
        return when(is_needed, catch_up, state.taken, rare=True)

    def _shown(self, state: State) -> tuple[Levels, Levels]:
        row = _at(self.tape.shown, state.cursor)
        return self._levels(row, BID), self._levels(row, ASK)

    def _levels(self, row: Array, side: int) -> Levels:
        index = row, jnp.int32(side)
        return Levels(_at(self.heights, *index), _at(self.sizes, *index))


def _row(columns: _T, row: Array) -> _T:
    return jax.tree.map(lambda column: _at(column, row), columns)


def _now(table: Array, state: State) -> Array:
    return _at(table, state.window, state.decision)


def _at(table: Array, *index: Array) -> Array:
    """`table[index]`, without the work of allowing for a negative index."""
    rest = table.shape[len(index) :]
    start = [*index, *[jnp.int32(0)] * len(rest)]
    sizes = (1,) * len(index) + rest
    return jax.lax.dynamic_slice(table, start, sizes, allow_negative_indices=False).reshape(rest)
