"""The maker's orders in the Santa Fe book: placing them, and what it sees around them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rmm_jax.markets.interface import BOOK_LEVELS, FAR, Fill, Orders, OthersBook, Quotes, SideView
from rmm_jax.markets.ladder import each, highest_first, kept_or_fresh, sum_over_earlier, together
from rmm_jax.markets.santa_fe import rival_orders
from rmm_jax.markets.santa_fe.book import ABSENT, Book, Resting, Side, after_a_take, orders_from
from rmm_jax.support.backends import materialise
from rmm_jax.support.trees import select


def place(book: Book, orders: Orders | Quotes, room: tuple[Array, Array], enabled: Array) -> Book:
    """Move the bids, then the asks: inside the window, never crossing, and only with room."""
    bid_prices, ask_prices = materialise((each(orders.bid), each(orders.ask)))
    bid_room, ask_room = room
    wishes = [(price - book.bid_price(0), price > -FAR) for price in bid_prices]
    bids = _moved(book, True, book.bids, book.asks, wishes, bid_room)
    wishes = [(book.ask_price(0) - price, price < FAR) for price in ask_prices]
    asks = _moved(book, False, book.asks, bids, wishes, ask_room)
    bids, asks = materialise(select(enabled, (bids, asks), (book.bids, book.asks)))
    return replace(book, bids=bids, asks=asks)


def _moved(
    book: Book,
    on_bid: bool,
    side: Side,
    opposite: Side,
    wishes: list[tuple[Array, Array]],
    room: Array,
) -> Side:
    """Each wish is a height, and whether an order is wanted at all."""
    ceiling = book.levels - 2 - opposite.top
    wished = together(
        [jnp.where(wanted, jnp.clip(height, 0, ceiling), ABSENT) for height, wanted in wishes]
    )
    heights = [
        materialise(jnp.where(room > place, height, ABSENT))
        for place, height in enumerate(each(highest_first(wished, wished)))
    ]
    backs_of_queues = [materialise(orders_from(book, on_bid, height)) for height in heights]
    stamp = rival_orders.next_stamp(side) if side.rivals else None
    resting = together(side.ladder)
    wanted = together(heights)
    fresh = together([(back, stamp) for back in backs_of_queues])
    places = kept_or_fresh(wanted, fresh, resting.quote, (resting.ahead, resting.stamp))
    return side.with_ladder(
        [Resting(height, *place) for height, place in zip(heights, each(places), strict=True)]
    )


def take(book: Book, lots: Array, limit: Array) -> tuple[Book, Fill]:
    """As `Market.take`. It leaves the others their last order."""
    sells = lots < 0
    side = select(sells, book.bids, book.asks)
    height = side.best_of_the_rest
    price = jnp.where(sells, book.bid_price(height), book.ask_price(height))
    within_limit = jnp.where(sells, price >= limit, price <= limit)
    wanted = jnp.where(within_limit, jnp.abs(lots), 0)
    crowd = jnp.minimum(orders_from(book, sells, height), side.orders - 1)
    side, from_rivals = rival_orders.taken_from(side, wanted, crowd)
    from_crowd = jnp.minimum(wanted - sum(from_rivals), crowd)
    count = from_crowd + sum(from_rivals)

    resting = together(side.ladder)
    in_the_way = (count > 0) & (resting.quote >= height)
    resting = resting._replace(quote=jnp.where(in_the_way, ABSENT, resting.quote))
    side = side.with_ladder(each(highest_first(resting.quote, resting)))
    bids, asks = select(sells, (side, book.asks), (book.bids, side))
    after = after_a_take(replace(book, bids=bids, asks=asks), sells, from_crowd, count > 0)
    direction = jnp.sign(lots)
    return after, Fill(direction * count, price, tuple(-direction * lost for lost in from_rivals))


def others(book: Book) -> OthersBook:
    """To the maker, its rivals' orders are among these."""
    heights = jnp.arange(book.levels, dtype=jnp.int32)[::-1]

    def best_levels(side: Side, on_bid: bool, prices: Array) -> tuple[Array, Array]:
        sizes = jnp.diff(orders_from(book, on_bid, heights), prepend=0)
        if side.rivals:
            sizes += rival_orders.count_at(side, heights)
        level = jnp.where(sizes > 0, jnp.cumsum(sizes > 0) - 1, -1)
        chosen = jnp.arange(BOOK_LEVELS)[:, None] == level
        return (
            jnp.sum(chosen * prices, axis=1, dtype=jnp.int32),
            jnp.sum(chosen * sizes, axis=1, dtype=jnp.int32),
        )

    bids = best_levels(book.bids, True, book.bid_price(heights))
    asks = best_levels(book.asks, False, book.ask_price(heights))
    return OthersBook(*bids, *asks)


def show(book: Book, depth: int) -> tuple[SideView, SideView]:
    return _seen(book, book.bids, True, depth), _seen(book, book.asks, False, depth)


def _seen(book: Book, side: Side, on_bid: bool, depth: int) -> SideView:
    depths, better = [], jnp.int32(0)
    for behind in range(depth + 1):
        height = side.top - behind
        through = materialise(orders_from(book, on_bid, height))
        makers = sum((order.quote >= 0) & (order.quote == height) for order in side.ladder)
        depths.append(through - better + makers)
        better = through

    price_at = book.bid_price if on_bid else book.ask_price
    beside = sum_over_earlier(jnp.equal, together([order.quote for order in side.ladder]))
    shown = []
    for place, (order, makers) in enumerate(zip(side.ladder, each(beside), strict=True)):
        live = order.quote >= 0
        at_better_prices = materialise(orders_from(book, on_bid, order.quote + 1))
        shown.append(
            {
                "live": live,
                "offset": jnp.where(live, side.top - order.quote, 0),
                "queue": jnp.where(live, order.ahead - at_better_prices + makers, 0),
                "ahead": jnp.where(live, order.ahead + place, 0),
                "lead": jnp.where(live, jnp.maximum(order.quote - side.best_of_the_rest, 0), 0),
                "price": jnp.where(live, price_at(order.quote), 0),
                "size": live.astype(jnp.float32),
            }
        )
    seen = SideView(price_at(side.top), jnp.stack(depths), **together(shown))
    return rival_orders.counted_in(seen, side) if side.rivals else seen
