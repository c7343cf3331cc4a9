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


class Outcome(NamedTuple):
    """float[flows, episodes] each. An episode is the same for every candidate."""

    score: np.ndarray  # PnL less the inventory penalties
    pnl: np.ndarray


Player = Callable[[int, int], Outcome]  # (a candidate's step, the round) -> how it did


class Choice(NamedTuple):
    step: int
    outcomes: dict[int, Outcome]  # by step

    def rows(self) -> list[dict[str, Any]]:
        """One for each candidate, with its paired gap to the chosen one."""
        rows = []
        for step, (scores, pnl) in self.outcomes.items():
            gap, error = _paired(scores, self.outcomes[self.step].score)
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
    seen: dict[int, Outcome] = {}
    playing = list(steps)

    def earns_more(step: int, errors: float) -> bool:
        if not protect_pnl or START not in steps or step == START:
            return True
        flows = zip(seen[step].pnl, seen[START].pnl, strict=True)
        return all(_leads(own, starts, errors) for own, starts in flows)

    for number in range(training.selection_rounds):
        for step in playing:
            rounds = [seen[step], play(step, number)] if number else [play(step, number)]
            seen[step] = Outcome(*np.concatenate(rounds, axis=2))
        eligible = [step for step in playing if earns_more(step, 0)] or [START]
        leader = max(eligible, key=lambda step: seen[step].score.mean())
        best = seen[leader].score
        playing = [
            step
            for step in playing
            if not _leads(best, seen[step].score, _CLEARLY_WORSE)
            or (step == START and not earns_more(leader, _CLEARLY_WORSE))
        ]
        if standard_error(best.ravel()) <= training.selection_error * abs(best.mean()):
            break
    for favourite in (max(steps), START):
        qualifies = favourite in playing and earns_more(favourite, 0)
        if qualifies and not _leads(seen[leader].score, seen[favourite].score, 1):
            leader = favourite
    return Choice(leader, seen)


def announce(stage: str, choice: Choice) -> None:
    chosen = choice.outcomes[choice.step].score
    score = f"{chosen.mean():.4g} ± {standard_error(chosen.ravel()):.2g}"
    if choice.step == START:
        _log.warning(
            "stage %s found nothing better than the policy that it started from, and hands that "
            "back unchanged (validation score %s)",
            stage,
            score,
        )
        return
    if START in choice.outcomes:
        score += ", which is {:.3g} ± {:.2g} above its start".format(
            *_paired(chosen, choice.outcomes[START].score)
        )
    _log.info("stage %s keeps step %s: validation score %s", stage, f"{choice.step:,}", score)


def _leads(a: np.ndarray, b: np.ndarray, errors: float) -> bool:
    gap, error = _paired(a, b)
    return gap > (0 if math.isnan(error) else errors * error)


def _paired(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The mean of a - b and its standard error, over the episodes that both played."""
    shared = min(a.shape[-1], b.shape[-1])
    difference = np.ravel(a[..., :shared] - b[..., :shared])
    return float(difference.mean()), standard_error(difference)
