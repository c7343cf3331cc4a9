"""One episode of one maker in any market, as pure functions.

Events run in blocks of a fixed number of slots. An episode that reaches its decision idles to
the end of the block, and one that has not carries on in the next, so a batch never waits for its
slowest member and the size of a block changes no result.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.env.params import EnvParams
from rmm_jax.maker import account as money
from rmm_jax.maker import recent
from rmm_jax.maker.belief import Belief, belief_step, calm_chance, new_belief
from rmm_jax.maker.view import View, look
from rmm_jax.markets.interface import FAR, NOT_WHOLE, Happening, Quotes, Scenario, Status, Timing
from rmm_jax.markets.ladder import for_every_order
from rmm_jax.markets.regimes import scenario_of
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Words, raw_key, words
from rmm_jax.support.trees import select


class Interval(NamedTuple):
    """What has happened since the last decision."""

    seconds: Array
    reward: Array  # discounted event by event
    discount: Array  # gamma to the power of the events
    over: Array  # a decision is due, or the episode has ended


class EnvState(NamedTuple):
    key: Words
    market: Any  # the market's own state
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
    misquoted: Array  # the policy has given a NaN or a fraction, so no result counts
    elapsed: tuple[Array, Array]  # whole seconds and a fraction, up to the last decision
    tracker: recent.Tracker | None
    marked: Array | None  # lots: the recent fills, whose markout the reward still counts

    @property
    def finished(self) -> Array:
        return self.events >= self.last_event

    @property
    def seconds(self) -> Array:
        return self.elapsed[0] + (self.elapsed[1] + self.interval.seconds)

    def __getattr__(self, name: str) -> Any:
        """The fields of the market's state, such as `book`, can be read from here too."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.market, name)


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
        interval=_new_interval(over=True),
        twice_mid=params.market.status(market).twice_mid,
        events=jnp.int32(0),
    )


def step(state: EnvState, quotes: Quotes, params: EnvParams) -> tuple[EnvState, Transition]:
    """Quote, and run to the next decision. A finished episode stays as it is, with no reward."""
    ended = state.finished
    state = decide(state, quotes, params, ~ended)
    state = jax.lax.while_loop(lambda s: ~s.interval.over, lambda s: advance(s, params)[0], state)
    reward, discount = select(ended, (0.0, 1.0), (state.interval.reward, state.interval.discount))
    return state, Transition(
        observe(state, params),
        jnp.where(state.misquoted, jnp.nan, jnp.asarray(reward)),
        jnp.asarray(discount),
        state.finished,
    )


def observe(state: EnvState, params: EnvParams) -> View:
    market, sensor = params.market, params.sensor
    inventory = money.whole_lots(state.account.inventory, market.lot)
    truth = market.status(state.market).true_bias if sensor.informed else None
    sides = market.show(state.market, sensor.depth)
    return look(*sides, inventory, state.belief, truth, state.tracker, sensor)


def cold_start(key: Array, params: EnvParams, scenario: Scenario | None = None) -> EnvState:
    """An episode before its warm-up, which `advance` will run."""
    key_words, zero = words(raw_key(key)), jnp.int32(0)
    if scenario is None:
        scenario = scenario_of(key_words, params.market.families)
    market = params.market.start(key_words, scenario)
    return EnvState(
        key=key_words,
        market=market,
        belief=None if params.sensor.belief is None else new_belief(params.sensor.belief),
        account=money.new_account(),
        interval=_new_interval(over=params.market.warmup_events == 0),
        in_flight=for_every_order(Quotes(jnp.int32(-FAR), jnp.int32(FAR)), params.market.orders),
        waiting=jnp.bool_(False),
        twice_mid=params.market.status(market).twice_mid,
        penalties=jnp.float32(0),
        events=jnp.int32(-params.market.warmup_events),
        last_event=full_length(market, params),
        decisions=zero,
        guarded=zero,
        misquoted=jnp.bool_(False),
        elapsed=(zero, jnp.float32(0)),
        tracker=recent.new_tracker() if params.sensor.recent else None,
        marked=None if params.still_marked is None else jnp.float32(0),
    )


def full_length(market_state: Any, params: EnvParams) -> Array:
    """The events of an episode that nobody cuts short."""
    return jnp.minimum(params.events, params.market.length(market_state))


def decide(state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array) -> EnvState:
    """Where `enabled`, send the quotes and begin a new interval."""
    enabled = materialise(enabled)
    quotes = for_every_order(quotes, params.market.orders)
    if params.delay_seconds is None:
        state = _arrive(state, quotes, params, enabled)
    else:
        in_flight = select(enabled, quotes, state.in_flight)
        state = state._replace(in_flight=in_flight, waiting=state.waiting | enabled)
    if state.tracker is not None:
        faded = recent.after_decision(state.tracker)
        state = state._replace(tracker=select(enabled, faded, state.tracker))
    if state.marked is not None and params.still_marked is not None:
        state = state._replace(marked=state.marked * jnp.where(enabled, params.still_marked, 1))
    misquoted = jnp.any(quotes.bid == -NOT_WHOLE) | jnp.any(quotes.ask == NOT_WHOLE)
    fraction = state.elapsed[1] + enabled * state.interval.seconds
    return state._replace(
        interval=select(enabled, _new_interval(over=False), state.interval),
        decisions=state.decisions + enabled,
        misquoted=state.misquoted | (enabled & misquoted),
        elapsed=(state.elapsed[0] + fraction.astype(jnp.int32), fraction - jnp.floor(fraction)),
    )


def next_block(
    state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array, pause_at: ArrayLike = FAR
) -> EnvState:
    """`decide`, then `advance`: the work that the Pallas kernel takes over."""
    quotes = for_every_order(quotes, params.market.orders)
    return _by_kernel(params)(_next_block, state, quotes, params, enabled, pause_at)


def advance(
    state: EnvState, params: EnvParams, pause_at: ArrayLike = FAR, *, logged: bool = False
) -> tuple[EnvState, Any]:
    """One block of events, stopping early at a decision or after event number `pause_at`.

    If `logged`, also gives each slot's `Happening` and `Status`. A block holds at most one market
    order, so the belief moves once, out here.
    """

    def twice_mid(state: EnvState) -> Array:
        return params.market.status(state.market).twice_mid

    def slot(carry: tuple[EnvState, Array, Array], _: None) -> tuple[Any, Any]:
        earlier, sign, travel = carry
        state, happening = _slot(earlier, sign != 0, params, pause_at)
        if state.tracker is not None:
            travel += jnp.abs(twice_mid(state) - twice_mid(earlier))
        log = (happening, params.market.status(state.market)) if logged else None
        return (state, sign + happening.trade, travel), log

    before, params, zero = state, _relieved(params, state.belief), jnp.int32(0)
    (state, sign, travel), log = jax.lax.scan(slot, (state, zero, zero), length=params.market.slots)
    if state.tracker is not None:
        rise = twice_mid(state) - twice_mid(before)
        tracker = recent.after_block(state.tracker, sign, rise, travel)
        state = state._replace(tracker=select(before.events >= 0, tracker, state.tracker))
    state = state._replace(market=params.market.end_block(state.market, sign != 0))
    if state.belief is not None and params.sensor.belief is not None:
        belief, _ = belief_step(state.belief, sign > 0, params.sensor.belief)
        state = state._replace(belief=select(sign != 0, belief, state.belief))
    return state, log


def _next_block(
    state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array, pause_at: ArrayLike
) -> EnvState:
    return advance(decide(state, quotes, params, enabled), params, pause_at)[0]


def _by_kernel(params: EnvParams) -> Callable[..., Any]:
    """How to call `function(state, ...)`."""
    if params.kernel == "xla":
        return operator.call
    from rmm_jax.support.kernel import in_one_kernel  # Pallas is slow to load

    return in_one_kernel


def _relieved(params: EnvParams, belief: Belief | None) -> EnvParams:
    """Inventory risks less in calm flow, so its penalty falls as the belief in calm grows."""
    if params.calm_relief is None or belief is None or params.sensor.belief is None:
        return params
    share = 1 - params.calm_relief * calm_chance(belief, params.sensor.belief)
    penalty = materialise(share * params.weights.inventory_penalty)
    return replace(params, weights=params.weights._replace(inventory_penalty=penalty))


def _slot(
    state: EnvState, traded: Array, params: EnvParams, pause_at: ArrayLike
) -> tuple[EnvState, Happening]:
    interval = state.interval
    timing = Timing(
        idle=interval.over | (state.events >= pause_at),
        traded=traded,
        warm=state.events >= 0,
        elapsed=interval.seconds,
        decision_seconds=params.decision_seconds,
        delay_seconds=params.delay_seconds,
        waiting=state.waiting,
    )
    market, happening = params.market.step(state.market, state.key, timing)
    status, events = params.market.status(market), state.events + happening.event
    begins_or_ends = happening.event & ((events == 0) | (events >= state.last_event))
    after = state._replace(
        market=market,
        account=money.settle(state.account, happening, status.twice_mid, params.market.lot),
        interval=interval._replace(
            seconds=interval.seconds + happening.seconds,
            over=interval.over | happening.due | begins_or_ends,
        ),
        events=events,
        guarded=state.guarded + happening.guarded,
    )
    if params.delay_seconds is not None:
        after = _arrive(after, after.in_flight, params, happening.arrives)
        after = after._replace(waiting=after.waiting & ~happening.arrives)
    return _rewarded(state, after, happening, status, params), happening


def _rewarded(
    before: EnvState, after: EnvState, happening: Happening, status: Status, params: EnvParams
) -> EnvState:
    if params.reward is None:
        return after
    counts = happening.event & (before.events >= 0)
    fill, held, inventory, twice_edge = (
        money.lots(shares, params.market.lot)
        for shares in (
            happening.fill.sum(dtype=jnp.int32),
            before.account.inventory,
            after.account.inventory,
            after.account.twice_edge - before.account.twice_edge,
        )
    )
    if params.others_mid:  # or a ladder is paid for the mid that its other orders prop up
        twice_edge -= fill * status.twice_lift
    closing = money.closing_cost(inventory, status, params.costs) * after.finished
    exposed = held if before.marked is None else before.marked
    moment = money.Moment(
        fill=fill,
        edge=twice_edge / 2,
        drift=exposed * (status.twice_mid - before.twice_mid) / 2,
        pressure=held * happening.trade,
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
        twice_mid=jnp.where(happening.event, status.twice_mid, before.twice_mid),
        marked=None if before.marked is None else before.marked + fill,
        penalties=before.penalties + counts * money.penalty(moment, params.weights),
    )


def _arrive(state: EnvState, quotes: Quotes, params: EnvParams, enabled: Array) -> EnvState:
    cap, inventory = params.max_inventory * params.market.lot, state.account.inventory
    room = (cap - inventory, cap + inventory)
    return state._replace(market=params.market.quote(state.market, quotes, room, enabled))


def _new_interval(over: bool) -> Interval:
    return Interval(jnp.float32(0), jnp.float32(0), jnp.float32(1), jnp.bool_(over))
