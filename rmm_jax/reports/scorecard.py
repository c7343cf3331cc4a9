"""The scorecard of a fitted market, as one page."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rmm_jax import __version__
from rmm_jax.calibration import likeness
from rmm_jax.calibration.scorecard import (
    FITTED,
    FLOOR,
    HELD_OUT,
    JUDGED,
    SANTA_FE,
    SOURCES,
    Scorecard,
)
from rmm_jax.calibration.split import Split
from rmm_jax.config.schema import Config
from rmm_jax.data.tape import clock
from rmm_jax.evaluation import page
from rmm_jax.evaluation.tables import Table, figure, to_its_error
from rmm_jax.support.plotting import BLACK, BLUE, GREY, ORANGE, image, new_figure

_LABELS = {
    FITTED: "fitted market",
    SANTA_FE: "Santa Fe book",
    HELD_OUT: "held-out tape",
    FLOOR: "fitting tape",
}
_STYLES: dict[str, dict[str, Any]] = {
    FITTED: {"color": BLUE},
    SANTA_FE: {"color": ORANGE},
    HELD_OUT: {"color": BLACK},
    FLOOR: {"color": GREY, "linestyle": "--"},
}


def verdict_table(summary: dict[str, Any]) -> Table:
    def row(title: str, cells: dict[str, str]) -> dict[str, str]:
        return {"": title, **{_LABELS[source]: cells.get(source, "") for source in SOURCES}}

    distances, correlations = {}, {}
    for source in JUDGED:
        distance, error = summary["mean_distance"][source], summary["mean_distance_se"][source]
        distances[source] = to_its_error(distance, error)
        correlations[source] = figure(summary["rank_correlation"][source], ".2f")
    at_best = {source: _a_lot(summary["earnings"][source]["at-best"]) for source in SOURCES}
    return [
        row("mean distance", distances),
        row("rank correlation", correlations),
        row("at-best, ticks a lot", at_best),
    ]


def render(card: Scorecard, split: Split, config: Config) -> str:
    summary = card.summary()
    fitted = sum(flow.events for flow in split.fitted)
    held_out = sum(flow.events for flow in split.held_out)
    start, end, until = map(clock, (split.start, split.end, split.until))
    parts = [
        page.paragraph(
            f"The market was fitted to {fitted:,} events from {start} to {end}, on "
            f"{len(split.fitted)} day(s). It is judged on the {held_out:,} from then to {until}, "
            "which it never saw. The Santa Fe book was calibrated on the same hours. The fitting "
            "tape itself is the floor: a market that copied it perfectly would still be that far "
            "from the held-out one."
        ),
        page.table("Against the held-out tape", verdict_table(summary)),
        page.paragraph(
            "A distance is half the L1 distance between two histograms: 0 if they are the same, "
            "and 1 if they do not overlap. The rank correlation is Spearman's, of the PnL of a "
            "dozen fixed policies. ± is a standard error; for a distance it covers only the "
            "held-out tape's luck."
        ),
        page.heading("The book and its events"),
        page.table("Distance from the held-out tape, and (mean)", _distances(card, summary)),
        page.picture(
            image(_histograms(card)),
            "The histograms behind those distances. Bins hold about equal shares of the fitting "
            "tape, and are labelled by their lower edges. Depth is ticks behind the best price.",
        ),
        page.heading("Prices and trades"),
        page.picture(
            image(_dynamics(card)),
            "Volatility against the lag at which it is measured; how long the signs of market "
            "orders persist; and how far the mid follows a market order.",
        ),
        page.heading("What fixed policies earn"),
        page.paragraph(
            "In five minutes, after closing the position, in ticks for each share of a lot. The "
            "lots traded are in brackets. On the tapes this is a backtest, in which nobody reacts "
            "to the maker."
        ),
        page.table("PnL (lots)", _earnings(card)),
        page.paragraph(f"Made by rmm_jax {__version__}."),
        page.settings(config),
    ]
    return page.page("Scorecard of a fitted market", parts)


def _a_lot(row: dict[str, Any]) -> str:
    if row["pnl_a_lot"] is None:
        return "no fills"
    return to_its_error(row["pnl_a_lot"], row["pnl_a_lot_se"])


def _distances(card: Scorecard, summary: dict[str, Any]) -> Table:
    def cell(fact: str, source: str) -> str:
        values, distance = card.samples[source][fact], summary["distances"][fact].get(source)
        mean = f"({values.mean():.3g})" if len(values) else "(none)"
        return mean if distance is None else f"{distance:.3f} {mean}"

    return _by_source("", summary["distances"], cell)


def _earnings(card: Scorecard) -> Table:
    def cell(name: str, source: str) -> str:
        row = card.earned[source][name]
        return f"{to_its_error(row.pnl, row.pnl_se)} ({row.lots:.1f})"

    return _by_source("policy", card.earned[HELD_OUT], cell)


def _by_source(heading: str, names: Iterable[str], cell: Callable[[str, str], str]) -> Table:
    """A row for each name, and a column for each source."""
    rows = []
    for name in names:
        cells = {_LABELS[source]: cell(name, source) for source in SOURCES}
        rows.append({heading: name, **cells})
    return rows


def _histograms(card: Scorecard) -> Figure:
    picture, panels = new_figure(2, 4, height=2.1)
    for axes, fact in zip(panels, card.samples[HELD_OUT], strict=True):
        edges = card.edges(fact)
        for source in SOURCES:
            shares = likeness.histogram(card.samples[source][fact], edges)
            axes.stairs(shares, baseline=None, label=_LABELS[source], **_STYLES[source])
        marks = np.unique(np.linspace(0, len(edges) - 1, 5).astype(int))
        labels = [f"{edge:z.1g}" if abs(edge) < 0.1 else f"{edge:z.3g}" for edge in edges[marks]]
        axes.set_xticks(marks + 1, labels)
        axes.set(xlabel=fact, ylabel="share", ylim=(0, None))
    return _with_legend(picture, panels[0])


def _dynamics(card: Scorecard) -> Figure:
    picture, (volatility, signs, response) = new_figure(3)
    for source in SOURCES:
        flows = card.flows[source]
        style = {"marker": ".", "label": _LABELS[source], **_STYLES[source]}
        volatility.plot(likeness.LAG_SECONDS, likeness.signature(flows), **style)
        signs.plot(likeness.SIGN_LAGS, likeness.sign_memory(flows), **style)
        response.plot(likeness.LAG_SECONDS, likeness.response(flows), **style)
    volatility.set(xlabel="lag (seconds)", ylabel="volatility (ticks / √s)")
    signs.set(xlabel="lag (market orders)", ylabel="autocorrelation of signs")
    response.set(xlabel="seconds after the order", ylabel="move of the mid (ticks)")
    for axes in (volatility, signs, response):
        axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        axes.set(xscale="log")
    return _with_legend(picture, volatility)


def _with_legend(picture: Figure, axes: Any) -> Figure:
    picture.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return picture
