"""Many episodes on every device, in chunks of one shape.

Each device always runs the same number of episodes at once, padded if need be. Rounding then
never varies, and an episode is the same whatever runs beside it and however many devices there are.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from rmm_jax.env import episode as env
from rmm_jax.env.kernel_check import checked
from rmm_jax.env.params import EnvParams
from rmm_jax.evaluation.rollout import (
    Play,
    Result,
    begin,
    first_memory,
    play_block,
    results,
    unchecked_blocks,
)
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Scenario
from rmm_jax.policies.policy import Policy
from rmm_jax.support import compiler, devices
from rmm_jax.support.backends import repeat_while
from rmm_jax.support.devices import SPLIT, WHOLE
from rmm_jax.support.draws import Purpose, episode_key

_CPU_LANES, _ACCELERATOR_LANES = 256, 4096
_EVENTS_BETWEEN_REPORTS = 20_000


class Episodes(NamedTuple):
    """NumPy arrays of shape [episodes], or [snapshots, episodes] if snapshots were asked for."""

    result: Result
    view: View
    true_bias: Any  # for plots; the policy never saw it
    run_seconds: float
    compile_seconds: float
    rivals: tuple[Result, ...] = ()
    misquoted: tuple[Any, ...] = ()  # whether each rival gave invalid quotes


def lanes_per_device() -> int:
    return _CPU_LANES if jax.default_backend() == "cpu" else _ACCELERATOR_LANES


def run_episodes(
    policy: Policy,
    params: EnvParams,
    episodes: int,
    seed: int = 0,
    *,
    purpose: Purpose = Purpose.EVALUATION,
    snapshots: Sequence[int] | None = None,
    scenarios: Scenario | None = None,
    on_events: Callable[[int], None] = lambda events: None,
    lanes: int | None = None,
) -> Episodes:
    """Play episodes 0, 1, ... of `seed`; `snapshots` are the event counts at which to look."""
    lanes = lanes or lanes_per_device()
    mesh = devices.mesh_for(episodes, lanes)
    wanted = [int(params.events)] if snapshots is None else list(snapshots)
    pauses = sorted(
        {*wanted, *range(_EVENTS_BETWEEN_REPORTS, max(wanted), _EVENTS_BETWEEN_REPORTS)}
    )
    params = checked(params.for_policy(policy))
    memory = first_memory(policy, params)
    policy, params, memory = devices.put((policy, params, memory), mesh, WHOLE)
    series = devices.put(np.array([seed, purpose], np.uint32), mesh, WHOLE)
    # Starting needs only this much of a policy, so most policies share that program.
    opening = memory, params, series
    width = mesh.size * lanes

    def chunk(first: int) -> Any:
        indices = np.minimum(np.arange(first, first + width, dtype=np.int32), episodes - 1)
        chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[indices], scenarios)
        return devices.put((indices, chosen), mesh, SPLIT)

    started = time.perf_counter()
    start, resume = programs(mesh)
    start = start.lower(*opening, *chunk(0)).compile()
    blank = jax.tree.map(
        lambda x, s: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=s),
        start.out_info,
        start.output_shardings,
    )
    resume = resume.lower(blank, policy, params, devices.put(np.int32(0), mesh, WHOLE)).compile()
    compiled = time.perf_counter()

    chunks = []
    for first in range(0, episodes, width):
        real = min(width, episodes - first)  # the rest is padding
        seen, reached = [], 0
        play = start(*opening, *chunk(first))
        for pause in pauses:
            play, look = resume(play, policy, params, devices.put(np.int32(pause), mesh, WHOLE))
            if pause in wanted:
                seen.append(jax.tree.map(lambda leaf, n=real: leaf[:n], devices.fetch(look)))
            jax.block_until_ready(play)
            on_events(real * (pause - reached))
            reached = pause
        chunks.append(jax.tree.map(lambda *leaves: np.stack(leaves), *seen))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *chunks)
    if snapshots is None:
        joined = jax.tree.map(lambda leaf: leaf[0], joined)
    (own, *rivals), views, true_bias, misquoted = joined
    seconds = time.perf_counter() - compiled, compiled - started
    return Episodes(own, views, true_bias, *seconds, tuple(rivals), misquoted)


@functools.cache
def programs(mesh: Mesh) -> tuple[Any, Any]:
    """Two jitted functions: one starts a chunk of episodes, one runs it to an event count."""

    def start(
        memory: Any, params: EnvParams, series: Array, indices: Array, scenarios: Scenario | None
    ) -> Play:
        seed, purpose = series
        keys = jax.vmap(lambda index: episode_key(seed, index, purpose))(indices)
        return jax.vmap(functools.partial(begin, memory, params))(keys, scenarios)

    def resume(play: Play, policy: Policy, params: EnvParams, pause_at: Array) -> tuple[Play, Any]:
        pauses = jnp.minimum(pause_at, play.state.last_event)  # a tape's windows differ in length

        def unfinished(play: Play) -> Array:
            return jnp.any(play.state.events < pauses)

        def block(play: Play) -> Play:
            return jax.vmap(play_block, (0, None, None, 0))(play, policy, params, pauses)

        def look(state: env.EnvState) -> tuple[Any, ...]:
            true_bias = params.market.status(state.market).true_bias
            misquoted = tuple(rival.maker.misquoted for rival in state.rivals)
            return results(state, params), env.observe(state, params), true_bias, misquoted

        play = repeat_while(unfinished, block, play, unchecked_blocks(params))
        return play, jax.vmap(look)(play.state)

    def sharded(function: Callable[..., Any], *specs: Any) -> Any:
        return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)

    return (
        compiler.jit(sharded(start, WHOLE, WHOLE, WHOLE, SPLIT, SPLIT)),
        compiler.jit(sharded(resume, SPLIT, WHOLE, WHOLE, WHOLE), donate_argnums=0),
    )
