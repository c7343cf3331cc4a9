"""The quoter's limits."""

import math
from dataclasses import dataclass

from rmm_jax.live.units import positive


@dataclass(frozen=True)
class Guards:
    """Limits that a backtest never meets. `math.inf` turns one off."""

    stale_seconds: float = 10.0  # with no book message for longer, cancel everything
    max_distance_bps: float = 500.0  # from the mid
    orders_per_second: float = 20  # placed or taking; a first cancel is never held back
    retry_seconds: float = 2.0  # before a cancel is sent again

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            number = positive(value, f"the guard {name}", may_be_infinite=True)
            object.__setattr__(self, name, number)


NO_GUARDS = Guards(math.inf, math.inf, math.inf, math.inf)
