"""One episode of one maker in any market, as pure functions.

Orders go into the market and records come out. The episode carries them across, and knows nothing
of the insides of the market, or of the maker's account, reward and observers.

Events run in blocks of a fixed number of slots. An episode that reaches its decision idles to
the end of the block, and one that has not carries on in the next, so a batch never waits for its
slowest member.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.env import maker as makers
from rmm_jax.env.maker import MakerState
from rmm_jax.env.params import EnvParams
from rmm_jax.env.released import as_quotes, with_old_state_fields
from rmm_jax.maker.account import marked
from rmm_jax.maker.view import View, with_signals
from rmm_jax.markets.interface import FAR, Orders, Quotes, Record, Scenario, Timing
from rmm_jax.markets.orders import orders_of
from rmm_jax.markets.regimes import scenario_of
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Words, raw_key, words


@with_old_state_fields
class EnvState(NamedTuple):
    key: Words
    market: Any  # the market's own state
    maker: MakerState
    events: Array  # negative during the warm-up
    last_event: Array
    guarded: Array  # events at which the rule for thin books bound
    elapsed: tuple[Array, Array]  # whole seconds and a fraction, up to the last decision

    @property
    def finished(self) -> Array:
        return self.events >= self.last_event

    @property
    def seconds(self) -> Array:
        whole, fraction = self.elapsed
        return whole + (fraction + self.maker.interval.seconds)


class Transition(NamedTuple):
    view: View
    reward: Array
    discount: Array
    truncated: Array  # a time limit and not a terminal state: bootstrap through it


class Records(NamedTuple):
    """All that one slot tells, in the order in which it happened."""

    event: Record
    take: Record | None  # None unless the maker may take


def reset(key: Array, params: EnvParams, scenario: Scenario | None = None) -> EnvState:
    """An episode at its first decision. `key` is a JAX key, typed or raw."""
    state = cold_start(key, params, scenario)
    market = _by_kernel(params)(
        lambda cold, key, rules: rules.warm_up(cold, key), state.market, state.key, params.market
    )
    maker = makers.new_maker(params, params.market.status(market).twice_mid, deciding=True)
    return state._replace(market=market, maker=maker, events=jnp.int32(0))


def step(state: EnvState, quotes: Quotes, params: EnvParams) -> tuple[EnvState, Transition]:
    """Quote, and run to the next decision. A finished episode stays as it is, with no reward."""
    quotes = as_quotes(quotes)
    # A later step may take, and then a tape must know what has filled the maker in this one.
    if quotes.take is not None or not params.market.replays:
        params = for_quotes(params, quotes)
    ended = state.finished
    state = jax.lax.while_loop(
        lambda state: ~state.maker.interval.over,
        lambda state: advance(state, params),
        decide(state, quotes, params, ~ended),
    )
    interval = state.maker.interval
    reward = jnp.where(state.maker.misquoted, jnp.nan, jnp.where(ended, 0.0, interval.reward))
    discount = jnp.where(ended, 1.0, interval.discount)
    return state, Transition(observe(state, params), reward, discount, state.finished)


def observe(state: EnvState, params: EnvParams) -> View:
    """What `params.sensor` shows. For a policy's own view, use `params.for_policy(policy)`."""
    market, sensor, account = params.market, params.sensor, state.maker.account
    pnl = None
    if sensor.exact:
        ticks = marked(account, market.status(state.market).twice_mid) - params.fees.paid(account)
        pnl = params.contract.money(ticks, account).astype(jnp.float32)
    view = sensor.view(
        state.maker.sensed, market, state.market, account.inventory, pnl, account.entry_price
    )
    view = with_signals(view, market.signals(state.market, state.key))
    if sensor.clock:
        now, left = market.clock(state.market, state.seconds, state.last_event - state.events)
        view = view.with_fields(time_of_day=now, time_left=left)
    return view


def cold_start(key: Array, params: EnvParams, scenario: Scenario | None = None) -> EnvState:
    """An episode before its warm-up, which `advance` will run."""
    key_words = words(raw_key(key))
    if scenario is None:
        scenario = scenario_of(key_words, params.market.families)
    market = params.market.start(key_words, scenario)
    twice_mid = params.market.status(market).twice_mid
    return EnvState(
        key=key_words,
        market=market,
        maker=makers.new_maker(params, twice_mid, deciding=params.market.warmup_events == 0),
        events=jnp.int32(-params.market.warmup_events),
        last_event=full_length(market, params),
        guarded=jnp.int32(0),
        elapsed=(jnp.int32(0), jnp.float32(0)),
    )


def full_length(market_state: Any, params: EnvParams) -> Array:
    """The events of an episode that nobody cuts short."""
    return jnp.minimum(params.events, params.market.length(market_state))


def for_quotes(params: EnvParams, quotes: Quotes) -> EnvParams:
    """The work of taking is compiled only for quotes that can take."""
    return replace(params, taking=quotes.take is not None)


def decide(state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array) -> EnvState:
    """Where `enabled`, send the quotes and begin a new interval."""
    market, enabled = params.market, materialise(enabled)
    inventory = state.maker.account.inventory
    orders, invalid = orders_of(
        quotes, market.orders, market.lot, params.max_inventory, inventory, market.divisible
    )
    if orders.take is not None:
        book = market.others(state.market)
        limit = jnp.where(orders.take > 0, book.ask_prices[0], book.bid_prices[0])
        orders = orders._replace(limit=limit)

    whole, fraction = state.elapsed
    fraction = fraction + enabled * state.maker.interval.seconds
    state = state._replace(
        maker=makers.after_decision(state.maker, orders, invalid, params, enabled),
        elapsed=(whole + fraction.astype(jnp.int32), fraction - jnp.floor(fraction)),
    )
    if params.delay_seconds is not None:
        return state
    book, take = _arrival(
        state.market, state.key, orders, inventory, state.seconds, params, enabled
    )
    maker = state.maker if take is None else makers.after_record(state.maker, take, params)
    return state._replace(market=book, maker=maker)


def next_block(
    state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array, pause_at: ArrayLike = FAR
) -> EnvState:
    """`decide`, then `advance`. The quotes of every call must be the same policy's."""
    params = for_quotes(params, quotes)

    def block(state: EnvState, params: EnvParams, enabled: Array, pause_at: Any) -> EnvState:
        return advance(decide(state, quotes, params, enabled), params, pause_at)

    return _by_kernel(params)(block, state, params, enabled, pause_at)


def advance(state: EnvState, params: EnvParams, pause_at: ArrayLike = FAR) -> EnvState:
    """One block of events, stopping early at a decision or after event number `pause_at`.

    A block holds at most one market order, so the slow work that follows one is done once.
    """

    def one_slot(carry: tuple[EnvState, Array], _: None) -> tuple[tuple[EnvState, Array], None]:
        state, sign = carry
        state, records = slot(state, params, sign != 0, pause_at)
        return (state, sign + records.event.trade), None

    start = begin_block(state, params), jnp.int32(0)
    (state, sign), _ = jax.lax.scan(one_slot, start, length=params.market.slots)
    return end_block(state, sign, params)


def begin_block(state: EnvState, params: EnvParams) -> EnvState:
    return state._replace(maker=makers.before_block(state.maker, params))


def end_block(state: EnvState, sign: Array, params: EnvParams) -> EnvState:
    """The slow work that follows a market order. With a `sign` of 0 it changes nothing."""
    return state._replace(
        market=params.market.end_block(state.market, sign != 0),
        maker=makers.after_trade(state.maker, sign, params),
    )


def slot(
    state: EnvState, params: EnvParams, traded: Array, pause_at: ArrayLike = FAR
) -> tuple[EnvState, Records]:
    """One step of the market, then any orders that arrive after it.

    If `traded`, a market order has to wait for `end_block`.
    """
    market, maker = params.market, state.maker
    interval, warm = maker.interval, state.events >= 0
    timing = Timing(
        idle=interval.over | (state.events >= pause_at),
        traded=traded,
        warm=warm,
        now=state.seconds,
        elapsed=interval.seconds,
        decision_seconds=params.decision_seconds,
        delay_seconds=params.delay_seconds,
        waiting=maker.waiting,
        taking=params.taking,
    )
    book, happening = market.step(state.market, state.key, timing)
    status = market.status(book)

    take = None
    if maker.in_flight is not None:
        orders = maker.in_flight if params.taking else maker.in_flight._replace(take=None)
        inventory = maker.account.inventory + happening.fill.shares.sum(dtype=jnp.int32)
        time, arrives = happening.arrival_time, happening.arrives
        book, take = _arrival(book, state.key, orders, inventory, time, params, arrives)
        maker = maker._replace(waiting=maker.waiting & ~arrives)

    events = state.events + happening.event
    last = events >= state.last_event
    record = Record(
        warm=warm,
        event=happening.event & warm,
        moved=(happening.event | happening.arrives) & warm,
        trade=happening.market_order,
        fill=happening.fill.shares,
        price=happening.fill.price,
        twice_mid=status.twice_mid,
        twice_lift=jnp.asarray(status.twice_lift),
        exit_spread=status.exit_spread,
        twice_move=market.status(book).twice_mid - market.status(state.market).twice_mid,
        decides=interval.over | happening.due | (happening.event & ((events == 0) | last)),
        last=last,
        time=happening.time,
        trade_side=happening.trade.side,
        trade_price=happening.trade.price,
        trade_size=happening.trade.size,
    )
    interval = interval._replace(seconds=interval.seconds + happening.seconds, over=record.decides)
    maker = makers.after_record(maker._replace(interval=interval), record, params)
    if take is not None:
        maker = makers.after_record(maker, take, params)
    state = state._replace(
        market=book, maker=maker, events=events, guarded=state.guarded + happening.guarded
    )
    return state, Records(record, take)


def _arrival(
    book: Any,
    key: Words,
    orders: Orders,
    inventory: Array,
    time: Array,
    params: EnvParams,
    enabled: Array,
) -> tuple[Any, Record | None]:
    """Where `enabled`, orders reach the market, the take first. Also gives that take's record."""
    market, record = params.market, None
    cap = params.max_inventory * market.lot
    if orders.take is not None:
        status = market.status(book)
        shares = jnp.clip(orders.take, -cap - inventory, cap - inventory)
        book, fill = market.take(book, key, shares, orders.limit, enabled)
        taken = fill.shares.sum(dtype=jnp.int32)
        inventory += taken
        record = Record(
            warm=jnp.bool_(True),
            event=jnp.bool_(False),
            moved=taken != 0,
            trade=jnp.int32(0),
            fill=fill.shares,
            price=fill.price,
            twice_mid=status.twice_mid,
            twice_lift=jnp.asarray(status.twice_lift),
            exit_spread=status.exit_spread,
            twice_move=jnp.int32(0),
            decides=jnp.bool_(False),
            last=jnp.bool_(False),
            took=np.True_,
            time=time,
        )
    return market.quote(book, orders, (cap - inventory, cap + inventory), enabled), record


def _by_kernel(params: EnvParams) -> Callable[..., Any]:
    """How to call `function(state, ...)`."""
    if params.kernel == "xla":
        return operator.call
    from rmm_jax.support.kernel import in_one_kernel  # Pallas is slow to load

    return in_one_kernel
