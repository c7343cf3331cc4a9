"""How good must a forecast be? Every result here is informed: its signal is planted.

Usage: python benchmarks/signal_study.py amzn.zip goog.zip

It walks the rule `fair` forward at each IC, and draws runs/signals/break_even.png.
"""

import itertools
import logging
import sys
from pathlib import Path

import numpy as np

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, start_logging
from rmm_jax.evaluation.statistics import error_in_time
from rmm_jax.evaluation.tables import to_its_error
from rmm_jax.support.plotting import BLUE, ORANGE, new_figure, save_figure

OUT, ICS, SEEDS = Path("runs/signals"), (0, 0.35, 0.5, 0.6, 0.8), (0, 1)
PASSIVE = {"half_spread": (0, 12), "skew": (0, 2), "alpha": (0, 20)}
TAKING = {"half_spread": (0, 30), "skew": (0, 12), "alpha": (0, 20)}
TAKING |= {"improve": (0, 15), "take": (0, 40)}
SEARCHES = {"three parameters": (PASSIVE, BLUE), "five, with taking": (TAKING, ORANGE)}


def pooled(runs):
    """Seeds share one tape, so each episode's mean over them counts as one observation."""
    pnl = np.mean(runs, axis=0)
    return pnl.mean(), error_in_time(pnl)


def tune(paths):
    figure, panels = new_figure(len(paths), height=3.6)
    for (axes, path), (name, (search, colour)) in itertools.product(
        zip(panels, paths, strict=True), SEARCHES.items()
    ):
        points = []
        for ic in ICS:
            terms = {"start": "10:00", "end": "15:30", "signals": {"alpha": f"planted:{ic}"}}
            runs = [rmm.tune(path, "fair", search, seed=seed, **terms) for seed in SEEDS]
            points.append((ic, *pooled([run.pnl for run in runs])))
            yield {"stock": path.stem.upper(), "search": name, "IC": str(ic)} | {
                "PnL": to_its_error(*points[-1][1:]),
                "by seed": ", ".join(f"{run.pnl.mean():.1f}" for run in runs),
                "evidence": str(sum(run.evidence for run in runs)),
            }
        axes.errorbar(*np.transpose(points), fmt="o-", color=colour, label=name, capsize=2)
        axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        axes.set(title=f"{path.stem.upper()}, informed", xlabel="planted IC")
        axes.set(ylabel="$ in five minutes, out of sample")
    panels[0].legend(frameon=False)
    save_figure(figure, OUT / "break_even.png")


if __name__ == "__main__":
    start_logging()
    logging.getLogger("rmm_jax").setLevel(logging.ERROR)
    OUT.mkdir(parents=True, exist_ok=True)
    rows = list(tune(list(map(Path, sys.argv[1:]))))
    logging.getLogger("rmm_jax").setLevel(logging.INFO)
    print_table("PnL in five minutes (informed)", rows)
