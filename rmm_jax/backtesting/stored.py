"""The episodes of some instruments, kept on disk to be played many times for their totals alone."""

import pickle
from collections.abc import Sequence
from functools import partial
from typing import IO, NamedTuple

import jax
import lz4.frame
import numpy as np

from rmm_jax.backtesting.days import Walk, ready_to_play
from rmm_jax.backtesting.ledger import closed
from rmm_jax.backtesting.portfolio import joint_episodes
from rmm_jax.backtesting.replay import run_final_accounts
from rmm_jax.backtesting.walking import Member, walk
from rmm_jax.config.schema import Config
from rmm_jax.markets.recorded.days import Day, DayReader
from rmm_jax.policies.policy import Policy
from rmm_jax.support.progress import Advance
from rmm_jax.support.shelf import Place, Shelf
from rmm_jax.support.wide import real
from rmm_jax.support.workers import Workers


class Totals(NamedTuple):
    """[policies, episodes] each."""

    pnl: np.ndarray  # money
    shares: np.ndarray
    misquoted: np.ndarray


class Stretch:
    """Consecutive episodes of one instrument, in memory."""

    def __init__(self, packed: bytes, config: Config, seed: int) -> None:
        self._piece, self._config = pickle.loads(lz4.frame.decompress(packed)), config
        self._params, self._keys = ready_to_play(self._piece, config, seed)

    def play(self, policies: Policy, episodes: range) -> Totals:
        """`policies` has a leading axis, and `episodes` count from this stretch's first."""
        first, last, count = episodes.start, episodes.stop, len(self._piece.starts)
        played = run_final_accounts(policies, self._params, self._keys, first, last)
        accounts, misquoted = jax.tree.map(lambda leaf: leaf[:, :count], played)
        pnl = np.sum(closed(accounts, self._piece, self._config), axis=0)
        shares = self._config.market.size_step * real(accounts.fills)
        return Totals(pnl[:, first:last], shares[:, first:last], misquoted[:, first:last])


class Shelved(NamedTuple):
    """A stretch in the scratch file."""

    instrument: str
    place: Place
    memory: int  # that it takes unpacked
    episodes: np.ndarray  # the number of each of its own, among those of all the instruments


class _Packed(NamedTuple):
    day: str
    starts: np.ndarray
    memory: int
    content: bytes | Place  # or its place in the scratch file


class StoredEpisodes:
    """Reads every day into `scratch`, a file that nothing else may write."""

    def __init__(self, members: list[Member], workers: Workers, scratch: IO[bytes]) -> None:
        self._shelf = Shelf(scratch)
        pack = partial(_packed_pieces, self._shelf if workers.share_memory else None)
        self.walks: dict[str, Walk[list[_Packed]]] = walk(
            members, [pack] * len(members), workers, on_arrival=self._shelved
        )
        self.spreads = {member.name: member.spread for member in members}
        self.seed = members[0].asked.seed

        pieces = {n: [p for day in w.outcomes for p in day] for n, w in self.walks.items()}
        starts = [_starts_of(its_pieces) for its_pieces in pieces.values()]
        # `starts` has the day and the second of each episode, in order.
        if len(self.walks) == 1:
            self.starts, numbers = starts[0], [np.arange(len(starts[0]))]
        else:
            seconds = next(iter(self.walks.values())).episode_seconds
            self.starts, numbers = joint_episodes(starts, seconds)
        self.stretches: list[Shelved] = []
        for (name, its_pieces), its_numbers in zip(pieces.items(), numbers, strict=True):
            ends = np.cumsum([len(piece.starts) for piece in its_pieces])
            for piece, episodes in zip(its_pieces, np.split(its_numbers, ends[:-1]), strict=True):
                assert isinstance(piece.content, tuple)
                self.stretches.append(Shelved(name, piece.content, piece.memory, episodes))

    def packed(self, stretch: Shelved) -> bytes:
        return self._shelf.get(stretch.place)

    def _shelved(self, instrument: str, pieces: list[_Packed]) -> list[_Packed]:
        """Those from another process come with their bytes."""
        return [
            piece._replace(content=self._shelf.put(piece.content))
            if isinstance(piece.content, bytes)
            else piece
            for piece in pieces
        ]


def _packed_pieces(
    shelf: Shelf | None, reader: DayReader, day: Day, advance: Advance
) -> list[_Packed]:
    packed = []
    for piece in reader.pieces(day):
        content = lz4.frame.compress(pickle.dumps(piece))
        kept = content if shelf is None else shelf.put(content)
        packed.append(_Packed(piece.day, piece.starts, piece.bytes, kept))
    advance(1)
    return packed


def _starts_of(pieces: Sequence[_Packed]) -> list[tuple[str, int]]:
    return [(piece.day, int(start)) for piece in pieces for start in piece.starts]
