"""The tick, the size step and a sensible lot, from the prices and sizes that a feed shows."""

import functools
import math
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rmm_jax.config.schema import Unset
from rmm_jax.data.tape import MAX_TICKS, UNKNOWN, Units, starts_of_runs
from rmm_jax.support.errors import InputError

PRICES_THAT_SHOW_THE_TICK = 20
_DIGITS = 12  # of a number; past them lies a float's dust
_STRAY_SHARE = 1e-3
_ROUND_LOTS = (5, 2, 1)


class Grid(NamedTuple):
    """What a book's prices show on one date."""

    date: int  # days since 1970
    tick: float
    prices: int  # how many differ
    usual_price: float

    @classmethod
    def of(cls, date: int, prices: np.ndarray) -> "Grid":
        prices = np.abs(prices)
        values, counts = _counted(prices)
        commonest_first = np.argsort(counts, kind="stable")[::-1]
        values, counts = values[commonest_first], counts[commonest_first]
        # The rarest prices may be strays, which must not make the tick finer for all the rest.
        common = values[np.cumsum(counts) - counts <= (1 - _STRAY_SHARE) * counts.sum()]
        return cls(date, divisor_of(common), len(values), _usual(prices))


class Sample(NamedTuple):
    """What one stretch of a feed shows. A figure that it cannot show is 0."""

    grids: list[Grid]
    step: float  # the largest that divides every size
    usual_size: float
    trades: list[tuple[float, int]]  # as `counted_sizes` gives them

    @classmethod
    def of(
        cls, dates: np.ndarray, prices: np.ndarray, sizes: np.ndarray, traded: np.ndarray
    ) -> "Sample":
        """The sorted `dates` are of the book's `prices`.

        The `sizes` are positive, and include the `traded` ones.
        """
        firsts = starts_of_runs(dates)
        by_date = zip(dates[firsts].tolist(), np.split(prices, firsts[1:]), strict=False)
        return cls(
            grids=[Grid.of(date, its_prices) for date, its_prices in by_date],
            step=divisor_of(_counted(sizes)[0]),
            usual_size=_usual(sizes),
            trades=counted_sizes(traded),
        )


def _counted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each but 0, in rising order, and how often it is there."""
    values = np.sort(values)
    firsts = starts_of_runs(values)
    counts = np.diff(firsts, append=len(values))
    return values[firsts][values[firsts] != 0], counts[values[firsts] != 0]


def counted_sizes(traded: np.ndarray) -> list[tuple[float, int]]:
    """Each size, cut to two digits, and how often it is there."""
    last_digit = 10.0 ** (np.floor(np.log10(np.maximum(traded, 1e-30)) + 1e-9) - 1)
    cut, counts = np.unique(np.floor(traded / last_digit + 1e-9) * last_digit, return_counts=True)
    return list(zip(cut.tolist(), counts.tolist(), strict=True))


def divisor_of(values: np.ndarray) -> float:
    """The largest number of which these positive decimals are all multiples; 0 if none."""
    values = np.maximum(values, 1e-30)
    powers = _DIGITS - np.ceil(np.log10(values)).astype(int)
    divisors = []
    for power in np.unique(powers).tolist():
        digits = np.rint(values[powers == power] * 10.0**power).astype(np.int64)
        divisors.append(int(np.gcd.reduce(digits)) / Fraction(10) ** power)
    return common_divisor(divisors)


def common_divisor(numbers: Iterable[float | Fraction]) -> float:
    def of_two(a: Fraction, b: Fraction) -> Fraction:
        whole = math.gcd(a.numerator * b.denominator, b.numerator * a.denominator)
        return Fraction(whole, a.denominator * b.denominator)

    decimals = (Fraction(f"{float(number):.{_DIGITS}g}") for number in set(numbers))
    return float(functools.reduce(of_two, decimals, Fraction(0)))


def decimal_step(*sizes: float) -> float:
    """The largest of 1, 0.1, 0.01 and so on that divides them all."""
    steps = (float(f"1e-{decimals}") for decimals in range(99))
    return next(step for step in steps if common_divisor([step, *sizes]) == step)


def fitted_units(
    name: str, samples: Sequence[Sample], asked: Units, dates: Container[int] | None = None
) -> Units:
    """Infers those that the user left unset, and refuses those that the data contradicts.

    A tick may change from day to day, so only the `dates` that are played show it.
    """
    grids = [grid for sample in samples for grid in sample.grids]
    grids = [grid for grid in grids if dates is None or grid.date in dates] or grids
    tick, step = _tick(name, grids, asked.tick_size), _size_step(name, samples, asked)
    usual_size = _usual(np.array([sample.usual_size for sample in samples if sample.usual_size]))
    if usual_size / step >= UNKNOWN:
        raise InputError(
            f"a usual size in {name}, {usual_size:g}, is over {UNKNOWN:,} size steps of {step:g}, "
            "which is the limit; round the sizes to fewer digits"
        )
    if not isinstance(asked.lot_size, Unset):
        return Units(tick, step, asked.lot_size)
    return Units(tick, step, _round_lot(_median_trade(samples) or usual_size, step))


def _tick(name: str, grids: list[Grid], asked: float) -> float:
    tick = common_divisor(grid.tick for grid in grids)
    if not tick:
        raise InputError(f"{name} has no prices in its book")
    if _usual(np.array([grid.usual_price for grid in grids])) / tick > MAX_TICKS:
        raise InputError(
            f"the prices in {name} lie on no grid of ticks, as after an adjustment for dividends; "
            "use the prices that were quoted"
        )
    if isinstance(asked, Unset) or asked == tick:
        return tick
    is_shown = max(grid.prices for grid in grids) >= PRICES_THAT_SHOW_THE_TICK
    if is_shown or common_divisor([tick, asked]) != asked:
        raise InputError(
            f"the prices in {name} move in ticks of {tick:.12g}, not {asked:g}; "
            f"set market.tick_size to {tick:.12g}, or leave it unset"
        )
    return asked


def _size_step(name: str, samples: Sequence[Sample], asked: Units) -> float:
    step = common_divisor(sample.step for sample in samples)
    if isinstance(asked.size_step, Unset):
        lot_is_set = not isinstance(asked.lot_size, Unset)
        return decimal_step(step, asked.lot_size) if lot_is_set else decimal_step(step)
    if common_divisor([step, asked.size_step]) != asked.size_step:
        raise InputError(
            f"the sizes in {name} are not all multiples of {asked.size_step:g}; set "
            f"market.size_step to {decimal_step(step):g}, or leave it unset"
        )
    return asked.size_step


def _median_trade(samples: Sequence[Sample]) -> float:
    """Of all trades, so that it does not depend on how the files were cut."""
    counts: Counter[float] = Counter()
    for sample in samples:
        counts.update(dict(sample.trades))
    if not counts:
        return 0.0
    sizes = np.array(sorted(counts))
    so_far = np.cumsum([counts[size] for size in sizes.tolist()])
    middle = [(so_far[-1] - 1) // 2, so_far[-1] // 2]
    return float(sizes[np.searchsorted(so_far, middle, side="right")].mean())


def _round_lot(usual: float, step: float) -> float:
    """The round number of size steps that is next below a usual trade."""
    steps = max(round(usual / step), 1)
    power = 10 ** (len(str(steps)) - 1)
    leading = next(digit for digit in _ROUND_LOTS if digit * power <= steps)
    return float(f"{step * leading * power:.12g}")


def _usual(values: np.ndarray) -> float:
    """The median, of a sample if there are many. Sorting is faster than NumPy's own way."""
    if not len(values):
        return 0.0
    sample = np.sort(values[:: 1 + len(values) // 100_000])
    return float((sample[(len(sample) - 1) // 2] + sample[len(sample) // 2]) / 2)
