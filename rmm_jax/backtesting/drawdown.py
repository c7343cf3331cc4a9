"""The drawdown of several instruments' sum, from every change of each one's PnL.

Those changes wait on disk, so that only one day of them is ever in memory.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import IO

import numpy as np

from rmm_jax.backtesting.ledger import Columns
from rmm_jax.data.tape import SECOND
from rmm_jax.support.shelf import Place, Shelf

_CHANGE = np.dtype([("time", "i8"), ("change", "f8")])
_STEPS_AT_ONE_TIME = 2**12


class Drawdowns:
    def __init__(self, scratch: IO[bytes]) -> None:
        self._shelf = Shelf(scratch)
        # By policy and then by day: each instrument's changes.
        self._places: dict[str, dict[str, list[tuple[str, Place]]]] = {}

    def add(self, policy: str, instrument: str, day: str, pieces: list[Columns]) -> None:
        rows = np.empty(sum(len(piece["time"]) for piece in pieces), _CHANGE)
        for column in ("time", "change"):
            rows[column] = np.concatenate([piece[column] for piece in pieces])
        days = self._places.setdefault(policy, defaultdict(list))
        days[day].append((instrument, self._shelf.put(rows.tobytes())))

    def of(self, policy: str, shift: Callable[[str, str], int]) -> float:
        """`shift(instrument, day)` is the seconds that put its times on the common clock."""
        total = peak = largest = 0.0
        for day, places in sorted(self._places[policy].items()):
            moments, changes = [], []
            for instrument, place in places:
                rows = np.frombuffer(self._shelf.get(place), _CHANGE)
                moments.append(_moments(rows["time"] + shift(instrument, day) * SECOND))
                changes.append(rows["change"])
            running = total + _running_sum(np.concatenate(moments), np.concatenate(changes))
            peaks = np.maximum.accumulate(np.maximum(running, peak))
            total, peak = running[-1], peaks[-1]
            largest = max(largest, float(np.max(peaks - running)))
        return largest


def _moments(time: np.ndarray) -> np.ndarray:
    """Changes that share a time keep their order, and go in step with other instruments'."""
    rows = np.arange(len(time))
    first_of_its_time = np.maximum.accumulate(np.where(np.diff(time, prepend=time[0]), rows, 0))
    steps = np.minimum(rows - first_of_its_time, _STEPS_AT_ONE_TIME - 1)
    return np.asarray(time * _STEPS_AT_ONE_TIME + steps)


def _running_sum(moments: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """After each distinct moment."""
    order = np.argsort(moments, kind="stable")
    is_last_of_its_moment = np.append(np.diff(moments[order]) != 0, True)
    return np.asarray(np.cumsum(changes[order])[is_last_of_its_moment])
