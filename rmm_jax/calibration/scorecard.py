"""How close a fitted market is to the held-out tape, beside a simpler market and the ideal."""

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

FITTED, SANTA_FE, HELD_OUT, FLOOR = "fitted", "santa_fe", "held_out", "floor"
SOURCES = (FITTED, SANTA_FE, HELD_OUT, FLOOR)
JUDGED = (FITTED, SANTA_FE, FLOOR)  # the floor is the fitting tape itself
_RUNS, _EVENTS = 32, 10_000
_SANTA_FE_EVENTS, _SANTA_FE_SECONDS = 150_000, 100_000


@dataclass(frozen=True)
class Scorecard:
    """Each field has an entry for each of `SOURCES`."""

    flows: dict[str, list[Flow]]
    samples: dict[str, dict[str, np.ndarray]]
    earned: dict[str, dict[str, Earnings]]

    def edges(self, fact: str) -> np.ndarray:
        return likeness.bin_edges(self.samples[FLOOR][fact])

    def summary(self) -> dict[str, Any]:
        """What `rmm calibrate market --json` prints."""
        held_out = self.samples[HELD_OUT]
        tenths = {fact: likeness.tenths(values) for fact, values in held_out.items()}
        each_day = [likeness.samples([flow]) for flow in self.flows[HELD_OUT]]
        days = {fact: [day[fact] for day in each_day] for fact in held_out}
        distances: dict[str, dict[str, float]] = {fact: {} for fact in held_out}
        mean_distance, mean_distance_se = {}, {}
        for source in JUDGED:
            estimates = self._distances(source, tenths)
            for fact in held_out:
                distances[fact][source] = float(estimates[fact][0])
            mean, error = _mean_and_error(estimates)
            if len(each_day) > 1:  # the error is at least that of leaving out whole days
                _, error_by_day = _mean_and_error(self._distances(source, days))
                error = max(error, error_by_day)
            mean_distance[source], mean_distance_se[source] = mean, error
        earned = {}
        for source, by_policy in self.earned.items():
            earned[source] = {name: row._asdict() for name, row in by_policy.items()}
        return {
            "mean_distance": mean_distance,
            "mean_distance_se": mean_distance_se,
            "distances": distances,
            "rank_correlation": {source: self._rank_correlation(source) for source in JUDGED},
            "earnings": earned,
        }

    def _distances(
        self, source: str, held_out: dict[str, list[np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """For each fact, `likeness.distances` from the held-out tape, which comes in parts."""
        return {
            fact: likeness.distances(self.samples[source][fact], parts, self.edges(fact))
            for fact, parts in held_out.items()
        }

    def _rank_correlation(self, source: str) -> float | None:
        """Of the fixed policies' PnL there and on the held-out tape; None if all earn alike."""
        pnl = [row.pnl for row in self.earned[source].values()]
        held_out = [row.pnl for row in self.earned[HELD_OUT].values()]
        if np.ptp(pnl) > 0 and np.ptp(held_out) > 0:
            return known(float(stats.spearmanr(pnl, held_out).statistic))
        return None


def _mean_and_error(distances: dict[str, np.ndarray]) -> tuple[float, float]:
    return likeness.jackknife(np.mean(list(distances.values()), axis=0))


def score(split: Split, config: Config, santa_fe_flow: str, progress: Progress) -> Scorecard:
    """`santa_fe_flow` is the regimes that were fitted for the Santa Fe book."""
    tape = joined(split.fitted)
    # The Santa Fe book values the last inventory at the mid, and the others trade it at the touch.
    closing = config.maker.closing_cost + tape.mean_spread / 2
    simple = with_settings(config, {"market.kind": "santa-fe", "maker.closing_cost": closing})
    market = fitted_market(config)
    order_size, levels = int(market.model.usual_size), tape.before.sizes.shape[2]
    flows = {
        FITTED: generate(market, _RUNS, _EVENTS),
        SANTA_FE: [_santa_fe(simple, santa_fe_flow, order_size, levels)],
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
    samples = {source: likeness.samples(flows[source]) for source in flows}
    return Scorecard(flows, samples, earned)


def _santa_fe(config: Config, flow: str, shares: int, levels: int) -> Flow:
    """The Santa Fe book's flow, in which every order is of `shares`.

    It is written as a tape and read back, so that it is measured just as the real one is.
    """
    config = with_settings(config, {"market.tick_size": 0.01})
    events = min(_SANTA_FE_EVENTS, round(_SANTA_FE_SECONDS * config.market.events_per_second))
    with tempfile.TemporaryDirectory() as folder:
        write_lobster(config, flow, events, Path(folder), levels=levels)
        (tape,) = read_days(folder, with_settings(Config(), {"market.tick_size": 0.01}))
    moves, before, after = flow_of(tape, *tape.trimmed(0), levels)
    return Flow(
        moves._replace(size=moves.size // LOT * shares),
        before._replace(sizes=before.sizes // LOT * shares),
        after._replace(sizes=after.sizes // LOT * shares),
    )
