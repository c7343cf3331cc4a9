"""What another instrument's last second adds to the rule `fair`, out of sample.

Usage: python benchmarks/leader_study.py FOLDER [stocks] [coins]

The folder has `ibm`, `bac` and `spy` (7 to 11 October 2013, from QuantConnect's Lean samples),
and `hyperliquid` (35 minutes of BTC and ETH). Each is tuned with the leader's weight and without,
on the same folds, and the two are compared episode by episode. The ranges were fixed beforehand.
"""

import logging
import sys
from pathlib import Path

import numpy as np

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, start_logging
from rmm_jax.evaluation.statistics import error_in_time
from rmm_jax.evaluation.tables import with_error

SEEDS, TRIALS = (0, 1), 256


def stocks(folder):
    options = {
        "paths": {"ibm": folder / "ibm", "bac": folder / "bac"},
        "settings": {"maker.lot_size": 100},
        "signals": {"lead": f"move:{folder / 'spy'}"},
        "start": "09:45",
        "end": "15:55",
    }
    search = {"half_spread": (0, 2), "skew": (0, 0.5), "imbalance": (0, 1.5)}
    yield "IBM and BAC, with SPY", options, search, (0, 1)


def coins(folder):
    folder = folder / "hyperliquid"
    options = {
        "paths": [folder / "orderbooks_ETH.csv.gz", folder / "trades_ETH.csv.gz"],
        "settings": {"maker.lot_value": 5000},
        "signals": {"lead": f"move:{folder / 'prices_BTC.csv.gz'}"},  # its quickest feed
        "episode_seconds": 30,
    }
    search = {"half_spread": (0, 10), "skew": (0, 2), "imbalance": (0, 5)}
    yield "ETH on the venue's clock, with BTC", options, search, (0, 8)
    on_receipt = options | {"columns": "time=timestamp"}
    yield "ETH on the clock of receipt, with BTC", on_receipt, search, (0, 8)


def row(name, options, search, weights):
    def tuned(ranges):
        rule = {"policy": "fair:unit=spread", "search": ranges, "trials": TRIALS}
        return [rmm.tune(seed=seed, **rule, **options) for seed in SEEDS]

    def mean_pnl(tunings):
        return np.mean([tuning.pnl for tuning in tunings], axis=0)

    def shown(pnl):
        return with_error(pnl.mean(), error_in_time(pnl, led[0].held_out_days))

    alone, led = tuned(search), tuned(search | {"lead": weights})
    for tuning in (*alone, *led):
        print(name, tuning.best, tuning.verdict, file=sys.stderr)
    return {
        "tape": name,
        "with the next second": ", ".join(f"{s['after']['1']:.3f}" for s in led[0].signals),
        "episodes": str(len(led[0].pnl)),
        "without": shown(mean_pnl(alone)),
        "with": shown(mean_pnl(led)),
        "the leader adds": shown(mean_pnl(led) - mean_pnl(alone)),
    }


if __name__ == "__main__":
    start_logging()
    logging.getLogger("rmm_jax").setLevel(logging.WARNING)
    studies = [
        {"stocks": stocks, "coins": coins}[name] for name in sys.argv[2:] or ("stocks", "coins")
    ]
    rows = [row(*tape) for study in studies for tape in study(Path(sys.argv[1]))]
    logging.getLogger("rmm_jax").setLevel(logging.INFO)
    print_table("PnL in an episode, out of sample: the mean of the seeds", rows)
