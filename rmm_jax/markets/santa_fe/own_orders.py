"""The maker's orders in the Santa Fe book: placing them, and what it sees around them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rmm_jax.markets.interface import BOOK_LEVELS, FAR, OthersBook, Quotes, SideView
from rmm_jax.markets.ladder import each, highest_first, kept_or_fresh, together
from rmm_jax.markets.santa_fe.book import ABSENT, Book, Resting, Side, orders_from, without_the_best
from rmm_jax.support.backends import materialise
from rmm_jax.support.trees import select


def place(book: Book, quotes: Quotes, room: tuple[Array, Array], enabled: Array) -> Book:
    """Move the bids, then the asks: inside the window, never crossing, and only with room."""
    bid_prices, ask_prices = materialise((each(quotes.bid), each(quotes.ask)))
    wishes = [(price - book.bid_price(0), price > -FAR) for price in bid_prices]
    bids = _moved(book, True, book.bids, book.asks, wishes, room[0])
    wishes = [(book.ask_price(0) - price, price < FAR) for price in ask_prices]
    asks = _moved(book, False, book.asks, bids, wishes, room[1])
    bids, asks = materialise(select(enabled, (bids, asks), (book.bids, book.asks)))
    return replace(book, bids=bids, asks=asks)


def take(book: Book, lots: Array, limit: Array) -> tuple[Book, Array, Array]:
    """As `Market.take`. It leaves the others their last order."""
    sells = lots < 0
    facing = select(sells, book.bids, book.asks)
    price = jnp.where(sells, book.bid_price(facing.best), book.ask_price(facing.best))
    there = jnp.minimum(orders_from(book, sells, facing.best), facing.orders - 1)
    count = jnp.minimum(jnp.abs(lots), there) * jnp.where(sells, price >= limit, price <= limit)
    ladder = [
        order._replace(
            quote=jnp.where((count > 0) & (order.quote >= facing.best), ABSENT, order.quote)
        )
        for order in facing.ladder
    ]
    facing = facing.with_ladder(highest_first([order.quote for order in ladder], ladder))
    bids, asks = select(sells, (facing, book.asks), (book.bids, facing))
    after = without_the_best(replace(book, bids=bids, asks=asks), sells, count)
    return after, jnp.sign(lots) * count, price


def others(book: Book) -> OthersBook:
    heights, columns = jnp.arange(book.levels, dtype=jnp.int32)[::-1], []
    for on_bid, price in ((True, book.bid_price), (False, book.ask_price)):
        sizes = jnp.diff(orders_from(book, on_bid, heights), prepend=0)
        level = jnp.where(sizes > 0, jnp.cumsum(sizes > 0) - 1, -1)
        chosen = jnp.arange(BOOK_LEVELS)[:, None] == level
        columns += [jnp.sum(chosen * x, axis=1, dtype=jnp.int32) for x in (price(heights), sizes)]
    return OthersBook(*columns)


def show(book: Book, depth: int) -> tuple[SideView, SideView]:
    return _side(book, book.bids, True, depth), _side(book, book.asks, False, depth)


def _moved(
    book: Book,
    on_bid: bool,
    own: Side,
    opposite: Side,
    wishes: list[tuple[Array, Array]],
    room: Array,
) -> Side:
    """Each wish is a height, and whether an order is wanted at all."""
    ceiling = book.levels - 2 - opposite.top
    heights = [jnp.where(wanted, jnp.clip(height, 0, ceiling), ABSENT) for height, wanted in wishes]
    heights = [
        materialise(jnp.where(room > place, height, ABSENT))
        for place, height in enumerate(highest_first(heights, heights))
    ]
    backs_of_queues = [materialise(orders_from(book, on_bid, height)) for height in heights]
    aheads = kept_or_fresh(heights, backs_of_queues, *zip(*own.ladder, strict=True))
    return own.with_ladder(list(map(Resting, heights, aheads)))


def _side(book: Book, side: Side, on_bid: bool, depth: int) -> SideView:
    def own_at(height: Array, orders: list[Resting]) -> Array | int:
        return sum((order.quote >= 0) & (order.quote == height) for order in orders)

    heights = [side.top - behind for behind in range(depth + 1)]
    through = [
        jnp.int32(0),
        *(materialise(orders_from(book, on_bid, height)) for height in heights),
    ]
    depths = [
        through[k + 1] - through[k] + own_at(height, side.ladder)
        for k, height in enumerate(heights)
    ]
    seen = []
    for place, (quote, ahead) in enumerate(side.ladder):
        queue = ahead - materialise(orders_from(book, on_bid, quote + 1))
        queue += own_at(quote, side.ladder[:place])
        own = (side.top - quote, queue, ahead + place, jnp.maximum(quote - side.best, 0))
        seen.append((quote >= 0, *((quote >= 0) * value for value in own)))
    best = book.best_bid if on_bid else book.best_ask
    return SideView(best, jnp.stack(depths), *together(seen))
