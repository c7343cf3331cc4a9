"""Training and testing every run of a study. Copies of the command share the work."""

import logging
from collections.abc import Hashable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from rmm_jax.evaluation.compare import compare
from rmm_jax.evaluation.tables import with_columns_for_rivals
from rmm_jax.learning.setup import training_setup
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.record import RECORD, read_record
from rmm_jax.support.errors import Busy, TrainingError
from rmm_jax.support.files import read_json, write_json
from rmm_jax.support.progress import Progress
from rmm_jax.support.trees import signature
from rmm_jax.training.job import Job, copy_stage, finished_record
from rmm_jax.training.loop import StopSignal
from rmm_jax.training.pipeline import RunRequest, claim, lineage, train_together
from rmm_jax.training.study import Evaluation, Study, StudyVariant

FORMAT_VERSION = 1
_TESTS = "tests.json"
_log = logging.getLogger(__name__)


class _Run(NamedTuple):
    variant: StudyVariant
    seed: int
    folder: Path
    member: bool = False

    @property
    def stages(self) -> list[str]:
        return lineage(self.variant.config, self.variant.stage, self.folder)

    def job(self, stage: str) -> Job:
        return Job(self.variant.config, stage, self.seed, self.folder / stage, member=self.member)

    def request(self) -> RunRequest:
        stage = self.variant.stage
        command = self.variant.command(self.seed, self.job(stage).devices)
        return RunRequest(
            self.variant.config,
            stage,
            self.folder,
            self.seed,
            resume=True,
            command=command,
            same_devices=True,
            member=self.member,
        )


def run_study(
    study: Study, out: Path, together: int, progress: Progress, stop_signal: StopSignal
) -> tuple[list[dict[str, Any]], list[TrainingError]]:
    """A row for each variant, seed and test that is finished, by this process or another.

    Also gives the errors of the runs that failed. Up to `together` runs train at once.
    """
    total, begun = study.runs, 0
    errors: list[TrainingError] = []
    for cohort in _cohorts(study, out, together):
        with ExitStack() as claims:
            runs = []
            for run in cohort:
                begun += 1
                _log.info("run %d of %d: %s, seed %d", begun, total, run.variant.name, run.seed)
                try:
                    claims.enter_context(claim(run.folder))
                    _borrow_stages(run, out)
                    runs.append(run)
                except Busy:
                    _log.info("another process has that run")
            outcomes = train_together([run.request() for run in runs], progress, stop_signal)
            for run, outcome in zip(runs, outcomes, strict=True):
                if isinstance(outcome, TrainingError):
                    errors.append(outcome)
                else:
                    _test(outcome[run.variant.stage], run, study, progress)
    return results_so_far(study, out), errors


def results_so_far(study: Study, out: Path) -> list[dict[str, Any]]:
    """Every row has every column, though some variants may have more rivals than others."""
    rows: list[dict[str, Any]] = []
    for variant in study.variants:
        for seed in variant.seeds:
            rows += _rows(out, study, variant, seed)
    blank = dict.fromkeys(column for row in rows for column in row)
    return [blank | row for row in rows]


def _cohorts(study: Study, out: Path, together: int) -> Iterator[list[_Run]]:
    """The study's runs, in groups of up to `together` that can share one compiled program."""
    runs = []
    for variant in study.variants:
        runs += [_Run(variant, seed, _folder(out, study, variant, seed)) for seed in variant.seeds]
    if together == 1:  # so no program is needed, and setting one up may read a whole tape
        for run in runs:
            yield [run]
        return
    for group in _by_program(runs):
        if len(group) > 1:
            group = [run._replace(member=True) for run in group]
        for first in range(0, len(group), together):
            yield group[first : first + together]


def _by_program(runs: list[_Run]) -> list[list[_Run]]:
    """A run that was begun on several devices stays alone, since a cohort gives each run one."""
    programs: dict[str, Hashable] = {}  # by variant
    groups: dict[Hashable, list[_Run]] = {}
    for run in runs:
        if run.variant.name not in programs:
            programs[run.variant.name] = _program(run)
        records = [read_record(path.parent) for path in run.folder.glob(f"[ABC]/{RECORD}")]
        alone = any(record.devices > 1 for record in records)
        groups.setdefault(run.folder if alone else programs[run.variant.name], []).append(run)
    return list(groups.values())


def _program(run: _Run) -> Hashable:
    """Equal for runs whose stages have the same lengths and compile alike."""
    config = run.variant.config
    return tuple(
        (config.stage(stage).steps, signature(training_setup(config, stage)))
        for stage in run.stages
    )


def _test(policy: Policy, run: _Run, study: Study, progress: Progress) -> None:
    """Run the study's tests that this policy has not had yet, and keep each result beside it."""
    folder = run.folder / run.variant.stage
    tests = _read_tests(folder)
    for evaluation in study.evaluations:
        if _key(evaluation) not in tests:
            comparison = compare(
                {"": policy}, run.variant.config, **evaluation._asdict(), progress=progress
            )
            tests[_key(evaluation)] = comparison.policy_summary("")
            write_json(folder / _TESTS, {"format_version": FORMAT_VERSION, "tests": tests})


def _rows(out: Path, study: Study, variant: StudyVariant, seed: int) -> Iterator[dict[str, Any]]:
    """A row of results for each test that the run has had."""
    tests = _read_tests(_folder(out, study, variant, seed) / variant.stage)
    for evaluation in study.evaluations:
        if _key(evaluation) not in tests:
            continue
        row = {"variant": variant.name, "seed": seed, **evaluation._asdict()}
        for column, value in with_columns_for_rivals(tests[_key(evaluation)]).items():
            if column != "name":
                row[column] = round(value, 5) if isinstance(value, float) else value
        yield row


def _borrow_stages(run: _Run, out: Path) -> None:
    """Copy stages that another run under `out` has trained with the same seed and settings."""
    for stage in run.stages:
        job = run.job(stage)
        if job.folder.is_dir() and any(job.folder.iterdir()):
            continue
        for other in sorted(out.glob(f"*/*/seed-{run.seed}/{stage}")):
            record = finished_record(other)
            if (
                record is not None
                and not record.init
                and not job.mismatch(record, same_devices=True)
            ):
                copy_stage(other, job.folder)
                break


def _folder(out: Path, study: Study, variant: StudyVariant, seed: int) -> Path:
    return out / study.name / variant.slug / f"seed-{seed}"


def _key(evaluation: Evaluation) -> str:
    return " ".join(map(str, evaluation))


def _read_tests(stage_folder: Path) -> dict[str, Any]:
    path = stage_folder / _TESTS
    return dict(read_json(path, FORMAT_VERSION)["tests"]) if path.exists() else {}
