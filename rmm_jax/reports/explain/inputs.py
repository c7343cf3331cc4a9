"""A policy's inputs in a quant's terms, each changed so that the view still agrees with itself.

Inventory, say, is three fields of a view, and the spread moves every price. All of this works on
a batch of situations in NumPy.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.maker.view import View, look
from rmm_jax.markets.interface import SideView
from rmm_jax.reports.explain.decision import SIDES, Situation, Terms, front
from rmm_jax.reports.explain.trace import Decisions
from rmm_jax.reports.maps import LABELS

QUEUE = "place in the queue"
Column = Any  # a NumPy array, though a view declares its fields as JAX's
Swap = Callable[[Situation, Situation], Situation]  # the first, with one input from the second

# The inputs that are whole fields of a view, if it has them.
_FIELDS = {
    "belief": ("bias",),
    "regime's age": ("run_length",),
    "recent flow": ("recent",),
    "true bias": ("true_bias",),
    "PnL so far": ("pnl",),
    "clock": ("time_of_day", "time_left"),
}
_SIGNAL_FIELDS = ("signals", "has_signal", "signal_age")
_MOST_POINTS = 13


class Axis(NamedTuple):
    """An input that is one number, against which a policy is drawn."""

    name: str
    label: str
    grid: np.ndarray
    seen: dict[str, np.ndarray]  # for each side, at each decision; NaN where there was none
    set_to: Callable[[View, str, Any], View]  # (views, side, value)


def swaps(situations: Situation) -> dict[str, Swap]:
    """Between them, they cover everything that the policy is given."""
    view = situations.view
    of_the_view: dict[str, Callable[[View, View], View]] = {"inventory": _inventory_from}
    for name, fields in _FIELDS.items():
        if getattr(view, fields[0], None) is not None:
            of_the_view[name] = partial(_fields_from, fields)
    of_the_view |= {
        "spread": lambda view, other: _with_spread(view, other.spread),
        "depth": _depth_from,
        QUEUE: _orders_from,
        "price level": _price_level_from,
    }
    if hasattr(view, "entry_price"):
        of_the_view["entry price"] = _entry_price_from
    for name in getattr(view, "signals", ()):
        of_the_view[f"signal:{name}"] = partial(_signal_from, name)
    for name in observed_fields(view):
        of_the_view[f"observer:{name}"] = partial(_fields_from, (name,))

    found: dict[str, Swap] = {name: partial(_in_view, swap) for name, swap in of_the_view.items()}
    if situations.memory is not None:
        found["memory"] = lambda situation, other: situation._replace(memory=other.memory)
    found["random key"] = lambda situation, other: situation._replace(key=other.key)
    return found


def observed_fields(view: View) -> list[str]:
    """Those that the user's own observers show."""
    return [name for name in vars(view) if name not in View.__annotations__]


def axes(decisions: Decisions, terms: Terms) -> list[Axis]:
    view = decisions.situation.view

    def axis(name: str, label: str, seen: Column, set_to: Callable[..., View]) -> Axis:
        """One that is the same for both sides."""
        sides = {"bid": seen, "ask": seen}
        return Axis(name, label, _grid(seen), sides, lambda view, side, value: set_to(view, value))

    with_inventory = partial(_with_inventory, int(terms.lot))
    inventory = axis("inventory", LABELS["inventory"], view.inventory, with_inventory)
    up_to_the_caps = np.rint(int(terms.max_inventory) * np.linspace(-1, 1, 9))
    queues = {side: lots_ahead(getattr(view, side)) for side in SIDES}
    queue_grid = _grid(np.concatenate(list(queues.values())))
    found = [
        inventory._replace(grid=np.union1d(inventory.grid, up_to_the_caps)),
        axis("belief", LABELS["bias"], decisions.bias, _with_bias),
        axis("spread", LABELS["spread"], view.spread, _with_spread),
        Axis(QUEUE, "lots ahead of that side's order", queue_grid, queues, _with_queue),
    ]
    for name, values in getattr(view, "signals", {}).items():
        seen = np.where(view.has_signal[name], values, np.nan)
        found.append(axis(f"signal:{name}", f"signal {name}", seen, partial(_with_signal, name)))
    return [axis for axis in found if len(axis.grid)]


def lots_ahead(side: SideView) -> np.ndarray:
    """Of the best-placed order, at its price; NaN if there is no order."""
    return np.where(front(side, "live"), front(side, "queue"), np.nan)


def _grid(seen: np.ndarray) -> np.ndarray:
    """Even steps over all but the outermost values, and whole ones if they are."""
    known = seen[np.isfinite(seen)].astype(float)
    distinct = np.unique(known)
    if len(distinct) <= _MOST_POINTS:
        return distinct
    low, high = np.quantile(known, [0.005, 0.995])
    if low == high:  # as with a signal that seldom fires
        low, high = distinct[0], distinct[-1]
    grid = np.linspace(low, high, _MOST_POINTS)
    return np.unique(np.rint(grid)) if np.all(distinct % 1 == 0) else grid


def _in_view(swap: Callable[[View, View], View], situation: Situation, other: Situation) -> Any:
    return situation._replace(view=swap(situation.view, other.view))


def _like(old: Column, value: Any) -> Column:
    return np.broadcast_to(value, old.shape).astype(old.dtype)


def _fields_from(names: tuple[str, ...], view: View, other: View) -> View:
    return view.with_fields(**{name: getattr(other, name) for name in names if hasattr(view, name)})


def _signal_from(name: str, view: View, other: View) -> View:
    changes = {}
    for field in _SIGNAL_FIELDS:
        changes[field] = getattr(view, field) | {name: getattr(other, field)[name]}
    return view.with_fields(**changes)


def _with_signal(name: str, view: View, value: Any) -> View:
    return view.with_fields(
        signals=view.signals | {name: _like(view.signals[name], value)},
        has_signal=view.has_signal | {name: _like(view.has_signal[name], True)},
    )


def _with_bias(view: View, bias: Any) -> View:
    if view.belief_kind.shape is None:  # a policy without a belief is only ever shown 0
        return view
    return view.with_fields(bias=_like(view.bias, bias))


def _with_inventory(lot: int, view: View, lots: Any) -> View:
    view = view.with_fields(inventory=_like(view.inventory, lots))
    if not hasattr(view, "position"):
        return view
    view = view.with_fields(
        position=_like(view.position, lots), shares=_like(view.shares, lots * lot)
    )
    return _with_entry_price(view, _entry_less_mid(view))


def _inventory_from(view: View, other: View) -> View:
    view = _fields_from(("inventory", "position", "shares"), view, other)
    return _with_entry_price(view, _entry_less_mid(view)) if hasattr(view, "position") else view


def _entry_price_from(view: View, other: View) -> View:
    return _with_entry_price(view, _entry_less_mid(other))


def _entry_less_mid(view: View) -> Column:
    return np.where(view.entry_price == 0, 0, view.entry_price - _mid(view))


def _with_entry_price(view: View, less_mid: Column) -> View:
    """Only a position has one."""
    price = np.where(view.shares == 0, 0, _mid(view) + less_mid)
    return view.with_fields(entry_price=_like(view.entry_price, price))


def _mid(view: View) -> Column:
    return view.bid.best + view.spread / 2


def _with_spread(view: View, spread: Any) -> View:
    """The sides move apart, about the same mid."""
    wider = _like(view.spread, spread) - view.spread
    return _shifted(view, -(wider // 2), wider - wider // 2)


def _price_level_from(view: View, other: View) -> View:
    ticks = other.bid.best - view.bid.best
    return _shifted(view, ticks, ticks)


def _shifted(view: View, bid_ticks: Column, ask_ticks: Column) -> View:
    """With every price of a side so many ticks higher. An entry price moves with the mid."""

    def moved(prices: Column, real: Column, ticks: Column) -> Column:
        return np.where(real, prices + _by_row(ticks, prices), prices)

    def side(seen: SideView, ticks: Column) -> SideView:
        price = None if seen.price is None else moved(seen.price, seen.live, ticks)
        return replace(seen, best=seen.best + ticks, price=price)

    bid, ask = side(view.bid, bid_ticks), side(view.ask, ask_ticks)
    shifted = view.with_fields(bid=bid, ask=ask, spread=ask.best - bid.best)
    if not hasattr(view, "book"):
        return shifted
    book = view.book._replace(
        bid_prices=moved(view.book.bid_prices, view.book.bid_sizes > 0, bid_ticks),
        ask_prices=moved(view.book.ask_prices, view.book.ask_sizes > 0, ask_ticks),
    )
    return _with_entry_price(shifted.with_fields(book=book), _entry_less_mid(view))


def _depth_from(view: View, other: View) -> View:
    """The other's book, moved to this one's best prices."""
    view = view.with_fields(
        bid=replace(view.bid, depths=other.bid.depths),
        ask=replace(view.ask, depths=other.ask.depths),
    )
    if not hasattr(view, "book"):
        return view
    bid_ticks = view.book.bid_prices[:, 0] - other.book.bid_prices[:, 0]
    ask_ticks = view.book.ask_prices[:, 0] - other.book.ask_prices[:, 0]
    return view.with_fields(book=_shifted(other, bid_ticks, ask_ticks).book)


def _orders_from(view: View, other: View) -> View:
    """All of the maker's resting orders: which there are, how far back, and what is ahead."""
    sides = {}
    for name, sign in SIDES.items():
        side, others = getattr(view, name), getattr(other, name)
        orders = others.by_order
        if side.price is not None:
            prices = _by_row(side.best, orders.offset) - sign * orders.offset
            orders = orders._replace(price=np.where(orders.live, prices, 0))
        sides[name] = replace(side, **orders._asdict())
    return view.with_fields(**sides, exposure=other.exposure)


def _with_queue(view: View, name: str, lots: Any) -> View:
    """For the best-placed order of that side. Any others at its price or behind move with it."""
    side = getattr(view, name)
    more = side.live * _by_row(_like(view.spread, lots) - front(side, "queue"), side.queue)
    beside = side.offset == _by_row(front(side, "offset"), side.offset)
    side = replace(side, queue=side.queue + beside * more, ahead=side.ahead + more)
    view = view.with_fields(**{name: side})
    afresh = jax.vmap(look)(view.bid, view.ask, view.inventory)
    return view.with_fields(exposure=np.asarray(afresh.exposure))


def _by_row(values: Column, like: Column) -> Column:
    return values.reshape(-1, *[1] * (like.ndim - 1))
