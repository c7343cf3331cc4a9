"""What a tuning found, and the verdict on it. Money is for one episode."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.evaluation.statistics import effective_count, known, standard_error
from rmm_jax.evaluation.tables import Table, money, size

NEVER = "never-trade"
LEVEL, FEWEST_WITH_A_FILL = 0.05, 20


class Fold(NamedTuple):
    policy: str
    in_sample_pnl: float
    pnl: np.ndarray  # of each episode of the next block
    shares: np.ndarray


@dataclass(frozen=True, repr=False)
class Findings:
    config: Config
    days: list[dict[str, Any]]
    starts: list[tuple[str, int]]  # the day and the second of every episode
    signals: list[dict[str, Any]]
    folds: list[Fold]
    best: str  # this and the next five are of the last search, on all episodes
    in_sample_pnl: float
    parameters: list[str]
    candidates: np.ndarray  # float[trials, parameters]
    means: np.ndarray
    surveyed: int  # the first so many candidates were chosen by no search
    p_value: float
    overfitting: float | None

    @property
    def pnl(self) -> np.ndarray:
        """Out of sample: the blocks that the folds' choices played, joined."""
        return np.concatenate([fold.pnl for fold in self.folds])

    @property
    def evidence(self) -> bool:
        return bool(
            self.p_value < LEVEL and self.pnl.mean() > 0 and self._filled >= FEWEST_WITH_A_FILL
        )

    @property
    def informed(self) -> bool:
        return any(signal["informed"] for signal in self.signals)

    @property
    def verdict(self) -> str:
        if self.evidence:
            text = "There is evidence that the tuned rule makes money out of sample"
        elif not self._filled:
            text = "No evidence of an edge: out of sample the rule never traded, which is no profit"
        elif self.pnl.mean() <= 0:
            text = "No evidence of an edge: out of sample the tuned rule did not make money"
        elif self.p_value < LEVEL:
            text = (
                f"No evidence of an edge: only {self._filled} episodes out of sample had a fill, "
                f"and {FEWEST_WITH_A_FILL} are needed"
            )
        else:
            text = "No evidence of an edge: the gain out of sample could well be luck"
        text += f" (p = {self.p_value:.2g})."
        text += " On all the data, the best rule is to stop quoting." * (self.best == NEVER)
        return text + " This is an informed reference: a signal was planted." * self.informed

    def summary(self) -> dict[str, Any]:
        """What `rmm tune --json` prints."""
        return {
            "out_of_sample_pnl": float(self.pnl.mean()),
            "sem": known(standard_error(self.pnl, effective_count(self.pnl))),
            "p_value": self.p_value,
            "shares_traded": float(f"{sum(fold.shares.sum() for fold in self.folds):.12g}"),
            "evidence": self.evidence,
            "in_sample_pnl": self.in_sample_pnl,
            "best": self.best,
            "folds": [
                {"policy": name, "in_sample_pnl": before, "out_of_sample_pnl": float(pnl.mean())}
                for name, before, pnl, _ in self.folds
            ],
            "episodes": len(self.pnl),
            "overfitting": self.overfitting,
            "informed": self.informed,
            "signals": self.signals,
            "verdict": self.verdict,
        }

    def table(self) -> tuple[str, Table]:
        summary = self.summary()
        joined = f"{money(summary['out_of_sample_pnl'])} ± {money(summary['sem'])}"
        rows = [
            (
                str(k),
                fold.policy,
                money(fold.in_sample_pnl),
                money(fold.pnl.mean()),
                size(fold.shares.sum()),
            )
            for k, fold in enumerate(self.folds, start=1)
        ]
        rows.append(("the result", "", "", joined, size(summary["shares_traded"])))
        rows.append(("from here on", self.best, money(self.in_sample_pnl), "", ""))
        names = ("fold", "choice", "in sample (flattered)", "out of sample", "shares")
        title = f"PnL in an episode, with {len(self.pnl):,} out of sample"
        title += ", informed by a planted signal" * self.informed
        return title, [dict(zip(names, row, strict=True)) for row in rows]

    @property
    def _filled(self) -> int:
        return sum(int(np.count_nonzero(fold.shares)) for fold in self.folds)
