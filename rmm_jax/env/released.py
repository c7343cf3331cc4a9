"""Bridges for programs that were written against earlier releases. Nothing inside needs them.

In those, the market's, the maker's and the reward's fields were the environment's own.
`support/released.py` has the bridge for unpacking.
"""

import functools
from dataclasses import fields, replace
from operator import attrgetter
from typing import Any, TypeVar

_C = TypeVar("_C", bound=type)
_PARAMS = {
    "costs": "fees",
    "weights": "objective.weights",
    "reward": "objective.reward.function",
}
_STATE = {
    "penalties": lambda maker: maker.tally.penalties,
    "twice_mid": lambda maker: maker.tally.twice_mid,
    "marked": lambda maker: maker.tally.amendments.get("markout"),
    "belief": lambda maker: maker.sensed.get("belief"),
    "tracker": lambda maker: maker.sensed.get("recent"),
}


def with_old_params_fields(cls: _C) -> _C:
    """Reads `params.limit_rate`, and takes `dataclasses.replace(params, limit_rate=0.1)`."""
    names = {field.name for field in fields(cls)}
    plain_init = cls.__init__  # type: ignore[misc]

    @functools.wraps(plain_init)
    def init(params: Any, *in_order: Any, **values: Any) -> None:
        old = {name: values.pop(name) for name in values.keys() - names}
        plain_init(params, *in_order, **(_with_old_values(values, old) if old else values))

    cls.__init__ = init  # type: ignore[misc]
    cls.__getattr__ = _old_params_field  # type: ignore[attr-defined]
    return cls


def with_old_state_fields(cls: _C) -> _C:
    """Reads `state.account`, `state.book` and `state.belief`."""
    cls.__getattr__ = _old_state_field  # type: ignore[attr-defined]
    return cls


def _with_old_values(values: dict[str, Any], old: dict[str, Any]) -> dict[str, Any]:
    if "reward" in old:
        values["objective"] = values["objective"].paying(old.pop("reward"))
    if "weights" in old:
        values["objective"] = replace(values["objective"], weights=old.pop("weights"))
    if "costs" in old:
        values["fees"] = old.pop("costs")
    if old:
        values["market"] = replace(values["market"], **old)
    return values


def _old_params_field(params: Any, name: str) -> Any:
    if name == "market" or name.startswith("_"):
        raise AttributeError(name)
    if name == "reward" and not hasattr(params.objective.reward, "function"):
        return params.objective.reward
    return attrgetter(_PARAMS.get(name, f"market.{name}"))(params)


def _old_state_field(state: Any, name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    if name in _STATE:
        return _STATE[name](state.maker)
    return getattr(state.maker if name in state.maker._fields else state.market, name)
