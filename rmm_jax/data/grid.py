"""Prices on the grid of ticks, and what an order off it means."""

import math

import numpy as np

from rmm_jax.data.tape import ASK, BID, MAX_TICKS, Kind, Tape
from rmm_jax.data.units import PRICES_THAT_SHOW_THE_TICK, common_divisor
from rmm_jax.support.errors import InputError

STRAYS = "stray orders off the grid, ignored"
HUGE = "sizes past 2 billion, taken as unknown"
_FINENESS = 2.0**20  # of a tick: far below any venue's, and far above a float's error
_NEAR_TICKS, _NEAR_SHARE = 20, 0.1


class WrongUnit(InputError):
    """The data contradicts a tick or a size step. `instead` is the next to try, if there is one."""

    def __init__(self, message: str, unit: str, instead: float | None) -> None:
        super().__init__(message)
        self.unit, self.instead = unit, instead


def in_steps(values: np.ndarray, step: float) -> np.ndarray:
    """Without the division's error: 223.81 is exactly 22381 steps of 0.01."""
    steps = np.asarray(values / step)
    steps *= _FINENESS
    np.rint(steps, out=steps)
    steps /= _FINENESS
    return steps


def off_grid(ticks: np.ndarray) -> np.ndarray:
    return np.asarray((ticks != np.rint(ticks)) | (np.abs(ticks) > MAX_TICKS))


def wrong_tick(where: str, ticks: float, tick_size: float, by_place: bool = True) -> WrongUnit:
    """`by_place` says that the file's columns are known only by their order."""
    too_large = abs(ticks) > MAX_TICKS
    fault = f"over {MAX_TICKS:,} ticks" if too_large else "not whole ticks"
    # Less than one tick is more often a size or an order's number, read as a price.
    doubt = "check the order of the columns, or " if abs(ticks) < 1 and by_place else ""
    decimals = 5 - math.ceil(math.log10(tick_size))  # about five more than the tick has
    price = round(ticks * tick_size, decimals)
    return WrongUnit(
        f"{where}: the price {price:.9g} is {fault} of {tick_size:g}; {doubt}set market.tick_size",
        "tick_size",
        None if doubt or too_large else common_divisor([tick_size, abs(price)]),
    )


def is_near(ticks: np.ndarray, facing: np.ndarray) -> np.ndarray:
    """Before the open, a token order can be the best of its side, far from any real price."""
    return np.asarray(np.abs(ticks - facing) <= np.maximum(_NEAR_TICKS, _NEAR_SHARE * abs(facing)))


def first_at_the_touch(tape: Tape, rows: np.ndarray) -> int | None:
    """Of these rows of orders off the grid, the first that shows the tick to be wrong.

    The others are strays. Each is held against the first sound book from its own row on.
    """
    if not len(rows):
        return None
    sound = np.flatnonzero(tape.sound)
    adds = int(np.sum(tape.kind == Kind.ADD))
    if not len(sound) or len(rows) > max(adds, PRICES_THAT_SHOW_THE_TICK):
        return int(rows[0])
    next_sound = np.minimum(np.searchsorted(sound, rows), len(sound) - 1)
    best = tape.books.best[sound[next_sound]]
    price, on_bid = tape.price[rows], tape.side[rows] == BID
    behind = np.where(on_bid, best[:, BID] - price, price - best[:, ASK])
    facing = np.where(on_bid, best[:, ASK], best[:, BID])
    wrong = is_near(price, facing) & (behind < 1)
    return int(rows[np.argmax(wrong)]) if wrong.any() else None


def refuse_a_tick_too_small(name: str, ticks: np.ndarray, tick_size: float) -> None:
    prices = np.unique(ticks.astype(np.int64))
    if len(prices) >= PRICES_THAT_SHOW_THE_TICK and (step := np.gcd.reduce(prices)) > 1:
        raise WrongUnit(
            f"every price in {name} is a multiple of {step * tick_size:g}, but the tick is "
            f"{tick_size:g}; set market.tick_size",
            "tick_size",
            common_divisor([step * tick_size]),
        )
