"""From a quoter's state to the graph's inputs, which `ports.py` describes."""

import bisect
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from rmm_jax.data.tape import ASK, BID, SECOND
from rmm_jax.live.account import Terms
from rmm_jax.live.state import State
from rmm_jax.live.units import SIGNS, Units

_NAMES = [
    [f"{side}_{part}" for part in ("prices", "sizes", "order_prices", "order_sizes", "order_ahead")]
    for side in ("bid", "ask")
]


def book_and_orders(state: State, units: Units, levels: int, slots: int) -> dict[str, Any]:
    seen: dict[str, Any] = {
        "lot": units.coarse_lot,
        "position": units.signed_coarse(state.orders.position),
    }
    for side in (BID, ASK):
        book, sign = state.book[side], SIGNS[side]
        heights = book.best_first(levels)
        sizes = units.all_coarse([book.sizes[height] for height in heights])
        prices = heights if side == BID else [-height for height in heights]
        if len(heights) < levels:
            missing = [0] * (levels - len(heights))
            prices, sizes = prices + missing, sizes + missing

        order_prices, order_sizes, ahead = [0] * slots, [0] * slots, [0] * slots
        for slot, order in enumerate(state.orders.working(side)[:slots]):
            order_prices[slot] = sign * order.height
            order_sizes[slot] = units.coarse(order.left)
            ahead[slot] = units.coarse(order.ahead)
        columns = prices, sizes, order_prices, order_sizes, ahead
        seen.update(zip(_NAMES[side], columns, strict=True))
    return seen


def price_the_position(state: State) -> None:
    """Any part of it that was set without a price counts as traded at the mid."""
    if unpriced := state.orders.position - state.account.held:
        state.account.move(unpriced, _mid(state))


def money(state: State, units: Units, terms: Terms) -> dict[str, float]:
    pnl = state.account.pnl(_mid(state), terms, units.tick_size, units.step)
    return {"pnl": pnl, "entry_price": state.account.entry_price}


def _mid(state: State) -> float:
    return sum(state.touch or ()) / 2


def time_of_day(time: int, zone: ZoneInfo) -> float:
    whole_seconds, fraction = divmod(time, SECOND)
    local = datetime.fromtimestamp(whole_seconds, zone)
    return 3600 * local.hour + 60 * local.minute + local.second + fraction / SECOND


def signals(state: State, time: int, rules: dict[str, Any]) -> dict[str, float]:
    """It also forgets the rows that no later decision can see."""
    lag, max_age = (round(rules[name] * SECOND) for name in ("lag_seconds", "max_age_seconds"))
    seen = {}
    for name, rows in state.signals.items():
        seen[f"signal_{name}"], seen[f"age_{name}"] = 0.0, -1.0
        visible = bisect.bisect_right(rows, time - lag, key=lambda row: row[0])
        if not visible:
            continue
        del rows[: visible - 1]
        since, value = rows[0]
        too_old = max_age and time - since > max_age
        if value is not None and not too_old:
            seen[f"signal_{name}"], seen[f"age_{name}"] = value, (time - since) / SECOND
    return seen
