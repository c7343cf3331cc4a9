"""Training and testing every run of a study. Copies of the command share the work."""

import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rmm_jax.evaluation.compare import compare
from rmm_jax.support.errors import Busy
from rmm_jax.support.files import read_json, write_json
from rmm_jax.support.progress import Progress
from rmm_jax.training.job import Job, finished_record
from rmm_jax.training.pipeline import claim, lineage, train
from rmm_jax.training.stage import StopSignal
from rmm_jax.training.study import Study, Variant

FORMAT_VERSION = 1
_TESTS = "tests.json"
_log = logging.getLogger(__name__)


def run_study(
    study: Study, out: Path, progress: Progress, stop_signal: StopSignal
) -> list[dict[str, Any]]:
    """A row for each variant, seed and test that is finished, by this process or another."""
    runs = [(variant, seed) for variant in study.variants for seed in variant.seeds]
    for number, (variant, seed) in enumerate(runs, start=1):
        _log.info("run %d of %d: %s, seed %d", number, len(runs), variant.name, seed)
        folder = _folder(out, study, variant, seed)
        try:
            with claim(folder):
                _borrow_stages(variant, seed, folder, out)
                devices = Job(variant.config, variant.stage, seed, folder).devices
                command = variant.command(seed, devices)
                policies = train(
                    variant.config,
                    variant.stage,
                    folder,
                    seed=seed,
                    resume=True,
                    progress=progress,
                    stop_signal=stop_signal,
                    command=command,
                    same_devices=True,
                )
                tests = _read_tests(folder / variant.stage)
                for trial in study.trials:
                    if _key(trial) not in tests:
                        comparison = compare(
                            policies={"": policies[variant.stage]},
                            config=variant.config,
                            **trial._asdict(),
                            progress=progress,
                        )
                        tests[_key(trial)] = comparison.policy_summary("")
                        write_json(
                            folder / variant.stage / _TESTS,
                            {"format_version": FORMAT_VERSION, "tests": tests},
                        )
        except Busy:
            _log.info("another process has that run")
    return [row for variant, seed in runs for row in _rows(out, study, variant, seed)]


def _rows(out: Path, study: Study, variant: Variant, seed: int) -> Iterator[dict[str, Any]]:
    tests = _read_tests(_folder(out, study, variant, seed) / variant.stage)
    for trial in study.trials:
        if _key(trial) in tests:
            numbers = {
                k: value and round(value, 5)
                for k, value in tests[_key(trial)].items()
                if k != "name"
            }
            yield {"variant": variant.name, "seed": seed, **trial._asdict(), **numbers}


def _borrow_stages(variant: Variant, seed: int, folder: Path, out: Path) -> None:
    """Copy stages that another run under `out` has trained with the same seed and settings."""
    for stage in lineage(variant.config, variant.stage, folder):
        job = Job(variant.config, stage, seed, folder / stage)
        if job.folder.is_dir() and any(job.folder.iterdir()):
            continue
        for other in sorted(out.glob(f"*/*/seed-{seed}/{stage}")):
            record = finished_record(other)
            if record is not None and not record.init and not job.mismatch(record, True):
                partial = folder / f".{stage}.partial"
                shutil.rmtree(partial, ignore_errors=True)
                shutil.copytree(other, partial, ignore=shutil.ignore_patterns("checkpoints", ".*"))
                partial.rename(job.folder)
                break


def _folder(out: Path, study: Study, variant: Variant, seed: int) -> Path:
    return out / study.name / variant.slug / f"seed-{seed}"


def _key(trial: tuple[Any, ...]) -> str:
    return " ".join(map(str, trial))


def _read_tests(stage_folder: Path) -> dict[str, Any]:
    path = stage_folder / _TESTS
    return dict(read_json(path, FORMAT_VERSION)["tests"]) if path.exists() else {}
