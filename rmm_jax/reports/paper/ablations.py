"""The ablations and controls, from the results that ship with the package. Nothing is run."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.config.loading import bundled
from rmm_jax.evaluation.tables import by_variant
from rmm_jax.reports.paper.claims import Claim, Estimate, mean, weakest
from rmm_jax.reports.paper.lab import Lab, Measurements, Plot, Rows, column
from rmm_jax.support.files import read_csv
from rmm_jax.support.plotting import colour, new_figure

TITLE = "Ablations and controls (stored results)"
# For each study, the policy whose colour it takes, and its caption.
_STUDIES = {
    "bandit": ("C", "Stage C with the bandit, and with uniform sampling from the same pool."),
    "robustness": ("B", "Stage B with one ingredient taken away or changed."),
    "actions": ("A", "Stage A with six actions and with nine."),
    "rescue": ("A", "Stage A with a larger network or longer training, under regimes."),
    "literal": ("B", "The paper's table of hyperparameters exactly as written."),
    "best_ablations": ("best", "What each change in the best preset gives."),
}


def measure(lab: Lab) -> Measurements:
    tables = {f"stored_{name}": read_csv(bundled("studies") / f"{name}.csv") for name in _STUDIES}

    def pnl(study: str, variant: str, flow: str) -> np.ndarray:
        """The mean PnL of each training seed."""
        rows = tables[f"stored_{study}"]
        runs = [row for row in rows if row["variant"] == variant and row["flow"] == flow]
        return column(runs, "mean_pnl")

    def over_seeds(text: str, values: np.ndarray, paper: float | None = None) -> Claim:
        return Claim(f"Stored: {text}", *mean(values), paper, seeds=len(values))

    b = pnl("robustness", "B", "regime:60")
    rescues = [
        Estimate(b.mean() - row["mean_pnl"], np.hypot(mean(b).error, row["sem_pnl"]))
        for row in tables["stored_rescue"]
        if row["flow"] == "regime:60"
    ]
    claims = [
        over_seeds(
            "six and nine actions tie in stationary flow: the ratio of their PnL",
            pnl("actions", "six", "stationary") / pnl("actions", "nine", "stationary"),
            0.339 / 0.331,
        ),
        over_seeds(
            "B learns better with six actions than with nine: the gap in PnL",
            b - pnl("robustness", "nine actions", "regime:60"),
        ),
        Claim(
            "Stored: neither a larger network nor longer training rescues A: its smallest "
            "shortfall from B",
            *weakest(rescues),
            seeds=len(b),
        ),
        over_seeds(
            "the reweighting is what helps C: its gain over uniform sampling on correlated",
            pnl("bandit", "bandit", "correlated") - pnl("bandit", "uniform", "correlated"),
        ),
    ]
    return Measurements(tables, claims)


def _draw(policy: str, rows: Rows) -> Figure:
    tests = by_variant(rows)
    names = list(dict.fromkeys(row["variant"] for row in rows))
    figure, axes = new_figure(len(tests), height=1.3 + 0.3 * len(names), sharey=True)
    for panel, (test, variants) in zip(axes, tests.items(), strict=True):
        for name, seeds in variants.items():
            runs = list(seeds.values())
            height = names.index(name) + 0.12 * (np.arange(len(runs)) - (len(runs) - 1) / 2)
            panel.errorbar(
                column(runs, "mean_pnl"),
                height,
                xerr=column(runs, "sem_pnl"),
                fmt="o",
                markersize=4,
                color=colour(name if name in ("A", "B", "C") else policy),
            )
        panel.set_title(test, fontsize=9)
        panel.set(xlabel="mean PnL ± s.e. (currency)", ylim=(len(names) - 0.5, -0.5))
    axes[0].set_yticks(range(len(names)), names)
    return figure


PLOTS = [
    Plot(
        f"stored_{name}",
        f"{caption} Stored results from the published market, not rerun here. Each point is one "
        "training seed; compare the gaps with the scatter between seeds.",
        partial(_draw, policy),
    )
    for name, (policy, caption) in _STUDIES.items()
]
