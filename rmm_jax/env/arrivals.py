"""Orders reaching the market: whose come first, and what their takes do to every maker."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.env import maker as makers
from rmm_jax.env.maker import MakerState
from rmm_jax.env.params import EnvParams
from rmm_jax.env.state import EnvState, facing
from rmm_jax.markets.interface import Fill, Orders, Record, Status
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Stream, Words, draw
from rmm_jax.support.trees import chosen, select, swapped, zero_unless

_DRAWS_FOR_A_DECISION = 4  # of two words each, which is a word for each of the most makers


class Sent(NamedTuple):
    orders: Orders
    inventory: Array  # its maker's, on arrival


class Take(NamedTuple):
    """The take among one maker's orders, which may have traded nothing."""

    taker: Any  # that maker's number
    fill: Fill
    statuses: list[Status]  # before it, as each maker has it
    time: Array


class Due(NamedTuple):
    """The next orders to arrive, of those that have a delay."""

    sender: Any
    waiting: Array  # whether any are on their way
    delay_seconds: Array | None


def delayed(params: EnvParams) -> list[int]:
    """The numbers of the makers whose orders have a delay."""
    delays = [maker_params.delay_seconds for maker_params in params.of_each_maker]
    return [number for number, delay in enumerate(delays) if delay is not None]


def with_turns(state: EnvState, params: EnvParams, enabled: Array) -> EnvState:
    """Where `enabled`, settle the order in which the quotes just sent with a delay will arrive."""
    senders, everyone = delayed(params), state.makers
    if len(senders) < 2:
        return state
    for number, turn in _turns(state, params, senders).items():
        maker = everyone[number]
        everyone[number] = maker._replace(turn=jnp.where(enabled, turn, maker.turn))
    return state.with_makers(everyone)


def arrive_at_once(
    state: EnvState, orders: Sequence[Orders], params: EnvParams, enabled: Array
) -> EnvState:
    """Where `enabled`, place the orders of every maker that has no delay."""
    senders = [number for number in range(len(orders)) if number not in delayed(params)]
    if not senders:
        return state
    turns, moves = _turns(state, params, senders), []
    for turn in range(len(senders)):
        sender: Any = senders[0]
        for number in senders[1:]:
            sender = jnp.where(turns[number] == turn, number, sender)
        sent = {n: Sent(orders[n], state.makers[n].account.inventory) for n in senders}
        book, take = _arrive(state.market, state.key, sent, sender, state.seconds, params, enabled)
        if params.rivals:
            before, after = params.market.status(state.market), params.market.status(book)
            moves.append((sender, after.twice_mid - before.twice_mid))
        state = state._replace(market=book).with_makers(after_take(state.makers, take, params))
    return _after_moves(state, moves, params) if moves else state


def next_due(state: EnvState, params: EnvParams) -> Due:
    senders = delayed(params) or [0]
    everyone, all_params = state.makers, params.of_each_maker
    first, *rest = (Due(n, everyone[n].waiting, all_params[n].delay_seconds) for n in senders)
    first_turn = everyone[senders[0]].turn
    for due in rest:
        turn = everyone[due.sender].turn
        sooner = due.waiting & (~first.waiting | (turn < first_turn))
        first, first_turn = select(sooner, (due, turn), (first, first_turn))
    return materialise(first) if rest else first


def arrive_late(
    state: EnvState,
    fills: Sequence[Array],
    sender: Any,
    time: Array,
    params: EnvParams,
    enabled: Array,
) -> tuple[EnvState, Take | None]:
    """Where `enabled`, place the orders that `sender` has on their way.

    `fills` are each maker's in this step, of which its account has yet to hear.
    """
    everyone, all_params, sent = state.makers, params.of_each_maker, {}
    for number in delayed(params):
        maker: Any = everyone[number]
        orders = (
            maker.in_flight if all_params[number].taking else maker.in_flight._replace(take=None)
        )
        sent[number] = Sent(orders, maker.account.inventory + fills[number].sum(dtype=jnp.int32))
    if not sent:
        return state, None
    book, take = _arrive(state.market, state.key, sent, sender, time, params, enabled)
    for number in sent:
        arrived = enabled if len(sent) == 1 else enabled & (sender == number)
        everyone[number] = everyone[number]._replace(waiting=everyone[number].waiting & ~arrived)
    return state._replace(market=book).with_makers(everyone), take


def rivals_take_late(params: EnvParams) -> bool:
    """Whether one maker's take can reach another between two events."""
    all_params = params.of_each_maker
    return bool(params.rivals) and any(all_params[number].taking for number in delayed(params))


def after_take(
    everyone: Sequence[MakerState], take: Take | None, params: EnvParams
) -> list[MakerState]:
    """The taker's fill is its own. To the rest, it is a market order that may have filled them."""
    if take is None:
        return list(everyone)
    told = []
    for number, (maker, maker_params) in enumerate(
        zip(everyone, params.of_each_maker, strict=True)
    ):
        maker = makers.after_record(maker, own_take(take, number), maker_params)
        if params.rivals:
            record = _rivals_take(take, number)
            maker = makers.after_record(maker, record, maker_params, rivals_take=True)
            maker = makers.after_trade(maker, record.trade, maker_params)
        told.append(maker)
    return told


def own_take(take: Take, number: int) -> Record:
    """What maker `number` took."""
    shares = take.fill.shares
    if take.fill.rivals:
        shares = jnp.where(take.taker == number, shares, 0)
    moved = shares.sum(dtype=jnp.int32) != 0
    record = _between_events(take.statuses[number], take.time)
    return record._replace(moved=moved, fill=shares, price=take.fill.price, took=np.True_)


def _rivals_take(take: Take, number: int) -> Record:
    """What another maker took, from maker `number` or from anyone else."""
    fill = take.fill
    # The fill is as the taker has it, with the first maker in the taker's own place.
    lost = swapped([fill.shares, *fill.rivals], take.taker)[number]
    taken, lost = zero_unless(take.taker != number, (fill.shares, lost))
    return _between_events(take.statuses[number], take.time)._replace(
        moved=taken != 0,
        trade=jnp.sign(taken),
        fill=lost,
        price=fill.price,
        trade_side=jnp.sign(taken),
        trade_price=jnp.where(taken != 0, fill.price, 0).astype(jnp.float32),
        trade_size=jnp.abs(taken),
    )


def _arrive(
    book: Any,
    key: Words,
    sent: Mapping[int, Sent],
    sender: Any,
    time: Array,
    params: EnvParams,
    enabled: Array,
) -> tuple[Any, Take | None]:
    """Where `enabled`, the orders of `sender` reach the market, the take first."""
    market, take = params.market, None
    orders, inventory = chosen(sender, _alike(sent))
    cap = params.max_inventory * market.lot
    senders_book = facing(book, params, sender)
    if orders.take is not None:
        numbers = range(1 + len(params.rivals))
        statuses = [market.status(facing(book, params, number)) for number in numbers]
        shares = jnp.clip(orders.take, -cap - inventory, cap - inventory)
        senders_book, fill = market.take(senders_book, key, shares, orders.limit, enabled)
        inventory += fill.shares.sum(dtype=jnp.int32)
        take = Take(sender, fill, statuses, time)
    senders_book = market.quote(senders_book, orders, (cap - inventory, cap + inventory), enabled)
    return facing(senders_book, params, sender), take


def _alike(sent: Mapping[int, Sent]) -> dict[int, Sent]:
    """Either all have a take, or none has."""
    anyone_takes = any(orders.take is not None for orders, _ in sent.values())
    alike = {}
    for number, (orders, inventory) in sent.items():
        if orders.take is None:
            nothing = jnp.int32(0) if anyone_takes else None
            orders = orders._replace(take=nothing, limit=nothing)
        alike[number] = Sent(orders, inventory)
    return alike


def _turns(state: EnvState, params: EnvParams, senders: Sequence[int]) -> dict[int, Any]:
    """For each sender, how many of them arrive before it: by delay, and among equals by lot."""
    if len(senders) == 1:
        return {senders[0]: 0}
    first_draw = _DRAWS_FOR_A_DECISION * state.maker.decisions
    lots: list[Array] = []
    while len(lots) < len(senders):
        lots += materialise(draw(state.key, Stream.TURN, first_draw + len(lots) // 2))
    lot_of = dict(zip(senders, lots, strict=False))
    all_params = params.of_each_maker
    turns = dict.fromkeys(senders, jnp.int32(0))
    for one, other in itertools.combinations(senders, 2):
        one_is_first = lot_of[one] <= lot_of[other]
        delay, others_delay = all_params[one].delay_seconds, all_params[other].delay_seconds
        if delay is not None and others_delay is not None:
            one_is_first = jnp.where(delay == others_delay, one_is_first, delay < others_delay)
        turns[one] += ~one_is_first
        turns[other] += one_is_first
    return materialise(turns)


def _after_moves(state: EnvState, moves: list[tuple[Any, Array]], params: EnvParams) -> EnvState:
    """Tell each maker's observers how far its rivals' quotes, with no delay, have moved the mid.

    `moves` has a sender and twice a move. A maker that is alone hears of none of its own either.
    """
    told = []
    for number, (maker, maker_params) in enumerate(
        zip(state.makers, params.of_each_maker, strict=True)
    ):
        status = params.market.status(facing(state.market, params, number))
        move = sum((jnp.where(sender == number, 0, move) for sender, move in moves), jnp.int32(0))
        record = _between_events(status, state.seconds)._replace(moved=move != 0, twice_move=move)
        told.append(maker._replace(sensed=maker_params.sensor.after_event(maker.sensed, record)))
    return state.with_makers(told)


def _between_events(status: Status, time: Array) -> Record:
    """A record in which nothing happens."""
    return Record(
        warm=jnp.bool_(True),
        event=jnp.bool_(False),
        moved=jnp.bool_(False),
        trade=jnp.int32(0),
        fill=jnp.int32(0),
        price=jnp.int32(0),
        twice_mid=status.twice_mid,
        twice_lift=jnp.asarray(status.twice_lift),
        exit_spread=status.exit_spread,
        twice_move=jnp.int32(0),
        decides=jnp.bool_(False),
        last=jnp.bool_(False),
        time=time,
    )
