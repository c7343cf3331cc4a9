"""Rows kept on disk until all of a day has come, so that its size is known before it is loaded."""

import tempfile
from collections.abc import Mapping
from typing import IO

import numpy as np

from rmm_jax.support.errors import InputError

MAX_EVENTS = 100_000_000  # in a day
MAX_BYTES = 8 * 10**9  # of a day's columns; only a deep book that is stored row by row comes near


class Spool:
    def __init__(self, name: str) -> None:
        self.name, self.rows, self._bytes = name, 0, 0
        self._columns: dict[str, tuple[IO[bytes], np.ndarray]] = {}

    def append(self, columns: Mapping[str, np.ndarray]) -> None:
        for name, values in columns.items():
            if name not in self._columns:
                self._columns[name] = tempfile.TemporaryFile(), values[:0].copy()  # noqa: SIM115
            file, like = self._columns[name]
            self._bytes += file.write(np.ascontiguousarray(values, like.dtype).data)
        self.rows += len(values)
        if self.rows > MAX_EVENTS or self._bytes > MAX_BYTES:
            raise InputError(
                f"{self.name} is past the limit for one day: {MAX_EVENTS:,} events, or "
                f"{MAX_BYTES / 1e9:g} GB in memory. Use a file of fewer hours or levels"
            )

    def take(self) -> dict[str, np.ndarray]:
        """All the columns. This empties the spool."""
        columns = {}
        for name, (file, like) in self._columns.items():
            with file:
                file.seek(0)
                columns[name] = np.fromfile(file, like.dtype).reshape(-1, *like.shape[1:])
        self._columns = {}
        return columns
