"""One stage to train, and the rules on what it may reuse."""

import functools
import shutil
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from rmm_jax.config.legacy import DEFAULTS
from rmm_jax.config.loading import differences, flatten
from rmm_jax.config.schema import FILE_SETTINGS, STAGES, Config
from rmm_jax.learning.setup import Parts, with_sizes
from rmm_jax.policies.record import RECORD, Record, read_record
from rmm_jax.support.devices import AXIS
from rmm_jax.training.fingerprints import edited, fingerprints
from rmm_jax.training.sharded import training_mesh

_SIZES = ("training.envs", "training.batch", "training.replay")
# A setting that starts with one of these does not change what is learned.
_NO_EFFECT = ("glft.", "training.checkpoint_seconds", "training.summary_length", "market.seen")
# These count through the market's fingerprint, so that its files may move.
_IN_THE_FINGERPRINT = (*FILE_SETTINGS, "maker.lot_size")
# These decide which checkpoints are scored, and how, so they matter only if the best is kept.
_SELECTION = (
    "training.chunk_steps",
    "training.validation",
    "training.averaged",
    "training.finalists",
    "training.selection",
)


@dataclass(frozen=True)
class Job:
    config: Config
    stage: str
    seed: int
    folder: Path
    parts: Parts = field(default_factory=Parts)
    init: str | None = None  # the checksum of the weights that the user named
    command: str = ""
    defaults: int = DEFAULTS  # the set of defaults that the run began with
    member: bool = False  # of a cohort, in which it has one device

    @property
    def mesh(self) -> Mesh:
        if self.member:
            return Mesh(np.array(jax.local_devices()[:1]), (AXIS,))
        return training_mesh(with_sizes(self.config).training.envs)

    @property
    def devices(self) -> int:
        return int(self.mesh.size)

    @property
    def relearns(self) -> bool:
        """Whether the stage learns from fresh weights, and its start is only the policy to beat.

        Weights that the user named, or asked to stay near, are always built on.
        """
        stage = self.config.stage(self.stage)
        return stage.relearn and self.init is None and not stage.anchor

    @functools.cached_property
    def fingerprints(self) -> dict[str, str]:
        return fingerprints(self.config, self.stage, self.parts)

    def repeats(self, other: "Job") -> bool:
        """Whether the two would learn the same weights."""
        return (
            self.stage == other.stage
            and self.seed == other.seed
            and self.devices == other.devices
            and self.init == other.init
            and _settings(self.config, self.stage) == _settings(other.config, other.stage)
            and self.fingerprints == other.fingerprints
        )

    def mismatch(self, record: Record, same_devices: bool) -> str:
        """How a stored stage differs from this one, in words; empty if it does not.

        Unless `same_devices`, a stage from another machine is as good as one from this.
        """
        ours = _settings(with_sizes(self.config) if same_devices else self.config, self.stage)
        ours |= {"seed": self.seed, "own": self.parts.names()}
        theirs = _settings(record.config, self.stage) | {"seed": record.seed, "own": record.parts}
        if self.init is not None or not record.finished:
            ours["--init"], theirs["--init"] = self.init, record.init
        if same_devices:
            ours["devices"], theirs["devices"] = self.devices, record.devices
        for key in _SIZES:
            if ours[key] == 0:  # left to the backend, so any size will do
                ours[key] = theirs[key]
        return differences(ours, theirs) or edited(self.fingerprints, record.fingerprints)


def finished_record(folder: Path) -> Record | None:
    record = read_record(folder) if (folder / RECORD).exists() else None
    return record if record is not None and record.finished else None


def copy_stage(finished: Path, empty: Path) -> None:
    """Copy a stage's folder. The copy gets its name only once it is complete."""
    partial = empty.with_name(f".{empty.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    shutil.copytree(finished, partial, ignore=shutil.ignore_patterns("checkpoints", ".*"))
    partial.rename(empty)


def _settings(config: Config, stage: str) -> dict[str, Any]:
    """The settings that shape the weights of `stage`."""
    ignored = [*_NO_EFFECT, *_IN_THE_FINGERPRINT]
    for later_stage in STAGES[STAGES.index(stage) + 1 :]:
        ignored.append(f"{later_stage}.")
    if stage != "C":
        ignored.append("bandit.")
    if config.training.keep != "best":
        ignored += _SELECTION
    if config.training.learner == "rainbow":
        ignored.append("ppo.")
    elif "training.chunk_steps" in ignored:  # which counts, as a rollout ends with its chunk
        ignored.remove("training.chunk_steps")
    settings = flatten(asdict(config))
    return {key: value for key, value in settings.items() if not key.startswith(tuple(ignored))}
