"""The training step on a mesh: each device has a share of one run, or whole runs of its per_run."""

import functools
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding

from rmm_jax.learning.interface import Setup
from rmm_jax.learning.step import Metrics, TrainState, train_init, train_steps
from rmm_jax.policies.agent import Weights
from rmm_jax.support import compiler, devices
from rmm_jax.support.devices import SPLIT, WHOLE

# Every device has a whole copy of the learner, and its own share of environments and replay.
_SPECS: dict[str, Any] = {
    "key": WHOLE,
    "learner": WHOLE,
    "bandit": WHOLE,
    "actors": SPLIT,
    "replay": SPLIT,
}
LAYOUT: Any = TrainState(**_SPECS)
_FEWEST_ENVS = 32  # on a CPU core, below which waiting for the others outweighs the work


def training_mesh(envs: int) -> Mesh:
    if jax.default_backend() == "cpu" and jax.process_count() == 1:
        return devices.mesh(max(1, envs // _FEWEST_ENVS))
    return devices.mesh()


@functools.cache
def initialiser(mesh: Mesh, brief: bool = False) -> Any:
    """Jitted: (key, setup, weights or None) -> state."""

    def initialise(key: Array, setup: Setup, weights: Weights | None) -> TrainState:
        return train_init(key, setup, weights)

    sharded = jax.shard_map(
        initialise, mesh=mesh, in_specs=WHOLE, out_specs=LAYOUT, check_vma=False
    )
    return compiler.jit_for(sharded, brief=brief)


@functools.cache
def chunk_runner(mesh: Mesh, steps: int, brief: bool = False) -> Any:
    """Jitted: (state, setup) -> (state, metrics summed over the steps, for each device)."""

    def run(state: TrainState, setup: Setup) -> tuple[TrainState, Metrics]:
        state, metrics = train_steps(state, setup, steps)
        return state, jax.tree.map(lambda leaf: leaf[None], metrics)

    sharded = jax.shard_map(
        run, mesh=mesh, in_specs=(LAYOUT, WHOLE), out_specs=(LAYOUT, SPLIT), check_vma=False
    )
    # Stated, so that a restored state and a running one use the very same program.
    inputs, outputs = _on(mesh, (LAYOUT, WHOLE)), _on(mesh, (LAYOUT, SPLIT))
    return compiler.jit_for(
        sharded, brief=brief, in_shardings=inputs, out_shardings=outputs, donate_argnums=0
    )


@functools.cache
def cohort_runner(
    mesh: Mesh, steps: int, layout: Any, per_run: tuple[bool, ...], brief: bool = False
) -> Any:
    """As `chunk_runner`, with a leading axis over runs.

    In place of a setup it takes that setup's leaves, and `layout` is their tree. Only the leaves
    that `per_run` marks have the leading axis; all runs share the rest.
    """

    def run(state: TrainState, numbers: list[Array]) -> tuple[TrainState, Metrics]:
        return train_steps(state, jax.tree.unflatten(layout, numbers), steps)

    specs = (SPLIT, [SPLIT if differs else WHOLE for differs in per_run])
    together = jax.vmap(run, (0, [0 if differs else None for differs in per_run]))
    sharded = jax.shard_map(together, mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)
    inputs, outputs = _on(mesh, specs), _on(mesh, SPLIT)
    return compiler.jit_for(
        sharded, brief=brief, in_shardings=inputs, out_shardings=outputs, donate_argnums=0
    )


def put_state(state: TrainState, mesh: Mesh) -> TrainState:
    """Lay a state of NumPy arrays out on the devices."""
    fields = [devices.put(field, mesh, spec) for field, spec in zip(state, LAYOUT, strict=True)]
    return TrainState._make(fields)


def _on(mesh: Mesh, specs: Any) -> Any:
    return jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs)
