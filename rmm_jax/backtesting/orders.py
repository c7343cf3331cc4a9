"""Each of the maker's orders from its arrival to its end, out of a policy's logbook."""

from typing import Any, NamedTuple

import numpy as np

from rmm_jax.backtesting.replay import Entry
from rmm_jax.data.books import compiled_in_place, inlined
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
        np.full((3, log.fill.shape[1]), _NONE),
    )
    return Lives(*(column[:count].copy() for column in lives)), owners


@inlined
def _credit_fills(
    resting: Any, side: int, row: int, ahead: Any, fills: Any, lives: Any, owners: Any
) -> None:
    for slot in range(len(resting)):
        order = resting[slot]
        fill = fills[row, slot] if side == BID else -fills[row, slot]
        if order == _NONE or fill <= 0:
            continue
        if lives.filled[order] == 0:
            lives.ahead_at_fill[order] = ahead[side, row, slot]
        lives.filled[order] += fill
        owners[row, slot] = order


@inlined
def _find_survivors(
    resting: Any, now_resting: Any, side: int, row: int, ladders: Any, fills: Any, lives: Any
) -> None:
    """Puts the old orders' numbers in the slots that they have after the step, and sets fates."""
    for slot in range(len(resting)):
        now_resting[slot] = _NONE
    for old_slot in range(len(resting)):
        order = resting[old_slot]
        if order == _NONE:
            continue
        lives.last_row[order] = row
        fill = fills[row, old_slot] if side == BID else -fills[row, old_slot]
        if fill == ladders.left[side, row - 1, old_slot]:
            lives.fate[order] = _FILLED
            continue
        lives.fate[order] = _CANCELLED
        for slot in range(len(resting)):
            is_same = (
                ladders.left[side, row, slot] > 0
                and ladders.height[side, row, slot] == lives.height[order]
                and ladders.entered[side, row, slot] == ladders.entered[side, row - 1, old_slot]
            )
            if is_same and now_resting[slot] == _NONE:
                now_resting[slot] = order
                lives.fate[order] = _OPEN
                break


@inlined
def _register(order: int, side: int, row: int, slot: int, ladders: Any, lives: Any) -> None:
    lives.first_row[order] = row
    lives.last_row[order] = row
    lives.side[order] = side
    lives.height[order] = ladders.height[side, row, slot]
    lives.size[order] = ladders.left[side, row, slot]
    lives.ahead[order] = ladders.ahead[side, row, slot]
    lives.fate[order] = _OPEN


@compiled_in_place
def _follow(
    ladders: Any, ahead: Any, fills: Any, last: Any, lives: Any, owners: Any, scratch: Any
) -> int:
    """Fills in `lives` and `owners`, and counts the orders. `ladders` are [side, row, slot].

    A step may fill orders, and then move them to other slots of the ladder.
    """
    slots, count = fills.shape[1], 0
    resting, now_resting = scratch[:2], scratch[2]  # the number of the order in each slot
    for row in range(len(fills)):
        for side in (BID, ASK):
            _credit_fills(resting[side], side, row, ahead, fills, lives, owners)
            _find_survivors(resting[side], now_resting, side, row, ladders, fills, lives)
            for slot in range(slots):
                if now_resting[slot] == _NONE and ladders.left[side, row, slot] > 0:
                    _register(count, side, row, slot, ladders, lives)
                    now_resting[slot] = count
                    count += 1
                resting[side, slot] = _NONE if last[row] else now_resting[slot]
    return count
