"""Training up to a stage: what is there already, what is missing, and in which order."""

import itertools
import logging
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import filelock

from rmm_jax.config.checks import require_whole, warn_of_idle_learning_settings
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


class RunRequest(NamedTuple):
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
    member: bool = False  # of a cohort: runs that train together under one `vmap`


RunOutcome = dict[str, Policy] | TrainingError  # each stage's policy, or why the run failed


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
    request = RunRequest(
        as_config(config),
        stage,
        Path(out),
        seed=seed,
        init=init,
        resume=resume,
        parts=parts,
        command=command,
        same_devices=same_devices,
    )
    (outcome,) = train_together([request], progress, stop_signal)
    if isinstance(outcome, TrainingError):
        raise outcome
    return outcome


@in_32_bits
def train_together(
    requests: Sequence[RunRequest], progress: Progress, stop_signal: StopSignal
) -> list[RunOutcome]:
    """Train several runs. Members at the same step of the same program go on as one `vmap`."""
    # Both are keyed by the request's number. A run is in one or the other.
    outcomes: dict[int, RunOutcome] = {}
    waiting: dict[int, StageRun] = {}
    with ExitStack() as stack:
        pipelines = [stack.enter_context(closing(_stages(request))) for request in requests]

        def take_next_stage(number: int) -> None:
            try:
                waiting[number] = next(pipelines[number])
            except StopIteration as end:
                outcomes[number] = end.value

        for number in range(len(requests)):
            take_next_stage(number)
        while waiting:
            distinct, original_of = _without_repeats(list(waiting.values()))
            cohort = _furthest_behind(distinct)
            failed = run_stage(cohort, progress, stop_signal)
            for number, run in list(waiting.items()):
                trained = original_of.get(run, run)
                if trained not in cohort:
                    continue
                del waiting[number]
                if trained in failed:
                    outcomes[number] = failed[trained]
                    continue
                if trained is not run:
                    _log_finished(trained.job)
                    copy_stage(trained.job.folder, run.job.folder)
                take_next_stage(number)
    return [outcomes[number] for number in range(len(requests))]


def _without_repeats(runs: list[StageRun]) -> tuple[list[StageRun], dict[StageRun, StageRun]]:
    """The runs that need training, and for each of the others, the run whose result it can copy."""
    distinct: list[StageRun] = []
    original_of = {}
    for run in sorted(runs, key=lambda run: -run.step):
        originals = [other for other in distinct if run.job.repeats(other.job)]
        begun = any(run.job.folder.glob("*"))
        if originals and not begun:
            original_of[run] = originals[0]
        else:
            distinct.append(run)
    return distinct, original_of


def _furthest_behind(runs: list[StageRun]) -> list[StageRun]:
    """The run that has done least, and the members that can take their steps with it."""
    last = min(runs, key=lambda run: (run.job.stage, run.step))
    if not last.job.member:
        return [last]
    return [run for run in runs if run.job.member and run.course == last.course]


def _stages(request: RunRequest) -> Generator[StageRun, None, dict[str, Policy]]:
    """Yield each stage that is missing, for the caller to run. Then return every stage's policy."""
    request.config.stage(request.stage)  # which refuses an unknown stage
    require_whole("the seed", request.seed, 0, MAX_SEED)
    parts = request.parts or Parts()
    if parts.learner is None:
        warn_of_idle_learning_settings(request.config)

    def load(folder: Path) -> Trained:
        return load_trained(folder, parts.features, parts.network, parts.observers)

    # The policy that the next stage starts from: the user's at first, then the stage before.
    source = None
    if request.init is not None:
        source = load(policy_folder(request.init, request.config))
    with claim(request.out):
        checkpoints = _checkpoints(request)
        jobs = _jobs(request, parts, checkpoints, source)

        # Whatever is refused is refused here, before any stage trains.
        done = {}
        for job in jobs:
            if _is_done(job, checkpoints[job.stage], request.resume, request.same_devices):
                done[job.stage] = load(job.folder)
        agents = [training_setup(job.config, job.stage, parts).plan.agent for job in jobs]
        _check_starts(source, agents)
        devices.wait_for_all()

        for job, agent in zip(jobs, agents, strict=True):
            if job.stage in done:
                _log_finished(job)
            else:
                start = None
                if source is not None:
                    start = warm_start(source.weights, source.agent, agent)
                yield StageRun(job, start, checkpoints.pop(job.stage))
                done[job.stage] = load(job.folder)
            source = done[job.stage]
    return {job.stage: done[job.stage].policy for job in jobs}


def _checkpoints(request: RunRequest) -> dict[str, Checkpoint | None]:
    """Each stage that the run needs, oldest first, with its checkpoint if it stopped midway."""
    stages = [request.stage]
    if request.init is None:
        stages = lineage(request.config, request.stage, request.out)
    checkpoints = {}
    for stage in stages:
        folder = request.out / stage
        checkpoints[stage] = None if finished_record(folder) else checkpoint.latest(folder)
    return checkpoints


def _jobs(
    request: RunRequest,
    parts: Parts,
    checkpoints: dict[str, Checkpoint | None],
    source: Trained | None,
) -> list[Job]:
    """One for each stage in `checkpoints`. `source` is the policy that the user named, if any."""
    config, defaults = _as_begun(request.config, request.out, checkpoints, source)
    config = _with_its_data(config, source)
    return [
        Job(
            config,
            stage,
            request.seed,
            request.out / stage,
            parts=parts,
            init=None if source is None else checksum(source.weights),
            command=request.command,
            defaults=defaults,
            member=request.member,
        )
        for stage in checkpoints
    ]


def _log_finished(job: Job) -> None:
    _log.info("stage %s is already finished in %s", job.stage, job.folder)


def lineage(config: Config, stage: str, out: Path) -> list[str]:
    """`stage` and those that it descends from, oldest first."""
    record = finished_record(out / stage)
    began_from_init = record is not None and bool(record.init)
    if stage == "A" or not config.stage(stage).warm_start or began_from_init:
        return [stage]
    previous = STAGES[STAGES.index(stage) - 1]
    return [*lineage(config, previous, out), stage]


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
    """`config` under the defaults that the run began with, and the number of that set of them."""
    asked, defaults = config, DEFAULTS
    records = [read_record(out / name) for name in saved if (out / name / RECORD).exists()]
    if not records:
        records = [found.record for found in saved.values() if found is not None]
    for record in records:
        config = with_old_defaults(config, record.config, record.defaults)
        defaults = min(defaults, record.defaults)
    if source is not None:  # weights only fit the network that they were trained in
        config = with_old_defaults(config, source.record.config, source.record.defaults, "agent.")
    if config != asked:
        _log.info("%s builds on an earlier release's work, and keeps that release's defaults", out)
    return config, defaults


def _with_its_data(config: Config, source: Trained | None) -> Config:
    """List in `market.seen` all the real data behind the run, so backtests can warn of overlap."""
    config = in_its_units(config)
    inherited = () if source is None else source.record.config.market.seen
    seen = list(dict.fromkeys(inherited + data_behind(config)))  # without repeats, in order
    return with_settings(config, {"market.seen": seen})


def _is_done(job: Job, saved: Checkpoint | None, resume: bool, same_devices: bool) -> bool:
    """Whether the stage is finished. Refuses to overwrite work, or to build on other settings."""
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
