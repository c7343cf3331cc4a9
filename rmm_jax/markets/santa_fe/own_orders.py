"""The maker's orders in the Santa Fe book: placing them, and what it sees around them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rmm_jax.markets.interface import FAR, Quotes, SideView
from rmm_jax.markets.ladder import each, highest_first, kept_or_fresh, together
from rmm_jax.markets.santa_fe.book import ABSENT, Book, Resting, Side, orders_from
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
