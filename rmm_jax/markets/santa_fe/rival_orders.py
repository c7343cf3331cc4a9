"""What rivals' orders add to the Santa Fe book, as one maker sees it and takes from it."""

import functools
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from rmm_jax.markets.interface import SideView
from rmm_jax.markets.ladder import each, for_each, highest_first, together
from rmm_jax.markets.santa_fe.book import ABSENT, Book, Resting, Side
from rmm_jax.support.trees import swapped


def facing(book: Book, maker: Any) -> Book:
    """The book in which `maker` is the first. Doing this twice gives the book back."""
    bids = book.bids.with_ladders(swapped(book.bids.ladders, maker))
    asks = book.asks.with_ladders(swapped(book.asks.ladders, maker))
    return replace(book, bids=bids, asks=asks)


def next_stamp(side: Side) -> Array:
    stamps = [order.stamp for ladder in side.ladders for order in ladder]
    return functools.reduce(jnp.maximum, stamps) + 1


def count_at(side: Side, height: Array) -> Any:
    """How many orders the rivals have at a height, or at each of several."""
    return sum((order.quote >= 0) & (order.quote == height) for order in side.rival_orders)


def counted_in(seen: SideView, side: Side) -> SideView:
    """The maker's view of a side, from one that leaves its rivals' orders out of every count."""

    def in_front_of(order: Resting) -> tuple[Array, Array]:
        queue = sum(rival.queues_before(order) for rival in side.rival_orders)
        ahead = sum(rival.trades_before(order) for rival in side.rival_orders)
        return queue * (order.quote >= 0), ahead * (order.quote >= 0)

    queue, ahead = for_each(in_front_of, together(side.ladder))
    depths = jnp.stack([count_at(side, side.top - behind) for behind in range(seen.depths.size)])
    return replace(
        seen, depths=seen.depths + depths, queue=seen.queue + queue, ahead=seen.ahead + ahead
    )


def taken_from(side: Side, lots: Array, crowd: Array) -> tuple[Side, list[Array]]:
    """The side after the maker takes `lots` at the best price, and how many each rival lost.

    `crowd` of the others' orders there may be taken. Any more are their last, which stays.
    """
    height = side.best_of_the_rest
    ladders, counts = [side.ladder], []
    for number, ladder in enumerate(side.rivals):
        rest = side._replace(rivals=side.rivals[:number] + side.rivals[number + 1 :])

        def is_taken(order: Resting, place: Array, rest: Side = rest) -> Array:
            rivals = sum(rival.trades_before(order) for rival in rest.rival_orders)
            reached = (order.ahead <= crowd) & (order.ahead + place + rivals < lots)
            return (order.quote == height) & reached

        orders = together(ladder)
        taken = for_each(is_taken, orders, together(list(jnp.arange(len(ladder)))))
        orders = orders._replace(quote=jnp.where(taken, ABSENT, orders.quote))
        ladders.append(each(highest_first(orders.quote, orders)))
        counts.append(taken.sum(dtype=jnp.int32))
    return side.with_ladders(ladders), counts
