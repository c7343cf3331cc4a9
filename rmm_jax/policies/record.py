"""The JSON half of a stored policy: what it is and what made it. Needs no JAX."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rmm_jax.config.legacy import stored_config, unset_in
from rmm_jax.config.schema import STAGES, Config
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import read_json, write_json

FORMAT_VERSION = 4
NEVER_QUOTING = -1  # in place of a chosen step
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
    chosen_step: int  # whose weights the file holds; 0 for its start, or NEVER_QUOTING
    fingerprints: dict[str, str]  # of what the user's own pieces compute
    defaults: int  # the set of defaults that the run began with
    scaling: list[list[float]] | None  # each feature's centre and scale; None takes the usual ones

    @property
    def finished(self) -> bool:
        return self.steps >= self.config.stage(self.stage).steps


def to_document(record: Record) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **asdict(record), "unset": unset_in(record.config)}


def from_document(document: dict[str, Any], source: Path) -> Record:
    try:
        fields: dict[str, Any] = {"scaling": None} | document
        if fields.pop("format_version") == 1:
            fields |= {"chosen_step": fields["steps"], "fingerprints": {}, "defaults": 1}
        unset = fields.pop("unset", None)
        fields["config"] = stored_config(fields["config"], fields["defaults"], unset)
        record = Record(**fields)
    except (KeyError, TypeError, AttributeError, InputError) as error:
        raise InputError(f"{source} is damaged: {error}") from None
    kinds = ((record.steps, int), (record.seed, int), (record.features, list), (record.parts, dict))
    if record.stage not in STAGES or not all(isinstance(value, kind) for value, kind in kinds):
        raise InputError(f"{source} is damaged: a field has the wrong type")
    return record


def write_record(folder: Path, record: Record) -> None:
    write_json(folder / RECORD, to_document(record))


def read_record(folder: Path) -> Record:
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{folder} holds no policy: {RECORD} is missing")
    return from_document(read_json(path, FORMAT_VERSION), path)
