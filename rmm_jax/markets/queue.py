"""The maker's order beside a book of price levels: its place in the queue, and its fills.

The recorded and the fitted market share these rules, and both sides use this one code.
A price is measured as a *height*, which is the price of a bid and minus the price of an ask,
so that higher is always more aggressive.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.data.tape import ASK, BID, Kind
from rmm_jax.markets.interface import FAR, Quotes, SideView
from rmm_jax.support.trees import select

UNKNOWN = 2**31 - 1  # the size at a price beyond the deepest recorded level


class Levels(NamedTuple):
    """One side of the recorded book, best first. A level that does not exist has height -FAR."""

    heights: Array
    sizes: Array

    def size_at(self, height: Array) -> Array:
        size = jnp.sum(jnp.where(self.heights == height, self.sizes, 0))
        return jnp.where(height < self.heights[-1], UNKNOWN, size)


class Order(NamedTuple):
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


def no_order() -> Order:
    return Order(*(jnp.int32(value) for value in (-FAR, 0, 0, 0)))


def placed(order: Order, height: Array, size: Array, levels: Levels, now: Array) -> Order:
    """The order after a new quote. At an unchanged price it keeps its place and its size."""
    fresh = Order(height, jnp.maximum(size, 0), levels.size_at(height), now)
    return select(order.live & (height == order.height) & (size > 0), order, fresh)


def requoted(
    orders: tuple[Order, Order],
    quotes: Quotes,
    room: tuple[Array, Array],
    book: tuple[Levels, Levels],
    lot: int,
    now: Array,
) -> tuple[Order, Order]:
    """Post only: a price that would cross slides back, also from the maker's other order."""

    def moved(side: int, wanted: Array, facing: Order) -> Order:
        theirs = book[1 - side].heights[0]
        opposite = jnp.maximum(theirs, jnp.where(facing.live, facing.height, -FAR))
        size = jnp.where(wanted > -FAR, jnp.minimum(room[side], lot), 0)
        return placed(orders[side], jnp.minimum(wanted, -opposite - 1), size, book[side], now)

    bid = moved(BID, quotes.bid, orders[ASK])
    return bid, moved(ASK, -quotes.ask, bid)


def after_event(order: Order, event: Message, flattery: Flattery) -> tuple[Order, Array]:
    """The order after one event, and the shares of it that were filled."""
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
    offered = jnp.where(reaches, event.size, beyond_queue)
    fill = jnp.where(
        flattery.whole_order & (offered > 0), order.left, jnp.minimum(offered, order.left)
    )

    ahead = jnp.where(passes, 0, jnp.maximum(order.ahead - leaves * event.size, 0))
    left = jnp.where(event.kind == Kind.CLEAR, 0, order.left - fill)
    return order._replace(left=left, ahead=ahead), fill


def within(order: Order, levels: Levels) -> Order:
    """No more can be ahead than the book holds. This is also how an unknown queue becomes known."""
    return order._replace(ahead=jnp.minimum(order.ahead, levels.size_at(order.height)))


def both_seen(
    orders: tuple[Order, Order], book: tuple[Levels, Levels], depth: int, lot: int
) -> tuple[SideView, SideView]:
    bid, ask = (
        _seen(orders[s], book[s], -book[1 - s].heights[0] - 1, depth, lot) for s in (BID, ASK)
    )
    return bid, ask._replace(best=-ask.best)


def _seen(order: Order, levels: Levels, ceiling: Array, depth: int, lot: int) -> SideView:
    """One side as the maker sees it, in heights. `ceiling` is a tick short of the opposite best."""

    def lots(shares: Array) -> Array:
        return (shares + lot - 1) // lot

    own = jnp.where(order.live, jnp.minimum(order.height, ceiling), -FAR)
    top = jnp.maximum(levels.heights[0], own)
    # Beyond the recorded levels nothing is known, and the maker is shown nothing.
    depths = [
        jnp.sum(jnp.where(levels.heights == top - k, levels.sizes, 0))
        + (own == top - k) * order.left
        for k in range(depth + 1)
    ]
    queue = jnp.where(order.ahead == UNKNOWN, 0, order.ahead)
    better = jnp.sum(jnp.where(levels.heights > own, levels.sizes, 0))
    position = (top - own, lots(queue), lots(queue + better), top - levels.heights[0])
    return SideView(top, lots(jnp.stack(depths)), order.live, *(order.live * x for x in position))
