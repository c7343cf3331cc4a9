"""An exact first-in, first-out order book of unit lots, in one small array and a few integers.

Each side measures prices as a *height* above its own edge of the window, so that higher is more
aggressive on both and one piece of code serves the two. "The others" are the crowd: everyone
who is no maker. Where several makers share the book, "the maker" is the first, and the rest are its
rivals.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Stream
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import select

ABSENT = -1  # the height of a quote that is not in the book
NO_EVENT = -1
_NOBODY = -1  # the rank of the order that an event removes, if it removes none


class Resting(NamedTuple):
    """One of the maker's orders."""

    quote: Array  # its height, or ABSENT
    ahead: Array  # the others' orders that trade before it, at its price or better
    stamp: Any = None  # if there are rivals: a later order on this side has a larger one

    def trades_before(self, rivals: "Resting") -> Array:
        """Whether it stands in front of another maker's order."""
        return (self.quote > rivals.quote) | self.queues_before(rivals)

    def queues_before(self, rivals: "Resting") -> Array:
        return (self.quote == rivals.quote) & (self.stamp < rivals.stamp)


class Side(NamedTuple):
    best: Array  # height of the others' best order
    orders: Array  # how many the others have
    quote: Array  # with `ahead` and `stamp`, the maker's best-placed order: see Resting
    ahead: Array
    deeper: tuple[Resting, ...] = ()  # its other orders, as they would trade; absent ones last
    stamp: Any = None
    rivals: tuple[tuple[Resting, ...], ...] = ()  # each one's ladder

    @property
    def ladder(self) -> list[Resting]:
        return [Resting(self.quote, self.ahead, self.stamp), *self.deeper]

    @property
    def ladders(self) -> list[list[Resting]]:
        """The maker's, and then each rival's."""
        return [self.ladder, *map(list, self.rivals)]

    @property
    def rival_orders(self) -> list[Resting]:
        return [order for ladder in self.rivals for order in ladder]

    def with_ladder(self, ladder: Sequence[Resting]) -> "Side":
        return self._replace(**ladder[0]._asdict(), deeper=tuple(ladder[1:]))

    def with_ladders(self, ladders: Sequence[Sequence[Resting]]) -> "Side":
        return self.with_ladder(ladders[0])._replace(rivals=tuple(map(tuple, ladders[1:])))

    def with_each_order(self, change: Callable[[Resting], Resting]) -> "Side":
        return self.with_ladders([list(map(change, ladder)) for ladder in self.ladders])

    @property
    def resting(self) -> Array:
        """How many orders all the makers have."""
        rest = [*self.deeper, *self.rival_orders]
        return sum((order.quote >= 0 for order in rest), self.live.astype(jnp.int32))

    @property
    def live(self) -> Array:
        return self.quote >= 0

    @property
    def best_of_the_rest(self) -> Array:
        """Height of the best order of the others and the rivals."""
        return functools.reduce(jnp.maximum, [ladder[0].quote for ladder in self.rivals], self.best)

    @property
    def top(self) -> Array:
        """Height of the best order, whoever has it."""
        return jnp.maximum(self.best_of_the_rest, self.quote)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Book:
    # int16[slots]: the others' orders at a price or better; negative for bids, zero inside the
    # spread and outside the window. Price p has slot p mod slots, so re-centring moves nothing.
    cumulative: Array
    origin: Array  # the window's lowest price, in ticks
    bids: Side
    asks: Side
    levels: int = field(metadata={"static": True})

    def bid_price(self, height: ArrayLike) -> Array:
        return self.origin + height

    def ask_price(self, height: ArrayLike) -> Array:
        return self.origin + self.levels - 1 - height

    @property
    def best_bid(self) -> Array:
        return self.bid_price(self.bids.top)

    @property
    def best_ask(self) -> Array:
        return self.ask_price(self.asks.top)

    @property
    def twice_mid(self) -> Array:
        return self.best_bid + self.best_ask


class Event(NamedTuple):
    kind: Array  # 0 a limit order, 1 a market order, 2 a cancellation, -1 nothing
    buy: Array  # the side of a limit or market order
    pick: Array  # in [0, 1): a limit order's price, or a cancellation's victim


class Outcome(NamedTuple):
    fill: Array  # +1 if the maker bought, -1 if it sold, else 0; see `book_step_for_all`
    price: Array  # where the event took place, in ticks
    change: Array  # +1 if one of the others' orders came, -1 if one went, else 0
    on_bid: Array  # the side that the event touched
    guarded: Array  # the rule that keeps an order on each side changed what happened


def new_book(levels: int, maker_orders: int = 1, rivals: int = 0) -> Book:
    """One order on each level: bids on the lower half of an even window, asks on the upper."""
    if levels < 4 or levels % 2:
        raise InputError(f"a book needs an even number of levels, 4 or more, not {levels}")
    half = levels // 2
    outward = jnp.arange(1, half + 1, dtype=jnp.int16)
    none = Resting(jnp.int32(ABSENT), jnp.int32(0), jnp.int32(0) if rivals else None)
    side = Side(jnp.int32(half - 1), jnp.int32(half), none.quote, none.ahead)
    side = side.with_ladders([[none] * maker_orders] * (1 + rivals))
    spare = jnp.zeros((1 << (levels - 1).bit_length()) - levels, jnp.int16)
    return Book(jnp.concatenate([-outward[::-1], outward, spare]), jnp.int32(0), side, side, levels)


def orders_from(book: Book, on_bid: ArrayLike, height: ArrayLike) -> Array:
    """The others' orders on one side at `height` or better. Heights are clipped to the window."""
    height = jnp.clip(height, 0, book.levels - 1)
    price = jnp.where(on_bid, book.bid_price(height), book.ask_price(height))
    slot = price & (book.cumulative.size - 1)
    count = book.cumulative.at[slot].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.maximum(jnp.where(on_bid, -count, count), 0).astype(jnp.int32)


def cancellable(book: Book, shared: bool) -> Array:
    """The number of orders that set the rate of cancellations."""
    others = book.bids.orders + book.asks.orders
    return others + book.bids.resting + book.asks.resting if shared else others


def book_step(book: Book, event: Event, shared: bool = False) -> tuple[Book, Outcome]:
    """Apply one event, then re-centre the window. `shared` picks the rule of cancellation."""
    book, outcome, _ = book_step_for_all(book, event, shared)
    return book, outcome


def book_step_for_all(
    book: Book, event: Event, shared: bool
) -> tuple[Book, Outcome, tuple[Array, ...]]:
    """As `book_step`, and also gives each rival's fill."""
    kind, buy, pick = event
    event = Event(
        jnp.asarray(kind, jnp.int32), jnp.asarray(buy) > 0, jnp.asarray(pick, jnp.float32)
    )
    is_limit, is_market = event.kind == Stream.LIMIT, event.kind == Stream.MARKET
    victim_is_bid, rank = _victim(book, event.pick, shared)
    # A limit order to buy is on the bid, and so is a market order to sell.
    on_bid = jnp.where(is_limit | is_market, event.buy == is_limit, victim_is_bid)
    rank = jnp.where(event.kind == Stream.CANCEL, rank, jnp.where(is_market, 0, _NOBODY))
    on_bid, rank = materialise((on_bid, rank))
    side = select(on_bid, book.bids, book.asks)
    first, first_owner = _first_in_line(side)
    filled = is_market & (first.quote >= 0) & (first.ahead == 0)
    would_remove = (rank != _NOBODY) & ~filled
    change = materialise(is_limit.astype(jnp.int32) - (would_remove & (side.orders > 1)))
    removes = change < 0

    # One search is enough: the first order's height is known, and only its loss moves the best.
    found = _height_of(book, on_bid, jnp.maximum(rank, 1))
    room = book.levels - 1 - jnp.where(on_bid, book.asks.top, book.bids.top)
    arrival = room - 1 - (event.pick * room).astype(jnp.int32)
    height = materialise(jnp.where(is_limit, arrival, jnp.where(rank == 0, side.best, found)))
    best = jnp.where(removes & (rank == 0), found, side.best)
    best = materialise(jnp.where(is_limit, jnp.maximum(best, height), best))

    def moved_in_line(order: Resting) -> Resting:
        ahead = order.ahead + (is_limit & (height > order.quote))
        return order._replace(ahead=ahead - (removes & (rank < order.ahead)))

    fills = [filled]
    if side.rivals:
        fills = [filled & (first_owner == maker) for maker in range(len(side.ladders))]
    ladders = side.with_each_order(moved_in_line).ladders
    after = side._replace(best=best, orders=side.orders + change).with_ladders(
        [
            select(fill, _moved_up(ladder), ladder)
            for fill, ladder in zip(fills, ladders, strict=True)
        ]
    )
    at = jnp.where(filled, first.quote, height)
    price = jnp.where(on_bid, book.bid_price(at), book.ask_price(at))
    book = replace(
        book,
        cumulative=_add(book, on_bid, height, change),
        bids=select(on_bid, after, book.bids),
        asks=select(on_bid, book.asks, after),
    )
    book, shortened = _recentre(book, event.kind != NO_EVENT)
    fill, *rivals_fills = (materialise(jnp.where(on_bid, 1, -1) * fill) for fill in fills)
    outcome = Outcome(fill, price, change, on_bid, (would_remove & ~removes) | shortened)
    return book, outcome, tuple(rivals_fills)


def after_a_take(book: Book, on_bid: Array, count: Array, traded: Array) -> Book:
    """The others' first `count` orders gone. They are all at the best price, and some stay."""
    side = select(on_bid, book.bids, book.asks)
    after = side._replace(best=_height_of(book, on_bid, count), orders=side.orders - count)
    after = after.with_each_order(
        lambda order: order._replace(ahead=jnp.maximum(order.ahead - count, 0))
    )
    bids, asks = select(on_bid, (after, book.asks), (book.bids, after))
    book = replace(book, cumulative=_add(book, on_bid, side.best, -count), bids=bids, asks=asks)
    return _recentre(book, traded)[0]


def _first_in_line(side: Side) -> tuple[Resting, Any]:
    """The best-placed of all the makers' orders, and the number of its maker."""
    first, owner = side.ladder[0], 0
    for rival, (front, *_) in enumerate(side.rivals, start=1):
        first, owner = select(front.trades_before(first), (front, rival), (first, owner))
    return first, owner


def _moved_up(ladder: list[Resting]) -> list[Resting]:
    """Without its first order."""
    return [*ladder[1:], ladder[-1]._replace(quote=jnp.int32(ABSENT))]


def _victim(book: Book, pick: Array, shared: bool) -> tuple[Array, Array]:
    """The side and the priority rank of the order to cancel.

    Ranks run from the touch at both ends of [0, 1), so that similar books lose similar orders.
    """
    total = cancellable(book, shared)
    index = (pick * total).astype(jnp.int32)
    on_bid = index < book.bids.orders + (book.bids.resting if shared else 0)
    rank = jnp.where(on_bid, index, total - 1 - index)
    if not shared:
        return on_bid, rank
    # A draw of a maker's order falls on one of the others at its price.
    side = select(on_bid, book.bids, book.asks)
    quote = side.quote
    for place, order in enumerate(side.deeper, start=1):
        quote = jnp.where(rank == side.orders + place, order.quote, quote)
    if side.rivals:  # whose orders are numbered on from the maker's
        number = side.orders + side._replace(rivals=()).resting
        for order in side.rival_orders:
            quote = jnp.where(rank == number, order.quote, quote)
            number += order.quote >= 0
    better = materialise(orders_from(book, on_bid, quote + 1))
    beside = materialise(orders_from(book, on_bid, quote)) - better
    within = jnp.clip(((pick * total - index) * beside).astype(jnp.int32), 0, beside - 1)
    neighbour = jnp.where(beside > 0, better + within, _NOBODY)
    return on_bid, jnp.where(rank >= side.orders, neighbour, rank)


def _height_of(book: Book, on_bid: Array, rank: Array) -> Array:
    """The height of the others' order that has `rank` orders before it."""
    sign = jnp.where(on_bid, -1, 1).astype(jnp.int16)
    levels_behind = jnp.sum(sign * book.cumulative > rank.astype(jnp.int16), dtype=jnp.int16)
    return levels_behind.astype(jnp.int32) - 1


def _add(book: Book, on_bid: Array, height: Array, change: Array) -> Array:
    lowest = jnp.where(on_bid, book.origin, book.ask_price(height))
    signed = jnp.where(on_bid, -change, change).astype(jnp.int16)
    return book.cumulative + jnp.where(_above(book, lowest) <= height.astype(jnp.int16), signed, 0)


def _recentre(book: Book, enabled: Array) -> tuple[Book, Array]:
    wanted = jnp.where(enabled, jax.lax.div(book.bids.top - book.asks.top, jnp.int32(2)), 0)
    shift = materialise(jnp.clip(wanted, -book.asks.best, book.bids.best))
    origin = materialise(book.origin + shift)
    # A price that comes into the window is empty, so it has its whole side ahead of it.
    edge = materialise(jnp.where(shift > 0, book.asks.orders, -book.bids.orders).astype(jnp.int16))
    level = _above(book, origin)
    former = level + shift.astype(jnp.int16)
    cumulative = jnp.where((former >= 0) & (former < book.levels), book.cumulative, edge)
    cumulative = jnp.where(level < book.levels, cumulative, 0)
    book = replace(book, cumulative=materialise(cumulative), origin=origin)

    def moved(side: Side, on_bid: bool, by: Array) -> Side:
        def shifted(order: Resting) -> Resting:
            quote = jnp.where(order.quote >= 0, jnp.maximum(order.quote + by, ABSENT), ABSENT)
            return order._replace(quote=quote)

        side = side.with_each_order(shifted)
        return materialise(side._replace(best=side.best + by, orders=orders_from(book, on_bid, 0)))

    book = replace(book, bids=moved(book.bids, True, -shift), asks=moved(book.asks, False, shift))
    return book, shift != wanted


def _above(book: Book, price: Array) -> Array:
    """int16[slots]: how many ticks each slot lies above `price`, round the ring."""
    slots = book.cumulative.size
    return (jnp.asarray(np.arange(slots, dtype=np.int16)) - price.astype(jnp.int16)) & (slots - 1)
