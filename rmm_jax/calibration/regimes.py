"""The regimes' mean length τ and width ω, by the likelihood of market orders' signs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.maker.belief import Belief, belief_model, belief_step, new_belief
from rmm_jax.support import compiler

FEWEST_SIGNS, MOST_SIGNS = 200, 200_000
_FITTED_SHARE, _NODES, _GRID, _BLOCKS = 0.7, 32, 11, 20
_TAU, _OMEGA = (1.0, 10_000.0), (0.01, 0.5)


def fit_regimes(buys: np.ndarray) -> dict[str, float] | None:
    """Fitted on the earlier signs and scored on the later; None if there are too few.

    `gain` is in nats a sign, over independent signs with the earlier ones' share of buys.
    """
    buys = buys[-MOST_SIGNS:]
    if len(buys) < FEWEST_SIGNS:
        return None
    split = int(_FITTED_SHARE * len(buys))
    tau, omega = _most_likely(buys[:split])
    buy_share = (buys[:split].sum() + 1) / (split + 2)
    without_regimes = np.log(2 * np.where(buys[split:], buy_share, 1 - buy_share))
    with_regimes = np.asarray(compiler.jit(_gains)(buys, tau, omega), float)[split:]
    gains = with_regimes - without_regimes
    blocks = [block.mean() for block in np.array_split(gains, _BLOCKS)]
    error = float(np.std(blocks, ddof=1)) / math.sqrt(_BLOCKS)
    return {
        "tau": tau,
        "omega": omega,
        "gain": float(gains.mean()),
        "gain_se": error,
        "fitted_signs": split,
        "held_out_signs": len(gains),
    }


def _most_likely(buys: np.ndarray) -> tuple[float, float]:
    """τ and ω, from three grids. Each spans the neighbours of the last one's best point."""
    log_taus = np.linspace(np.log(_TAU[0]), np.log(_TAU[1]), _GRID)
    omegas = np.linspace(_OMEGA[0], _OMEGA[1], _GRID)
    for _ in range(3):
        taus = np.exp(log_taus)
        gains = compiler.jit(_total_gains)(buys, taus.repeat(_GRID), np.tile(omegas, _GRID))
        best_tau, best_omega = divmod(int(np.argmax(gains)), _GRID)
        best = float(taus[best_tau]), float(omegas[best_omega])
        log_taus, omegas = _finer(log_taus, best_tau), _finer(omegas, best_omega)
    return best


def _finer(grid: np.ndarray, point: int) -> np.ndarray:
    """As many points, between the two neighbours of `point`."""
    return np.linspace(grid[max(point - 1, 0)], grid[min(point + 1, _GRID - 1)], _GRID)


def _gains(buys: Array, tau: Array, omega: Array) -> Array:
    """float[signs]: each sign's log likelihood, less a fair coin's."""
    model = belief_model(tau, _NODES, omega)

    def sign(belief: Belief, buy: Array) -> tuple[Belief, Array]:
        belief, evidence = belief_step(belief, buy, model)
        return belief, jnp.log(2 * evidence)

    return jax.lax.scan(sign, new_belief(model), buys)[1]


def _total_gains(buys: Array, taus: Array, omegas: Array) -> Array:
    return jax.vmap(lambda tau, omega: _gains(buys, tau, omega).sum())(taus, omegas)
