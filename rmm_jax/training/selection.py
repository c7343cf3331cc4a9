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


class Scores(NamedTuple):
    """float[flows, episodes] each. An episode is the same for every candidate."""

    score: np.ndarray  # PnL less the inventory penalties
    pnl: np.ndarray

    def followed_by(self, more: "Scores") -> "Scores":
        return Scores(np.hstack([self.score, more.score]), np.hstack([self.pnl, more.pnl]))


Player = Callable[[int, int], Scores]  # (a candidate's step, the round) -> how it did


class Choice(NamedTuple):
    step: int
    played: dict[int, Scores]  # by step

    def rows(self) -> list[dict[str, Any]]:
        """One for each candidate, with its paired gap to the chosen one."""
        rows = []
        for step, (scores, pnl) in self.played.items():
            gap, error = _paired(scores, self.played[self.step].score)
            rows.append(
                {
                    "step": step,
                    "chosen": int(step == self.step),
                    "episodes": scores.size,
                    "score": float(scores.mean()),
                    "score_sem": known(standard_error(scores.ravel())),
                    "gap": gap,
                    "gap_sem": known(error),
                    "pnl": float(pnl.mean()),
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


def choose(steps: list[int], play: Player, training: Training, protect_pnl: bool = False) -> Choice:
    """Play rounds of fresh episodes until the leader's score is known well enough.

    A candidate that falls clearly behind plays no more. Within a standard error is a tie, which
    goes to the start, or else to the last step, so that luck seldom decides. With `protect_pnl`,
    the start never gives way to a candidate that earns less than it in some flow.
    """
    played: dict[int, Scores] = {}
    playing = list(steps)

    def may_replace_start(step: int, errors: float = 0) -> bool:
        """With `protect_pnl`: whether it out-earns the start in every flow, by so many errors."""
        if not protect_pnl or START not in steps or step == START:
            return True
        flows = zip(played[step].pnl, played[START].pnl, strict=True)
        return all(_leads(pnl, start_pnl, errors) for pnl, start_pnl in flows)

    def stays_in(step: int, leader: int) -> bool:
        if step == START and not may_replace_start(leader, _CLEARLY_WORSE):
            return True
        return not _leads(played[leader].score, played[step].score, _CLEARLY_WORSE)

    for number in range(training.selection_rounds):
        for step in playing:
            scores = play(step, number)
            played[step] = played[step].followed_by(scores) if step in played else scores
        eligible = [step for step in playing if may_replace_start(step)]
        leader = max(eligible, key=lambda step: played[step].score.mean(), default=START)
        playing = [step for step in playing if stays_in(step, leader)]
        best = played[leader].score
        if standard_error(best.ravel()) <= training.selection_error * abs(best.mean()):
            break

    for favourite in (max(steps), START):  # the start comes second, so that it has the last word
        qualifies = favourite in playing and may_replace_start(favourite)
        if qualifies and not _leads(played[leader].score, played[favourite].score, errors=1):
            leader = favourite
    return Choice(leader, played)


def announce(stage: str, choice: Choice) -> None:
    chosen = choice.played[choice.step].score
    score = f"{chosen.mean():.4g} ± {standard_error(chosen.ravel()):.2g}"
    if choice.step == START:
        _log.warning(
            "stage %s found nothing better than the policy that it started from, and hands that "
            "back unchanged (validation score %s)",
            stage,
            score,
        )
        return
    if START in choice.played:
        gap, error = _paired(chosen, choice.played[START].score)
        score += f", which is {gap:.3g} ± {error:.2g} above its start"
    _log.info("stage %s keeps step %s: validation score %s", stage, f"{choice.step:,}", score)


def _leads(a: np.ndarray, b: np.ndarray, errors: float) -> bool:
    """Whether a's mean is above b's by more than so many paired standard errors."""
    gap, error = _paired(a, b)
    return gap > (0 if math.isnan(error) else errors * error)


def _paired(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The mean of a - b and its standard error, over the episodes that both played."""
    shared = min(a.shape[-1], b.shape[-1])
    difference = np.ravel(a[..., :shared] - b[..., :shared])
    return float(difference.mean()), standard_error(difference)
