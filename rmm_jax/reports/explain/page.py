"""An explanation as one page, and its frames as CSV."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl
from matplotlib.figure import Figure

from rmm_jax.config.checks import require_whole
from rmm_jax.evaluation import page
from rmm_jax.reports.explain import figures
from rmm_jax.reports.explain.result import Findings
from rmm_jax.reports.maps import action_maps, value_maps
from rmm_jax.support.files import staged, write_atomically, write_frame
from rmm_jax.support.plotting import image

_CLOSE_UP, _BEFORE_THE_FILL, _MOST_LISTED = 100, 20, 1000  # decisions
_NOT_LISTED = ("episode", "day", "start", "true_bias", "^value:.*$", "^probability:.*$")


def write_report(found: Findings, out: Path, episode: int) -> Path:
    require_whole("the episode to show", episode, 0, len(found.episodes()) - 1)
    parts = [
        page.paragraph(f"From {found.title}."),
        page.bullets(found.notes) if found.notes else "",
        *_importance(found),
        *_responses(found),
        *_maps(found),
        *_episode(found, episode),
        page.settings(found.config),
    ]
    with staged(out) as stage:
        write_atomically(stage / "report.html", page.page(f"Why {found.name} acts", parts))
        for name in ("trace", "importance", "responses"):
            write_frame(stage / f"{name}.csv", getattr(found, name))
    return out / "report.html"


def _importance(found: Findings) -> Iterator[str]:
    yield page.heading("Which inputs matter most")
    yield page.paragraph(
        "Each input in turn is replaced by its value at another decision, drawn at random, and the "
        "policy is asked again. A decision has changed if any offset from the best prices, any "
        "size or the take differs. This tells what the policy reads, and not what earns money. An "
        "input that seldom varied in these episodes ranks low. The place in the queue covers which "
        "orders the maker has, how far back they are, and what is ahead of them. The price "
        "level moves all prices alike, and the random key is that of a policy that draws lots."
    )
    if ranking := found.ranking():
        yield page.table("± a standard error over episodes; the ticks are a mean", ranking)
    yield page.paragraph(found.footnote())


def _responses(found: Findings) -> Iterator[str]:
    yield page.heading("What it does against each input")
    yield page.paragraph(
        "Lines are what the policy would ask for with that input alone changed, and all else, its "
        "memory included, as it was. Dots are what it did ask for, so they also show the inputs "
        "that move along with this one. Both are means, over all of a side's orders, and a "
        "negative offset is inside the spread. Where the grey bars end, a line is extrapolation."
    )
    unread = found.importance.filter(pl.col("changed") == 0)["input"].to_list()
    for name, label in found.labels.items():
        caption = f"Against {name}." + (" Changing it changed no decision." * (name in unread))
        yield _picture(figures.response_figure(found.responses, name, label), caption)


def _maps(found: Findings) -> Iterator[str]:
    if found.action_maps or found.value_maps:
        yield page.heading("Two inputs at once")
    if found.action_maps:
        yield _picture(
            action_maps(figures.with_few_actions(found.action_maps)),
            "The commonest action over 64 states, with two inputs set and the rest as they were. "
            "Here offsets count from best prices that include the maker's own orders. A slash "
            "parts a side's orders, and a third number is the lots taken.",
        )
    if found.value_maps:
        caption = "The return that the network expects, averaged over 64 states."
        yield _picture(value_maps(found.value_maps), caption)


def _episode(found: Findings, number: int) -> Iterator[str]:
    decisions = found.trace.filter(episode=number)
    totals = found.episodes().row(number, named=True)
    when = f", from {totals['start']} on {totals['day']}" if "day" in totals else ""
    unit = "price × shares" if when else "currency for each share of a lot"
    yield page.heading(f"Episode {number}, decision by decision")
    yield page.paragraph(
        f"{len(decisions):,} decisions{when}. It traded {totals['lots_traded']:g} lots, for a PnL "
        f"of {totals['pnl']:,.6g} ({unit}, after fees and closing)."
    )
    legend = " Dots mark the actions taken." if "action" in decisions.columns else ""
    yield _picture(figures.episode_figure(decisions), f"The whole episode.{legend}")
    if len(decisions) > _CLOSE_UP:
        first_fill = (decisions["bought"] + decisions["sold"] > 0).arg_max() or 0
        first = min(max(first_fill - _BEFORE_THE_FILL, 0), len(decisions) - _CLOSE_UP)
        caption = f"A close-up of decisions {first:,} to {first + _CLOSE_UP - 1:,}."
        yield _picture(figures.episode_figure(decisions.slice(first, _CLOSE_UP)), caption)

    listed = decisions.head(_MOST_LISTED).select(pl.exclude(_NOT_LISTED))
    # As text, since a table would round a price to four figures.
    as_text = listed.with_columns(pl.col(pl.Float32).round_sig_figs(5)).cast(pl.String)
    title = f"The first {len(listed):,} decisions; trace.csv has them all"
    table = page.table("Fills and PnL run to the next decision", as_text.fill_null("").to_dicts())
    yield page.folded(title, [table])


def _picture(figure: Figure, caption: str) -> str:
    return page.picture(image(figure), caption)
