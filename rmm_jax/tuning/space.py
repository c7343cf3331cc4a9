"""What is searched: a rule, the parameters that stay fixed, and a range for each of the others."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from rmm_jax.config.names import number_or_nan, parse_parameters
from rmm_jax.config.schema import Config
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import function_policy, named_policies
from rmm_jax.support.errors import InputError

Search = Mapping[str, Sequence[float]] | Sequence[str] | str
MAX_PARAMETERS = 32
_STEPS = 1000  # at least, in each range


@dataclass(frozen=True)
class Space:
    """A candidate is a row of values, one for each of `ranges`."""

    rule: str
    fixed: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    template: Policy

    @classmethod
    def of(cls, rule: str | Callable[..., Any], search: Search, config: Config) -> "Space":
        ranges = _ranges(search)
        lowest = {name: low for name, (low, _) in ranges.items()}
        if callable(rule):
            name, fixed, first = (
                getattr(rule, "__name__", "rule"),
                {},
                function_policy(rule, config, lowest),
            )
        elif match := re.fullmatch(r"(fair|[\w.]+:\w+)(?::(.*))?", str(rule)):
            name, fixed = match[1], parse_parameters(match[2] or "")
            first = _named(name, fixed | lowest)  # type: ignore[assignment]
        else:
            raise InputError(f"only fair and a module:function can be tuned, not {rule!r}")
        for both in fixed.keys() & ranges.keys():
            raise InputError(f"{both} is both fixed in --policy and searched")
        (template,) = named_policies({name: first}, config).values()
        return cls(name, fixed, ranges, template)

    def candidates(self, points: np.ndarray) -> np.ndarray:
        """From points of the unit cube. They are rounded, so that a name gives the same policy."""
        columns = []
        for shares, (low, high) in zip(points.T, self.ranges.values(), strict=True):
            places = int(np.ceil(-np.log10((high - low) / _STEPS)))
            columns.append(np.clip(np.round(low + shares * (high - low), places), low, high))
        return np.column_stack(columns)

    def policies(self, candidates: np.ndarray) -> Policy:
        """With a leading axis over the candidates."""
        stacked = jax.tree.map(lambda leaf: np.stack([leaf] * len(candidates)), self.template)
        searched = dict(zip(self.ranges, candidates.T.astype(np.float32), strict=True))
        return replace(stacked, params=stacked.params | searched)

    def name(self, candidate: np.ndarray) -> str:
        return _named(self.rule, self.fixed | dict(zip(self.ranges, candidate, strict=True)))


def _named(rule: str, values: Mapping[str, float]) -> str:
    return f"{rule}:" + ",".join(f"{name}={value + 0.0:.12g}" for name, value in values.items())


def _ranges(search: Search) -> dict[str, tuple[float, float]]:
    if isinstance(search, Mapping):
        search = [f"{name}={':'.join(map(str, np.ravel(ends)))}" for name, ends in search.items()]
    ranges: dict[str, tuple[float, float]] = {}
    for entry in (
        " ".join([search] if isinstance(search, str) else search).replace(",", " ").split()
    ):
        name, _, ends = entry.partition("=")
        low, high = map(number_or_nan, ends.partition(":")[::2])
        if not (name.isidentifier() and -1e30 < low < high < 1e30) or name in ranges:
            raise InputError(f"write the search {entry!r} as NAME=LOW:HIGH, with each name once")
        if high - low < 1e-30 or np.float32(low) == np.float32(high):
            raise InputError(f"the search {entry!r} is too narrow for a policy's 32-bit numbers")
        ranges[name] = low, high
    if not 1 <= len(ranges) <= MAX_PARAMETERS:
        raise InputError(f"search 1 to {MAX_PARAMETERS} parameters")
    return ranges
