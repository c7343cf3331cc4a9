"""Between a venue's prices and sizes and the whole numbers that the quoter counts in."""

import math
from decimal import Decimal

from rmm_jax.data.tape import MAX_TICKS, UNKNOWN
from rmm_jax.support.errors import InputError

SIGNS = (1, -1)  # a price times its side's sign is a height, so that higher is always better


class BadNumber(ValueError):
    """In a feed or a report."""


class Units:
    """With no `size_step`, sizes are counted in ten digits of a lot, and the graph sees five."""

    def __init__(self, tick_size: float, lot_size: float, size_step: float | None) -> None:
        given = {"tick_size": tick_size, "lot_size": lot_size, "size_step": size_step}
        for name, value in given.items():
            if not (name == "size_step" if value is None else 0 < value < math.inf):
                raise InputError(f"{name} must be a number above 0, not {value!r}")
        self.coarseness = 1 if size_step else 10**5
        self._step = size_step or float(f"1e{math.floor(math.log10(lot_size)) - 9}")
        self._tick, self._slack = tick_size, 1e-3 if size_step else 0.5
        self._decimals = Decimal(str(tick_size)), Decimal(str(self._step))
        try:
            self.lot = self.steps(lot_size)
        except BadNumber as error:
            raise InputError(f"lot_size is {error}") from None

    def ticks(self, price: float) -> int | None:
        """None for a stray price, too large for the graph to hold."""
        ticks = self.fractional_ticks(price)
        if abs(ticks) > MAX_TICKS:
            return None
        if abs(ticks - (whole := round(ticks))) > 1e-3:
            raise BadNumber(f"a price of {price}, which is no multiple of tick_size {self._tick}")
        return whole

    def fractional_ticks(self, price: float) -> float:
        if not math.isfinite(price):
            raise BadNumber(f"a price of {price}")
        return float(price / self._tick)

    def steps(self, size: float) -> int:
        if not 0 <= size < math.inf:
            raise BadNumber(f"a size of {size}")
        steps = float(size / self._step)
        if abs(steps - (whole := round(steps))) > self._slack + 1e-14 * steps:
            raise BadNumber(f"a size of {size}, which is no multiple of size_step {self._step}")
        return whole

    def coarse(self, steps: float) -> int:
        """Rounded up, as the policy rounds to lots."""
        return UNKNOWN if steps >= UNKNOWN * self.coarseness else -(-int(steps) // self.coarseness)

    def all_coarse(self, sizes: list[int]) -> list[int]:
        if max(sizes) >= UNKNOWN * self.coarseness:
            return list(map(self.coarse, sizes))
        return [-(-steps // self.coarseness) for steps in sizes]

    def price(self, ticks: int) -> float:
        return float(ticks * self._decimals[0])

    def size(self, steps: int) -> float:
        return float(steps * self._decimals[1])
