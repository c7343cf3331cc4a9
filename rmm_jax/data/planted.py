"""A signal made from the tape's own future, to ask how good a forecast would have to be."""

import zlib
from typing import NamedTuple

import numpy as np

from rmm_jax.data.hours import covered
from rmm_jax.data.tape import SECOND, Mids, Tape
from rmm_jax.support.errors import InputError

_SCALE_SECONDS = 1800


class Planted(NamedTuple):
    """A row each second. NaN where the move runs past the tape's end."""

    time: np.ndarray
    value: np.ndarray
    foresight: np.ndarray  # the value without its noise
    noise: float  # the deviation of that noise


def plant(
    tape: Tape, name: str, ic: float, ahead: float, seed: int, scales: dict[float, float]
) -> Planted:
    seconds, mids = np.arange(*covered(tape)), Mids(tape)
    move = mids.at(seconds * SECOND + round(ahead * SECOND)) - mids.at(seconds * SECOND)
    if ahead not in scales:
        first = max(seconds[0] if len(seconds) else 0, (tape.session or (0,))[0])
        early = move[(seconds >= first) & (seconds < first + _SCALE_SECONDS) & ~np.isnan(move)]
        if not early.any():
            raise InputError(
                f"the mid does not move in the first half hour of {tape.label}, which sets the "
                f"scale of the planted signal {name}"
            )
        scales[ahead] = float(np.sqrt(np.mean(early**2)))
    key = [seed, *(zlib.crc32(word.encode()) for word in (name, tape.label))]
    draws = np.random.default_rng(key).standard_normal(covered(tape)[1])[seconds]
    foresight, noise = ic * move / scales[ahead], (1 - ic**2) ** 0.5
    return Planted(seconds * SECOND, foresight + noise * draws, foresight, noise)
