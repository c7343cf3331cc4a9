"""What is searched: a rule, the parameters that stay fixed, and a range for each of the others."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from rmm_jax.backtesting.run import tape_policies
from rmm_jax.config.names import number_or_nan, parse_parameters
from rmm_jax.config.schema import Config
from rmm_jax.policies.fair import without_unit
from rmm_jax.policies.fingerprint import fingerprint
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import function_policy, with_parameters
from rmm_jax.support.errors import InputError

Rule = str | Policy | Callable[..., Any]
Ranges = Mapping[str, Sequence[float]] | Sequence[str] | str
MAX_PARAMETERS = 32
_STEPS = 1000  # at least, in each range
_LARGEST, _NARROWEST = 1e30, 1e-30
_RULE = re.compile(r"(?P<name>fair|[\w.]+:\w+)(?::(?P<fixed>.*))?")


@dataclass(frozen=True)
class Space:
    """A candidate is a row of values, one for each of `ranges`."""

    rule: str
    fixed: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    template: Policy
    unit: str = ""  # of the rule `fair`, unless that is the tick

    @classmethod
    def of(cls, rule: Rule, search: Ranges, config: Config) -> "Space":
        ranges = _ranges(search)
        lowest = {name: low for name, (low, _) in ranges.items()}
        fixed: dict[str, float] = {}
        unit = ""
        example: Policy | str
        if isinstance(rule, Policy):
            name = getattr(rule.act, "__name__", "policy")
            example = with_parameters(name, rule, lowest)
        elif callable(rule):
            name = getattr(rule, "__name__", "rule")
            example = function_policy(rule, config, lowest)
        elif match := _RULE.fullmatch(str(rule)):
            name = match["name"]
            numbers = match["fixed"] or ""
            if name == "fair":
                numbers, unit = without_unit(numbers)
            fixed = parse_parameters(numbers)
            example = _named(name, unit, fixed | lowest)
        else:
            raise InputError(f"only fair and your own module:name can be tuned, not {rule!r}")
        if both := fixed.keys() & ranges.keys():
            raise InputError(f"{min(both)} is both fixed in --policy and searched")
        template = tape_policies({name: example}, config, in_spreads=True)[name]
        return cls(name, fixed, ranges, template, unit)

    def candidates(self, points: np.ndarray) -> np.ndarray:
        """From points of the unit cube. They are rounded, so that a name gives the same policy."""
        columns = []
        for fractions, (low, high) in zip(points.T, self.ranges.values(), strict=True):
            places = int(np.ceil(-np.log10((high - low) / _STEPS)))
            values = np.round(low + fractions * (high - low), places)
            columns.append(np.clip(values, low, high))
        return np.column_stack(columns)

    def policies(self, candidates: np.ndarray) -> Policy:
        """With a leading axis over the candidates."""
        stacked = jax.tree.map(lambda leaf: np.stack([leaf] * len(candidates)), self.template)
        searched = dict(zip(self.ranges, candidates.T.astype(np.float32), strict=True))
        return replace(stacked, params=stacked.params | searched)

    def digest(self, config: Config) -> str:
        return repr((fingerprint(self.template, config), list(self.ranges), self.unit))

    def name(self, candidate: np.ndarray) -> str:
        values = self.fixed | dict(zip(self.ranges, candidate, strict=True))
        return _named(self.rule, self.unit, values)


def _named(rule: str, unit: str, values: Mapping[str, float]) -> str:
    entries = [f"unit={unit}"] if unit else []
    entries += [f"{name}={value:z.12g}" for name, value in values.items()]
    return f"{rule}:{','.join(entries)}"


def _ranges(search: Ranges) -> dict[str, tuple[float, float]]:
    ranges: dict[str, tuple[float, float]] = {}
    for entry in _entries(search):
        name, _, ends = entry.partition("=")
        first, _, last = ends.partition(":")
        low, high = number_or_nan(first), number_or_nan(last)
        if not (name.isidentifier() and -_LARGEST < low < high < _LARGEST) or name in ranges:
            raise InputError(f"write the search {entry!r} as NAME=LOW:HIGH, with each name once")
        if high - low < _NARROWEST or np.float32(low) == np.float32(high):
            raise InputError(f"the search {entry!r} is too narrow for a policy's 32-bit numbers")
        ranges[name] = low, high
    if not 1 <= len(ranges) <= MAX_PARAMETERS:
        raise InputError(f"search 1 to {MAX_PARAMETERS} parameters")
    return ranges


def _entries(search: Ranges) -> list[str]:
    """Each as NAME=LOW:HIGH, in whichever form they came."""
    if isinstance(search, Mapping):
        return [f"{name}={':'.join(map(str, np.ravel(ends)))}" for name, ends in search.items()]
    text = search if isinstance(search, str) else " ".join(search)
    return text.replace(",", " ").split()
