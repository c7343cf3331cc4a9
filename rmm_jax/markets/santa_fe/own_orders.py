"""The maker's two orders in the Santa Fe book: placing them, and what it sees around them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rmm_jax.markets.interface import FAR, Quotes, SideView
from rmm_jax.markets.santa_fe.book import ABSENT, Book, Side, orders_from
from rmm_jax.support.compiler import materialise
from rmm_jax.support.trees import select


def place(book: Book, quotes: Quotes, room: tuple[Array, Array], enabled: Array) -> Book:
    """Move the bid, then the ask: inside the window, never crossing, and only with room."""
    quotes = materialise(quotes)
    wanted = (quotes.bid > -FAR) & (room[0] > 0)
    bids = _moved(book, True, book.bids, book.asks, quotes.bid - book.bid_price(0), wanted)
    wanted = (quotes.ask < FAR) & (room[1] > 0)
    asks = _moved(book, False, book.asks, bids, book.ask_price(0) - quotes.ask, wanted)
    bids, asks = materialise(select(enabled, (bids, asks), (book.bids, book.asks)))
    return replace(book, bids=bids, asks=asks)


def show(book: Book, depth: int) -> tuple[SideView, SideView]:
    return _side(book, book.bids, True, depth), _side(book, book.asks, False, depth)


def _moved(
    book: Book, on_bid: bool, own: Side, opposite: Side, height: Array, wanted: Array
) -> Side:
    height = materialise(
        jnp.where(wanted, jnp.clip(height, 0, book.levels - 2 - opposite.top), ABSENT)
    )
    back_of_queue = materialise(orders_from(book, on_bid, height))
    return own._replace(
        quote=height, ahead=jnp.where(height == own.quote, own.ahead, back_of_queue)
    )


def _side(book: Book, side: Side, on_bid: bool, depth: int) -> SideView:
    heights = [side.top - behind for behind in range(depth + 1)]
    through = [
        jnp.int32(0),
        *(materialise(orders_from(book, on_bid, height)) for height in heights),
    ]
    depths = [
        through[k + 1] - through[k] + (side.live & (side.quote == height))
        for k, height in enumerate(heights)
    ]
    queue = side.ahead - materialise(orders_from(book, on_bid, side.quote + 1))
    own = (side.top - side.quote, queue, side.ahead, side.top - side.best)
    best = book.best_bid if on_bid else book.best_ask
    return SideView(best, jnp.stack(depths), side.live, *(side.live * value for value in own))
