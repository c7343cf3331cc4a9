"""The report as one page that needs no other file."""

import base64
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from rmm_jax import __version__
from rmm_jax.evaluation.tables import study_tables
from rmm_jax.reports.paper.claims import RULE, Claim
from rmm_jax.reports.paper.lab import Lab, Plot
from rmm_jax.support.files import read_csv

_PAPER = "Deep Learning of Robust Market Making under Regime-Switching Order Flow"
_QUICK = """<p><strong>Quick run:</strong> long episodes are cut short and their PnL is scaled up,
so errors are wide and verdicts rough.</p>"""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 60rem; margin: auto; padding: 1rem; overflow-wrap: break-word; }
h1 { line-height: 1.2; } h2 { margin-top: 2.5rem; }
.wide, pre { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: .875rem; margin-bottom: 1rem; }
th, td { text-align: left; padding: .25rem .5rem; border-bottom: 1px solid #ddd; }
td { font-variant-numeric: tabular-nums; } caption { text-align: left; font-weight: 600; }
table:not(#claims) td { white-space: nowrap; }
.group th { background: #f2f2f2; }
.better { color: #005a8f; font-weight: 600; } .differs { color: #a84300; font-weight: 600; }
figure { margin: 1.5rem 0; } img { max-width: 100%; } figcaption { font-size: .9rem; color: #444; }
@media (max-width: 30rem) { table { font-size: .75rem; } th, td { padding: .2rem; } }
"""


class Section(NamedTuple):
    name: str
    title: str
    claims: list[Claim]
    plots: list[Plot]
    tables: list[str]
    hardware: str
    seconds: int


def render(lab: Lab, sections: Sequence[Section], out: Path) -> str:
    verdicts = Counter(claim.verdict for section in sections for claim in section.claims)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Robust market making: a reproduction</title><style>{_STYLE}</style></head><body>
<h1>Robust market making: a reproduction</h1>
<p>The results of Felipe Moret and Fabrizio Lillo, <cite>{_PAPER}</cite>, beside those of rmm_jax.
Of {verdicts.total()} claims, {verdicts["agrees"]} agree,
{verdicts["better"]} are better and {verdicts["differs"]} differ.</p>
{_QUICK * lab.quick}
{_claims(sections)}
<p>{escape(RULE)} PnL is in currency, and ± is a standard error.</p>
{"".join(_section(section, out) for section in sections)}
{_provenance(lab, sections)}
</body></html>
"""


def _claims(sections: Sequence[Section]) -> str:
    body = ""
    for section in sections:
        link = f'<a href="#{section.name}">{escape(section.title)}</a>'
        body += f'<tr class="group"><th colspan="4">{link}</th></tr>\n'
        for claim in section.claims:
            cells = "".join(f"<td>{escape(cell)}</td>" for cell in list(claim.row().values())[:-1])
            body += f'<tr>{cells}<td class="{claim.verdict}">{claim.verdict}</td></tr>\n'
    head = "<tr><th>claim</th><th>authors</th><th>ours</th><th>verdict</th></tr>"
    return f'<div class="wide"><table id="claims">{head}\n{body}</table></div>'


def _section(section: Section, out: Path) -> str:
    html = f'<h2 id="{section.name}">{escape(section.title)}</h2>\n'
    for plot in section.plots:
        image, caption = (
            base64.b64encode((out / f"{plot.name}.png").read_bytes()).decode(),
            escape(plot.caption),
        )
        html += f'<figure><img alt="{caption}" src="data:image/png;base64,{image}">'
        html += f"<figcaption>{caption} <code>{plot.name}.csv</code></figcaption></figure>\n"
        if plot.name.startswith("stored_"):
            html += "".join(
                _table(*item) for item in study_tables(read_csv(out / f"{plot.name}.csv")).items()
            )
    undrawn = [
        table for table in section.tables if table not in {plot.name for plot in section.plots}
    ]
    return html + "".join(
        _table(f"{table}.csv", read_csv(out / f"{table}.csv")) for table in undrawn
    )


def _provenance(lab: Lab, sections: Sequence[Section]) -> str:
    sizes = ", ".join(
        f"{size.episodes:,} × {size.events:,}" for size in (lab.short, lab.long, lab.longest)
    )
    policies = [
        {
            "policy": name,
            "training seed": t.record.seed,
            "version": t.record.version,
            "SHA-256": lab.checksums[name][:12],
            "command": t.record.command,
        }
        for name, t in lab.trained.items()
    ]
    machines = " and ".join(dict.fromkeys(section.hardware for section in sections))
    return f"""<h2>How this was made</h2>
<p>rmm_jax {__version__}, in {sum(section.seconds for section in sections)} s on {escape(machines)}.
Evaluation seed {lab.seed}; episodes × events: {sizes}.
Policies other than these three are the shipped ones.</p>
{_table("Policies", policies)}
<details><summary>Configuration</summary><pre>{escape(tomli_w.dumps(asdict(lab.config)))}</pre></details>"""


def _table(title: str, rows: Sequence[Mapping[str, Any]]) -> str:
    def cells(tag: str, values: Any) -> str:
        texts = (f"{value:.4g}" if isinstance(value, float) else str(value) for value in values)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    body = "".join(cells("td", row.values()) for row in rows)
    head = f"<caption>{escape(title)}</caption>" + cells("th", rows[0])
    return f'<div class="wide"><table>{head}{body}</table></div>\n'
