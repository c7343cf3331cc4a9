"""Reading values as gateways hold them: Decimals, NumPy scalars, strings, and longer levels."""

from collections.abc import Iterator, Mapping, Set
from decimal import Decimal
from typing import Any, SupportsFloat

import numpy as np

Number = SupportsFloat | str
OrderId = int | str
SIDES = ("buy", "sell")
# These convert to a float, but not to one that was meant.
_NO_NUMBERS = (bool, np.bool_, np.complexfloating, np.datetime64, np.timedelta64, np.void, bytes)
_PLAIN_ROWS = (tuple, list)
_NO_ROWS = (str, bytes, Mapping, Set)
_LARGEST_INTEGER = 2**63 - 1


class BadValue(ValueError):
    """Something in a feed or a report that cannot be right. Its text fits after "the book had"."""


class Unreadable(BadValue):
    """It is not even of the right type, so the caller has a bug and must be told."""


def number(value: Any, what: str) -> float:
    """`what` names it in an error, as in "a price". It may be NaN or infinite."""
    if type(value) is float:
        return value
    if type(value) is int and abs(value) <= _LARGEST_INTEGER:
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.float32 | np.float16):
        value = str(value)  # as it was meant: 0.1, and not 0.10000000149
    if not isinstance(value, (*_NO_NUMBERS, np.ndarray)):
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
    raise _unreadable(what, value, "no number")


def nanoseconds(value: Any) -> int:
    """Exactly, though a float cannot hold today's."""
    if type(value) is int and abs(value) <= _LARGEST_INTEGER:
        return value
    rough = number(value, "a time")
    if not abs(rough) < _LARGEST_INTEGER:
        raise BadValue(f"a time of {value}")
    if isinstance(value, str):
        return int(Decimal(value))
    return int(value) if hasattr(value, "__int__") else int(rough)


def levels(rows: Any) -> Iterator[tuple[Any, Any]]:
    """The price and the size, which are each row's first two fields."""
    if type(rows) not in _PLAIN_ROWS and not _is_a_row(rows):
        raise _unreadable("a side", rows, "no list of levels")
    for row in rows:
        fields = row
        if type(row) not in _PLAIN_ROWS:
            fields = tuple(row) if _is_a_row(row) else ()
        if len(fields) < 2:
            raise _unreadable("a level", row, "no price and size")
        yield fields[0], fields[1]


def side(name: Any) -> int:
    if not isinstance(name, str) or name not in SIDES:
        raise _unreadable("a side", name, 'neither "buy" nor "sell"')
    return SIDES.index(name)


def order_id(value: Any) -> OrderId:
    if isinstance(value, str):
        return str(value)
    if not number(value, "an id").is_integer():
        raise _unreadable("an id", value, "neither a whole number nor a string")
    return int(value)


def fill_id(value: Any) -> str:
    """Fills without one would all pass for repeats of the first."""
    if value is None or str(value) in ("", "nan"):
        raise _unreadable("a fill_id", value, "no id")
    return str(value)


def _is_a_row(value: Any) -> bool:
    try:
        iter(value)
    except TypeError:
        return False
    return not isinstance(value, _NO_ROWS)


def _unreadable(what: str, value: Any, verdict: str) -> Unreadable:
    return Unreadable(f"{what} of {value!r:.80} ({type(value).__name__}), which is {verdict}")
