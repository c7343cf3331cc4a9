"""When the maker decides on a tape, and when its quotes arrive. Neither depends on its policy."""

from typing import Any, NamedTuple

import numpy as np

from rmm_jax.config.schema import Maker
from rmm_jax.data.books import compiled
from rmm_jax.data.latency import Delays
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

    @property
    def delay(self) -> np.ndarray:
        return np.asarray(self.arrival - self.decision)


def schedule_of(piece: Piece, maker: Maker) -> Schedule:
    starts = piece.starts.astype(np.int64) * SECOND
    ends = starts + piece.seconds * SECOND
    delays = piece.delays
    if delays is None:
        delays = Delays(np.zeros(1, np.int64), np.array([round(maker.delay_seconds * SECOND)]))
    periods = periods_after(delays.nanoseconds, maker)

    if maker.wake == "timer" and np.all(periods == periods[0]):
        offsets = np.arange(0, piece.seconds * SECOND, periods[0])
        width = _roomy(len(offsets)) if piece.whole_day else len(offsets)
        by_window = [start + offsets for start in starts]
    else:
        touches = piece.touch_times if maker.wake == "touch" else np.zeros(0, np.int64)
        by_window = [
            _decisions(start, end, touches, delays.time, delays.nanoseconds, periods)
            for start, end in zip(starts, ends, strict=True)
        ]
        width = _roomy(max(map(len, by_window)))

    times = np.repeat(ends[:, None], width, axis=1)
    for row, decisions in zip(times, by_window, strict=True):
        row[: len(decisions)] = decisions
    arrivals = times + delays.nanoseconds[delays.rows_at(times)]
    return Schedule(times, arrivals, np.column_stack([times[:, 1:], ends]))


def periods_after(delays: np.ndarray, maker: Maker) -> np.ndarray:
    """`Maker.period` for each delay, in nanoseconds: no decision falls while quotes travel."""
    interval = max(round(maker.decision_seconds * SECOND), 1)
    intervals_waited = np.maximum((delays + interval - 1) // interval, 1)
    return np.asarray(np.rint(maker.decision_seconds * intervals_waited * SECOND), np.int64)


def _roomy(count: int) -> int:
    """Episodes that differ in their decisions mostly share one compiled program."""
    return 1 << (count - 1).bit_length()


@compiled
def _decisions(
    start: int, end: int, touches: Any, delay_times: Any, delays: Any, periods: Any
) -> Any:
    """Each is a period after the last, or at an earlier touch once the quotes have arrived."""
    times = []
    now = start
    while now < end:
        times.append(now)
        row = max(np.searchsorted(delay_times, now, side="right") - 1, 0)
        touch = np.searchsorted(touches, now + delays[row], side="right")
        now += periods[row]
        if touch < len(touches):
            now = min(now, touches[touch])
    return np.array(times)
