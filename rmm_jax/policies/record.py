"""The JSON half of a stored policy: what it is and what made it. Needs no JAX."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import STAGES, Config
from rmm_jax.errors import InputError
from rmm_jax.files import read_json, write_json

FORMAT_VERSION = 1
RECORD, WEIGHTS = "policy.json", "policy.safetensors"


@dataclass(frozen=True)
class Record:
    stage: str
    seed: int
    steps: int  # done so far
    features: list[str]
    parts: dict[str, str]  # the names of the user's own pieces
    init: str | None  # the checksum of the weights that `--init` named
    command: str
    version: str
    devices: int
    backend: str
    config: Config

    @property
    def finished(self) -> bool:
        return self.steps >= self.config.stage(self.stage).steps


def write_record(folder: Path, record: Record) -> None:
    write_json(folder / RECORD, {"format_version": FORMAT_VERSION, **asdict(record)})


def read_record(folder: Path) -> Record:
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{folder} holds no policy: {RECORD} is missing")
    document: dict[str, Any] = read_json(path, FORMAT_VERSION)
    del document["format_version"]
    try:
        record = Record(**{**document, "config": with_settings(Config(), document["config"])})
    except (KeyError, TypeError, AttributeError, InputError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    kinds = ((record.steps, int), (record.seed, int), (record.features, list), (record.parts, dict))
    if record.stage not in STAGES or not all(isinstance(value, kind) for value, kind in kinds):
        raise InputError(f"{path} is damaged: a field has the wrong type")
    return record
