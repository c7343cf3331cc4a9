"""What `rmm train --tape` earns on afternoons that it has not seen, beside the tuned rule `fair`.

Usage: python benchmarks/tape_study.py amzn.zip goog.zip [--seeds 0-2] [--learner ppo]

Both see the same hours, and the same signal. That is planted, so its results are informed; the
rows with no signal are not. Finished runs in --out are reused.
"""

import argparse
import contextlib
import sys
from pathlib import Path

import numpy as np

import rmm_jax as rmm
from rmm_jax.cli import train
from rmm_jax.cli.main import configured
from rmm_jax.cli.output import print_table, progress, start_logging
from rmm_jax.config.names import parse_seeds
from rmm_jax.evaluation.statistics import error_in_time
from rmm_jax.evaluation.tables import to_its_error

SEARCH = {"half_spread": (0, 30), "skew": (0, 12), "alpha": (0, 20)}
SEARCH |= {"improve": (0, 15), "take": (0, 40)}


def trained(path, signal, seed, options):
    """The folder of the policy that the command gives."""
    out = options.out / path.stem / f"{options.learner}-{signal or 'none'}-{seed}".replace(":", "-")
    words = ["train", "--stage", "A", "--tape", path, "--to", options.to, "--seed", seed]
    words += ["--learner", options.learner, "--out", out, "--resume"]
    if signal:
        words += ["--signal", f"alpha={signal}"]
    with contextlib.redirect_stdout(sys.stderr):
        train.run(configured([str(word) for word in words]))
    return out / "A"


def afternoons(path, options):
    """Each policy's PnL, as float[seeds, episodes]. A seed also draws the signal's noise."""
    signals = {"alpha": options.signal}
    rule = rmm.tune(
        path, "fair", SEARCH, folds=1, end=options.to, signals=signals, progress=progress
    ).best
    pnl = {"network": [], "fair": [], "network, no signal": []}
    for seed in options.seeds:
        policies = {
            "network": trained(path, options.signal, seed, options),
            "fair": rule,
            "network, no signal": trained(path, None, seed, options),
        }
        result = rmm.backtest(path, policies, start=options.to, signals=signals, seed=seed)
        for name, ledger in result.ledgers.items():
            pnl[name].append(ledger.episodes["pnl"])
    pnl = {name: np.array(runs) for name, runs in pnl.items()}
    return pnl | {"network − fair": pnl["network"] - pnl["fair"]}


def cell(pnl):
    """Seeds share one tape, so an episode's mean over them counts as one observation."""
    by_episode = pnl.mean(axis=0)
    by_seed = ", ".join(f"{mean:.0f}" for mean in pnl.mean(axis=1))
    return f"{to_its_error(by_episode.mean(), error_in_time(by_episode))} ({by_seed})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, help="one day of a stock each")
    parser.add_argument("--to", default="13:00", help="where the mornings end")
    parser.add_argument("--signal", default="planted:0.6")
    parser.add_argument("--seeds", type=parse_seeds, default="0-2")
    parser.add_argument("--learner", default="rainbow")
    parser.add_argument("--out", type=Path, default=Path("runs/tapes"))
    options = parser.parse_args()
    start_logging()

    stocks = {path.stem.upper(): afternoons(path, options) for path in options.paths}
    rows = []
    for name in next(iter(stocks.values())):
        by_stock = {stock: pnl[name] for stock, pnl in stocks.items()}
        # Stocks may move together, so the same five minutes of them all count as one too.
        if len({pnl.shape for pnl in by_stock.values()}) == 1:
            by_stock["pooled"] = np.mean(list(by_stock.values()), axis=0)
        rows.append({"policy": name} | {stock: cell(pnl) for stock, pnl in by_stock.items()})
    print_table(f"PnL in five minutes from {options.to}, ± a standard error (by seed)", rows)


if __name__ == "__main__":
    main()
