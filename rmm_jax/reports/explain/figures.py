"""The figures of an explanation."""

from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from rmm_jax.reports.maps import Map
from rmm_jax.support.plotting import BLACK, BLUE, GREEN, GREY, ORANGE, legend, new_figure

_COLOURS = {"bid": BLUE, "ask": ORANGE}
# Where the sides coincide, both must still show.
_DASHES, _DOT_SIZES = {"bid": "-", "ask": "--"}, {"bid": 6, "ask": 3.5}
_QUANTITIES = {
    "offset": "ticks behind the others' best",
    "size": "lots quoted",
    "take": "lots taken",
}
_FEWEST = 10  # decisions, for a mean to be drawn
_MOST_ACTIONS = 14
_PANEL_INCHES = 11.4


def response_figure(responses: pl.DataFrame, name: str, label: str) -> Figure:
    """The orders against one input. Only what this policy ever varies gets a panel."""
    shown = [
        quantity
        for quantity in _QUANTITIES
        if quantity == "offset" or responses[f"probed_{quantity}"].n_unique() > 1
    ]
    figure, (*panels, counts) = new_figure(len(shown) + 1, height=2.6, sharex=True)
    for side, colour in _COLOURS.items():
        rows = responses.filter(input=name, side=side)
        often = rows.filter(pl.col("decisions") >= _FEWEST)
        for panel, quantity in zip(panels, shown, strict=True):
            word = side if quantity != "take" else {"bid": "buys", "ask": "sells"}[side]
            probed = rows[f"probed_{quantity}"]
            panel.plot(rows["value"], probed, _DASHES[side], color=colour, label=word)
            panel.plot(often["value"], often[quantity], "o", color=colour, ms=_DOT_SIZES[side])
            panel.set(ylabel=_QUANTITIES[quantity])
    for panel in panels:
        legend(panel)
    met = responses.filter(input=name).group_by("value").agg(pl.col("decisions").sum())
    counts.vlines(met["value"], 0, met["decisions"] / met["decisions"].sum(), GREY, linewidth=5)
    counts.set(ylabel="share of decisions", ylim=0)
    for panel in (*panels, counts):
        panel.set(xlabel=label)
        panel.locator_params(axis="x", nbins=6, integer=bool((met["value"] % 1 == 0).all()))
    return figure


def with_few_actions(maps: list[Map]) -> list[Map]:
    """More colours could not be told apart, so the rarest actions share one."""
    labels, counts = np.unique(np.hstack([one.cells.ravel() for one in maps]), return_counts=True)
    kept = labels[np.argsort(-counts, kind="stable")[:_MOST_ACTIONS]]
    return [
        one._replace(cells=np.where(np.isin(one.cells, kept), one.cells, "other")) for one in maps
    ]


def episode_figure(decisions: pl.DataFrame) -> Figure:
    """Some consecutive rows of a trace, one above the other in time."""
    signals = [name for name in decisions.columns if name.startswith("signal:")]
    scored = [name for name in decisions.columns if name.startswith(("value:", "probability:"))]
    heights = [3, 1.5, 1, 1, 1] + [1] * len(signals) + [2] * bool(scored)
    figure, panels = new_figure(1, len(heights), sharex=True, height_ratios=heights)
    figure.set_size_inches(_PANEL_INCHES, 0.95 * sum(heights))
    prices, offsets, inventory, pnl, belief, *others = panels

    def steps(panel: Any, name: str, colour: str, **options: Any) -> None:
        options = {"color": colour, "linewidth": 1, "where": "post"} | options
        panel.step(decisions["decision"], decisions[name], **options)

    _draw_book(prices, decisions)
    for side, colour in _COLOURS.items():
        for order in _orders_of(decisions, side):
            steps(prices, order, colour, label=side if order == side else None)
            steps(offsets, f"{order}_offset", colour, linestyle=_DASHES[side])
    _draw_fills(prices, decisions)
    legend(prices, ncols=6, loc="lower right", bbox_to_anchor=(1, 0.97))
    steps(inventory, "inventory", BLACK)
    pnl.step(decisions["decision"] + 1, decisions["pnl"], BLACK, linewidth=1, where="post")
    steps(belief, "bias", GREEN, label="believed")
    if "true_bias" in decisions.columns:
        steps(belief, "true_bias", BLACK, label="true")
        legend(belief, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.85))
    for panel, name in zip(others, signals, strict=False):
        steps(panel, name, GREEN)
        panel.set(ylabel=name.replace(":", "\n"))
    if scored:
        _draw_scores(figure, others[-1], decisions, scored)
    offsets.set(ylabel="ticks behind\nothers' best")
    inventory.set(ylabel="inventory\n(lots)")
    pnl.set(ylabel="PnL")
    belief.set(ylabel="bias\n2p − 1")
    panels[-1].set(xlabel="decision")
    return figure


def _orders_of(decisions: pl.DataFrame, side: str) -> list[str]:
    return decisions.select(f"^{side}(_[0-9]+)?$").columns


def _draw_book(panel: Any, decisions: pl.DataFrame) -> None:
    bid, ask = decisions["best_bid"], decisions["best_ask"]
    shading = {"step": "post", "color": "0.9", "linewidth": 0, "label": "the others' spread"}
    panel.fill_between(decisions["decision"], bid, ask, **shading)
    panel.ticklabel_format(axis="y", useOffset=False, style="plain")
    panel.set(ylabel="price")


def _draw_fills(panel: Any, decisions: pl.DataFrame) -> None:
    """A fill is drawn at that decision's quote, and a take at the opposite best price."""
    took = pl.col("taken") > 0
    for side, opposite, traded, marker, its_take in (
        ("bid", "ask", "bought", "^", took & (pl.col("take") > 0)),
        ("ask", "bid", "sold", "v", took & (pl.col("take") < 0)),
    ):
        style = {"marker": marker, "color": _COLOURS[side], "edgecolors": BLACK, "zorder": 3}
        by_taking = pl.when(its_take).then("taken").otherwise(0)
        passive = decisions.filter(pl.col(traded) > by_taking)
        price = passive[side].fill_null(passive[f"best_{side}"])
        panel.scatter(passive["decision"] + 0.5, price, s=28, linewidths=0.5, label=traded, **style)
        takes = decisions.filter(its_take)
        if len(takes):
            style |= {"marker": "X", "label": f"{traded} by taking"}
            panel.scatter(takes["decision"], takes[f"best_{opposite}"], linewidths=0.5, **style)


def _draw_scores(figure: Figure, panel: Any, decisions: pl.DataFrame, names: list[str]) -> None:
    """For the actions that were taken most often, and then those that scored highest."""
    kind = names[0].partition(":")[0]
    scores = decisions.select(names).to_numpy()
    if kind == "value":  # the state's own value would swamp the gaps between its actions
        scores = scores - np.nanmax(scores, axis=1, keepdims=True)
    labels = np.array([name.partition(":")[2] for name in names])
    taken = decisions["action"].to_numpy()[:, None] == labels
    usual = np.nan_to_num(scores, nan=np.nanmin(scores)).mean(0)
    kept = np.sort(np.lexsort((-usual, -taken.sum(0)))[:_MOST_ACTIONS])
    numbers = decisions["decision"].to_numpy()
    edges = np.append(numbers, numbers[-1] + 1)
    lowest = np.nanquantile(scores[:, kept], 0.05) if kind == "value" else 0
    mesh = panel.pcolormesh(edges, np.arange(len(kept) + 1), scores[:, kept].T, vmin=lowest)
    when, which = np.nonzero(taken[:, kept])
    panel.scatter(numbers[when] + 0.5, which + 0.5, s=3, color=BLACK, linewidths=0)
    panel.set_yticks(np.arange(len(kept)) + 0.5, labels[kept], fontsize=7)
    panel.set(ylabel="action")
    title = "value less the best (ticks)" if kind == "value" else kind
    figure.colorbar(mesh, ax=panel, pad=0.01).set_label(title, fontsize=8)
