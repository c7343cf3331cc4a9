"""GLFT's A and κ from probe orders, and its σ from the volatility signature."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.calibration.bare import record
from rmm_jax.calibration.facts import BookTally
from rmm_jax.config.schema import Config
from rmm_jax.markets.interface import FAR, Quotes
from rmm_jax.markets.santa_fe.book import NO_EVENT, book_step
from rmm_jax.markets.santa_fe.clocks import tick, upcoming
from rmm_jax.markets.santa_fe.market import SantaFe
from rmm_jax.markets.santa_fe.own_orders import place
from rmm_jax.support import compiler
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Purpose, Words, episode_key, words
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

WINDOWS = (0.5, 1.0, 2.0, 5.0, 10.0)  # decision intervals; the first gives the calibration
REPETITIONS = 20
_DISTANCES, _FEWEST_FILLS, _SLOTS = 10, 10, 10_000
_LAGS = (1, 2, 5, 10, 20, 50, 100, 200, 500)  # in fiftieths of an order's mean life
_PLATEAU = _LAGS[-2:]


class Probes(NamedTuple):
    """How often a lone bid filled, at each distance from the mid."""

    windows: np.ndarray  # seconds for which it may rest
    distances: np.ndarray  # ticks from the mid
    fills: np.ndarray  # [windows, distances, repetitions]
    exposure: np.ndarray  # the same: seconds for which it did rest

    def fit(
        self, window: int = 0, farthest: float = math.inf, weighted: bool = False
    ) -> dict[str, float]:
        """A and κ by least squares on the log fill rate, with jackknife errors over repetitions.

        Distances with too few fills are left out. `weighted` weighs each by its fills.
        """
        fills, exposure = self.fills[window], self.exposure[window]
        # A distance needs enough fills whichever repetition the jackknife leaves out.
        kept = (fills.sum(1) - fills.max(1) >= _FEWEST_FILLS) & (self.distances <= farthest)
        if kept.sum() < 2:
            raise InputError(
                "probe orders were hardly ever filled in this market, so GLFT cannot be fitted"
            )
        distances, fills, exposure = self.distances[kept], fills[kept], exposure[kept]

        def a_and_kappa(repetitions: np.ndarray) -> tuple[float, float]:
            count = fills[:, repetitions].sum(1)
            rate = count / exposure[:, repetitions].sum(1)
            weights = np.sqrt(count) if weighted else None
            slope, intercept = np.polyfit(distances, np.log(rate), 1, w=weights)
            return math.exp(intercept), -float(slope)

        every = np.arange(fills.shape[1])
        a, kappa = a_and_kappa(every)
        without_one = [a_and_kappa(np.delete(every, left_out)) for left_out in every]
        a_se, kappa_se = np.std(without_one, axis=0) * math.sqrt(len(every) - 1)
        return {"A": a, "kappa": kappa, "A_se": float(a_se), "kappa_se": float(kappa_se)}


class _Prober(NamedTuple):
    """A book of its own, in which one probe after another rests."""

    key: Words
    book: Any
    clocks: Any
    seconds_left: Array  # in the present window


class Calibration(NamedTuple):
    probes: Probes
    tally: BookTally

    def signature(self) -> list[dict[str, float]]:
        """The mid's volatility against the lag, in seconds, at which it is measured."""
        rows = []
        for lag in _LAGS:
            sigma, error = self.tally.signature(lag)
            rows.append({"lag": lag * self.tally.step, "sigma": sigma, "se": error})
        return rows

    def volatility(self) -> dict[str, float]:
        sigma, error = np.mean([self.tally.signature(lag) for lag in _PLATEAU], axis=0)
        return {"sigma": float(sigma), "sigma_se": float(error)}

    def values(self) -> dict[str, float]:
        return self.probes.fit() | self.volatility()


def calibrate_glft(
    config: Config,
    seed: int = 0,
    effort: float = 1.0,
    windows: tuple[float, ...] = WINDOWS,
    progress: Progress = silent,
) -> Calibration:
    """Measure the Santa Fe book of `config`. `effort` scales the number of events simulated."""
    market = config.market
    life = 1 / market.cancel_rate  # of an order, in seconds
    events = min(max(round(100 * life * market.events_per_second), 20_000), 2_000_000)
    episodes = max(2, round(effort * 4e6 / events))
    tally = record(config, "stationary", episodes, events, seed).tally(life / 50)
    distances = 0.5 * math.ceil(tally.mean_spread / 3) * np.arange(1, _DISTANCES + 1)
    seconds = config.maker.decision_seconds * np.array(windows)
    rounds = math.ceil(30 * effort)
    return Calibration(_probe(config, seed, seconds, distances, rounds, progress), tally)


def _probe(
    config: Config,
    seed: int,
    windows: np.ndarray,
    distances: np.ndarray,
    rounds: int,
    progress: Progress,
) -> Probes:
    """One book for each window, distance and repetition, all run together for so many rounds."""
    market = SantaFe.of(config)
    shape = (len(windows), len(distances), REPETITIONS)
    books = math.prod(shape)
    which_window, which_distance, _ = np.indices(shape).reshape(3, -1)
    window_of_each = np.float32(windows[which_window])
    twice_distance_of_each = np.int32(2 * distances[which_distance])
    # Numbered from the top, so that no probe shares its episode with the signature's.
    episodes = -1 - np.arange(books)
    probers = compiler.jit(jax.vmap(_new_prober, (None, None, 0)))(market, seed, episodes)
    one_round = compiler.jit(jax.vmap(_probe_round, (None, 0, 0, 0)))
    fills, exposure = np.zeros(shape), np.zeros(shape)
    with progress("probing", rounds * _SLOTS * books, "events") as advance:
        for _ in range(rounds):
            probers, filled, seconds = one_round(
                market, probers, window_of_each, twice_distance_of_each
            )
            fills += np.reshape(filled, shape)
            exposure += np.reshape(seconds, shape)
            advance(_SLOTS * books)
    return Probes(windows, distances, fills, exposure)


def _new_prober(market: SantaFe, seed: Array, index: Array) -> _Prober:
    key = words(episode_key(seed, index, Purpose.CALIBRATION))
    state = market.opened(key)
    return _Prober(key, state.book, state.clocks, jnp.float32(0))


def _probe_round(
    market: SantaFe, prober: _Prober, window: Array, twice_distance: Array
) -> tuple[_Prober, Array, Array]:
    """The prober after a round, with that round's fills and the seconds for which bids rested.

    A bid rests for one window or until it fills, whenever its price is on the grid.
    """
    room = (jnp.int32(1), jnp.int32(1))

    def slot(carry: Any, _: None) -> tuple[Any, None]:
        """The next event or the window's end, whichever comes first."""
        book, clocks, left, fills, exposure = carry
        pace = market.pace(book)
        kind, wait = upcoming(clocks, pace)
        expires = materialise(wait >= left)
        kind, wait = materialise((jnp.where(expires, NO_EVENT, kind), jnp.minimum(wait, left)))
        exposure += jnp.where(book.bids.live, wait, 0.0)
        clocks, event = tick(clocks, prober.key, pace, kind, wait, jnp.float32(0.5))
        book, outcome = book_step(book, event, market.shared)

        # At the window's end the old bid goes, and a new one joins the back of its queue.
        book = place(book, Quotes(jnp.int32(-FAR), jnp.int32(FAR)), room, expires)
        twice_price = book.twice_mid - twice_distance
        on_the_grid = (twice_price % 2 == 0) & (twice_price >= 2 * book.origin)
        book = place(book, Quotes(twice_price >> 1, jnp.int32(FAR)), room, expires & on_the_grid)
        left = jnp.where(expires, window, left - wait)
        return (book, clocks, left, fills + outcome.fill, exposure), None

    start = (prober.book, prober.clocks, prober.seconds_left, jnp.int32(0), jnp.float32(0))
    (book, clocks, left, fills, exposure), _ = jax.lax.scan(slot, start, length=_SLOTS)
    return _Prober(prober.key, book, clocks, left), fills, exposure
