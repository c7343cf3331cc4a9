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
    Fill,
    Happening,
    Orders,
    OthersBook,
    Scenario,
    SideView,
    Simulated,
    Status,
    Timing,
    Trade,
)
from rmm_jax.markets.ladder import in_turn
from rmm_jax.markets.queue import HONEST_FILLS, Levels, Message, Order
from rmm_jax.support.backends import materialise
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.draws import Stream, Words, draw, uniform
from rmm_jax.support.trees import select, zero_unless

_STATIC = {"static": True}
_TRAINING_SLOTS = 6  # there, a block's length sets how much play each gradient step has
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
    lot: Array
    usual_price: Array | None  # on the tape; None if the model's notes do not say
    orders: int = field(default=1, metadata=_STATIC)
    # Most slots of a long block idle, and this market's are dear.
    slots: int = field(default=2, metadata=_STATIC)
    wide = True
    divisible = True
    closes_at_the_touch = True
    warmup_events = 0

    @property
    def families(self) -> int:
        return len(self.flows)

    def for_training(self) -> "Fitted":
        return replace(self, slots=_TRAINING_SLOTS)

    def one_for_each_flow(self) -> Sequence["Fitted"]:
        return [replace(self, flows=(flow,)) for flow in self.flows]

    def repeated(self, seconds: float) -> float | None:
        return regimes.replayed_share(self.flows[0], float(self.model.market_orders) * seconds)

    def start(self, key: Words, scenario: Scenario) -> State:
        sample = _one_of(len(self.model.books.sizes), draw(key, Stream.MARKET, 0)[0])
        book, memory = jax.tree.map(lambda x: x[sample], (self.model.books, self.model.memories))
        return State(
            book=book,
            memory=memory,
            orders=(queue.empty_ladder(self.orders), queue.empty_ladder(self.orders)),
            wait=jnp.float32(-1),
            left=jnp.float32(-1),
            events=jnp.int32(0),
            market_orders=jnp.int32(0),
            scenario=scenario,
            regime=regimes.first_regime(self.flows, scenario),
        )

    def warm_up(self, state: State, key: Words) -> State:
        return state

    def length(self, state: State) -> Array:
        return jnp.int32(FAR)

    def quote(
        self, state: State, orders: Orders, room: tuple[Array, Array], enabled: Array
    ) -> State:
        resting = queue.requoted(
            state.orders, orders, room, _sides(state.book), jnp.int32(_ARRIVED)
        )
        return state._replace(orders=select(enabled, resting, state.orders))

    @in_32_bits
    def take(
        self, state: State, key: Words, shares: Array, limit: Array, enabled: Array
    ) -> tuple[State, Fill]:
        shares = jnp.where(enabled, shares, 0)
        side, price, size = queue.offered(_sides(state.book), shares, limit)
        taken = jnp.clip(shares, -size, size)
        move = Move(
            wait=jnp.float32(0),
            side=side,
            deed=jnp.int32(Deed.EXECUTE),
            level=jnp.int32(0),
            distance=jnp.int32(1),
            size=jnp.abs(taken),
        )
        bits = draw(key, Stream.CANCEL, state.events)[0]
        next_gap, next_size = self.model.revealed[_one_of(len(self.model.revealed), bits)]
        after = after_move(state.book, move, next_gap, next_size)
        moved = after, remember(state.memory, move, state.book, after)
        book, memory = select(self.reacts & (taken != 0), moved, (state.book, state.memory))
        resting = _within(queue.out_of_the_way(state.orders, taken, price), book)
        state = state._replace(book=book, memory=memory, orders=resting)
        return state, queue.fill_of_take(taken, price, self.orders)

    @in_32_bits  # or JAX's 64-bit mode would widen the state, and change the draws
    def step(self, state: State, key: Words, timing: Timing) -> tuple[State, Happening]:
        """The next event, unless the maker's quotes arrive or its decision falls due before it."""
        moved, move, fills, begins = self.next_event(state, key)
        left = jnp.where(state.wait < 0, move.wait, state.left)
        to_decision = to_pause = jnp.maximum(timing.decision_seconds - timing.elapsed, 0.0)
        if timing.delay_seconds is not None:
            to_arrival = jnp.maximum(timing.delay_seconds - timing.elapsed, 0.0)
            to_pause = jnp.where(timing.waiting, to_arrival, to_decision)
        pauses = ~timing.idle & (left > to_pause)
        due = ~timing.idle & (left > to_decision)
        happens = ~timing.idle & ~pauses & ~(begins & timing.traded)
        seconds = jnp.where(due, to_decision, jnp.where(pauses, to_pause, happens * left))
        happens, pauses, seconds = materialise((happens, pauses, seconds))
        paused = state._replace(
            wait=jnp.where(pauses, move.wait, state.wait),
            left=jnp.where(pauses, left - seconds, state.left),
        )
        fill = queue.fill_of_event(state.orders, *fills)
        arrival_time = timing.now + to_pause
        return select(happens, moved, paused), Happening(
            event=happens,
            arrives=pauses & timing.waiting,
            due=due,
            seconds=seconds,
            time=jnp.where(happens, timing.now + seconds, arrival_time),
            arrival_time=arrival_time,
            market_order=jnp.where(happens, market_order(state.memory, move), 0),
            trade=zero_unless(happens & (move.deed >= Deed.EXECUTE), _trade(state.book, move)),
            fill=fill._replace(shares=jnp.where(happens, fill.shares, 0)),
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
        for_move, (for_wait, for_queue, for_revealed) = bits[:4], bits[4:7]
        model, book = self.model, state.book
        now = Situation(book, materialise(self._sizes_shown(state)), state.memory)
        hidden = first_layer(model, now)
        wait = jnp.where(state.wait < 0, draw_wait(model, now, hidden, for_wait), state.wait)
        move, begins = draw_move(model, now, hidden, wait, state.regime.buy_probability, for_move)

        orders, fills = _filled(state.orders, book, move, for_queue, self.reacts)
        # Shares that the maker takes never reach the others' orders.
        taken = jnp.sum(fills[BID] + fills[ASK], dtype=jnp.int32)
        rest = move._replace(size=move.size - jnp.where(self.reacts, taken, 0))
        gap, size = model.revealed[_one_of(len(model.revealed), for_revealed)]
        after = materialise(after_move(book, materialise(rest), gap, size))
        moved = state._replace(
            book=after,
            memory=remember(state.memory, move, book, after),
            orders=_within(orders, after),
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
        heights, gaps = state.book.heights, state.book.gaps

        def add(sizes: Array, bid: Order, ask: Order) -> tuple[Array, None]:
            left = jnp.stack([bid.left, ask.left])[:, None]
            height = jnp.stack([bid.height, ask.height])[:, None]
            counts_here = self.reacts & (heights <= height) & (height < heights + gaps)
            return sizes + jnp.where(counts_here, left, 0), None

        return in_turn(add, jnp.asarray(state.book.sizes), *state.orders)[0]


def _filled(
    resting: tuple[Order, Order], book: Book, move: Move, bits: Array, reacts: Array
) -> tuple[tuple[Order, Order], list[Array]]:
    """The maker's orders after the move, by the same rules as on a tape."""
    deed, height = move.deed, _height_of(book, move)
    level_size = at(book.sizes, move.side, move.level)
    kind = jnp.where(deed <= Deed.OPEN, Kind.ADD, deed - Deed.CANCEL + Kind.CANCEL)

    def after(side: int, orders: Order) -> tuple[Order, Array]:
        # A cancellation takes shares from in front of the maker or behind it, if they have so many.
        ahead = jnp.minimum(orders.ahead, level_size)
        front = jnp.where(ahead >= move.size, ahead, 0)
        back = jnp.where(level_size - ahead >= move.size, level_size - ahead, 0)
        in_front = (deed == Deed.EXECUTE) | (uniform(bits) * (front + back) < front)
        entered = jnp.where(removes(deed) & in_front, UNSEEN, _ARRIVED)
        same_side = move.side == side
        message = Message(
            kind, same_side, jnp.where(same_side, height, -height), move.size, entered
        )
        return materialise(queue.after_event(orders, message, HONEST_FILLS, reacts))

    bids, bought = after(BID, resting[BID])
    asks, sold = after(ASK, resting[ASK])
    return (bids, asks), [bought, sold]


def _height_of(book: Book, move: Move) -> Array:
    in_front = jnp.where(move.deed == Deed.OPEN, move.distance, 0)
    in_front = jnp.where(move.deed == Deed.HIDDEN, move.distance - 1, in_front)
    return at(book.heights, move.side, move.level) + in_front


def _trade(book: Book, move: Move) -> Trade:
    """For a move that is an execution or a hidden trade."""
    side = jnp.where(move.side == ASK, 1, -1)
    return Trade(side, (-side * _height_of(book, move)).astype(jnp.float32), move.size)


def _within(resting: tuple[Order, Order], book: Book) -> tuple[Order, Order]:
    bids, asks = _sides(book)
    return queue.within(resting[BID], bids), queue.within(resting[ASK], asks)


def _sides(book: Book) -> tuple[Levels, Levels]:
    return Levels(book.heights[BID], book.sizes[BID]), Levels(book.heights[ASK], book.sizes[ASK])


def _one_of(count: int, bits: Array) -> Array:
    return (bits % count).astype(jnp.int32)
