"""A policy playing an episode in any market, with a record of each decision."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.config.schema import Config
from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.evaluation.rollout import Play, begin, consult, first_memory
from rmm_jax.maker.account import Account
from rmm_jax.maker.belief import Believer
from rmm_jax.maker.sensor import belief_of
from rmm_jax.markets.interface import Scenario, Status
from rmm_jax.policies.policy import Policy
from rmm_jax.reports.explain.decision import Response, Situation, Terms, response_of
from rmm_jax.support import compiler
from rmm_jax.support.draws import Stream, draw
from rmm_jax.support.errors import InputError

MAX_BYTES = 500_000_000
_AT_ONCE = 128  # decisions
_UNSEEN_BIAS = "unseen_bias"


class Decisions(NamedTuple):
    """Every leaf has a row for each."""

    situation: Situation
    response: Response
    bias: Any  # the belief's, even if the policy has none
    true_bias: Any
    seconds: Any  # since the episode began
    # The rest are as they stand at the next decision, or at the episode's end.
    account: Account
    status: Status
    misquoted: Any  # [makers]: the policy, and then its rivals
    last: Any

    @property
    def has_a_book(self) -> np.ndarray:
        """A tape may have none at its first decisions, and then the view's prices mean nothing."""
        view = self.situation.view
        return np.asarray((view.bid.depths[:, 0] > 0) & (view.ask.depths[:, 0] > 0))


class _Onlooker(Believer):
    """The belief that a policy without one would have had."""

    def show(self, memory: Any) -> dict[str, Array]:
        return {_UNSEEN_BIAS: super().show(memory)["bias"]}


class Tracer:
    """Plays one policy's episodes, one at a time, up to `MAX_BYTES` of decisions in all."""

    def __init__(self, policy: Policy, config: Config) -> None:
        sensor = policy.sensor
        if sensor.belief is None:
            onlooker = _Onlooker(belief_of(config.belief))
            sensor = replace(sensor, observers=(*sensor.observers, onlooker))
        self._policy = jax.device_put(replace(policy, sensor=sensor))
        self._memory: list[Any] = []  # the first, once its types are known
        self._bytes = 0

    def play(self, params: EnvParams, key: Array, scenario: Scenario | None) -> Decisions:
        params = replace(params.for_policy(self._policy), kernel="xla")
        if not self._memory:
            self._memory.append(first_memory(self._policy, params))
        start, resume = _programs()
        play = start(self._memory[0], params, key, scenario)
        stretches: list[Decisions] = []
        while not (stretches and stretches[-1].last.any()):
            play, stretch = resume(play, self._policy, params)
            stretches.append(jax.device_get(stretch))
            self._count(stretch)
        decisions = joined(stretches)
        return rows(decisions, slice(decisions.last.argmax() + 1))

    def _count(self, stretch: Decisions) -> None:
        self._bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(stretch))
        if self._bytes > MAX_BYTES:
            raise InputError(
                f"a trace holds up to {MAX_BYTES / 1e6:g} MB; use fewer or shorter episodes"
            )


def joined(batches: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)


def rows(batch: Any, chosen: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[chosen], batch)


@functools.cache
def _programs() -> tuple[Any, Any]:
    def resume(play: Play, policy: Policy, params: EnvParams) -> tuple[Play, Decisions]:
        return jax.lax.scan(lambda play, _: _decide(play, policy, params), play, length=_AT_ONCE)

    return compiler.jit(begin, whole_loops=True), compiler.jit(resume, whole_loops=True)


def _decide(play: Play, policy: Policy, params: EnvParams) -> tuple[Play, Decisions]:
    """From one decision to the next. A finished episode stays as it is."""
    before = play.state
    memory, quotes, deciding = consult(play, policy, params, before.last_event)

    def goes_on(carry: tuple[env.EnvState, Array]) -> Array:
        state, deciding = carry
        return deciding | ~state.maker.interval.over

    def block(carry: tuple[env.EnvState, Array]) -> tuple[env.EnvState, Array]:
        state, deciding = carry
        return env.next_block(state, quotes, params, deciding, state.last_event), jnp.bool_(False)

    after, _ = jax.lax.while_loop(goes_on, block, (before, deciding))

    view = env.observe(before, params)
    key = jnp.stack(draw(before.key, Stream.POLICY, before.maker.decisions))
    situation = Situation(view.with_fields(**{_UNSEEN_BIAS: None}), play.memory, key)
    return Play(after, memory), Decisions(
        situation=situation,
        response=response_of(quotes, policy, Terms.of(params), situation),
        bias=getattr(view, _UNSEEN_BIAS, view.bias),
        true_bias=params.market.status(before.market).true_bias,
        seconds=before.seconds,
        account=after.maker.account,
        status=params.market.status(after.market),
        misquoted=jnp.stack([maker.misquoted for maker in after.makers]),
        last=after.finished,
    )
