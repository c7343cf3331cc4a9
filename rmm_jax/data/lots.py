"""A lot that is given in money."""

import logging
import math

import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.data.hours import Windows
from rmm_jax.data.tape import SECOND, Mids, Tape
from rmm_jax.support.errors import InputError

_log = logging.getLogger(__name__)


def lot_worth(config: Config, tape: Tape, windows: Windows) -> float:
    """The size that is nearest to `maker.lot_value`, at the first mid that is played."""
    value, step = config.maker.lot_value, tape.units.size_step
    price = _first_mid(tape, windows)
    # An inverse contract's size is money already.
    each = config.market.multiplier * (1 if config.market.contract == "inverse" else price)
    if not each > 0:
        raise InputError(f"maker.lot_value needs a price above 0 on {tape.label}; set lot_size")
    steps = math.floor(value / (each * step) + 0.5)
    if steps < 1:
        raise InputError(
            f"maker.lot_value is {value:,.12g}, and the smallest size, {step:g}, is worth "
            f"{each * step:,.6g}; raise it, or set this instrument's maker.lot_size"
        )
    lot = float(f"{steps * step:.15g}")
    _log.info("maker.lot_value gives a lot of %s at a mid of %s", f"{lot:,.15g}", f"{price:,.12g}")
    return int(lot) if lot.is_integer() else lot


def _first_mid(tape: Tape, windows: Windows) -> float:
    """At the first window's start, or else at the first book after that."""
    start = windows.starts[0] * SECOND
    first_book = tape.time[np.argmax(tape.sound)]
    return float(Mids(tape).at(np.array([max(start, first_book)]))[0] / 2 * tape.units.tick_size)
