"""Flows that B never trained on, and what the bandit makes of them."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from rmm_jax.env.build import env_params
from rmm_jax.evaluation.batch import run_episodes
from rmm_jax.evaluation.statistics import lower_tail, summarise
from rmm_jax.markets.interface import Scenario
from rmm_jax.reports.paper import drawing
from rmm_jax.reports.paper.claims import Claim, bootstrap, mean, percent
from rmm_jax.reports.paper.lab import Lab, Measurements, Plot, Rows, column, grouped, rows_of
from rmm_jax.support.files import read_csv
from rmm_jax.support.plotting import PINK, legend, new_figure

TITLE = "Stress, and the bandit"
_THEIR_EPISODES = 50


class _Pnl(NamedTuple):
    mean: float
    sd: float

    @property
    def error(self) -> float:
        return float(self.sd / _THEIR_EPISODES**0.5)


class _Stated(NamedTuple):
    """The paper's three percentages for one flow, and the authors' corrected PnL."""

    fall_of_b: float
    gain_of_c: float
    ratio_of_sds: float
    b: _Pnl
    c: _Pnl


_STATED = {
    "random": _Stated(6.9, 16, 70, b=_Pnl(11.83, 2.38), c=_Pnl(13.52, 1.79)),
    "correlated": _Stated(16.4, 17, 76, b=_Pnl(11.04, 2.44), c=_Pnl(12.87, 1.83)),
}


def measure(lab: Lab) -> Measurements:
    def pnl(policy: str, flow: str) -> np.ndarray:
        return lab.pnl(policy, flow, lab.longest, paper_events=500_000)

    home = pnl("B", "regime:60")
    rows: Rows = []
    summary: Rows = []
    claims = []
    for flow in _STATED:
        b, c = pnl("B", flow), pnl("C", flow)
        shown = {"B": b, "B, regime:60": home, "C": c, "best": pnl("best", flow)}
        for name, values in shown.items():
            rows += rows_of(flow=flow, policy=name, episode=np.arange(len(b)), pnl=values)
            summary.append({"flow": flow, "policy": name, **summarise(values)})
        claims += _claims(flow, home, b, c)

    arms = _replayed_arms(lab)
    correlation = bootstrap(_rank_correlation, column(arms, "weight"), -column(arms, "score"))
    claims.append(
        Claim(
            "The bandit favours the hard scenarios: the rank correlation of weight and loss on "
            "fresh episodes",
            *correlation,
        )
    )
    history = []
    for row in read_csv(lab.folders["C"] / "metrics.csv"):
        history.append({name: row[name] for name in row if name.startswith(("step", "bandit"))})
    return Measurements(
        {"stress": rows, "stress_summary": summary, "bandit_weights": history, "bandit_arms": arms},
        claims,
    )


def _claims(flow: str, home: np.ndarray, b: np.ndarray, c: np.ndarray) -> list[Claim]:
    """From the PnL of B and of C in `flow`, and of B at `home` in the flow that it trained on."""
    stated = _STATED[flow]
    return [
        Claim(
            f"B's PnL on {flow}",
            *mean(b),
            corrected=stated.b.mean,
            their_error=stated.b.error,
            better=1,
        ),
        Claim(
            f"B's fall from regime:60 to {flow}, in %",
            *percent(home - b, home),
            paper=stated.fall_of_b,
            better=-1,
        ),
        Claim(
            f"B's lower tail is worse on {flow}: the fall in its worst 5%",
            *bootstrap(lambda x, y: lower_tail(x) - lower_tail(y), home, b),
        ),
        Claim(
            f"C's PnL on {flow}",
            *mean(c),
            corrected=stated.c.mean,
            their_error=stated.c.error,
            better=1,
        ),
        Claim(
            f"C's gain over B on {flow}, in %",
            *percent(c - b, b),
            paper=stated.gain_of_c,
            corrected=100 * (stated.c.mean / stated.b.mean - 1),
            better=1,
        ),
        Claim(
            f"C's sd on {flow}, in % of B's",
            *percent(c, b, of=np.std, by=np.std),
            paper=stated.ratio_of_sds,
            corrected=100 * stated.c.sd / stated.b.sd,
            better=-1,
        ),
    ]


def _replayed_arms(lab: Lab) -> Rows:
    """C's score on each scenario of its final pool, in episodes that the bandit never saw."""
    arms, config = read_csv(lab.folders["C"] / "bandit.csv"), lab.trained["C"].record.config
    repeats = 4 if lab.quick else 16

    def for_each_episode(name: str, dtype: type) -> Any:
        return column(arms, name).astype(dtype).repeat(repeats)

    family = for_each_episode("family", np.int32)
    key = (for_each_episode("key_0", np.uint32), for_each_episode("key_1", np.uint32))
    result = run_episodes(
        lab.policy("C"),
        env_params(config, config.C.flows),
        len(family),
        lab.seed,
        scenarios=Scenario(family, key),
    ).result
    score = (result.pnl - result.penalties).reshape(-1, repeats).mean(1)
    return rows_of(arm=np.arange(len(arms)), weight=column(arms, "weight"), score=score)


def _rank_correlation(a: np.ndarray, b: np.ndarray) -> float:
    return float(stats.spearmanr(a, b).statistic) if np.ptp(a) and np.ptp(b) else 0.0


def _stress(rows: Rows) -> Figure:
    figure, axes = new_figure(2, sharey=True, sharex=True, height=3.6)
    for panel, (flow, flow_rows) in zip(axes, grouped(rows, "flow").items(), strict=True):
        for episodes, style in drawing.by_policy(flow_rows):
            panel.ecdf(column(episodes, "pnl"), **style)
        panel.axhspan(0, 0.05, color="0.9", zorder=0)
        panel.set(title=flow, xlabel=drawing.PNL)
    axes[0].set(ylabel="share of episodes below")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _weights(rows: Rows) -> Figure:
    figure, (axes,) = new_figure()
    for name, dashes in (("max", "-"), ("median", "--"), ("min", ":")):
        axes.plot(
            column(rows, "step"),
            100 * column(rows, f"bandit_{name}_weight"),
            dashes,
            color=PINK,
            label=name,
        )
    axes.set(xlabel="gradient step of stage C", ylabel="an arm's weight (%)", ylim=(0, None))
    legend(axes)
    return figure


def _arms(rows: Rows) -> Figure:
    figure, (axes,) = new_figure()
    axes.plot(column(rows, "score"), 100 * column(rows, "weight"), ".", color=PINK)
    axes.set(
        xlabel="C's mean score on the scenario, in fresh episodes (ticks)",
        ylabel="final weight (%)",
    )
    return figure


PLOTS = [
    Plot(
        "stress",
        "PnL for each 500,000 events under the two stress flows, beside B's own result on "
        "regime:60. The grey band is the worst 5%; further right is better.",
        _stress,
    ),
    Plot(
        "bandit_weights",
        "The bandit's weights start uniform and spread as its two schedules run. A refresh "
        "replaces the easiest tenth of the pool.",
        _weights,
    ),
    Plot(
        "bandit_arms",
        "Each scenario of the final pool, replayed. If the bandit works, the heavy arms are on "
        "the left.",
        _arms,
    ),
]
