"""Choosing what a stage hands back: its start, or one of its checkpoints."""

import logging
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.config.schema import Training
from rmm_jax.evaluation.statistics import known, standard_error

START = 0  # the step of the policy that the stage was given
_CLEARLY_WORSE = 3  # paired standard errors behind the leader
_log = logging.getLogger(__name__)

# (a candidate's step, the round) -> its score in each of that round's episodes
Scorer = Callable[[int, int], np.ndarray]


class Choice(NamedTuple):
    step: int
    scores: dict[int, np.ndarray]  # by step; episode i is the same for every candidate

    def rows(self) -> list[dict[str, Any]]:
        """One for each candidate, with its paired gap to the chosen one."""
        rows = []
        for step, scores in self.scores.items():
            gap, error = _paired(scores, self.scores[self.step])
            rows.append(
                {
                    "step": step,
                    "chosen": int(step == self.step),
                    "episodes": len(scores),
                    "score": float(scores.mean()),
                    "score_sem": known(standard_error(scores)),
                    "gap": gap,
                    "gap_sem": known(error),
                }
            )
        return rows


class Average(NamedTuple):
    """The mean of the weights over the end of a stage.

    One step's weights reflect only the last few hundred batches, whose luck decides between
    actions that nearly tie. Their mean reflects every batch that it spans.
    """

    weights: Any
    terms: int = 0

    def including(self, weights: Any) -> "Average":
        if not self.terms:
            return Average(weights, 1)
        count = self.terms + 1
        mean = jax.tree.map(lambda old, new: old + (new - old) / count, self.weights, weights)
        return Average(mean, count)


def finalists(curve: Mapping[int, float], training: Training) -> list[int]:
    """The last step, and the others that scored highest on the learning curve."""
    last = max(curve)
    others = sorted(curve.keys() - {last}, key=lambda step: (-curve[step], step))
    return sorted([*others[: training.finalists - 1], last])


def choose(steps: list[int], score: Scorer, training: Training) -> Choice:
    """Play rounds of fresh episodes until the leader's score is known well enough.

    A candidate that falls clearly behind plays no more. The start gives way only to a leader that
    beats it by a standard error, so that luck alone seldom replaces it.
    """
    scores, playing = {step: np.empty(0) for step in steps}, list(steps)
    for number in range(training.selection_rounds):
        for step in playing:
            scores[step] = np.append(scores[step], score(step, number))
        leader = max(playing, key=lambda step: scores[step].mean())
        best = scores[leader]
        playing = [s for s in playing if not _leads(best, scores[s], _CLEARLY_WORSE)]
        if standard_error(best) <= training.selection_error * abs(best.mean()):
            break
    keeps_start = START in playing and not _leads(best, scores[START], 1)
    return Choice(START if keeps_start else leader, scores)


def announce(stage: str, choice: Choice) -> None:
    chosen = choice.scores[choice.step]
    score = f"{chosen.mean():.4g} ± {standard_error(chosen):.2g}"
    if choice.step == START:
        _log.warning(
            "stage %s found nothing better than the policy that it started from, and hands that "
            "back unchanged (validation score %s)",
            stage,
            score,
        )
        return
    if START in choice.scores:
        score += ", which is {:.3g} ± {:.2g} above its start".format(
            *_paired(chosen, choice.scores[START])
        )
    _log.info("stage %s keeps step %s: validation score %s", stage, f"{choice.step:,}", score)


def _leads(a: np.ndarray, b: np.ndarray, errors: float) -> bool:
    gap, error = _paired(a, b)
    return gap > (0 if math.isnan(error) else errors * error)


def _paired(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The mean of a - b and its standard error, over the episodes that both played."""
    shared = min(len(a), len(b))
    difference = a[:shared] - b[:shared]
    return float(difference.mean()), standard_error(difference)
