"""Remake the docs' tables from the results in studies/. With --check, fail if any is stale.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`, and comes from studies/NAME.csv.
"""

import re
import sys
from pathlib import Path

from rmm_jax.evaluation.tables import study_tables, to_its_error
from rmm_jax.support.files import read_csv, write_atomically

ROOT = Path(__file__).resolve().parents[1]


def markdown(rows):
    columns = [name for name in rows[0] if any(row[name] != "" for row in rows)]
    lines = [columns, ["---"] * len(columns), *([row[name] for name in columns] for row in rows)]
    escaped = ([str(cell).replace("|", "\\|") for cell in line] for line in lines)
    return "".join(f"| {' | '.join(line)} |\n" for line in escaped)


def by_flow(rows):
    """A column for each flow. `spread` is the part of the PnL that the fills earned at once."""
    lines = {}
    for row in rows:
        setting = {"market": row["market"], "orders": f"{row['orders']:g}", "policy": row["policy"]}
        setting["policy"] += f", {1000 * row['delay']:g} ms late" * bool(row["delay"])
        cells = [(setting, to_its_error(row["pnl"], row["sem"]))]
        if (
            row["policy"] in ("allround", "ladder")
            and row["market"] == "published"
            and not row["delay"]
        ):
            cells.append((setting | {"policy": "its spread alone"}, f"{row['spread']:.3f}"))
        for label, cell in cells:
            lines.setdefault(tuple(label.values()), dict(label))[row["flow"]] = cell
    return markdown(list(lines.values()))


def tables(name):
    rows = read_csv(ROOT / "studies" / f"{name}.csv")
    if name == "flows":
        return by_flow(rows)
    if name == "claims":
        shown = ("study", "claim", "authors", "ours", "verdict")
        return markdown([{column: row[column] for column in shown} for row in rows])
    return "\n".join(f"{test}:\n\n{markdown(table)}" for test, table in study_tables(rows).items())


if __name__ == "__main__":
    for page in (ROOT / "docs").glob("*.md"):
        old = page.read_text(encoding="utf-8")
        pattern = r"(?s)(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
        new = re.sub(pattern, lambda match: f"{match[1]}{tables(match[2])}\n{match[3]}", old)
        if new != old and "--check" in sys.argv:
            sys.exit(f"{page} is stale: run python scripts/update_docs.py")
        if new != old:
            write_atomically(page, new)
