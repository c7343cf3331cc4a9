"""Several makers in one book: against the plain book, the right values, and what users meet."""

import copy
import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fifo_book import ASK, BID, OTHER
from fifo_shared import SharedFifoBook

import rmm_jax as rmm
from rmm_jax.env import episode as env
from rmm_jax.env.state import seats
from rmm_jax.markets.santa_fe.clocks import tick, upcoming


def obeying(quotes, memory, view, key):
    return memory, quotes


def queues_of(book, side):
    """Every queue of the array book, in the plain book's terms."""
    own = book.bids if side == BID else book.asks
    signed = np.roll(book.cumulative, -int(book.origin))[: book.levels]
    totals = np.maximum(-signed, 0) if side == BID else np.maximum(signed, 0)[::-1]
    better = np.append(totals[1:], 0)
    queues = [[OTHER] * count for count in totals - better]
    orders = [
        (order.stamp, place, maker, order)
        for maker, ladder in enumerate(own.ladders)
        for place, order in enumerate(ladder)
        if order.quote >= 0
    ]
    for *_, maker, order in sorted(orders, key=lambda entry: entry[:2], reverse=True):
        queue, crowd_in_front = queues[order.quote], order.ahead - better[order.quote]
        assert crowd_in_front >= 0 and set(queue[:crowd_in_front]) <= {OTHER}
        queue.insert(crowd_in_front, maker)
    price_at = book.bid_price if side == BID else book.ask_price
    return {int(price_at(height)): queue for height, queue in enumerate(queues) if queue}


def agree(state, fifo):
    book, accounts = state.market.book, [maker.account for maker in state.makers]
    return (
        {side: queues_of(book, side) for side in (BID, ASK)} == fifo.queues
        and book.origin == fifo.low
        and [account.inventory for account in accounts] == fifo.inventories
        and [account.cash for account in accounts] == fifo.cashes
    )


@pytest.mark.core
@pytest.mark.parametrize(
    ("delays", "orders", "cancellation", "cancel_rate"),
    [
        ((0, 0, 0), 2, "shared", 0.25),
        pytest.param((0.3, 0, 0.1, 0.3), 1, "independent", 0.5, marks=pytest.mark.slow),
    ],
)
def test_makers_who_quote_ladder_and_take_agree_with_the_plain_book(
    delays, orders, cancellation, cancel_rate
):
    count, levels, cap = len(delays), 12, 4
    market = {"levels": levels, "limit_rate": 0.2, "market_rate": 0.5, "warmup_events": 0}
    market |= {"cancel_rate": cancel_rate, "cancellation": cancellation}
    maker = {"orders": orders, "max_inventory": cap, "delay_seconds": delays[0]}
    config = rmm.load_config("default", {"market": market, "maker": maker})
    puppet = rmm.Policy(obeying, rmm.Quotes(0, 0, take=0), sensor=rmm.Sensor(exact=True))
    rivals = [(puppet, delay) for delay in delays[1:]]
    params = rmm.env_params(config, events=10**6, rivals=rivals, reward=None).for_policy(puppet)

    @jax.jit
    def decide(state, quotes):
        puppets = [replace(puppet, params=own) for own in quotes[1:]]
        told = [replace(r, policy=p) for r, p in zip(params.rivals, puppets, strict=True)]
        views = [env.observe(*seat) for seat in seats(state, params)]
        return env.decide(state, quotes[0], replace(params, rivals=tuple(told)), True), views

    @jax.jit
    def one_slot(state):
        clocks, pace = state.market.clocks, params.market.pace(state.market.book)
        _, event = tick(clocks, state.key, pace, *upcoming(clocks, pace), jnp.float32(0.5))
        return env.slot(state, params, jnp.bool_(False))[0], event

    rng, fifo = (
        np.random.default_rng(1),
        SharedFifoBook(count, levels, cancellation == "shared", cap),
    )
    state = jax.device_get(jax.jit(env.reset)(rmm.episode_key(0, 0), params))
    firsts = set()
    for _ in range(200):
        bids = fifo.best(BID) - rng.integers(-1, 2, (count, orders))
        asks = fifo.best(ASK) + rng.integers(-1, 2, (count, orders))
        takes = rng.integers(-3, 4, count) * (rng.random(count) < 0.2)
        sent = [
            (bids[n].tolist(), asks[n].tolist(), int(takes[n]), fifo.best_without(n, side))
            for n, side in enumerate(np.where(takes > 0, ASK, BID))
        ]
        quotes = [rmm.Quotes(bids[n], asks[n], take=takes[n]) for n in range(count)]
        state, views = jax.device_get(decide(state, quotes))
        for number, view in enumerate(views):
            assert_view(view, fifo, number)

        outcomes = {}
        for order in itertools.permutations(n for n in range(count) if not delays[n]):
            outcomes[order] = copy.deepcopy(fifo)
            for number in order:
                outcomes[order].arrive(number, *sent[number])
        fitting = [order for order, outcome in outcomes.items() if agree(state, outcome)]
        assert fitting
        fifo, arrived = outcomes[fitting[0]], []
        if len(fitting) == 1 and len(outcomes) > 1:
            firsts.add(fitting[0])

        while not state.maker.interval.over:
            before = state
            state, event = jax.device_get(one_slot(state))
            if state.events > before.events:
                fifo.event(int(event.kind), bool(event.buy), float(event.pick))
            else:
                waited = [
                    a.waiting & ~b.waiting for a, b in zip(before.makers, state.makers, strict=True)
                ]
                (number,) = np.flatnonzero(waited).tolist()
                assert state.maker.interval.seconds == pytest.approx(delays[number])
                fifo.arrive(number, *sent[number])
                arrived.append(number)
            assert agree(state, fifo)
        assert [delays[number] for number in arrived] == sorted(filter(None, delays))
        if arrived:
            firsts.add(tuple(arrived))
    assert len(firsts) == (2 if any(delays) else 6)  # every order that the delays allow
    assert fifo.between_makers > 50 and fifo.guarded > 0


def assert_view(view, fifo, number):
    for side, seen in ((BID, view.bid), (ASK, view.ask)):
        rows = np.reshape([seen.queue, seen.ahead, seen.lead], (3, -1)).T
        live = list(map(tuple, rows[np.ravel(seen.live)].tolist()))
        assert (seen.depths.tolist(), live) == fifo.seen_by(number, side)
        assert seen.best == fifo.best(side)
    without = {price: len(q) - q.count(number) for price, q in fifo.queues[BID].items()}
    shown = zip(view.book.bid_prices.tolist(), view.book.bid_sizes.tolist(), strict=True)
    assert {p: n for p, n in shown if n} == {p: n for p, n in without.items() if n}
