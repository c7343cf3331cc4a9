"""The recent flow and moves of the price, as a maker would keep them: sums that fade."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.maker.observer import Observer
from rmm_jax.markets.interface import Record

_KEPT = np.exp(-1 / np.array([0.5, 4, 30], np.float32))  # at each decision


class Recent(NamedTuple):
    """float[3] each, looking back about 1, 4 and 30 decisions."""

    buys: Array  # market buys less market sells
    rise: Array  # of the mid, in ticks
    orders: Array  # market orders
    travel: Array  # ticks that the mid has moved, up or down


class Tracker(NamedTuple):
    earlier: Array  # float[fields of Recent, 3], at the last decision
    since: Recent  # twice each, as a whole number, so that blocks of any size add up alike


class RecentFlow(Observer):
    def start(self) -> Tracker:
        earlier = jnp.zeros((len(Recent._fields), len(_KEPT)), jnp.float32)
        return Tracker(earlier, Recent._make([jnp.int32(0)] * len(Recent._fields)))

    def after_event(self, memory: Tracker, record: Record) -> Tracker:
        since, move = memory.since, record.twice_move
        since = since._replace(rise=since.rise + move, travel=since.travel + jnp.abs(move))
        return memory._replace(since=since)

    def after_trade(self, memory: Tracker, sign: Array) -> Tracker:
        since = memory.since
        since = since._replace(buys=since.buys + 2 * sign, orders=since.orders + 2)
        return memory._replace(since=since)

    def after_decision(self, memory: Tracker) -> Tracker:
        return self.start()._replace(earlier=jnp.stack(_sums(memory)))

    def show(self, memory: Tracker) -> dict[str, Recent]:
        return {"recent": _sums(memory)}


def _sums(memory: Tracker) -> Recent:
    faded = memory.earlier * _KEPT
    return Recent(*(faded + jnp.stack(memory.since)[:, None] / 2))
