"""A tape's episodes, kept on disk to be played many times for their totals alone."""

import pickle
from collections.abc import Iterator
from typing import IO, NamedTuple

import jax
import numpy as np

from rmm_jax.backtesting.days import ready_to_play, walk_days
from rmm_jax.backtesting.ledger import closed
from rmm_jax.backtesting.replay import run_final_accounts
from rmm_jax.config.schema import Config
from rmm_jax.markets.recorded.days import Day, Reading
from rmm_jax.markets.recorded.windows import Piece
from rmm_jax.policies.policy import Policy
from rmm_jax.support.wide import real


class Totals(NamedTuple):
    """[policies, episodes] each."""

    pnl: np.ndarray  # money
    shares: np.ndarray
    misquoted: np.ndarray


class Stretch:
    """Consecutive episodes, in memory. They are numbered as in the whole tape."""

    def __init__(self, piece: Piece, first: int, config: Config, seed: int) -> None:
        self.episodes = range(first, first + len(piece.starts))
        self._piece = piece
        self._config = config
        self._params, self._keys = ready_to_play(piece, config, seed)

    def play(self, policies: Policy, episodes: range) -> Totals:
        """`policies` has a leading axis, and `episodes` are some of this stretch's."""
        first = episodes.start - self.episodes.start
        last = first + len(episodes)
        played = run_final_accounts(policies, self._params, self._keys, first, last)
        accounts, misquoted = jax.tree.map(lambda leaf: leaf[:, : len(self.episodes)], played)
        pnl = np.sum(closed(accounts, self._piece, self._config), axis=0)
        shares = self._config.market.size_step * real(accounts.fills)
        return Totals(pnl[:, first:last], shares[:, first:last], misquoted[:, first:last])


class _Kept(NamedTuple):
    """A piece in the scratch file."""

    position: int
    day: str
    starts: np.ndarray


class StoredEpisodes:
    """Reads every day into `scratch`, a file that nothing else may write."""

    def __init__(self, reading: Reading, scratch: IO[bytes]) -> None:
        self._reading = reading
        self._scratch = scratch
        walk = walk_days(reading, self._keep)
        self._kept = [piece for day in walk.outcomes for piece in day]
        self.config = reading.config
        self.days = walk.days
        self.signals = walk.signals
        self.latency = walk.latency
        # The day and the second of each episode, in order.
        self.starts = [(piece.day, int(start)) for piece in self._kept for start in piece.starts]

    def stretches(self) -> Iterator[Stretch]:
        """One pass over all the episodes."""
        first = 0
        for kept in self._kept:
            self._scratch.seek(kept.position)
            yield Stretch(pickle.load(self._scratch), first, self.config, self._reading.asked.seed)
            first += len(kept.starts)

    def _keep(self, day: Day) -> list[_Kept]:
        kept = []
        for piece in self._reading.pieces(day):
            kept.append(_Kept(self._scratch.tell(), piece.day, piece.starts))
            pickle.dump(piece, self._scratch)
        return kept
