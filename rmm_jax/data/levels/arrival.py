"""A book is rebuilt in the order in which its messages arrived, whatever their times say."""

import numpy as np

from rmm_jax.data.tape import SECOND
from rmm_jax.data.times import written_out
from rmm_jax.support.errors import InputError

_LONGEST_STEP_BACK = 3600 * SECOND  # of a venue's clock
_LONGEST_STEP_BACK_ON_RECEIPT = 60 * SECOND


class Arrival:
    """Holds a time that steps back at the latest so far. Give it one stream, in order."""

    def __init__(self, name: str) -> None:
        self._name, self._latest, self._received = name, 0, 0

    def held(self, time: np.ndarray, received: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The times, and which of them were held. A long step back is damage, and is refused."""
        if not len(time):
            return time, np.zeros(0, bool)
        held = np.maximum(np.maximum.accumulate(time), self._latest)
        self._refuse(time, held, held - time > _LONGEST_STEP_BACK)
        self._latest = int(held[-1])
        if received is not None:
            before = np.append(self._received, received[:-1])
            self._refuse(received, before, before - received > _LONGEST_STEP_BACK_ON_RECEIPT)
            self._received = int(received[-1])
        return held, held > time

    def _refuse(self, time: np.ndarray, before: np.ndarray, too_far: np.ndarray) -> None:
        if too_far.any():
            row = np.argmax(too_far)
            raise InputError(
                f"{self._name}: time runs back from {written_out(before[row])} to "
                f"{written_out(time[row])}; a book's messages must be in the order of arrival"
            )
