"""A tape as a market. It never reacts, so an episode is only a cursor and the maker's orders."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.data.tape import ASK, BID, Kind
from rmm_jax.markets import queue
from rmm_jax.markets.interface import (
    Happening,
    OthersBook,
    Quotes,
    Scenario,
    SideView,
    Status,
    Timing,
)
from rmm_jax.markets.queue import Flattery, Levels, Message, Order
from rmm_jax.markets.recorded.taken import Taken, nothing_taken
from rmm_jax.support.backends import when
from rmm_jax.support.draws import Stream, Words, draw, uniform

_STATIC = {"static": True}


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
    halted: Any  # after the event: in a halt, or the book is crossed
    complete: Any  # the event ends its packet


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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Recorded:
    """Made by `layout.py`. An episode is one window, and its end counts as its last event."""

    tape: Events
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
    lot: int = field(metadata=_STATIC)
    slots: int = field(metadata=_STATIC)
    orders: int = field(default=1, metadata=_STATIC)
    wide = True
    closes_at_the_touch = True
    replays = True
    warmup_events = 0

    @property
    def families(self) -> Any:
        return self.windows

    def one_for_each_flow(self) -> Sequence["Recorded"]:
        return [self]

    def repeated(self, seconds: float) -> float | None:
        return 1 / int(self.windows)

    def start(self, key: Words, scenario: Scenario) -> State:
        window, zero = jnp.asarray(scenario.family, jnp.int32), jnp.int32(0)
        cursor = _at(self.moments.decision, window, zero)
        none = queue.no_orders(self.orders)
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
        self, state: State, quotes: Quotes, room: tuple[Array, Array], enabled: Array
    ) -> State:
        allowed = enabled & (_now(self.arrivals.may_quote, state) > 0)

        def placed() -> tuple[Order, Order]:
            orders, book = (state.bid, state.ask), self._shown(state)
            return queue.requoted(orders, quotes, room, book, self.lot, state.cursor)

        orders = when(allowed, placed, (state.bid, state.ask), rare=True)
        return state._replace(bid=orders[BID], ask=orders[ASK])

    def take(
        self, state: State, key: Words, shares: Array, limit: Array
    ) -> tuple[State, Array, Array]:
        state = self._taken_now(state)
        orders = state.bid, state.ask

        def traded() -> tuple[Any, ...]:
            side, price, size = queue.offered(self._shown(state), shares, limit)
            from_bids, from_asks = state.taken
            gone = jnp.where(side == BID, from_bids.at(price), from_asks.at(-price))
            left = jnp.maximum(size - gone, 0)
            fill = jnp.clip(shares, -left, left)
            taken = from_bids.plus(price, -fill), from_asks.plus(-price, fill)
            return queue.out_of_the_way(orders, fill, price), taken, fill, price

        allowed = (shares != 0) & (_now(self.arrivals.may_take, state) > 0)
        nothing = orders, state.taken, jnp.int32(0), jnp.int32(0)
        (bid, ask), taken, fill, price = when(allowed, traded, nothing, rare=True)
        return state._replace(bid=bid, ask=ask, taken=taken), fill, price

    def step(self, state: State, key: Words, timing: Timing) -> tuple[State, Happening]:
        """The next event, or the end of the interval. Quotes arrive after the event before them.

        The first step of an interval takes no event, for quotes that arrive before any.
        """
        end, arrival = _now(self.moments.end, state), _now(self.arrivals.cursor, state)
        event = Events(*(_at(column, state.cursor) for column in self.tape))
        due = ~timing.idle & ~state.decided & (state.cursor >= end)
        happens = ~(timing.idle | state.decided | due | ((event.trade != 0) & timing.traded))
        closes = due & (state.decision == _at(self.decisions, state.window) - 1)

        cursor, orders, fills = state.cursor + happens, [], []
        for side, order in ((BID, state.bid), (ASK, state.ask)):
            touched = happens & (event.touches & (1 << side) != 0)
            untouched = (order, jnp.zeros_like(order.left))
            order, fill = when(touched, partial(self._after_event, side, cursor, order), untouched)
            orders.append(order)
            fills.append(fill)
        trade = happens * event.trade
        fill, price = queue.fill_and_price((state.bid, state.ask), fills)
        after_step = state._replace(
            decision=state.decision + (due & ~closes),
            cursor=jnp.where(closes, _at(self.closing, state.window), cursor),
            decided=due | (state.decided & timing.idle),
            bid=orders[BID],
            ask=orders[ASK],
            market_orders=state.market_orders + jnp.abs(trade),
        )
        lasts = (
            timing.decision_seconds if self.clocks.lasts is None else _now(self.clocks.lasts, state)
        )
        return after_step, Happening(
            event=happens | closes,
            arrives=~timing.idle & timing.waiting & (cursor >= arrival),
            due=due,
            seconds=jnp.where(due, lasts, 0.0),
            trade=trade,
            fill=fill,
            price=price,
            guarded=jnp.bool_(False),
        )

    def end_block(self, state: State, traded: Array) -> State:
        return state

    def show(self, state: State, depth: int) -> tuple[SideView, SideView]:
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
                value += joined.noise * (age >= 0) * jax.scipy.special.ndtri(uniform(bits))
            seen[name] = value, age
        return seen

    def status(self, state: State) -> Status:
        bid, ask = _at(self.tape.best_bid, state.cursor), _at(self.tape.best_ask, state.cursor)
        quoted = queue.sides_quoted((state.bid, state.ask))
        return Status(bid + ask, ask - bid, quoted, state.market_orders, jnp.float32(0))

    def _after_event(self, side: int, cursor: Array, order: Order) -> tuple[Order, Array]:
        event = Events(*(_at(column, cursor - 1) for column in self.tape))
        height = event.price if side == BID else -event.price
        message = Message(event.kind, event.side == side, height, event.size, event.entered)
        if self.unplaced is not None:
            cancels, left = event.kind == Kind.CANCEL, _at(self.unplaced.remaining, cursor - 1)
            shorten = partial(
                queue.after_unplaced_cancellation, order, message, left, self.unplaced.model
            )
            order = when(cancels & message.own_side, shorten, order)
            message = message._replace(kind=jnp.where(cancels, Kind.NOTHING, event.kind))
        order, fill = queue.after_event(order, message, self.flattery)
        halt_begins = (event.halted & event.complete) > 0
        order = order._replace(left=jnp.where(halt_begins, 0, order.left))
        return queue.within(order, self._levels(cursor, side)), fill

    def _taken_now(self, state: State) -> State:
        """Cuts what was taken to every book since the last call, so that only takers pay for it."""
        shown = _at(self.tape.shown, state.cursor)

        def cut(row: Array, taken: tuple[Taken, Taken]) -> tuple[Taken, Taken]:
            bids, asks = self._levels(row, BID), self._levels(row, ASK)
            return taken[BID].within(bids), taken[ASK].within(asks)

        def catch_up() -> tuple[Taken, Taken]:
            return jax.lax.fori_loop(state.taken_row + 1, shown + 1, cut, state.taken)

        remembers = jnp.any((state.taken[BID].shares | state.taken[ASK].shares) != 0)
        return state._replace(
            taken=when(remembers, catch_up, state.taken, rare=True), taken_row=shown
        )

    def _shown(self, state: State) -> tuple[Levels, Levels]:
        row = _at(self.tape.shown, state.cursor)
        return self._levels(row, BID), self._levels(row, ASK)

    def _levels(self, row: Array, side: int) -> Levels:
        return Levels(*(_at(table, row, jnp.int32(side)) for table in (self.heights, self.sizes)))


def _now(table: Array, state: State) -> Array:
    return _at(table, state.window, state.decision)


def _at(table: Array, *index: Array) -> Array:
    rest = table.shape[len(index) :]
    start, sizes = (*index, *(jnp.int32(0) for _ in rest)), (1,) * len(index) + rest
    return jax.lax.dynamic_slice(table, start, sizes, allow_negative_indices=False).reshape(rest)
