"""The Santa Fe book, its clocks and its regimes, put together as a market."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config.schema import Config
from rmm_jax.markets import regimes
from rmm_jax.markets.flows import make_flow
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
from rmm_jax.markets.santa_fe import own_orders, rival_orders
from rmm_jax.markets.santa_fe.book import (
    NO_EVENT,
    Book,
    Outcome,
    Side,
    book_step,
    book_step_for_all,
    cancellable,
    new_book,
)
from rmm_jax.markets.santa_fe.clocks import Clocks, Pace, new_clocks, tick, upcoming
from rmm_jax.markets.santa_fe.informed import Informed, Value
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Stream, Words
from rmm_jax.support.trees import select, zero_unless

_STATIC = {"static": True}
_MOST_SLOTS = 64


class State(NamedTuple):
    book: Book
    clocks: Clocks
    scenario: Scenario
    regime: regimes.Regime
    value: Any = None  # a `Value`, if there are informed traders


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SantaFe(Simulated):
    limit_rate: Array
    market_rate: Array
    cancel_rate: Array
    flows: tuple[regimes.Flow, ...]  # a scenario's family picks one
    levels: int = field(metadata=_STATIC)
    shared: bool = field(metadata=_STATIC)
    warmup_events: int = field(metadata=_STATIC)
    slots: int = field(metadata=_STATIC)
    orders: int = field(default=1, metadata=_STATIC)
    informed: Informed | None = None
    rivals: int = field(default=0, metadata=_STATIC)
    wide = False
    closes_at_the_touch = False
    usual_price = None
    lot = 1
    divisible = False

    @classmethod
    def of(cls, config: Config, flows: Sequence[str | regimes.Flow] = ("stationary",)) -> "SantaFe":
        market = config.market
        return cls(
            limit_rate=jnp.float32(market.limit_rate),
            market_rate=jnp.float32(market.market_rate),
            cancel_rate=jnp.float32(market.cancel_rate),
            flows=tuple(make_flow(flow, config) for flow in flows),
            levels=market.levels,
            shared=market.cancellation == "shared",
            warmup_events=market.warmup_events,
            # Enough for most decision intervals at the paper's rates. The rates themselves stay
            # out of it, or sweeping them would recompile.
            slots=min(_MOST_SLOTS, 10 * math.ceil(market.levels / 64)),
            orders=config.maker.orders,
            informed=Informed.of(config),
        )

    @property
    def families(self) -> int:
        return len(self.flows)

    def for_training(self) -> "SantaFe":
        return self

    def one_for_each_flow(self) -> Sequence["SantaFe"]:
        return [replace(self, flows=(flow,)) for flow in self.flows]

    def with_rivals(self, count: int) -> "SantaFe":
        return replace(self, rivals=count)

    def facing(self, state: State, maker: Any) -> State:
        return state._replace(book=rival_orders.facing(state.book, maker))

    def repeated(self, seconds: float) -> float | None:
        return regimes.replayed_share(self.flows[0], 2 * float(self.market_rate) * seconds)

    def start(self, key: Words, scenario: Scenario) -> State:
        book = new_book(self.levels, self.orders, self.rivals)
        regime = regimes.first_regime(self.flows, scenario)
        state = State(book, new_clocks(key, self.pace(book)), scenario, regime)
        if self.informed is None:
            return state
        return state._replace(value=self.informed.start(key, book.twice_mid))

    def warm_up(self, state: State, key: Words) -> State:
        def event(carry: tuple[Book, Clocks], _: None) -> tuple[tuple[Book, Clocks], None]:
            book, clocks, _kind, _wait, _outcome = self.bare_event(*carry, key, jnp.float32(0.5))
            return (book, clocks), None

        start = state.book, state.clocks
        (book, clocks), _ = jax.lax.scan(event, start, length=self.warmup_events)
        return _anchored(state._replace(book=book, clocks=clocks), warm=False)

    def length(self, state: State) -> Array:
        return jnp.int32(FAR)

    def quote(
        self, state: State, orders: Orders, room: tuple[Array, Array], enabled: Array
    ) -> State:
        return state._replace(book=own_orders.place(state.book, orders, room, enabled))

    def take(
        self, state: State, key: Words, shares: Array, limit: Array, enabled: Array
    ) -> tuple[State, Fill]:
        book, fill = own_orders.take(state.book, jnp.where(enabled, shares, 0), limit)
        return state._replace(book=book), fill

    def step(self, state: State, key: Words, timing: Timing) -> tuple[State, Happening]:
        """A decision falls at the first event after its time, and quotes arrive on time."""
        pace = self.pace(state.book)
        kind, wait = upcoming(state.clocks, pace)
        idle = timing.idle | ((kind == Stream.MARKET) & timing.traded)
        kind, wait = jnp.where(idle, NO_EVENT, kind), jnp.where(idle, 0.0, wait)
        arrives = jnp.bool_(False)
        if timing.delay_seconds is not None:
            to_arrival = jnp.maximum(timing.delay_seconds - timing.elapsed, 0.0)
            arrives = materialise(timing.waiting & ~idle & (to_arrival <= wait))
            kind, wait = jnp.where(arrives, NO_EVENT, kind), jnp.where(arrives, to_arrival, wait)
        kind, wait = materialise((kind, wait))

        buy_probability = jnp.where(timing.warm, self._buy_probability(state), 0.5)
        clocks, event = tick(state.clocks, key, pace, kind, wait, buy_probability)
        book, outcome, rivals_fills = book_step_for_all(state.book, event, self.shared)
        happened = kind != NO_EVENT
        seconds = jnp.where(timing.warm, wait, 0.0)
        sign = jnp.where(timing.warm & (kind == Stream.MARKET), jnp.where(event.buy, 1, -1), 0)
        # A market order that would empty a side does not trade.
        executed = (sign != 0) & ((outcome.change < 0) | (sum(rivals_fills, outcome.fill) != 0))
        trade = Trade(sign, outcome.price.astype(jnp.float32), jnp.int32(1))
        state = _anchored(state._replace(book=book, clocks=clocks), timing.warm)
        return state, Happening(
            event=happened,
            arrives=arrives,
            due=happened & (timing.elapsed + seconds >= timing.decision_seconds),
            seconds=seconds,
            time=timing.now + seconds,
            arrival_time=timing.now + seconds,
            market_order=sign,
            trade=zero_unless(executed, trade),
            fill=Fill(outcome.fill, outcome.price, rivals_fills),
            guarded=timing.warm & outcome.guarded,
        )

    def end_block(self, state: State, traded: Array) -> State:
        following = regimes.after_market_order(state.regime, self.flows, state.scenario)
        state = state._replace(regime=select(traded, following, state.regime))
        if self.informed is None:
            return state
        return state._replace(value=self.informed.after_market_order(state.value, traded))

    @property
    def signal_scales(self) -> dict[str, tuple[float, float]]:
        return {} if self.informed is None else self.informed.signal_scales

    def signals(self, state: State, key: Words) -> dict[str, tuple[Array, Array]]:
        if self.informed is None:
            return {}
        limit, market, cancel = state.clocks
        events = limit.fired + market.fired + cancel.fired
        forecasts = self.informed.signals(state.value, state.book.twice_mid, events)
        return {name: (forecast, jnp.float32(0)) for name, forecast in forecasts.items()}

    def twice_later_mid(self, state: State, decisions: Array) -> Array:
        """Where informed traders are taking the mid, however long that takes."""
        if self.informed is None:
            return super().twice_later_mid(state, decisions)
        return state.value.twice_first_mid + jnp.round(2 * state.value.now).astype(jnp.int32)

    def _buy_probability(self, state: State) -> Array:
        uninformed = state.regime.buy_probability
        if self.informed is None:
            return uninformed
        return self.informed.buy_probability(state.value, state.book.twice_mid, uninformed)

    def show(self, state: State, depth: int) -> tuple[SideView, SideView]:
        return own_orders.show(state.book, depth)

    def others(self, state: State) -> OthersBook:
        return own_orders.others(state.book)

    def clock(self, state: State, seconds: Array, events_left: Array) -> tuple[Array, Array]:
        arrivals = self.levels * self.limit_rate  # each is matched by one removal
        return seconds, events_left / (arrivals + jnp.maximum(arrivals, 2 * self.market_rate))

    def status(self, state: State) -> Status:
        book = state.book
        return Status(
            twice_mid=book.twice_mid,
            exit_spread=jnp.int32(0),
            quoted=book.bids.live.astype(jnp.int32) + book.asks.live,
            market_orders=state.clocks.market.fired,
            true_bias=2 * state.regime.buy_probability - 1,
            twice_lift=_lead(book.bids) - _lead(book.asks),
        )

    def pace(self, book: Book) -> Pace:
        waits = materialise((1 / (self.levels * self.limit_rate), 0.5 / self.market_rate))
        return Pace(*waits, self.cancel_rate * cancellable(book, self.shared))

    def bare_event(
        self, book: Book, clocks: Clocks, key: Words, buy_probability: Array
    ) -> tuple[Book, Clocks, Array, Array, Outcome]:
        """The next event, with no maker's clock: also its kind, its wait and its outcome."""
        pace = self.pace(book)
        kind, wait = materialise(upcoming(clocks, pace))
        clocks, event = tick(clocks, key, pace, kind, wait, buy_probability)
        book, outcome = book_step(book, event, self.shared)
        return book, clocks, kind, wait, outcome

    def opened(self, key: Words) -> State:
        """A warmed-up market with no maker, for calibration."""
        return self.warm_up(self.start(key, regimes.scenario_of(key, self.families)), key)


def _lead(side: Side) -> Array:
    return side.top - side.best_of_the_rest


def _anchored(state: State, warm: Any) -> State:
    """Until the warm-up is over, the hidden value is the mid."""
    if state.value is None:
        return state
    value: Value = state.value
    twice_mid = jnp.where(warm, value.twice_first_mid, state.book.twice_mid)
    return state._replace(value=value._replace(twice_first_mid=twice_mid))
