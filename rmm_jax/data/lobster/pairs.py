"""Finding each day's pair of LOBSTER files, in folders and archives."""

import gzip
import itertools
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path, PurePath
from typing import IO, NamedTuple

import py7zr
import py7zr.exceptions
import py7zr.io

from rmm_jax.data.lobster.parse import BLOCK_BYTES, Records
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

MAX_DAYS = 10_000
_ROLE = re.compile(r"(?P<message>messages?)|order[-_ ]?book|book")
_ENDINGS = re.compile(r"(\.(csv|tsv|txt|gz|zip|7z))+$")
_TICKER = re.compile(r"([a-z.]+)_\d{4}-\d\d-\d\d_")
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    py7zr.exceptions.ArchiveError,
    py7zr.exceptions.PasswordRequired,
    RuntimeError,
)


class Source(NamedTuple):
    path: Path
    member: str  # within an archive; else empty
    size: int
    role: str  # "message" or "orderbook"
    day: str  # the name without its role

    def __str__(self) -> str:
        return f"{self.path}:{self.member}" if self.member else str(self.path)


Pair = tuple[Source, Source]


def find_pairs(paths: Sequence[Path]) -> list[Pair]:
    """Messages and their book, for each day, in the order of their names."""
    pairs: dict[tuple[Path, str], Pair] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist")
        files = sorted(path.rglob("*")) if path.is_dir() else [path]
        sources = [source for file in files for source in _sources(file)]
        if not sources:
            raise InputError(
                f"{path} has no LOBSTER files: their names must contain 'message' and 'orderbook'"
            )
        for source in sources:
            pair = _pair(source, sources)
            pairs[pair[0].path.resolve(), pair[0].member] = pair
    days = sorted(pairs.values(), key=lambda pair: (pair[0].day, str(pair[0])))
    if len(days) > MAX_DAYS:
        raise InputError(f"{len(days):,} days are past the limit of {MAX_DAYS:,}")
    _refuse_mixtures([messages for messages, _ in days])
    return days


def open_pairs(pairs: Sequence[Pair], advance: Advance) -> Iterator[tuple[Records, Records]]:
    """Each pair, parsed. `advance` hears of the bytes read."""
    with ExitStack() as stack:
        ready: dict[Source, Records] = {}
        for pair in pairs:
            for source in pair:
                if source in ready:
                    continue
                # A .7z unpacks from its start, so one pass serves all its days.
                solid = source.path.suffix.lower() == ".7z"
                group = (
                    [s for p in pairs for s in p if s.path == source.path] if solid else [source]
                )
                ready |= {s: stack.enter_context(closing(Records(str(s), s.role))) for s in group}
                try:
                    (_unpack_7z if solid else _stream)({s: ready[s] for s in group}, advance)
                except _DAMAGE as error:
                    raise InputError(f"cannot read {source}: {error}") from None
            with closing(ready[pair[0]]) as messages, closing(ready[pair[1]]) as book:
                yield messages, book


def _sources(file: Path) -> list[Source]:
    if not file.is_file() or file.name.startswith("."):
        return []
    try:
        if file.suffix.lower() == ".zip":
            with zipfile.ZipFile(file) as archive:
                members = {info.filename: info.file_size for info in archive.infolist()}
        elif file.suffix.lower() == ".7z":
            with py7zr.SevenZipFile(file) as seven:
                members = {
                    info.filename: info.uncompressed
                    for info in seven.list()
                    if not info.is_directory
                }
        else:
            members = {"": file.stat().st_size}
    except _DAMAGE as error:
        raise InputError(f"cannot read {file}: {error}") from None
    sources = []
    for member, size in members.items():
        name = PurePath(member or file).name.lower()
        roles = list(_ROLE.finditer(name))
        plausible = (_ENDINGS.search(name) or "." not in name) and not name.startswith(".")
        if roles and plausible and "readme" not in name and not member.endswith("/"):
            role = roles[-1]
            day = _ENDINGS.sub("", name[: role.start()] + name[role.end() :])
            sources.append(
                Source(file, member, size, "message" if role["message"] else "orderbook", day)
            )
    return sources


def _pair(source: Source, known: list[Source]) -> Pair:
    def partners(candidates: list[Source]) -> list[Source]:
        place = (source.path.parent, source.day)
        found = [s for s in candidates if s.role != source.role and (s.path.parent, s.day) == place]
        twins = [
            s
            for s in found
            if s.path == source.path and PurePath(s.member).parent == PurePath(source.member).parent
        ]
        return twins or [s for s in found if s.path.suffix == source.path.suffix] or found

    beside = (f for f in sorted(source.path.parent.iterdir()) if _ROLE.search(f.name.lower()))
    found = partners(known) or partners([s for file in beside for s in _sources(file)])
    if not found:
        missing = "orderbook" if source.role == "message" else "message"
        raise InputError(
            f"{source} has no partner: its folder needs a file of the same name with '{missing}' "
            "in it"
        )
    return (source, found[0]) if source.role == "message" else (found[0], source)


def _refuse_mixtures(messages: list[Source]) -> None:
    tickers = sorted(
        {match[1].upper() for source in messages if (match := _TICKER.match(source.day))}
    )
    if len(tickers) > 1:
        raise InputError(
            f"the files are of several stocks ({', '.join(tickers)}); name one stock's"
        )
    for one, other in itertools.pairwise(messages):
        if one.day == other.day and _TICKER.match(one.day):
            raise InputError(f"{one} and {other} are the same day; name only one of them")


def _stream(group: dict[Source, Records], advance: Advance) -> None:
    ((source, records),) = group.items()
    with ExitStack() as stack:
        raw: IO[bytes] = stack.enter_context(source.path.open("rb"))
        if source.member:
            raw = stack.enter_context(zipfile.ZipFile(raw).open(source.member))
        zipped = (source.member or source.path.name).lower().endswith(".gz")
        stream, position = gzip.GzipFile(fileobj=raw) if zipped else raw, 0
        while block := stream.read(BLOCK_BYTES):
            records.write(block)
            advance(raw.tell() - position)
            position = raw.tell()
    records.finish()


class _Sink(py7zr.io.NullIO):
    def __init__(self, records: Records, advance: Advance) -> None:
        self.records, self.advance = records, advance

    def write(self, data: bytes | bytearray) -> int:
        self.records.write(bytes(data))
        self.advance(len(data))
        return len(data)


class _Sinks(py7zr.io.WriterFactory):
    def __init__(self, by_member: dict[str, Records], advance: Advance) -> None:
        self.by_member, self.advance = by_member, advance
        self.open: Records | None = None

    def create(self, filename: str) -> _Sink:
        self.finish()
        self.open = self.by_member[filename]
        return _Sink(self.open, self.advance)

    def finish(self) -> None:
        if self.open is not None:
            self.open.finish()


def _unpack_7z(group: dict[Source, Records], advance: Advance) -> None:
    sinks = _Sinks({source.member: records for source, records in group.items()}, advance)
    # Given a file and not a path, py7zr unpacks one member after another.
    with next(iter(group)).path.open("rb") as file, py7zr.SevenZipFile(file) as archive:
        archive.extract(targets=list(sinks.by_member), factory=sinks)
    sinks.finish()
