"""Walking forward: each fold searches the episodes before it, and its choice plays the next."""

import itertools
import tempfile
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from cmaes import CMA
from scipy.stats import qmc

from rmm_jax.backtesting.kept import Kept
from rmm_jax.backtesting.recording import asked_of_a_portfolio
from rmm_jax.backtesting.stored import StoredEpisodes
from rmm_jax.backtesting.walking import for_each_config, members_of, plan
from rmm_jax.config.checks import require_whole
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths
from rmm_jax.data.options import TapeOptions
from rmm_jax.data.portfolio import ALONE
from rmm_jax.policies.fair import is_in_spreads
from rmm_jax.policies.fingerprint import refuse_hidden_code
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance, Progress
from rmm_jax.support.workers import Workers
from rmm_jax.tuning.evidence import luck_of, overfitting
from rmm_jax.tuning.findings import NEVER, Fold
from rmm_jax.tuning.notebook import Tuning
from rmm_jax.tuning.space import Ranges, Rule, Space
from rmm_jax.tuning.trials import TOGETHER, Trial, Trials

MAX_TRIALS, MAX_FOLDS = 65_536, 100
_MAX_RESULTS = 10**8  # trials times episodes
_FIRST_SPREAD = 0.15  # of each range, around the best point so far


@in_32_bits
def tune(
    paths: Paths,
    policy: Rule,
    search: Ranges,
    config: Config | str | Path | None = None,
    *,
    folds: int = 4,
    trials: int = 512,
    settings: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    resume: str | Path | None = None,
    **options: Unpack[TapeOptions],
) -> Tuning:
    """Tunes `fair`, a function's keywords, or the entries of a `Policy`'s `params`.

    `search` gives each name's lowest and highest value. The other arguments are `backtest`'s, and
    for a portfolio it finds the one rule whose sum is best.
    """
    require_whole("the folds", folds, 1, MAX_FOLDS)
    require_whole("the trials", trials, 1, MAX_TRIALS)
    asked, own = asked_of_a_portfolio(config, settings, options)
    # This file has no name, so it goes with the process however that ends.
    with tempfile.TemporaryFile() as scratch, Workers(executor) as workers:
        with members_of(paths, asked, own, workers) as members:
            spaces = for_each_config(members, partial(Space.of, policy, search), Space.digest)
            space = spaces[members[0].name].value
            kept = None if resume is None else Kept.at(resume)
            if kept is not None:
                refuse_hidden_code({space.rule: space.template}, members[0].asked.config)
            plan(members, workers, is_in_spreads(space.template))
            stored = StoredEpisodes(members, workers, scratch)
        _require_one_clock(stored)
        player = Trials(spaces, stored, workers, kept)
        return _tuned(space, stored, player, folds, trials, asked.progress)


def _tuned(
    space: Space,
    stored: StoredEpisodes,
    player: Trials,
    folds: int,
    trials: int,
    progress: Progress,
) -> Tuning:
    seed = stored.seed
    episodes = len(stored.starts)
    _check_size(episodes, folds, trials)
    # A search for each block, on all the episodes up to its end. The last has no next block.
    ends = [int(block[-1]) + 1 for block in np.array_split(np.arange(episodes), folds + 1)]
    # Half of the trials survey the whole space evenly, and every search shares them.
    rounds = trials // 2 // TOGETHER
    points = _evenly_spread(trials - rounds * TOGETHER, len(space.ranges), seed)

    held_out = episodes - ends[0]
    work = len(points) * episodes + rounds * TOGETHER * sum(ends) + held_out
    with progress("tuning", work, "episodes") as advance:
        everywhere = Trial(space.candidates(points), range(episodes))
        (survey,) = player.play([everywhere], advance)
        searches = [_Search(space, points, survey.pnl[:, :end], seed) for end in ends]
        for _ in range(rounds):
            outcomes = player.play([search.ask() for search in searches], advance)
            for search, outcome in zip(searches, outcomes, strict=True):
                search.tell(outcome.pnl)
        walked = _play_next_blocks(searches, player, advance)

    days = np.array([day for day, _ in stored.starts])
    held_out_pnl = np.concatenate([fold.pnl for fold in walked])
    final = searches[-1]
    first = next(iter(stored.walks.values()))
    return Tuning(
        config=first.config,
        days=_rows_of({name: walk.days for name, walk in stored.walks.items()}),
        starts=stored.starts,
        signals=_rows_of({name: walk.signals for name, walk in stored.walks.items()}),
        latency=first.latency if len(stored.walks) == 1 else None,
        instruments={
            name: {"lot_size": walk.config.maker.lot_size, "median_spread": stored.spreads[name]}
            for name, walk in stored.walks.items()
            if name != ALONE
        },
        folds=walked,
        best=final.choice,
        in_sample_pnl=final.best_mean,
        parameters=list(space.ranges),
        candidates=final.candidates,
        means=final.means,
        surveyed=len(points),
        luck=luck_of(held_out_pnl, days[-held_out:], seed),
        overfitting=overfitting(survey.pnl, days),
    )


def _rows_of(by_instrument: dict[str, list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """In a portfolio, each names its instrument."""
    if ALONE in by_instrument:
        return by_instrument[ALONE]
    return [{"instrument": name, **row} for name, rows in by_instrument.items() for row in rows]


class _Search:
    """On the first so many episodes, by CMA-ES (Hansen 2016) from the survey's best point."""

    def __init__(self, space: Space, points: np.ndarray, pnl: np.ndarray, seed: int) -> None:
        """`pnl` is float[points, episodes]: the survey's, on the episodes that this may see."""
        self.episodes = range(pnl.shape[1])
        self.candidates = space.candidates(points)
        self.means = pnl.mean(axis=1)
        self._space = space
        start = points[self.means.argmax()]
        if len(start) == 1:  # the library needs two dimensions, so it gets an idle one
            start = np.repeat(start, 2)
        bounds = np.tile([0.0, 1.0], (len(start), 1))
        self._method = CMA(start, _FIRST_SPREAD, bounds, seed=seed, population_size=TOGETHER)

    def ask(self) -> Trial:
        """The next candidates to play."""
        self._asked = np.array([self._method.ask() for _ in range(TOGETHER)])
        candidates = self._space.candidates(self._asked[:, : len(self._space.ranges)])
        self.candidates = np.vstack([self.candidates, candidates])
        return Trial(candidates, self.episodes)

    def tell(self, pnl: np.ndarray) -> None:
        """What they made in each episode."""
        means = pnl.mean(axis=1)
        self._method.tell(list(zip(self._asked, -means, strict=True)))
        self.means = np.append(self.means, means)

    @property
    def best_mean(self) -> float:
        """Never quoting is always a candidate, and makes 0."""
        return max(float(self.means.max()), 0.0)

    @property
    def winner(self) -> np.ndarray | None:
        """None if never quoting is as good as any."""
        return self.candidates[self.means.argmax()] if self.best_mean > 0 else None

    @property
    def choice(self) -> str:
        return NEVER if self.winner is None else self._space.name(self.winner)


def _play_next_blocks(searches: list[_Search], player: Trials, advance: Advance) -> list[Fold]:
    """Each search's winner, on the episodes that only the next search saw."""
    tests = []
    for search, later in itertools.pairwise(searches):
        winners = [] if search.winner is None else [search.winner]
        tests.append(Trial(np.array(winners), range(search.episodes.stop, later.episodes.stop)))
    outcomes = player.play(tests, advance)
    # An outcome has one row, or none for never quoting, whose sum is rightly zero.
    return [
        Fold(
            search.choice,
            search.best_mean,
            outcome.pnl.sum(axis=0),
            outcome.shares.sum(axis=0),
            {name: sums.sum(axis=1) for name, sums in outcome.by_instrument.items()},
        )
        for search, outcome in zip(searches[:-1], outcomes, strict=True)
    ]


def _evenly_spread(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Points of the unit cube. SciPy draws Sobol's only in powers of two."""
    points = qmc.Sobol(dimensions, rng=seed).random_base2(int(count).bit_length())
    return np.asarray(points[:count])


def _require_one_clock(stored: StoredEpisodes) -> None:
    by_zone = {walk.zone or "no zone": name for name, walk in stored.walks.items()}
    if len(by_zone) > 1:
        clocks = ", ".join(f"{name}: {zone}" for zone, name in by_zone.items())
        raise InputError(
            f"the instruments' clocks differ ({clocks}), so a search on one could see the hours "
            "that are held out of another; put them on one clock, or name it with --zone"
        )


def _check_size(episodes: int, folds: int, trials: int) -> None:
    if episodes <= folds:
        raise InputError(
            f"{folds} fold(s) need {folds + 1} episodes, and there are {episodes}; add data, or "
            "lower --folds or --episode-seconds"
        )
    if episodes * trials > _MAX_RESULTS:
        raise InputError(f"trials times episodes can be up to {_MAX_RESULTS:,}; lengthen episodes")
