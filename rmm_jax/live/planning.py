"""From what the policy asks for to the orders that the book and the guards allow."""

import math

from rmm_jax.data.tape import ASK, BID
from rmm_jax.live.answers import Answer
from rmm_jax.live.given import SIDES
from rmm_jax.live.guards import Guards
from rmm_jax.live.orders import Order, Want
from rmm_jax.live.state import State
from rmm_jax.live.units import SIGNS, Units


class Planner:
    """It may be asked only while the book is sound."""

    def __init__(self, state: State, units: Units, guards: Guards) -> None:
        self._state, self._units, self._guards = state, units, guards

    def want(self, answer: Answer) -> None:
        """A price that would cross slides back, also from the maker's other side."""
        orders = self._state.orders
        best_bid, best_ask = self._state.touch or (0, 0)
        lowest_ask, highest_bid = best_ask, best_bid
        for order in orders.working(ASK):
            lowest_ask = min(lowest_ask, -order.height)
        bids = [Want(BID, min(ticks, lowest_ask - 1), steps) for ticks, steps in answer.bids]
        for bid in bids:
            highest_bid = max(highest_bid, bid.height)
        asks = [Want(ASK, -max(ticks, highest_bid + 1), steps) for ticks, steps in answer.asks]
        near = [want for want in bids + asks if self._check_distance(want)]
        orders.want(near, self._take(answer))

    def _take(self, answer: Answer) -> Want | None:
        if not answer.take:
            return None
        orders = self._state.orders
        best_bid, best_ask = self._state.touch or (0, 0)
        if answer.take > 0:
            take = Want(BID, best_ask, answer.take, takes=True)
        else:
            take = Want(ASK, -best_bid, -answer.take, takes=True)
        if answer.closes:  # or a slow venue would have the position closed twice
            take.size -= orders.taking(take.side)
        if take.size <= 0:
            orders.give_up("an earlier take may yet close the position")
            return None
        return take if self._check_distance(take) else None

    def drop_what_the_book_forbids(self) -> None:
        """The book moves between decisions, while orders rest or wait."""
        orders = self._state.orders
        for order in orders.open.values():
            if not (order.leaving or order.takes or self._check_distance(order)):
                order.leaving = True
        if orders.waiting:
            orders.waiting = [
                want
                for want in orders.waiting
                if self._check_distance(want) and self._check_post_only(want)
            ]

    def _check_distance(self, order: Order | Want) -> bool:
        """Whether it is near enough to the mid. If not, `held_back` will say so."""
        ticks, most = SIGNS[order.side] * order.height, self._guards.max_distance_bps
        best_bid, best_ask = self._state.touch or (0, 0)
        mid = (best_bid + best_ask) / 2
        if most == math.inf or abs(ticks - mid) <= abs(mid) * most / 1e4:
            return True
        self._state.orders.give_up(f"{self._units.price(ticks)} is over {most:g} bps from the mid")
        return False

    def _check_post_only(self, want: Want) -> bool:
        """Whether it would rest. If not, `held_back` will say so."""
        opposite = self._state.book[1 - want.side].heights[-1]
        if want.takes or want.height + opposite < 0:
            return True
        price = self._units.price(SIGNS[want.side] * want.height)
        self._state.orders.give_up(
            f"the book moved, and a {SIDES[want.side]} at {price} would cross"
        )
        return False
