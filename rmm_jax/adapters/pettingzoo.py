"""A PettingZoo parallel environment: several makers that learn in one book."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import jax
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random
from jax import Array
from pettingzoo import ParallelEnv

from rmm_jax.adapters.spaces import checked_action, refuse_rendering, spaces_of
from rmm_jax.adapters.task import Offsets, Task, make_task
from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import as_config
from rmm_jax.config.names import parse_rival
from rmm_jax.config.schema import MAX_RIVALS, Config
from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.env.rivals import SELF
from rmm_jax.env.state import seats
from rmm_jax.evaluation.rollout import result
from rmm_jax.learning.setup import Parts
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Quotes
from rmm_jax.policies.policy import Policy
from rmm_jax.support import compiler
from rmm_jax.support.errors import InputError

__all__ = ["MarketMakingParallelEnv"]


class MarketMakingParallelEnv(ParallelEnv):
    """Each of `makers` agents is as in `MarketMakingEnv`. Any `market.rivals` play besides.

    All agents have `maker.delay_seconds`. `info["pnl"]` is an agent's PnL so far, in ticks.
    """

    metadata: ClassVar = {"name": "rmm_jax_v0", "render_modes": []}

    def __init__(
        self,
        makers: int = 2,
        config: Config | None = None,
        stage: str = "B",
        parts: Parts | None = None,
        render_mode: None = None,
        offsets: Offsets = None,
    ) -> None:
        refuse_rendering(render_mode)
        config = as_config(config)
        fixed = config.market.rivals
        if any(parse_rival(rival).policy == SELF for rival in fixed):
            raise InputError("here every learner is an agent: raise `makers` in place of `self`")
        require_whole("makers", makers, 1, 1 + MAX_RIVALS - len(fixed))
        market = replace(config.market, rivals=(SELF,) * (makers - 1) + fixed)
        self._task = make_task(replace(config, market=market), stage, parts, None, offsets)
        self.render_mode = render_mode
        self.possible_agents = [f"maker_{number}" for number in range(makers)]
        self.agents: list[str] = []
        spaces = {agent: spaces_of(self._task) for agent in self.possible_agents}
        self.observation_spaces = {agent: pair[0] for agent, pair in spaces.items()}
        self.action_spaces = {agent: pair[1] for agent, pair in spaces.items()}
        self._random, _ = np_random()
        self._state: Any = None

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict[str, Any], ...]:
        if seed is not None:
            self._random, _ = np_random(seed)
        key = self._random.integers(2**32, size=2, dtype=np.uint32)
        self._state, features = self._programs["reset"](key)
        self.agents = list(self.possible_agents)
        observations = dict(zip(self.agents, map(np.array, features), strict=True))
        return observations, {agent: {} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        agents = self.agents
        if not agents:
            raise ResetNeeded("call reset before step")
        if set(actions) != set(agents):
            raise InputError(f"give one action for each of {agents}, not for {list(actions)}")
        chosen = [checked_action(self.action_spaces[agent], actions[agent]) for agent in agents]
        self._state, outputs = self._programs["step"](self._state, chosen)
        features, rewards, infos, truncated = jax.device_get(outputs)
        if truncated:
            self.agents = []
        return (
            dict(zip(agents, map(np.array, features), strict=True)),
            dict(zip(agents, map(float, rewards), strict=True)),
            dict.fromkeys(agents, False),
            dict.fromkeys(agents, bool(truncated)),
            dict(zip(agents, jax.tree.map(float, infos), strict=True)),
        )

    @functools.cached_property
    def _programs(self) -> dict[str, Any]:
        reset = functools.partial(_reset, self._task, len(self.possible_agents))
        step = functools.partial(_step, self._task)
        return {"reset": compiler.jit(reset), "step": compiler.jit(step)}

    def __getstate__(self) -> dict[str, Any]:
        """Jitted functions cannot be pickled, so a copy compiles its own."""
        return {name: value for name, value in vars(self).items() if name != "_programs"}


def _reset(task: Task, makers: int, key: Array) -> tuple[env.EnvState, list[Array]]:
    params = _obeying(task, [None] * (makers - 1))
    state = env.reset(key, params)
    return state, [task.observe(*seat) for seat in seats(state, params)[:makers]]


def _step(task: Task, state: env.EnvState, actions: list[Array]) -> tuple[env.EnvState, Any]:
    params = _obeying(task, actions[1:])
    state, first_reward, first_info = task.step(state, actions[0], params)
    agents = seats(state, params)[: len(actions)]
    features = [task.observe(*seat) for seat in agents]
    rewards = [first_reward, *(seen.maker.interval.reward for seen, _ in agents[1:])]
    infos = [first_info | {"pnl": result(*seat).pnl} for seat in agents]
    return state, (features, rewards, infos, state.finished)


def _obeying(task: Task, actions: list[Any]) -> EnvParams:
    """With every agent but the first as a rival that takes the action given to it."""

    def act(action: Array, memory: None, view: View, key: Array) -> tuple[None, Quotes]:
        return memory, task.quotes(view, action)

    rivals = list(task.params.rivals)
    for number, action in enumerate(actions):
        policy = Policy(act, action, sensor=task.params.sensor)
        rivals[number] = replace(rivals[number], policy=policy, paid=True)
    return replace(task.params, rivals=tuple(rivals))
