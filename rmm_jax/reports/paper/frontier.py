"""Risk against return in stationary flow."""

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.evaluation.statistics import summarise
from rmm_jax.reports.paper import drawing
from rmm_jax.reports.paper.claims import Claim, bootstrap, mean, weakest
from rmm_jax.reports.paper.lab import GLFT, Lab, Measurements, Plot, Rows, column, grouped
from rmm_jax.support.plotting import colour, legend, new_figure

TITLE = "The risk–return frontier"
# The authors' mean and deviation, over 1,000 episodes.
AUTHORS = {
    "A-phi-0": (0.393, 0.241),
    "A": (0.341, 0.140),
    "A-phi-2e-3": (0.288, 0.105),
    "A-phi-5e-3": (0.266, 0.096),
    "A-phi-8e-3": (0.235, 0.081),
}
_GLFTS = [GLFT, *(f"glft:{gamma}" for gamma in ("1e-4", "3e-4", "1e-3", "3e-3", "1e-2", "1e-1"))]
_OTHERS = [
    "at-best",
    *(f"as:{gamma}" for gamma in ("1e-3", "3e-3", "1e-2", "3e-2")),
    "best",
    "best-stationary",
]
_LABEL_PLACES = {
    "A": ((-5, 2), "right"),
    "glft": ((5, -9), "left"),
    "as": ((0, 6), "right"),
    "best": ((-5, 4), "right"),
}


def measure(lab: Lab) -> Measurements:
    pnl = {name: lab.pnl(name, "stationary", lab.short) for name in (*AUTHORS, *_GLFTS, *_OTHERS)}
    rows = [
        {"family": _family(name), "policy": name, **summarise(values)}
        for name, values in pnl.items()
    ]
    glfts = np.stack([pnl[name] for name in _GLFTS], axis=1)
    claims = [
        Claim(
            "A's frontier lies above GLFT's: the narrowest gap in mean at equal sd",
            *weakest([bootstrap(_gap, pnl[name], glfts) for name in AUTHORS]),
        ),
        Claim(
            "Mean PnL of A",
            *mean(pnl["A"]),
            corrected=0.341,
            their_error=0.140 / 1000**0.5,
            better=1,
        ),
        Claim(
            "Risk aversion costs GLFT return: its mean at γ = 1e-6 less that at 0.1",
            *mean(glfts[:, 0] - glfts[:, -1]),
        ),
    ]
    return Measurements(
        {
            "frontier": rows,
            "stationary_episode": lab.first_episode("A", "A", "stationary", lab.short.events),
        },
        claims,
    )


def _family(policy: str) -> str:
    """The name without its risk aversion or its flow: "glft" for "glft:1e-3"."""
    return policy.split(":")[0].split("-phi")[0].removesuffix("-stationary")


def _gap(pnl: np.ndarray, glfts: np.ndarray) -> float:
    """How far a policy's mean PnL is above the best that GLFT gets with no more deviation."""
    order = np.argsort(glfts.std(0))
    deviations = glfts.std(0)[order]
    best_means = np.maximum.accumulate(glfts.mean(0)[order])
    return float(pnl.mean() - np.interp(pnl.std(), deviations, best_means))


def _frontier(rows: Rows) -> Figure:
    figure, (axes,) = new_figure(height=4.8)
    labels = {"A": "A, by φ", "glft": "GLFT, by γ", "as": "Avellaneda–Stoikov, by γ"}
    for family, points in grouped(rows, "family").items():
        axes.errorbar(
            *(column(points, name) for name in ("sd_pnl", "mean_pnl", "sem_pnl")),
            marker="s" if family == "as" else "o",
            markersize=4,
            linestyle="-" if family in labels else "",
            color=colour(family),
            label=labels.get(family, family),
        )
        if family not in _LABEL_PLACES:
            continue
        # Quotes are whole ticks, so several risk aversions can be one policy and share a label.
        for same in grouped(points, "mean_pnl").values():
            offset, alignment = _LABEL_PLACES[family]
            axes.annotate(
                ", ".join(row["policy"].split(":")[-1].removeprefix("A-phi-") for row in same),
                (same[0]["sd_pnl"], same[0]["mean_pnl"]),
                offset,
                ha=alignment,
                textcoords="offset points",
                fontsize=7,
            )
    means, deviations = zip(*AUTHORS.values(), strict=True)
    axes.plot(deviations, means, "x:", color=colour("A"), label="the authors' A")
    axes.set(xlabel="sd of terminal PnL (currency)", ylabel="mean PnL ± s.e. (currency)")
    legend(axes, loc="lower right")
    return figure


PLOTS = [
    Plot(
        "frontier",
        "Each policy family as its aversion to inventory varies; up and to the left is better. "
        "The point marked A has the run's own φ, and the other networks are the shipped ones.",
        _frontier,
    ),
    Plot(
        "stationary_episode",
        "The first episode of A in stationary flow: PnL comes fill by fill, while inventory "
        "keeps returning to zero.",
        drawing.episode_figure,
    ),
]
