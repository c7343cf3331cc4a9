"""Checkpoints of a whole training state. A folder gets its name only once it is complete."""

import hashlib
import json
import logging
import shutil
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import safetensors
import safetensors.numpy

from rmm_jax.policies.record import Record, from_document
from rmm_jax.support.errors import InputError, TrainingError
from rmm_jax.support.files import read_json, write_atomically, write_json
from rmm_jax.training import migrations

FORMAT_VERSION = 4
FOLDER, NOTES, ARRAYS = "checkpoints", "checkpoint.json", "state.safetensors"
_KEPT = 2
_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class Checkpoint(NamedTuple):
    folder: Path
    notes: dict[str, Any]
    arrays: dict[str, np.ndarray]  # each named by its path in the state

    @property
    def record(self) -> Record:
        """What the run was when this was written."""
        return from_document(self.notes["record"], self.folder)

    def restore(self, like: _T) -> _T:
        """NumPy arrays in the structure and shapes of `like`."""
        try:
            leaves = [
                np.asarray(self.arrays[name], leaf.dtype).reshape(leaf.shape)
                for name, leaf in _by_name(like).items()
            ]
        except (KeyError, ValueError) as error:
            raise InputError(f"{self.folder} does not fit this run: {error}") from None
        return jax.tree.unflatten(jax.tree.structure(like), leaves)


def latest(stage_folder: Path) -> Checkpoint | None:
    """The newest checkpoint that is undamaged, or None if none was ever written."""
    faults = []
    for folder in reversed(_complete(stage_folder)):
        try:
            found = _read(folder)
        except (OSError, ValueError, KeyError, StopIteration, safetensors.SafetensorError) as error:
            faults.append(f"{folder} cannot be read ({_reason(error)})")
            continue
        for fault in faults:
            _log.warning("%s, so the one before it is used", fault)
        return found
    if faults:
        raise InputError(
            f"{faults[0]}, and no earlier one is whole. To train the stage again from its "
            f"start, move {stage_folder} away"
        )
    return None


def save(stage_folder: Path, step: int, state: Any, notes: dict[str, Any]) -> None:
    """`state` is a pytree of NumPy arrays. Older checkpoints go only after this one is whole."""
    final = stage_folder / FOLDER / f"step-{step:010d}"
    partial = final.with_name("partial")
    arrays = {name: np.array(leaf, order="C") for name, leaf in _by_name(state).items()}
    content = safetensors.numpy.save(arrays)
    notes = {"format_version": FORMAT_VERSION, "step": step, **notes}
    try:
        shutil.rmtree(partial, ignore_errors=True)
        write_atomically(partial / ARRAYS, content)
        write_json(partial / NOTES, notes | {"sha256": _checksum(notes, content)})
        # Whatever is not behind this step was found damaged when the run resumed.
        for folder in _complete(stage_folder):
            if folder >= final:
                shutil.rmtree(folder)
        partial.rename(final)
    except OSError as error:
        shutil.rmtree(partial, ignore_errors=True)
        raise TrainingError(
            f"could not write a checkpoint in {final.parent} ({_reason(error)}). Earlier ones are "
            "whole: make room, then run the same command with --resume"
        ) from error
    for old in _complete(stage_folder)[:-_KEPT]:
        old.rename(partial)  # first, so that a kill leaves no half of it under its name
        shutil.rmtree(partial)


def remove_all(stage_folder: Path) -> None:
    shutil.rmtree(stage_folder / FOLDER, ignore_errors=True)


def _read(folder: Path) -> Checkpoint:
    notes = read_json(folder / NOTES, FORMAT_VERSION)
    version = notes["format_version"]
    if version == 1:
        notes["record"] = migrations.record_of_version_1(notes, stage=folder.parents[1].name)
        arrays = migrations.read_version_1(folder / "state")
    else:
        content = (folder / ARRAYS).read_bytes()
        if notes.pop("sha256", None) != _checksum(notes, content):
            raise ValueError("its checksum does not match")
        arrays = safetensors.numpy.load(content)
    if version <= 2:
        arrays = migrations.from_version_2(arrays)
    if version <= 3:
        arrays = migrations.from_version_3(arrays, from_document(notes["record"], folder).config)
    return Checkpoint(folder, notes, arrays)


def _checksum(notes: dict[str, Any], content: bytes) -> str:
    digest = hashlib.sha256(json.dumps(notes).encode())
    digest.update(content)
    return digest.hexdigest()


def _complete(stage_folder: Path) -> list[Path]:
    return sorted((stage_folder / FOLDER).glob("step-*"))


def _by_name(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}


def _reason(error: Exception) -> str:
    """The start of an error's message, or its type if it has none."""
    lines = str(error).splitlines()
    return lines[0][:200] if lines else type(error).__name__
