"""GLFT under a fixed, unexpected buy probability p (Moret and Lillo, appendix B).

Inventory is a birth-death chain. Every function takes a number or an array for p, strictly
between 0 and 1, and works in double precision on the host. PnL is in ticks.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit, softmax

from rmm_jax.config.schema import Config
from rmm_jax.policies.baselines import glft_coefficients
from rmm_jax.support.errors import InputError

__all__ = [
    "Chain",
    "boundary_mass",
    "chain",
    "drift_corrected_pnl",
    "fill_rates",
    "inventory_law",
    "local_quadratic",
    "mean_inventory",
    "spread_pnl",
]


@dataclass(frozen=True)
class Chain:
    intensity: float  # η A, fills a second
    kappa: float
    distance: float  # of a quote from the mid with no inventory, in ticks
    skew: float  # ticks for each unit of inventory
    cap: int
    drift: float  # v₀: the mid moves by v₀ (2p - 1) ticks a second
    seconds: float  # T

    @property
    def inventories(self) -> np.ndarray:
        return np.arange(-self.cap, self.cap + 1)


def chain(
    config: Config, risk_aversion: float, *, eta: float, drift: float, seconds: float
) -> Chain:
    """GLFT's quotes in the market of `config`. `eta` scales the fill rate for time in the queue."""
    distance, skew = glft_coefficients(risk_aversion, config.glft)
    return Chain(
        intensity=eta * config.glft.A,
        kappa=config.glft.kappa,
        distance=distance,
        skew=skew,
        cap=config.maker.max_inventory,
        drift=drift,
        seconds=seconds,
    )


def fill_rates(model: Chain, p: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The bid's and the ask's fills a second, each float[..., inventories]."""
    q, buys = model.inventories, _column(p)
    bid_distance, ask_distance = _distances(model)
    bid = 2 * model.intensity * np.exp(-model.kappa * bid_distance)
    ask = 2 * model.intensity * np.exp(-model.kappa * ask_distance)
    return (1 - buys) * bid * (q < model.cap), buys * ask * (q > -model.cap)


def inventory_law(model: Chain, p: ArrayLike) -> np.ndarray:
    """float[..., inventories]: the stationary law, a tilted discrete Gaussian."""
    q = model.inventories
    return np.asarray(softmax(-model.kappa * model.skew * q**2 - logit(_column(p)) * q, axis=-1))


def mean_inventory(model: Chain, p: ArrayLike) -> np.ndarray:
    return inventory_law(model, p) @ model.inventories


def boundary_mass(model: Chain, p: ArrayLike) -> np.ndarray:
    """The share of time spent at either cap."""
    return inventory_law(model, p)[..., [0, -1]].sum(-1)


def spread_pnl(model: Chain, p: ArrayLike) -> np.ndarray:
    """The expected PnL of an episode from the spread alone, as if the mid had no drift."""
    bid_rate, ask_rate = fill_rates(model, p)
    bid_distance, ask_distance = _distances(model)
    earning = bid_rate * bid_distance + ask_rate * ask_distance
    return model.seconds * np.sum(inventory_law(model, p) * earning, axis=-1)


def drift_corrected_pnl(model: Chain, p: ArrayLike) -> np.ndarray:
    """`spread_pnl`, plus what the mean inventory makes or loses as the mid drifts."""
    carried = model.drift * (2 * np.asarray(p) - 1) * model.seconds * mean_inventory(model, p)
    return spread_pnl(model, p) + carried


def local_quadratic(model: Chain) -> tuple[float, float]:
    """(PnL at a half, C) in PnL ≈ PnL(1/2) + C (p - 1/2)², for the drift-corrected curve."""
    step = 1e-4
    centre, beside = drift_corrected_pnl(model, [0.5, 0.5 + step])
    return float(centre), float((beside - centre) / step**2)


def _distances(model: Chain) -> tuple[np.ndarray, np.ndarray]:
    """Of the bid and of the ask from the mid, at each inventory."""
    return (
        model.distance + model.skew * model.inventories,
        model.distance - model.skew * model.inventories,
    )


def _column(p: ArrayLike) -> np.ndarray:
    buys = np.asarray(p, float)
    if not np.all((buys > 0) & (buys < 1)):
        raise InputError("p must lie strictly between 0 and 1")
    return buys[..., None]
