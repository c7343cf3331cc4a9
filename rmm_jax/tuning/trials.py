"""Playing many candidates on the episodes of a tape, which wait on disk between passes."""

import functools
import pickle
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.backtesting.ledger import closed
from rmm_jax.backtesting.recording import Recording
from rmm_jax.backtesting.replay import play_window
from rmm_jax.backtesting.run import describe, window_keys
from rmm_jax.env.params import EnvParams
from rmm_jax.markets.recorded.days import Day, Reading
from rmm_jax.policies.policy import Policy, misquoted
from rmm_jax.support import compiler
from rmm_jax.support.progress import Advance
from rmm_jax.support.wide import real
from rmm_jax.tuning.space import Space

TOGETHER = 64  # candidates under one vmap


class Trial(NamedTuple):
    """Some candidates, to be played on the episodes from `first` up to `last`."""

    candidates: np.ndarray
    first: int
    last: int


class Outcome(NamedTuple):
    """float[candidates, episodes] each."""

    pnl: np.ndarray  # money
    shares: np.ndarray


class Episodes:
    """Give it each day of a reading. The files in `scratch` are its own, and only it reads them."""

    def __init__(self, reading: Reading, scratch: Path, seed: int) -> None:
        self._reading, self._scratch, self._seed = reading, scratch, seed
        self._days: list[tuple[Any, dict[str, Any], list[tuple[Path, np.ndarray]]]] = []

    def add(self, day: Day) -> None:
        files = []
        for number, piece in enumerate(self._reading.pieces(day)):
            files.append((file := self._scratch / f"{len(self._days)}-{number}", piece.starts))
            file.write_bytes(pickle.dumps(piece))
        self._days.append((day.order, describe(day), files))
        self._days.sort(key=lambda own: own[0])

    @property
    def days(self) -> list[dict[str, Any]]:
        return [described for _, described, _ in self._days]

    @property
    def starts(self) -> list[tuple[str, int]]:
        """The day and the second of each episode, in order."""
        own = ((order[0], starts) for order, _, files in self._days for _, starts in files)
        return [(label, int(start)) for label, starts in own for start in starts]

    def play(self, space: Space, trials: list[Trial], advance: Advance) -> list[Outcome]:
        """All in one pass over the data."""
        config, offset = self._reading.config, 0
        outcomes = [Outcome(*np.zeros((2, len(own), last - first))) for own, first, last in trials]
        for file, starts in (stored for _, _, files in self._days for stored in files):
            piece = pickle.loads(file.read_bytes())
            params = Recording([piece], config).params(reward=None)
            keys = window_keys(piece, params, self._seed)
            for trial, outcome in zip(trials, outcomes, strict=True):
                first, last = np.clip(np.array(trial[1:]) - offset, 0, len(starts))
                columns = slice(offset + first - trial.first, offset + last - trial.first)
                for row in range(0, len(trial.candidates) * (first < last), TOGETHER):
                    own = trial.candidates[row : row + TOGETHER]
                    policies = space.policies(np.resize(own, (TOGETHER, own.shape[1])))
                    final = _program()(policies, params, keys, np.int32(first), np.int32(last))
                    real_ones = itemgetter(np.s_[: len(own), : len(starts)])
                    accounts, faults = jax.tree.map(real_ones, jax.device_get(final))
                    if faults.any():
                        raise misquoted(space.name(own[faults.any(axis=1).argmax()]))
                    pnl = np.sum(closed(accounts, piece, config), axis=0)
                    shares = config.market.size_step * real(accounts.fills)
                    for table, values in zip(outcome, (pnl, shares), strict=True):
                        table[row : row + len(own), columns] = values[:, first:last]
                    advance(len(own) * int(last - first))
            offset += len(starts)
        return outcomes


@functools.cache
def _program() -> Any:
    def accounts(policy: Policy, params: EnvParams, keys: Array, first: Array, last: Array) -> Any:
        def final(window: Array) -> Any:
            state = play_window(policy, params, window, keys[window])[0]
            return state.account._replace(twice_edge=None, abs_inventory=None), state.misquoted

        def play(window: Array, tables: Any) -> Any:
            update = functools.partial(jax.lax.dynamic_update_index_in_dim, index=window, axis=0)
            return jax.tree.map(update, tables, final(window))

        like = jax.eval_shape(final, first)
        tables = jax.tree.map(lambda leaf: jnp.zeros(len(keys), leaf.dtype), like)
        return jax.lax.fori_loop(first, last, play, tables)

    return compiler.jit(jax.vmap(accounts, (0, None, None, None, None)), whole_loops=True)
