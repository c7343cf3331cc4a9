"""GLFT's A and κ from probe orders, and its σ from the volatility signature."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.calibration.bare import record
from rmm_jax.calibration.facts import Tally
from rmm_jax.config.schema import Config
from rmm_jax.markets.interface import FAR, Quotes
from rmm_jax.markets.santa_fe.book import NO_EVENT, book_step
from rmm_jax.markets.santa_fe.clocks import tick, upcoming
from rmm_jax.markets.santa_fe.market import SantaFe
from rmm_jax.markets.santa_fe.own_orders import place
from rmm_jax.support import compiler
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Purpose, episode_key, words
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

WINDOWS = (0.5, 1.0, 2.0, 5.0, 10.0)  # decision intervals; the first gives the calibration
REPETITIONS = 20
_DISTANCES, _FEWEST_FILLS, _SLOTS = 10, 10, 10_000
_LAGS = (1, 2, 5, 10, 20, 50, 100, 200, 500)  # in fiftieths of an order's mean life
_PLATEAU = _LAGS[-2:]


class Probes(NamedTuple):
    windows: np.ndarray  # seconds
    distances: np.ndarray  # ticks from the mid
    fills: np.ndarray  # [windows, distances, repetitions]
    exposure: np.ndarray  # the same, in seconds

    def fit(
        self, window: int = 0, farthest: float = math.inf, weighted: bool = False
    ) -> dict[str, float]:
        """Least squares on the log intensity, with jackknife errors over the repetitions.

        Distances with too few fills are left out. `weighted` weighs each by its fills.
        """
        fills, exposure = self.fills[window], self.exposure[window]
        kept = (fills.sum(1) - fills.max(1) >= _FEWEST_FILLS) & (self.distances <= farthest)
        if kept.sum() < 2:
            raise InputError(
                "probe orders were hardly ever filled in this market, so GLFT cannot be fitted"
            )

        def line(repetitions: np.ndarray) -> tuple[float, float]:
            count, seconds = (x[kept][:, repetitions].sum(1) for x in (fills, exposure))
            slope, intercept = np.polyfit(
                self.distances[kept],
                np.log(count / seconds),
                1,
                w=np.sqrt(count) if weighted else None,
            )
            return math.exp(intercept), -float(slope)

        every = np.arange(fills.shape[1])
        errors = np.std(
            [line(np.delete(every, left_out)) for left_out in every], axis=0
        ) * math.sqrt(len(every) - 1)
        return dict(
            zip(
                ("A", "kappa", "A_se", "kappa_se"), map(float, (*line(every), *errors)), strict=True
            )
        )


class Calibration(NamedTuple):
    probes: Probes
    tally: Tally

    def signature(self) -> list[dict[str, float]]:
        return [
            dict(
                zip(
                    ("lag", "sigma", "se"),
                    (lag * self.tally.step, *self.tally.signature(lag)),
                    strict=True,
                )
            )
            for lag in _LAGS
        ]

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
    market = config.market
    life = 1 / market.cancel_rate
    events = min(max(round(100 * life * market.events_per_second), 20_000), 2_000_000)
    episodes = max(2, round(effort * 4e6 / events))
    tally = record(config, "stationary", episodes, events, seed).tally(life / 50)
    distances = 0.5 * math.ceil(tally.mean_spread / 3) * np.arange(1, _DISTANCES + 1)
    seconds = config.maker.decision_seconds * np.array(windows)
    return Calibration(
        _probe(config, seed, seconds, distances, math.ceil(30 * effort), progress), tally
    )


def _probe(
    config: Config,
    seed: int,
    windows: np.ndarray,
    distances: np.ndarray,
    rounds: int,
    progress: Progress,
) -> Probes:
    market = SantaFe.of(config)
    shape = (len(windows), len(distances), REPETITIONS)
    which_window, which_distance, _ = np.indices(shape).reshape(3, -1)
    lanes = (np.float32(windows[which_window]), np.int32(2 * distances[which_distance]))
    # Numbered from the top, so that no probe shares its episode with the signature's.
    probers = compiler.jit(jax.vmap(_new_prober, (None, None, 0)))(
        market, seed, -1 - np.arange(math.prod(shape))
    )
    one_round = compiler.jit(jax.vmap(_probe_slots, (None, 0, 0, 0)))
    fills, exposure = np.zeros(shape), np.zeros(shape)
    with progress("probing", rounds * _SLOTS * math.prod(shape), "events") as advance:
        for _ in range(rounds):
            probers, (filled, seconds) = one_round(market, probers, *lanes)
            fills += np.reshape(filled, shape)
            exposure += np.reshape(seconds, shape)
            advance(_SLOTS * math.prod(shape))
    return Probes(windows, distances, fills, exposure)


def _new_prober(market: SantaFe, seed: Array, index: Array) -> Any:
    key = words(episode_key(seed, index, Purpose.CALIBRATION))
    state = market.opened(key)
    return key, state.book, state.clocks, jnp.float32(0)


def _probe_slots(market: SantaFe, prober: Any, window: Array, twice_distance: Array) -> Any:
    """A bid rests for one window or until it fills, whenever its price is on the grid."""
    key, room = prober[0], (jnp.int32(1), jnp.int32(1))

    def slot(carry: Any, _: None) -> tuple[Any, None]:
        book, clocks, left, fills, exposure = carry
        pace = market.pace(book)
        kind, wait = upcoming(clocks, pace)
        expires = materialise(wait >= left)
        kind, wait = materialise((jnp.where(expires, NO_EVENT, kind), jnp.minimum(wait, left)))
        exposure += jnp.where(book.bids.live, wait, 0.0)
        clocks, event = tick(clocks, key, pace, kind, wait, jnp.float32(0.5))
        book, outcome = book_step(book, event, market.shared)
        book = place(book, Quotes(jnp.int32(-FAR), jnp.int32(FAR)), room, expires)
        twice_price = book.twice_mid - twice_distance
        postable = (twice_price % 2 == 0) & (twice_price >= 2 * book.origin)
        book = place(
            book,
            Quotes(twice_price >> 1, jnp.int32(FAR)),
            room,
            expires & postable,
        )
        return (
            book,
            clocks,
            jnp.where(expires, window, left - wait),
            fills + outcome.fill,
            exposure,
        ), None

    carry, _ = jax.lax.scan(slot, (*prober[1:], jnp.int32(0), jnp.float32(0)), length=_SLOTS)
    return (key, *carry[:3]), carry[3:]
