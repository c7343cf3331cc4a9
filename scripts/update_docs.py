"""Remake the docs' tables from the results in studies/. With --check, fail if any is stale.

A table stands between `<!-- table: NAME -->` and `<!-- end -->`, and comes from studies/NAME.csv,
or from several studies if `SUMMARIES` has its name. To refresh the paper's claims, first copy
report/claims.csv, which `make paper` writes, to studies/.
"""

import re
import statistics
import sys
from pathlib import Path

from rmm_jax.evaluation.tables import study_tables, to_its_error
from rmm_jax.support.files import read_csv, write_atomically

ROOT = Path(__file__).resolve().parents[1]


def markdown(rows):
    """A table of the columns that are not empty."""
    columns = [name for name in rows[0] if any(row[name] != "" for row in rows)]
    lines = [markdown_line(columns), markdown_line(["---"] * len(columns))]
    for row in rows:
        lines.append(markdown_line([row[name] for name in columns]))
    return "".join(lines)


def markdown_line(cells):
    escaped = [str(cell).replace("|", "\\|") for cell in cells]
    return f"| {' | '.join(escaped)} |\n"


def by_flow(rows):
    """A column for each flow. `spread` is the part of the PnL that the fills earned at once."""
    lines = {}

    def put(row, policy, cell):
        label = {"market": row["market"], "orders": f"{row['orders']:g}", "policy": policy}
        line = lines.setdefault(tuple(label.values()), label)
        line[row["flow"]] = cell

    for row in rows:
        pnl = to_its_error(row["pnl"], row["sem"])
        if row["delay"]:
            put(row, f"{row['policy']}, {1000 * row['delay']:g} ms late", pnl)
            continue
        put(row, row["policy"], pnl)
        if row["policy"] in ("allround", "ladder") and row["market"] == "published":
            put(row, "its spread alone", f"{row['spread']:.3f}")
    return markdown(list(lines.values()))


def runs(variant, flow, *studies):
    rows = (row for name in studies for row in read_csv(ROOT / "studies" / f"{name}.csv"))
    return [row for row in rows if (row["variant"], row["flow"]) == (variant, flow)]


def make_train():
    def span(stage, flow):
        studies = ["default_calm"] if flow == "stationary" else ["default", "default_two_devices"]
        pnl = [row["mean_pnl"] for row in runs(stage, flow, *studies)]
        return f"{min(pnl):.2f} to {max(pnl):.2f}" if pnl else ""

    def baseline(name, flow):
        (row,) = runs(name, flow, "baselines")
        return to_its_error(row["mean_pnl"], row["sem_pnl"])

    flows = ("stationary", "regime:60", "random", "correlated")
    rows = []
    for name in ("at-best", "glft:1e-3"):
        rows.append({"policy": name} | {f"`{flow}`": baseline(name, flow) for flow in flows})
    for stage in "ABC":
        rows.append({"policy": stage} | {f"`{flow}`": span(stage, flow) for flow in flows})
    return markdown(rows)


def against_the_paper():
    def median(study, variant, flow):
        rows = runs(variant, flow, study)
        mean = statistics.median(row["mean_pnl"] for row in rows)
        sd = statistics.median(row["sd_pnl"] for row in rows)
        digits = 3 if flow == "stationary" else 2
        return f"{mean:.{digits}f} ({sd:.{digits}f})"

    calm, stress = "stationary", "correlated"
    rows = {
        "the authors' A and C": ("0.341 (0.140)", "12.87 (1.83)"),
        "the paper's recipe as written, here": (median("literal", "A", calm), ""),
        "its A and C, with our recipe": (
            median("actions", "six", calm),
            median("bandit", "bandit", stress),
        ),
        "`best-stationary` and `best`": (
            median("best_stationary", "best-stationary", calm),
            median("best", "best", stress),
        ),
        "`allround`, one network for both": (
            median("allround", "published", calm),
            median("allround", "published", stress),
        ),
        "`allround-ppo`, a bolder one by PPO": (
            median("allround_ppo", "published", calm),
            median("allround_ppo", "published", stress),
        ),
    }
    names = ("policy", "5,000 events of calm flow", "500,000 events of `correlated`")
    return markdown([dict(zip(names, (name, *row), strict=True)) for name, row in rows.items()])


def learners():
    """The mean over training seeds, and its standard error."""
    lines = {}
    for row in read_csv(ROOT / "studies" / "filter.csv"):
        pnl = [run["mean_pnl"] for run in runs(row["variant"], row["flow"], "filter")]
        error = statistics.stdev(pnl) / len(pnl) ** 0.5
        line = lines.setdefault(row["variant"], {"learner": row["variant"]})
        line[f"`{row['flow']}`, {row['events']:,.0f} events"] = to_its_error(
            statistics.mean(pnl), error
        )
    return markdown(list(lines.values()))


def with_errors(study, labels, figures):
    """Of a study of benchmarks/rivals.py: some columns as they are, and some with their errors."""
    lines = []
    for row in read_csv(ROOT / "studies" / f"rivals_{study}.csv"):
        line = {label: row[label] for label in labels}
        for column, title in figures.items():
            error = row[f"{column}_sem"]
            line[title] = to_its_error(row[column], error) if error else ""
        lines.append(line)
    return lines


def unmet_rivals():
    """A row for each policy, and a column for each field."""
    lines = {}
    for row in with_errors("contested", ("policy", "rival", "flow"), {"pnl": "PnL"}):
        name = "the best GLFT" if row["policy"].startswith("glft") else row["policy"]
        lines.setdefault(name, {"policy": name})[f"`{row['rival']}`, `{row['flow']}`"] = row["PnL"]
    return markdown(list(lines.values()))


def value_signal():
    figures = {"pnl": "PnL", "over_fair": "less `fair`'s, paired"}
    return markdown(with_errors("signal", ("policy",), figures))


SUMMARIES = {
    "unmet_rivals": unmet_rivals,
    "value_signal": value_signal,
    "learners": learners,
    "make_train": make_train,
    "against_the_paper": against_the_paper,
}


def tables(name):
    if name in SUMMARIES:
        return SUMMARIES[name]()
    rows = read_csv(ROOT / "studies" / f"{name}.csv")
    if name == "flows":
        return by_flow(rows)
    if name == "claims":
        shown = ("study", "claim", "authors", "ours", "verdict")
        return markdown([{column: row[column] for column in shown} for row in rows])
    return "\n".join(f"{test}:\n\n{markdown(table)}" for test, table in study_tables(rows).items())


if __name__ == "__main__":
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        old = page.read_text(encoding="utf-8")
        pattern = r"(?s)(<!-- table: (\w+) -->\n).*?(<!-- end -->)"
        new = re.sub(pattern, lambda match: f"{match[1]}{tables(match[2])}\n{match[3]}", old)
        if new != old and "--check" in sys.argv:
            sys.exit(f"{page} is stale: run python scripts/update_docs.py")
        if new != old:
            write_atomically(page, new)
