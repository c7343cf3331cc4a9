"""The report of a tuning: one page, its summary as JSON, and its trials as CSV."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rmm_jax.backtesting.days import coverage
from rmm_jax.backtesting.figures import label_some
from rmm_jax.backtesting.report import portfolio_subject, signal_table, signal_warnings, subject
from rmm_jax.data.tape import clock
from rmm_jax.evaluation import page
from rmm_jax.evaluation.tables import figure
from rmm_jax.support.files import staged, write_atomically, write_csv, write_json
from rmm_jax.support.plotting import BLUE, GREY, ORANGE, image, legend, new_figure
from rmm_jax.tuning.findings import FEWEST_WITH_A_FILL, TuningResult

FORMAT_VERSION = 1


def write_report(found: TuningResult, out: Path) -> Path:
    trials = (
        dict(zip(found.parameters, values, strict=True)) | {"mean pnl": mean}
        for values, mean in zip(found.candidates.tolist(), found.means.tolist(), strict=True)
    )
    with staged(out) as stage:
        write_json(stage / "tuning.json", {"format_version": FORMAT_VERSION, **found.summary()})
        write_csv(stage / "trials.csv", trials)
        write_atomically(stage / "report.html", _render(found))
    return out / "report.html"


def _render(found: TuningResult) -> str:
    parts = [
        page.paragraph(found.verdict),
        *signal_warnings(found.signals),
        page.table(*found.table()),
        *_instruments(found),
        page.picture(
            image(_walk(found)),
            "What each fold's choice made on the next block, beside what its own search promised.",
        ),
        page.paragraph(
            "Each fold searches all the episodes before it, with never quoting among the "
            "candidates. Only the later blocks count: a figure in sample is the best of many "
            "tries, and so is partly luck. Evidence needs a mean above zero at one-sided 5%, by a "
            f"studentised block bootstrap, and {FEWEST_WITH_A_FILL} episodes with a fill. Over "
            "several days, the days' sums must pass too, by the test that flips their signs. It is "
            "evidence for the rule and not for a signal, and each further run on the same data is "
            "another try."
        ),
        page.heading("A plateau or a spike?"),
        page.picture(
            image(_parameters(found)),
            "Each candidate's PnL on all episodes, in sample; the worst quarter is cut off. Trust "
            "a broad top more than a lone point, and widen a range whose best lies at its end.",
        ),
        page.paragraph(
            f"The probability of backtest overfitting is {figure(found.overfitting, '.0%')}. That "
            f"is how often the best of {found.surveyed} evenly spread candidates, on half of the "
            "episodes, is no better than their median on the other half. Near 50%, the ranking is "
            "noise. A low figure says that it is stable, and not that the best makes money."
        ),
    ]
    if found.signals:
        parts += [page.heading("The signals"), signal_table(found.signals)]
    parts += [
        page.heading("The data"),
        page.paragraph(f"The tuning {coverage(found.days)}."),
    ]
    if found.latency is not None:
        parts.append(page.paragraph(f"The delays varied, with {found.latency}."))
    parts.append(page.settings(found.config))
    title = portfolio_subject(found.days) if found.instruments else subject(found.days)
    return page.page(f"Tuning: {title}", parts)


def _instruments(found: TuningResult) -> list[str]:
    if not found.instruments:
        return []
    return [
        page.table("Out of sample, by instrument", found.instrument_table()),
        page.paragraph(
            "One rule plays every instrument. Money is added as it is, so the sum takes one "
            "currency for all. The configuration below is the first instrument's."
        ),
    ]


def _walk(found: TuningResult) -> Figure:
    picture, (axes,) = new_figure(height=2.8)
    lengths = [len(fold.pnl) for fold in found.folds]
    promised = np.repeat([fold.in_sample_pnl for fold in found.folds], lengths)
    axes.plot(np.cumsum([0, *promised]), "--", color=GREY, label="promised in sample")
    axes.plot(np.cumsum([0, *found.pnl]), color=BLUE, label="made out of sample")
    held_out = found.starts[-len(found.pnl) :]
    block_starts = np.cumsum([0, *lengths[:-1]]).tolist()
    labels = [f"{clock(second)}\n{day}" for day, second in (held_out[k] for k in block_starts)]
    label_some(axes, block_starts, labels)
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(ylabel="PnL so far (currency)", xlabel="the start of each block")
    legend(axes)
    return picture


def _parameters(found: TuningResult) -> Figure:
    columns = min(len(found.parameters), 3)
    picture, axes = new_figure(columns, math.ceil(len(found.parameters) / columns), sharey=True)
    low = min(np.quantile(found.means, 0.25), 0)
    high = max(found.means.max(), 0)
    surveyed, searched = slice(found.surveyed), slice(found.surveyed, None)
    for panel, name, values in zip(axes, found.parameters, found.candidates.T, strict=False):
        for rows, colour, label in (
            (surveyed, BLUE, "spread evenly"),
            (searched, ORANGE, "searched"),
        ):
            panel.plot(values[rows], found.means[rows], ".", ms=3, color=colour, label=label)
        panel.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        panel.set(xlabel=name, ylim=(low, high + 0.1 * (high - low) + 1e-12))
    for spare in axes[len(found.parameters) :]:
        spare.set_visible(False)
    axes[0].set(ylabel="PnL in an episode")
    picture.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    return picture
