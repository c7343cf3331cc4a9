"""Playing many candidates on the episodes of a tape."""

from typing import NamedTuple

import numpy as np

from rmm_jax.backtesting.stored import StoredEpisodes, Stretch
from rmm_jax.policies.policy import misquoted
from rmm_jax.support.progress import Advance
from rmm_jax.tuning.space import Space

TOGETHER = 64  # candidates under one vmap


class Trial(NamedTuple):
    candidates: np.ndarray
    episodes: range  # on which they play


class Outcome(NamedTuple):
    """float[candidates, episodes] each."""

    pnl: np.ndarray  # money
    shares: np.ndarray


def play_trials(
    trials: list[Trial], space: Space, stored: StoredEpisodes, advance: Advance
) -> list[Outcome]:
    """All in one pass over the data."""
    outcomes = []
    for trial in trials:
        shape = len(trial.candidates), len(trial.episodes)
        outcomes.append(Outcome(np.zeros(shape), np.zeros(shape)))
    for stretch in stored.stretches():
        for trial, outcome in zip(trials, outcomes, strict=True):
            _fill_in(outcome, trial, space, stretch, advance)
    return outcomes


def _fill_in(
    outcome: Outcome, trial: Trial, space: Space, stretch: Stretch, advance: Advance
) -> None:
    """The columns of the outcome that lie in this stretch."""
    first = max(trial.episodes.start, stretch.episodes.start)
    last = min(trial.episodes.stop, stretch.episodes.stop)
    if first >= last:
        return
    columns = slice(first - trial.episodes.start, last - trial.episodes.start)
    for row in range(0, len(trial.candidates), TOGETHER):
        candidates = trial.candidates[row : row + TOGETHER]
        count = len(candidates)
        # Repeats fill a short batch, so that every batch is the same compiled program.
        batch = np.resize(candidates, (TOGETHER, candidates.shape[1]))
        totals = stretch.play(space.policies(batch), range(first, last))
        faulty = totals.misquoted.any(axis=1)
        if faulty.any():
            raise misquoted(space.name(batch[faulty.argmax()]))
        outcome.pnl[row : row + count, columns] = totals.pnl[:count]
        outcome.shares[row : row + count, columns] = totals.shares[:count]
        advance(count * (last - first))
