"""One mesh over every device of every process, and moving arrays on and off it."""

import functools
import math
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rmm_jax.support.hardware import cores

AXIS = "devices"
SPLIT = PartitionSpec(AXIS)  # an array's first axis is shared out among the devices
WHOLE = PartitionSpec()  # each device has a copy
_T = TypeVar("_T")


def mesh(devices: int | None = None) -> Mesh:
    """Over the first so many devices, or over all."""
    return Mesh(np.array(jax.devices()[:devices]), (AXIS,))


def mesh_for(episodes: int, lanes: int) -> Mesh:
    """No device that would only run padding, and on a CPU no more devices than cores."""
    if jax.process_count() > 1:
        return mesh()
    needed = math.ceil(episodes / lanes)
    return mesh(min(needed, cores()) if jax.default_backend() == "cpu" else needed)


def is_leader() -> bool:
    """Whether this is the one process that writes files and prints."""
    return jax.process_index() == 0


def put(tree: _T, on: Mesh, spec: PartitionSpec) -> _T:
    """Lay out arrays of which every process holds the same whole copy."""

    def one(leaf: Any) -> jax.Array:
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, NamedSharding(on, spec), whole.__getitem__)

    return jax.tree.map(one, tree)


def fetch(tree: _T) -> _T:
    """Whole NumPy copies, in every process. All processes must call this together."""

    def one(leaf: Any) -> np.ndarray:
        if _is_partly_elsewhere(leaf):
            leaf = _gatherer(leaf.sharding.mesh)(leaf)
        return np.array(leaf)

    return jax.tree.map(one, tree)


def largest(*numbers: int) -> list[int]:
    """Each number's maximum over the processes, so that they all take the same decision."""
    if jax.process_count() == 1:
        return list(numbers)
    # Each process fills in only its own devices' rows.
    rows = np.tile(np.array(numbers, np.int32), (jax.device_count(), 1))
    gathered = fetch(put(rows, mesh(), SPLIT))
    return [int(number) for number in np.max(gathered, axis=0)]


def wait_for_all() -> None:
    largest(0)


def _is_partly_elsewhere(leaf: Any) -> bool:
    """Whether only other processes hold some of this array."""
    if not isinstance(leaf, jax.Array):
        return False
    return not (leaf.is_fully_addressable or leaf.is_fully_replicated)


@functools.cache
def _gatherer(on: Mesh) -> Any:
    """JAX's own `process_allgather` needs every process to have the same number of devices."""
    return jax.jit(lambda array: array, out_shardings=NamedSharding(on, WHOLE))
