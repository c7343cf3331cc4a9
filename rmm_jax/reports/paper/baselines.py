"""GLFT against at-best."""

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.evaluation.statistics import paired
from rmm_jax.reports.paper import drawing
from rmm_jax.reports.paper.claims import Claim, bootstrap, mean
from rmm_jax.reports.paper.lab import GLFT, Lab, Measurements, Plot, Rows, rows_of
from rmm_jax.support.plotting import legend, new_figure

TITLE = "GLFT against at-best"
# The authors' median gain over at-best, and their mean and deviation over 1,000 episodes.
_MEDIANS = {GLFT: 0.02, "glft:1e-3": -0.015, "glft:1e-1": -0.10}
_MEANS = {"at-best": (0.239, 0.178), GLFT: (0.260, 0.173), "glft:1e-3": (0.213, 0.086)}


def measure(lab: Lab) -> Measurements:
    names, cap = ["at-best", *_MEDIANS], lab.config.maker.max_inventory
    pnl = {name: lab.pnl(name, "stationary", lab.short) for name in names}
    results = {name: lab.play(name, "stationary", lab.short).result for name in names}
    tables: dict[str, Rows] = {"baseline_paths": [], "baseline_pnl": [], "baseline_inventory": []}
    for name in names:
        counts = np.bincount(results[name].inventory[1:].ravel() + cap, minlength=2 * cap + 1)
        tables["baseline_paths"] += lab.bands(name, name, "stationary", lab.short)
        tables["baseline_pnl"] += rows_of(
            policy=name, episode=np.arange(lab.short.episodes), pnl=pnl[name]
        )
        tables["baseline_inventory"] += rows_of(
            policy=name, inventory=np.arange(-cap, cap + 1), share=counts / counts.sum()
        )
    tables["baseline_tests"] = [
        {"policy": name, "against": "at-best", **paired(pnl[name], pnl["at-best"])}
        for name in _MEDIANS
    ]
    held = {name: result.mean_abs_inventory[-1] for name, result in results.items()}
    claims = []
    for name, (value, sd) in _MEANS.items():
        text, error = f"Mean PnL of {name}", sd / 1000**0.5
        claims.append(Claim(text, *mean(pnl[name]), corrected=value, their_error=error))
    for name, value in _MEDIANS.items():
        median = bootstrap(np.median, pnl[name] - pnl["at-best"])
        claims.append(Claim(f"Median PnL of {name} less at-best's", *median, paper=value))
    claims += [
        Claim(
            "GLFT controls inventory: at-best's mean |q| less that of glft:1e-3",
            *mean(held["at-best"] - held["glft:1e-3"]),
        ),
        Claim(
            "At-best's PnL is markedly wider than risk-neutral GLFT's: the gap in sd",
            *bootstrap(lambda a, b: a.std() - b.std(), pnl["at-best"], pnl[GLFT]),
        ),
    ]
    return Measurements(tables, claims)


def _paths(rows: Rows) -> Figure:
    figure, (axes,) = new_figure()
    drawing.lines(axes, rows, "event", "mean_pnl")
    axes.set(xlabel=drawing.EVENTS, ylabel=f"mean {drawing.PNL}")
    legend(axes)
    return figure


def _inventory(rows: Rows) -> Figure:
    figure, (axes,) = new_figure()
    drawing.lines(axes, rows, "inventory", "share", drawstyle="steps-mid")
    axes.set(xlabel=drawing.INVENTORY, ylabel="share of events")
    legend(axes)
    return figure


PLOTS = [
    Plot(
        "baseline_paths",
        "Mean PnL in stationary flow. Only the least risk-averse GLFT stays ahead of at-best.",
        _paths,
    ),
    Plot(
        "baseline_pnl",
        "Terminal PnL. Risk aversion narrows GLFT's distribution and lowers its centre.",
        drawing.histogram_figure,
    ),
    Plot(
        "baseline_inventory",
        "Inventory over the episodes' lives. This is where GLFT's skew pays.",
        _inventory,
    ),
]
