"""Walking forward: each fold searches the episodes before it, and its choice plays the next."""

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from cmaes import CMA
from scipy.stats import qmc

from rmm_jax.backtesting.forecasts import Forecasts
from rmm_jax.backtesting.recording import start_reading
from rmm_jax.backtesting.run import warn_of_the_whole
from rmm_jax.config.checks import require_whole
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths
from rmm_jax.data.options import TapeOptions
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance
from rmm_jax.tuning.evidence import luck_of, overfitting
from rmm_jax.tuning.findings import NEVER, Fold
from rmm_jax.tuning.notebook import Tuning
from rmm_jax.tuning.space import Search, Space
from rmm_jax.tuning.trials import TOGETHER, Episodes, Trial

MAX_TRIALS, MAX_FOLDS = 65_536, 100
_MAX_RESULTS = 10**8  # trials times episodes
_FIRST_SPREAD = 0.15  # of each range, around the best point so far


@in_32_bits
def tune(
    paths: Paths,
    policy: str | Callable[..., Any],
    search: Search,
    config: Config | str | Path | None = None,
    *,
    folds: int = 4,
    trials: int = 512,
    **options: Unpack[TapeOptions],
) -> Tuning:
    """Tunes `fair`, or a function that takes the searched names as keywords.

    `search` gives each name's lowest and highest value. The other arguments are `backtest`'s.
    """
    require_whole("the folds", folds, 1, MAX_FOLDS)
    require_whole("the trials", trials, 1, MAX_TRIALS)
    reading = start_reading(paths, config, options)
    seed, progress = reading.asked.seed, reading.asked.progress
    space, forecasts = Space.of(policy, search, reading.config), Forecasts(reading)
    with tempfile.TemporaryDirectory() as scratch:
        episodes = Episodes(reading, Path(scratch), seed)
        for day in reading.days():
            forecasts.add(day)
            episodes.add(day)
            del day  # or two days would be in memory while the next is read
        warn_of_the_whole(reading.config, episodes.days)
        described, ends = forecasts.summary(), _block_ends(len(episodes.starts), folds, trials)
        # Half of the trials cover the whole space alike, and every search shares them.
        rounds = trials // 2 // TOGETHER
        sobol = qmc.Sobol(len(space.ranges), rng=seed)
        points = sobol.random_base2(int(trials).bit_length())[: trials - rounds * TOGETHER]
        work = len(points) * ends[-1] + rounds * TOGETHER * sum(ends) + ends[-1] - ends[0]
        with progress("tuning", work, "episodes") as advance:
            survey = Trial(space.candidates(points), 0, ends[-1])
            ((pnl, _),) = episodes.play(space, [survey], advance)
            searches = [_Search(points, pnl[:, :last].mean(axis=1), last, seed) for last in ends]
            for _ in range(rounds):
                _one_round(searches, space, episodes, advance)
            walked = _walk(searches, space, episodes, advance)
    days = np.array([day for day, _ in episodes.starts])
    held_out = np.concatenate([fold.pnl for fold in walked])
    return Tuning(
        config=reading.config,
        days=episodes.days,
        starts=episodes.starts,
        signals=described,
        folds=walked,
        best=searches[-1].choice(space),
        in_sample_pnl=max(float(searches[-1].means.max()), 0.0),
        parameters=list(space.ranges),
        candidates=space.candidates(searches[-1].points),
        means=searches[-1].means,
        surveyed=len(points),
        luck=luck_of(held_out, days[ends[0] :], seed),
        overfitting=overfitting(pnl, days),
    )


class _Search:
    """On the episodes up to `last`, by CMA-ES (Hansen 2016) from the survey's best point."""

    def __init__(self, points: np.ndarray, means: np.ndarray, last: int, seed: int) -> None:
        self.points, self.means, self.last = points, means, last
        self._width = points.shape[1]
        start = np.resize(points[means.argmax()], max(self._width, 2))  # the library needs two
        bounds = np.tile([0.0, 1.0], (len(start), 1))
        self._method = CMA(start, _FIRST_SPREAD, bounds, seed=seed, population_size=TOGETHER)

    def ask(self) -> np.ndarray:
        self._asked = np.array([self._method.ask() for _ in range(TOGETHER)])
        return self._asked[:, : self._width]

    def tell(self, means: np.ndarray) -> None:
        self._method.tell(list(zip(self._asked, -means, strict=True)))
        self.points = np.vstack([self.points, self._asked[:, : self._width]])
        self.means = np.append(self.means, means)

    def winner(self, space: Space) -> np.ndarray:
        """A row, or none if never quoting is as good as any."""
        return space.candidates(self.points[[self.means.argmax()]])[: int(self.means.max() > 0)]

    def choice(self, space: Space) -> str:
        return next(map(space.name, self.winner(space)), NEVER)


def _block_ends(episodes: int, folds: int, trials: int) -> list[int]:
    if episodes <= folds:
        raise InputError(
            f"{folds} fold(s) need {folds + 1} episodes, and there are {episodes}; add data, or "
            "lower --folds or --episode-seconds"
        )
    if episodes * trials > _MAX_RESULTS:
        raise InputError(f"trials times episodes can be up to {_MAX_RESULTS:,}; lengthen episodes")
    return [int(block[-1]) + 1 for block in np.array_split(np.arange(episodes), folds + 1)]


def _one_round(searches: list[_Search], space: Space, episodes: Episodes, advance: Advance) -> None:
    asked = [Trial(space.candidates(search.ask()), 0, search.last) for search in searches]
    for search, outcome in zip(searches, episodes.play(space, asked, advance), strict=True):
        search.tell(outcome.pnl.mean(axis=1))


def _walk(
    searches: list[_Search], space: Space, episodes: Episodes, advance: Advance
) -> list[Fold]:
    pairs = itertools.pairwise(searches)
    tests = [Trial(search.winner(space), search.last, later.last) for search, later in pairs]
    return [
        Fold(search.choice(space), max(float(search.means.max()), 0.0), pnl.sum(0), shares.sum(0))
        for search, (pnl, shares) in zip(
            searches, episodes.play(space, tests, advance), strict=False
        )
    ]
