"""How often `rmm.tune` finds an edge on tapes that have none, and on tapes that have one.

Usage: python benchmarks/not_fooled.py [TAPES] [STUDY ...]

one-day: The spread is two ticks. Each trade fills every order at the best price on its side, and
the mid then moves that way by one tick on average, which is just what such a fill earned. So
joining the best prices breaks even before closing, and any other quote or take loses. Most moves
are zero and a few are large, which gives PnL a maker's long left tail. The signal is pure noise.

days: Each of 8 to 15 days has a trend of its own, and a signal that says "up" or "down" all day.
The two are independent. The rule takes a position the signal's way, or the other, so a day's
episodes all win or all lose. The spread is about a hundredth of a usual episode's move.

edge: The same over 15 days, of which 10 are held out. The trend now leans the signal's way, so
that the right rule's PnL in a day has a mean of 1.5 of its deviations.
"""

import logging
import sys

import numpy as np
import polars as pl

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, progress, start_logging
from rmm_jax.evaluation.statistics import standard_error
from rmm_jax.evaluation.tables import to_its_error
from rmm_jax.tuning.evidence import LEVEL

SEARCH = {"half_spread": (0, 1.5), "skew": (0, 0.3), "imbalance": (-1, 1), "noise": (-1, 1)}
TERMS = {"maker.lot_size": 1, "maker.delay_seconds": 0.001, "market.tick_size": 1}
TAKER = "fair:half_spread=100000,take=1"
EPISODES, SECONDS = 10, 20  # in a day, and in an episode
TREND, JITTER = 5.0, 20.0  # ticks a second: the deviation of a day's drift, and of each move
FIRST_MIDNIGHT = 1_767_571_200  # 5 January 2026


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


def trending_days(trends, calls, rng):
    """The tape and the keywords to play it, from each day's drift and the signal's call."""
    seconds = np.arange(EPISODES * SECONDS + 2)
    opens = FIRST_MIDNIGHT + 86_400 * np.arange(len(trends)) + 36_000
    moves = np.reshape(trends, (-1, 1)) + JITTER * rng.normal(size=(len(trends), len(seconds)))
    bids = 10**5 + np.round(np.cumsum(moves, axis=1)).astype(int)

    def dates(times):
        return pl.Series(np.ravel(times) * 1000).cast(pl.Datetime("ms"))

    quotes = {"time": dates(opens[:, None] + seconds), "bid": bids.ravel(), "ask": bids.ravel() + 1}
    trades = {"time": dates(opens + 1), "price": bids[:, 0], "size": 1}
    tape = [pl.DataFrame(quotes | {"bid_size": 9, "ask_size": 9}), pl.DataFrame(trades)]
    return tape, {
        "config": rmm.load_config("default", TERMS | {"maker.max_inventory": 1}),
        "start": 36_000,
        "end": 36_000 + EPISODES * SECONDS,
        "episode_seconds": SECONDS,
        "signals": {"call": pl.DataFrame({"time": dates(opens), "call": calls})},
    }


def tuned_on_days(seed, days, edge=0.0, folds=4):
    """`edge` is the right rule's mean PnL in a day, in deviations of that PnL."""
    rng = np.random.default_rng(seed)
    calls = rng.choice([-1.0, 1.0], days)
    deviation = np.sqrt(TREND**2 + JITTER**2 / (EPISODES * SECONDS))
    trends = TREND * rng.normal(size=days) + edge * deviation * calls
    tape, options = trending_days(trends, calls, rng)
    return rmm.tune(tape, TAKER, {"call": (-10, 10)}, folds=folds, trials=16, seed=seed, **options)


STUDIES = {
    "one-day": tuned,
    "days": lambda seed: tuned_on_days(seed, days=8 + seed % 8),
    "edge": lambda seed: tuned_on_days(seed, days=15, edge=1.5, folds=2),
}


def study(name, tapes):
    log = logging.getLogger("rmm_jax")
    found = []
    with progress(name, tapes, "tapes") as advance:
        log.setLevel(logging.ERROR)
        for seed in range(tapes):
            found.append(STUDIES[name](seed))
            advance(1)
        log.setLevel(logging.INFO)
    pnl = np.array([tuning.pnl.mean() for tuning in found])
    return {
        "study": name,
        "a profit in sample": str(sum(tuning.in_sample_pnl > 0 for tuning in found)),
        "episodes alone pass": str(sum(tuning.luck.by_episode < LEVEL for tuning in found)),
        "evidence": str(sum(tuning.evidence for tuning in found)),
        "ticks out of sample": to_its_error(pnl.mean(), standard_error(pnl)),
    }


if __name__ == "__main__":
    start_logging()
    tapes = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print_table(f"Of {tapes} tapes", [study(name, tapes) for name in sys.argv[2:] or STUDIES])
