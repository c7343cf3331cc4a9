"""From a quoter's state to the graph's inputs, which `ports.py` describes."""

import bisect
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from rmm_jax.data.tape import ASK, BID, SECOND
from rmm_jax.live.account import Terms
from rmm_jax.live.state import State
from rmm_jax.live.units import SIGNS, Units


def book_and_orders(state: State, units: Units, levels: int, slots: int) -> dict[str, Any]:
    seen: dict[str, Any] = {
        "lot": units.coarse(state.orders.lot),
        "position": units.signed_coarse(state.orders.position),
    }
    for side, name in ((BID, "bid"), (ASK, "ask")):
        book, sign = state.book[side], SIGNS[side]
        heights = book.best_first(levels)
        orders = state.orders.working(side)
        seen[f"{name}_prices"] = _fitted([sign * height for height in heights], levels)
        seen[f"{name}_sizes"] = _fitted([units.coarse(book.sizes[h]) for h in heights], levels)
        seen[f"{name}_order_prices"] = _fitted([sign * order.height for order in orders], slots)
        seen[f"{name}_order_sizes"] = _fitted([units.coarse(x.left) for x in orders], slots)
        seen[f"{name}_order_ahead"] = _fitted([units.coarse(x.ahead) for x in orders], slots)
    return seen


def money(state: State, units: Units, terms: Terms) -> dict[str, float]:
    """It also prices any part of the position that was set without a price."""
    account, mid = state.account, sum(state.touch or ()) / 2
    account.move(state.orders.position - account.held, mid)
    pnl = account.pnl(mid, terms, units.tick_size, units.step)
    return {"pnl": pnl, "entry_price": account.entry_price}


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


def _fitted(values: list[int], length: int) -> list[int]:
    return values[:length] + [0] * (length - len(values))
