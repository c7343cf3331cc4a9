"""One episode of a maker, and of any rivals that it has, in any market, as pure functions.

Orders go into the market and records come out. The episode carries them across, and knows nothing
of the insides of the market, or of the maker's account, reward and observers.

Events run in blocks of a fixed number of slots. An episode that reaches its decision idles to
the end of the block, and one that has not carries on in the next, so a batch never waits for its
slowest member.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.env import arrivals, rivals
from rmm_jax.env import maker as makers
from rmm_jax.env.maker import MakerState
from rmm_jax.env.params import EnvParams
from rmm_jax.env.state import EnvState, facing, observe, seats
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import FAR, Orders, Quotes, Record, Scenario, Timing
from rmm_jax.markets.orders import as_quotes, orders_of
from rmm_jax.markets.regimes import scenario_of
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import raw_key, words


class Transition(NamedTuple):
    view: View
    reward: Array
    discount: Array
    truncated: Array  # a time limit and not a terminal state: bootstrap through it


class Records(NamedTuple):
    """All that one slot tells the first maker of events and of its own take, in order."""

    event: Record
    take: Record | None  # None unless the maker may take


def reset(key: Array, params: EnvParams, scenario: Scenario | None = None) -> EnvState:
    """An episode at its first decision. `key` is a JAX key, typed or raw."""
    state = cold_start(key, params, scenario)
    market = _by_kernel(params)(
        lambda cold, key, rules: rules.warm_up(cold, key), state.market, state.key, params.market
    )
    everyone = _new_makers(params, params.market.status(market).twice_mid, deciding=True)
    return state._replace(market=market, events=jnp.int32(0)).with_makers(everyone)


def step(state: EnvState, quotes: Quotes, params: EnvParams) -> tuple[EnvState, Transition]:
    """Quote, and run to the next decision. A finished episode stays as it is, with no reward."""
    quotes = as_quotes(quotes)
    # The work of taking is left out if these quotes cannot take. A tape keeps it all the same,
    # since a later step may take, and must then know what has filled the maker in this one.
    if quotes.take is not None or not params.market.replays:
        params = for_quotes(params, quotes)
    ended = state.finished
    state, rivals_quotes = rivals.consult(state, params, ~ended)
    params = rivals.ready_for(params, rivals_quotes)
    state = jax.lax.while_loop(
        lambda state: ~state.maker.interval.over,
        lambda state: advance(state, params),
        _send(state, [quotes, *rivals_quotes], params, ~ended),
    )
    interval = state.maker.interval
    reward = jnp.where(state.misquoted_by_any, jnp.nan, jnp.where(ended, 0.0, interval.reward))
    discount = jnp.where(ended, 1.0, interval.discount)
    return state, Transition(observe(state, params), reward, discount, state.finished)


def cold_start(key: Array, params: EnvParams, scenario: Scenario | None = None) -> EnvState:
    """An episode before its warm-up, which `advance` will run."""
    key_words = words(raw_key(key))
    if scenario is None:
        scenario = scenario_of(key_words, params.market.families)
    market = params.market.start(key_words, scenario)
    twice_mid = params.market.status(market).twice_mid
    maker, *rival_makers = _new_makers(params, twice_mid, params.market.warmup_events == 0)
    state = EnvState(
        key=key_words,
        market=market,
        maker=maker,
        events=jnp.int32(-params.market.warmup_events),
        last_event=full_length(market, params),
        guarded=jnp.int32(0),
        elapsed=(jnp.int32(0), jnp.float32(0)),
    )
    return rivals.seated(state, rival_makers, params)


def full_length(market_state: Any, params: EnvParams) -> Array:
    """The events of an episode that nobody cuts short."""
    return jnp.minimum(params.events, params.market.length(market_state))


def for_quotes(params: EnvParams, quotes: Quotes) -> EnvParams:
    """The work of taking is compiled only for quotes that can take."""
    return replace(params, taking=quotes.take is not None)


def decide(state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array) -> EnvState:
    """Where `enabled`, every maker sends its quotes, and a new interval begins."""
    state, rivals_quotes = rivals.consult(state, params, enabled)
    return _send(state, [quotes, *rivals_quotes], params, enabled)


def next_block(
    state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array, pause_at: ArrayLike = FAR
) -> EnvState:
    """`decide`, then `advance`. The quotes of every call must be the same policy's."""
    state, rivals_quotes = rivals.consult(state, params, enabled)
    params = rivals.ready_for(for_quotes(params, quotes), rivals_quotes)

    def block(state: EnvState, params: EnvParams, enabled: Array, pause_at: Any) -> EnvState:
        return advance(_send(state, [quotes, *rivals_quotes], params, enabled), params, pause_at)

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
    return state.with_makers(list(map(makers.before_block, state.makers, params.of_each_maker)))


def end_block(state: EnvState, sign: Array, params: EnvParams) -> EnvState:
    """The slow work that follows a market order. With a `sign` of 0 it changes nothing."""
    state = state._replace(market=params.market.end_block(state.market, sign != 0))
    pairs = zip(state.makers, params.of_each_maker, strict=True)
    return state.with_makers(
        [makers.after_trade(maker, sign, maker_params) for maker, maker_params in pairs]
    )


def slot(
    state: EnvState, params: EnvParams, traded: Array, pause_at: ArrayLike = FAR
) -> tuple[EnvState, Records]:
    """One step of the market, then any orders that arrive after it.

    If `traded`, a market order has to wait for `end_block`.
    """
    market, before = params.market, state.market
    interval, warm = state.maker.interval, state.events >= 0
    due = arrivals.next_due(state, params)
    idle = interval.over | (state.events >= pause_at)
    # To the other makers a take is a market order, and their beliefs must meet those in order.
    # So once this block has had one, quotes that may take wait for the next.
    if arrivals.rivals_take_late(params):
        idle |= traded & due.waiting
    timing = Timing(
        idle=idle,
        traded=traded,
        warm=warm,
        now=state.seconds,
        elapsed=interval.seconds,
        decision_seconds=params.decision_seconds,
        delay_seconds=due.delay_seconds,
        waiting=due.waiting,
        taking=params.taking,
    )
    book, happening = market.step(before, state.key, timing)
    fills = [happening.fill.shares, *happening.fill.rivals]
    statuses = [market.status(facing(book, params, number)) for number in range(len(fills))]
    state, take = arrivals.arrive_late(
        state._replace(market=book),
        fills,
        due.sender,
        happening.arrival_time,
        params,
        happening.arrives,
    )

    events = state.events + happening.event
    last = events >= state.last_event
    record = Record(
        warm=warm,
        event=happening.event & warm,
        moved=(happening.event | happening.arrives) & warm,
        trade=happening.market_order,
        fill=happening.fill.shares,
        price=happening.fill.price,
        twice_mid=statuses[0].twice_mid,
        twice_lift=jnp.asarray(statuses[0].twice_lift),
        exit_spread=statuses[0].exit_spread,
        twice_move=market.status(state.market).twice_mid - market.status(before).twice_mid,
        decides=interval.over | happening.due | (happening.event & ((events == 0) | last)),
        last=last,
        time=happening.time,
        trade_side=happening.trade.side,
        trade_price=happening.trade.price,
        trade_size=happening.trade.size,
    )
    seconds, everyone = interval.seconds + happening.seconds, []
    for maker, maker_params, fill, status in zip(
        state.makers, params.of_each_maker, fills, statuses, strict=True
    ):
        maker = maker._replace(
            interval=maker.interval._replace(seconds=seconds, over=record.decides)
        )
        own_record = record._replace(fill=fill, twice_lift=jnp.asarray(status.twice_lift))
        everyone.append(makers.after_record(maker, own_record, maker_params))
    state = state.with_makers(arrivals.after_take(everyone, take, params))
    state = state._replace(events=events, guarded=state.guarded + happening.guarded)
    return state, Records(record, None if take is None else arrivals.own_take(take, 0))


def _send(
    state: EnvState, all_quotes: Sequence[Quotes], params: EnvParams, enabled: Array
) -> EnvState:
    """`decide`, given every maker's quotes."""
    enabled = materialise(enabled)
    pairs = zip(seats(state, params), all_quotes, strict=True)
    all_orders, invalid = zip(*(_orders(*seat, quotes) for seat, quotes in pairs), strict=True)

    whole, fraction = state.elapsed
    fraction = fraction + enabled * state.maker.interval.seconds
    twice_later_mid = partial(params.market.twice_later_mid, state.market)
    everyone = [
        makers.after_decision(
            maker, all_orders[number], invalid[number], maker_params, enabled, twice_later_mid
        )
        for number, (maker, maker_params) in enumerate(
            zip(state.makers, params.of_each_maker, strict=True)
        )
    ]
    state = state.with_makers(everyone)._replace(
        elapsed=(whole + fraction.astype(jnp.int32), fraction - jnp.floor(fraction))
    )
    state = arrivals.with_turns(state, params, enabled)
    return arrivals.arrive_at_once(state, all_orders, params, enabled)


def _orders(state: EnvState, params: EnvParams, quotes: Quotes) -> tuple[Orders, Array]:
    """One maker's orders, and whether they are invalid. A take goes no further than it can see."""
    market, inventory = params.market, state.maker.account.inventory
    orders, invalid = orders_of(
        quotes, market.orders, market.lot, params.max_inventory, inventory, market.divisible
    )
    if orders.take is not None:
        book = market.others(state.market)
        limit = jnp.where(orders.take > 0, book.ask_prices[0], book.bid_prices[0])
        orders = orders._replace(limit=limit)
    return orders, invalid


def _new_makers(params: EnvParams, twice_mid: Array, deciding: bool) -> list[MakerState]:
    everyone = [
        makers.new_maker(maker_params, twice_mid, deciding) for maker_params in params.of_each_maker
    ]
    if len(arrivals.delayed(params)) > 1:
        return [maker._replace(turn=jnp.int32(0)) for maker in everyone]
    return everyone


def _by_kernel(params: EnvParams) -> Callable[..., Any]:
    """How to call `function(state, ...)`."""
    if params.kernel == "xla":
        return operator.call
    from rmm_jax.support.kernel import in_one_kernel  # Pallas is slow to load

    return in_one_kernel
