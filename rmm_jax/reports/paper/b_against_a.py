"""What training on regimes recovers."""

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.evaluation.statistics import paired
from rmm_jax.reports.paper import drawing
from rmm_jax.reports.paper.claims import Claim, mean, percent
from rmm_jax.reports.paper.lab import Lab, Measurements, Plot, Rows, rows_of
from rmm_jax.support.plotting import legend, new_figure

TITLE = "B against A"
# Each label's policy and flow.
_RUNS = {"A": ("A", "regime:60"), "A, stationary": ("A", "stationary"), "B": ("B", "regime:60")}


def measure(lab: Lab) -> Measurements:
    def pnl(label: str) -> np.ndarray:
        return lab.pnl(*_RUNS[label], lab.long, paper_events=100_000)

    def held(label: str) -> np.ndarray:
        """The inventory, as int[episodes, snapshots]."""
        return np.asarray(lab.play(*_RUNS[label], lab.long).result.inventory[1:].T)

    def dispersion(inventory: np.ndarray) -> float:
        return float(inventory.std(0).mean())

    a, calm, b = pnl("A"), pnl("A, stationary"), pnl("B")
    a_held, calm_held, b_held = held("A"), held("A, stationary"), held("B")
    claims = [
        Claim("A's PnL in stationary flow", *mean(calm), corrected=6.69, better=1),
        Claim(
            "A under regimes, in % of that",
            *percent(a, calm),
            paper=-46,
            corrected=-237 / 6.69,
            better=1,
        ),
        Claim(
            "B under regimes, in % of that",
            *percent(b, calm),
            paper=37,
            corrected=257 / 6.69,
            better=1,
        ),
        Claim("B's PnL under regimes", *mean(b), corrected=2.57, their_error=0.068, better=1),
        Claim(
            "B's gain over A, in % of A's stationary PnL",
            *percent(b - a, calm),
            paper=80,
            corrected=494 / 6.69,
        ),
        Claim("B beats A under regimes: the paired difference", *mean(b - a)),
        Claim(
            "A's inventory dispersion under regimes, in % of its stationary one",
            *percent(a_held, calm_held, dispersion, dispersion),
            paper=189,
            better=-1,
        ),
        Claim(
            "B's, likewise",
            *percent(b_held, calm_held, dispersion, dispersion),
            paper=55,
            better=-1,
        ),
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
                *percent(episodes, calm, of=np.std),
                paper=value,
                better=-1,
            )
            for name, (episodes, value) in stated.items()
        ]
    bands: Rows = []
    terminal: Rows = []
    for label, (policy, flow) in _RUNS.items():
        bands += lab.bands(label, policy, flow, lab.long)
        unscaled = lab.pnl(policy, flow, lab.long)
        terminal += rows_of(policy=label, episode=np.arange(len(unscaled)), pnl=unscaled)
    tests = [{"policy": "B", "against": "A", **paired(b, a)}]
    tables = {"regime_bands": bands, "regime_pnl": terminal, "regime_tests": tests}
    return Measurements(tables, claims)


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
