"""One episode of one maker in one market, as pure functions.

Events run in blocks of a fixed number of slots. An episode that reaches its decision idles to
the end of the block, and one that has not carries on in the next, so a batch never waits for its
slowest member and the size of a block changes no result.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.maker import account as money
from rmm_jax.maker.belief import Belief, belief_step, new_belief
from rmm_jax.maker.quoting import FAR, Quotes, place
from rmm_jax.maker.view import Sensor, View, look
from rmm_jax.markets import regimes
from rmm_jax.markets.santa_fe.book import (
    NO_EVENT,
    Book,
    Outcome,
    book_step,
    cancellable,
    new_book,
    select,
)
from rmm_jax.markets.santa_fe.clocks import Clocks, Pace, new_clocks, tick, upcoming
from rmm_jax.support.compiler import materialise
from rmm_jax.support.draws import Stream, Words, raw_key, words

RewardFunction = Callable[[money.Moment, money.RewardWeights], Array]


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EnvParams:
    """Made by `env_params`. Only the static fields cause a recompilation when they change."""

    limit_rate: Array
    market_rate: Array
    cancel_rate: Array
    flows: tuple[regimes.Flow, ...]  # a scenario's family picks one
    events: Array  # the length of an episode
    decision_seconds: Array
    delay_seconds: Array | None
    max_inventory: Array
    costs: money.Costs
    weights: money.RewardWeights
    discount: Array  # for each event
    sensor: Sensor
    reward: RewardFunction | None = field(metadata=_STATIC)  # None skips the work
    levels: int = field(metadata=_STATIC)
    shared: bool = field(metadata=_STATIC)
    warmup_events: int = field(metadata=_STATIC)
    slots: int = field(metadata=_STATIC)

    def pace(self, book: Book) -> Pace:
        waits = materialise((1 / (self.levels * self.limit_rate), 0.5 / self.market_rate))
        return Pace(*waits, self.cancel_rate * cancellable(book, self.shared))


class Interval(NamedTuple):
    """What has happened since the last decision."""

    seconds: Array
    reward: Array  # discounted event by event
    discount: Array  # gamma to the power of the events
    over: Array  # a decision is due, or the episode has ended


class EnvState(NamedTuple):
    key: Words
    book: Book
    clocks: Clocks
    scenario: regimes.Scenario
    regime: regimes.Regime
    belief: Belief | None
    account: money.Account
    interval: Interval
    in_flight: Quotes  # decided and, if `waiting`, not yet in the book
    waiting: Array
    twice_mid: Array  # just after the last event
    penalties: Array  # ticks, undiscounted
    events: Array  # negative during the warm-up
    last_event: Array
    decisions: Array
    guarded: Array  # events at which the rule for thin books bound
    elapsed: tuple[Array, Array]  # whole seconds and a fraction, up to the last decision

    @property
    def finished(self) -> Array:
        return self.events >= self.last_event

    @property
    def seconds(self) -> Array:
        return self.elapsed[0] + (self.elapsed[1] + self.interval.seconds)


class Transition(NamedTuple):
    view: View
    reward: Array
    discount: Array
    truncated: Array  # a time limit and not a terminal state: bootstrap through it


def reset(key: Array, params: EnvParams, scenario: regimes.Scenario | None = None) -> EnvState:
    """An episode at its first decision. `key` is a JAX key, typed or raw."""
    state = cold_start(key, params, scenario)

    def event(market: tuple[Book, Clocks], _: None) -> tuple[tuple[Book, Clocks], None]:
        return bare_event(*market, state.key, params, jnp.float32(0.5))[:2], None

    (book, clocks), _ = jax.lax.scan(event, (state.book, state.clocks), length=params.warmup_events)
    interval = state.interval._replace(over=jnp.bool_(True))
    return state._replace(
        book=book, clocks=clocks, interval=interval, twice_mid=book.twice_mid, events=jnp.int32(0)
    )


def step(state: EnvState, quotes: Quotes, params: EnvParams) -> tuple[EnvState, Transition]:
    """Quote, and run to the next decision. A finished episode stays as it is, with no reward."""
    ended = state.finished
    state = decide(state, quotes, params, ~ended)
    state = jax.lax.while_loop(lambda s: ~s.interval.over, lambda s: advance(s, params), state)
    reward, discount = select(ended, (0.0, 1.0), (state.interval.reward, state.interval.discount))
    return state, Transition(
        observe(state, params), jnp.asarray(reward), jnp.asarray(discount), state.finished
    )


def observe(state: EnvState, params: EnvParams) -> View:
    inventory, truth = state.account.inventory, state.regime.buy_probability
    return look(state.book, inventory, state.belief, truth, params.sensor)


def cold_start(key: Array, params: EnvParams, scenario: regimes.Scenario | None = None) -> EnvState:
    """An episode before its warm-up, which `advance` will run."""
    key_words = words(raw_key(key))
    if scenario is None:
        scenario = regimes.scenario_of(key_words, len(params.flows))
    book, zero = new_book(params.levels), jnp.int32(0)
    return EnvState(
        key=key_words,
        book=book,
        clocks=new_clocks(key_words, params.pace(book)),
        scenario=scenario,
        regime=regimes.first_regime(params.flows, scenario),
        belief=None if params.sensor.belief is None else new_belief(params.sensor.belief),
        account=money.new_account(),
        interval=_new_interval(over=params.warmup_events == 0),
        in_flight=Quotes(jnp.int32(-FAR), jnp.int32(FAR)),
        waiting=jnp.bool_(False),
        twice_mid=book.twice_mid,
        penalties=jnp.float32(0),
        events=jnp.int32(-params.warmup_events),
        last_event=params.events,
        decisions=zero,
        guarded=zero,
        elapsed=(zero, jnp.float32(0)),
    )


def bare_event(
    book: Book, clocks: Clocks, key: Words, params: EnvParams, buy_probability: Array
) -> tuple[Book, Clocks, Array, Array, Outcome]:
    """The market's next event, with no maker's clock: also its kind, its wait and its outcome."""
    pace = params.pace(book)
    kind, wait = materialise(upcoming(clocks, pace))
    clocks, event = tick(clocks, key, pace, kind, wait, buy_probability)
    book, outcome = book_step(book, event, params.shared)
    return book, clocks, kind, wait, outcome


def decide(state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array) -> EnvState:
    """Where `enabled`, send the quotes and begin a new interval."""
    enabled = materialise(enabled)
    quotes = Quotes(*(jnp.asarray(price, jnp.int32) for price in quotes))
    if params.delay_seconds is None:
        state = _arrive(state, quotes, params, enabled)
    else:
        in_flight = select(enabled, quotes, state.in_flight)
        state = state._replace(in_flight=in_flight, waiting=state.waiting | enabled)
    fraction = state.elapsed[1] + enabled * state.interval.seconds
    return state._replace(
        interval=select(enabled, _new_interval(over=False), state.interval),
        decisions=state.decisions + enabled,
        elapsed=(state.elapsed[0] + fraction.astype(jnp.int32), fraction - jnp.floor(fraction)),
    )


def advance(state: EnvState, params: EnvParams, pause_at: ArrayLike = FAR) -> EnvState:
    """One block of events, stopping early at a decision or after event number `pause_at`.

    A block holds at most one market order, so the regime and the belief move once, out here.
    """

    def slot(carry: tuple[EnvState, Array], _: None) -> tuple[tuple[EnvState, Array], None]:
        return _slot(*carry, params, pause_at), None

    (state, sign), _ = jax.lax.scan(slot, (state, jnp.int32(0)), length=params.slots)
    following = regimes.after_market_order(state.regime, params.flows, state.scenario)
    state = state._replace(regime=select(sign != 0, following, state.regime))
    if state.belief is None or params.sensor.belief is None:
        return state
    belief, _ = belief_step(state.belief, sign > 0, params.sensor.belief)
    return state._replace(belief=select(sign != 0, belief, state.belief))


def _slot(
    state: EnvState, sign: Array, params: EnvParams, pause_at: ArrayLike
) -> tuple[EnvState, Array]:
    """At most one event. `sign` is that of the block's market order, or 0 before it."""
    interval, warm = state.interval, state.events >= 0
    pace = params.pace(state.book)
    kind, wait = upcoming(state.clocks, pace)
    idle = interval.over | (state.events >= pause_at) | ((kind == Stream.MARKET) & (sign != 0))
    kind, wait = jnp.where(idle, NO_EVENT, kind), jnp.where(idle, 0.0, wait)
    if params.delay_seconds is not None:
        to_arrival = jnp.maximum(params.delay_seconds - interval.seconds, 0.0)
        arrives = materialise(state.waiting & ~idle & (to_arrival <= wait))
        kind, wait = jnp.where(arrives, NO_EVENT, kind), jnp.where(arrives, to_arrival, wait)
        state = _arrive(state, state.in_flight, params, arrives)
        state = state._replace(waiting=state.waiting & ~arrives)
    kind, wait = materialise((kind, wait))

    buy_probability = jnp.where(warm, state.regime.buy_probability, 0.5)
    clocks, event = tick(state.clocks, state.key, pace, kind, wait, buy_probability)
    book, outcome = book_step(state.book, event, params.shared)
    happened = kind != NO_EVENT
    trade = jnp.where(warm & (kind == Stream.MARKET), jnp.where(event.buy, 1, -1), 0)
    seconds, events = interval.seconds + jnp.where(warm, wait, 0.0), state.events + happened
    due = (seconds >= params.decision_seconds) | (events == 0) | (events >= state.last_event)
    after = state._replace(
        book=book,
        clocks=clocks,
        account=money.settle(state.account, outcome.fill, outcome.price, book.twice_mid, happened),
        interval=interval._replace(seconds=seconds, over=interval.over | (happened & due)),
        events=events,
        guarded=state.guarded + (warm & outcome.guarded),
    )
    return _rewarded(state, after, outcome.fill, trade, params), sign + trade


def _rewarded(
    before: EnvState, after: EnvState, fill: Array, trade: Array, params: EnvParams
) -> EnvState:
    if params.reward is None:
        return after
    happened = after.events > before.events
    counts = happened & (before.events >= 0)
    inventory, twice_mid = after.account.inventory, after.book.twice_mid
    closing = params.costs.closing * jnp.abs(inventory) * after.finished
    moment = money.Moment(
        fill=fill,
        edge=(after.account.twice_edge - before.account.twice_edge) / 2,
        drift=before.account.inventory * (twice_mid - before.twice_mid) / 2,
        pressure=before.account.inventory * trade,
        cost=params.costs.fee * jnp.abs(fill) + closing,
        inventory=inventory,
        decides=after.interval.over,
    )
    reward, discount = before.interval.reward, before.interval.discount
    earned = jnp.where(counts, params.reward(moment, params.weights), 0.0).astype(jnp.float32)
    return after._replace(
        interval=after.interval._replace(
            reward=reward + discount * earned,
            discount=jnp.where(counts, discount * params.discount, discount),
        ),
        twice_mid=jnp.where(happened, twice_mid, before.twice_mid),
        penalties=before.penalties + counts * money.penalty(moment, params.weights),
    )


def _arrive(state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array) -> EnvState:
    book = place(state.book, quotes, state.account.inventory, params.max_inventory, enabled)
    return state._replace(book=book)


def _new_interval(over: bool) -> Interval:
    return Interval(jnp.float32(0), jnp.float32(0), jnp.float32(1), jnp.bool_(over))
