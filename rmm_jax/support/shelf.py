"""Bytes that wait in a scratch file, which several threads may use."""

import os
import threading
from typing import IO

Place = tuple[int, int]  # where some bytes begin, and how many they are


class Shelf:
    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock = file, threading.Lock()

    def put(self, content: bytes) -> Place:
        with self._lock:
            return self._file.seek(0, os.SEEK_END), self._file.write(content)

    def get(self, place: Place) -> bytes:
        start, count = place
        with self._lock:
            self._file.seek(start)
            return self._file.read(count)
