"""`rmm train` and `rmm grid`."""

import argparse
from typing import Any

from rmm_jax.cli.output import print_json, print_table, progress
from rmm_jax.cli.runtime import deferred_signals
from rmm_jax.config.schema import MAX_EVENTS, Config
from rmm_jax.evaluation.compare import compare
from rmm_jax.evaluation.tables import policy_table, study_tables
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import load_policy
from rmm_jax.support.files import require_writable, require_writable_file, write_csv
from rmm_jax.training.grid import run_study
from rmm_jax.training.pipeline import train
from rmm_jax.training.study import Trial, read_study

_BASELINES = ("at-best", "glft:1e-6", "glft:1e-3")


def run(arguments: argparse.Namespace) -> None:
    with deferred_signals() as stop_signal:
        policies = train(
            arguments.config,
            arguments.stage,
            arguments.out,
            seed=arguments.seed,
            init=arguments.init,
            resume=arguments.resume,
            progress=progress,
            stop_signal=stop_signal,
            command=arguments.command,
            same_devices=arguments.devices is not None,
        )
    tests = [] if arguments.no_summary else _summary(policies, arguments.config)
    if arguments.json:
        print_json(
            {"stages": {name: str(arguments.out / name) for name in policies}, "tests": tests}
        )
        return
    for test in tests:
        title = f"{test['flow']}: {test['episodes']:,} unseen episodes of {test['events']:,} events"
        print_table(title, policy_table(test["policies"]))


def run_grid(arguments: argparse.Namespace) -> None:
    study = read_study(arguments.study)
    results = arguments.results or arguments.out / study.name / "results.csv"
    require_writable(arguments.out)
    require_writable_file(results)
    with deferred_signals() as stop_signal:
        rows = run_study(study, arguments.out, progress, stop_signal)
        write_csv(results, rows)
    if arguments.json:
        print_json({"results": rows})
        return
    for title, table in study_tables(rows).items():
        print_table(title, table)


def _summary(trained: dict[str, Policy], config: Config) -> list[dict[str, Any]]:
    policies = {name: load_policy(name, config) for name in _BASELINES} | trained
    events, episodes = config.training.episode_events, config.training.validation_episodes
    flows = dict.fromkeys([*config.B.flows, *(config.C.flows if "C" in trained else ())])
    trials = [Trial("stationary", events, 16 * episodes)]
    trials += [
        Trial(flow, min(config.training.summary_length * events, MAX_EVENTS), 2 * episodes)
        for flow in flows
    ]
    tests = []
    for trial in trials:
        summary = compare(policies, config, **trial._asdict(), progress=progress).summary()
        tests.append(
            {**trial._asdict(), "policies": summary["policies"], "pairs": summary["pairs"]}
        )
    return tests
