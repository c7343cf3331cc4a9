"""One episode of one maker in any market, as pure functions.

The market makes a record of each step. The account, the objective and the sensor each fold it,
with state of their own, and the episode knows nothing of their insides.

Events run in blocks of a fixed number of slots. An episode that reaches its decision idles to
the end of the block, and one that has not carries on in the next, so a batch never waits for its
slowest member and the size of a block changes no result.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.env.params import EnvParams
from rmm_jax.env.released import old_state_field
from rmm_jax.maker.account import Account, new_account, settle
from rmm_jax.maker.objective import Tally
from rmm_jax.maker.sensor import Sensed
from rmm_jax.maker.view import View, with_signals
from rmm_jax.markets.interface import FAR, NOT_WHOLE, Quotes, Record, Scenario, Timing
from rmm_jax.markets.ladder import for_every_order
from rmm_jax.markets.regimes import scenario_of
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Words, raw_key, words
from rmm_jax.support.trees import select, update_where


class Interval(NamedTuple):
    """What has happened since the last decision."""

    seconds: Array
    reward: Array  # discounted event by event
    discount: Array  # gamma to the power of the events
    over: Array  # a decision is due, or the episode has ended


class EnvState(NamedTuple):
    key: Words
    market: Any  # the market's own state
    account: Account
    tally: Tally  # the objective's
    sensed: Sensed
    interval: Interval
    in_flight: Quotes  # decided and, if `waiting`, not yet in the book
    waiting: Array
    events: Array  # negative during the warm-up
    last_event: Array
    decisions: Array
    guarded: Array  # events at which the rule for thin books bound
    misquoted: Array  # the policy has given a NaN or a fraction, so no result counts
    elapsed: tuple[Array, Array]  # whole seconds and a fraction, up to the last decision

    @property
    def finished(self) -> Array:
        return self.events >= self.last_event

    @property
    def seconds(self) -> Array:
        return self.elapsed[0] + (self.elapsed[1] + self.interval.seconds)

    def __getattr__(self, name: str) -> Any:
        return old_state_field(self, name)


class Transition(NamedTuple):
    view: View
    reward: Array
    discount: Array
    truncated: Array  # a time limit and not a terminal state: bootstrap through it


def reset(key: Array, params: EnvParams, scenario: Scenario | None = None) -> EnvState:
    """An episode at its first decision. `key` is a JAX key, typed or raw."""
    state = cold_start(key, params, scenario)
    market = _by_kernel(params)(
        lambda cold, key, rules: rules.warm_up(cold, key), state.market, state.key, params.market
    )
    return state._replace(
        market=market,
        tally=params.objective.start(params.market.status(market).twice_mid, params.sensor),
        interval=_new_interval(over=True),
        events=jnp.int32(0),
    )


def step(state: EnvState, quotes: Quotes, params: EnvParams) -> tuple[EnvState, Transition]:
    """Quote, and run to the next decision. A finished episode stays as it is, with no reward."""
    ended = state.finished
    state = decide(state, quotes, params, ~ended)
    state = jax.lax.while_loop(lambda s: ~s.interval.over, lambda s: advance(s, params), state)
    state = state._replace(in_flight=Quotes(*state.in_flight))  # any take has arrived by now
    reward = jnp.where(state.misquoted, jnp.nan, jnp.where(ended, 0.0, state.interval.reward))
    discount = jnp.where(ended, 1.0, state.interval.discount)
    return state, Transition(observe(state, params), reward, discount, state.finished)


def observe(state: EnvState, params: EnvParams) -> View:
    market, sensor = params.market, params.sensor
    view = sensor.view(state.sensed, market, state.market, state.account.inventory)
    view = with_signals(view, market.signals(state.market, state.key))
    if sensor.clock:
        now, left = market.clock(state.market, state.seconds, state.last_event - state.events)
        view = view._replace(time_of_day=now, time_left=left)
    return view


def cold_start(key: Array, params: EnvParams, scenario: Scenario | None = None) -> EnvState:
    """An episode before its warm-up, which `advance` will run."""
    key_words, zero = words(raw_key(key)), jnp.int32(0)
    if scenario is None:
        scenario = scenario_of(key_words, params.market.families)
    market = params.market.start(key_words, scenario)
    return EnvState(
        key=key_words,
        market=market,
        account=new_account(params.market.wide, params.contract.inverse),
        tally=params.objective.start(params.market.status(market).twice_mid, params.sensor),
        sensed=params.sensor.start(),
        interval=_new_interval(over=params.market.warmup_events == 0),
        in_flight=for_every_order(Quotes(jnp.int32(-FAR), jnp.int32(FAR)), params.market.orders),
        waiting=jnp.bool_(False),
        events=jnp.int32(-params.market.warmup_events),
        last_event=full_length(market, params),
        decisions=zero,
        guarded=zero,
        misquoted=jnp.bool_(False),
        elapsed=(zero, jnp.float32(0)),
    )


def full_length(market_state: Any, params: EnvParams) -> Array:
    """The events of an episode that nobody cuts short."""
    return jnp.minimum(params.events, params.market.length(market_state))


def decide(state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array) -> EnvState:
    """Where `enabled`, send the quotes and begin a new interval."""
    enabled = materialise(enabled)
    quotes = for_every_order(quotes, params.market.orders)
    misquoted = jnp.any(quotes.bid == -NOT_WHOLE) | jnp.any(quotes.ask == NOT_WHOLE)
    if quotes.take is not None:
        book, misquoted = params.market.others(state.market), misquoted | (quotes.take == NOT_WHOLE)
        quotes = quotes._replace(
            limit=jnp.where(quotes.take > 0, book.ask_prices[0], book.bid_prices[0])
        )
    fraction = state.elapsed[1] + enabled * state.interval.seconds
    state = state._replace(
        tally=update_where(enabled, params.objective.after_decision(state.tally), state.tally),
        sensed=params.sensor.after_decision(state.sensed, enabled),
        interval=select(enabled, _new_interval(over=False), state.interval),
        decisions=state.decisions + enabled,
        misquoted=state.misquoted | (enabled & misquoted),
        elapsed=(state.elapsed[0] + fraction.astype(jnp.int32), fraction - jnp.floor(fraction)),
    )
    if params.delay_seconds is None:
        return _arrive(state, quotes, params, enabled)
    state = state if quotes.take is None else able_to_take(state)
    in_flight = select(enabled, quotes, state.in_flight)
    return state._replace(in_flight=in_flight, waiting=state.waiting | enabled)


def able_to_take(state: EnvState) -> EnvState:
    """With room for a take on its way. Only such a state compiles the work of taking."""
    if state.in_flight.take is not None:
        return state
    return state._replace(in_flight=state.in_flight._replace(take=jnp.int32(0), limit=jnp.int32(0)))


def next_block(
    state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array, pause_at: ArrayLike = FAR
) -> EnvState:
    """`decide`, then `advance`: the work that the Pallas kernel takes over."""
    quotes = for_every_order(quotes, params.market.orders)
    return _by_kernel(params)(_next_block, state, quotes, params, enabled, pause_at)


def advance(state: EnvState, params: EnvParams, pause_at: ArrayLike = FAR) -> EnvState:
    """One block of events, stopping early at a decision or after event number `pause_at`.

    A block holds at most one market order, so the slow work that follows one is done once.
    """

    def one(carry: tuple[EnvState, Array], _: None) -> tuple[tuple[EnvState, Array], None]:
        state, record = slot(carry[0], params, carry[1] != 0, pause_at)
        return (state, carry[1] + record.trade), None

    start = begin_block(state, params), jnp.int32(0)
    state, sign = jax.lax.scan(one, start, length=params.market.slots)[0]
    return after_trade(state, sign, params)


def begin_block(state: EnvState, params: EnvParams) -> EnvState:
    tally = params.objective.before_block(state.tally, params.sensor, state.sensed)
    return state._replace(tally=tally)


def after_trade(state: EnvState, sign: Array, params: EnvParams) -> EnvState:
    """The slow work that follows a market order. With a `sign` of 0 it changes nothing."""
    return state._replace(
        market=params.market.end_block(state.market, sign != 0),
        tally=params.objective.after_trade(state.tally, sign),
        sensed=params.sensor.after_trade(state.sensed, sign),
    )


def slot(
    state: EnvState, params: EnvParams, traded: Array, pause_at: ArrayLike = FAR
) -> tuple[EnvState, Record]:
    """One step of the market. If `traded`, a market order has to wait for `after_trade`."""
    market, interval, warm = params.market, state.interval, state.events >= 0
    timing = Timing(
        idle=interval.over | (state.events >= pause_at),
        traded=traded,
        warm=warm,
        elapsed=interval.seconds,
        decision_seconds=params.decision_seconds,
        delay_seconds=params.delay_seconds,
        waiting=state.waiting,
    )
    before = market.status(state.market)
    book, happening = market.step(state.market, state.key, timing)
    status, events = market.status(book), state.events + happening.event
    last = events >= state.last_event
    record = Record(
        warm=warm,
        event=happening.event & warm,
        moved=(happening.event | happening.arrives) & warm,
        trade=happening.trade,
        fill=happening.fill,
        price=happening.price,
        twice_mid=status.twice_mid,
        twice_lift=jnp.asarray(status.twice_lift),
        exit_spread=status.exit_spread,
        twice_move=jnp.int32(0),
        decides=interval.over | happening.due | (happening.event & ((events == 0) | last)),
        last=last,
    )
    state = _booked(state, record, params)
    state = state._replace(
        market=book,
        interval=state.interval._replace(
            seconds=interval.seconds + happening.seconds, over=record.decides
        ),
        events=events,
        guarded=state.guarded + happening.guarded,
    )
    if params.delay_seconds is not None:
        state = _arrive(state, state.in_flight, params, happening.arrives)
        state = state._replace(waiting=state.waiting & ~happening.arrives)
    record = record._replace(twice_move=market.status(state.market).twice_mid - before.twice_mid)
    return state._replace(sensed=params.sensor.after_event(state.sensed, record)), record


def _booked(state: EnvState, record: Record, params: EnvParams) -> EnvState:
    """The record, in the account and in the reward."""
    lot, interval = params.market.lot, state.interval
    tally, earned = params.objective.after_event(
        state.tally, record, state.account, params.fees, lot
    )
    if earned is not None:
        interval = interval._replace(
            reward=interval.reward + interval.discount * earned,
            discount=jnp.where(
                record.event, interval.discount * params.discount, interval.discount
            ),
        )
    return state._replace(
        account=settle(state.account, record, lot), tally=tally, interval=interval
    )


def _arrive(state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array) -> EnvState:
    if quotes.take is not None:
        state = _take(state, quotes.take * enabled, quotes.limit, params)
    cap, inventory = params.max_inventory * params.market.lot, state.account.inventory
    room = (cap - inventory, cap + inventory)
    return state._replace(market=params.market.quote(state.market, quotes, room, enabled))


def _take(state: EnvState, lots: Array, limit: Array, params: EnvParams) -> EnvState:
    market, cap, held = params.market, params.max_inventory, state.account.inventory
    shares = jnp.clip(lots, -2 * cap, 2 * cap) * market.lot
    shares = jnp.clip(shares, -cap * market.lot - held, cap * market.lot - held)
    book, fill, price = market.take(state.market, state.key, shares, limit)
    status, zero, no = market.status(state.market), jnp.int32(0), jnp.bool_(False)
    mid = status.twice_mid, jnp.asarray(status.twice_lift), status.exit_spread
    record = Record(~no, no, no, zero, fill, price, *mid, twice_move=zero, decides=no, last=no)
    tally, earned = params.objective.after_take(
        state.tally, record, state.account, params.fees, market.lot
    )
    interval = state.interval
    if earned is not None:
        interval = interval._replace(reward=interval.reward + interval.discount * earned)
    account = settle(state.account, record._replace(took=True), market.lot)
    return state._replace(market=book, account=account, tally=tally, interval=interval)


def _next_block(
    state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array, pause_at: ArrayLike
) -> EnvState:
    return advance(decide(state, quotes, params, enabled), params, pause_at)


def _by_kernel(params: EnvParams) -> Callable[..., Any]:
    """How to call `function(state, ...)`."""
    if params.kernel == "xla":
        return operator.call
    from rmm_jax.support.kernel import in_one_kernel  # Pallas is slow to load

    return in_one_kernel


def _new_interval(over: bool) -> Interval:
    return Interval(jnp.float32(0), jnp.float32(0), jnp.float32(1), jnp.bool_(over))
