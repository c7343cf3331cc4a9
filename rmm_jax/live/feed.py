"""The half of a quoter that listens: to the book, the trades and the signals."""

import math
from collections.abc import Iterable
from typing import Any

from rmm_jax.data.tape import ASK, BID, SECOND
from rmm_jax.live.book import ahead_after, touch
from rmm_jax.live.exported import Exported
from rmm_jax.live.orders import Orders
from rmm_jax.live.state import State
from rmm_jax.live.units import SIGNS, BadNumber, Units
from rmm_jax.support.errors import InputError, suggestion

Levels = Iterable[tuple[float, float]]  # prices and sizes
SIDES = ("buy", "sell")
_MOST_TRADES = 1024  # that wait for a decision


def side_of(name: str) -> int:
    if name not in SIDES:
        raise InputError(f'a side is "buy" or "sell", not {name!r}')
    return SIDES.index(name)


class Listener:
    def __init__(
        self, policy: Exported, units: Units, levels: int | None, own_orders_in_feed: bool
    ) -> None:
        about = policy.about
        self._policy, self._units, self._levels = policy, units, levels
        self._own_orders_in_feed, self._queue = own_orders_in_feed, about["queue"]
        self._delay = round(about["clock"]["delay_seconds"] * SECOND)
        self._wakes, self._seen_levels = about["clock"]["wake"] == "touch", about["levels"]
        self._state = State(
            Orders(units.lot, about["max_inventory"] * units.lot),
            graph=about["cases"][0]["inputs"] | about["initial"],
            signals={name: [] for name in about["signals"]["names"]},
        )

    def on_book(self, time: int, bids: Levels, asks: Levels) -> None:
        """A view that replaces the book. One must come first, and after any gap in the feed."""
        self._on_levels(time, (bids, asks), whole=True)

    def on_diff(self, time: int, bids: Levels = (), asks: Levels = ()) -> None:
        """New sizes at some prices, where 0 removes one. With none, it says the feed is alive."""
        self._on_levels(time, (bids, asks), whole=False)

    def on_trade(self, time: int, price: float, size: float, side: str | None = None) -> None:
        """`side` is the aggressor's. Among equal times, give trades before the book."""
        state, hit = self._state, None if side is None else 1 - side_of(side)
        self._end_packet()
        if time != state.times.get("trades"):
            state.sides_hit.clear()
        try:
            self._require_forward("trades", time)
            ticks, steps = self._units.fractional_ticks(price), self._units.steps(size)
        except BadNumber as error:
            state.bad_moment = f"the trades had {error}"
            return
        ticks, best = round(ticks, 3), touch(state.book)
        if hit is None and best:
            hit = BID if ticks <= best[BID] else ASK if ticks >= best[ASK] else None
        if hit is None or not steps:
            return
        height = math.ceil(SIGNS[hit] * ticks)
        state.book[hit].traded(height, steps * (ticks % 1 == 0))
        for order in state.orders.open.values():
            if order.side == hit and order.accepted and order.height >= height:
                order.ahead = max(order.ahead - steps, 0) if order.height == height else 0
        crossed = best and best[BID] >= best[ASK]
        if hit not in state.sides_hit and state.decided is not None and not crossed:
            state.sides_hit.append(hit)  # one market order is all the trades of a time and side
            state.trades.append(-SIGNS[hit])
            if len(state.trades) >= _MOST_TRADES:
                self._run(decides=False)

    def on_signal(self, time: int, name: str, value: float | None) -> None:
        """The policy sees it after the lag that it was exported with. NaN or None is missing."""
        state = self._state
        if name not in state.signals:
            others = f"; {suggestion(name, state.signals)}" if state.signals else ""
            raise InputError(f"the policy reads no signal {name!r}{others}")
        try:
            self._require_forward(f"signal {name}", time)
        except BadNumber as error:
            state.bad_moment = f"the signal {name} had {error}"
            state.signals[name].clear()
            if not math.isfinite(time):
                return
        known = value is not None and math.isfinite(value)
        state.signals[name].append((int(time), float(value or 0) if known else None))

    def _on_levels(self, time: int, sides: tuple[Levels, Levels], whole: bool) -> None:
        state, units = self._state, self._units
        if time != state.times.get("book"):
            self._end_packet()
        try:
            self._require_forward("book", time)
            new = [
                {
                    sign * ticks: units.steps(size)
                    for price, size in levels
                    if (ticks := units.ticks(price)) is not None
                }
                for sign, levels in zip(SIGNS, sides, strict=True)
            ]
        except BadNumber as error:
            state.bad_book = state.bad_moment = f"the book had {error}"
            return
        for side, (own, sizes) in enumerate(zip(state.book, new, strict=True)):
            # Only orders that the feed has yet to show or still shows are taken out, so that any
            # error lasts no longer than until it shows them come or go.
            for order in state.orders.working(side) if self._own_orders_in_feed else ():
                if order.height in sizes:
                    sizes[order.height] = max(sizes[order.height] - order.left, 0)
            if whole:
                own.packet = dict.fromkeys(own.sizes, 0)
                state.depth = max(state.depth, len(sizes))
            own.packet |= sizes
        state.in_packet, state.diffed = True, state.diffed or bool(not whole and any(new))
        if whole:
            state.bad_book = ""

    def _require_forward(self, stream: str, time: int) -> None:
        if not math.isfinite(time):
            raise BadNumber(f"a time of {time}")
        before, self._state.times[stream] = self._state.times.get(stream, time), int(time)
        if time < before:
            raise BadNumber(f"a time that runs backwards, from {before} to {time}")

    def _end_packet(self) -> None:
        """Only the net effect of the book's messages of one time counts."""
        state = self._state
        if not state.in_packet:
            return
        state.in_packet, depth = False, self._depth()
        cancellations = [side.end_packet(depth) for side in state.book]
        for order in state.orders.open.values():
            if order.accepted and order.ahead:
                for own in cancellations[order.side]:
                    if own[0] == order.height:
                        order.ahead = ahead_after(order.ahead, own, self._queue)
                order.ahead = min(order.ahead, self._size_at(order.side, order.height))
        old, new = state.touch, touch(state.book)
        if new is None or new[BID] >= new[ASK]:
            return
        state.touch = new
        if old and old != new and state.decided is not None and state.due is not None:
            move, time = sum(new) - sum(old), state.times["book"]
            state.rises, state.falls = state.rises + max(move, 0), state.falls + max(-move, 0)
            if self._wakes and time > state.decided + self._delay:
                state.due = min(state.due, time)

    def _depth(self) -> float:
        state = self._state
        return self._levels or (math.inf if state.diffed or not state.depth else state.depth)

    def _size_at(self, side: int, height: int) -> float:
        return self._state.book[side].size_at(height, int(min(self._depth(), self._seen_levels)))

    def _run(self, decides: bool) -> dict[str, Any]:
        """The graph, on the flow since it last ran and on the rest of `state.graph`."""
        state = self._state
        flow = {"trades": state.trades, "rises": state.rises, "falls": state.falls}
        outputs = self._policy.run(state.graph | flow | {"decides": decides})
        for name in self._policy.about["initial"]:
            state.graph[name] = outputs[f"next_{name}"]
        state.trades, state.rises, state.falls = [], 0, 0
        return outputs
