"""The generator as a market: the maker's orders queue in its book, and it reacts to them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.data.tape import ASK, BID, UNSEEN, Kind
from rmm_jax.markets import queue, regimes
from rmm_jax.markets.fitted.book import Book, Deed, Move, after_move, at, removes
from rmm_jax.markets.fitted.memory import TIME_SCALES, Memory, market_order, remember
from rmm_jax.markets.fitted.model import Model, Situation, draw_move, draw_wait, first_layer
from rmm_jax.markets.interface import (
    FAR,
    Happening,
    OthersBook,
    Quotes,
    Scenario,
    SideView,
    Simulated,
    Status,
    Timing,
)
from rmm_jax.markets.ladder import each
from rmm_jax.markets.queue import HONEST_FILLS, Levels, Message, Order
from rmm_jax.support.backends import materialise
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.draws import Stream, Words, draw, uniform
from rmm_jax.support.trees import select

_STATIC = {"static": True}
_DRAWS = 4  # of two words each, for an event
_ARRIVED = UNSEEN + 1  # the others' orders are only known as earlier than the maker's, or not


class State(NamedTuple):
    book: Book
    memory: Memory
    orders: tuple[Order, Order]
    wait: Array  # from the last event to the next; negative until it is drawn
    left: Array  # of that wait
    events: Array
    market_orders: Array
    scenario: Scenario
    regime: regimes.Regime


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fitted(Simulated):
    model: Model
    flows: tuple[regimes.Flow, ...]
    reacts: Array  # or else the maker's orders are shadows, as on a tape
    lot: int = field(metadata=_STATIC)
    slots: int = field(metadata=_STATIC)
    orders: int = field(default=1, metadata=_STATIC)
    wide = True
    closes_at_the_touch = True
    warmup_events = 0

    @property
    def families(self) -> int:
        return len(self.flows)

    def one_for_each_flow(self) -> Sequence["Fitted"]:
        return [replace(self, flows=(flow,)) for flow in self.flows]

    def repeated(self, seconds: float) -> float | None:
        return regimes.replayed_share(self.flows[0], float(self.model.market_orders) * seconds)

    def start(self, key: Words, scenario: Scenario) -> State:
        sample = _one_of(len(self.model.books.sizes), draw(key, Stream.MARKET, 0)[0])
        book, memory = jax.tree.map(lambda x: x[sample], (self.model.books, self.model.memories))
        none, undrawn, zero = queue.no_orders(self.orders), jnp.float32(-1), jnp.int32(0)
        regime = regimes.first_regime(self.flows, scenario)
        return State(book, memory, (none, none), undrawn, undrawn, zero, zero, scenario, regime)

    def warm_up(self, state: State, key: Words) -> State:
        return state

    def length(self, state: State) -> Array:
        return jnp.int32(FAR)

    def quote(
        self, state: State, quotes: Quotes, room: tuple[Array, Array], enabled: Array
    ) -> State:
        book, now = _sides(state.book), jnp.int32(_ARRIVED)
        orders = queue.requoted(state.orders, quotes, room, book, self.lot, now)
        return state._replace(orders=select(enabled, orders, state.orders))

    @in_32_bits
    def take(
        self, state: State, key: Words, shares: Array, limit: Array
    ) -> tuple[State, Array, Array]:
        book, zero = state.book, jnp.int32(0)
        side, price, size = queue.offered(_sides(book), shares, limit)
        fill = jnp.clip(shares, -size, size)
        move = Move(jnp.float32(0), side, jnp.int32(Deed.EXECUTE), zero, zero + 1, jnp.abs(fill))
        bits = draw(key, Stream.CANCEL, state.events)[0]
        after = after_move(
            book, move, *self.model.revealed[_one_of(len(self.model.revealed), bits)]
        )
        moved = after, remember(state.memory, move, book, after)
        book, memory = select(self.reacts & (fill != 0), moved, (book, state.memory))
        bid, ask = map(queue.within, queue.out_of_the_way(state.orders, fill, price), _sides(book))
        return state._replace(book=book, memory=memory, orders=(bid, ask)), fill, price

    @in_32_bits  # or JAX's 64-bit mode would widen the state, and change the draws
    def step(self, state: State, key: Words, timing: Timing) -> tuple[State, Happening]:
        """The next event, unless the maker's quotes arrive or its decision falls due before it."""
        moved, move, fills, begins = self.next_event(state, key)
        left = jnp.where(state.wait < 0, move.wait, state.left)
        to_decision = to_pause = jnp.maximum(timing.decision_seconds - timing.elapsed, 0.0)
        if timing.delay_seconds is not None:
            to_arrival = jnp.maximum(timing.delay_seconds - timing.elapsed, 0.0)
            to_pause = jnp.where(timing.waiting, to_arrival, to_decision)
        pauses, due = (~timing.idle & (left > until) for until in (to_pause, to_decision))
        happens = ~timing.idle & ~pauses & ~(begins & timing.traded)
        seconds = jnp.where(due, to_decision, jnp.where(pauses, to_pause, happens * left))
        happens, pauses, seconds = materialise((happens, pauses, seconds))
        paused = select(pauses, (move.wait, left - seconds), (state.wait, state.left))
        fill, price = queue.fill_and_price(state.orders, fills)
        return select(happens, moved, state._replace(wait=paused[0], left=paused[1])), Happening(
            event=happens,
            arrives=pauses & timing.waiting,
            due=due,
            seconds=seconds,
            trade=happens * market_order(state.memory, move),
            fill=happens * fill,
            price=price,
            guarded=jnp.bool_(False),
        )

    def end_block(self, state: State, traded: Array) -> State:
        following = regimes.after_market_order(state.regime, self.flows, state.scenario)
        return state._replace(regime=select(traded, following, state.regime))

    def show(self, state: State, depth: int) -> tuple[SideView, SideView]:
        return queue.both_seen(state.orders, _sides(state.book), depth, self.lot)

    def others(self, state: State) -> OthersBook:
        return queue.others_book(_sides(state.book))

    def clock(self, state: State, seconds: Array, events_left: Array) -> tuple[Array, Array]:
        """The time left is at the tape's usual pace, which its slowest counts of events show."""
        counts = self.model.memories.counts[..., len(TIME_SCALES) - 1 :: len(TIME_SCALES)]
        return seconds, events_left * TIME_SCALES[-1] / counts.sum(axis=(1, 2)).mean()

    def status(self, state: State) -> Status:
        """The mid is the others' alone, so the maker cannot mark its inventory up with a quote."""
        quoted = queue.sides_quoted(state.orders)
        bias = 2 * state.regime.buy_probability - 1
        return Status(state.book.twice_mid, state.book.spread, quoted, state.market_orders, bias)

    def next_event(self, state: State, key: Words) -> tuple[State, Move, list[Array], Array]:
        """The state after it, the move, each side's fill, and whether it is a market order."""
        counters = _DRAWS * state.events + jnp.arange(_DRAWS)
        bits = materialise(jnp.concatenate(draw(key, Stream.LIMIT, counters)))
        model, book = self.model, state.book
        now = Situation(book, materialise(self._sizes_shown(state)), state.memory)
        hidden = first_layer(model, now)
        wait = jnp.where(state.wait < 0, draw_wait(model, now, hidden, bits[4]), state.wait)
        move, begins = draw_move(model, now, hidden, wait, state.regime.buy_probability, bits[:4])

        orders, fills = _filled(state.orders, book, move, bits[5], self.reacts)
        # Shares that the maker takes never reach the others' orders.
        taken = jnp.sum(fills[BID] + fills[ASK], dtype=jnp.int32)
        rest = move._replace(size=move.size - self.reacts * taken)
        gap, size = model.revealed[_one_of(len(model.revealed), bits[6])]
        after = materialise(after_move(book, materialise(rest), gap, size))
        bid, ask = map(queue.within, orders, _sides(after))
        moved = state._replace(
            book=after,
            memory=remember(state.memory, move, book, after),
            orders=(bid, ask),
            wait=jnp.float32(-1),
            events=state.events + 1,
            market_orders=state.market_orders + jnp.abs(market_order(state.memory, move)),
        )
        return moved, move, fills, begins

    def _sizes_shown(self, state: State) -> Array:
        """The maker's shares count at the first level that is no better than its price.

        Its price does not count. On a tape a fresh best price is news, and the generator would
        follow the maker's as if it were too.
        """
        heights, sizes = state.book
        for pair in zip(*map(each, state.orders), strict=True):
            left = jnp.stack([order.left * self.reacts for order in pair])[:, None]
            own = jnp.stack([order.height for order in pair])[:, None]
            sizes += left * ((heights <= own) & (own < heights + state.book.gaps))
        return jnp.asarray(sizes)


def _filled(
    orders: tuple[Order, Order], book: Book, move: Move, bits: Array, reacts: Array
) -> tuple[list[Order], list[Array]]:
    """The maker's orders after the move, by the same rules as on a tape."""
    deed, level_size = move.deed, at(book.sizes, move.side, move.level)
    height = at(book.heights, move.side, move.level)
    height += (deed == Deed.OPEN) * move.distance + (deed == Deed.HIDDEN) * (move.distance - 1)
    kind = jnp.where(deed <= Deed.OPEN, Kind.ADD, deed - Deed.CANCEL + Kind.CANCEL)
    after, fills = [], []
    for side, order in enumerate(orders):
        # A cancellation takes shares from in front of the maker or behind it, if they have so many.
        ahead = jnp.minimum(order.ahead, level_size)
        front, back = (shares * (shares >= move.size) for shares in (ahead, level_size - ahead))
        in_front = (deed == Deed.EXECUTE) | (uniform(bits) * (front + back) < front)
        entered = jnp.where(removes(deed) & in_front, UNSEEN, _ARRIVED)
        own = move.side == side
        message = Message(kind, own, jnp.where(own, height, -height), move.size, entered)
        order, fill = materialise(queue.after_event(order, message, HONEST_FILLS, reacts))
        after.append(order)
        fills.append(fill)
    return after, fills


def _sides(book: Book) -> tuple[Levels, Levels]:
    return Levels(book.heights[BID], book.sizes[BID]), Levels(book.heights[ASK], book.sizes[ASK])


def _one_of(count: int, bits: Array) -> Array:
    return (bits % count).astype(jnp.int32)
