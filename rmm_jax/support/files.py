"""Reading text as people save it, and writing so that a crash leaves the old file whole."""

import codecs
import csv
import io
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rmm_jax.support.errors import InputError

MAX_TEXT_BYTES = 10 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA = re.compile(r"'* *[=+\-@\t\r]")
_SIGNED_FIGURE = re.compile(r"[+-][\d.]+(e[+-]?\d+)?( ± [\d.]+(e[+-]?\d+)?)?")


def encoding_of(start: bytes) -> str:
    """The encoding of mostly-ASCII text, from its first bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """A small text file, with LF line ends. Legacy code pages only ever matter in comments."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes >> 20} MB")
    text = data.decode(encoding_of(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_json(path: Path, newest_version: int, most_bytes: int = MAX_TEXT_BYTES) -> dict[str, Any]:
    """A stored JSON object whose `format_version` this release can read."""
    try:
        document = json.loads(read_text(path, most_bytes))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is cut off or damaged: {error}") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} has no format_version, so rmm_jax did not write it")
    if version > newest_version:
        raise InputError(f"{path} has format version {version}; upgrade rmm_jax to read it")
    return dict(document)


def cache_folder() -> Path:
    """For whatever can be made again. It may not exist yet."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rmm_jax"


def require_writable(folder: Path) -> None:
    """Make `folder` and prove that it takes a file, before any long work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None


def require_writable_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    require_writable(path.parent)


def write_atomically(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A folder to write in. Its files replace those of `folder` together, or not at all."""
    require_writable(folder)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        yield Path(scratch)
        publish(Path(scratch), folder)


def publish(stage: Path, folder: Path) -> None:
    """Move the files of `stage` into `folder`, or on any error put everything back.

    Every old file leaves before any new one comes, so that not even a kill can mix them.
    """
    names = [file.relative_to(stage) for file in sorted(stage.rglob("*")) if file.is_file()]
    for name in names:
        if (folder / name).is_dir():
            raise InputError(
                f"{folder / name} is a folder, and a file of that name is to be written"
            )
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    former = Path(tempfile.mkdtemp(prefix=".former-", dir=folder))
    replaced = [name for name in names if (folder / name).exists()]
    moves = [(folder / name, former / "-".join(name.parts)) for name in replaced]
    moves += [(stage / name, folder / name) for name in names]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.replace(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.replace(source)
        former.rmdir()
        raise
    shutil.rmtree(former)


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_atomically(path, json.dumps(document, indent=1) + "\n")


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str] = ()) -> None:
    """Columns default to the first row's. Text that Excel would run gets an apostrophe."""
    rows = iter(rows)
    first = next(rows, None)
    if first is not None:
        columns = columns or list(first)
        rows = itertools.chain([first], rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    for row in rows:
        writer.writerow([_inert(row[name]) for name in columns])
    write_atomically(path, text.getvalue())


def write_frame(path: Path, frame: Any) -> None:
    """`write_csv` for a polars frame, which may be large."""
    for column in frame.get_columns():
        is_text = column.dtype.to_python() is str
        if is_text and column.str.contains(f"^{_FORMULA.pattern}").any():
            inert = {cell: _inert(cell) for cell in column.unique()}
            frame = frame.with_columns(column.replace(inert))
    write_atomically(path, frame.write_csv())


def read_csv(path: Path) -> list[dict[str, Any]]:
    """The rows of a file of `write_csv`, with numbers as floats and text as it was given."""
    rows = csv.DictReader(io.StringIO(read_text(path)))
    return [{name: _number_or_text(cell) for name, cell in row.items()} for row in rows]


def _inert(cell: Any) -> Any:
    """With an apostrophe in front, if a spreadsheet would take it for a formula."""
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_FIGURE.fullmatch(cell):
        return f"'{cell}"
    return cell


def _number_or_text(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell.removeprefix("'") if _FORMULA.match(cell) else cell
