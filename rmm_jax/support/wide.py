"""Sums of 64 bits from JAX's numbers of 32, for money that must stay exact.

A `Sum` may also be a plain int32, where a market's numbers are small. All of this works on NumPy
arrays too, and then gives double precision.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Wide(NamedTuple):
    """high * 2**32 + low, both signed."""

    high: Any
    low: Any


Sum = Any  # a Wide, or an int32


def zero(wide: bool) -> Sum:
    return Wide(jnp.int32(0), jnp.int32(0)) if wide else jnp.int32(0)


def plus(total: Sum, count: Any, times: Any = None) -> Sum:
    """total + count * times, of which the last two are int32."""
    term = count if times is None else count * times  # which may wrap round
    if not isinstance(total, Wide):
        return total + term
    low = total.low + term
    overflows = ((total.low ^ low) & (term ^ low)) >> 31  # -1 if so, and else 0
    high = total.high + (overflows & ((term >> 31) | 1))
    return Wide(high if times is None else high + _high_word(count, times) - (term >> 31), low)


def doubled(total: Sum) -> Sum:
    return (
        plus(Wide(2 * total.high, total.low), total.low) if isinstance(total, Wide) else 2 * total
    )


def real(total: Sum) -> Any:
    return 1.0 * total if not isinstance(total, Wide) else total.high * 2.0**32 + total.low


def from_host(total: np.ndarray) -> Wide:
    return Wide(((total + 2**31) >> 32).astype(np.int32), total.astype(np.int32))


def _high_word(a: Any, b: Any) -> Any:
    """The product's upper 32 bits, by long multiplication in halves."""
    (a1, a0), (b1, b0) = ((x >> 16, x & 0xFFFF) for x in (a, b))
    first = a1 * b0 + (((a0 * b0) >> 16) & 0xFFFF)
    return a1 * b1 + (first >> 16) + ((a0 * b1 + (first & 0xFFFF)) >> 16)


def scaled(count: Any, part: Any, whole: Any) -> Any:
    """count * part // whole, exactly, for int32 with 0 <= part <= whole."""

    def rest(quotient: Any) -> Wide:
        return plus(plus(zero(True), count, part), -quotient, whole)

    # Each guess in floats is right to six digits, so the second is within one.
    guess = (0.999999 * count * (part / whole)).astype(jnp.int32)
    guess += jnp.floor(real(rest(guess)) / whole).astype(jnp.int32)
    left = rest(guess)
    return guess - (real(left) < 0) + (real(plus(left, -whole)) >= 0)
