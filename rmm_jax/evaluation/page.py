"""Building one HTML page that needs no other file. Every text that goes in is escaped."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from html import escape
from typing import Any, NamedTuple

import tomli_w

from rmm_jax.config.schema import Config, Unset

_LONG = 30  # letters, beyond which a cell may wrap
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 70rem; margin: auto; padding: 1rem; overflow-wrap: break-word; }
h1 { line-height: 1.2; } h2 { margin-top: 2.5rem; }
.wide, pre { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: .875rem; margin-bottom: 1rem; }
th, td { text-align: left; padding: .25rem .5rem; border-bottom: 1px solid #ddd; }
td { font-variant-numeric: tabular-nums; } caption { text-align: left; font-weight: 600; }
table:not(.claims) td { white-space: nowrap; }
table:not(.claims) .long { white-space: normal; overflow-wrap: anywhere; min-width: 8rem; }
p, li, figcaption { max-width: 60rem; }
.better { color: #005a8f; font-weight: 600; } .differs { color: #a84300; font-weight: 600; }
figure { margin: 1.5rem 0; } img { max-width: 100%; } figcaption { font-size: .9rem; color: #444; }
@media (max-width: 30rem) { table { font-size: .75rem; } th, td { padding: .2rem; } }
"""


class Link(NamedTuple):
    """It may be a table's cell."""

    text: str
    target: str


def page(title: str, parts: Iterable[str]) -> str:
    body = "\n".join(parts)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1>
{body}
</body></html>
"""


def heading(text: str, anchor: str = "") -> str:
    if anchor:
        return f'<h2 id="{escape(anchor)}">{escape(text)}</h2>'
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def link(to: Link) -> str:
    return f'<a href="{escape(to.target)}">{escape(to.text)}</a>'


def bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def picture(png: bytes, caption: str) -> str:
    source, text = f"data:image/png;base64,{base64.b64encode(png).decode()}", escape(caption)
    return f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'


def table(title: str, rows: Sequence[Mapping[str, Any]]) -> str:
    head = f"<caption>{escape(title)}</caption>" + _row("th", rows[0].keys())
    body = "".join(_row("td", row.values()) for row in rows)
    return f'<div class="wide"><table>{head}{body}</table></div>\n'


def folded(title: str, parts: Iterable[str]) -> str:
    return f"<details><summary>{escape(title)}</summary>{''.join(parts)}</details>"


def settings(config: Config) -> str:
    tables = {}
    for section, values in asdict(config).items():
        tables[section] = {
            name: value for name, value in values.items() if not isinstance(value, Unset)
        }
    text = escape(tomli_w.dumps(tables))
    return folded("Configuration", [f"<pre>{text}</pre>"])


def _row(tag: str, values: Iterable[Any]) -> str:
    cells = []
    for value in values:
        if isinstance(value, Link):
            cells.append(f"<{tag}>{link(value)}</{tag}>")
            continue
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        opening = f'{tag} class="long"' if len(text) > _LONG else tag
        cells.append(f"<{opening}>{escape(text)}</{tag}>")
    return f"<tr>{''.join(cells)}</tr>"
