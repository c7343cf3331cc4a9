"""Each of the maker's orders from its arrival to its end, out of a policy's logbook."""

from typing import Any, NamedTuple

import numpy as np

from rmm_jax.backtesting.replay import Entry
from rmm_jax.data.books import compiled
from rmm_jax.data.tape import ASK, BID
from rmm_jax.markets.queue import Order

FATES = ("cancelled", "filled", "open at the end")
_CANCELLED, _FILLED, _OPEN = range(len(FATES))
_NONE = -1  # the number of the order in an empty slot


class Lives(NamedTuple):
    """int[orders] each, in order of arrival. Rows are those of the logbook."""

    first_row: np.ndarray
    last_row: np.ndarray
    side: np.ndarray
    height: np.ndarray
    size: np.ndarray
    ahead: np.ndarray  # as it arrived
    filled: np.ndarray
    ahead_at_fill: np.ndarray  # just before its first
    fate: np.ndarray  # a place in FATES


def lives_of(log: Entry) -> tuple[Lives, np.ndarray]:
    """Also int[rows, slots]: the order that each of the logbook's fills belongs to."""
    bids, asks = log.orders
    ladders = Order._make(np.array(both, np.int32) for both in zip(bids, asks, strict=True))
    most = int(np.sum(ladders.left > 0))
    lives = Lives(*np.zeros((len(Lives._fields), most), np.int32))
    owners = np.zeros(log.fill.shape, np.int32)
    count = _follow(
        ladders,
        np.array(log.ahead, np.int32),
        np.ascontiguousarray(log.fill, np.int32),
        np.ascontiguousarray(log.last, np.int32),
        lives,
        owners,
    )
    return Lives(*(column[:count].copy() for column in lives)), owners


@compiled
def _follow(ladders: Any, ahead: Any, fills: Any, last: Any, lives: Any, owners: Any) -> int:
    """Fills in `lives` and `owners`, and counts the orders. `ladders` are [side, row, slot].

    A step may fill orders, and then move them to other slots of the ladder.
    """
    slots, count = fills.shape[1], 0
    before = np.full((2, slots), _NONE)  # the order in each slot, before the step
    after = np.empty(slots, np.int64)
    for row in range(len(fills)):
        for side in (BID, ASK):
            after[:] = _NONE
            for slot in range(slots):
                order = before[side, slot]
                if order == _NONE:
                    continue
                fill = fills[row, slot] if side == BID else -fills[row, slot]
                if fill > 0:
                    if lives.filled[order] == 0:
                        lives.ahead_at_fill[order] = ahead[side, row, slot]
                    lives.filled[order] += fill
                    owners[row, slot] = order
                lives.last_row[order] = row
                if fill == ladders.left[side, row - 1, slot]:
                    lives.fate[order] = _FILLED
                    continue
                lives.fate[order] = _CANCELLED
                for new in range(slots):
                    is_same = (
                        ladders.left[side, row, new] > 0
                        and ladders.height[side, row, new] == lives.height[order]
                        and ladders.entered[side, row, new] == ladders.entered[side, row - 1, slot]
                    )
                    if is_same and after[new] == _NONE:
                        after[new] = order
                        lives.fate[order] = _OPEN
                        break

            for slot in range(slots):
                if (
                    after[slot] == _NONE and ladders.left[side, row, slot] > 0
                ):  # it has just arrived
                    lives.first_row[count] = row
                    lives.last_row[count] = row
                    lives.side[count] = side
                    lives.height[count] = ladders.height[side, row, slot]
                    lives.size[count] = ladders.left[side, row, slot]
                    lives.ahead[count] = ladders.ahead[side, row, slot]
                    lives.fate[count] = _OPEN
                    after[slot] = count
                    count += 1
                before[side, slot] = _NONE if last[row] else after[slot]
    return count
