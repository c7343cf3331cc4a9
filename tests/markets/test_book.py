"""Drawn positions, and the array book against the order-by-order one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fifo_book import ASK, BID, CANCEL, LIMIT, MAKER, MARKET, OTHER, FifoBook
from jax.extend.random import threefry_2x32

from rmm_jax import HOLD, WITHDRAW, Event, Quotes, book_step, new_book, quotes_from_offsets
from rmm_jax.maker.view import look
from rmm_jax.markets.orders import orders_of
from rmm_jax.markets.santa_fe.book import Book, Resting, Side
from rmm_jax.markets.santa_fe.own_orders import place, show
from rmm_jax.support.draws import Purpose, draw, episode_key, words

pytestmark = pytest.mark.core
step = jax.jit(book_step, static_argnums=2)


def drawn(picture, orders=1):
    """Levels from low to high. In a queue the oldest comes first: o is another's, M the maker's."""
    bids, asks = (half.split() for half in picture.split("|"))
    levels = len(bids) + len(asks)
    sides, totals = [], []
    for queues in (bids, asks[::-1]):
        counts = [queue.count("o") for queue in queues]
        totals.append(np.cumsum(counts[::-1])[::-1])
        line = [(h, who) for h in reversed(range(len(queues))) for who in queues[h].strip(".")]
        places = [place for place, (_, who) in enumerate(line) if who == "M"]
        own = [(line[place][0], place - k) for k, place in enumerate(places)] + [(-1, 0)] * orders
        first, *deeper = (Resting(*map(jnp.int32, order)) for order in own[:orders])
        best = max(h for h, count in enumerate(counts) if count)
        sides.append(Side(jnp.int32(best), jnp.int32(sum(counts)), *first[:2], tuple(deeper)))
    cumulative = jnp.array([*-totals[0], *totals[1][::-1]], jnp.int16)
    return Book(cumulative, jnp.int32(0), *sides, levels)


def picture_of(book):
    """Every level's queue, from the window's lowest price up."""
    signed = np.roll(book.cumulative, -int(book.origin))[: book.levels]
    halves = []
    for side, totals in (
        (book.bids, np.maximum(-signed, 0)),
        (book.asks, np.maximum(signed, 0)[::-1]),
    ):
        better = np.append(totals[1:], 0)
        queues = ["o" * count for count in totals - better]
        for height, ahead, _ in (order for order in reversed(side.ladder) if order.quote >= 0):
            front = ahead - better[height]
            assert 0 <= front <= queues[height].count("o") and "M" not in queues[height][:front]
            queues[height] = queues[height][:front] + "M" + queues[height][front:]
        halves.append(queues)
    return " ".join(bid + ask or "." for bid, ask in zip(halves[0], halves[1][::-1], strict=True))


def view_of(book, inventory=0):
    return look(*show(book, 1), jnp.int32(inventory))


@jax.jit
def quote(book, bid, ask, inventory=0, cap=8):
    room = (cap - inventory, cap + inventory)
    quotes = quotes_from_offsets(view_of(book), bid, ask)
    orders, _ = orders_of(quotes, len(book.bids.ladder), 1, cap, inventory)
    return place(book, orders, room, True)


@pytest.mark.parametrize(
    ("before", "event", "after", "fill", "shift"),
    [
        ("o o o oM | o o o o", (MARKET, False, 0), "o o o M o o o o", 0, 0),
        ("o o o Mo | o o o o", (MARKET, False, 0), "o o o o o o o o", 1, 0),
        ("o o o o | Mo o o o", (MARKET, True, 0), "o o o o o o o o", -1, 0),
        ("o o o M | o o o o", (LIMIT, True, 0.0), "o o o Mo o o o o", 0, 0),
        ("o o o o | o o o o", (LIMIT, False, 0.99), "o o o o o o o oo", 0, 0),
        ("o o o oMo | o o o o", (CANCEL, True, 0.0), "o o o Mo o o o o", 0, 0),
        ("o o o oMo | o o o o", (CANCEL, True, 0.12), "o o o oM o o o o", 0, 0),
        # The mid rises a whole tick, and the lowest level leaves with the maker's order.
        ("oM o o o | . o o o", (MARKET, True, 0), "o o o . . o o .", 0, 1),
        # The last of the others' orders stays, but the maker in front of it trades.
        (". . . o | o o o o", (MARKET, False, 0), ". . . o o o o o", 0, 0),
        (". . . Mo | o o o o", (MARKET, False, 0), ". . . o o o o o", 1, 0),
        # A shift that would drop the others' last bid is cut short.
        ("o . . . . M | o o", (LIMIT, False, 0.99), "o . . . . M o oo", 0, 0),
    ],
)
def test_one_event(before, event, after, fill, shift):
    book, outcome = step(
        drawn(before), Event(*map(jnp.asarray, (*event[:2], float(event[2])))), False
    )
    assert (picture_of(book), outcome.fill, book.origin) == (after, fill, shift)


@pytest.mark.parametrize(
    ("before", "offsets", "inventory", "after"),
    [
        ("o o o Mo | o o o o", (0, 0), 0, "o o o Mo oM o o o"),
        ("o o o Mo | o o o o", (1, 1), 0, "o o oM o o oM o o"),
        ("o o o o | o o o o", (-1, -1), 0, "o o o oM oM o o o"),
        ("o o o . | o o o o", (-1, -1), 0, "o o o M oM o o o"),
        # The tie-break comes before the cap, so the ask does not take the price that the bid left.
        ("o o o . | o o o o", (-1, -1), 8, "o o o . oM o o o"),
        ("o o o o | Mo o o o", (0, 0), -8, "o o o oM o o o o"),
        ("o o M . | . o o o", (-1, 99), 0, "o o . M . o o oM"),
        ("o Mo o o | Mo o o o", (HOLD, WITHDRAW), 0, "o Mo o o o o o o"),
        ("o o o o | o o o o", (WITHDRAW, HOLD), 0, "o o o o oM o o o"),
    ],
)
def test_one_decision(before, offsets, inventory, after):
    assert picture_of(quote(drawn(before), *offsets, inventory)) == after


@pytest.mark.parametrize(
    ("before", "offsets", "inventory", "after"),
    [
        # Of three at one price, the two nearest the front stay.
        ("o o o MoMoM | o o o o", ([0, 1, 0], WITHDRAW), 0, "o o oM MoMo o o o o"),
        ("o Mo Mo Mo | o o o o", ([1, 2, 3], [0, 0]), 0, "oM Mo Mo o oMM o o o"),
        # A scalar is one order, and it keeps the best place that there is at its price.
        ("o Mo MoM o | o o o o", (0, 0), 0, "o o o oM oM o o o"),
        ("o Mo MoM o | o o o o", (HOLD, WITHDRAW), 0, "o o Mo o o o o o"),
        ("o Mo Mo o | o o o o", ([HOLD] * 3, WITHDRAW), 0, "o Mo Mo oM o o o o"),
        # The cap counts resting orders, and the least aggressive go first.
        ("o Mo Mo Mo | o o o o", ([2, 0, 1], [0, 1, 2]), 6, "o o Mo Mo oM oM oM o"),
        ("o o o . | o o o o", ([0, -1], [-1, -1]), 0, "o o oM M oMM o o o"),
    ],
)
def test_one_decision_on_a_ladder(before, offsets, inventory, after):
    assert picture_of(quote(drawn(before, 3), *offsets, inventory)) == after


def test_the_view_of_a_ladder_has_an_entry_for_each_order():
    bid = view_of(drawn("o o oMoM M | o o o o", 4)).bid
    assert bid.depths.tolist() == [1, 4]
    assert np.array(bid[2:]).tolist() == [
        [1, 1, 1, 0],  # live
        [0, 1, 1, 0],  # offset
        [0, 1, 3, 0],  # queue
        [0, 2, 4, 0],  # ahead
        [1, 0, 0, 0],  # lead
    ]


def test_the_view_includes_the_makers_own_orders():
    view = view_of(drawn("o o ooo M | . oo oMo o"))
    assert (view.spread, view.bid.lead, view.ask.offset, view.ask.queue, view.ask.ahead) == (
        2,
        1,
        1,
        1,
        3,
    )
    assert (view.bid.depths.tolist(), view.ask.depths.tolist()) == ([1, 3], [2, 3])
    assert view.exposure == pytest.approx((1 - 1 / 2) / (1 + 1 + 1 / 2))


def fifo_picture(fifo):
    queues = fifo.queues[BID] | fifo.queues[ASK]
    letters = {MAKER: "M", OTHER: "o"}
    prices = range(fifo.low, fifo.low + fifo.levels)
    return " ".join("".join(letters[owner] for owner in queues.get(p, [])) or "." for p in prices)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    ("levels", "orders", "own"), [(50, 120, 1), (50, 4, 1), (8, 6, 1), (50, 120, 3), (8, 6, 3)]
)
def test_agrees_with_the_fifo_book_event_for_event(shared, levels, orders, own):
    rng, cap = np.random.default_rng(levels + orders), own + 1
    fifo, book = FifoBook(levels, shared, cap=cap), new_book(levels, own)
    place_prices = jax.jit(place)
    shifts, held = set(), set()
    for number in range(4000):
        if rng.random() < 0.25:
            offsets = rng.integers(-1, 3, (2, own))
            fifo.quote_offsets(*offsets.tolist())
            book = quote(book, *offsets, fifo.inventory, cap)
        elif rng.random() < 0.1:
            prices = int(fifo.mid()) + rng.integers(-levels, levels, (2, own))
            fifo.quote_prices(*prices.tolist())
            room = (cap - fifo.inventory, cap + fifo.inventory)
            book = place_prices(book, Quotes(*prices), room, True)
        rates = np.array([1, 0.4, 0.6 * fifo.cancellable() / orders])
        kind = rng.choice(3, p=rates / rates.sum())
        buy = bool(rng.random() < (0.5 if kind == LIMIT else 0.2 + 0.6 * (number // 400 % 2)))
        pick = int(rng.integers(2**12)) / 2**12  # its products are exact in float32
        low = fifo.low
        fill, price = fifo.event(kind, buy, pick)
        book, outcome = jax.device_get(
            step(book, Event(np.int32(kind), buy, np.float32(pick)), shared)
        )
        assert (picture_of(book), book.origin) == (fifo_picture(fifo), fifo.low)
        assert (outcome.fill, abs(fill) * outcome.price, outcome.guarded) == (
            fill,
            price,
            fifo.bound,
        )
        assert (book.bids.orders, book.asks.orders) == (fifo.others(BID), fifo.others(ASK))
        shifts.add(np.sign(fifo.low - low))
        held.add(fifo.inventory)
    assert shifts == {-1, 0, 1}
    assert held == set(range(-cap, cap + 1))
    assert fifo.guarded > 0 or orders > 100


def test_draws_are_threefry():
    key, counters = jnp.array([7, 2**31 + 5], jnp.uint32), jnp.array([3, 2**32 - 1], jnp.uint32)
    assert np.array_equal(draw(words(key), *counters), threefry_2x32(key, counters))


def test_no_key_serves_two_purposes():
    keys = [
        jax.vmap(lambda i, s=s, p=p: episode_key(s, i, p))(jnp.arange(50))
        for s in range(5)
        for p in Purpose
    ]
    assert len(np.unique(np.concatenate(keys), axis=0)) == 50 * 5 * len(Purpose)
