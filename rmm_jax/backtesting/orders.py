"""Each of the maker's orders from its arrival to its end, out of a policy's logbook."""

from typing import Any, NamedTuple

import numpy as np

from rmm_jax.backtesting.replay import Entry
from rmm_jax.data.books import compiled

FATES = ("cancelled", "filled", "open at the end")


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
    """Also int[rows, orders]: the order that each of the logbook's fills belongs to."""
    after = np.array(log.orders, np.int32)  # [side, field, row, order]
    table = np.zeros((int(np.sum(after[:, 1] > 0)), len(Lives._fields)), np.int32)
    owners = np.zeros(log.fill.shape, np.int32)
    inputs = (np.ascontiguousarray(x, np.int32) for x in (log.ahead, log.fill, log.last))
    count = _follow(after, *inputs, table, owners)
    return Lives(*table[:count].T.copy()), owners


@compiled
def _follow(after: Any, ahead: Any, fills: Any, last: Any, table: Any, owners: Any) -> int:
    """A step may fill orders, and then move them to other places of the ladder."""
    height, left, queue, entered = after[:, 0], after[:, 1], after[:, 2], after[:, 3]
    places, count = fills.shape[1], 0
    resting, kept = np.full((2, places), -1), np.empty(places, np.int64)
    for row in range(len(fills)):
        for side in range(2):
            kept[:] = -1
            for old in range(places):
                order, fill = resting[side, old], fills[row, old] * (1 - 2 * side)
                if order < 0:
                    continue
                if fill > 0:
                    table[order, 7] = table[order, 7] if table[order, 6] else ahead[side, row, old]
                    table[order, 6], owners[row, old] = table[order, 6] + fill, order
                table[order, 1], table[order, 8] = row, fill == left[side, row - 1, old]
                for new in range(0 if table[order, 8] else places):
                    same = height[side, row, new] == table[order, 3] and left[side, row, new] > 0
                    if (
                        same
                        and kept[new] < 0
                        and entered[side, row, new] == entered[side, row - 1, old]
                    ):
                        kept[new], table[order, 8] = order, 2
                        break
            for new in range(places):
                if kept[new] < 0 and left[side, row, new] > 0:
                    table[count, :2], table[count, 2], table[count, 8] = row, side, 2
                    table[count, 3], table[count, 4] = height[side, row, new], left[side, row, new]
                    table[count, 5], kept[new], count = queue[side, row, new], count, count + 1
                resting[side, new] = -1 if last[row] else kept[new]
    return count
