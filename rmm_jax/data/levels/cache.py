"""What a reader made of a file's bytes, kept on disk. It saves time, and can change no answer.

An entry is named by the file's contents, the reader's options and the reader's own code. It holds
no name of a file, no choice and no warning. Each piece is checked as it is used, and if it is
damaged or gone, the file is simply read again.
"""

import functools
import hashlib
import io
import json
import os
import shutil
import tempfile
import time
import uuid
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path

import lz4.block
import numpy as np
import polars as pl

from rmm_jax.data.instruments import Instrument
from rmm_jax.data.levels.messages import Met, Odd, Reader, Stream, Style
from rmm_jax.data.levels.runs import Run
from rmm_jax.data.sources import Source
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import cache_folder
from rmm_jax.support.progress import Advance

_INDEX = "index"
_MOST_BYTES = 20 * 10**9
_bytes_held: dict[Path, int] = {}  # by each cache, as last weighed plus what this process has added


class Parsed:
    """One file's messages, in runs that are loaded one at a time."""

    def __init__(
        self, source: Source, read: Reader, options: object, scratch: Path, advance: Advance
    ) -> None:
        """The text of `options` must show all that `read` depends on, beside the file's bytes."""
        self.source, self._read, self._scratch = source, read, scratch
        self._stamp = _stamp(source)
        self._key = _key(source, options)
        self._entry = cache_folder() / "tapes" / self._key
        self._folder = self._entry  # from which the runs are loaded
        if found := self._from_the_cache():
            self.met, self.runs = found
            advance(source.size)
        else:
            self.met, self.runs = self._parse(advance)

    @property
    def key(self) -> str:
        """It changes with the file's contents, and with how they are read."""
        return self._key

    def load(self, run: Run) -> pl.DataFrame:
        data = self._stored_bytes(run)
        if data is None:
            self._parse(lambda _: None, keep=False)
            data = self._stored_bytes(run)
        if data is None:
            raise InputError(f"{self.source} changed while it was being read")
        return pl.read_ipc(lz4.block.decompress(data))

    def _stored_bytes(self, run: Run) -> bytes | None:
        with suppress(OSError):
            data = (self._folder / str(run.number)).read_bytes()
            if zlib.crc32(data) == run.checksum:
                return data
        return None

    def _from_the_cache(self) -> tuple[Met, list[Run]] | None:
        try:
            seal, _, index = (self._folder / _INDEX).read_bytes().partition(b"\n")
        except OSError:
            return None
        if seal != self._seal(index):
            return None
        with suppress(OSError):
            os.utime(self._folder)
        instruments, unused, runs = json.loads(index)
        met = Met(set(map(Instrument._make, instruments)), Counter(unused))
        return met, list(map(Run.from_json, runs))

    def _seal(self, index: bytes) -> bytes:
        return hashlib.sha256(self._key.encode() + index).hexdigest().encode()

    def _parse(self, advance: Advance, keep: bool = True) -> tuple[Met, list[Run]]:
        """Unless it is to `keep` the entry, this run has its own copy, which nothing can take."""
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        met, runs, latest = Met(), list[Run](), dict[Stream, int]()
        for stream, frame in self._read(met, advance):
            if not frame.height:
                continue
            if stream.style != Style.SNAPSHOTS:
                before, latest[stream] = latest.get(stream, 0), frame["time"][-1]
                frame = _sorted(frame, before)
            stored = _packed(frame)
            (folder / str(len(runs))).write_bytes(stored)
            runs.append(Run.of(len(runs), zlib.crc32(stored), stream, frame))
        index = json.dumps([sorted(met.instruments), met.unused, runs]).encode()
        (folder / _INDEX).write_bytes(self._seal(index) + b"\n" + index)

        is_a_file = self.source.path.exists()  # and not a frame
        if (
            is_a_file
            and _stamp(self.source) == self._stamp
            and _store(folder, self._entry)
            and keep
        ):
            shutil.rmtree(folder)
            folder = self._entry
        self._folder = folder  # only now that it is whole, since other threads may be loading
        return met, runs


def _packed(frame: pl.DataFrame) -> bytes:
    """This is faster than polars' own compression."""
    plain = io.BytesIO()
    frame.rechunk().write_ipc(plain, compression="uncompressed")
    return bytes(lz4.block.compress(plain.getbuffer()))


def _sorted(frame: pl.DataFrame, before: int) -> pl.DataFrame:
    """`before` is the time of the row before these."""
    time = frame["time"].to_numpy()
    late = np.append(time[0] < before, time[1:] < time[:-1])
    if not late.any():
        return frame
    marked = frame.with_columns(pl.col("odd") | pl.Series(late * Odd.LATE, dtype=pl.UInt8))
    return marked.sort("time", maintain_order=True)


def _stamp(source: Source) -> tuple[int, int] | None:
    with suppress(OSError):
        status = source.stored.stat()
        return status.st_size, status.st_mtime_ns
    return None


def _key(source: Source, options: object) -> str:
    digest = hashlib.sha256(f"{_readers()} {options!r}\n".encode())
    with source.opened() as (_, packed):
        while block := packed.read(2**20):
            digest.update(block)
    return digest.hexdigest()[:40]


@functools.cache
def _readers() -> str:
    """A digest of all the code that reads, so that no release uses another's entries."""
    digest = hashlib.sha256(pl.__version__.encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _store(folder: Path, entry: Path) -> bool:
    """Whether it could. An entry appears whole, or not at all."""
    waiting = entry.with_name(f"{entry.name}.{uuid.uuid4().hex}")
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        if not _make_room(entry.parent, _bytes(folder)):
            return False
        shutil.copytree(folder, waiting, copy_function=_link_or_copy)
        _remove(entry)
        waiting.rename(entry)
    except OSError:
        _remove(waiting)
        return False
    return True


def _link_or_copy(file: str, target: str) -> None:
    try:
        os.link(file, target)
    except OSError:
        shutil.copyfile(file, target)


def _make_room(root: Path, needed: int) -> bool:
    """Removes the entries that have gone unused for longest, but none of the last day."""
    # To weigh every entry for each new file would take hours over years of files.
    if root in _bytes_held and _bytes_held[root] + needed <= _MOST_BYTES:
        _bytes_held[root] += needed
        return True
    entries = []
    for entry in root.iterdir():
        with suppress(OSError):  # another run may be removing it
            entries.append((entry.stat().st_mtime, _bytes(entry), entry))
    total = needed + sum(size for _, size, _ in entries)
    for used, size, entry in sorted(entries):
        if total > _MOST_BYTES and used < time.time() - 86_400:
            _remove(entry)
            total -= size
    _bytes_held[root] = total
    return total <= _MOST_BYTES


def _bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in os.scandir(folder))


def _remove(entry: Path) -> None:
    shutil.rmtree(entry, ignore_errors=True)
    with suppress(OSError):
        entry.unlink()
