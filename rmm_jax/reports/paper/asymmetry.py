"""A fixed buy probability that the policies do not expect."""

import numpy as np
from matplotlib.figure import Figure

from rmm_jax import closed_form
from rmm_jax.evaluation.plots import draw_sweep
from rmm_jax.evaluation.statistics import summarise
from rmm_jax.reports.paper.appendix import measured_chain
from rmm_jax.reports.paper.claims import Claim, bootstrap, mean, weakest
from rmm_jax.reports.paper.lab import GLFT, Findings, Lab, Plot, Rows, rows_of
from rmm_jax.support.plotting import new_figure

TITLE = "Fixed asymmetry"
_P = np.array([0.2, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6, 0.65, 0.7, 0.8])
_EVEN = len(_P) // 2


def measure(lab: Lab) -> Findings:
    glft, learned = (
        np.stack([lab.pnl(name, f"fixed:{p}", lab.short) for p in _P], axis=1)
        for name in (GLFT, "A")
    )
    rows = [
        {"policy": name, "p": p, "mean_pnl": summary["mean_pnl"], "sem_pnl": summary["sem_pnl"]}
        for name, pnl in ((GLFT, glft), ("A", learned))
        for p, summary in zip(_P, map(summarise, pnl.T), strict=True)
    ]
    formula = (
        closed_form.drift_corrected_pnl(measured_chain(lab)[0], _P) * lab.config.market.tick_size
    )
    rows += rows_of(policy=f"{GLFT}, closed form", p=_P, mean_pnl=formula, sem_pnl=0.0)
    skewed = np.flatnonzero(_P != 0.5)
    claims = [
        Claim(
            "GLFT's PnL peaks at p = 0.5: its smallest lead",
            *weakest([mean(glft[:, _EVEN] - glft[:, k]) for k in skewed]),
        ),
        Claim("GLFT begins to lose at |p − 0.5| of", *bootstrap(_break_even, glft), 0.08),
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
            *bootstrap(
                lambda x: (formula[_EVEN] - formula[0]) / np.mean(x[:, _EVEN] - x[:, 0]), glft
            ),
            1,
        ),
    ]
    return Findings({"asymmetry": rows}, claims)


def _break_even(pnl: np.ndarray) -> float:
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
