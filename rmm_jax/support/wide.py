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
    # Shifting by 31 gives -1 for a negative number, and else 0. A sum has overflowed if its sign
    # differs from those of both its terms, and then it carries 1 in the direction of `term`.
    overflowed = ((total.low ^ low) & (term ^ low)) >> 31
    carry = overflowed & ((term >> 31) | 1)
    high = total.high + carry
    if times is not None:
        # The product's low word was added as a signed number, which is 2**32 short if negative.
        high = high + _high_word(count, times) - (term >> 31)
    return Wide(high, low)


def doubled(total: Sum) -> Sum:
    if not isinstance(total, Wide):
        return 2 * total
    return plus(Wide(2 * total.high, total.low), total.low)


def real(total: Sum) -> Any:
    """As a float."""
    if not isinstance(total, Wide):
        return 1.0 * total
    return total.high * 2.0**32 + total.low


def from_host(total: np.ndarray) -> Wide:
    """From NumPy's int64."""
    return Wide(((total + 2**31) >> 32).astype(np.int32), total.astype(np.int32))


def _high_word(a: Any, b: Any) -> Any:
    """The product's upper 32 bits, by long multiplication in halves."""
    a_high, a_low = a >> 16, a & 0xFFFF
    b_high, b_low = b >> 16, b & 0xFFFF
    middle = a_high * b_low + (((a_low * b_low) >> 16) & 0xFFFF)
    return a_high * b_high + (middle >> 16) + ((a_low * b_high + (middle & 0xFFFF)) >> 16)


def scaled(count: Any, part: Any, whole: Any) -> Any:
    """count * part // whole, exactly, for int32 with 0 <= part <= whole."""

    def rest(quotient: Any) -> Wide:
        """count * part - quotient * whole"""
        return plus(plus(zero(wide=True), count, part), -quotient, whole)

    # Each guess in floats is right to six digits, so the second is within one.
    guess = (0.999999 * count * (part / whole)).astype(jnp.int32)
    guess += jnp.floor(real(rest(guess)) / whole).astype(jnp.int32)
    left = rest(guess)
    return guess - (real(left) < 0) + (real(plus(left, -whole)) >= 0)
