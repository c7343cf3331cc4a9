"""The maker's orders and position, as far as a venue's late and repeated reports have told them.

Sizes are in steps, prices are heights, and times are readings of the quoter's `Stopwatch`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from rmm_jax.data.tape import ASK, BID, SECOND
from rmm_jax.live.given import SIDES, OrderId
from rmm_jax.live.units import SIGNS

REMEMBERED = 4096  # ended orders, for reports that come late or again


@dataclass
class Want:
    side: int
    height: int
    size: int
    takes: bool = False


@dataclass
class Order:
    id: OrderId
    side: int
    height: int
    size: int
    takes: bool = False
    ahead: float = 0
    filled: int = 0
    fills: list[str] = field(default_factory=list)  # their ids
    accepted: bool = False
    rejected: bool = False
    leaving: bool = False  # it is to be cancelled, or has been
    gone: bool = False  # from the venue, though reports of its fills are still on their way
    cancel_sent: int | None = None  # the latest
    cancel_rejected: bool = False
    unanswered_since: int | None = None

    @property
    def left(self) -> int:
        return self.size - self.filled

    def heard_to_rest(self) -> None:
        """That answers a placement, but neither a cancel nor a take, which must end."""
        if not (self.leaving or self.takes):
            self.unanswered_since = None


OrdersById = dict[OrderId, Order]
_Priced = TypeVar("_Priced", Order, Want)


@dataclass
class Orders:
    """An order is open while any of it may yet prove to have filled."""

    lot: int
    cap: int
    position: int = 0
    last_id: int = 0
    open: OrdersById = field(default_factory=dict)
    ended: OrdersById = field(default_factory=dict)
    waiting: list[Want] = field(default_factory=list)  # for room, or for the limit on the rate
    given_up: list[str] = field(default_factory=list)  # why wants were, until the next decision
    sent: list[int] = field(default_factory=list)  # the times of the last second's orders

    def working(self, side: int) -> list[Order]:
        """Those that rest or are about to, in the order in which they would trade."""
        orders = [x for x in self.open.values() if x.side == side and not (x.leaving or x.takes)]
        return _best_first(orders)

    def taking(self, side: int) -> int:
        """What takes that have not ended may still trade."""
        return sum(x.left for x in self.open.values() if x.side == side and x.takes)

    def find(self, id: OrderId) -> Order | None:
        return self.open.get(id) or self.ended.get(id)

    def fill(self, order: Order, fill_id: str, size: int) -> None:
        order.fills.append(fill_id)
        order.filled += size
        order.ahead = 0
        order.heard_to_rest()
        self.position += SIGNS[order.side] * size
        self._end_if_done(order)

    def shrink(self, order: Order, size: int) -> None:
        """A report that comes late can only make an order smaller."""
        order.size = min(order.size, size)
        self._end_if_done(order)

    def stop_waiting_for_fills(self) -> None:
        """Of orders that are gone from the venue, which then hold no room."""
        for order in list(self.open.values()):
            if order.gone:
                self.shrink(order, order.filled)

    def give_up(self, reason: str) -> None:
        if reason not in self.given_up:
            self.given_up.append(reason)

    def want_nothing(self) -> None:
        self.waiting, self.given_up = [], []
        for order in self.open.values():
            if not order.takes:
                order.leaving = True

    def want(self, quotes: Sequence[Want], take: Want | None) -> None:
        """As in a backtest, the take comes first, and then the most aggressive orders get room."""
        takes_out = [order for order in self.open.values() if order.takes]
        rooms = [self._room(side, takes_out) for side in (BID, ASK)]
        self.waiting = []
        if take and not self._queue(take, rooms[take.side]):
            take = None
        if take:
            rooms[take.side] -= take.size
        for side in (BID, ASK):
            self._requote(side, [want for want in quotes if want.side == side], rooms[side], take)

    def cancels(self, now: int, retry: float) -> list[Order]:
        """Those to send now. None is sent again sooner than `retry`, whatever the venue said."""
        due = []
        for order in self.open.values():
            if not order.leaving or order.gone:
                continue
            if order.cancel_sent is None or now - order.cancel_sent >= retry:
                order.cancel_sent, order.cancel_rejected = now, False
                if order.unanswered_since is None:
                    order.unanswered_since = now
                due.append(order)
        return due

    def forget_rejected_cancels(self) -> None:
        for order in self.open.values():
            if order.cancel_rejected:
                order.cancel_sent = None

    def release(self, now: int, orders_per_second: float) -> tuple[list[Order], list[str]]:
        """The wants that become orders now, and why the others wait."""
        self.sent = [time for time in self.sent if now - time < SECOND]
        wants, self.waiting = self.waiting, []
        released, reasons = [], []
        for want in wants:
            staying = [order for order in self.open.values() if not order.leaving]
            size = min(want.size, self._room(want.side, staying))
            if size <= 0:
                self.give_up(_no_room(want.side))
            elif reason := self._obstacle(want, size, orders_per_second):
                self.waiting.append(want)
                reasons.append(reason)
            else:
                released.append(self._new_order(want, size, now))
        return released, reasons

    def unanswered(self, since: float) -> list[Order]:
        return [
            order
            for order in self.open.values()
            if order.unanswered_since is not None and order.unanswered_since <= since
        ]

    def _requote(self, side: int, wants: list[Want], room: int, take: Want | None) -> None:
        """At an unchanged price an order stays, unless it is too large or in the take's way."""
        unclaimed = self.working(side)
        for want in _best_first(wants):
            same = _first_at(unclaimed, want.height)
            if same and same.left <= min(room, want.size) and not (take and _meet(same, take)):
                unclaimed.remove(same)
                room -= same.left
            elif self._queue(want, room):
                room -= want.size
        for order in unclaimed:
            order.leaving = True

    def _queue(self, want: Want, room: int) -> bool:
        """Cuts it to the room, and says whether any is left."""
        want.size = min(want.size, room)
        if want.size <= 0:
            self.give_up(_no_room(want.side))
            return False
        self.waiting.append(want)
        return True

    def _obstacle(self, want: Want, size: int, orders_per_second: float) -> str:
        """The cap must hold even if every open order fills."""
        orders, word = list(self.open.values()), SIDES[want.side]
        if size > self._room(want.side, orders):
            leaving = [order for order in orders if order.side == want.side and order.leaving]
            return f"a {word} waits for room under the cap, until the venue ends {named(leaving)}"
        if in_the_way := [order for order in orders if _meet(want, order)]:
            return f"a {word} would trade with the maker's own {named(in_the_way)}"
        if len(self.sent) + 1 > orders_per_second:
            return f"more than {orders_per_second:g} orders a second"
        if self.waiting and any(_meet(want, earlier) for earlier in self.waiting):
            return f"a {word} would trade with an order that waits to be sent before it"
        return ""

    def _new_order(self, want: Want, size: int, now: int) -> Order:
        self.last_id += 1
        while self.find(self.last_id) or self.find(str(self.last_id)):  # an adopted order has it
            self.last_id += 1
        order = Order(self.last_id, want.side, want.height, size, want.takes, unanswered_since=now)
        self.open[order.id] = order
        self.sent.append(now)
        return order

    def _end_if_done(self, order: Order) -> None:
        if order.left <= 0 and order.id in self.open:
            self.ended[order.id] = self.open.pop(order.id)
            if len(self.ended) > REMEMBERED:
                del self.ended[next(iter(self.ended))]

    def _room(self, side: int, orders: Iterable[Order]) -> int:
        room = self.cap - SIGNS[side] * self.position
        for order in orders:
            if order.side == side:
                room -= order.left
        return room


def named(orders: Sequence[Order]) -> str:
    ids = ", ".join(str(order.id) for order in orders)
    return f"order {ids}" if len(orders) == 1 else f"orders {ids}"


def _best_first(orders: list[_Priced]) -> list[_Priced]:
    """In place. Those of one price keep their order."""
    if len(orders) > 1:
        orders.sort(key=lambda order: -order.height)
    return orders


def _first_at(orders: list[Order], height: int) -> Order | None:
    for order in orders:
        if order.height == height:
            return order
    return None


def _no_room(side: int) -> str:
    return f"the cap leaves no room to {SIDES[side]}"


def _meet(one: Order | Want, other: Order | Want) -> bool:
    """The maker would trade with itself."""
    return one.side != other.side and one.height + other.height >= 0
