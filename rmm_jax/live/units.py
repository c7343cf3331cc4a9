"""Between a venue's prices and sizes and the whole numbers that the quoter counts in."""

import math
from decimal import Decimal

from rmm_jax.data.tape import MAX_TICKS, UNKNOWN
from rmm_jax.live import given
from rmm_jax.live.given import BadValue, Number
from rmm_jax.support.errors import InputError

SIGNS = (1, -1)  # a price times its side's sign is a height, so that higher is always better
_OFF_THE_GRID = 1e-3  # of a tick or a size step


class Units:
    """The quoter counts sizes in *steps*, and the graph in *coarse* steps, which fit 32 bits.

    With a `size_step`, both are that. Without, they are ten digits of a lot, and five.
    """

    def __init__(self, tick_size: Number, lot_size: Number, size_step: Number | None) -> None:
        self.tick_size = positive(tick_size, "tick_size")
        self.lot_size = positive(lot_size, "lot_size")
        self.size_step = None if size_step is None else positive(size_step, "size_step")
        if self.size_step is None:
            self.step = float(f"1e{math.floor(math.log10(self.lot_size)) - 9}")
            self.coarseness, self._slack = 10**5, 0.5
        else:
            self.step, self.coarseness, self._slack = self.size_step, 1, _OFF_THE_GRID
        # As the decimals that were meant, so that three ticks of 0.1 are 0.3.
        self._exact_tick = Decimal(str(self.tick_size)).as_integer_ratio()
        self._exact_step = Decimal(str(self.step)).as_integer_ratio()
        try:
            self.lot = self.steps(self.lot_size)
        except BadValue as error:
            raise InputError(f"lot_size is {error}") from None
        if not self.lot:
            raise InputError(f"lot_size is less than size_step {self.step}")
        self.coarse_lot = self.coarse(self.lot)

    def ticks(self, price: Number) -> int | None:
        """None for a stray price, too large for the graph to hold."""
        ticks = self.fractional_ticks(price)
        if abs(ticks) > MAX_TICKS:
            return None
        whole = round(ticks)
        if abs(ticks - whole) > _OFF_THE_GRID:
            raise BadValue(
                f"a price of {price}, which is no multiple of tick_size {self.tick_size}"
            )
        return whole

    def fractional_ticks(self, price: Number) -> float:
        ticks = given.number(price, "a price") / self.tick_size
        if not math.isfinite(ticks):
            raise BadValue(f"a price of {price}")
        return ticks

    def steps(self, size: Number) -> int:
        steps = given.number(size, "a size") / self.step
        if not 0 <= steps < math.inf:
            raise BadValue(f"a size of {size}")
        whole = round(steps)
        if abs(steps - whole) > self._slack + 1e-14 * steps:
            raise BadValue(f"a size of {size}, which is no multiple of size_step {self.step}")
        return whole

    def coarse(self, steps: float) -> int:
        """Rounded up, as the policy rounds to lots."""
        if steps >= UNKNOWN * self.coarseness:
            return UNKNOWN
        return (int(steps) + self.coarseness - 1) // self.coarseness

    def all_coarse(self, sizes: list[int]) -> list[int]:
        """`coarse` of each, without a call for each."""
        each, almost = self.coarseness, self.coarseness - 1
        if sizes and max(sizes) >= UNKNOWN * each:
            return [self.coarse(steps) for steps in sizes]
        return sizes if each == 1 else [(steps + almost) // each for steps in sizes]

    def signed_coarse(self, steps: int) -> int:
        return self.coarse(steps) if steps >= 0 else -self.coarse(-steps)

    def fine(self, coarse_steps: int) -> int:
        """Whole lots stay whole, though the graph's lot may be rounded."""
        return (coarse_steps * self.lot + self.coarse_lot // 2) // self.coarse_lot

    def price(self, ticks: int) -> float:
        numerator, denominator = self._exact_tick
        return ticks * numerator / denominator

    def size(self, steps: int) -> float:
        numerator, denominator = self._exact_step
        return steps * numerator / denominator


def positive(value: Number, name: str, may_be_infinite: bool = False) -> float:
    """One of the quoter's own arguments."""
    try:
        number = given.number(value, name)
    except BadValue:
        number = math.nan
    if not number > 0 or (number == math.inf and not may_be_infinite):
        raise InputError(f"{name} must be a number above 0, not {value!r}")
    return number
