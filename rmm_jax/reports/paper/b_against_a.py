"""What training on regimes recovers."""

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.evaluation.statistics import paired
from rmm_jax.reports.paper import drawing
from rmm_jax.reports.paper.claims import Claim, mean, percent
from rmm_jax.reports.paper.lab import Findings, Lab, Plot, Rows, rows_of
from rmm_jax.support.plotting import legend, new_figure

TITLE = "B against A"
_RUNS = {"A": ("A", "regime:60"), "A, stationary": ("A", "stationary"), "B": ("B", "regime:60")}


def measure(lab: Lab) -> Findings:
    a, calm, b = (lab.pnl(*run, lab.long, 100_000) for run in _RUNS.values())
    a_held, calm_held, b_held = (
        lab.play(*run, lab.long).result.inventory[1:].T for run in _RUNS.values()
    )

    def dispersion(inventory: np.ndarray) -> float:
        return float(inventory.std(0).mean())

    claims = [
        Claim("A's PnL in stationary flow", *mean(calm), None, 6.69, better=1),
        Claim("A under regimes, in % of that", *percent(a, calm), -46, -237 / 6.69, better=1),
        Claim("B under regimes, in % of that", *percent(b, calm), 37, 257 / 6.69, better=1),
        Claim("B's PnL under regimes", *mean(b), None, 2.57, 0.068, better=1),
        Claim("B's gain over A, in % of A's stationary PnL", *percent(b - a, calm), 80, 494 / 6.69),
        Claim("B beats A under regimes: the paired difference", *mean(b - a)),
        Claim(
            "A's inventory dispersion under regimes, in % of its stationary one",
            *percent(a_held, calm_held, dispersion, dispersion),
            189,
            better=-1,
        ),
        Claim("B's, likewise", *percent(b_held, calm_held, dispersion, dispersion), 55, better=-1),
    ]
    if not lab.quick:  # a deviation does not scale with the episode's length as a mean does
        stated = {
            "A, stationary": (calm, 10),
            "A under regimes": (a, 38),
            "B under regimes": (b, 10),
        }
        claims += [
            Claim(
                f"The sd of PnL of {name}, in % of A's stationary mean",
                *percent(pnl, calm, np.std),
                value,
                better=-1,
            )
            for name, (pnl, value) in stated.items()
        ]
    tables = {
        "regime_bands": [
            row for label, run in _RUNS.items() for row in lab.bands(label, *run, lab.long)
        ],
        "regime_pnl": [
            row
            for label, run in _RUNS.items()
            for row in rows_of(policy=label, episode=np.arange(len(a)), pnl=lab.pnl(*run, lab.long))
        ],
        "regime_tests": [{"policy": "B", "against": "A", **paired(b, a)}],
    }
    return Findings(tables, claims)


def _bands(rows: Rows) -> Figure:
    figure, (pnl, inventory) = new_figure(1, 2, height=2.7, sharex=True)
    drawing.lines(pnl, rows, "event", "mean_pnl", "sd_pnl")
    drawing.lines(inventory, rows, "event", "mean_inventory", "sd_inventory")
    pnl.set(ylabel=drawing.PNL)
    inventory.set(xlabel=drawing.EVENTS, ylabel=drawing.INVENTORY)
    legend(pnl)
    return figure


PLOTS = [
    Plot(
        "regime_bands",
        "Means ± one deviation over episodes, at τ = 60 unless marked stationary. B earns "
        "steadily, with the narrowest band of inventory.",
        _bands,
    ),
    Plot(
        "regime_pnl",
        "Terminal PnL of the same episodes. Regimes move A's distribution left and widen it; B's "
        "is narrow and positive.",
        drawing.histogram_figure,
    ),
]
