"""Playing many candidates on the episodes of a tape, or of several instruments' tapes."""

import hashlib
import math
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from rmm_jax.backtesting.kept import Kept
from rmm_jax.backtesting.stored import Shelved, StoredEpisodes, Stretch, Totals
from rmm_jax.config.loading import in_full
from rmm_jax.config.schema import Config
from rmm_jax.policies.fair import in_ticks
from rmm_jax.policies.policy import misquoted
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.progress import Advance
from rmm_jax.support.shipping import WithCode
from rmm_jax.support.workers import Job, Workers
from rmm_jax.tuning.space import Space

TOGETHER = 64  # candidates under one vmap
_FEWEST_JOBS = 16  # in a pass, if there are batches enough: one day should keep workers busy too
_COPIES_OF_A_STRETCH = 4


class Trial(NamedTuple):
    candidates: np.ndarray
    episodes: range  # on which they play


class TrialOutcome(NamedTuple):
    pnl: np.ndarray  # float[candidates, episodes]: money, added over the instruments
    shares: np.ndarray
    by_instrument: dict[str, np.ndarray]  # float[2, candidates]: the sums of those two


class _Batch(NamedTuple):
    """Some candidates of a trial, on some episodes of one stretch."""

    trial: int
    rows: slice
    candidates: np.ndarray
    episodes: range  # counted from the stretch's first


class _Terms(NamedTuple):
    """What one instrument's candidates are played under."""

    space: WithCode[Space]
    config: Config
    spread: float | None
    seed: int
    kept: Kept | None


class Trials:
    """`spaces` has each instrument's. What is `kept` is not played again."""

    def __init__(
        self,
        spaces: dict[str, WithCode[Space]],
        stored: StoredEpisodes,
        workers: Workers,
        kept: Kept | None,
    ) -> None:
        self._stored, self._workers = stored, workers
        self._terms = {}
        for name, walk in stored.walks.items():
            space, config, spread, its_kept = spaces[name], walk.config, stored.spreads[name], None
            if kept is not None:
                its_kept = kept.within(in_full(config), spread, stored.seed, space.digest)
            self._terms[name] = _Terms(space, config, spread, stored.seed, its_kept)

    def play(self, trials: list[Trial], advance: Advance) -> list[TrialOutcome]:
        """All in one pass over the data. Sums are taken in one order, whoever plays what."""
        outcomes = []
        for trial in trials:
            shape = len(trial.candidates), len(trial.episodes)
            sums = {name: np.zeros((2, len(trial.candidates))) for name in self._terms}
            outcomes.append(TrialOutcome(np.zeros(shape), np.zeros(shape), sums))
        parcels = list(self._parcels(trials))
        # The bar counts the portfolio's episodes, each of which several instruments play.
        asked = sum(len(trial.candidates) * len(trial.episodes) for trial in trials)
        scale = asked / max(sum(_size(batches) for _, batches in parcels), 1)
        jobs = (self._job(stretch, batches, scale) for stretch, batches in parcels)
        results = self._workers.results(jobs, advance)
        for (stretch, batches), played in zip(parcels, results, strict=True):
            for batch, totals in zip(batches, played, strict=True):
                outcome, first = outcomes[batch.trial], trials[batch.trial].episodes.start
                columns = stretch.episodes[batch.episodes] - first
                np.add.at(outcome.pnl[batch.rows].T, columns, totals.pnl.T)
                np.add.at(outcome.shares[batch.rows].T, columns, totals.shares.T)
                sums_of_both = [totals.pnl.sum(axis=1), totals.shares.sum(axis=1)]
                outcome.by_instrument[stretch.instrument][:, batch.rows] += sums_of_both
        return outcomes

    def _parcels(self, trials: list[Trial]) -> Iterator[tuple[Shelved, list[_Batch]]]:
        stretches = self._stored.stretches
        cuts = math.ceil(_FEWEST_JOBS / len(stretches)) if self._workers.are_several else 1
        for stretch in stretches:
            batches = list(_batches(trials, stretch))
            for cut in range(min(cuts, len(batches))):
                yield stretch, batches[cut::cuts]

    def _job(self, stretch: Shelved, batches: list[_Batch], scale: float) -> Job[list[Totals]]:
        work = partial(
            _play, self._stored.packed(stretch), self._terms[stretch.instrument], batches
        )
        memory = _COPIES_OF_A_STRETCH * stretch.memory
        return Job(work, scale * _size(batches), memory, stretch.instrument)


def _batches(trials: list[Trial], stretch: Shelved) -> Iterator[_Batch]:
    for number, trial in enumerate(trials):
        first, last = np.searchsorted(stretch.episodes, [trial.episodes.start, trial.episodes.stop])
        if first < last:
            for row in range(0, len(trial.candidates), TOGETHER):
                rows = slice(row, row + TOGETHER)
                yield _Batch(number, rows, trial.candidates[rows], range(first, last))


def _size(batches: list[_Batch]) -> int:
    return sum(len(batch.candidates) * len(batch.episodes) for batch in batches)


@in_32_bits
def _play(packed: bytes, terms: _Terms, batches: list[_Batch], advance: Advance) -> list[Totals]:
    space, kept = terms.space.value, terms.kept
    if kept is not None:
        kept = kept.within(hashlib.sha256(packed).hexdigest())
    stretch = cache(partial(Stretch, packed, terms.config, terms.seed))  # all may have been kept
    played = []
    for batch in batches:
        name = batch.candidates.tolist(), batch.episodes
        totals = None if kept is None else kept.get(name)
        if totals is None:
            totals = _totals(stretch(), space, terms.spread, batch)
            if kept is not None:
                kept.put(name, totals)
        played.append(totals)
        advance(_size([batch]) / _size(batches))
    return played


def _totals(stretch: Stretch, space: Space, spread: float | None, batch: _Batch) -> Totals:
    # Repeats fill a short batch, so that every batch is the same compiled program.
    full = np.resize(batch.candidates, (TOGETHER, batch.candidates.shape[1]))
    totals = stretch.play(in_ticks(space.policies(full), spread), batch.episodes)
    faulty = totals.misquoted.any(axis=1)
    if faulty.any():
        raise misquoted(space.name(full[faulty.argmax()]))
    return Totals._make(table[: len(batch.candidates)] for table in totals)
