"""What the paper states, what we measure, and the one rule that compares them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from rmm_jax.evaluation.statistics import standard_error
from rmm_jax.evaluation.tables import to_its_error

RULE = (
    "A number agrees if it is within three combined standard errors of the authors', or within "
    "10% where they give no error. Beyond that it is better if it errs on the side that a maker "
    "would want, and otherwise differs. Where the authors or a right implementation have since "
    "corrected a figure, the corrected one is used. An ordering is measured as a margin, and "
    "agrees if that is above zero by three standard errors. One that rests on a few training "
    "seeds is judged by Student's 95% interval over them, and is unsettled if that holds zero."
)
_RESAMPLES = 400


class Estimate(NamedTuple):
    value: float
    error: float


class Claim(NamedTuple):
    text: str
    value: float
    error: float
    paper: float | None = None  # with no `corrected` either, the claim is that `value` is positive
    corrected: float | None = None
    their_error: float | None = None
    better: int = 0  # +1 if more is better, -1 if less is
    seeds: int = 0  # if the error is the scatter between so many training seeds

    @property
    def verdict(self) -> str:
        target = self.paper if self.corrected is None else self.corrected
        if target is None and self.seeds:
            if abs(self.value) <= stats.t.ppf(0.975, self.seeds - 1) * self.error:
                return "unsettled"
            return "agrees" if self.value > 0 else "differs"
        if target is None:
            return "agrees" if self.value > 3 * self.error else "differs"
        if self.their_error is None:
            slack = 0.1 * abs(target)
        else:
            slack = 3 * math.hypot(self.error, self.their_error)
        if abs(self.value - target) <= slack:
            return "agrees"
        return "better" if self.better * (self.value - target) > 0 else "differs"

    def row(self) -> dict[str, str]:
        return {
            "claim": self.text,
            "authors": self._stated(),
            "ours": to_its_error(self.value, self.error),
            "verdict": self.verdict,
        }

    def _stated(self) -> str:
        if self.corrected is None:
            return "> 0" if self.paper is None else f"{self.paper:.4g}"
        corrected = to_its_error(self.corrected, self.their_error)
        return corrected if self.paper is None else f"{self.paper:.4g}; corrected: {corrected}"


def mean(values: np.ndarray) -> Estimate:
    return Estimate(float(np.mean(values)), standard_error(values))


def weakest(estimates: Sequence[Estimate]) -> Estimate:
    """For a claim about all of several margins: the one that is least clearly positive."""
    return min(estimates, key=lambda estimate: estimate.value - 3 * estimate.error)


def bootstrap(statistic: Callable[..., float], *paired: np.ndarray) -> Estimate:
    """A statistic, with its error from resampling episodes: the first axis of each array."""
    episodes = len(paired[0])
    picks = np.random.default_rng(0).integers(episodes, size=(_RESAMPLES, episodes))
    again = [statistic(*(values[pick] for values in paired)) for pick in picks]
    return Estimate(float(statistic(*paired)), float(np.std(again)))


def percent(
    part: np.ndarray,
    whole: np.ndarray,
    of: Callable[..., float] = np.mean,
    by: Callable[..., float] = np.mean,
) -> Estimate:
    """`of(part)` as a percentage of `by(whole)`, or 0 where the latter is 0."""

    def share(part: np.ndarray, whole: np.ndarray) -> float:
        denominator = by(whole)
        return 100 * of(part) / denominator if denominator else 0.0

    return bootstrap(share, part, whole)
