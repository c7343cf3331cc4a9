"""Asking a policy what it would have done, had one input been different."""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import polars as pl

from rmm_jax.config.names import WITHDRAW, Action, action_label
from rmm_jax.evaluation import statistics
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.policy import Policy
from rmm_jax.reports.explain import inputs, scores
from rmm_jax.reports.explain.decision import SIDES, Response, Situation, Terms, respond
from rmm_jax.reports.explain.frame import behind_the_others
from rmm_jax.reports.explain.inputs import Axis
from rmm_jax.reports.explain.trace import Decisions, joined, rows
from rmm_jax.reports.maps import Map
from rmm_jax.support import compiler
from rmm_jax.support.errors import InputError

_AT_ONCE = 1024
# How many of the decisions each study draws.
_SWAPPED, _SWEPT, _MAPPED = 8192, 1024, 64
_MAPPED_AXES = 3


class Prober:
    def __init__(self, policy: Policy, terms: Terms, decisions: Decisions, seed: int) -> None:
        self._policy, self._terms = jax.device_put((policy, terms))
        self._lot = int(terms.lot)
        self._seed = seed
        self._decisions: Decisions = rows(decisions, decisions.has_a_book)
        self._episodes = (np.cumsum(decisions.last) - decisions.last)[decisions.has_a_book]
        if not len(self._episodes):
            raise InputError("there was no book at any decision; play other hours")
        self.axes = inputs.axes(self._decisions, terms)

    def importance(self) -> pl.DataFrame:
        """Each input in turn is taken from another decision, drawn at random, and the rest kept."""
        chosen = np.sort(self._draw(_SWAPPED))
        donors = np.random.default_rng(self._seed + 1).choice(
            len(self._decisions.last), len(chosen)
        )
        situations, others = self._situations(chosen), self._situations(donors)
        episodes = self._episodes[chosen]
        usual = self._ask(situations)
        found = []
        for name, swap in inputs.swaps(situations).items():
            changed, ticks = _differences(usual, self._ask(swap(situations, others)))
            share, error = statistics.ratio(np.bincount(episodes, changed), np.bincount(episodes))
            found.append((name, share, error, ticks.mean()))
        table = pl.DataFrame(found, ["input", "changed", "sem_changed", "ticks"], orient="row")
        return table.fill_nan(None).sort("changed", "ticks", descending=True, maintain_order=True)

    def responses(self) -> pl.DataFrame:
        """Each side's mean orders at each value of each axis, as played and as probed."""
        found = []
        for axis, side in itertools.product(self.axes, SIDES):
            known = np.flatnonzero(np.isfinite(axis.seen[side]))
            if not len(known):
                continue
            played = self._orders(side, self._decisions.situation, self._decisions.response)
            nearest = np.searchsorted((axis.grid[1:] + axis.grid[:-1]) / 2, axis.seen[side][known])
            anchors = self._situations(self._draw(_SWEPT, known))
            for point, value in enumerate(axis.grid):
                there = known[nearest == point]
                altered = anchors._replace(view=axis.set_to(anchors.view, side, value))
                probed = self._orders(side, altered, self._ask(altered))
                row = {"input": axis.name, "value": value, "side": side, "decisions": len(there)}
                for name in played:
                    row[name] = _mean(played[name][there])
                    row[f"probed_{name}"] = _mean(probed[name])
                found.append(row)
        return pl.DataFrame(found).fill_nan(None)

    def maps(self, ranking: Iterable[str]) -> tuple[list[Map], list[Map]]:
        """The commonest action over pairs of the axes that matter most, and a network's value."""
        by_name = {axis.name: axis for axis in self.axes if axis.name != inputs.QUEUE}
        axes = [by_name[name] for name in ranking if name in by_name][:_MAPPED_AXES]
        anchors = self._draw(_MAPPED)
        actions, values = [], []
        for across, up in itertools.combinations(axes, 2):
            shape = len(across.grid), len(up.grid), len(anchors)
            x, y, anchor = np.indices(shape).reshape(3, -1)
            situations = self._situations(anchors[anchor])
            view = across.set_to(situations.view, "bid", across.grid[x])
            view = up.set_to(view, "bid", up.grid[y])
            response = self._ask(situations._replace(view=view))
            labels = self._labels(response).reshape(shape)
            commonest = _commonest(labels)
            if len(np.unique(commonest)) > 1:
                actions.append(_map(across, up, commonest))
            if response.scores is not None:
                expected = response.scores.state_value.reshape(shape).mean(-1)
                values.append(_map(across, up, expected))
        return actions, values

    def _draw(self, count: int, among: np.ndarray | None = None) -> np.ndarray:
        among = np.arange(len(self._decisions.last)) if among is None else among
        return np.random.default_rng(self._seed).permutation(among)[:count]

    def _situations(self, chosen: np.ndarray) -> Situation:
        return rows(self._decisions.situation, chosen)

    def _ask(self, situations: Situation) -> Response:
        """In batches of one size, so that one program serves them all."""
        count, responses = len(situations.key), []
        for first in range(0, count, _AT_ONCE):
            padded = np.minimum(np.arange(first, first + _AT_ONCE), count - 1)
            responses.append(_program()(self._policy, self._terms, rows(situations, padded)))
        return rows(joined(jax.device_get(responses)), slice(count))

    def _orders(self, side: str, situations: Situation, response: Response) -> dict[str, Any]:
        """For each decision: that side's mean offset, its lots, and the lots that it takes."""
        ladder = getattr(response, side)
        offsets = np.nan_to_num(behind_the_others(situations.view, side, ladder))
        shares = ladder.shares.sum(-1, dtype=float)
        return {
            "offset": (offsets * ladder.shares).sum(-1) / np.where(shares > 0, shares, np.nan),
            "size": shares / self._lot,
            "take": np.maximum(SIDES[side] * response.take, 0) / self._lot,
        }

    def _labels(self, response: Response) -> np.ndarray:
        """A network's own actions. A rule's are written the same way, with whole lots taken."""
        if isinstance(self._policy.act, Agent) and response.scores is not None:
            return scores.chosen(self._policy.act, response.scores)
        ladders = response.bid, response.ask
        sides = [np.where(side.shares > 0, side.offsets, WITHDRAW) for side in ladders]
        take = np.sign(response.take) * np.ceil(np.abs(response.take) / self._lot).astype(int)
        distinct, index = np.unique(np.column_stack([*sides, take]), axis=0, return_inverse=True)
        orders = self._terms.orders
        actions = [Action(row[:orders], row[orders:-1], row[-1]) for row in distinct.tolist()]
        return np.array([action_label(action) for action in actions])[index]


@functools.cache
def _program() -> Any:
    return compiler.jit(jax.vmap(respond, (None, None, 0)))


def _differences(usual: Response, other: Response) -> tuple[np.ndarray, np.ndarray]:
    """For each decision: whether any order differs, and the mean ticks that an order moved."""
    changed = usual.take != other.take
    moves = []
    for one, another in ((usual.bid, other.bid), (usual.ask, other.ask)):
        changed |= ((one.offsets != another.offsets) | (one.shares != another.shares)).any(-1)
        in_both = (one.shares > 0) & (another.shares > 0)
        moves.append(in_both * np.abs(one.offsets.astype(float) - another.offsets))
    return changed, np.hstack(moves).mean(-1)


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan


def _commonest(labels: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    distinct, index = np.unique(labels, return_inverse=True)
    return distinct[np.apply_along_axis(lambda picks: np.bincount(picks).argmax(), -1, index)]


def _map(across: Axis, up: Axis, cells: np.ndarray) -> Map:
    return Map(across.label, up.label, across.grid, up.grid, cells)
