"""Training up to a stage: what is there already, what is missing, and in which order."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from rmm_jax.config.checks import require_whole
from rmm_jax.config.legacy import DEFAULTS, with_old_defaults
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.schema import MAX_SEED, STAGES, Config
from rmm_jax.learning.setup import Parts, training_setup
from rmm_jax.markets.build import data_behind
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.record import RECORD, read_record
from rmm_jax.policies.resolve import policy_folder
from rmm_jax.policies.store import Trained, checksum, load_trained
from rmm_jax.support import devices
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import Busy, InputError
from rmm_jax.support.files import require_writable
from rmm_jax.support.progress import Progress, silent
from rmm_jax.training import checkpoint
from rmm_jax.training.checkpoint import Checkpoint
from rmm_jax.training.job import Job, finished_record
from rmm_jax.training.stage import StageRun, StopSignal
from rmm_jax.training.warm_start import check_warm_start, warm_start

_log = logging.getLogger(__name__)


@in_32_bits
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
    config = as_config(config)
    config.stage(stage)
    require_whole("the seed", seed, 0, MAX_SEED)
    out, parts = Path(out), parts or Parts()

    def load(folder: Path) -> Trained:
        return load_trained(folder, parts.features, parts.network)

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
        jobs = [Job(config, n, seed, out / n, parts, named, command, defaults) for n in names]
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
                StageRun(job, start, saved.pop(job.stage)).run(progress, stop_signal)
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
