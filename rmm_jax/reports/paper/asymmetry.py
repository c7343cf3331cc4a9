"""A fixed buy probability that the policies do not expect."""

import numpy as np
from matplotlib.figure import Figure

from rmm_jax import closed_form
from rmm_jax.evaluation.plots import draw_sweep
from rmm_jax.evaluation.statistics import summarise
from rmm_jax.reports.paper.appendix import measured_chain
from rmm_jax.reports.paper.claims import Claim, bootstrap, mean, weakest
from rmm_jax.reports.paper.lab import GLFT, Lab, Measurements, Plot, Rows, rows_of
from rmm_jax.support.plotting import new_figure

TITLE = "Fixed asymmetry"
_P = np.array([0.2, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.65, 0.7, 0.8])
_EVEN = len(_P) // 2  # the place of p = 0.5


def measure(lab: Lab) -> Measurements:
    glft, learned = _pnl_by_p(lab, GLFT), _pnl_by_p(lab, "A")
    rows: Rows = []
    for name, pnl in ((GLFT, glft), ("A", learned)):
        for p, episodes in zip(_P, pnl.T, strict=True):
            summary = summarise(episodes)
            rows.append(
                {
                    "policy": name,
                    "p": p,
                    "mean_pnl": summary["mean_pnl"],
                    "sem_pnl": summary["sem_pnl"],
                }
            )
    chain = measured_chain(lab).chain
    formula = closed_form.drift_corrected_pnl(chain, _P) * lab.config.market.tick_size

    def ratio_of_falls(simulated: np.ndarray) -> float:
        simulated_fall = np.mean(simulated[:, _EVEN] - simulated[:, 0])
        return float((formula[_EVEN] - formula[0]) / simulated_fall)

    rows += rows_of(policy=f"{GLFT}, closed form", p=_P, mean_pnl=formula, sem_pnl=0.0)
    skewed = np.flatnonzero(_P != 0.5)
    claims = [
        Claim(
            "GLFT's PnL peaks at p = 0.5: its smallest lead",
            *weakest([mean(glft[:, _EVEN] - glft[:, k]) for k in skewed]),
        ),
        Claim("GLFT begins to lose at |p − 0.5| of", *bootstrap(_break_even, glft), paper=0.08),
        Claim(
            "A is profitable from p = 0.4 to 0.6: its lowest mean",
            *weakest([mean(x) for x in learned.T[(_P >= 0.4) & (_P <= 0.6)]]),
        ),
        Claim(
            "A is above GLFT at every asymmetry: its smallest lead",
            *weakest([mean(learned[:, k] - glft[:, k]) for k in skewed]),
        ),
        Claim(
            "The closed form matches simulated GLFT: the ratio of their falls from p = 0.5 to 0.2",
            *bootstrap(ratio_of_falls, glft),
            paper=1,
        ),
    ]
    return Measurements({"asymmetry": rows}, claims)


def _pnl_by_p(lab: Lab, policy: str) -> np.ndarray:
    """float[episodes, buy probabilities]"""
    return np.stack([lab.pnl(policy, f"fixed:{p}", lab.short) for p in _P], axis=1)


def _break_even(pnl: np.ndarray) -> float:
    """The |p − 0.5| at which the mean PnL, summed over the two directions, falls to zero."""
    folded = (pnl.mean(0) + pnl.mean(0)[::-1])[_EVEN:]
    return float(np.interp(0, -folded, _P[_EVEN:] - 0.5))


def _draw(rows: Rows) -> Figure:
    figure, (axes,) = new_figure(height=4.2)
    draw_sweep(axes, rows, "p")
    return figure


PLOTS = [
    Plot(
        "asymmetry",
        "PnL when market orders lean one way throughout. Both policies lose away from the "
        "centre. The closed form assumes that inventory has already reached its stationary law, "
        "which takes much of an episode.",
        _draw,
    )
]
