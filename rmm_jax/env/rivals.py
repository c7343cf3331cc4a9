"""Rival makers: from their names to parameters, and their policies' part in an episode."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jax import Array

from rmm_jax.config.checks import NO_RIVALS
from rmm_jax.config.names import parse_rival
from rmm_jax.config.schema import MAX_RIVALS, Config
from rmm_jax.env.maker import MakerState
from rmm_jax.env.params import EnvParams, Rival
from rmm_jax.env.state import EnvState, RivalState, observe, seats
from rmm_jax.markets.interface import FAR, Quotes, Shareable
from rmm_jax.policies.policy import Policy, ask, memory_to_start
from rmm_jax.policies.resolve import named_policies
from rmm_jax.support.draws import Stream, draw, uniform
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import select

# A name as in `market.rivals`, a policy, or (policy, delay in seconds[, share of episodes]).
AnyRival = str | Path | Policy | tuple[Any, ...]
_log = logging.getLogger(__name__)
SELF = "self"


def listed(rivals: Sequence[AnyRival] | str | None, config: Config) -> Sequence[AnyRival]:
    """Those that were given, or else those of the settings."""
    if isinstance(rivals, str | Path | Policy):
        return [rivals]
    return config.market.rivals if rivals is None else rivals


def rival_name(rival: AnyRival) -> str:
    if isinstance(rival, tuple):
        policy, delay, *share = rival
        return "~".join([f"{rival_name(policy)}@{delay:g}", *map(str, share)])
    return "policy" if isinstance(rival, Policy) else str(rival)


def against(params: EnvParams, rivals: Sequence[AnyRival], config: Config) -> EnvParams:
    if not rivals:
        return params
    if not isinstance(params.market, Shareable):
        raise InputError(NO_RIVALS)
    if len(rivals) > MAX_RIVALS:
        raise InputError(f"there can be up to {MAX_RIVALS} rivals")
    if config.maker.period > config.maker.decision_seconds:
        _log.warning(
            "all makers decide together, so maker.delay_seconds slows the rivals too: to one "
            "decision in %g s",
            config.maker.period,
        )
    resolved = tuple(_resolved(rival, config) for rival in rivals)
    return replace(params, market=params.market.with_rivals(len(rivals)), rivals=resolved)


def _resolved(rival: AnyRival, config: Config) -> Rival:
    policy: Any = rival
    delay, presence = None, 1.0
    if isinstance(rival, str):
        policy, delay, presence = parse_rival(rival)
    elif isinstance(rival, tuple):
        policy, delay, presence = _unpacked(rival)
    delay = config.maker.delay_seconds if delay is None else delay
    if not 0 <= delay < config.maker.period:
        raise InputError(
            f"the rival {rival_name(rival)} has a delay of {delay:g} s, which must be 0 or more "
            f"and shorter than the {config.maker.period:g} s between decisions"
        )
    is_self = isinstance(policy, str) and policy == SELF
    if not is_self:
        (policy,) = named_policies([policy], config).values()
    return Rival(
        policy=None if is_self else policy,
        delay_seconds=jnp.float32(delay) if delay else None,
        presence=jnp.float32(presence) if presence < 1 else None,
        is_self=is_self,
    )


def _unpacked(rival: tuple[Any, ...]) -> tuple[Any, float, float]:
    full = (*rival, 1.0) if len(rival) == 2 else rival
    if len(full) != 3 or not all(isinstance(x, Real) for x in full[1:]) or not 0 < full[2] <= 1:
        raise InputError(
            "give a rival as (policy, delay in seconds) or (policy, delay, share of episodes), "
            "with a share above 0 and up to 1"
        )
    return full


def seated(state: EnvState, makers: Sequence[MakerState], params: EnvParams) -> EnvState:
    """A new episode with its rivals. `makers` are their new accounts and observers."""
    state = state._replace(rivals=tuple(RivalState(maker, None, None) for maker in makers))
    rivals = []
    for number, (rival, seat) in enumerate(
        zip(params.rivals, seats(state, params)[1:], strict=True)
    ):
        present = None
        if rival.presence is not None:
            present = uniform(draw(state.key, Stream.PRESENCE, number)[0]) < rival.presence
        memory = memory_to_start(rival.policy, partial(observe, *seat))
        rivals.append(RivalState(makers[number], memory, present))
    return state._replace(rivals=tuple(rivals))


def consult(state: EnvState, params: EnvParams, enabled: Array) -> tuple[EnvState, list[Quotes]]:
    """Each rival's quotes. Where `enabled`, their memories move on."""
    rivals, all_quotes = [], []
    for number, seat in enumerate(seats(state, params)[1:]):
        rival, policy = state.rivals[number], params.rivals[number].policy
        key = jnp.stack(draw(state.key, Stream.RIVAL + number, state.maker.decisions))
        memory, quotes = ask(policy, rival.memory, observe(*seat), key)
        rivals.append(rival._replace(memory=select(enabled, memory, rival.memory)))
        all_quotes.append(quotes if rival.present is None else _only_if(rival.present, quotes))
    return state._replace(rivals=tuple(rivals)), all_quotes


def ready_for(params: EnvParams, all_quotes: Sequence[Quotes]) -> EnvParams:
    """For the events after the rivals have quoted, which need no policy's weights.

    The work of taking is compiled only for those whose quotes can take.
    """
    rivals = []
    for rival, quotes in zip(params.rivals, all_quotes, strict=True):
        only_a_sensor = replace(rival.policy, params=None, memory=None)
        rivals.append(replace(rival, policy=only_a_sensor, taking=quotes.take is not None))
    return replace(params, rivals=tuple(rivals))


def _only_if(present: Array, quotes: Quotes) -> Quotes:
    return replace(
        quotes,
        bid=jnp.where(present, quotes.bid, -FAR),
        ask=jnp.where(present, quotes.ask, FAR),
        take=None if quotes.take is None else jnp.where(present, quotes.take, 0),
    )
