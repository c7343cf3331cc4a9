"""Training up to a stage: what is there already, what is missing, and in which order."""

import itertools
import logging
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import filelock

from rmm_jax.config.checks import require_whole
from rmm_jax.config.legacy import DEFAULTS, with_old_defaults
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.schema import MAX_SEED, STAGES, Config
from rmm_jax.learning.setup import Parts, training_setup
from rmm_jax.markets.build import data_behind, in_its_units
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.record import RECORD, read_record
from rmm_jax.policies.resolve import policy_folder
from rmm_jax.policies.store import Trained, checksum, load_trained
from rmm_jax.support import devices
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import Busy, InputError, TrainingError
from rmm_jax.support.files import require_writable
from rmm_jax.support.progress import Progress, silent
from rmm_jax.training import checkpoint
from rmm_jax.training.checkpoint import Checkpoint
from rmm_jax.training.job import Job, copy_stage, finished_record
from rmm_jax.training.loop import StopSignal, run_stage
from rmm_jax.training.stage import StageRun
from rmm_jax.training.warm_start import check_warm_start, warm_start

_log = logging.getLogger(__name__)


class Request(NamedTuple):
    """One run, as `train` takes it."""

    config: Config
    stage: str
    out: Path
    seed: int = 0
    init: str | Path | None = None
    resume: bool = False
    parts: Parts | None = None
    command: str = ""
    same_devices: bool = False
    member: bool = False  # of a cohort


Outcome = dict[str, Policy] | TrainingError


def train(
    config: Config | str | Path,
    stage: str,
    out: str | Path,
    *,
    seed: int = 0,
    init: str | Path | None = None,
    resume: bool = False,
    parts: Parts | None = None,
    progress: Progress = silent,
    stop_signal: StopSignal = lambda: 0,
    command: str = "rmm_jax.train",
    same_devices: bool = False,
) -> dict[str, Policy]:
    """Train `stage` into `out`, after the earlier stages that it needs. Returns each by name.

    With `same_devices`, a finished stage is reused only if it had as many devices as this run.
    """
    request = Request(
        as_config(config), stage, Path(out), seed, init, resume, parts, command, same_devices
    )
    (outcome,) = train_together([request], progress, stop_signal)
    if isinstance(outcome, TrainingError):
        raise outcome
    return outcome


@in_32_bits
def train_together(
    requests: Sequence[Request], progress: Progress, stop_signal: StopSignal
) -> list[Outcome]:
    """Members that have reached the same step of the same program go on as one `vmap`."""
    outcomes: dict[int, Outcome] = {}
    waiting: dict[int, StageRun] = {}
    with ExitStack() as stack:
        pipelines = [stack.enter_context(closing(_stages(request))) for request in requests]

        def go_on(number: int) -> None:
            try:
                waiting[number] = next(pipelines[number])
            except StopIteration as end:
                outcomes[number] = end.value

        for number in range(len(requests)):
            go_on(number)
        while waiting:
            cohort, twins = _next_cohort(list(waiting.values()))
            failed = run_stage(cohort, progress, stop_signal)
            for number, run in list(waiting.items()):
                trained = twins.get(run, run)
                if trained not in cohort:
                    continue
                del waiting[number]
                if trained in failed:
                    outcomes[number] = failed[trained]
                    continue
                if trained is not run:
                    _log.info(
                        "stage %s is already finished in %s", run.job.stage, trained.job.folder
                    )
                    copy_stage(trained.job.folder, run.job.folder)
                go_on(number)
    return [outcomes[number] for number in range(len(requests))]


def _next_cohort(waiting: list[StageRun]) -> tuple[list[StageRun], dict[StageRun, StageRun]]:
    """Those that are furthest behind. Also each unbegun run that would only repeat another."""
    distinct: list[StageRun] = []
    twins = {}
    for run in sorted(waiting, key=lambda run: -run.step):
        twin = next((other for other in distinct if run.job.repeats(other.job)), None)
        if twin is None or any(run.job.folder.glob("*")):
            distinct.append(run)
        else:
            twins[run] = twin
    last = min(distinct, key=lambda run: (run.job.stage, run.step))
    alike = [run for run in distinct if run.job.member and run.course == last.course]
    return (alike if last.job.member else [last]), twins


def _stages(request: Request) -> Generator[StageRun, None, dict[str, Policy]]:
    """Yields each stage that is missing, for the caller to run."""
    config, stage, out, seed, init, resume, _, command, same_devices, member = request
    config.stage(stage)
    require_whole("the seed", seed, 0, MAX_SEED)
    parts = request.parts or Parts()

    def load(folder: Path) -> Trained:
        return load_trained(folder, parts.features, parts.network, parts.observers)

    source = None if init is None else load(policy_folder(init, config))
    named = None if source is None else checksum(source.weights)
    with claim(out):
        names = [stage] if source is not None else lineage(config, stage, out)
        saved = {
            name: None if finished_record(out / name) else checkpoint.latest(out / name)
            for name in names
        }
        config, defaults = _as_begun(config, out, saved, source)
        config = _with_its_data(config, source)
        jobs = [
            Job(config, n, seed, out / n, parts, named, command, defaults, member) for n in names
        ]
        done = {
            job.stage: load(job.folder)
            for job in jobs
            if _is_done(job, saved[job.stage], resume, same_devices)
        }
        agents = {job.stage: training_setup(config, job.stage, parts).plan.agent for job in jobs}
        _check_starts(source, list(agents.values()))
        devices.wait_for_all()
        for job in jobs:
            if job.stage in done:
                _log.info("stage %s is already finished in %s", job.stage, job.folder)
            else:
                start = (
                    None
                    if source is None
                    else warm_start(source.weights, source.agent, agents[job.stage])
                )
                yield StageRun(job, start, saved.pop(job.stage))
                done[job.stage] = load(job.folder)
            source = done[job.stage]
    return {name: done[name].policy for name in names}


def lineage(config: Config, stage: str, out: Path) -> list[str]:
    """`stage` and those that it descends from, oldest first."""
    record = finished_record(out / stage)
    if stage == "A" or not config.stage(stage).warm_start or (record is not None and record.init):
        return [stage]
    return [*lineage(config, STAGES[STAGES.index(stage) - 1], out), stage]


@contextmanager
def claim(out: Path) -> Iterator[None]:
    """Hold the folder against other runs. The system frees it if this process dies."""
    with ExitStack() as stack:
        if devices.is_leader():
            require_writable(out)
            try:
                stack.enter_context(filelock.FileLock(out / ".lock", timeout=0, is_singleton=True))
            except filelock.Timeout:
                raise Busy(f"another run is writing to {out}") from None
        yield


def _as_begun(
    config: Config, out: Path, saved: dict[str, Checkpoint | None], source: Trained | None
) -> tuple[Config, int]:
    """A run goes on under the defaults that it began with. Gives its settings and their set."""
    asked, defaults = config, DEFAULTS
    records = [read_record(out / name) for name in saved if (out / name / RECORD).exists()]
    for record in records or [found.record for found in saved.values() if found is not None]:
        config = with_old_defaults(config, record.config, record.defaults)
        defaults = min(defaults, record.defaults)
    if source is not None:  # weights only fit the network that they were trained in
        config = with_old_defaults(config, source.record.config, source.record.defaults, "agent.")
    if config != asked:
        _log.info("%s builds on an earlier release's work, and keeps that release's defaults", out)
    return config, defaults


def _with_its_data(config: Config, source: Trained | None) -> Config:
    """The policy's record then names all the real order flow behind it, for backtests to check."""
    config = in_its_units(config)
    inherited = () if source is None else source.record.config.market.seen
    return with_settings(
        config, {"market.seen": list(dict.fromkeys(inherited + data_behind(config)))}
    )


def _is_done(job: Job, saved: Checkpoint | None, resume: bool, same_devices: bool) -> bool:
    """Also refuses whatever would overwrite earlier work, or build on other settings."""
    record = finished_record(job.folder)
    if record is not None:
        if changed := job.mismatch(record, same_devices):
            raise InputError(
                f"{job.folder} was trained with other settings ({changed}); choose another --out"
            )
        return True
    if saved is not None:
        if not resume:
            raise InputError(
                f"{job.folder} holds an unfinished run: add --resume to go on, or delete it"
            )
        if changed := job.mismatch(saved.record, same_devices=True):
            raise InputError(f"cannot resume {job.folder} with other settings: {changed}")
    elif devices.is_leader():
        require_writable(job.folder)
    return False


def _check_starts(source: Trained | None, agents: list[Agent]) -> None:
    chain = agents if source is None else [source.agent, *agents]
    for earlier, later in itertools.pairwise(chain):
        check_warm_start(earlier, later)
