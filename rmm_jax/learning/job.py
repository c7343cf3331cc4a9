"""One stage to train, and the rules on what it may reuse."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from rmm_jax.config.loading import differences, flatten
from rmm_jax.config.schema import STAGES, Config
from rmm_jax.learning.setup import Parts, with_sizes
from rmm_jax.policies.record import RECORD, Record, read_record

_SIZES = ("envs", "batch", "replay")
_NO_EFFECT = ("glft.", "training.checkpoint_seconds", "training.chunk_steps", "training.validation")


@dataclass(frozen=True)
class Job:
    config: Config
    stage: str
    seed: int
    folder: Path
    parts: Parts = field(default_factory=Parts)
    init: str | None = None  # the checksum of the weights that the user named
    command: str = ""

    def identity(self, devices: int) -> dict[str, Any]:
        """What must be the same for a resumed run to end as an unbroken one would."""
        settings = _settings(with_sizes(self.config), self.stage)
        return settings | {
            "seed": self.seed,
            "--init": self.init,
            "devices": devices,
            "own": self.parts.names(),
        }

    def mismatch(self, record: Record) -> str:
        """How a stored stage differs from this one, in words; empty if it does not."""
        ours = _settings(self.config, self.stage) | {"seed": self.seed, "own": self.parts.names()}
        theirs = _settings(record.config, self.stage) | {"seed": record.seed, "own": record.parts}
        if self.init is not None:
            ours["--init"], theirs["--init"] = self.init, record.init
        for name in _SIZES:  # another backend's choice is as good as this one's
            ours[f"training.{name}"] = ours[f"training.{name}"] or theirs[f"training.{name}"]
        return differences(ours, theirs)


def finished_record(folder: Path) -> Record | None:
    record = read_record(folder) if (folder / RECORD).exists() else None
    return record if record is not None and record.finished else None


def _settings(config: Config, stage: str) -> dict[str, Any]:
    """The settings that shape the weights of `stage`."""
    later = tuple(f"{name}." for name in STAGES[STAGES.index(stage) + 1 :])
    ignored = _NO_EFFECT + later + (() if stage == "C" else ("bandit.",))
    return {
        key: value for key, value in flatten(asdict(config)).items() if not key.startswith(ignored)
    }
