"""`rmm evaluate compare`, `sweep` and `paper`. Matplotlib loads only if something is drawn."""

import argparse
from typing import Any

from rmm_jax.cli.output import print_json, print_table, print_text, progress
from rmm_jax.config.names import parse_flow
from rmm_jax.evaluation.compare import Comparison, compare
from rmm_jax.evaluation.tables import pair_table, policy_table, with_columns_for_rivals
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import named_policies
from rmm_jax.support import devices
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import require_writable, staged, write_csv


def run_compare(arguments: argparse.Namespace) -> None:
    comparison = _compare(_prepare(arguments, [arguments.flow]), arguments, arguments.flow)
    summary = comparison.summary()
    if arguments.json:
        print_json(summary)
    else:
        title = f"{arguments.flow}: {arguments.episodes:,} episodes of {arguments.events:,} events"
        unit = "PnL in currency for each share of a lot, ± a standard error"
        print_table(f"{title} ({unit})", policy_table(summary["policies"]))
        print_table("Paired differences", pair_table(summary["pairs"]))
        print_text(
            f"{summary['events_per_second'] / 1e6:.1f} M events a second, after "
            f"{summary['compile_seconds']:.1f} s of compiling"
        )
    if arguments.out is not None and devices.is_leader():
        from rmm_jax.evaluation.plots import comparison_figure
        from rmm_jax.support.plotting import save_figure

        with staged(arguments.out) as stage:
            write_csv(stage / "episodes.csv", comparison.rows())
            save_figure(comparison_figure(comparison), stage / "comparison.png")


def run_sweep(arguments: argparse.Namespace) -> None:
    if (arguments.p is None) == (arguments.tau is None):
        raise InputError("give either --p or --tau")
    variable, kind = ("p", "fixed") if arguments.tau is None else ("tau", "regime")
    flows = {value: f"{kind}:{value}" for value in arguments.p or arguments.tau}
    policies = _prepare(arguments, list(flows.values()))
    rows: list[dict[str, Any]] = []
    for value, flow in flows.items():
        summaries = _compare(policies, arguments, flow).summary()["policies"]
        if not arguments.json:
            print_table(flow, policy_table(summaries))
        for summary in summaries:
            name = summary.pop("name")
            rows.append({"policy": name, variable: value, **summary})
    if arguments.json:
        print_json({"results": rows})
    if arguments.out is not None and devices.is_leader():
        from rmm_jax.evaluation.plots import draw_sweep
        from rmm_jax.support.plotting import new_figure, save_figure

        figure, (axes,) = new_figure(height=4.2)
        draw_sweep(axes, rows, variable)
        with staged(arguments.out) as stage:
            write_csv(stage / "sweep.csv", map(with_columns_for_rivals, rows))
            save_figure(figure, stage / "sweep.png")


def run_paper(arguments: argparse.Namespace) -> None:
    from rmm_jax.reports.paper.lab import Lab
    from rmm_jax.reports.paper.run import reproduce

    lab = Lab(arguments.config, arguments.run, arguments.quick, arguments.seed, progress)
    claims = reproduce(lab, arguments.out, arguments.only)
    page = arguments.out / "report.html"
    if arguments.json:
        print_json({"report": str(page), "claims": claims})
        return
    columns = ("claim", "authors", "ours", "verdict")
    print_table("The paper's claims", [{name: row[name] for name in columns} for row in claims])
    print_text(str(page))


def _prepare(arguments: argparse.Namespace, flows: list[str]) -> dict[str, Policy]:
    """The policies, once the flows and --out are known to be usable."""
    for flow in flows:
        parse_flow(flow)
    policies = named_policies(arguments.policy, arguments.config)
    if arguments.out is not None and devices.is_leader():
        require_writable(arguments.out)
    return policies


def _compare(policies: dict[str, Policy], arguments: argparse.Namespace, flow: str) -> Comparison:
    return compare(
        policies,
        arguments.config,
        flow,
        episodes=arguments.episodes,
        events=arguments.events,
        seed=arguments.seed,
        progress=progress,
    )
