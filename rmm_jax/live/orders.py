"""The maker's orders and position, as far as a venue's late and repeated reports have told them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from rmm_jax.data.tape import SECOND
from rmm_jax.live.units import SIGNS
from rmm_jax.support.errors import InputError

REMEMBERED = 4096  # ended orders, for reports that come late or again


@dataclass(frozen=True)
class Guards:
    """Limits that a backtest never meets. `math.inf` turns one off."""

    stale_seconds: float = 10.0  # with no book message for longer, cancel everything
    max_distance_bps: float = 500.0  # from the mid
    orders_per_second: float = 20  # placed or taking; a cancel is never held back
    retry_seconds: float = 2.0  # after which a cancel that has no answer is sent again

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value > 0:
                raise InputError(f"the guard {name} must be above 0, not {value!r}")


NO_GUARDS = Guards(math.inf, math.inf, math.inf, math.inf)


class Want(NamedTuple):
    side: int
    height: int
    size: int
    takes: bool = False


@dataclass
class Order:
    id: int | str
    side: int
    height: int
    size: int
    takes: bool = False
    ahead: float = 0
    filled: int = 0
    fills: list[str] = field(default_factory=list)  # their ids
    accepted: bool = False
    leaving: bool = False  # it is to be cancelled, or has been
    cancel_sent: int | None = None
    gone: bool = False  # from the venue, though reports of its fills are still on their way

    @property
    def left(self) -> int:
        return self.size - self.filled


@dataclass
class Orders:
    """Sizes are in steps. An order is open while any of it may yet prove to have filled."""

    lot: int
    cap: int
    position: int = 0
    last_id: int = 0
    open: dict[int | str, Order] = field(default_factory=dict)
    ended: dict[int | str, Order] = field(default_factory=dict)
    waiting: list[Want] = field(default_factory=list)  # for room, or for the limit on the rate
    sent: list[int] = field(default_factory=list)  # the times of the last second's orders

    def working(self, side: int) -> list[Order]:
        """Those that rest or are about to, in the order in which they would trade."""
        own = [o for o in self.open.values() if o.side == side and not (o.leaving or o.takes)]
        return sorted(own, key=lambda order: -order.height) if own[1:] else own

    def find(self, id: int | str) -> Order | None:
        return self.open.get(id) or self.ended.get(id)

    def fill(self, order: Order, fill_id: str, size: int) -> None:
        if fill_id not in order.fills:
            order.fills.append(fill_id)
            order.filled, order.ahead = order.filled + size, 0
            self.position += SIGNS[order.side] * size
            self.resize(order, order.size)

    def resize(self, order: Order, size: int) -> None:
        """A report that comes late can only make an order smaller."""
        order.size = min(order.size, size)
        if order.left <= 0 and order.id in self.open:
            self.ended[order.id] = self.open.pop(order.id)
            if len(self.ended) > REMEMBERED:
                del self.ended[next(iter(self.ended))]

    def want(self, heights: list[list[int]], take: Want | None = None) -> None:
        """As in a backtest, the take comes first, and an unchanged price keeps its order."""
        rooms = [self._room(side, (o for o in self.open.values() if o.takes)) for side in (0, 1)]
        self.waiting = []
        if take and (size := min(take.size, rooms[take.side])) > 0:
            self.waiting.append(take._replace(size=size))
            rooms[take.side] -= size
        takes = self.waiting[:]
        for side, room in enumerate(rooms):
            spare = self.working(side)
            for height in sorted(heights[side], reverse=True):
                same = next((order for order in spare if order.height == height), None)
                if same and same.left <= room and not any(_meet(same, own) for own in takes):
                    spare.remove(same)
                    room -= same.left
                elif room > 0:
                    self.waiting.append(Want(side, height, min(self.lot, room)))
                    room -= self.lot
            for order in spare:
                order.leaving = True

    def cancels(self, time: int, guards: Guards) -> Iterator[Order]:
        for order in (own for own in self.open.values() if own.leaving and not own.gone):
            sent = order.cancel_sent
            if sent is None or abs(time - sent) >= guards.retry_seconds * SECOND:
                order.cancel_sent = time
                yield order

    def released(self, time: int, guards: Guards) -> Iterator[Order]:
        """The wants that can be sent: the cap would hold even if every open order filled."""
        self.sent = [own for own in self.sent if abs(time - own) < SECOND]
        wants, self.waiting = self.waiting, []
        for want in wants:
            orders = self.open.values()
            size = min(want.size, self._room(want.side, (o for o in orders if not o.leaving)))
            if size <= 0:
                continue
            if (
                size > self._room(want.side, iter(orders))
                or len(self.sent) + 1 > guards.orders_per_second
                or any(_meet(want, own) for own in (*orders, *self.waiting))  # type: ignore[arg-type]
            ):
                self.waiting.append(want)
                continue
            self.last_id += 1
            while self.find(self.last_id):  # an adopted order has it
                self.last_id += 1
            self.sent.append(time)
            self.open[self.last_id] = Order(self.last_id, want.side, want.height, size, want.takes)
            yield self.open[self.last_id]

    def _room(self, side: int, orders: Iterator[Order]) -> int:
        promised = sum(order.left for order in orders if order.side == side)
        return self.cap - SIGNS[side] * self.position - promised


def _meet(one: Order | Want, other: Order | Want) -> bool:
    """The maker would trade with itself."""
    return one.side != other.side and one.height + other.height >= 0
