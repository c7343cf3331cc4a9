"""Drawn positions, and the array book against the order-by-order one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fifo_book import ASK, BID, CANCEL, LIMIT, MAKER, MARKET, OTHER, FifoBook
from jax.extend.random import threefry_2x32

from rmm_jax import HOLD, WITHDRAW, Event, Quotes, book_step, new_book, quotes_from_offsets
from rmm_jax.maker.view import Sensor, look
from rmm_jax.markets.santa_fe.book import Book, Side
from rmm_jax.markets.santa_fe.own_orders import place, show
from rmm_jax.support.draws import Purpose, draw, episode_key, words

step = jax.jit(book_step, static_argnums=2)


def drawn(picture):
    """Levels from low to high. In a queue the oldest comes first: o is another's, M the maker's."""
    bids, asks = (half.split() for half in picture.split("|"))
    levels = len(bids) + len(asks)
    sides, totals = [], []
    for queues in (bids, asks[::-1]):
        counts = [queue.count("o") for queue in queues]
        totals.append(np.cumsum(counts[::-1])[::-1])
        quote = next((h for h, queue in enumerate(queues) if "M" in queue), -1)
        ahead = "".join(queues[::-1]).replace(".", "").find("M")
        best = max(h for h, count in enumerate(counts) if count)
        sides.append(Side(*map(jnp.int32, (best, sum(counts), quote, ahead))))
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
        if side.quote >= 0:
            front = side.ahead - better[side.quote]
            assert 0 <= front <= len(queues[side.quote])
            queues[side.quote] = queues[side.quote][:front] + "M" + queues[side.quote][front:]
        halves.append(queues)
    return " ".join(bid + ask or "." for bid, ask in zip(halves[0], halves[1][::-1], strict=True))


def view_of(book, inventory=0):
    return look(*show(book, 1), jnp.int32(inventory), None, None, None, Sensor())


@jax.jit
def quote(book, bid, ask, inventory=0, cap=8):
    room = (cap - inventory, cap + inventory)
    return place(book, quotes_from_offsets(view_of(book), bid, ask), room, True)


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
@pytest.mark.parametrize(("levels", "orders"), [(50, 120), (50, 4), (8, 6)])
def test_agrees_with_the_fifo_book_event_for_event(shared, levels, orders):
    rng = np.random.default_rng(levels + orders)
    fifo, book = FifoBook(levels, shared, cap=2), new_book(levels)
    place_prices = jax.jit(place)
    shifts, held = set(), set()
    for number in range(4000):
        if rng.random() < 0.25:
            offsets = rng.integers(-1, 3, 2).tolist()
            fifo.quote_offsets(*offsets)
            book = quote(book, *offsets, fifo.inventory, 2)
        elif rng.random() < 0.1:
            prices = (int(fifo.mid()) + rng.integers(-levels, levels, 2)).tolist()
            fifo.quote_prices(*prices)
            room = (2 - fifo.inventory, 2 + fifo.inventory)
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
    assert held == {-2, -1, 0, 1, 2}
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
