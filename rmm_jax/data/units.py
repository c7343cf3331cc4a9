"""The tick, the size step and a sensible lot, from the prices and sizes that a feed shows."""

import functools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.config.schema import Unset
from rmm_jax.data.tape import MAX_TICKS, UNKNOWN, Units
from rmm_jax.support.errors import InputError

PRICES_THAT_SHOW_THE_TICK = 20
_DIGITS = 12  # of a number; past them lies a float's dust
_STRAY_SHARE = 1e-3
_ROUND_LOTS = (5, 2, 1)


class Sample(NamedTuple):
    """What one stretch of a feed shows. A figure that it cannot show is 0."""

    tick: float
    prices: int  # how many differ
    usual_price: float
    step: float  # the largest that divides every size
    usual_size: float
    usual_trade: float

    @classmethod
    def of(cls, prices: np.ndarray, sizes: np.ndarray, trades: np.ndarray) -> "Sample":
        counts = pl.Series("price", np.abs(prices[prices != 0])).value_counts(sort=True)
        values, times = (column.to_numpy() for column in counts)
        # The rarest prices may be strays, which must not make the tick finer for all the rest.
        common = values[np.cumsum(times) - times <= (1 - _STRAY_SHARE) * times.sum()]
        sizes = sizes[sizes > 0]
        step = divisor_of(pl.Series(sizes).unique().to_numpy())
        return cls(
            divisor_of(common), len(values), _usual(common), step, *map(_usual, (sizes, trades))
        )


def divisor_of(values: np.ndarray) -> float:
    """The largest number of which these positive decimals are all multiples; 0 if none."""
    powers = _DIGITS - np.ceil(np.log10(values)).astype(int)
    by_power = (
        int(np.gcd.reduce(np.rint(values[powers == p] * 10.0**p).astype(np.int64)))
        / Fraction(10) ** p
        for p in np.unique(powers).tolist()
    )
    return common_divisor(by_power)


def common_divisor(numbers: Iterable[float | Fraction]) -> float:
    def of_two(a: Fraction, b: Fraction) -> Fraction:
        whole = math.gcd(a.numerator * b.denominator, b.numerator * a.denominator)
        return Fraction(whole, a.denominator * b.denominator)

    decimals = (Fraction(f"{float(number):.{_DIGITS}g}") for number in numbers)
    return float(functools.reduce(of_two, decimals, Fraction(0)))


def decimal_step(*sizes: float) -> float:
    """The largest of 1, 0.1, 0.01 and so on that divides them all."""
    return next(x for n in range(99) if common_divisor([x := float(f"1e-{n}"), *sizes]) == x)


def fitted_units(name: str, samples: Sequence[Sample], asked: Units) -> Units:
    """Infers those that the user left unset, and refuses those that the data contradicts."""
    tick, step = (common_divisor(getattr(s, unit) for s in samples) for unit in ("tick", "step"))
    price, size, trade = (_usual(np.array([s[k] for s in samples if s[k]])) for k in (2, 4, 5))
    if not tick:
        raise InputError(f"{name} has no prices in its book")
    if price / tick > MAX_TICKS:
        raise InputError(
            f"the prices in {name} lie on no grid of ticks, as after an adjustment for dividends; "
            "use the prices that were quoted"
        )
    if not isinstance(asked.tick_size, Unset) and asked.tick_size != tick:
        shown = max(sample.prices for sample in samples) >= PRICES_THAT_SHOW_THE_TICK
        if shown or common_divisor([tick, asked.tick_size]) != asked.tick_size:
            raise InputError(
                f"the prices in {name} move in ticks of {tick:.12g}, not {asked.tick_size:g}; "
                f"set market.tick_size to {tick:.12g}, or leave it unset"
            )
        tick = asked.tick_size
    own_lot = () if isinstance(asked.lot_size, Unset) else (asked.lot_size,)
    if isinstance(asked.size_step, Unset):
        step = decimal_step(step, *own_lot)
    elif common_divisor([step, asked.size_step]) == asked.size_step:
        step = asked.size_step
    else:
        raise InputError(
            f"the sizes in {name} are not all multiples of {asked.size_step:g}; set "
            f"market.size_step to {decimal_step(step):g}, or leave it unset"
        )
    if size / step >= UNKNOWN:
        raise InputError(
            f"a usual size in {name}, {size:g}, is over {UNKNOWN:,} size steps of {step:g}, which "
            "is the limit; round the sizes to fewer digits"
        )
    return Units(tick, step, own_lot[0] if own_lot else _round_lot(trade or size, step))


def _round_lot(usual: float, step: float) -> float:
    """The round number of size steps that is next below a usual trade."""
    steps = max(round(usual / step), 1)
    power = 10 ** (len(str(steps)) - 1)
    return float(f"{step * next(n * power for n in _ROUND_LOTS if n * power <= steps):.12g}")


def _usual(values: np.ndarray) -> float:
    return float(np.median(values[:: 1 + len(values) // 100_000])) if len(values) else 0.0
