"""How like the held-out tape a fitted market is, beside a simpler market and the best possible."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from rmm_jax.calibration import earnings, likeness
from rmm_jax.calibration.earnings import Earnings
from rmm_jax.calibration.generator import generate
from rmm_jax.calibration.moves import Flow, flow_of, joined
from rmm_jax.calibration.split import Split
from rmm_jax.calibration.synthetic import LOT, write_lobster
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import Config
from rmm_jax.data.days import read_days
from rmm_jax.evaluation.statistics import known
from rmm_jax.markets.build import fitted_market
from rmm_jax.support.progress import Progress

FITTED, SANTA_FE, HELD_OUT, FLOOR = SOURCES = ("fitted", "santa_fe", "held_out", "floor")
JUDGED = (FITTED, SANTA_FE, FLOOR)  # the floor is the fitting tape itself
_RUNS, _EVENTS = 32, 10_000
_SANTA_FE_EVENTS, _SANTA_FE_SECONDS = 150_000, 100_000


@dataclass(frozen=True)
class Scorecard:
    """Each field is by source."""

    flows: dict[str, list[Flow]]
    samples: dict[str, dict[str, np.ndarray]]
    earned: dict[str, dict[str, Earnings]]

    def edges(self, fact: str) -> np.ndarray:
        return likeness.bin_edges(self.samples[FLOOR][fact])

    def summary(self) -> dict[str, Any]:
        """What `rmm calibrate market --json` prints."""
        held_out = self.samples[HELD_OUT]
        tenths = {fact: likeness.tenths(values) for fact, values in held_out.items()}
        gaps = {source: self._distances(source, tenths) for source in JUDGED}
        means = {source: _mean_and_error(gaps[source]) for source in JUDGED}
        if len(self.flows[HELD_OUT]) > 1:  # the error is at least that of leaving out whole days
            each_day = [likeness.samples([flow]) for flow in self.flows[HELD_OUT]]
            days = {fact: [day[fact] for day in each_day] for fact in held_out}
            for source, (mean, error) in means.items():
                _, error_by_day = _mean_and_error(self._distances(source, days))
                means[source] = mean, max(error, error_by_day)
        pnl = {source: [row.pnl for row in rows.values()] for source, rows in self.earned.items()}
        varies = {source: np.ptp(values) > 0 for source, values in pnl.items()}
        return {
            "mean_distance": {source: mean for source, (mean, _) in means.items()},
            "mean_distance_se": {source: error for source, (_, error) in means.items()},
            "distances": {fact: {s: float(gaps[s][fact][0]) for s in JUDGED} for fact in held_out},
            "rank_correlation": {
                s: known(float(stats.spearmanr(pnl[s], pnl[HELD_OUT]).statistic))
                if varies[s] and varies[HELD_OUT]
                else None
                for s in JUDGED
            },
            "earnings": {
                s: {name: row._asdict() for name, row in rows.items()}
                for s, rows in self.earned.items()
            },
        }

    def _distances(
        self, source: str, held_out: dict[str, list[np.ndarray]]
    ) -> dict[str, np.ndarray]:
        return {
            fact: likeness.distances(self.samples[source][fact], parts, self.edges(fact))
            for fact, parts in held_out.items()
        }


def _mean_and_error(distances: dict[str, np.ndarray]) -> tuple[float, float]:
    return likeness.jackknife(np.mean(list(distances.values()), axis=0))


def score(split: Split, config: Config, santa_fe_flow: str, progress: Progress) -> Scorecard:
    """`santa_fe_flow` is the regimes that were fitted for the Santa Fe book."""
    tape = joined(split.fitted)
    # The Santa Fe book values the last inventory at the mid, and the others trade it at the touch.
    closing = config.maker.closing_cost + tape.mean_spread / 2
    simple = with_settings(config, {"market.kind": "santa-fe", "maker.closing_cost": closing})
    market = fitted_market(config)
    flows = {
        FITTED: generate(market, _RUNS, _EVENTS),
        SANTA_FE: [
            _santa_fe(
                simple, santa_fe_flow, int(market.model.usual_size), tape.before.sizes.shape[2]
            )
        ],
        HELD_OUT: split.held_out,
        FLOOR: split.fitted,
    }
    names = earnings.fixed_policies(tape.mean_spread)
    earned = {
        FITTED: earnings.in_a_market(
            names, config, "stationary", tape.events / tape.seconds, progress
        ),
        SANTA_FE: earnings.in_a_market(
            names, simple, santa_fe_flow, simple.market.events_per_second, progress
        ),
        HELD_OUT: earnings.on_the_tape(names, config, split, split.end, split.until, progress),
        FLOOR: earnings.on_the_tape(names, config, split, split.start, split.end, progress),
    }
    return Scorecard(
        flows, {source: likeness.samples(own) for source, own in flows.items()}, earned
    )


def _santa_fe(config: Config, flow: str, shares: int, levels: int) -> Flow:
    """Written as a tape and read back, so that it is measured just as the real one is.

    All its orders are of `shares`.
    """
    config = with_settings(config, {"market.tick_size": 0.01})
    events = min(_SANTA_FE_EVENTS, round(_SANTA_FE_SECONDS * config.market.events_per_second))
    with tempfile.TemporaryDirectory() as folder:
        write_lobster(config, flow, events, Path(folder), levels=levels)
        (tape,) = read_days(folder, with_settings(Config(), {"market.tick_size": 0.01}))
    moves, *books = flow_of(tape, *tape.trimmed(0), levels)
    before, after = (book._replace(sizes=book.sizes // LOT * shares) for book in books)
    return Flow(moves._replace(size=moves.size // LOT * shares), before, after)
