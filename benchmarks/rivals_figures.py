"""The pictures of docs/rivals.md, from the results that rivals.py has stored."""

from pathlib import Path

import numpy as np

from rmm_jax.support.files import read_csv
from rmm_jax.support.plotting import BLACK, BLUE, GREEN, ORANGE, new_figure, save_figure, styles

ROOT = Path(__file__).resolve().parents[1]


def draw():
    save_figure(survival(stored("survival")), ROOT / "docs/figures/survival.png")
    save_figure(duels(), ROOT / "docs/figures/duels.png")


def stored(study):
    return read_csv(ROOT / "studies" / f"rivals_{study}.csv")


def where(rows, **values):
    return [row for row in rows if all(row[name] == value for name, value in values.items())]


def distinct(rows, column):
    return list(dict.fromkeys(row[column] for row in rows))


def with_errors(axes, places, rows, column, **style):
    values, errors = ([row[name] for row in rows] for name in (column, f"{column}_sem"))
    axes.errorbar(places, values, errors, **{"marker": "o", "markersize": 3} | style)


def looks():
    """A policy looks the same in both pictures."""
    found = styles(distinct(stored("survival"), "policy"))
    found["contested"] |= {"color": "#5D3A9B", "linestyle": "-", "linewidth": 2.5}
    return found


def survival(rows):
    figure, panels = new_figure(3, height=4, sharey=True)
    slices = [
        ("Informed traders, no rival", {"rivals": 0}, "pull", "market.value_pull"),
        ("Rivals, no informed traders", {"pull": 0}, "rivals", "at-best rivals"),
        ("Both, at a pull of 0.5", {"pull": 0.5}, "rivals", "at-best rivals"),
    ]
    for axes, (title, fixed, variable, label) in zip(panels, slices, strict=True):
        for name, style in looks().items():
            line = where(rows, policy=name, **fixed)
            with_errors(axes, [row[variable] for row in line], line, "pnl", **style)
        axes.axhline(0, color=BLACK, linewidth=0.6)
        axes.set(title=title, xlabel=label, xticks=distinct(line, variable))
        axes.xaxis.set_major_formatter("{x:g}")
    panels[0].set(ylabel="PnL in 5,000 events")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right center", frameon=False, fontsize=8)
    return figure


def duels():
    figure, (speed, exploit, spread) = new_figure(3, height=4)
    rows = stored("latency")
    for name in distinct(rows, "policy"):
        line = where(rows, policy=name)
        with_errors(speed, [row["delay"] for row in line], line, "gap", **looks()[name])
    speed.set(title="What speed is worth", xlabel="the slower copy's delay, in seconds")
    speed.set(ylabel="the faster copy's PnL less the slower's")

    rows = stored("exploit")
    rivals = distinct(rows, "rival")
    places = np.array([rivals.index(row["rival"]) for row in rows])
    with_errors(exploit, places - 0.1, rows, "pnl", **looks()["allround"] | {"linestyle": ""})
    style = {"color": GREEN, "linestyle": "", "label": "its rival"}
    with_errors(exploit, places + 0.1, rows, "rivals_pnl", **style)
    exploit.set_xticks(range(len(rivals)), [name.replace(" ", "\n", 1) for name in rivals])
    exploit.set(title="What a rival takes from allround", xlabel="the rival", ylabel="PnL")

    rows = stored("self_play")
    recipes = distinct(rows, "trained")
    for partner, shift, colour in (("itself", -0.1, BLUE), ("another seed", 0.1, ORANGE)):
        pairs = where(rows, partner=partner)
        places = [recipes.index(row["trained"]) + shift for row in pairs]
        style = {"color": colour, "linestyle": "", "label": f"beside {partner}"}
        with_errors(spread, places, pairs, "spread", **style)
    spread.set_xticks(range(len(recipes)), recipes)
    spread.set(title="The spread that two makers keep", xlabel="trained", xlim=(-0.5, 1.5))
    spread.set(ylabel="mean spread, in ticks")
    speed.legend(frameon=False, fontsize=8, loc="center right")
    for axes in (exploit, spread):
        axes.legend(frameon=False, fontsize=8)
    return figure
