"""The scenario bandit (Moret and Lillo, section 9): hard scenarios come up more often."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rmm_jax.config import schema
from rmm_jax.markets.interface import Scenario
from rmm_jax.markets.regimes import scenario_of
from rmm_jax.support.backends import when
from rmm_jax.support.draws import draw, raw_key, words
from rmm_jax.support.trees import select

_NO_SPREAD = 1e-6
_UNROLLED = 32  # episodes that one kernel scores


class Bandit(NamedTuple):
    key: Array  # raw; scenario number n is drawn from (key, n)
    number: Array  # int[pool]: which scenario each arm holds; no number is used twice
    scenarios: Scenario  # [pool]
    difficulty: Array  # float[pool]: the moving average of minus the score
    episodes: Array  # finished so far


def new_bandit(key: Array, settings: schema.Bandit, families: int = 2) -> Bandit:
    """A pool with equal shares of the families."""
    key, number = raw_key(key), jnp.arange(settings.pool, dtype=jnp.int32)
    scenarios = _scenarios(key, number, families)._replace(family=number % families)
    return Bandit(key, number, scenarios, jnp.zeros(settings.pool, jnp.float32), jnp.int32(0))


def bandit_weights(bandit: Bandit, progress: ArrayLike, settings: schema.Bandit) -> Array:
    """float[pool]: each arm's probability, when a share `progress` of training is done."""
    ramp = jnp.maximum(jnp.float32(progress) / settings.ramp, 0)
    sharpness = _ramped(settings.sharpness, ramp)
    uniform_share = _ramped(settings.uniform_share, ramp)
    spread = bandit.difficulty.std()
    standard = (bandit.difficulty - bandit.difficulty.mean()) / (spread + _NO_SPREAD)
    tilted = jax.nn.softmax(sharpness * jnp.where(spread > _NO_SPREAD, standard, 0.0))
    mixed = (1 - uniform_share) * tilted + uniform_share / settings.pool
    return _capped(mixed, settings.cap)


def bandit_sample(key: Array, weights: Array, episodes: int) -> Array:
    """int[episodes]: an arm for each."""
    weights = jnp.asarray(weights, jnp.float32)
    logits = jnp.log(weights / weights.sum())
    return jax.random.categorical(raw_key(key), logits, shape=(episodes,)).astype(jnp.int32)


def bandit_update(
    bandit: Bandit,
    numbers: Array,
    scores: Array,
    finished: Array,
    settings: schema.Bandit,
    families: int = 2,
) -> Bandit:
    """Score a batch of episodes in order, refreshing the pool whenever that falls due.

    An episode names its scenario by `bandit.number[arm]`, so it cannot score a replacement.
    """
    numbers, scores = jnp.asarray(numbers), jnp.asarray(scores, jnp.float32)
    finished, period = jnp.asarray(finished, bool), settings.refresh_episodes
    total = bandit.episodes + finished.sum(dtype=jnp.int32)
    # The pool stands still between refreshes. So the batch is cut into stretches at each one, and
    # `stretches` says which an episode falls in.
    stretches = (bandit.episodes % period + jnp.cumsum(finished) - 1) // period
    refreshes = total // period - bandit.episodes // period

    def scored(bandit: Bandit, stretch: ArrayLike) -> Bandit:
        """After the finished episodes of one stretch."""

        def episode(difficulty: Array, outcome: tuple[Array, ...]) -> tuple[Array, None]:
            number, score, counts = outcome
            moved = difficulty + settings.smoothing * (-score - difficulty)
            return jnp.where(counts & (bandit.number == number), moved, difficulty), None

        outcomes = numbers, scores, finished & (stretches == stretch)
        difficulty, _ = jax.lax.scan(episode, bandit.difficulty, outcomes, unroll=_UNROLLED)
        return bandit._replace(difficulty=difficulty)

    def refreshed_after(stretch: Array, bandit: Bandit) -> Bandit:
        bandit = scored(bandit, stretch)
        return when(stretch < refreshes, lambda: _refreshed(bandit, settings, families), bandit)

    most_refreshes = math.ceil(len(numbers) / period)
    bandit = jax.lax.fori_loop(0, most_refreshes, refreshed_after, bandit)
    return scored(bandit, most_refreshes)._replace(episodes=total)


def _ramped(ends: tuple[float, ...], ramp: Array) -> Array:
    """From the first value to the last as `ramp` goes from 0 to 1, and then constant."""
    start, end = np.array(ends, np.float32)
    return jnp.where(ramp > 1, end, start + ramp * (end - start))


def _refreshed(bandit: Bandit, settings: schema.Bandit, families: int) -> Bandit:
    """With new scenarios, of the mean difficulty, in place of the easiest."""
    rank = jnp.argsort(jnp.argsort(bandit.difficulty)).astype(jnp.int32)
    easiest = rank < int(settings.refresh_share * settings.pool)
    number = bandit.number.max() + 1 + rank
    fresh = (number, _scenarios(bandit.key, number, families), bandit.difficulty.mean())
    kept = (bandit.number, bandit.scenarios, bandit.difficulty)
    number, scenarios, difficulty = select(easiest, fresh, kept)
    return bandit._replace(number=number, scenarios=scenarios, difficulty=difficulty)


def _scenarios(key: Array, number: Array, families: int) -> Scenario:
    return scenario_of(draw(words(key), jnp.zeros_like(number), number), families)


def _capped(weights: Array, cap: float) -> Array:
    """No weight above `cap`: the excess is spread over the other arms, in proportion.

    That can push more arms over the cap. Instead of repeating it, this tries every count of the
    largest arms that could be held at the cap, and scales the rest up to a total of one.
    """
    weights = jnp.maximum(weights, 1e-20)
    held = jnp.arange(min(int(1 / cap) + 1, weights.size))
    largest = jax.lax.top_k(weights, held.size)[0]
    smaller = jnp.sum(jnp.where(weights < largest[-1], weights, 0.0))
    tied = (jnp.sum(weights >= largest[-1]) - held.size) * largest[-1]
    # For each count of held arms, the weight of all the others.
    rest = jnp.cumsum(largest[::-1])[::-1] + smaller + tied
    # Holding the right number of arms at the cap leaves the others with the largest scale.
    return jnp.minimum(weights * jnp.max((1 - held * cap) / rest), cap)
