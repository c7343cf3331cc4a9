"""The recent flow and moves of the price, as a maker would keep them: sums that fade."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_KEPT = np.exp(-1 / np.array([0.5, 4, 30], np.float32))  # at each decision


class Recent(NamedTuple):
    """float[3] each, looking back about 1, 4 and 30 decisions."""

    buys: Array  # market buys less market sells
    rise: Array  # of the mid, in ticks
    orders: Array  # market orders
    travel: Array  # ticks that the mid has moved, up or down


class Tracker(NamedTuple):
    earlier: Array  # float[fields of Recent, 3], at the last decision
    since: Array  # int[fields of Recent]. Whole numbers add up alike in blocks of any size.


def new_tracker() -> Tracker:
    fields = len(Recent._fields)
    return Tracker(jnp.zeros((fields, len(_KEPT)), jnp.float32), jnp.zeros(fields, jnp.int32))


def after_block(tracker: Tracker, sign: Array, rise: Array, travel: Array) -> Tracker:
    """`rise` and `travel` are in half ticks."""
    block = jnp.stack([2 * sign, rise, 2 * jnp.abs(sign), travel])
    return tracker._replace(since=tracker.since + block.astype(jnp.int32))


def after_decision(tracker: Tracker) -> Tracker:
    return Tracker(jnp.stack(summary(tracker)), jnp.zeros_like(tracker.since))


def summary(tracker: Tracker) -> Recent:
    return Recent(*(tracker.earlier * _KEPT + tracker.since[:, None] / 2))
