"""A signal made from the tape's own future, to ask how good a forecast would have to be."""

import zlib
from typing import NamedTuple

import numpy as np

from rmm_jax.data.hours import Hours, covered, find_windows
from rmm_jax.data.tape import SECOND, Mids, Tape


class Planted(NamedTuple):
    """A row each second. NaN where the move runs past the tape's end."""

    time: np.ndarray
    value: np.ndarray
    foresight: np.ndarray  # the value without its noise
    noise: float  # the deviation of that noise


def plant(tape: Tape, name: str, ic: float, ahead: float, seed: int) -> Planted:
    """A forecast whose correlation with the mid's move over `ahead` seconds is `ic`."""
    first, last = covered(tape)
    seconds = np.arange(first, last)
    times = seconds * SECOND
    mids = Mids(tape)
    move = mids.at(times + round(ahead * SECOND)) - mids.at(times)
    foresight = ic * move / _usual_size(tape, seconds, move)

    # Drawn from midnight on, so that a second's noise does not depend on where the file begins.
    key = [seed, zlib.crc32(name.encode()), zlib.crc32(tape.label.encode())]
    draws = np.random.default_rng(key).standard_normal(last)[seconds]
    noise = (1 - ic**2) ** 0.5
    return Planted(times, foresight + noise * draws, foresight, noise)


def _usual_size(tape: Tape, seconds: np.ndarray, move: np.ndarray) -> float:
    """The move's root mean square over the day's session, without its halts and holes."""
    session = find_windows(tape, Hours(episode_seconds=1)).starts
    known = ~np.isnan(move)
    # Second best is for a file that holds only hours outside the session.
    for counted in (known & np.isin(seconds, session), known):
        if move[counted].any():
            return float(np.sqrt(np.mean(move[counted] ** 2)))
    return 1.0  # the mid never moves, so there is nothing to foresee, in any unit
