"""Files in folders and archives, as streams of unpacked bytes."""

import bz2
import functools
import gzip
import hashlib
import lzma
import re
import shutil
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

import lz4.frame
import polars as pl

from rmm_jax.support.errors import InputError
from rmm_jax.support.files import encoding_of
from rmm_jax.support.progress import Advance

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

BLOCK_BYTES = 8 * 2**20
PACKED = r"gz|gzip|bz2|xz|lzma|zst|zstd|lz4|zip|7z"  # endings that say nothing of the content
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x5d\x00\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    b"\x50\x2a\x4d\x18": zstd.open,  # written in parallel
    b"\x04\x22\x4d\x18": lz4.frame.open,
}
_TAR = re.compile(rf"\.(tar(\.({PACKED}))?|tgz|tbz2?|txz|tzst)$")
_LITTER = re.compile(
    r"(?i)\..*|~\$.*|#.*#|.*~|.*\.(bak|old|orig|swp|tmp|part|partial|crdownload)|.*zone\.identifier"
    r"|__macosx|__pycache__|@eadir|\$recycle\.bin|system volume information|thumbs\.db|desktop\.ini"
)
_HEAD_BYTES, _DEEPEST_ARCHIVE = 2**14, 4
_DAMAGE: tuple[type[BaseException], ...] = (
    OSError,
    EOFError,
    RuntimeError,
    zlib.error,
    zstd.ZstdError,
    lzma.LZMAError,
    tarfile.TarError,
    zipfile.BadZipFile,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
)


@dataclass(frozen=True)
class Source:
    """One file, which may be compressed, and may lie in an archive."""

    path: Path  # as the user knows it
    member: str  # within an archive; else empty
    size: int
    stored: Path = field(compare=False)  # the file itself, a copy of it, or the zip that has it
    zipped: str = field(default="", compare=False)  # its name in that zip

    def __str__(self) -> str:
        return f"{self.path}:{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        return PurePath(self.member or self.path).name

    @property
    def weight(self) -> int:
        """Roughly its size as plain text."""
        return self.size * (8 if re.search(rf"(?i)\.({PACKED}|parquet)$", self.name) else 1)

    @functools.cached_property
    def start(self) -> bytes:
        """The first bytes, by which a format is recognised."""
        return next(self.blocks(size=_HEAD_BYTES), b"")

    @property
    def is_parquet(self) -> bool:
        return self.start.startswith(b"PAR1")

    @functools.cached_property
    def head(self) -> str:
        """The first lines as text. Of a Parquet file, the names of its columns."""
        if self.is_parquet:
            with readable(self):
                return ",".join(self.parquet().collect_schema().names())
        return self.start.decode(encoding_of(self.start), errors="replace")

    def blocks(self, advance: Advance = lambda _: None, size: int = 0) -> Iterator[bytes]:
        with self.opened() as (stream, raw):
            position = 0
            while block := stream.read(size or BLOCK_BYTES):
                advance(raw.tell() - position)
                position = raw.tell()
                yield block

    def digest(self) -> str:
        with self.opened() as (_, packed):
            return hashlib.file_digest(packed, "sha256").hexdigest()  # type: ignore[call-overload]

    def parquet(self) -> pl.LazyFrame:
        with self.opened() as (stream, raw):
            plain = stream is raw and not self.zipped
            return pl.scan_parquet(self.stored if plain else stream.read(), glob=False)

    @contextmanager
    def opened(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The unpacked bytes, and the packed ones that they come from."""
        with readable(self), ExitStack() as stack:
            raw: Any = stack.enter_context(self.stored.open("rb"))
            if self.zipped:
                raw = stack.enter_context(zipfile.ZipFile(raw).open(self.zipped))
            magic = raw.peek(8)
            unpack = next((f for mark, f in _UNPACKERS.items() if magic.startswith(mark)), None)
            yield raw if unpack is None else unpack(raw), raw


class _Member(NamedTuple):
    """A file in an archive. `stored` and `zipped` are as in `Source`."""

    name: str
    size: int
    stored: Path
    zipped: str = ""


def find(path: Path, scratch: Path) -> list[Source]:
    """Every file at or below `path`, less what editors and operating systems leave behind.

    Archives that only unpack from their start are unpacked into `scratch`.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist")
    below = (f for f in sorted(path.rglob("*")) if not _is_litter(f.relative_to(path)))
    files = [file for file in below if file.is_file()] if path.is_dir() else [path]
    found = (Source(_plain(file), "", file.stat().st_size, file.absolute()) for file in files)
    return [member for source in found for member in _members(source, scratch)]


@contextmanager
def readable(source: object, *more: type[Exception]) -> Iterator[None]:
    """Turns the errors of a damaged file, and any `more`, into a refusal."""
    damage = _DAMAGE + more
    try:
        yield
    except InputError:
        raise
    except damage as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(f"cannot read {source}: {cause}") from None


def _plain(path: Path) -> Path:
    """One spelling for each file, and a short one for messages."""
    path = path.absolute()
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _is_litter(path: PurePath) -> bool:
    return any(_LITTER.fullmatch(part) for part in path.parts if part != "..")


def _members(source: Source, scratch: Path, depth: int = 0) -> list[Source]:
    name = source.name.lower()
    if name.endswith(".rar"):
        raise InputError(f"{source} is a RAR archive, which cannot be read; unpack it first")
    if not (name.endswith((".zip", ".7z")) or _TAR.search(name)):
        return [source]
    if depth == _DEEPEST_ARCHIVE:
        raise InputError(f"{source} lies in more than {_DEEPEST_ARCHIVE} archives; unpack them")
    if _TAR.search(name):
        unpack = _from_tar
    elif name.endswith(".zip"):
        unpack = _from_zip
    else:
        unpack = _from_7z
    with readable(source):
        members = list(unpack(source, Path(tempfile.mkdtemp(dir=scratch))))
    found = []
    for member in members:
        if not _is_litter(PurePath(member.name)):
            inner_path = str(PurePath(source.member, member.name))
            inner = Source(source.path, inner_path, member.size, member.stored, member.zipped)
            found += _members(inner, scratch, depth + 1)
    return found


def _from_zip(source: Source, folder: Path) -> Iterator[_Member]:
    file = source.stored
    if source.zipped:  # a zip is read from its end, which is slow inside another
        with source.opened() as (stream, _):
            file = _copied(source, stream, source.size, folder / "zip")
    with zipfile.ZipFile(file) as archive:
        for info in archive.infolist():
            if not info.is_dir():
                yield _Member(info.filename, info.file_size, file, zipped=info.filename)


def _from_tar(source: Source, folder: Path) -> Iterator[_Member]:
    with source.opened() as (stream, _), tarfile.open(fileobj=stream, mode="r|") as archive:
        for number, info in enumerate(archive):
            if info.isfile():
                content: Any = archive.extractfile(info)
                copy = _copied(source, content, info.size, folder / str(number))
                yield _Member(info.name, info.size, copy)


def _from_7z(source: Source, folder: Path) -> Iterator[_Member]:
    import py7zr  # which is slow to load

    try:
        with source.opened() as (stream, _), py7zr.SevenZipFile(stream) as archive:
            files = [info for info in archive.list() if info.is_file]
            _require_room(source, sum(info.uncompressed for info in files), folder)
            archive.extract(folder, [info.filename for info in files])
    except (py7zr.exceptions.ArchiveError, py7zr.exceptions.PasswordRequired) as error:
        raise OSError(str(error) or type(error).__name__) from None
    return (_Member(info.filename, info.uncompressed, folder / info.filename) for info in files)


def _copied(source: Source, stream: IO[bytes], size: int, target: Path) -> Path:
    _require_room(source, size, target.parent)
    with target.open("wb") as file:
        shutil.copyfileobj(stream, file)
    return target


def _require_room(source: Source, size: int, folder: Path) -> None:
    if size > shutil.disk_usage(folder).free:
        raise InputError(
            f"{source} unpacks to {size / 1e9:.1f} GB, which {tempfile.gettempdir()} has no room "
            "for; unpack it yourself, or set TMPDIR"
        )
