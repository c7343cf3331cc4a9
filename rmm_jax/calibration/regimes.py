"""τ and ω from the signs of market orders, by the change-point filter's own likelihood."""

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
    log_tau, omega = np.log(_TAU), np.array(_OMEGA)
    for _ in range(3):  # each grid spans the neighbours of the last one's best point
        taus, omegas = (np.linspace(ends[0], ends[1], _GRID) for ends in (log_tau, omega))
        points = np.exp(taus).repeat(_GRID), np.tile(omegas, _GRID)
        best = np.argmax(compiler.jit(_total_gains)(buys[:split], *points))
        log_tau, omega = (
            axis[np.clip([at - 1, at + 1], 0, _GRID - 1)]
            for axis, at in zip((taus, omegas), divmod(best, _GRID), strict=True)
        )
    tau, width = (float(axis[best]) for axis in points)
    share = (buys[:split].sum() + 1) / (split + 2)
    plain = np.log(2 * np.where(buys[split:], share, 1 - share))
    gains = np.asarray(compiler.jit(_gains)(buys, tau, width), float)[split:] - plain
    blocks = [block.mean() for block in np.array_split(gains, _BLOCKS)]
    error = float(np.std(blocks, ddof=1)) / math.sqrt(_BLOCKS)
    return {
        "tau": tau,
        "omega": width,
        "gain": float(gains.mean()),
        "gain_se": error,
        "fitted_signs": split,
        "held_out_signs": len(gains),
    }


def _gains(buys: Array, tau: Array, omega: Array) -> Array:
    """float[signs]: each sign's log likelihood, less a fair coin's."""
    model = belief_model(tau, _NODES, omega)

    def sign(belief: Belief, buy: Array) -> tuple[Belief, Array]:
        belief, evidence = belief_step(belief, buy, model)
        return belief, jnp.log(2 * evidence)

    return jax.lax.scan(sign, new_belief(model), buys)[1]


def _total_gains(buys: Array, taus: Array, omegas: Array) -> Array:
    return jax.vmap(lambda tau, omega: _gains(buys, tau, omega).sum())(taus, omegas)
