"""When the maker decides on a tape, and when its quotes arrive. Neither depends on its policy."""

from typing import Any, NamedTuple

import numpy as np

from rmm_jax.config.schema import Maker
from rmm_jax.data.books import compiled
from rmm_jax.data.tape import SECOND
from rmm_jax.markets.recorded.windows import Piece


class Schedule(NamedTuple):
    """Nanoseconds, as int64[windows, decisions]. Spare decisions fall at their window's end."""

    decision: np.ndarray
    arrival: np.ndarray  # which may be after the window's end
    end: np.ndarray

    @property
    def real(self) -> np.ndarray:
        return np.asarray(self.decision < self.end)


def schedule_of(piece: Piece, maker: Maker) -> Schedule:
    period, delay = (round(seconds * SECOND) for seconds in (maker.period, maker.delay_seconds))
    starts = piece.starts.astype(np.int64) * SECOND
    ends = starts[:, None] + piece.seconds * SECOND
    if maker.wake == "touch":
        own = [
            _woken(s, s + piece.seconds * SECOND, piece.touch_times, period, delay) for s in starts
        ]
        times = np.repeat(ends, _roomy(max(map(len, own))), axis=1)
        for row, decisions in zip(times, own, strict=True):
            row[: len(decisions)] = decisions
    else:
        count = -(-piece.seconds * SECOND // period)
        offsets = period * np.arange(_roomy(count) if piece.whole_day else count)
        times = np.minimum(starts[:, None] + offsets, ends)
    return Schedule(times, times + delay, np.hstack([times[:, 1:], ends]))


def _roomy(count: int) -> int:
    """Episodes that differ in their decisions mostly share one compiled program."""
    return 1 << (count - 1).bit_length()


@compiled
def _woken(now: int, end: int, touches: Any, period: int, delay: int) -> Any:
    times, touch = [now], np.searchsorted(touches, now)
    while True:
        while touch < len(touches) and touches[touch] <= now + delay:
            touch += 1
        now = min(touches[touch], now + period) if touch < len(touches) else now + period
        if now >= end:
            return np.array(times)
        times.append(now)
