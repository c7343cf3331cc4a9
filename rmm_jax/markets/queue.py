"""The maker's orders beside a book of price levels: their places in the queue, and their fills.

The recorded and the fitted market share these rules, and both sides use this one code.
A price is measured as a *height*, which is the price of a bid and minus the price of an ask,
so that higher is always more aggressive.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.data.tape import ASK, BID, UNKNOWN, Kind
from rmm_jax.markets.interface import BOOK_LEVELS, FAR, OthersBook, Quotes, SideView
from rmm_jax.markets.ladder import each, highest_first, kept_or_fresh, together
from rmm_jax.support.wide import scaled


class Levels(NamedTuple):
    """One side of the recorded book, best first. A level that does not exist has height -FAR."""

    heights: Array
    sizes: Array

    def size_at(self, height: Array) -> Array:
        return jnp.where(height < self.heights[-1], UNKNOWN, self.recorded_at(height))

    def recorded_at(self, height: Array) -> Array:
        return jnp.sum(jnp.where(self.heights == height, self.sizes, 0), dtype=jnp.int32)

    def shares(self, chosen: Array) -> Array:
        """At the chosen levels together, and no more than 32 bits hold."""
        sizes = jnp.where(chosen, self.sizes, 0)
        too_many = jnp.sum(sizes >> 10, dtype=jnp.int32) >= (UNKNOWN >> 10) - len(sizes)
        return jnp.where(too_many, UNKNOWN, jnp.sum(sizes, dtype=jnp.int32))


class Order(NamedTuple):
    """One order, or with arrays a side's several, in the order in which they would trade."""

    height: Array
    left: Array  # shares; 0 if there is no order
    ahead: Array  # recorded shares that trade first at this price, or UNKNOWN
    entered: Array  # the number of the first event after it arrived

    @property
    def live(self) -> Array:
        return self.left > 0


class Message(NamedTuple):
    """A recorded event, as one side sees it."""

    kind: Array
    own_side: Array
    height: Array
    size: Array
    entered: Array  # of the order that it cancels or executes


class Flattery(NamedTuple):
    """Rules that many backtests use, and that are too kind. Both are off in an honest one."""

    no_queue: Any = False  # any trade at the maker's price reaches it
    whole_order: Any = False  # one share is enough to fill all of it


HONEST_FILLS = Flattery()


def no_orders(count: int) -> Order:
    return together([Order(*(jnp.int32(value) for value in (-FAR, 0, 0, 0)))] * count)


def requoted(
    orders: tuple[Order, Order],
    quotes: Quotes,
    room: tuple[Array, Array],
    book: tuple[Levels, Levels],
    lot: int,
    now: Array,
) -> tuple[Order, Order]:
    """Post only: a price that would cross slides back, also from the maker's other side."""

    def moved(side: int, wanted: Array, facing: Order) -> Order:
        opposite = jnp.maximum(book[1 - side].heights[0], jnp.max(_live_height(facing)))
        heights = each(jnp.minimum(wanted, -opposite - 1))
        return _placed(
            orders[side], highest_first(heights, heights), room[side], book[side], lot, now
        )

    bid = moved(BID, quotes.bid, orders[ASK])
    return bid, moved(ASK, -quotes.ask, bid)


def out_of_the_way(orders: tuple[Order, Order], shares: Array, price: Array) -> tuple[Order, Order]:
    """Without those that the maker's own order for so many shares, up to `price`, would meet."""
    bid, ask = orders
    return (
        bid._replace(left=jnp.where((shares < 0) & (bid.height >= price), 0, bid.left)),
        ask._replace(left=jnp.where((shares > 0) & (ask.height >= -price), 0, ask.left)),
    )


def offered(book: tuple[Levels, Levels], shares: Array, limit: Array) -> tuple[Array, Array, Array]:
    """To a maker that takes: the side, the price, and the size there unless it is past `limit`."""
    buys, (bids, asks) = shares > 0, book
    price = jnp.where(buys, -asks.heights[0], bids.heights[0])
    size = jnp.where(buys, asks.sizes[0] * (price <= limit), bids.sizes[0] * (price >= limit))
    return buys.astype(jnp.int32), price, size


def others_book(book: tuple[Levels, Levels]) -> OthersBook:
    spare = (0, max(BOOK_LEVELS - len(book[BID].sizes), 0))
    columns = (
        (jnp.where(side.heights > -FAR, sign * side.heights, 0), side.sizes)
        for side, sign in zip(book, (1, -1), strict=True)
    )
    return OthersBook(*(jnp.pad(column, spare) for pair in columns for column in pair))


def after_event(
    orders: Order, event: Message, flattery: Flattery, absorbs: Any = False
) -> tuple[Order, Array]:
    """A side's orders after one event, and the shares of each that were filled.

    What one order takes is lost to those behind it. If the maker `absorbs` it, it does not reach
    the others' orders in front of those either.
    """
    after: list[tuple[Order, Array]] = []
    taken: Any = 0
    entries = each(jnp.broadcast_to(event.entered, orders.left.shape))
    for order, entered in zip(each(orders), entries, strict=True):
        order, fill = _after_event(order, event._replace(entered=entered), flattery, taken, absorbs)
        if after:  # the queue is an estimate, but an order cannot pass the maker's earlier one
            earlier = after[-1][0]
            floor = jnp.where(_live_height(earlier) == order.height, earlier.ahead, 0)
            order = order._replace(ahead=jnp.maximum(order.ahead, floor))
        after.append((order, fill))
        taken += fill
    return together(after)


def after_unplaced_cancellation(orders: Order, event: Message, left: Array, model: Array) -> Order:
    """One that leaves `left` in its level, and stood where the model `QUEUES[model]` says."""
    level = jnp.maximum(_capped_sum(event.size, left), 1)
    evenly = scaled(event.size, jnp.minimum(orders.ahead, level), level)
    gone = jax.lax.select_n(model, *jnp.broadcast_arrays(0, evenly, event.size))
    here = (orders.height == event.height) & (orders.ahead != UNKNOWN)
    return orders._replace(ahead=jnp.maximum(orders.ahead - here * gone, 0))


def within(orders: Order, levels: Levels) -> Order:
    """No more can be ahead than the book holds. This is also how an unknown queue becomes known."""
    sizes = together([levels.size_at(height) for height in each(orders.height)])
    return orders._replace(ahead=jnp.minimum(orders.ahead, sizes))


def fill_and_price(orders: tuple[Order, Order], fills: list[Array]) -> tuple[Array, Array]:
    """As in a `Happening`. One event fills one side at most."""
    price = jnp.where(fills[BID] > 0, orders[BID].height, -orders[ASK].height)
    return fills[BID] - fills[ASK], price


def sides_quoted(orders: tuple[Order, Order]) -> Array:
    return orders[BID].live.any().astype(jnp.int32) + orders[ASK].live.any()


def both_seen(
    orders: tuple[Order, Order], book: tuple[Levels, Levels], depth: int, lot: int
) -> tuple[SideView, SideView]:
    bid, ask = (
        _seen(orders[s], book[s], -book[1 - s].heights[0] - 1, depth, lot) for s in (BID, ASK)
    )
    return bid, ask._replace(best=-ask.best)


def _capped_sum(shares: Array, more: Any) -> Array:
    return shares + jnp.minimum(more, UNKNOWN - shares)


def _live_height(order: Order) -> Array:
    return jnp.where(order.live, order.height, -FAR)


def _placed(
    orders: Order, heights: list[Array], room: Array, levels: Levels, lot: int, now: Array
) -> Order:
    """At an unchanged price an order keeps its place, and as much of its size as has room."""
    fresh = [Order(h, jnp.where(h > -FAR, lot, 0), levels.size_at(h), now) for h in heights]
    gone = -FAR - 1  # unlike any wanted height
    resting = each(jnp.where(orders.live, orders.height, gone))
    placed = []
    for order in kept_or_fresh(heights, fresh, resting, each(orders)):
        placed.append(order._replace(left=jnp.clip(room, 0, order.left)))
        room -= order.left
    return together(placed)


def _after_event(
    order: Order, event: Message, flattery: Flattery, taken: Any, absorbs: Any
) -> tuple[Order, Array]:
    at_ours, worse = event.height == order.height, event.height < order.height
    known, before_ours = order.ahead != UNKNOWN, event.entered < order.entered
    execution = (event.kind == Kind.EXECUTE) & event.own_side
    passes = execution & (worse | (at_ours & (~before_ours | flattery.no_queue)))
    in_queue = event.own_side & at_ours & before_ours & known
    leaves = in_queue & (execution | (event.kind == Kind.CANCEL))
    hidden = (event.kind == Kind.HIDDEN) & event.own_side
    crossing = (event.kind == Kind.ADD) & ~event.own_side

    beyond_queue = jnp.where(in_queue & execution, jnp.maximum(event.size - order.ahead, 0), 0)
    reaches = passes | ((hidden | crossing) & (at_ours | worse))
    offered = jnp.maximum(jnp.where(reaches, event.size, beyond_queue) - taken, 0)
    fill = jnp.where(
        flattery.whole_order & (offered > 0), order.left, jnp.minimum(offered, order.left)
    )

    gone = leaves * (event.size - absorbs * taken)
    ahead = jnp.where(passes, 0, jnp.maximum(order.ahead - gone, 0))
    left = jnp.where(event.kind == Kind.CLEAR, 0, order.left - fill)
    return order._replace(left=left, ahead=ahead), fill


def _seen(orders: Order, levels: Levels, ceiling: Array, depth: int, lot: int) -> SideView:
    """One side as the maker sees it, in heights. `ceiling` is a tick short of the opposite best."""

    def lots(shares: Array) -> Array:
        return jnp.where(shares > 0, (shares - 1) // lot + 1, 0)

    shown = orders._replace(height=jnp.minimum(_live_height(orders), ceiling))
    ladder = highest_first(each(shown.height), each(shown))  # which puts filled orders last
    top = jnp.maximum(levels.heights[0], ladder[0].height)
    # Beyond the recorded levels nothing is known, and the maker is shown nothing.
    depths = [
        _capped_sum(
            levels.recorded_at(top - k),
            sum((order.height == top - k) * order.left for order in ladder),
        )
        for k in range(depth + 1)
    ]
    seen = []
    for place, order in enumerate(ladder):
        own = order.height
        queue = jnp.where(order.ahead == UNKNOWN, 0, order.ahead)
        better = levels.shares(levels.heights > own)
        for earlier in ladder[:place]:
            queue = _capped_sum(queue, (earlier.height == own) * earlier.left)
            better = _capped_sum(better, (earlier.height > own) * earlier.left)
        lead = jnp.maximum(own - levels.heights[0], 0)
        position = (top - own, lots(queue), lots(_capped_sum(queue, better)), lead)
        seen.append((order.live, *(order.live * value for value in position)))
    return SideView(top, lots(jnp.stack(depths)), *together(seen))
