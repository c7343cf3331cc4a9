"""How good must a forecast be? Every result here is informed: its signal is planted.

Usage: python benchmarks/signal_study.py tune amzn.zip goog.zip
       python benchmarks/signal_study.py train amzn.toml goog.toml

`tune` walks the rule `fair` forward at each IC, and draws break_even.png. `train` takes the
configurations of `rmm calibrate market --to 13:00`, trains on the morning's tape with the signal
and without it, and plays the afternoon. Both write to runs/signals, and finished runs are reused.
"""

import itertools
import logging
import sys
from pathlib import Path

import numpy as np

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, progress, start_logging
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


def train(paths):
    for path in paths:
        told = {"market.kind": "recorded", "signal.sources": ["alpha=planted:0.6"]}
        config = rmm.load_config(path, told)
        features = {"blind": config.A.features, "signal": (*config.A.features, "signals")}
        policies = {}
        for (name, groups), seed in itertools.product(features.items(), SEEDS):
            with_features = rmm.load_config(path, told | {"A.features": list(groups)})
            folder = OUT / path.stem / f"{name}{seed}"
            trained = rmm.train(
                with_features, "A", folder, seed=seed, resume=True, progress=progress
            )
            policies[f"{name}{seed}"] = trained["A"]
        tape, morning = config.market.tape, {"start": "09:30", "end": "13:00"}
        policies["fair"] = rmm.tune(tape, "fair", TAKING, config, folds=1, **morning).best
        ledgers = rmm.backtest(tape, policies, config, start="13:00").ledgers
        pnl, shares = (
            {
                name: np.array(
                    [x.episodes[column] for n, x in ledgers.items() if n.startswith(name)]
                )
                for name in ("blind", "signal", "fair")
            }
            for column in ("pnl", "shares_traded")
        )
        pnl |= {f"signal − {name}": pnl["signal"] - pnl[name] for name in ("blind", "fair")}
        for name, runs in pnl.items():
            yield {
                "stock": path.stem.upper(),
                "policy": name,
                "PnL": to_its_error(*pooled(runs)),
            } | {
                "by seed": ", ".join(f"{mean:.1f}" for mean in runs.mean(axis=1)),
                "shares": f"{shares[name].mean():.0f}" if name in shares else "",
            }


if __name__ == "__main__":
    start_logging()
    logging.getLogger("rmm_jax").setLevel(logging.ERROR)
    OUT.mkdir(parents=True, exist_ok=True)
    study = {"tune": tune, "train": train}[sys.argv[1]]
    rows = list(study(list(map(Path, sys.argv[2:]))))
    logging.getLogger("rmm_jax").setLevel(logging.INFO)
    print_table("PnL in five minutes (informed)", rows)
