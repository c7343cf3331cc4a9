"""The runs that share one compiled program: a run on all devices, or a cohort under `vmap`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from rmm_jax.learning.interface import Setup
from rmm_jax.learning.step import Metrics, TrainState
from rmm_jax.support import devices
from rmm_jax.support.devices import SPLIT, WHOLE
from rmm_jax.training import sharded

_T = TypeVar("_T")
_ON_A_CORE, _ON_A_CARD = 4, 16


def usual_cohort() -> int:
    """How many runs train at once. On a card each takes about 0.3 GB."""
    return jax.device_count() * (_ON_A_CORE if jax.default_backend() == "cpu" else _ON_A_CARD)


class Alone:
    """One run, whose environments and replay are split over its mesh."""

    def __init__(self, state: TrainState, setup: Setup, mesh: Mesh, brief: bool) -> None:
        self._mesh, self._brief = mesh, brief
        self._state, self._setup = state, devices.put(setup, mesh, WHOLE)

    def advance(self, steps: int) -> list[Metrics]:
        run = sharded.chunk_runner(self._mesh, steps, self._brief)
        self._state, metrics = run(self._state, self._setup)
        return [devices.fetch(metrics)]

    def read(self, part: Callable[[TrainState], _T]) -> list[_T]:
        """Part of each run's state, in NumPy."""
        return [devices.fetch(part(self._state))]


class Cohort:
    """Runs that differ only in their seeds and in traced numbers. Each lives on one device."""

    def __init__(self, states: Sequence[TrainState], setups: Sequence[Setup], brief: bool) -> None:
        self._size, self._brief = len(states), brief
        self._mesh = devices.mesh_for(self._size, 1)
        # Every device needs as many runs as the others, so the last one may be repeated.
        lanes = self._mesh.size * math.ceil(self._size / self._mesh.size)
        members = np.minimum(np.arange(lanes), self._size - 1)

        def stacked(*leaves: Any) -> Any:
            return devices.put(np.stack([leaves[run] for run in members]), self._mesh, SPLIT)

        self._state = jax.tree.map(stacked, *states)
        unsplit = [replace(setup, plan=replace(setup.plan, axis=None)) for setup in setups]
        self._layout = jax.tree.structure(unsplit[0])
        # What all runs have in common, such as a tape, is stored once.
        self._numbers = []
        per_run = []
        for leaf_of_each_run in zip(*map(jax.tree.leaves, unsplit), strict=True):
            first, *others = leaf_of_each_run
            differs = any(not np.array_equal(other, first) for other in others)
            per_run.append(differs)
            if differs:
                self._numbers.append(stacked(*leaf_of_each_run))
            else:
                self._numbers.append(devices.put(first, self._mesh, WHOLE))
        self._per_run = tuple(per_run)

    def advance(self, steps: int) -> list[Metrics]:
        run = sharded.cohort_runner(self._mesh, steps, self._layout, self._per_run, self._brief)
        self._state, metrics = run(self._state, self._numbers)
        return self._by_run(metrics)

    def read(self, part: Callable[[TrainState], _T]) -> list[_T]:
        return self._by_run(part(self._state))

    def _by_run(self, tree: _T) -> list[_T]:
        tree = devices.fetch(tree)
        return [jax.tree.map(itemgetter(run), tree) for run in range(self._size)]
