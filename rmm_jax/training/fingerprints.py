"""Telling whether a user's own parts still compute what they did when a stage was trained.

Names cannot: every lambda has the same one, and a function keeps its name when it is edited. The
traced program can, and it also shows the helpers, globals and data that the part uses.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.env import episode as env
from rmm_jax.env.params import EnvParams
from rmm_jax.learning.interface import Setup
from rmm_jax.learning.play import play_block
from rmm_jax.learning.setup import Parts, training_setup
from rmm_jax.learning.step import train_init
from rmm_jax.maker.observer import Observer
from rmm_jax.maker.rewards import MOMENT_SHAPE, Reward
from rmm_jax.maker.view import View
from rmm_jax.markets.build import contents
from rmm_jax.markets.flows import make_flow
from rmm_jax.markets.interface import Record
from rmm_jax.markets.regimes import recorded_orders
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.fingerprint import fingerprint
from rmm_jax.policies.rainbow_agent import RainbowAgent
from rmm_jax.support.digests import program_digest
from rmm_jax.support.errors import InputError

_ACCOUNT = ("pnl", "entry_price")
_KEY = np.zeros(2, np.uint32)
_TRACED_BY, _MARKET = "jax", "market"


def fingerprints(config: Config, stage: str, parts: Parts) -> dict[str, str]:
    """A digest of each of the user's own parts, and of flows and markets that come from files."""
    setup = training_setup(config, stage, parts)
    agent = setup.plan.agent
    # A rival that is `self` has no policy yet, and the parts traced here need no rival.
    alone = replace(config, market=replace(config.market, rivals=()))
    params = training_setup(alone, stage, parts).env if setup.env.rivals else setup.env
    replaced = parts.names()
    digests = {}
    flows = [make_flow(flow, config) for flow in parts.flows or config.stage(stage).flows]
    if "features" in replaced:
        digests["features"] = program_digest(agent.features, _view(agent))
    if "reward" in replaced:
        reward: Any = parts.reward
        earn = partial(reward.earn, reward.start()) if isinstance(reward, Reward) else reward
        digests["reward"] = program_digest(earn, MOMENT_SHAPE, params.objective.weights)
    if "observers" in replaced:
        record = jax.eval_shape(
            lambda key, traded: env.slot(env.reset(key, params), params, traded)[1].event,
            _KEY,
            False,
        )
        digests["observers"] = _observers_digest(agent.observers, record)
    if "network" in replaced:
        weights = jax.eval_shape(agent.initial_weights, _KEY)
        features = np.zeros(len(agent.feature_names), np.float32)
        if isinstance(agent, RainbowAgent):
            digests["network"] = program_digest(agent.logits, weights, features, _KEY)
        else:
            digests["network"] = program_digest(
                agent.logits_and_value, weights, agent.first_memory, features
            )
    if "learner" in replaced:
        digests["learner"] = _learner_digest(setup)
    if "flows" in replaced or any(map(recorded_orders, flows)):
        digests["flows"] = program_digest(
            lambda *arguments: [flow(*arguments) for flow in flows], _KEY, 0, 0.5
        )
    if setup.env.rivals:
        digests["rivals"] = _rivals_digest(setup.env, config)
    if files := contents(config):
        digests[_MARKET] = f"{files} in lots of {config.maker.lot_size}"
    if digests:
        digests[_TRACED_BY] = jax.__version__
    return digests


def edited(ours: Mapping[str, str], theirs: Mapping[str, str]) -> str:
    """Which parts differ, in words. Two releases of JAX trace differently, and cannot tell."""
    same_jax = ours.get(_TRACED_BY) == theirs.get(_TRACED_BY)
    changes = []
    for name, digest in ours.items():
        comparable = name in theirs and (same_jax or name == _MARKET)
        if comparable and digest != theirs[name]:
            what = " (its files, a signal, the latency or the lot)" if name == _MARKET else ""
            changes.append(f"the code or data of the {name} has changed{what}")
    return "; ".join(changes)


def _view(agent: Agent) -> View:
    """The shape of the least view that the features can read.

    A digest covers a function's inputs, and stored ones lack the fields that have been added since.
    """
    plain = replace(agent.sensor, clock=False, exact=False).shape(agent.orders, agent.signals)
    whole = agent.sensor.shape(agent.orders, agent.signals)
    without_account = whole.with_fields(
        bid=plain.bid, ask=plain.ask, **{name: getattr(plain, name, None) for name in _ACCOUNT}
    )
    for view in (plain, without_account):
        with suppress(InputError, AttributeError, TypeError, ValueError):
            jax.eval_shape(agent.features, view)
            return view
    return whole


def _rivals_digest(params: EnvParams, config: Config) -> str:
    """Of their code and their weights, since a folder or a function may change under its name."""
    policies = [rival.policy for rival in params.rivals if not rival.is_self]
    return " ".join(fingerprint(policy, config) for policy in policies)


def _learner_digest(setup: Setup) -> str:
    """Of how it starts, acts and learns. The sizes are fixed, since they may vary by machine."""
    learner = setup.learner
    setup = replace(setup, plan=replace(setup.plan, envs=2, batch=2, depth=64, restarts=1))
    keys: Any = np.zeros((4, 2), np.uint32)

    def after_a_block() -> tuple[Any, ...]:
        _, state, bandit, actors, _ = train_init(keys[0], setup)
        played = play_block(actors, bandit, state.weights, state.step, keys, setup)[2]
        return state.weights, actors.memory, played

    def learns(weights: Any, memory: Any, block: Any) -> Any:
        played = jax.tree.map(lambda leaf: leaf[None].repeat(learner.blocks, axis=0), block)
        acted = learner.act(weights, memory, block.features, keys[:2], setup)
        return acted, learner.learn(*learner.start(weights, setup), played, keys[2:], setup)

    return program_digest(learns, *jax.eval_shape(after_a_block))


def _observers_digest(observers: tuple[Observer, ...], record: Record) -> str:
    """Stored digests lack a record's later fields, so these count only if they are read."""
    whole = jax.make_jaxpr(partial(_watch, observers))(record).jaxpr
    later = whole.invars[-len(Record._field_defaults) :]
    used = [*whole.outvars, *(var for equation in whole.eqns for var in equation.invars)]
    if not any(var is field for var in used for field in later):
        left_out: dict[str, Any] = dict.fromkeys(Record._field_defaults)
        record = record._replace(**left_out)
    return program_digest(partial(_watch, observers), record)


def _watch(observers: tuple[Observer, ...], record: Record) -> list[Any]:
    """What each observer shows once every one of its methods has been called."""
    shown = []
    for observer in observers:
        memory = observer.after_event(observer.start(), record)
        memory = observer.after_trade(memory, record.trade)
        shown.append(observer.show(observer.after_decision(memory)))
    return shown
