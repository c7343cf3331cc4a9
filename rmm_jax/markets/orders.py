"""From what a policy asks for, in any types and in lots, to the orders that a market takes."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.config.names import HOLD, WITHDRAW
from rmm_jax.markets.interface import FAR, NOT_WHOLE, Orders, Quotes
from rmm_jax.support.backends import materialise
from rmm_jax.support.errors import InputError

_NEAR_THE_BOOK = 2**14  # ticks
UNIT_ORDERS = (
    "the Santa Fe book has orders of one lot, so a size is 0 or 1 and a take is whole; for more, "
    "quote a ladder (maker.orders)"
)


def as_quotes(quotes: Any) -> Quotes:
    """Takes a plain pair of prices too."""
    return quotes if isinstance(quotes, Quotes) else Quotes(*quotes)


def no_orders(slots: int) -> Orders:
    zeros = jnp.zeros(() if slots == 1 else slots, jnp.int32)
    return Orders(zeros - FAR, zeros + FAR, zeros, zeros, take=jnp.int32(0), limit=jnp.int32(0))


def orders_of(
    quotes: Quotes,
    slots: int,
    lot: Any,
    max_inventory: Any,
    position: Any,
    divisible: bool = True,
) -> tuple[Orders, Array]:
    """The orders, and whether they are invalid. A fault that is known while tracing is refused.

    `lot` and `position` are in shares. Unless a lot is `divisible`, an order is one lot or none.
    """
    most = 2 * max_inventory  # lots; no order or take has room for more
    bid, bid_size, invalid_bid = _side(
        quotes.bid, quotes.bid_size, "bid", slots, lot, most, divisible
    )
    ask, ask_size, invalid_ask = _side(
        quotes.ask, quotes.ask_size, "ask", slots, lot, most, divisible
    )
    take, invalid_take = None, jnp.bool_(False)
    if quotes.take is not None:
        take, invalid_take = _take(quotes.take, lot, most, position, divisible)
    return Orders(bid, ask, bid_size, ask_size, take), invalid_bid | invalid_ask | invalid_take


def with_marks_refused(quotes: Quotes, best_bid: Array, best_ask: Array) -> Quotes:
    """WITHDRAW and HOLD are offsets. As prices they would trade, so far from the book they fail."""

    def checked(prices: Any, best: Array, invalid: int) -> Array:
        ticks = whole_ticks(prices, "price", invalid)
        is_a_mark = (ticks == WITHDRAW) | (ticks == HOLD)
        return jnp.where(is_a_mark & (jnp.abs(ticks - best) > _NEAR_THE_BOOK), invalid, ticks)

    bid, ask = checked(quotes.bid, best_bid, -NOT_WHOLE), checked(quotes.ask, best_ask, NOT_WHOLE)
    return replace(quotes, bid=bid, ask=ask)


def whole_ticks(values: Any, what: str, otherwise: int) -> Array:
    """int32. A NaN or a fraction is refused if it is known now, and else becomes `otherwise`."""
    ticks = jnp.asarray(values)
    if not _is_float(ticks):
        return ticks.astype(jnp.int32)
    if _is_known(values):
        known = np.asarray(values, float)
        if not (np.isfinite(known) & (known == np.rint(known))).all():
            raise InputError(f"a policy gives the {what} {values}, which is not a whole number")
        return jnp.asarray(np.clip(known, -NOT_WHOLE, NOT_WHOLE), jnp.int32)
    # Past this size a float cannot hold every whole number, so a price may have been rounded.
    exact = (jnp.abs(ticks) <= 2 / jnp.finfo(ticks.dtype).eps) | (jnp.abs(ticks) == FAR)
    return jnp.where(exact & (ticks == jnp.round(ticks)), ticks.astype(jnp.int32), otherwise)


def _side(
    prices: Any, sizes: Any, side: str, slots: int, lot: Any, most: Any, divisible: bool
) -> tuple[Array, Array, Array]:
    """A price and a size for each slot, and whether any is invalid."""
    outward = -1 if side == "bid" else 1
    prices = whole_ticks(prices, "price", outward * NOT_WHOLE)
    if prices.ndim > 1 or prices.size > slots:
        raise InputError(
            f"a policy quotes {' × '.join(map(str, prices.shape))} prices on a side, but "
            f"maker.orders is {slots}"
        )
    invalid = jnp.any(prices == outward * NOT_WHOLE)
    shares = lot
    if sizes is not None:
        shares, invalid_size = _sizes(sizes, f"{side}_size", prices.size, lot, most, divisible)
        invalid |= invalid_size
        prices = jnp.where(shares > 0, prices, outward * FAR)
    shares = jnp.where(outward * prices < FAR, shares, 0).astype(jnp.int32)
    return _padded(prices, slots, outward * FAR), _padded(shares, slots, 0), invalid


def _sizes(
    sizes: Any, name: str, orders: int, lot: Any, most: Any, divisible: bool
) -> tuple[Array, Array]:
    lots = _numbers(sizes)
    if lots.ndim > 1 or lots.size not in (1, orders):
        raise InputError(
            f"a policy's {name} must be one number, or one for each of its {orders} prices, and "
            f"has the shape {lots.shape}"
        )
    valid = lots >= 0  # which a NaN is not
    _refuse_known(sizes, valid, f"the {name} {{}}, but a size is a number of lots, 0 or more")
    if not divisible:
        valid = (lots == 0) | (lots == 1)
        _refuse_known(sizes, valid, f"the {name} {{}}, but {UNIT_ORDERS}")
    return _in_shares(jnp.where(valid, lots, 0), lot, most), ~jnp.all(valid)


def _take(take: Any, lot: Any, most: Any, position: Any, divisible: bool) -> tuple[Array, Array]:
    lots = _numbers(take)
    if lots.ndim:
        raise InputError("a policy's take must be one number of lots")
    if not _is_float(lots):
        return jnp.clip(lots, -most, most).astype(jnp.int32) * lot, jnp.bool_(False)
    valid = lots == lots  # which a NaN is not
    _refuse_known(take, valid, "the take {}, which is not a number")
    if not divisible:
        valid = lots == lots.round()
        _refuse_known(take, valid, f"the take {{}}, but {UNIT_ORDERS}")
    size = _in_shares(jnp.where(valid, abs(lots), 0), lot, most)
    shares = jnp.where(lots < 0, -size, size)
    # A float cannot count every share of a large position, but this must close it all the same.
    closes = lots == -in_lots(position, lot)
    return jnp.where(closes, -position, shares), ~jnp.asarray(valid)


def in_lots(shares: Any, lot: Any) -> Array:
    """As a policy sees a size."""
    # XLA would multiply by a constant's reciprocal, and seven lots might not come to 7.0.
    return jnp.asarray(shares, jnp.float32) / materialise(jnp.asarray(lot, jnp.float32))


def _in_shares(lots: Array, lot: Any, most: Any) -> Array:
    """To the nearest share, with halves up."""
    lots = jnp.minimum(lots, most)
    if not _is_float(lots):
        return lots.astype(jnp.int32) * lot
    whole = jnp.floor(lots)  # counted apart, so that whole lots are exact however large
    # The float nearest to a half, as in 1.005 lots of 100, may lie just below it.
    slack = jnp.minimum(lots * lot * np.finfo(np.float32).eps, 0.01)
    rest = jnp.floor((lots - whole) * lot + (0.5 + slack))
    return whole.astype(jnp.int32) * lot + rest.astype(jnp.int32)


def _padded(values: Array, slots: int, filler: int) -> Array:
    if values.size < slots:
        values = jnp.concatenate([values.ravel(), np.full(slots - values.size, filler, np.int32)])
    return values.reshape(() if slots == 1 else slots)


def _numbers(values: Any) -> Any:
    """float32 or int32. They stay NumPy's if they are known now, so that they can be checked."""
    array = np.asarray(values) if _is_known(values) else jnp.asarray(values)
    if _is_float(array):
        return array.astype(np.float32)
    if array.dtype.itemsize > 4:
        array = array.clip(-FAR, FAR)
    return array.astype(np.int32)


def _refuse_known(values: Any, valid: Any, complaint: str) -> None:
    if _is_known(values) and not np.all(valid):
        raise InputError(f"a policy gives {complaint.format(values)}")


def _is_known(values: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def _is_float(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))
