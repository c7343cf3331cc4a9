"""What `rmm inspect` shows: its tables, and its page."""

from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.data.checks import CHECKS
from rmm_jax.data.inspection import Inspection, Sketch
from rmm_jax.data.tape import clock
from rmm_jax.evaluation import page
from rmm_jax.support.files import write_atomically

Rows = list[dict[str, str]]
_MOST_LABELS = 8


def tables(found: Inspection) -> dict[str, Rows]:
    """By their titles. Some may be empty."""
    files = [entry.summary() for entry in found.plan.entries]
    clock_name = found.plan.zone or "the files' own clock"
    return {
        "The plan": [_file_row(file) for file in files],
        f"The days ({clock_name})": [_day_row(day) for day in found.days],
        "The checks": _check_rows(found.days),
    }


def remarks(found: Inspection) -> list[str]:
    """The columns that were taken, the choices that were made, and what is wrong."""
    files: dict[str, list[str]] = {}
    for entry in found.plan.entries:
        columns = ", ".join(f"{role}={name or 'the index'}" for role, name in entry.columns.items())
        for text in (f"columns {columns}" if columns else "", *entry.notes):
            files.setdefault(text, []).append(str(entry.source))
    lines = [
        f"{names[0]}{f' and {len(names) - 1} more' if len(names) > 1 else ''}: {text}"
        for text, names in files.items()
        if text
    ]
    met: dict[str, int] = {}
    for day in found.days:
        for what, count in day["notes"].items():
            met[what] = met.get(what, 0) + count
    lines += found.notes + [f"{what}: {count:,}" for what, count in met.items()]
    lines += [f"warning: {warning}" for warning in found.warnings]
    return lines + [f"a backtest would refuse: {refusal}" for refusal in found.refusals]


def _file_row(file: dict[str, Any]) -> dict[str, str]:
    return {
        "file": file["path"],
        "format": file["format"],
        "holds": file["holds"],
        "instrument": file["instrument"] or "",
        "clocks": ", ".join(file["clocks"]),
        "from": file["first"] or "",
        "to": file["last"] or "",
        "used": "yes" if file["used"] else "no",
    }


def _day_row(day: dict[str, Any]) -> dict[str, str]:
    def usual(name: str) -> str:
        return "" if day[name] is None else np.format_float_positional(day[name], 8, trim="-")

    return {
        "day": day["day"],
        "hours": f"{day['first']}–{day['last']}",
        "events": f"{day['events']:,}",
        "trades": f"{day['trades']:,}",
        "levels": str(day["levels"]),
        "tick": usual("tick_size"),
        "price": usual("usual_price"),
        "spread (ticks)": usual("usual_spread_ticks"),
        "size at best": usual("usual_size_at_the_best"),
        "trade": usual("usual_trade"),
        "episodes": f"{day['episodes']:,}",
    }


def _check_rows(days: list[dict[str, Any]]) -> Rows:
    rows, units = [], {check.name: check.unit for check in CHECKS}
    for name in dict.fromkeys(name for day in days for name in day["checks"]):
        results = [day["checks"][name] for day in days if name in day["checks"]]
        shares = [result["share"] for result in results if "share" in result]
        rows.append(
            {
                "check": name,
                "found": f"{sum(r['count'] for r in results):,.0f} {units[name]}".strip(),
                "days": f"{sum(result['count'] > 0 for result in results)} of {len(days)}",
                "on the worst day": f"{max(shares):.1%}" if shares else "",
            }
        )
    return rows


def write_page(found: Inspection, folder: Path) -> Path:
    symbol = next((day["symbol"] for day in found.days if day["symbol"]), "")
    parts = [page.bullets(remarks(found))]
    if found.sketches:
        caption = "Each day's mid, spread and activity. Holes, which are never played, are shaded."
        parts.append(page.picture(_picture(found.sketches), caption))
    parts += [page.table(title, rows) for title, rows in tables(found).items() if rows]
    path = folder / "report.html"
    write_atomically(path, page.page(f"What was read{f' of {symbol}' if symbol else ''}", parts))
    return path


def _picture(sketches: list[Sketch]) -> bytes:
    """The days stand side by side, without their nights."""
    from rmm_jax.support import plotting  # Matplotlib is slow to load

    figure, (price, spread, activity) = plotting.new_figure(rows=3, height=1.9, sharex=True)
    starts, start = [], 0.0
    for sketch in sketches:
        shift = start - sketch.seconds[0]
        across, line = sketch.seconds + shift, {"linewidth": 0.8}
        price.plot(across, sketch.mid, color=plotting.BLUE, **line)
        spread.plot(across, sketch.spread, color=plotting.BLUE, **line)
        activity.plot(across[1:], sketch.events[1:], color=plotting.GREY, label="events", **line)
        activity.plot(across[1:], sketch.trades[1:], color=plotting.ORANGE, label="trades", **line)
        for axes in (price, spread, activity):
            for first, last in sketch.holes:
                axes.axvspan(first + shift, last + shift, color=plotting.RED, alpha=0.15, lw=0)
        starts.append(start)
        start = across[-1]
    if len(sketches) == 1:
        seconds = sketches[0].seconds
        ticks = np.linspace(seconds[0], seconds[-1], 6)
        activity.set_xticks(ticks - seconds[0], list(map(clock, ticks)))
    else:
        every = -(-len(sketches) // _MOST_LABELS)
        labels = [sketch.label.replace("$", r"\$") for sketch in sketches[::every]]
        activity.set_xticks(starts[::every], labels, rotation=30, ha="right")
    price.set_ylabel("mid")
    price.ticklabel_format(axis="y", useOffset=False)
    spread.set(ylabel="spread (ticks)", ylim=(0, None))
    activity.set(ylabel="a second")
    activity.set_yscale("symlog", linthresh=0.1)
    activity.set_ylim(bottom=0)
    plotting.legend(
        activity, handles=activity.lines[:2], ncols=2, loc="lower right", bbox_to_anchor=(1, 0.95)
    )
    return plotting.image(figure)
