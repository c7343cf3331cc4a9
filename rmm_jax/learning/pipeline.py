"""Training up to a stage: what is there already, what is missing, and in which order."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from rmm_jax import devices
from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import differences
from rmm_jax.config.schema import MAX_SEED, STAGES, Config
from rmm_jax.errors import Busy, InputError
from rmm_jax.files import require_writable
from rmm_jax.learning import checkpoint
from rmm_jax.learning.job import Job, finished_record
from rmm_jax.learning.setup import Parts, training_setup, with_sizes
from rmm_jax.learning.sharded import training_mesh
from rmm_jax.learning.stage import StageRun, StopSignal
from rmm_jax.learning.warm_start import check_warm_start, warm_start
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import policy_folder
from rmm_jax.policies.store import Trained, checksum, load_trained
from rmm_jax.progress import Progress, silent

_log = logging.getLogger(__name__)


def train(
    config: Config,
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
) -> dict[str, Policy]:
    """Train `stage` into `out`, after the earlier stages that it needs. Returns each by name."""
    if stage not in STAGES:
        raise InputError(f"the stage must be A, B or C, not {stage!r}")
    require_whole("the seed", seed, 0, MAX_SEED)
    out, parts = Path(out), parts or Parts()

    def load(folder: Path) -> Trained:
        return load_trained(folder, parts.features, parts.network)

    source = None if init is None else load(policy_folder(init, config))
    named = None if source is None else checksum(source.weights)
    with claim(out):
        names = [stage] if source is not None else lineage(config, stage, out)
        jobs = [Job(config, name, seed, out / name, parts, named, command) for name in names]
        done = {job.stage: load(job.folder) for job in jobs if _is_done(job, resume)}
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
                StageRun(job, start).run(progress, stop_signal)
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


def _is_done(job: Job, resume: bool) -> bool:
    """Also refuses whatever would overwrite earlier work, or build on other settings."""
    record, latest = finished_record(job.folder), checkpoint.latest(job.folder)
    if record is not None:
        if changed := job.mismatch(record):
            raise InputError(
                f"{job.folder} was trained with other settings ({changed}); choose another --out"
            )
        return True
    if latest is not None:
        if not resume:
            raise InputError(
                f"{job.folder} holds an unfinished run: add --resume to go on, or delete it"
            )
        identity = job.identity(training_mesh(with_sizes(job.config).training.envs).size)
        if changed := differences(identity, checkpoint.read_notes(latest)["identity"]):
            raise InputError(f"cannot resume {job.folder} with other settings: {changed}")
    elif devices.is_leader():
        require_writable(job.folder)
    return False


def _check_starts(source: Trained | None, agents: list[Agent]) -> None:
    chain = agents if source is None else [source.agent, *agents]
    for earlier, later in itertools.pairwise(chain):
        check_warm_start(earlier, later)
