"""From a feed and the fate of its orders to orders to place and cancel."""

import logging
import math
import re
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from rmm_jax.config.schema import MAX_POSITION
from rmm_jax.data.tape import SECOND
from rmm_jax.live import given, inputs, storage
from rmm_jax.live.answers import Answer, answer_of
from rmm_jax.live.book import is_crossed, touch
from rmm_jax.live.clocks import WrongUnit
from rmm_jax.live.exported import Exported
from rmm_jax.live.given import SIDES, BadValue, Number, OrderId
from rmm_jax.live.guards import NO_GUARDS, Guards
from rmm_jax.live.orders import Order, named
from rmm_jax.live.planning import Planner
from rmm_jax.live.reports import Bookkeeper
from rmm_jax.live.units import SIGNS, Units, positive
from rmm_jax.support.errors import InputError

_GUARDS = Guards()
_log = logging.getLogger(__name__)


class Place(NamedTuple):
    """Post only."""

    id: int
    side: str
    price: float
    size: float


class Cancel(NamedTuple):
    id: OrderId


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
    take: float  # lots


class WantedSizes(NamedTuple):
    """For each of the prices in `Wanted`, in the venue's units."""

    bids: tuple[float, ...]
    asks: tuple[float, ...]


class Quoter(Bookkeeper):
    """An exported policy, for one instrument and one thread. docs/live.md has the rules.

    Prices and sizes are in the venue's units, and times are nanoseconds since 1970.
    """

    def __init__(
        self,
        folder: str | Path,
        *,
        tick_size: Number,
        lot_size: Number,
        size_step: Number | None = None,
        levels: int | None = None,
        own_orders_in_feed: bool = False,
        zone: str = "UTC",
        ends_at: Number | None = None,
        guards: Guards | None = _GUARDS,
    ) -> None:
        policy, units = Exported(Path(folder)), Units(tick_size, lot_size, size_step)
        super().__init__(policy, units, _count_of_levels(levels), own_orders_in_feed)
        if units.coarse(self._state.orders.cap) > MAX_POSITION:
            raise InputError(
                f"the cap may be up to {MAX_POSITION:,} size steps; leave size_step out"
            )
        if ends_at is None and policy.reads("time_left"):
            raise InputError("the policy reads the time left, so give ends_at")
        self._zone, self._ends_at = _time_zone(zone), _end(ends_at)
        self._guards = guards or NO_GUARDS
        self._planner = Planner(self._state, units, self._guards)
        self._reads_money = policy.reads("pnl") or policy.reads("entry_price")
        self._period = round(policy.about["clock"]["decision_seconds"] * SECOND)
        self._retry = self._guards.retry_seconds * SECOND
        self._made_with = {
            "policy": policy.about["sha256"],
            "tick_size": units.tick_size,
            "lot_size": units.lot_size,
            "size_step": units.size_step,
        }
        self._warned_of_silence = False
        self._logged_in_this_halt: set[str] = set()
        self._answered: tuple[int, Answer] | None = None  # when, and what, at the latest decision
        self.held_back = ""  # why the venue does not have all that the policy wants
        _warn_of_another_lot(policy, units.lot_size)

    @property
    def halted(self) -> str:
        """Why the latest `decide` wanted every order cancelled."""
        return self._state.halted

    @cached_property
    def wanted(self) -> Wanted | None:
        """At the latest decision; None if that was in a halt. It is worked out only if read."""
        if self._answered is None:
            return None
        time, answer = self._answered
        price, lot = self._units.price, self._units.lot
        return Wanted(
            time=time,
            bids=tuple(price(ticks) for ticks, _ in answer.bids),
            asks=tuple(price(ticks) for ticks, _ in answer.asks),
            take=answer.take / lot if answer.take % lot else answer.take // lot,
        )

    @cached_property
    def wanted_sizes(self) -> WantedSizes | None:
        if self._answered is None:
            return None
        _, answer = self._answered
        return WantedSizes(
            bids=tuple(self._units.size(steps) for _, steps in answer.bids),
            asks=tuple(self._units.size(steps) for _, steps in answer.asks),
        )

    @property
    def next_decision(self) -> int | None:
        """When the policy next runs, unless a move of the touch wakes it. None before the first."""
        return self._state.due

    def decide(self, time: Number) -> list[Place | Cancel | Take]:
        """Call it at any time, and often. The policy runs only when its own clock says so."""
        state = self._state
        self._end_packet()
        elapsed = state.stopwatch.read(self._hear_time(time))
        now = state.clocks.latest.get("decisions", 0)
        fault = self._fault(now)
        begins = state.due is None and not fault
        if begins or (state.due is not None and now >= state.due):
            halted = self._decision(now, fault)
        else:
            halted = fault or state.halted  # a halt lasts until the next decision
        if halted != state.halted:
            self._log_halt(halted)
        state.halted, state.faults.until_decide = halted, ""
        if halted:
            state.orders.want_nothing()
        else:
            self._planner.drop_what_the_book_forbids()
        return self._actions(elapsed)

    def save(self, path: str | Path) -> None:
        storage.save(self._state, Path(path), self._made_with)

    def restore(self, path: str | Path) -> None:
        """Into a quoter of the same policy and units."""
        state = storage.load(Path(path), self._made_with, like=self._fresh_state())
        state.orders.cap = self._state.orders.cap
        self._state, self._planner = state, Planner(state, self._units, self._guards)

    def _log_halt(self, reason: str) -> None:
        """Once for each kind of reason in a halt, or a bad clock would flood the log."""
        kind = re.sub(r"[\d.]", "", reason)
        if not reason:
            self._logged_in_this_halt.clear()
        elif kind not in self._logged_in_this_halt:
            self._logged_in_this_halt.add(kind)
            _log.warning("cancelling everything: %s", reason)

    def _hear_time(self, time: Number) -> int:
        """Gives the best guess at the time, so that cancels are sent again even on a bad clock."""
        state = self._state
        before = state.clocks.latest.get("decisions")
        try:
            return state.clocks.advance("decisions", time)
        except BadValue as error:
            self._interrupt("decide was given", error)
            if isinstance(error, WrongUnit):
                return error.nanoseconds
        now = state.clocks.latest.get("decisions")
        if now is None or now == before:  # it was no time at all
            return max(state.clocks.latest.values(), default=0)
        if state.due is not None:  # it ran backwards, perhaps by years
            state.due = min(state.due, now + self._period)
        return now

    def _fault(self, now: int) -> str:
        """Why nothing may be quoted, if so."""
        state, faults, best = self._state, self._state.faults, touch(self._state.book)
        if fault := faults.until_position or faults.until_decide or faults.until_book:
            return fault
        if best is None:
            return "a side of the book is empty"
        if is_crossed(best):
            return "the book is crossed"
        if abs(now - state.clocks.latest["book"]) > self._guards.stale_seconds * SECOND:
            return f"the book is stale: none within {self._guards.stale_seconds:g} s"
        if abs(state.orders.position) > 2 * MAX_POSITION * self._units.coarseness:
            return f"a position of {self.position:g} is too large for the policy to read"
        if self._ends_at is not None and now >= self._ends_at:
            return "ends_at has come"
        return state.clocks.too_slow(now)

    def _decision(self, now: int, fault: str) -> str:
        """The policy's clock ticks in a halt too, as in a backtest. Returns why to halt, if so."""
        state = self._state
        self._record_the_latest_event(now)
        self._schedule_next(now)
        self._answered, state.orders.given_up = None, []
        vars(self).pop("wanted", None)
        vars(self).pop("wanted_sizes", None)
        if self._retry == math.inf:
            state.orders.forget_rejected_cancels()
        if state.signals:
            state.graph |= inputs.signals(state, now, self._policy.about["signals"])
        if not fault:
            state.graph |= self._seen(now)
        outputs = self._run(decides=True)
        if fault:
            return fault
        if outputs["invalid"].item():
            return "the policy gave a NaN or a fraction, or a negative size"
        answer = answer_of(outputs, self._units, state.orders.position)
        self._answered = now, answer
        self._planner.want(answer)
        return ""

    def _schedule_next(self, now: int) -> None:
        """A timer keeps its beat, however late this decision is."""
        state = self._state
        if state.clocks.first_decision is None:
            state.clocks.first_decision = now
        late = 0 if self._wakes_at_touch or state.due is None else now - state.due
        state.decided, state.due = now, now + self._period - late % self._period

    def _seen(self, now: int) -> dict[str, Any]:
        about = self._policy.about
        seen = inputs.book_and_orders(self._state, self._units, about["levels"], about["orders"])
        inputs.price_the_position(self._state)
        if self._reads_money:
            seen |= inputs.money(self._state, self._units, self._terms)
        if self._policy.reads("time_of_day"):
            seen["time_of_day"] = inputs.time_of_day(now, self._zone)
        if self._ends_at is not None:
            seen["time_left"] = (self._ends_at - now) / SECOND
        return seen

    def _actions(self, elapsed: int) -> list[Place | Cancel | Take]:
        orders = self._state.orders
        actions: list[Place | Cancel | Take]
        actions = [Cancel(order.id) for order in orders.cancels(elapsed, self._retry)]
        reasons: list[str] = []
        if orders.waiting:
            released, reasons = orders.release(elapsed, self._guards.orders_per_second)
            actions += [self._sent(order) for order in released]
        reasons += orders.given_up
        if silence := self._silence(elapsed):
            reasons.append(silence)
        self.held_back = "; ".join(dict.fromkeys(reasons)) if reasons else ""
        return actions

    def _silence(self, elapsed: int) -> str:
        """Names the orders that have had no answer for a whole decision, or `retry_seconds`."""
        orders = self._state.orders
        unanswered = orders.unanswered(since=elapsed - min(self._period, self._retry))
        if not unanswered:
            self._warned_of_silence = False
            return ""
        reason = f"the venue has not answered about {named(unanswered)}"
        if not self._warned_of_silence and orders.unanswered(since=elapsed - self._retry):
            self._warned_of_silence = True
            _log.warning("%s", reason)
        return reason

    def _sent(self, order: Order) -> Place | Take:
        order.ahead = self._size_at(order.side, order.height)
        price = self._units.price(SIGNS[order.side] * order.height)
        action = Take if order.takes else Place
        return action(int(order.id), SIDES[order.side], price, self._units.size(order.size))


def _count_of_levels(levels: Any) -> int | None:
    if levels is None:
        return None
    count = positive(levels, "levels")
    if not count.is_integer():
        raise InputError(f"levels must be a whole number above 0, not {levels!r}")
    return int(count)


def _time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError):
        raise InputError(f"{name!r} is no time zone, such as America/New_York") from None


def _end(ends_at: Number | None) -> int | None:
    try:
        return None if ends_at is None else given.nanoseconds(ends_at)
    except BadValue as error:
        raise InputError(f"ends_at is {error}") from None


def _warn_of_another_lot(policy: Exported, lot_size: float) -> None:
    trained = policy.about.get("trained_lot_size")
    if trained and not math.isclose(trained, lot_size):
        _log.warning(
            "%s was trained with a lot of %.10g, and lot_size is %.10g: it counts the book in "
            "lots, so it sees other depths than it learned on",
            policy.about["policy"],
            trained,
            lot_size,
        )
