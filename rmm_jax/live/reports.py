"""The part of a quoter that listens to the venue's reports of its own orders."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from rmm_jax.data.tape import MAX_TICKS
from rmm_jax.live import given
from rmm_jax.live.account import Terms
from rmm_jax.live.feed import Listener, raise_if_unreadable
from rmm_jax.live.given import BadValue, Number, OrderId
from rmm_jax.live.orders import Order
from rmm_jax.live.units import SIGNS
from rmm_jax.support.errors import InputError


class Bookkeeper(Listener):
    @property
    def position(self) -> float:
        return self._units.size(self._state.orders.position)

    def set_position(self, position: Number, entry_price: Number | None = None) -> None:
        """At a start, or once every fill that it includes has been reported.

        The change counts as traded at `entry_price`, or with none at the next decision's mid.
        """
        orders, faults, account = self._state.orders, self._state.faults, self._state.account
        try:
            signed = given.number(position, "a size")
            steps = self._units.steps(abs(signed))
            ticks = None if entry_price is None else self._price_of_a_fill(entry_price)
        except BadValue as error:
            faults.until_position = f"the position is {error}"
            raise InputError(faults.until_position) from None
        orders.position = steps if signed > 0 else -steps
        if ticks is not None:
            account.move(-account.held, ticks)
            account.move(orders.position, ticks)
        faults.until_position = ""
        orders.stop_waiting_for_fills()
        orders.want_nothing()
        orders.give_up("the orders were sized for another position")

    def on_accepted(
        self,
        id: OrderId,
        side: str | None = None,
        price: Number | None = None,
        size: Number | None = None,
    ) -> None:
        """With its terms, an order of unknown id is adopted, and a known one can shrink."""
        self._end_packet()
        with self._report(f"order {id} was accepted with"):
            book_side = None if side is None else given.side(side)
            ticks = None if price is None else self._units.ticks(price)
            steps = None if size is None else self._units.steps(size)
            if book_side is not None and ticks is not None and steps:
                self._adopt_if_new(
                    Order(given.order_id(id), book_side, SIGNS[book_side] * ticks, steps)
                )
            if order := self._known(id, "an acceptance"):
                self._accept(order, order.size if steps is None else steps)

    def on_rejected(self, id: OrderId) -> None:
        self.on_cancelled(id)
        with self._report("an order was rejected with"):
            if order := self._find(id):
                order.rejected = True

    def on_cancelled(self, id: OrderId, filled: Number = 0) -> None:
        """Also for what is left of a take. Room is kept until fills add up to `filled`."""
        orders = self._state.orders
        with self._report(f"order {id} was cancelled with"):
            order = self._find(id)
            if order is None or order.id not in orders.open:
                return
            if not (order.leaving or order.takes):
                orders.give_up(f"the venue rejected or cancelled order {order.id}")
            order.leaving = order.gone = True
            orders.shrink(order, self._units.steps(filled))

    def on_cancel_rejected(self, id: OrderId) -> None:
        """The order is taken to stand, and is judged again at the next decision."""
        with self._report("a cancel was rejected with"):
            order = self._find(id)
            if order and not order.gone:
                order.leaving, order.cancel_rejected = False, True
                if order.accepted or order.filled:  # or the venue may never have had it
                    order.heard_to_rest()

    def on_fill(
        self,
        id: OrderId,
        fill_id: int | str,
        size: Number,
        price: Number | None = None,
        took: bool | None = None,
    ) -> None:
        """Of one order, each `fill_id` counts once. The last two are the order's unless given."""
        with self._report(f"order {id} was filled with"):
            order = self._known(id, "a fill")
            if order is None:
                return
            name, steps = given.fill_id(fill_id), self._units.steps(size)
            ticks: float = SIGNS[order.side] * order.height
            if price is not None:
                ticks = self._price_of_a_fill(price)
            if name not in order.fills:
                self._state.orders.fill(order, name, steps)
                took = order.takes if took is None else bool(took)
                self._book_fill(SIGNS[order.side] * steps, ticks, took)

    def _price_of_a_fill(self, price: Number) -> float:
        """In ticks. A mean price may lie between two."""
        ticks = round(self._units.fractional_ticks(price), 6)
        if abs(ticks) > MAX_TICKS:
            raise BadValue(f"a price of {price}")
        return ticks

    def _book_fill(self, steps: int, ticks: float, took: bool) -> None:
        """A report has no time, so its record takes the latest that the quoter has heard."""
        state = self._state
        state.account.fill(steps, ticks, took, self._terms)
        if self._keeps_records and steps:
            self._end_packet()
            latest = state.clocks.latest
            time = max(latest.get(stream, 0) for stream in ("book", "trades", "decisions"))
            coarse = self._units.signed_coarse(steps)
            self._record(time, event=not took, fill=coarse, price=round(ticks), took=took)

    @cached_property
    def _terms(self) -> Terms:
        return Terms(**self._policy.about.get("account", {}))  # which version 1 lacks

    @contextmanager
    def _report(self, subject: str) -> Iterator[None]:
        """A report that cannot be read leaves the position in doubt."""
        try:
            yield
        except BadValue as error:
            self._state.faults.until_position = f"{subject} {error}"
            raise_if_unreadable(error, f"{subject} {error}")

    def _find(self, id: OrderId) -> Order | None:
        """A gateway may give back the quoter's own id as a string."""
        orders, id = self._state.orders, given.order_id(id)
        order = orders.find(id)
        if order is None and isinstance(id, str) and id.isdecimal():
            return orders.find(int(id))
        return order

    def _known(self, id: OrderId, report: str) -> Order | None:
        order = self._find(id)
        if order is None:
            reason = f"{report} came for the unknown order {id}; set the position"
            self._state.faults.until_position = reason
        return order

    def _adopt_if_new(self, order: Order) -> None:
        """The id "7" is the quoter's order 7 only if it has the same side and price."""
        known = self._find(order.id)
        if known and known.id == order.id:
            return
        same_terms = known and (known.side, known.height) == (order.side, order.height)
        if not known or not same_terms or known.rejected:
            self._state.orders.open[order.id] = order

    def _accept(self, order: Order, size: int) -> None:
        if not (order.accepted or order.filled):
            level = self._size_at(order.side, order.height)
            # A feed that includes the order may not show it yet, and then the level seems short.
            order.ahead = max(level, order.ahead) if self._own_orders_in_feed else level
        order.accepted = True
        order.heard_to_rest()
        self._state.orders.shrink(order, size)
