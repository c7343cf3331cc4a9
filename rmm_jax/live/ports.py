"""The names, types and meanings of the graph's inputs and outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Port(NamedTuple):
    dtype: str
    shape: tuple[Any, ...]  # a name is a length that varies
    unit: str
    meaning: str


_STEPS = "size steps"
_SINCE = "since the last call"
_SCALARS = {
    "position": Port("int32", (), _STEPS, "negative if short"),
    "pnl": Port("float32", (), "money", "after fees, with the position at the mid"),
    "entry_price": Port("float32", (), "ticks", "the position's mean price; 0 if there is none"),
    "lot": Port("int32", (), _STEPS, "the size of an order, unless the policy gives another"),
    "rises": Port("int32", (), "half ticks", f"the mid's upward moves {_SINCE}, summed"),
    "falls": Port("int32", (), "half ticks", "and its downward ones, as a positive number"),
    "decides": Port("bool", (), "", "false only brings the state up to date"),
    "time_of_day": Port("float32", (), "seconds", "on the venue's clock"),
    "time_left": Port("float32", (), "seconds", "until the maker stops"),
}
TRADES = Port("int32", ("trades",), "", f"market orders {_SINCE}: 1 buys, -1 sells")


def _of_records(dtype: str, unit: str, meaning: str) -> Port:
    return Port(dtype, ("records",), unit, meaning)


# By the name of their field in a `Record`. The input's name begins with "record_".
RECORD_FIELDS = {
    "time": _of_records(
        "float32",
        "seconds",
        f"after the first decision. There is a record for each trade, fill and move of the best "
        f"prices {_SINCE}, and at the end one for the latest other event",
    ),
    "event": _of_records("bool", "", "false for the maker's own take, or its orders' arrival"),
    "trade": _of_records("int32", "", "1 where a market buy begins, -1 a sell, else 0"),
    "trade_side": _of_records("int32", "", "1 if a buyer began the trade, -1 a seller, else 0"),
    "trade_price": _of_records("float32", "ticks", "0 if the record is of no trade"),
    "trade_size": _of_records("int32", _STEPS, "likewise"),
    "fill": _of_records("int32", _STEPS, "that the maker bought; negative if it sold"),
    "price": _of_records("int32", "ticks", "of that fill"),
    "took": _of_records("bool", "", "the fill is of the maker's own take"),
    "twice_mid": _of_records("int32", "ticks", "the best bid plus the best ask, after the record"),
    "exit_spread": _of_records("int32", "ticks", "the best ask less the best bid"),
    "twice_move": _of_records("int32", "half ticks", "of the mid, in this record"),
}


def seen(levels: int, orders: int, signals: Sequence[str]) -> dict[str, Port]:
    """The inputs of a fixed shape, but for the state."""
    by_level, by_order = (levels,), (orders,)
    of_a_side = {
        "prices": Port("int32", by_level, "ticks", "others' levels, best first; any if empty"),
        "sizes": Port("int32", by_level, _STEPS, "of those levels, and 0 past the last"),
        "order_prices": Port("int32", by_order, "ticks", "the maker's, the first to trade first"),
        "order_sizes": Port("int32", by_order, _STEPS, "what is left of them; 0 is no order"),
        "order_ahead": Port("int32", by_order, _STEPS, "others' size ahead; 2^31 - 1 is unknown"),
    }
    ports = {f"{side}_{name}": of_a_side[name] for side in ("bid", "ask") for name in of_a_side}
    for name in signals:
        ports[f"signal_{name}"] = Port("float32", (), "its own", "0 if it is missing")
        ports[f"age_{name}"] = Port("float32", (), "seconds", "negative if it is missing")
    return ports | _SCALARS


def answers(orders: int) -> dict[str, Port]:
    """The outputs, but for the state."""
    prices = Port("int32", (orders,), "ticks", "for each order; 2^30 or more in size is no quote")
    sizes = Port("int32", (orders,), _STEPS, "the size of each order; 0 where there is no quote")
    return {
        "bids": prices,
        "asks": prices,
        "bid_steps": sizes,
        "ask_steps": sizes,
        "take_steps": Port("int32", (), _STEPS, "to buy at the best ask, or if negative to sell"),
        "invalid": Port(
            "bool", (), "", "a NaN, a fraction of a tick or a negative size: no quotes"
        ),
    }


def of_state(initial: dict[str, np.ndarray], prefix: str, meaning: str) -> dict[str, Port]:
    return {prefix + name: Port(str(x.dtype), x.shape, "", meaning) for name, x in initial.items()}
