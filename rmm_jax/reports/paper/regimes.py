"""PnL against the length of regimes."""

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.evaluation.plots import draw_sweep
from rmm_jax.evaluation.statistics import summarise
from rmm_jax.markets.flows import make_flow, schedule
from rmm_jax.reports.paper import drawing
from rmm_jax.reports.paper.claims import Claim, mean, percent, weakest
from rmm_jax.reports.paper.lab import GLFT, Lab, Measurements, Plot, Rows, column, rows_of
from rmm_jax.support.draws import episode_key
from rmm_jax.support.plotting import BLACK, colour, new_figure

TITLE = "Regimes"
_TAUS = (15, 30, 60, 120, 240)
_CAUTIOUS = "A-phi-5e-3"


def measure(lab: Lab) -> Measurements:
    names = (GLFT, "A", _CAUTIOUS, "B", "C", "best")
    rows = []
    # For each policy, float[taus, episodes].
    pnl = {
        name: np.stack([lab.pnl(name, f"regime:{tau}", lab.long, 100_000) for tau in _TAUS])
        for name in names
    }
    calm = {name: lab.pnl(name, "stationary", lab.long, 100_000) for name in names}
    for name in names:
        rows += [
            {"policy": name, "tau": tau, **summarise(values), "stationary_pnl": calm[name].mean()}
            for tau, values in zip(_TAUS, pnl[name], strict=True)
        ]
    fall = {name: -np.polyfit(np.log2(_TAUS), pnl[name], 1)[0] for name in names}
    claims = [
        Claim(
            "GLFT's PnL falls as regimes lengthen: the fall for each doubling of τ",
            *mean(fall[GLFT]),
        ),
        Claim("GLFT's PnL at τ = 60", *mean(pnl[GLFT][_TAUS.index(60)]), corrected=-6.30),
        Claim("A's PnL falls too: the fall for each doubling of τ", *mean(fall["A"])),
        Claim(
            "A larger penalty slows that fall: the difference", *mean(fall["A"] - fall[_CAUTIOUS])
        ),
        Claim(
            "A at τ = 15, in % of its stationary PnL",
            *percent(pnl["A"][0], calm["A"]),
            paper=30,
            better=1,
        ),
        Claim(
            "A at τ = 240, in % of its stationary PnL",
            *percent(pnl["A"][-1], calm["A"]),
            paper=-91,
            better=1,
        ),
        Claim(
            "B at τ = 15, in % of A's stationary PnL",
            *percent(pnl["B"][0], calm["A"]),
            paper=46,
            better=1,
        ),
        Claim(
            "B at τ = 240, in % of A's stationary PnL",
            *percent(pnl["B"][-1], calm["A"]),
            paper=23,
            better=1,
        ),
        Claim("B is profitable at every τ: its lowest mean", *weakest([mean(x) for x in pnl["B"]])),
    ]
    plan = schedule(make_flow("regime:60", lab.config), episode_key(lab.seed, 0), 800)
    episode = lab.first_episode("A", "A", "regime:60", lab.long.events)
    episode += lab.first_episode("B", "B", "regime:60", lab.long.events)
    episode += lab.first_episode("A, stationary", "A", "stationary", lab.long.events)
    tables = {
        "schedule": rows_of(market_order=np.arange(800), buy_probability=np.asarray(plan)),
        "persistence": rows,
        "regime_episode": episode,
    }
    return Measurements(tables, claims)


def _schedule(rows: Rows) -> Figure:
    figure, (axes,) = new_figure(height=2.4)
    axes.fill_between(
        column(rows, "market_order"),
        column(rows, "buy_probability"),
        0.5,
        step="post",
        facecolor="0.85",
        edgecolor=BLACK,
    )
    axes.set(xlabel="market orders", ylabel="buy probability", ylim=(0, 1))
    return figure


def _persistence(rows: Rows) -> Figure:
    figure, (axes,) = new_figure(height=4.8)
    draw_sweep(axes, rows, "tau")
    for row in rows[:: len(_TAUS)]:  # one of each policy
        axes.axhline(row["stationary_pnl"], 0, 0.03, color=colour(row["policy"]), linewidth=2)
    return figure


PLOTS = [
    Plot(
        "schedule",
        "One schedule with τ = 60. Lengths count market orders, and no policy sees it.",
        _schedule,
    ),
    Plot(
        "persistence",
        "PnL for each 100,000 events against the regimes' mean length. Marks on the left axis "
        "are each policy's PnL with no regimes. GLFT and A lose as regimes lengthen. Policies "
        "trained on regimes stay profitable, as does an A with a high inventory penalty.",
        _persistence,
    ),
    Plot(
        "regime_episode",
        "The first episode at τ = 60. Long regimes push A's inventory far from zero, against the "
        "price's drift; B stays near zero.",
        drawing.episode_figure,
    ),
]
