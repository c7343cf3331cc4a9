"""How often `rmm.tune` finds an edge on tapes that have none.

Usage: python benchmarks/not_fooled.py [TAPES]

The spread is two ticks. Each trade fills every order at the best price on its side, and the mid
then moves that way by one tick on average, which is just what such a fill earned. So joining the
best prices breaks even before closing, and any other quote or take loses. Most moves are zero
and a few are large, which gives PnL a maker's long left tail. The signal is pure noise.
"""

import logging
import sys

import numpy as np
import polars as pl

import rmm_jax as rmm
from rmm_jax.cli.output import print_text, progress, start_logging

SEARCH = {"half_spread": (0, 1.5), "skew": (0, 0.3), "imbalance": (-1, 1), "noise": (-1, 1)}
TERMS = {"maker.lot_size": 1, "maker.delay_seconds": 0.001, "market.tick_size": 1}


def tuned(seed, episodes=66, trials=512):
    rng, seconds = np.random.default_rng(seed), np.arange(60 * episodes + 2)
    sign = rng.choice([-1, 1], len(seconds))
    mid = 10**5 + np.cumsum(sign * rng.choice([0, 2, 25], len(seconds), p=[0.73, 0.25, 0.02]))
    sizes = dict(zip(("bid_size", "ask_size"), rng.integers(1, 9, (2, len(seconds))), strict=True))
    quotes = pl.DataFrame(
        {"time": seconds - 0.25 * (seconds > 0), "bid": mid - 1, "ask": mid + 1, **sizes}
    )
    trades = pl.DataFrame({"time": seconds[1:] - 0.5, "price": mid[:-1] + sign[1:], "size": 99})
    noise = pl.DataFrame({"time": seconds, "noise": rng.normal(size=len(seconds))})
    options = {"end": 60 * episodes, "episode_seconds": 60, "signals": {"noise": noise}}
    config = rmm.load_config("default", TERMS)
    return rmm.tune([quotes, trades], "fair", SEARCH, config, trials=trials, seed=seed, **options)


def main(tapes):
    start_logging()
    log, rows = logging.getLogger("rmm_jax"), []
    with progress("tuning", tapes, "tapes") as advance:
        log.setLevel(logging.ERROR)
        for seed in range(tapes):
            rows.append(tuned(seed).summary())
            advance(1)
        log.setLevel(logging.INFO)
    inside, outside = (np.array([row[f"{x}_sample_pnl"] for row in rows]) for x in ("in", "out_of"))
    print_text(f"evidence in {sum(row['evidence'] for row in rows)} of {tapes} tapes")
    for name, pnl in (("in sample", inside), ("out of sample", outside)):
        error = pnl.std(ddof=1) / tapes**0.5
        print_text(f"{name}: a profit in {np.sum(pnl > 0)}; {pnl.mean():.2f} ± {error:.2f} ticks")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
