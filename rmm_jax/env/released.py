"""Bridges for programs that were written against earlier releases. Nothing else is kept for them.

In those, the market's, the reward's and the observers' fields were the environment's own.
"""

from dataclasses import fields, replace
from operator import attrgetter
from typing import Any

_PARAMS = {
    "costs": "fees",
    "weights": "objective.weights",
    "reward": "objective.reward.function",
}
_STATE = {
    "penalties": lambda state: state.tally.penalties,
    "twice_mid": lambda state: state.tally.twice_mid,
    "marked": lambda state: state.tally.amendments.get("markout"),
    "belief": lambda state: state.sensed.get("belief"),
    "tracker": lambda state: state.sensed.get("recent"),
}


class OldParams:
    """Reads `params.limit_rate`, and takes `dataclasses.replace(params, limit_rate=0.1)`."""

    def __init__(self: Any, *in_order: Any, **values: Any) -> None:
        names = [spec.name for spec in fields(self)]
        values = {"kernel": "xla"} | values | dict(zip(names, in_order, strict=False))
        own = {name: values.pop(name) for name in names}
        if "reward" in values:
            own["objective"] = own["objective"].paying(values.pop("reward"))
        if "weights" in values:
            own["objective"] = replace(own["objective"], weights=values.pop("weights"))
        own["fees"] = values.pop("costs", own["fees"])
        vars(self).update(own, market=replace(own["market"], **values) if values else own["market"])

    def __getattr__(self, name: str) -> Any:
        if name == "market" or name.startswith("_"):
            raise AttributeError(name)
        if name == "reward" and not hasattr(self.objective.reward, "function"):
            return self.objective.reward
        return attrgetter(_PARAMS.get(name, f"market.{name}"))(self)


def old_state_field(state: Any, name: str) -> Any:
    """Reads `state.book` and `state.belief`."""
    if name.startswith("_"):
        raise AttributeError(name)
    return _STATE[name](state) if name in _STATE else getattr(state.market, name)
