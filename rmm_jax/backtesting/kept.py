"""Finished work, kept in a folder so that a stopped run can go on.

A result's name is a digest of all that it came from, this release's code included. So a stale one
is never found, and a damaged one is simply made again. Reading one never runs code.
"""

import hashlib
import io
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lz4.frame

from rmm_jax.support.files import require_writable, write_atomically
from rmm_jax.support.shipping import release

FORMAT_VERSION = 1
FOLDER = "finished"
# All that a result may be made of: plain containers, arrays, and records of ours.
_ALLOWED = {
    "builtins": "list",
    "collections": "Counter defaultdict",
    "numpy": "dtype ndarray",
    "numpy._core.multiarray": "_reconstruct scalar",
    "numpy._core.numeric": "_frombuffer",
    "rmm_jax.backtesting.days": "Visit",
    "rmm_jax.backtesting.forecasts": "Correlation Forecast",
    "rmm_jax.backtesting.ledger": "Ledger",
    "rmm_jax.backtesting.playing": "DayOutcome",
    "rmm_jax.backtesting.stored": "Totals",
    "rmm_jax.backtesting.walking": "_PlayedDay",
    "rmm_jax.config.schema": "_UnsetReal _UnsetWhole",
    "rmm_jax.data.checks": "CheckedDay Checker",
    "rmm_jax.data.hours": "NoEpisodes",
    "rmm_jax.data.identity": "Days Known",
    "rmm_jax.data.instruments": "Instrument",
    "rmm_jax.data.legs": "LegFindings",
    "rmm_jax.data.tape": "Finding Units",
    "rmm_jax.markets.recorded.days": "Tally",
    "rmm_jax.support.messages": "Message",
}


@dataclass(frozen=True)
class Kept:
    folder: Path
    key: str

    @classmethod
    def at(cls, out: str | Path) -> "Kept":
        folder = Path(out).absolute() / FOLDER
        require_writable(folder)
        return cls(folder, f"{FORMAT_VERSION} {release()}")

    def within(self, *sources: object) -> "Kept":
        """For results that also depend on these, whose texts must show all of them."""
        return Kept(self.folder, _digest(repr((self.key, sources)).encode()))

    def get(self, name: object) -> Any:
        """None if it is not there."""
        key = self.within(name).key
        try:
            seal, _, content = (self.folder / key).read_bytes().partition(b"\n")
            if seal.decode() == _digest(key.encode() + content):
                return _Unpickler(io.BytesIO(lz4.frame.decompress(content))).load()
        except (OSError, ValueError, RuntimeError, pickle.UnpicklingError):
            pass
        return None

    def put(self, name: object, result: object) -> None:
        key, content = self.within(name).key, lz4.frame.compress(pickle.dumps(result))
        seal = _digest(key.encode() + content)
        write_atomically(self.folder / key, seal.encode() + b"\n" + content)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name not in _ALLOWED.get(module, "").split():
            raise pickle.UnpicklingError(f"{module}.{name} is no part of a result")
        return super().find_class(module, name)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
