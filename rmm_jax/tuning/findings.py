"""What a tuning found, and the verdict on it. Money is for one episode."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rmm_jax.backtesting.days import Quantiles
from rmm_jax.config.schema import Config
from rmm_jax.evaluation.statistics import count_days, error_in_time, known
from rmm_jax.evaluation.tables import Table, money, size, with_error
from rmm_jax.tuning.evidence import FEWEST_DAYS, LEVEL, Luck

NEVER = "never-trade"
FEWEST_WITH_A_FILL = 20


class Fold(NamedTuple):
    policy: str
    in_sample_pnl: float
    pnl: np.ndarray  # of each episode of the next block
    shares: np.ndarray
    by_instrument: dict[str, np.ndarray]  # the sums of those two


@dataclass(frozen=True, repr=False)
class TuningResult:
    config: Config
    days: list[dict[str, Any]]
    starts: list[tuple[str, int]]  # the day and the second of every episode
    signals: list[dict[str, Any]]
    latency: Quantiles | None  # if it varies
    instruments: dict[str, dict[str, Any]]  # the terms of each; empty unless it is a portfolio
    folds: list[Fold]
    best: str  # this and the next five are of the last search, on all episodes
    in_sample_pnl: float
    parameters: list[str]
    candidates: np.ndarray  # float[trials, parameters]
    means: np.ndarray
    surveyed: int  # the first so many candidates were chosen by no search
    luck: Luck
    overfitting: float | None

    @property
    def pnl(self) -> np.ndarray:
        """Out of sample: the blocks that the folds' choices played, joined."""
        return np.concatenate([fold.pnl for fold in self.folds])

    @property
    def held_out_days(self) -> np.ndarray:
        """The day of each episode of `pnl`."""
        return np.array([day for day, _ in self.starts[-len(self.pnl) :]])

    @property
    def p_value(self) -> float:
        return self.luck.p_value

    @property
    def evidence(self) -> bool:
        return self._objection() is None

    @property
    def informed(self) -> bool:
        return any(signal["informed"] for signal in self.signals)

    @property
    def verdict(self) -> str:
        objection = self._objection()
        if objection is None:
            finding = "There is evidence that the tuned rule makes money out of sample"
        else:
            finding = f"No evidence of an edge: {objection}"
        sentences = [f"{finding} (p = {self.p_value:.2g})."]
        days = count_days(self.held_out_days)
        if days == 1:
            sentences.append("One day was held out, and this speaks of that day alone.")
        elif days < FEWEST_DAYS:
            sentences.append(
                f"Only {days} days were held out, and fewer than {FEWEST_DAYS} cannot pass."
            )
        else:
            sentences.append(f"{days:,} days were held out.")
        if self.best == NEVER:
            sentences.append("On all the data, the best rule is to stop quoting.")
        if self.informed:
            sentences.append("This is an informed reference: a signal was planted.")
        return " ".join(sentences)

    def summary(self) -> dict[str, Any]:
        """What `rmm tune --json` prints."""
        shares = sum(fold.shares.sum() for fold in self.folds)
        by_instrument = {"instruments": self._by_instrument()} if self.instruments else {}
        return {
            "out_of_sample_pnl": float(self.pnl.mean()),
            "sem": known(error_in_time(self.pnl, self.held_out_days)),
            "p_value": self.p_value,
            "shares_traded": float(f"{shares:.12g}"),
            "evidence": self.evidence,
            "in_sample_pnl": self.in_sample_pnl,
            "best": self.best,
            "folds": [
                {
                    "policy": fold.policy,
                    "in_sample_pnl": fold.in_sample_pnl,
                    "out_of_sample_pnl": float(fold.pnl.mean()),
                }
                for fold in self.folds
            ],
            "episodes": len(self.pnl),
            "overfitting": self.overfitting,
            "informed": self.informed,
            "signals": self.signals,
            "verdict": self.verdict,
            **by_instrument,
        }

    def table(self) -> tuple[str, Table]:
        summary = self.summary()
        rows = []
        for number, fold in enumerate(self.folds, start=1):
            before, after = money(fold.in_sample_pnl), money(fold.pnl.mean())
            rows.append((str(number), fold.policy, before, after, size(fold.shares.sum())))
        joined = with_error(summary["out_of_sample_pnl"], summary["sem"])
        rows.append(("the result", "", "", joined, size(summary["shares_traded"])))
        rows.append(("from here on", self.best, money(self.in_sample_pnl), "", ""))
        names = ("fold", "choice", "in sample (flattered)", "out of sample", "shares")
        title = f"PnL in an episode, with {len(self.pnl):,} out of sample"
        if self.informed:
            title += ", informed by a planted signal"
        return title, [dict(zip(names, row, strict=True)) for row in rows]

    def instrument_table(self) -> Table:
        """Empty unless it is a portfolio."""
        table = []
        for name, figures in self._by_instrument().items():
            row = {
                "instrument": name,
                "PnL in an episode": money(figures["out_of_sample_pnl"]),
                "shares": size(figures["shares_traded"]),
                "lot": size(figures["lot_size"]),
            }
            if figures["median_spread"] is not None:
                row["median spread (ticks)"] = size(figures["median_spread"])
            table.append(row)
        return table

    def _by_instrument(self) -> dict[str, dict[str, Any]]:
        """Each one's part of the result, so that the parts add up to it."""
        figures = {}
        for name, terms in self.instruments.items():
            pnl, shares = np.sum([fold.by_instrument[name] for fold in self.folds], axis=0)
            figures[name] = {
                "out_of_sample_pnl": float(pnl / len(self.pnl)),
                "shares_traded": float(f"{shares:.12g}"),
                **terms,
            }
        return figures

    def _objection(self) -> str | None:
        """Why the result is no evidence; None if it is."""
        filled = sum(int(np.count_nonzero(fold.shares)) for fold in self.folds)
        if not filled:
            return "out of sample the rule never traded, which is no profit"
        if self.pnl.mean() <= 0:
            return "out of sample the tuned rule did not make money"
        if self.luck.by_episode >= LEVEL:
            return "the gain out of sample could well be luck"
        if self.p_value >= LEVEL:
            return "the gain out of sample could well be the luck of a few days"
        if filled < FEWEST_WITH_A_FILL:
            return (
                f"only {filled} episodes out of sample had a fill, and {FEWEST_WITH_A_FILL} are "
                "needed"
            )
        return None
