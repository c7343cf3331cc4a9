"""From a policy's wish to orders in the book."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.config.names import HOLD, WITHDRAW
from rmm_jax.maker.view import SideView, View
from rmm_jax.markets.santa_fe.book import ABSENT, Book, Side, orders_from, select
from rmm_jax.support.compiler import materialise

FAR = 2**30


class Quotes(NamedTuple):
    """Target prices in ticks. A bid of -FAR or an ask of FAR is no quote."""

    bid: Array
    ask: Array


def quotes_from_offsets(view: View, bid_offset: ArrayLike, ask_offset: ArrayLike) -> Quotes:
    """Quotes so many ticks behind the best prices. An offset may be `HOLD` or `WITHDRAW`."""
    bid = jnp.minimum(view.bid.best - _ticks(view.bid, bid_offset), view.ask.best - 1)
    bid = jnp.where(bid_offset == WITHDRAW, -FAR, bid)
    # When both would take the same price, the bid gets it.
    ask = jnp.maximum(
        view.ask.best + _ticks(view.ask, ask_offset), jnp.maximum(view.bid.best, bid) + 1
    )
    return Quotes(bid, jnp.where(ask_offset == WITHDRAW, FAR, ask))


def place(
    book: Book, quotes: Quotes, inventory: Array, max_inventory: Array, enabled: Array
) -> Book:
    """Move the bid, then the ask: inside the window, never crossing, and not past the cap."""
    quotes = materialise(quotes)
    wanted = (quotes.bid > -FAR) & (inventory < max_inventory)
    bids = _moved(book, True, book.bids, book.asks, quotes.bid - book.bid_price(0), wanted)
    wanted = (quotes.ask < FAR) & (inventory > -max_inventory)
    asks = _moved(book, False, book.asks, bids, book.ask_price(0) - quotes.ask, wanted)
    bids, asks = materialise(select(enabled, (bids, asks), (book.bids, book.asks)))
    return replace(book, bids=bids, asks=asks)


def _ticks(side: SideView, offset: ArrayLike) -> Array:
    offset = jnp.asarray(offset, jnp.int32)
    return jnp.where(offset == HOLD, side.offset, jnp.clip(offset, -WITHDRAW, WITHDRAW))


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
