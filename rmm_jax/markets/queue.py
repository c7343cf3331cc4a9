"""The maker's orders beside a book of price levels: their places in the queue, and their fills.

The recorded and the fitted market share these rules, and both sides use this one code.
A price is measured as a *height*, which is the price of a bid and minus the price of an ask,
so that higher is always more aggressive.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.data.tape import ASK, BID, UNKNOWN, Kind
from rmm_jax.markets import ladder
from rmm_jax.markets.interface import BOOK_LEVELS, FAR, Fill, Orders, OthersBook, SideView
from rmm_jax.markets.orders import in_lots
from rmm_jax.support.wide import scaled

_NOWHERE = -FAR - 1  # a height that no order has, and none is asked for


class Levels(NamedTuple):
    """One side of the recorded book, best first. A level that does not exist has height -FAR."""

    heights: Array
    sizes: Array

    def size_at(self, height: Array) -> Array:
        return jnp.where(height < self.heights[-1], UNKNOWN, self.recorded_at(height))

    def recorded_at(self, height: Array) -> Array:
        return jnp.sum(jnp.where(self.heights == height, self.sizes, 0), dtype=jnp.int32)

    def size_above(self, height: Array) -> Array:
        """At all better prices together, and no more than 32 bits hold."""
        sizes = jnp.where(self.heights > height, self.sizes, 0)
        too_many = jnp.sum(sizes >> 10, dtype=jnp.int32) >= (UNKNOWN >> 10) - len(sizes)
        return jnp.where(too_many, UNKNOWN, jnp.sum(sizes, dtype=jnp.int32))


class Order(NamedTuple):
    """One resting order, or with arrays a side's ladder."""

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
Book = tuple[Levels, Levels]  # this and the next are the bids, then the asks
Resting = tuple[Order, Order]


def empty_ladder(slots: int) -> Order:
    zeros = jnp.zeros(() if slots == 1 else slots, jnp.int32)
    return Order(height=zeros - FAR, left=zeros, ahead=zeros, entered=zeros)


# Placing and taking


def requoted(
    resting: Resting, orders: Orders, room: tuple[Array, Array], book: Book, now: Array
) -> Resting:
    """Post only: a price that would cross slides back, also from the maker's other side."""

    def moved(side: int, heights: Array, sizes: Array, facing: Order) -> Order:
        opposite = jnp.maximum(book[1 - side].heights[0], jnp.max(_live_height(facing)))
        heights = jnp.minimum(heights, -opposite - 1)
        heights, sizes = ladder.highest_first(heights, (heights, sizes))
        return _placed(resting[side], heights, sizes, room[side], book[side], now)

    bids = moved(BID, orders.bid, orders.bid_size, resting[ASK])
    asks = moved(ASK, -orders.ask, orders.ask_size, bids)
    return bids, asks


def _placed(
    resting: Order, heights: Array, sizes: Array, room: Array, levels: Levels, now: Array
) -> Order:
    """At an unchanged price an order keeps its place. It may shrink there, but never grows."""

    def new_order(height: Array, size: Array) -> Order:
        return Order(height, left=size, ahead=levels.size_at(height), entered=now)

    def within_room(room: Array, order: Order, size: Array) -> tuple[Array, Order]:
        left = jnp.clip(room, 0, jnp.minimum(order.left, size))
        return room - left, order._replace(left=left)

    fresh = ladder.for_each(new_order, heights, sizes)
    resting_heights = jnp.where(resting.live, resting.height, _NOWHERE)
    orders = ladder.kept_or_fresh(heights, fresh, resting_heights, resting)
    return ladder.in_turn(within_room, room, orders, sizes)[1]


def offered(book: Book, shares: Array, limit: Array) -> tuple[Array, Array, Array]:
    """To a maker that takes: the side, the price, and the size there unless it is past `limit`."""
    buys = shares > 0
    bids, asks = book
    price = jnp.where(buys, -asks.heights[0], bids.heights[0])
    size = jnp.where(buys, asks.sizes[0], bids.sizes[0])
    within_limit = jnp.where(buys, price <= limit, price >= limit)
    return jnp.where(buys, ASK, BID).astype(jnp.int32), price, jnp.where(within_limit, size, 0)


def out_of_the_way(resting: Resting, shares: Array, price: Array) -> Resting:
    """Without those that the maker's own take of so many shares, up to `price`, would meet."""
    bids, asks = resting
    return (
        bids._replace(left=jnp.where((shares < 0) & (bids.height >= price), 0, bids.left)),
        asks._replace(left=jnp.where((shares > 0) & (asks.height >= -price), 0, asks.left)),
    )


def fill_of_take(shares: Array, price: Array, slots: int) -> Fill:
    """In the shape of any other fill, as its first entry."""
    if slots == 1:
        return Fill(shares, price)
    return Fill(jnp.where(jnp.arange(slots) == 0, shares, 0), jnp.full(slots, price))


# Events


def after_event(
    orders: Order, event: Message, flattery: Flattery, absorbs: Any = False
) -> tuple[Order, Array]:
    """A side's orders after one event, and the shares of each that were filled.

    What one order gets is lost to those behind it. If the maker `absorbs` it, it does not reach
    the others' orders in front of those either.
    """

    def meet(carried: tuple[Array, Order], order: Order, entered: Array) -> tuple[Any, Any]:
        used, earlier = carried
        order, fill = _after_event(order, event._replace(entered=entered), flattery, used, absorbs)
        # The queue is an estimate, but an order cannot pass the maker's earlier one.
        follows = earlier.live & (earlier.height == order.height)
        ahead = jnp.where(follows, jnp.maximum(order.ahead, earlier.ahead), order.ahead)
        order = order._replace(ahead=ahead)
        return (used + fill, order), (order, fill)

    entered = jnp.broadcast_to(event.entered, orders.left.shape)
    return ladder.in_turn(meet, (jnp.int32(0), empty_ladder(1)), orders, entered)[1]


def _after_event(
    order: Order, event: Message, flattery: Flattery, used: Array, absorbs: Any
) -> tuple[Order, Array]:
    """One order and its fill. The maker's earlier orders have `used` so much of the event."""
    at_ours = event.height == order.height
    worse = event.height < order.height
    before_ours = event.entered < order.entered
    execution = (event.kind == Kind.EXECUTE) & event.own_side
    hidden = (event.kind == Kind.HIDDEN) & event.own_side
    crossing = (event.kind == Kind.ADD) & ~event.own_side
    passes = execution & (worse | (at_ours & (~before_ours | flattery.no_queue)))
    in_queue = event.own_side & at_ours & before_ours & (order.ahead != UNKNOWN)

    reaches = passes | ((hidden | crossing) & (at_ours | worse))
    beyond_queue = jnp.where(in_queue & execution, jnp.maximum(event.size - order.ahead, 0), 0)
    on_offer = jnp.maximum(jnp.where(reaches, event.size, beyond_queue) - used, 0)
    fills_whole = flattery.whole_order & (on_offer > 0)
    fill = jnp.where(fills_whole, order.left, jnp.minimum(on_offer, order.left))

    leaves_queue = in_queue & (execution | (event.kind == Kind.CANCEL))
    gone = jnp.where(leaves_queue, event.size - jnp.where(absorbs, used, 0), 0)
    ahead = jnp.where(passes, 0, jnp.maximum(order.ahead - gone, 0))
    left = jnp.where(event.kind == Kind.CLEAR, 0, order.left - fill)
    return order._replace(left=left, ahead=ahead), fill


def after_unplaced_cancellation(orders: Order, event: Message, left: Array, model: Array) -> Order:
    """One that leaves `left` in its level, and stood where the model `QUEUES[model]` says."""
    level = jnp.maximum(_capped_sum(event.size, left), 1)
    evenly = scaled(event.size, jnp.minimum(orders.ahead, level), level)
    gone = jax.lax.select_n(model, *jnp.broadcast_arrays(0, evenly, event.size))
    here = (orders.height == event.height) & (orders.ahead != UNKNOWN)
    return orders._replace(ahead=jnp.maximum(orders.ahead - jnp.where(here, gone, 0), 0))


def within(orders: Order, levels: Levels) -> Order:
    """No more can be ahead than the book holds. This is also how an unknown queue becomes known."""
    sizes = ladder.for_each(levels.size_at, orders.height)
    return orders._replace(ahead=jnp.minimum(orders.ahead, sizes))


def fill_of_event(resting: Resting, bought: Array, sold: Array) -> Fill:
    """One event fills one side at most."""
    return Fill(bought - sold, jnp.where(bought > 0, resting[BID].height, -resting[ASK].height))


# What the maker sees


def sides_quoted(resting: Resting) -> Array:
    return resting[BID].live.any().astype(jnp.int32) + resting[ASK].live.any()


def others_book(book: Book) -> OthersBook:
    bids, asks = book
    spare = (0, max(BOOK_LEVELS - len(bids.sizes), 0))
    return OthersBook(
        bid_prices=jnp.pad(jnp.where(bids.heights > -FAR, bids.heights, 0), spare),
        bid_sizes=jnp.pad(bids.sizes, spare),
        ask_prices=jnp.pad(jnp.where(asks.heights > -FAR, -asks.heights, 0), spare),
        ask_sizes=jnp.pad(asks.sizes, spare),
    )


def both_seen(resting: Resting, book: Book, depth: int, lot: Any) -> tuple[SideView, SideView]:
    bids = _seen(resting[BID], book[BID], -book[ASK].heights[0] - 1, depth, lot)
    asks = _seen(resting[ASK], book[ASK], -book[BID].heights[0] - 1, depth, lot)
    return bids, replace(asks, best=-asks.best, price=-asks.price)


def _seen(orders: Order, levels: Levels, ceiling: Array, depth: int, lot: Any) -> SideView:
    """One side as the maker sees it, in heights. `ceiling` is a tick short of the opposite best."""

    def lots(shares: Array) -> Array:
        return jnp.where(shares > 0, jax.lax.div(shares - 1, jnp.int32(lot)) + 1, 0)

    def beside(order: Order, earlier: Order) -> Array:
        return jnp.where(earlier.height == order.height, earlier.left, 0)

    def above(order: Order, earlier: Order) -> Array:
        return jnp.where(earlier.height > order.height, earlier.left, 0)

    shown = orders._replace(height=jnp.minimum(_live_height(orders), ceiling))
    shown, true_heights = ladder.highest_first(shown.height, (shown, orders.height))
    top = jnp.maximum(levels.heights[0], jnp.max(shown.height))

    # Beyond the recorded levels nothing is known, and the maker is shown nothing.
    depths = []
    for behind in range(depth + 1):
        makers = jnp.sum(jnp.where(shown.height == top - behind, shown.left, 0), dtype=jnp.int32)
        depths.append(_capped_sum(levels.recorded_at(top - behind), makers))
    queue = jnp.where(shown.ahead == UNKNOWN, 0, shown.ahead)
    queue = _capped_sum(queue, ladder.sum_over_earlier(beside, shown))
    better = ladder.for_each(levels.size_above, shown.height)
    better = _capped_sum(better, ladder.sum_over_earlier(above, shown))

    live = shown.live
    return SideView(
        best=top,
        depths=lots(jnp.stack(depths)),
        live=live,
        offset=jnp.where(live, top - shown.height, 0),
        queue=jnp.where(live, lots(queue), 0),
        ahead=jnp.where(live, lots(_capped_sum(queue, better)), 0),
        lead=jnp.where(live, jnp.maximum(shown.height - levels.heights[0], 0), 0),
        price=jnp.where(live, true_heights, 0),
        size=in_lots(shown.left, lot),
    )


def _capped_sum(shares: Array, more: Any) -> Array:
    return shares + jnp.minimum(more, UNKNOWN - shares)


def _live_height(order: Order) -> Array:
    return jnp.where(order.live, order.height, -FAR)
