"""How long work tells its caller where it is. The library itself never prints."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

Advance = Callable[..., None]  # (amount done since the last call, an optional note)
Progress = Callable[[str, int, str], AbstractContextManager[Advance]]  # (title, total, unit)


@contextmanager
def silent(title: str, total: int, unit: str) -> Iterator[Advance]:
    yield lambda amount, note="": None
