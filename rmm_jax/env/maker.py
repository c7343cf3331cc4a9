"""One maker in an episode: all its state, and the one function that tells it of a record."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.env.params import EnvParams
from rmm_jax.maker.account import Account, new_account, settle
from rmm_jax.maker.objective import Tally, TwiceLaterMid
from rmm_jax.maker.sensor import Sensed
from rmm_jax.markets.interface import Orders, Record
from rmm_jax.markets.orders import no_orders
from rmm_jax.support.trees import select, update_where


class Interval(NamedTuple):
    """What has happened since the last decision."""

    seconds: Array
    reward: Array  # discounted event by event
    discount: Array  # gamma to the power of the events
    over: Array  # a decision is due, or the episode has ended


class MakerState(NamedTuple):
    """Its resting orders are in the market's state, since they are part of the book."""

    account: Account
    tally: Tally  # the objective's
    sensed: Sensed  # the observers' memories
    interval: Interval
    in_flight: Orders | None  # the last that were sent; None if orders have no delay
    waiting: Array  # they are not yet in the book
    decisions: Array
    misquoted: Array  # the policy has given invalid quotes, so no result counts
    turn: Any = None  # if several makers' orders have delays: how many arrive before its own


def new_maker(params: EnvParams, twice_mid: Array, deciding: bool) -> MakerState:
    market = params.market
    return MakerState(
        account=new_account(market.wide, params.contract.inverse, params.sensor.exact),
        tally=params.objective.start(twice_mid, params.sensor),
        sensed=params.sensor.start(),
        interval=_new_interval(over=deciding),
        in_flight=None if params.delay_seconds is None else no_orders(market.orders),
        waiting=jnp.bool_(False),
        decisions=jnp.int32(0),
        misquoted=jnp.bool_(False),
    )


def after_record(
    maker: MakerState, record: Record, params: EnvParams, *, rivals_take: bool = False
) -> MakerState:
    """Every event and every fill reaches the account, the reward and the observers this way."""
    lot, interval = params.market.lot, maker.interval
    tally, earned = params.objective.after_record(
        maker.tally, record, maker.account, params.fees, lot, rivals_take
    )
    if earned is not None:
        discounted = interval.discount * params.discount
        interval = interval._replace(
            reward=interval.reward + interval.discount * earned,
            discount=jnp.where(record.event, discounted, interval.discount),
        )
    return maker._replace(
        account=settle(maker.account, record, lot),
        tally=tally,
        sensed=params.sensor.after_event(maker.sensed, record),
        interval=interval,
    )


def after_decision(
    maker: MakerState,
    orders: Orders,
    invalid: Array,
    params: EnvParams,
    enabled: Array,
    twice_later_mid: TwiceLaterMid,
) -> MakerState:
    """Where `enabled`, a new interval begins, and orders that have a delay are on their way."""
    tally = params.objective.after_decision(maker.tally, twice_later_mid)
    maker = maker._replace(
        tally=update_where(enabled, tally, maker.tally),
        sensed=params.sensor.after_decision(maker.sensed, enabled),
        interval=select(enabled, _new_interval(over=False), maker.interval),
        decisions=maker.decisions + enabled,
        misquoted=maker.misquoted | (enabled & invalid),
    )
    if maker.in_flight is None:
        return maker
    if orders.take is None:
        orders = orders._replace(take=jnp.int32(0), limit=maker.in_flight.limit)
    return maker._replace(
        in_flight=update_where(enabled, orders, maker.in_flight), waiting=maker.waiting | enabled
    )


def before_block(maker: MakerState, params: EnvParams) -> MakerState:
    tally = params.objective.before_block(maker.tally, params.sensor, maker.sensed)
    return maker._replace(tally=tally)


def after_trade(maker: MakerState, sign: Array, params: EnvParams) -> MakerState:
    return maker._replace(
        tally=params.objective.after_trade(maker.tally, sign),
        sensed=params.sensor.after_trade(maker.sensed, sign),
    )


def _new_interval(over: bool) -> Interval:
    return Interval(jnp.float32(0), jnp.float32(0), jnp.float32(1), jnp.bool_(over))
