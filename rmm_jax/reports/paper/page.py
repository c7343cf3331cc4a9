"""The paper's report: a summary and a picture first, then each study with its claims."""

from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from rmm_jax import __version__
from rmm_jax.evaluation import page
from rmm_jax.evaluation.tables import study_tables
from rmm_jax.reports.paper.claims import RULE, Claim
from rmm_jax.reports.paper.lab import Lab, Plot
from rmm_jax.support.files import read_csv
from rmm_jax.support.plotting import BLUE, GREY, ORANGE, RED, image, legend, new_figure

_INTRODUCTION = (
    "Felipe Moret and Fabrizio Lillo, in “Deep Learning of Robust Market Making under "
    "Regime-Switching Order Flow”, train a market maker in three stages. A learns in balanced "
    "order flow. B also meets regimes of buying and of selling. C practises on the regimes that it "
    "finds hardest. They compare these with quoting at the best prices (at-best) and with the "
    "formula of Guéant, Lehalle and Fernandez-Tapia (GLFT). This page reruns their studies."
)
_QUICK = (
    "Quick run: long episodes are cut short and their PnL is scaled up, so errors are wide and "
    "verdicts rough."
)
_HEADLINES = ("B's PnL under regimes", "C's PnL on random", "C's PnL on correlated")
_VERDICTS = {"agrees": GREY, "better": BLUE, "differs": RED, "unsettled": ORANGE}


class Section(NamedTuple):
    name: str
    title: str
    claims: list[Claim]
    plots: list[Plot]
    tables: list[str]
    hardware: str
    seconds: int


def render(lab: Lab, sections: Sequence[Section], out: Path) -> str:
    claims = [claim for section in sections for claim in section.claims]
    verdicts = Counter(claim.verdict for claim in claims)
    tally = (
        f"Of {verdicts.total()} claims, {verdicts['agrees']} agree, {verdicts['better']} are "
        f"better, {verdicts['differs']} differ and {verdicts['unsettled']} are unsettled."
    )
    headlines = [
        "{claim}: {ours} here, and {authors} for the authors.".format(**claim.row())
        for claim in claims
        if claim.text in _HEADLINES
    ]
    links = (f'<a href="#{section.name}">{escape(section.title)}</a>' for section in sections)
    parts = [
        page.paragraph(_INTRODUCTION),
        page.paragraph(f"{tally} {_QUICK}" if lab.quick else tally),
        page.bullets(headlines),
        page.picture(image(verdicts_figure(sections)), "How each study's claims came out."),
        page.heading("What counts as agreeing"),
        page.paragraph(f"{RULE} PnL is in currency. Each figure is rounded to its standard error."),
        f"<p>The studies: {' · '.join(links)}</p>",
    ]
    for section in sections:
        parts += _section(section, out)
    parts += _provenance(lab, sections)
    return page.page("Robust market making: a reproduction", parts)


def verdicts_figure(sections: Sequence[Section]) -> Figure:
    figure, (axes,) = new_figure(height=1.2 + 0.25 * len(sections))
    titles = [section.title for section in sections]
    tallies = [Counter(claim.verdict for claim in section.claims) for section in sections]
    left = [0] * len(sections)
    for verdict, colour in _VERDICTS.items():
        counts = [tally[verdict] for tally in tallies]
        axes.barh(titles, counts, left=left, color=colour, label=verdict)
        left = [before + count for before, count in zip(left, counts, strict=True)]
    axes.invert_yaxis()
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="claims")
    legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _claims(claims: Sequence[Claim]) -> str:
    body = "<tr><th>claim</th><th>authors</th><th>ours</th><th>verdict</th></tr>\n"
    for claim in claims:
        row = claim.row()
        cells = "".join(f"<td>{escape(row[name])}</td>" for name in ("claim", "authors", "ours"))
        body += f'<tr>{cells}<td class="{claim.verdict}">{claim.verdict}</td></tr>\n'
    return f'<div class="wide"><table class="claims">{body}</table></div>'


def _section(section: Section, out: Path) -> list[str]:
    parts = [page.heading(section.title, section.name), _claims(section.claims)]
    for plot in section.plots:
        png = (out / f"{plot.name}.png").read_bytes()
        parts.append(page.picture(png, f"{plot.caption} ({plot.name}.csv)"))
        if plot.name.startswith("stored_"):
            tables = study_tables(read_csv(out / f"{plot.name}.csv"))
            parts += [page.table(title, table) for title, table in tables.items()]
    drawn = {plot.name for plot in section.plots}
    for name in section.tables:
        if name not in drawn:
            parts.append(page.table(f"{name}.csv", read_csv(out / f"{name}.csv")))
    return parts


def _provenance(lab: Lab, sections: Sequence[Section]) -> list[str]:
    sizes = ", ".join(f"{s.episodes:,} × {s.events:,}" for s in (lab.short, lab.long, lab.longest))
    policies = [
        {
            "policy": name,
            "training seed": trained.record.seed,
            "version": trained.record.version,
            "SHA-256": lab.checksums[name][:12],
            "command": trained.record.command,
        }
        for name, trained in lab.trained.items()
    ]
    machines = " and ".join(dict.fromkeys(section.hardware for section in sections))
    return [
        page.heading("How this was made"),
        page.paragraph(
            f"rmm_jax {__version__}, in {sum(section.seconds for section in sections)} s on "
            f"{machines}. Evaluation seed {lab.seed}; episodes × events: {sizes}. Policies other "
            "than these three are the shipped ones."
        ),
        page.table("Policies", policies),
        page.settings(lab.config),
    ]
