"""The part of a quoter that listens to the market: to the book, the trades and the signals."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from rmm_jax.data.tape import ASK, BID, MAX_TICKS, SECOND
from rmm_jax.live import given
from rmm_jax.live.book import ahead_after, is_crossed, touch
from rmm_jax.live.exported import Exported
from rmm_jax.live.given import BadValue, Number, Unreadable
from rmm_jax.live.orders import Orders
from rmm_jax.live.ports import RECORD_FIELDS
from rmm_jax.live.state import Flow, Record, State
from rmm_jax.live.units import SIGNS, Units
from rmm_jax.support.errors import InputError, suggestion

Levels = Iterable[Iterable[Any]]  # each is a price, a size, and any further fields
_LONGEST_LIST = 1024  # of the trades or the records that wait for a decision
_MOST_HALF_TICKS = 2**29  # that the graph is told of at once
_LARGEST_FLOAT32 = 3.4e38


def raise_if_unreadable(error: BadValue, reason: str) -> None:
    """A bad number only halts the quoter. A value of the wrong type raises an error as well."""
    if isinstance(error, Unreadable):
        raise InputError(reason) from None


class Listener:
    def __init__(
        self, policy: Exported, units: Units, levels: int | None, own_orders_in_feed: bool
    ) -> None:
        about = policy.about
        self._policy, self._units = policy, units
        self._levels, self._own_orders_in_feed = levels, own_orders_in_feed
        self._delay = round(about["clock"]["delay_seconds"] * SECOND)
        self._wakes_at_touch = about["clock"]["wake"] == "touch"
        self._keeps_records = policy.reads("record_time")
        self._carried = [(name, f"next_{name}") for name in about["initial"]]
        self._state = self._fresh_state()

    def on_book(self, time: Number, bids: Levels, asks: Levels) -> None:
        """A view that replaces the book. One must come first, and after any gap in the feed."""
        state, sides = self._state, self._read_book(time, bids, asks)
        if sides is None:
            return
        for side, sizes in zip(state.book, sides, strict=True):
            side.packet = dict.fromkeys(side.sizes, 0) | sizes
            state.depth = max(state.depth, len(sizes))
        state.in_packet, state.faults.until_book = True, ""

    def on_diff(self, time: Number, bids: Levels = (), asks: Levels = ()) -> None:
        """New sizes at some prices, where 0 removes one. With none, it says the feed is alive."""
        state, sides = self._state, self._read_book(time, bids, asks)
        if sides is None:
            return
        for side in (BID, ASK):
            if sides[side]:
                state.book[side].packet |= sides[side]
                state.diffed = True
        state.in_packet = True

    def on_trade(self, time: Number, price: Number, size: Number, side: str | None = None) -> None:
        """`side` is the aggressor's. Among equal times, give trades before the book."""
        state = self._state
        self._end_packet()
        try:
            before = state.clocks.latest.get("trades")
            if state.clocks.advance("trades", time) != before:
                state.sides_hit.clear()
            ticks = round(self._units.fractional_ticks(price), 3)
            steps = self._units.steps(size)
            hit = self._side_at(ticks) if side is None else 1 - given.side(side)
        except BadValue as error:
            self._interrupt("the trades had", error)
            return
        if not steps:
            return
        market_order = 0
        if hit is not None:
            self._shorten_queues(hit, ticks, steps)
            market_order = self._count_market_order(hit)
        if self._keeps_records:
            self._record_trade(hit, ticks, steps, market_order)

    def on_signal(self, time: Number, name: str, value: Number | None) -> None:
        """The policy sees it after the lag that it was exported with. NaN or None is missing."""
        signals = self._state.signals
        if name not in signals:
            others = f"; {suggestion(str(name), signals)}" if signals else ""
            raise InputError(f"the policy reads no signal {name!r}{others}")
        try:
            now = self._state.clocks.advance(f"signal {name}", time)
            number = math.nan if value is None else given.number(value, "a value")
        except BadValue as error:
            signals[name].clear()  # so it is missing until its next sound row
            self._interrupt(f"the signal {name} had", error)
            return
        signals[name].append((now, number if abs(number) <= _LARGEST_FLOAT32 else None))

    def _fresh_state(self) -> State:
        """Until there is a book, the graph is given a worked case's, and its quotes go unused."""
        about, lot = self._policy.about, self._units.lot
        return State(
            Orders(lot, cap=about["max_inventory"] * lot),
            graph=about["cases"][0]["inputs"] | about["initial"],
            signals={name: [] for name in about["signals"]["names"]},
        )

    def _interrupt(self, subject: str, error: BadValue) -> None:
        """Everything is cancelled, and quoting goes on at the next decision."""
        self._state.faults.until_decide = f"{subject} {error}"
        raise_if_unreadable(error, f"{subject} {error}")

    def _read_book(self, time: Number, bids: Levels, asks: Levels) -> list[dict[int, int]] | None:
        """Each side's sizes by height, or None if the message is bad."""
        state = self._state
        try:
            if given.nanoseconds(time) != state.clocks.latest.get("book"):
                self._end_packet()
            state.clocks.advance("book", time)
            return [self._read_side(BID, bids), self._read_side(ASK, asks)]
        except BadValue as error:
            state.faults.until_book = f"the book had {error}"
            self._interrupt("the book had", error)
            return None

    def _read_side(self, side: int, levels: Levels) -> dict[int, int]:
        sizes: dict[int, int] = {}
        if type(levels) in (tuple, list) and not levels:  # as one side of most diffs is
            return sizes
        for price, size in given.levels(levels):
            ticks = self._units.ticks(price)
            if ticks is not None:
                sizes[SIGNS[side] * ticks] = self._units.steps(size)
        if self._own_orders_in_feed:
            # The feed may not show a new order yet, and may still show one that is leaving. Either
            # error ends with the next message about that price.
            for order in self._state.orders.working(side):
                if order.height in sizes:
                    sizes[order.height] = max(sizes[order.height] - order.left, 0)
        return sizes

    def _side_at(self, ticks: float) -> int | None:
        """The side that a trade at this price hit, or None between the best prices."""
        best = touch(self._state.book)
        if best and ticks <= best[BID]:
            return BID
        if best and ticks >= best[ASK]:
            return ASK
        return None

    def _shorten_queues(self, hit: int, ticks: float, steps: int) -> None:
        height = math.ceil(SIGNS[hit] * ticks)
        if ticks.is_integer():
            self._state.book[hit].traded(height, steps)
        for order in self._state.orders.open.values():
            if order.side != hit or not order.accepted:
                continue
            if order.height == height:
                order.ahead = max(order.ahead - steps, 0)
            elif order.height > height:
                order.ahead = 0

    def _count_market_order(self, hit: int) -> int:
        """One is all the trades of a time and a side. Gives its sign if one begins, and else 0."""
        state = self._state
        if hit in state.sides_hit or state.decided is None or is_crossed(touch(state.book)):
            return 0
        state.sides_hit.append(hit)
        state.flow.trades.append(-SIGNS[hit])
        if len(state.flow.trades) >= _LONGEST_LIST:
            self._run(decides=False)
        return -SIGNS[hit]

    def _record_trade(self, hit: int | None, ticks: float, steps: int, market_order: int) -> None:
        """A trade between the best prices is taken for a buy if it is above the mid."""
        best = touch(self._state.book)
        if abs(ticks) > MAX_TICKS:
            return
        if hit is not None:
            side = -SIGNS[hit]
        elif best:
            side = int(np.sign(2 * ticks - sum(best)))
        else:
            return
        self._record(
            self._state.clocks.latest["trades"],
            trade=market_order,
            trade_side=side,
            trade_price=ticks,
            trade_size=self._units.coarse(steps),
        )

    def _record(self, time: int, **fields: Any) -> None:
        """For the user's observers, from the first decision on. Its time never goes back."""
        state, began = self._state, self._state.clocks.first_decision
        if not self._keeps_records or began is None or state.touch is None:
            return
        state.recorded = max(time, began if state.recorded is None else state.recorded)
        bid, ask = state.touch
        seconds = (state.recorded - began) / SECOND
        state.flow.records.append(Record(seconds, bid + ask, ask - bid, **fields))
        if len(state.flow.records) >= _LONGEST_LIST:
            self._run(decides=False)

    def _record_the_latest_event(self, now: int) -> None:
        """An observer that keeps time must hear of the last record that a backtest would have."""
        state = self._state
        if state.decided is None or not self._keeps_records:
            return
        arrival = min(state.decided + self._delay, now)
        latest = max(arrival, state.changed or arrival)
        if state.recorded is not None:  # a message may have been stamped far in the future
            state.recorded = min(state.recorded, now)
        if state.recorded is None or latest > state.recorded:
            self._record(latest, event=latest == state.changed)

    def _end_packet(self) -> None:
        """Only the net effect of the book's messages of one time counts."""
        state = self._state
        if not state.in_packet:
            return
        state.in_packet = False
        if self._keeps_records and any(side.is_changing for side in state.book):
            state.changed = state.clocks.latest["book"]
        depth = self._full_depth()
        cancellations = state.book[BID].end_packet(depth), state.book[ASK].end_packet(depth)
        for order in state.orders.open.values():
            if order.accepted and order.ahead:
                if cancellation := cancellations[order.side].get(order.height):
                    model = self._policy.about["queue"]
                    order.ahead = ahead_after(order.ahead, cancellation, model)
                order.ahead = min(order.ahead, self._size_at(order.side, order.height))
        best = touch(state.book)
        if best and best != state.touch and not is_crossed(best):
            self._move_touch(best)

    def _move_touch(self, best: tuple[int, int]) -> None:
        state = self._state
        before, state.touch = state.touch, best
        if before is None or state.decided is None or state.due is None:
            return
        move = sum(best) - sum(before)
        state.flow.rises += max(move, 0)
        state.flow.falls += max(-move, 0)
        time = state.clocks.latest["book"]
        self._record(time, twice_move=move)
        if self._wakes_at_touch and time > state.decided + self._delay:
            state.due = min(state.due, time)

    def _full_depth(self) -> float:
        """How many levels a full view has."""
        if self._levels:
            return self._levels
        if self._state.diffed or not self._state.depth:
            return math.inf
        return self._state.depth

    def _size_at(self, side: int, height: int) -> float:
        known_levels = int(min(self._full_depth(), self._policy.about["levels"]))
        return self._state.book[side].size_at(height, known_levels)

    def _run(self, decides: bool) -> dict[str, Any]:
        """The graph, on the flow since it last ran and on the rest of `state.graph`."""
        state = self._state
        flow, state.flow = state.flow, Flow()
        inputs: dict[str, Any] = {
            **state.graph,
            "trades": flow.trades,
            "rises": min(flow.rises, _MOST_HALF_TICKS),
            "falls": min(flow.falls, _MOST_HALF_TICKS),
            "decides": decides,
        }
        if self._keeps_records:
            for field in RECORD_FIELDS:
                inputs[f"record_{field}"] = [getattr(record, field) for record in flow.records]
        outputs = self._policy.run(inputs)
        for name, next_name in self._carried:
            state.graph[name] = outputs[next_name]
        return outputs
