"""From the names that users type to policies."""

import importlib
import logging
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from rmm_jax.config.loading import PACKAGE, as_config, differences
from rmm_jax.config.names import number_or_nan, parse_offsets, parse_parameters
from rmm_jax.config.schema import Config, Unset
from rmm_jax.maker.misreading import computes_an_index_of_depths, how_to_see_deeper
from rmm_jax.maker.observer import Observer
from rmm_jax.maker.sensor import full_sensor
from rmm_jax.maker.view import View
from rmm_jax.markets.orders import orders_of
from rmm_jax.policies import baselines
from rmm_jax.policies.fair import in_ticks, named_fair
from rmm_jax.policies.policy import Policy, ask, offset_policy, too_few_orders
from rmm_jax.policies.record import NEVER_QUOTING, Record, read_record
from rmm_jax.support.errors import InputError, suggestion

if TYPE_CHECKING:
    from rmm_jax.policies.agent import FeatureFunction, NetworkFactory

Policies = Mapping[str, Policy | str | Path] | Iterable[Policy | str | Path] | str | Path
_RISK_AVERSE = {"glft": baselines.glft, "as": baselines.avellaneda_stoikov}
_OF_THE_FILES = (
    "tick_size",
    "size_step",
    "multiplier",
    "contract",
    "seen",
    "model",
    "tape",
    "dates",
    "hours",
    "columns",
)
_log = logging.getLogger(__name__)


def shipped(config: Config) -> dict[str, Path]:
    """The packaged policies by name, preferring those of the config's rule of cancellation."""
    markets = ["default", "published"]
    if config.market.cancellation == "independent":
        markets.reverse()
    found: dict[str, Path] = {}
    for market in markets:  # the later wins
        found |= {path.name: path for path in sorted((PACKAGE / "shipped" / market).glob("*"))}
    return found


def load_policy(
    name: str | Path,
    config: Config | str | Path | None = None,
    *,
    features: "FeatureFunction | None" = None,
    network: "NetworkFactory | None" = None,
    observers: Sequence[Observer] | None = None,
) -> Policy:
    """A baseline, a shipped policy or a stage's folder. This never runs code from a file."""
    config, text = as_config(config), str(name)
    kind, _, argument = text.partition(":")
    orders = config.maker.orders
    if text == "at-best":
        return baselines.at_best(orders)
    if text == "never-trade":
        return baselines.never_trade()
    if kind == "offset":
        return baselines.constant_offsets(*parse_offsets(text, orders))
    if kind == "fair":
        return named_fair(argument, config.signal.names)
    if kind in _RISK_AVERSE:
        if not 1e-300 <= number_or_nan(argument) <= 1e6:
            raise InputError(f"write {text!r} as {kind}:GAMMA, with GAMMA above 0 and at most 1e6")
        return _RISK_AVERSE[kind](float(argument), config)

    from rmm_jax.policies.store import load_trained

    trained = load_trained(policy_folder(name, config), features, network, observers)
    _warn_of_other_settings(name, trained.record.config, config)
    if trained.record.chosen_step == NEVER_QUOTING:
        _log.warning("%s never quotes, since none of its training's networks did better", name)
    if not trained.record.finished:
        _log.warning(
            "%s is unfinished: its training stopped at step %d", name, trained.record.steps
        )
    return trained.policy


def _warn_of_other_settings(name: str | Path, trained: Config, config: Config) -> None:
    """A tape is judged by what it holds, in a backtest, so of that only the terms count here."""
    if trained.market.kind != "recorded":
        aside = {key: getattr(config.market, key) for key in (*_OF_THE_FILES, "rivals")}
        if replace(trained.market, **aside) != config.market:
            _log.warning("%s was trained in another market than this one", name)
        return

    def terms(settings: Config) -> dict[str, Any]:
        maker = asdict(settings.maker)
        if isinstance(config.maker.lot_size, Unset):  # the data has yet to decide it
            del maker["lot_size"], maker["lot_value"]
        return {"maker": maker, "signal.lag_seconds": settings.signal.lag_seconds}

    if changed := differences(terms(config), terms(trained)):
        advice = "for its own, give its run's tape.toml as --config"
        _log.warning("%s was trained on other terms (%s); %s", name, changed, advice)


def policy_folder(name: str | Path, config: Config) -> Path:
    packaged = shipped(config)
    if isinstance(name, str) and name in packaged:
        return packaged[name]
    if not Path(name).exists():
        known = [
            "at-best",
            "never-trade",
            "offset:BID,ASK",
            "glft:GAMMA",
            "as:GAMMA",
            "fair",
            *packaged,
            "a stage's folder",
            "module:function",
        ]
        raise InputError(f"unknown policy {str(name)!r}; {suggestion(str(name), known)}")
    return Path(name)


def record_of(policy: Policy | str | Path) -> Record | None:
    """That of a shipped policy or a stage's folder; None for any other policy."""
    if isinstance(policy, Policy):
        return None
    packaged, path = shipped(as_config(None)), Path(policy)
    if isinstance(policy, str) and policy in packaged:
        return read_record(packaged[policy])
    if path.exists():
        return read_record(path.parent if path.is_file() else path)
    return None


def named_policies(
    policies: Policies, config: Config, in_spreads: bool = False
) -> dict[str, Policy]:
    """From one name, a list of names, or a mapping of labels to policies or names.

    Rules whose unit is the spread are refused, unless they may be `in_spreads`.
    """
    if isinstance(policies, str | Path):
        policies = [policies]
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(policies, Mapping):
        pairs = policies.items()
    else:
        pairs = [(policy, policy) for policy in policies]
    named: dict[str, Policy] = {}
    for name, policy in pairs:
        if not isinstance(policy, str | Path | Policy):
            raise InputError(f"{policy!r} is not a policy; wrap a function in offset_policy")
        label = "policy" if isinstance(name, Policy) else str(name)
        if label in named:
            label += f" ({len(named) + 1})"
        named[label] = policy if isinstance(policy, Policy) else _resolve(str(policy), config)
        if named[label].orders > config.maker.orders:
            raise InputError(too_few_orders(label, named[label].orders, config.maker.orders))
        _try(label, in_ticks(named[label], 1) if in_spreads else named[label], config)
    if not named:
        raise InputError("give at least one policy")
    return named


def names_code(name: str) -> bool:
    """Whether it is a `module:function`, which cannot be played without importing the module."""
    module, _, rest = name.partition(":")
    attribute = rest.partition(":")[0]
    importable = all(part.isidentifier() for part in (*module.split("."), attribute))
    return (
        importable and module not in (*_RISK_AVERSE, "offset", "fair") and not Path(name).exists()
    )


def _resolve(name: str, config: Config) -> Policy:
    """As `load_policy`, and also `module:function[:NAME=NUMBER,…]`, which imports the module."""
    if not names_code(name):
        return load_policy(name, config)
    module, _, rest = name.partition(":")
    attribute, _, parameters = rest.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # whatever the user's own code raises
        raise _unusable(name, error) from error
    if isinstance(found, Policy):
        return with_parameters(f"{module}:{attribute}", found, parse_parameters(parameters))
    return function_policy(found, config, parse_parameters(parameters))


def with_parameters(name: str, policy: Policy, parameters: Mapping[str, float]) -> Policy:
    """With other numbers for some entries of its `params`."""
    if not parameters:
        return policy
    if not isinstance(policy.params, Mapping) or not policy.params:
        raise InputError(f"{name} has no parameters by name: make its `params` a dict of numbers")
    for entry in parameters:
        if entry not in policy.params:
            advice = suggestion(entry, map(str, policy.params))
            raise InputError(f"the params of {name} have no entry {entry!r}; {advice}")
        value = policy.params[entry]
        if not jax.tree_util.all_leaves([value]) or np.ndim(value) != 0:
            raise InputError(f"the entry {entry!r} in the params of {name} is not one number")
    numbers = {entry: np.float32(value) for entry, value in parameters.items()}
    return replace(policy, params={**policy.params, **numbers})


def function_policy(function: Any, config: Config, parameters: Mapping[str, float]) -> Policy:
    """It sees all that a real maker could."""
    sensor = replace(full_sensor(config), clock=True, exact=True)
    numbers = {name: np.float32(value) for name, value in parameters.items()}
    return replace(offset_policy(function, sensor), params=numbers or None)


def _try(name: str, policy: Policy, config: Config) -> None:
    """Trace one decision, so that a fault is named before any long work."""
    shape = policy.sensor.shape(config.maker.orders, config.signal.names, config.market.depth)

    def decide(view: View) -> Any:
        params, memory = jax.tree.map(jnp.asarray, (policy.params, policy.memory))
        _, quotes = ask(replace(policy, params=params), memory, view, jnp.zeros(2, jnp.uint32))
        return orders_of(quotes, config.maker.orders, lot=1, max_inventory=1, position=0)

    try:
        unchecked = computes_an_index_of_depths(decide, shape)
    except Exception as error:  # whatever the user's own code raises
        raise _unusable(name, error) from error
    if unchecked:
        _log.warning(
            "%s reads depths at an index that it computes, and past the end that gives the last "
            "level. %s",
            name,
            how_to_see_deeper(shape),
        )


def _unusable(name: str, error: Exception) -> InputError:
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return InputError(f"cannot use the policy {name!r}: {kind}{error}".splitlines()[0])
