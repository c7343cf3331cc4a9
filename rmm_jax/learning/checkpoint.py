"""Checkpoints of a whole training state. A folder gets its name only once it is complete."""

import os
import shutil
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from rmm_jax.errors import InputError, TrainingError
from rmm_jax.files import read_json, write_json

FORMAT_VERSION = 1
FOLDER, NOTES = "checkpoints", "checkpoint.json"
_KEPT = 2
_T = TypeVar("_T")


def latest(stage_folder: Path) -> Path | None:
    return max(_complete(stage_folder), default=None)


def read_notes(checkpoint: Path) -> dict[str, Any]:
    return read_json(checkpoint / NOTES, FORMAT_VERSION)


def save(stage_folder: Path, step: int, state: Any, notes: dict[str, Any]) -> None:
    """`state` is a pytree of NumPy arrays. Older checkpoints go only after this one is whole."""
    final = stage_folder.resolve() / FOLDER / f"step-{step:010d}"
    partial = final.with_name("partial")
    if final.exists():
        return
    try:
        shutil.rmtree(partial, ignore_errors=True)
        write_json(partial / NOTES, {"format_version": FORMAT_VERSION, "step": step, **notes})
        _checkpointer().save(partial / "state", _by_name(state))
        _flush(partial)
        partial.rename(final)
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        shutil.rmtree(partial, ignore_errors=True)
        reason = str(error).splitlines()[0][:200]
        raise TrainingError(
            f"could not write a checkpoint in {final.parent} ({reason}). Earlier ones are whole: "
            "make room, then run the same command with --resume"
        ) from error
    for old in _complete(stage_folder)[:-_KEPT]:
        shutil.rmtree(old.rename(partial))


def restore(checkpoint: Path, like: _T) -> _T:
    """NumPy arrays in the structure and shapes of `like`."""
    import orbax.checkpoint as ocp

    expected = _by_name(like)
    as_numpy = dict.fromkeys(expected, ocp.RestoreArgs(restore_type=np.ndarray))
    try:
        stored = _checkpointer().restore(checkpoint.resolve() / "state", restore_args=as_numpy)
        leaves = [
            np.asarray(stored[name], x.dtype).reshape(x.shape) for name, x in expected.items()
        ]
    except (OSError, ValueError, KeyError) as error:
        reason = str(error).splitlines()[0][:200]
        raise InputError(
            f"{checkpoint} is damaged ({reason}); delete it to use the one before"
        ) from error
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def remove_all(stage_folder: Path) -> None:
    shutil.rmtree(stage_folder / FOLDER, ignore_errors=True)


def _complete(stage_folder: Path) -> list[Path]:
    return sorted((stage_folder / FOLDER).glob("step-*"))


def _by_name(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=me, active_processes={me}, barrier_sync_key_prefix=f"process{me}"
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _flush(folder: Path) -> None:
    """So that a power cut cannot leave the new name on unwritten files."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
