"""Rows kept until all of a day has come. A large day waits on disk, so it is never held twice."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping
from typing import IO

import numpy as np

from rmm_jax.support.errors import InputError

MAX_EVENTS = 100_000_000  # in a day
MAX_BYTES = 8 * 10**9  # of a day's columns; only a deep book that is stored row by row comes near
_MOST_IN_MEMORY = 2**26  # bytes


class Spool:
    def __init__(self, name: str) -> None:
        self.name, self.rows, self._bytes = name, 0, 0
        self._kinds: dict[str, np.ndarray] = {}  # each column with no rows
        self._held: dict[str, list[np.ndarray]] = defaultdict(list)
        self._files: dict[str, IO[bytes]] = {}

    def append(self, columns: Mapping[str, np.ndarray]) -> None:
        for name, values in columns.items():
            like = self._kinds.setdefault(name, values[:0].copy())
            self._held[name].append(np.array(values, like.dtype, order="C"))
            self._bytes += self._held[name][-1].nbytes
        if self._bytes > _MOST_IN_MEMORY:
            self._move_to_disk()
        self.rows += len(values)
        if self.rows > MAX_EVENTS or self._bytes > MAX_BYTES:
            raise InputError(
                f"{self.name} is past the limit for one day: {MAX_EVENTS:,} events, or "
                f"{MAX_BYTES / 1e9:g} GB in memory. Use a file of fewer hours or levels"
            )

    def take(self) -> dict[str, np.ndarray]:
        """All the columns. This empties the spool."""
        columns = {name: np.concatenate(arrays) for name, arrays in self._held.items()}
        for name, file in self._files.items():
            with file:
                file.seek(0)
                like = self._kinds[name]
                columns[name] = np.fromfile(file, like.dtype).reshape(-1, *like.shape[1:])
        self._held.clear()
        self._files.clear()
        return columns

    def _move_to_disk(self) -> None:
        for name, arrays in self._held.items():
            if name not in self._files:
                self._files[name] = tempfile.TemporaryFile()  # noqa: SIM115
            for values in arrays:
                self._files[name].write(values.data)
        self._held.clear()
