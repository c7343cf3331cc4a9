"""`rmm train` and `rmm grid`."""

import argparse
from typing import Any

from rmm_jax.cli import train_tape
from rmm_jax.cli.output import print_json, print_table, progress
from rmm_jax.cli.runtime import deferred_signals
from rmm_jax.config.checks import require_whole
from rmm_jax.config.names import parse_seeds
from rmm_jax.config.schema import MAX_EVENTS, MAX_RUNS, Config
from rmm_jax.evaluation.compare import compare
from rmm_jax.evaluation.tables import policy_table, study_tables
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import load_policy
from rmm_jax.support.errors import InputError, TrainingError
from rmm_jax.support.files import require_writable, require_writable_file, write_csv
from rmm_jax.training.grid import run_study
from rmm_jax.training.pipeline import RunOutcome, RunRequest, train_together
from rmm_jax.training.study import Evaluation, read_study
from rmm_jax.training.teams import usual_cohort

_BASELINES = ("at-best", "glft:1e-6", "glft:1e-3")


def run(arguments: argparse.Namespace) -> None:
    seeds, together = _seeds(arguments), _together(arguments)
    tape = train_tape.prepare(arguments)
    request = RunRequest(
        arguments.config if tape is None else tape.config,
        arguments.stage,
        arguments.out,
        seed=arguments.seed or 0,
        init=arguments.init,
        resume=arguments.resume,
        command=arguments.command,
        same_devices=arguments.devices is not None,
    )
    requests = [request] if seeds is None else _for_each_seed(request, seeds)
    outcomes: list[RunOutcome] = []
    with deferred_signals() as stop_signal:
        for first in range(0, len(requests), together):
            outcomes += train_together(requests[first : first + together], progress, stop_signal)

    policies, folders = _trained(requests, outcomes)
    if policies and tape is not None:
        train_tape.conclude(tape, arguments, folders, list(policies))
    elif policies:
        tests = []
        if not arguments.no_summary:
            tests = _summary(policies, arguments.config, arguments.stage)
        if arguments.json:
            print_json({"stages": folders, "tests": tests})
        else:
            _print_summary(tests)
    _raise_any([outcome for outcome in outcomes if isinstance(outcome, TrainingError)])


def run_grid(arguments: argparse.Namespace) -> None:
    study, together = read_study(arguments.study), _together(arguments)
    results = arguments.results or arguments.out / study.name / "results.csv"
    require_writable(arguments.out)
    require_writable_file(results)
    with deferred_signals() as stop_signal:
        rows, errors = run_study(study, arguments.out, together, progress, stop_signal)
        if rows or not errors:
            write_csv(results, rows)
    if arguments.json:
        print_json({"results": rows})
    else:
        for title, table in study_tables(rows).items():
            print_table(title, table)
    _raise_any(errors)


def _seeds(arguments: argparse.Namespace) -> list[int] | None:
    if arguments.seeds is None:
        return None
    if arguments.seed is not None:
        raise InputError("give --seed or --seeds, not both")
    return parse_seeds(",".join(arguments.seeds))


def _for_each_seed(request: RunRequest, seeds: list[int]) -> list[RunRequest]:
    return [
        request._replace(seed=seed, out=request.out / f"seed-{seed}", member=True) for seed in seeds
    ]


def _trained(
    requests: list[RunRequest], outcomes: list[RunOutcome]
) -> tuple[dict[str, Policy], dict[str, str]]:
    """The policies to compare, and every stage's folder, by name.

    With several seeds, only the last stage of each is compared.
    """
    policies, folders = {}, {}
    for request, outcome in zip(requests, outcomes, strict=True):
        if isinstance(outcome, TrainingError):
            continue
        for stage, policy in outcome.items():
            name = f"{stage}, seed {request.seed}" if request.member else stage
            folders[name] = str(request.out / stage)
            if stage == request.stage or not request.member:
                policies[name] = policy
    return policies, folders


def _together(arguments: argparse.Namespace) -> int:
    if arguments.together is None:
        return usual_cohort()
    require_whole("--together", arguments.together, 1, MAX_RUNS)
    return int(arguments.together)


def _raise_any(errors: list[TrainingError]) -> None:
    if len(errors) > 1:
        raise TrainingError(f"{len(errors)} runs failed. The first: {errors[0]}")
    if errors:
        raise errors[0]


def _summary(trained: dict[str, Policy], config: Config, stage: str) -> list[dict[str, Any]]:
    """The trained policies beside the baselines, in calm flow and in the flows of B and C."""
    policies = {name: load_policy(name, config) for name in _BASELINES} | trained
    events, episodes = config.training.episode_events, config.training.validation_episodes
    long_events = min(config.training.summary_length * events, MAX_EVENTS)
    flows = config.B.flows + config.C.flows if stage == "C" else config.B.flows
    evaluations = [Evaluation("stationary", events, 16 * episodes)]
    for flow in dict.fromkeys(flows):  # each once
        evaluations.append(Evaluation(flow, long_events, 2 * episodes))
    tests = []
    for evaluation in evaluations:
        summary = compare(policies, config, **evaluation._asdict(), progress=progress).summary()
        tests.append(
            {**evaluation._asdict(), "policies": summary["policies"], "pairs": summary["pairs"]}
        )
    return tests


def _print_summary(tests: list[dict[str, Any]]) -> None:
    for test in tests:
        title = f"{test['flow']}: {test['episodes']:,} unseen episodes of {test['events']:,} events"
        print_table(title, policy_table(test["policies"]))
