"""From a feed and the fate of its orders to orders to place and cancel."""

import bisect
import logging
import math
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from rmm_jax.config.schema import MAX_POSITION
from rmm_jax.data.tape import ASK, BID, SECOND
from rmm_jax.live import state as stored
from rmm_jax.live.book import touch
from rmm_jax.live.exported import Exported
from rmm_jax.live.feed import SIDES, Listener, side_of
from rmm_jax.live.orders import NO_GUARDS, Guards, Order, Want
from rmm_jax.live.units import SIGNS, BadNumber, Units
from rmm_jax.support.errors import InputError

_NO_QUOTE = 2**30
_GUARDS = Guards()
_log = logging.getLogger(__name__)


class Place(NamedTuple):
    """Post only."""

    id: int
    side: str
    price: float
    size: float


class Cancel(NamedTuple):
    id: int | str


class Take(NamedTuple):
    """Immediate or cancel."""

    id: int
    side: str
    limit: float
    size: float


class Wanted(NamedTuple):
    """What the policy asked for, before any guard, slide or cap."""

    time: int
    bids: tuple[float, ...]
    asks: tuple[float, ...]
    take: int  # lots


class Quoter(Listener):
    """An exported policy, for one instrument and one thread. docs/live.md has the rules.

    Prices and sizes are in the venue's units, and times are nanoseconds since 1970.
    """

    def __init__(
        self,
        folder: str | Path,
        *,
        tick_size: float,
        lot_size: float,
        size_step: float | None = None,
        levels: int | None = None,
        own_orders_in_feed: bool = False,
        zone: str = "UTC",
        ends_at: int | None = None,
        guards: Guards | None = _GUARDS,
    ) -> None:
        policy = Exported(Path(folder))
        if levels is not None and not (isinstance(levels, int) and levels > 0):
            raise InputError(f"levels must be a whole number above 0, not {levels!r}")
        if ends_at is None and policy.reads("time_left"):
            raise InputError("the policy reads the time left, so give ends_at")
        try:
            self._zone = ZoneInfo(zone)
        except (ZoneInfoNotFoundError, ValueError):
            raise InputError(f"{zone!r} is no time zone, such as America/New_York") from None
        super().__init__(policy, Units(tick_size, lot_size, size_step), levels, own_orders_in_feed)
        if self._units.coarse(self._state.orders.cap) > MAX_POSITION:
            raise InputError(
                f"the cap may be up to {MAX_POSITION:,} size steps; leave size_step out"
            )
        self._ends_at, self._guards = ends_at, guards or NO_GUARDS
        self._period = round(policy.about["clock"]["decision_seconds"] * SECOND)
        self._made_with = {"policy": policy.about["sha256"], "tick_size": tick_size}
        self._made_with |= {"lot_size": lot_size, "size_step": size_step}
        self.wanted: Wanted | None = None  # at the latest decision
        self.halted = ""  # why the latest `decide` wanted every order cancelled
        self.held_back = ""  # why it did not send all that the policy wanted

    @property
    def position(self) -> float:
        return self._units.size(self._state.orders.position)

    @property
    def next_decision(self) -> int | None:
        """When the policy next runs, unless a move of the touch wakes it. None before the first."""
        return self._state.due

    def set_position(self, position: float) -> None:
        """At a start, or once every fill that it includes has been reported."""
        try:
            steps = self._units.steps(abs(position))
        except BadNumber as error:
            raise InputError(f"the position is {error}") from None
        self._state.orders.position = steps if position > 0 else -steps
        self._state.bad_position = ""
        self._state.orders.want([[], []])  # the orders were sized for another position

    def on_accepted(
        self,
        id: int | str,
        side: str | None = None,
        price: float | None = None,
        size: float | None = None,
    ) -> None:
        """With its terms, an order of unknown id is adopted, and a known one can shrink."""
        orders, own = self._state.orders, None if side is None else side_of(side)
        self._end_packet()
        try:
            ticks = None if price is None else self._units.ticks(price)
            steps = None if size is None else self._units.steps(size)
        except BadNumber as error:
            self._state.bad_position = f"order {id} was accepted with {error}"
            return
        if not orders.find(id) and own is not None and ticks is not None and steps:
            orders.open[id] = Order(id, own, SIGNS[own] * ticks, steps)
        if not (order := self._known(id, "an acceptance")):
            return
        if not (order.accepted or order.filled):
            # A feed that includes the order may not show it yet, and then the level seems short.
            when_sent = order.ahead if self._own_orders_in_feed else 0
            order.ahead = max(self._size_at(order.side, order.height), when_sent)
        order.accepted = True
        orders.resize(order, order.size if steps is None else steps)

    def on_rejected(self, id: int | str) -> None:
        self.on_cancelled(id)

    def on_cancelled(self, id: int | str, filled: float = 0) -> None:
        """Also for what is left of a take. Room is kept until fills add up to `filled`."""
        if order := self._state.orders.open.get(id):
            try:
                self._state.orders.resize(order, self._units.steps(filled))
            except BadNumber as error:
                self._state.bad_position = f"order {id} was cancelled with {error}"
            order.leaving = order.gone = True

    def on_cancel_rejected(self, id: int | str) -> None:
        """The order is taken to stand, and is judged again at the next decision."""
        if (order := self._state.orders.open.get(id)) and not order.gone:
            order.leaving, order.cancel_sent = False, None

    def on_fill(self, id: int | str, fill_id: int | str, size: float) -> None:
        """Of one order, each `fill_id` counts once."""
        if order := self._known(id, "a fill"):
            try:
                self._state.orders.fill(order, str(fill_id), self._units.steps(size))
            except BadNumber as error:
                self._state.bad_position = f"order {id} was filled with {error}"

    def decide(self, time: int) -> list[Place | Cancel | Take]:
        """Call it at any time, and often. The policy runs only when its own clock says so."""
        state, orders = self._state, self._state.orders
        self._end_packet()
        try:
            self._require_forward("decisions", time)
        except BadNumber as error:
            state.bad_moment = f"decide was given {error}"
            state.due = state.due and min(state.due, state.times["decisions"] + self._period)
        time = state.times.get("decisions", 0)
        halted = self._fault(time)
        if time >= state.due if state.due is not None else not halted:
            halted = self._decision(time, halted)
        elif not halted and self.halted:
            halted = self.halted  # until the next decision
        if halted:
            orders.want([[], []])
            if halted != self.halted:
                _log.warning("cancelling everything: %s", halted)
        self.halted, state.bad_moment = halted, ""
        actions: list[Any] = [Cancel(order.id) for order in orders.cancels(time, self._guards)]
        if orders.waiting:
            orders.waiting = [want for want in orders.waiting if self._may_rest(want)]
            actions += map(self._sent, orders.released(time, self._guards))
            if orders.waiting and len(orders.sent) + 1 > self._guards.orders_per_second:
                self.held_back = f"more than {self._guards.orders_per_second:g} orders a second"
        return actions

    def save(self, path: str | Path) -> None:
        stored.save(self._state, Path(path), self._made_with)

    def restore(self, path: str | Path) -> None:
        """Into a quoter of the same policy and units."""
        state = stored.load(Path(path), self._made_with)
        state.orders.cap, self._state = self._state.orders.cap, state

    def _known(self, id: int | str, report: str) -> Order | None:
        if not (order := self._state.orders.find(id)):
            self._state.bad_position = f"{report} came for the unknown order {id}; set the position"
        return order

    def _fault(self, time: int) -> str:
        state, best = self._state, touch(self._state.book)
        if fault := state.bad_position or state.bad_book or state.bad_moment:
            return fault
        if best is None:
            return "a side of the book is empty"
        if best[BID] >= best[ASK]:
            return "the book is crossed"
        if abs(time - state.times["book"]) > self._guards.stale_seconds * SECOND:
            return f"the book is stale: none within {self._guards.stale_seconds:g} s"
        return "ends_at has come" if self._ends_at is not None and time >= self._ends_at else ""

    def _decision(self, time: int, halted: str) -> str:
        """The policy's clock ticks in a halt too, as in a backtest. Returns why to halt, if so."""
        state = self._state
        begun = time if self._wakes or state.due is None else state.due
        state.decided, state.due = time, time + self._period - (time - begun) % self._period
        self.wanted, self.held_back = None, ""
        state.graph |= self._signals(time) | ({} if halted else self._seen(time))
        outputs = self._run(decides=True)
        if halted or outputs["invalid"]:
            return halted or "the policy gave a NaN or a fraction"
        bids, asks = (
            [ticks for ticks in outputs[side].tolist() if abs(ticks) < _NO_QUOTE]
            for side in ("bids", "asks")
        )
        lots, price = int(outputs["take"]), self._units.price
        self.wanted = Wanted(time, tuple(map(price, bids)), tuple(map(price, asks)), lots)
        self._want(bids, asks, lots)
        return ""

    def _want(self, bids: list[int], asks: list[int], lots: int) -> None:
        """A price that would cross slides back, also from the maker's other side."""
        orders, (bid, ask) = self._state.orders, self._state.touch or (0, 0)
        ceiling = min([ask, *(-order.height for order in orders.working(ASK))]) - 1
        bids = [min(ticks, ceiling) for ticks in bids]
        asks = [max(ticks, max([bid, *bids]) + 1) for ticks in asks]
        take = Want(int(lots < 0), ask if lots > 0 else -bid, abs(lots) * orders.lot, takes=True)
        heights = [list(filter(self._near, bids)), [-ticks for ticks in asks if self._near(ticks)]]
        orders.want(heights, take if lots and self._near(ask if lots > 0 else bid) else None)

    def _near(self, ticks: int) -> bool:
        mid, most = sum(self._state.touch or ()) / 2, self._guards.max_distance_bps
        if far := most < math.inf and abs(ticks - mid) > abs(mid) * most / 1e4:
            self.held_back = f"{self._units.price(ticks)} is over {most:g} bps from the mid"
        return not far

    def _may_rest(self, want: Want) -> bool:
        """The book can move while an order waits."""
        if not self._near(SIGNS[want.side] * want.height):
            return False
        return want.takes or want.height + self._state.book[1 - want.side].heights[-1] < 0

    def _sent(self, order: Order) -> Place | Take:
        order.ahead, units = self._size_at(order.side, order.height), self._units
        terms = SIDES[order.side], units.price(SIGNS[order.side] * order.height)
        return (Take if order.takes else Place)(int(order.id), *terms, units.size(order.size))

    def _seen(self, time: int) -> dict[str, Any]:
        state, coarse, count = self._state, self._units.coarse, self._policy.about["orders"]
        position = coarse(abs(state.orders.position)) * (1 if state.orders.position > 0 else -1)
        seen: dict[str, Any] = {"lot": coarse(state.orders.lot), "position": position}
        for side, name in enumerate(("bid", "ask")):
            book, sign, own = state.book[side], SIGNS[side], state.orders.working(side)[:count]
            heights = book.best_first(self._seen_levels)
            no_levels, no_orders = (
                [0] * (self._seen_levels - len(heights)),
                [0] * (count - len(own)),
            )
            seen[f"{name}_prices"] = [sign * height for height in heights] + no_levels
            seen[f"{name}_sizes"] = (
                self._units.all_coarse([book.sizes[h] for h in heights]) + no_levels
            )
            seen[f"{name}_order_prices"] = [sign * order.height for order in own] + no_orders
            seen[f"{name}_order_sizes"] = [coarse(order.left) for order in own] + no_orders
            seen[f"{name}_order_ahead"] = [coarse(order.ahead) for order in own] + no_orders
        if self._policy.reads("time_of_day"):
            now = datetime.fromtimestamp(time // SECOND, self._zone)
            seconds = 3600 * now.hour + 60 * now.minute + now.second
            seen["time_of_day"] = seconds + time % SECOND / SECOND
        return seen | {"time_left": ((self._ends_at or time) - time) / SECOND}

    def _signals(self, time: int) -> dict[str, float]:
        rules, seen = self._policy.about["signals"], {}
        for name, rows in self._state.signals.items():
            newest = time - round(rules["lag_seconds"] * SECOND)
            visible = bisect.bisect_right(rows, newest, key=lambda row: row[0])
            del rows[: max(visible - 1, 0)]
            since, value = rows[0] if visible else (time, None)
            if time - since > (round(rules["max_age_seconds"] * SECOND) or math.inf):
                value = None
            seen[f"signal_{name}"] = value or 0.0
            seen[f"age_{name}"] = -1.0 if value is None else (time - since) / SECOND
        return seen
