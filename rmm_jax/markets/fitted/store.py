"""A fitted model on disk: a folder with safetensors and JSON, so loading it never runs code."""

import hashlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy

from rmm_jax.markets.fitted.book import Book
from rmm_jax.markets.fitted.memory import Memory
from rmm_jax.markets.fitted.model import Bins, Head, Model, Weights
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import read_json, write_atomically, write_json

FORMAT_VERSION = 1
NOTES, ARRAYS = "model.json", "model.safetensors"


def save_model(folder: Path, model: Model, notes: dict[str, Any]) -> None:
    arrays = {name: np.array(leaf, order="C") for name, leaf in _named(model).items()}
    content = safetensors.numpy.save(arrays)
    write_atomically(folder / ARRAYS, content)
    digest = hashlib.sha256(content).hexdigest()
    write_json(folder / NOTES, {"format_version": FORMAT_VERSION, "sha256": digest, **notes})


def load_model(folder: Path) -> tuple[Model, dict[str, Any]]:
    if not ((folder / NOTES).is_file() and (folder / ARRAYS).is_file()):
        raise InputError(f"{folder} holds no fitted market; `rmm calibrate market` makes one")
    notes, content = read_json(folder / NOTES, FORMAT_VERSION), (folder / ARRAYS).read_bytes()
    if hashlib.sha256(content).hexdigest() != notes.get("sha256"):
        raise InputError(f"{folder / ARRAYS} is damaged: its checksum does not match")
    outline = _outline()
    try:
        arrays = safetensors.numpy.load(content)
        leaves = [arrays[name] for name in _named(outline)]
    except (KeyError, safetensors.SafetensorError) as error:
        raise InputError(f"{folder / ARRAYS} is not a fitted market: {error}") from None
    return jax.tree.unflatten(jax.tree.structure(outline), leaves), notes


def _outline() -> Model:
    """A model with a zero in place of each array, which gives their names and their order."""

    def blank(kind: Any, **parts: Any) -> Any:
        return kind(**dict.fromkeys(kind._fields, 0) | parts)

    heads = dict.fromkeys(("wait", "action", "distance", "size"), blank(Head))
    bins = dict.fromkeys(("waits", "distances", "sizes"), blank(Bins))
    parts = {"weights": blank(Weights, **heads), "books": blank(Book), "memories": blank(Memory)}
    return Model(*blank(Model, **parts, **bins))


def _named(model: Model) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(model)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
