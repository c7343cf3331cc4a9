"""Files in folders and archives, as streams of bytes.

Bytes are pushed to their reader, because that is the only way in which a .7z gives them out.
"""

import gzip
import lzma
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple, Protocol

import polars as pl
import py7zr
import py7zr.exceptions
import py7zr.io

from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 16 * 2**20
_UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".zst": zstd.open}
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,
    zlib.error,
    zstd.ZstdError,
    lzma.LZMAError,
    zipfile.BadZipFile,
    py7zr.exceptions.ArchiveError,
    py7zr.exceptions.PasswordRequired,
    pl.exceptions.PolarsError,
)


class Source(NamedTuple):
    path: Path
    member: str  # within an archive; else empty
    size: int

    def __str__(self) -> str:
        return f"{self.path}:{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        return PurePath(self.member or self.path).name

    @property
    def suffix(self) -> str:
        return PurePath(self.name).suffix.lower()

    @property
    def solid(self) -> bool:
        """Whether its archive only unpacks from the start."""
        return self.path.suffix.lower() == ".7z"

    @property
    def weight(self) -> int:
        """Roughly its size as plain text."""
        return self.size * (8 if self.suffix in (*_UNPACKERS, ".parquet") else 1)


class Reader(Protocol):
    def write(self, data: bytes) -> None: ...

    def finish(self) -> None: ...


def find(path: Path) -> list[Source]:
    """Every file at or below `path`, with archives opened."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    found = (source for file in files if file.is_file() for source in _members(file))
    return [source for source in found if not source.name.startswith(".")]


@contextmanager
def readable(source: object) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"cannot read {source}: {str(error).splitlines()[0]}") from None


def blocks(source: Source, advance: Advance, size: int = 0) -> Iterator[bytes]:
    """The unpacked bytes of anything but a member of a .7z."""
    with readable(source), ExitStack() as stack:
        raw: IO[bytes] = stack.enter_context(source.path.open("rb"))
        if source.member:
            raw = stack.enter_context(zipfile.ZipFile(raw).open(source.member))
        stream, position = _UNPACKERS.get(source.suffix, lambda file: file)(raw), 0
        while block := stream.read(size or BLOCK_BYTES):
            advance(raw.tell() - position)
            position = raw.tell()
            yield block


def frames(source: Source, advance: Advance, rows: int = 250_000) -> Iterator[pl.DataFrame]:
    """The rows of a Parquet file."""
    with readable(source):
        whole = b"".join(blocks(source, lambda _: None)) if source.member else source.path
        table = pl.scan_parquet(whole, glob=False)
        for first in range(0, table.select(pl.len()).collect().item(), rows):
            yield table.slice(first, rows).collect()
    advance(source.size)


def unpack_7z(readers: Mapping[Source, Reader], advance: Advance) -> None:
    """Feed several members of one archive to their readers, in one pass."""
    path = next(iter(readers)).path
    sinks = _Sinks({source.member: reader for source, reader in readers.items()}, advance)
    # Given a file and not a path, py7zr unpacks one member after another.
    with readable(path), path.open("rb") as file, py7zr.SevenZipFile(file) as archive:
        archive.extract(targets=list(sinks.by_member), factory=sinks)
    sinks.finish()


def _members(file: Path) -> list[Source]:
    with readable(file):
        if file.name.startswith("."):
            return []
        if file.suffix.lower() == ".zip":
            with zipfile.ZipFile(file) as archive:
                listed = (info for info in archive.infolist() if not info.is_dir())
                return [Source(file, info.filename, info.file_size) for info in listed]
        if file.suffix.lower() == ".7z":
            with py7zr.SevenZipFile(file) as seven:
                entries = (info for info in seven.list() if not info.is_directory)
                return [Source(file, info.filename, info.uncompressed) for info in entries]
        return [Source(file, "", file.stat().st_size)]


class _Sink(py7zr.io.NullIO):
    def __init__(self, reader: Reader, advance: Advance) -> None:
        self.reader, self.advance = reader, advance

    def write(self, data: bytes | bytearray) -> int:
        self.reader.write(bytes(data))
        self.advance(len(data))
        return len(data)


class _Sinks(py7zr.io.WriterFactory):
    def __init__(self, by_member: dict[str, Reader], advance: Advance) -> None:
        self.by_member, self.advance = by_member, advance
        self.open: Reader | None = None

    def create(self, filename: str) -> _Sink:
        self.finish()
        self.open = self.by_member[filename]
        return _Sink(self.open, self.advance)

    def finish(self) -> None:
        if self.open is not None:
            self.open.finish()
