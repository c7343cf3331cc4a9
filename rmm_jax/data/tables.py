"""Tables with named columns, a piece at a time: from CSV, Parquet, or JSON with a row a line."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import orjson
import polars as pl

from rmm_jax.data import text
from rmm_jax.data.sources import Source, readable
from rmm_jax.data.times import Clockwork
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

RECEIVED = "received"  # the column of the times that stand before lines of JSON
_PARQUET_ROWS, _MOST_TITLE_LINES = 250_000, 20
_SAMPLE_ROWS, _SAMPLE_BYTES = 5000, 2**18
_STRETCH = 2**17  # bytes that stay in a processor's cache
_JSON_LINE = re.compile(r'(?m)\A(.*\n){0,3}?([^{\n]*\d[\]:,|\s]*|\S*\dZ\W*|\s*)\{\s*"')
_SINCE_1970 = re.compile(rb"[1-9]\d{9,18}\r?")


class Numeric(NamedTuple):
    """Columns of text that may come as numbers, which is faster, if all their cells are plain."""

    decimals: Sequence[str] = ()
    times: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    """The columns of a text file come as text, with null for an empty cell."""

    source: Source
    names: tuple[str, ...] = ()  # of a text file's columns, as written, and each once
    separator: str = ","
    header: str = ""  # the line that has the names, if the file has one

    def frames(
        self, advance: Advance = lambda _: None, numeric: Callable[[], Numeric] = Numeric
    ) -> Iterator[pl.DataFrame]:
        """`numeric` is asked anew for each frame."""
        return self._frames(advance, _PARQUET_ROWS, 0, numeric)

    def sample(self) -> pl.DataFrame:
        """The first rows, from which to tell what the table is."""
        empty = pl.DataFrame(schema=dict.fromkeys(self.names, pl.String))
        if self.source.is_parquet:
            with readable(self.source):
                return self.source.parquet().head(_SAMPLE_ROWS).collect()
        return next(self._frames(lambda _: None, _SAMPLE_ROWS, _SAMPLE_BYTES, Numeric), empty)

    def clockwork(self, time: str, date: str | None = None) -> Clockwork:
        return Clockwork(str(self.source), time, date, self.frames)

    def _frames(
        self, advance: Advance, rows: int, size: int, numeric: Callable[[], Numeric]
    ) -> Iterator[pl.DataFrame]:
        if self.source.is_parquet:
            return parquet_frames(self.source, advance, rows)
        if not self.names:
            return json_frames(self.source, advance, size)
        return self._text_frames(advance, size, numeric)

    def _text_frames(
        self, advance: Advance, size: int, numeric: Callable[[], Numeric]
    ) -> Iterator[pl.DataFrame]:
        in_the_title = bool(self.header)
        header_line = re.compile(rb"(?m)^\W*?" + re.escape(self.header.encode()) + rb"\r*$\n?")
        for block in text.whole_lines(self.source, advance, size):
            if in_the_title:
                if (found := header_line.search(block)) is None:
                    continue
                block, in_the_title = block[found.end() :], False
            if not block:
                continue
            with readable(self.source):
                cells = self._regular_cells(block, numeric())
                if cells is None:
                    cells = self._irregular_cells(block)
            if cells.height:
                yield cells

    def _regular_cells(self, block: bytes, numeric: Numeric) -> pl.DataFrame | None:
        """The fast way, where each line has each cell and nothing else."""
        separator = self.separator
        rows = _count(block, "\n") + (not block.endswith(b"\n"))
        if _count(block, separator) != rows * (len(self.names) - 1):
            return None
        if self.header and _has_any(block, (self.header + "\n", self.header + "\r")):
            return None
        padding = (f"{separator} ", f" {separator}", " \n", " \r", "\n ", "\xa0", "\x1a", "\ufeff")
        if _has_any(block, padding):
            return None
        is_quoted = b'"' in block
        cells = None if is_quoted else self._parsed(block, self._types(block, numeric))
        if cells is None:
            cells = self._parsed(block, {})
        if cells is None or cells.height != rows:
            return None
        if is_quoted:
            cells = cells.select(pl.all().replace("", None))
        if all(column.null_count() for column in cells):
            cells = cells.filter(pl.any_horizontal(pl.all().is_not_null()))
        return cells

    def _parsed(self, block: bytes, types: dict[str, Any]) -> pl.DataFrame | None:
        """None if a cell is not of its type."""
        schema = {name: types.get(name, pl.String) for name in self.names}
        with suppress(pl.exceptions.PolarsError):
            return pl.read_csv(block, has_header=False, separator=self.separator, schema=schema)
        return None

    def _types(self, block: bytes, numeric: Numeric) -> dict[str, Any]:
        types: dict[str, Any] = dict.fromkeys(numeric.decimals, pl.Float64)
        first_row = io.BytesIO(block).readline().rstrip(b"\n").split(self.separator.encode())
        for name, cell in zip(self.names, first_row, strict=False):
            if name in numeric.times and _SINCE_1970.fullmatch(cell):
                types[name] = pl.Int64
        return types

    def _irregular_cells(self, block: bytes) -> pl.DataFrame:
        line, width = pl.first(), len(self.names)
        # Files that were joined repeat their header.
        is_header = line.str.strip_chars(text.PADDING) == self.header.strip(text.PADDING)
        lines = pl.read_lines(block, name="text").filter(text.has_content(line), ~is_header)
        cells = _split(lines.to_series(), self.separator, width, quoted=b'"' in block)
        if (short := cells.to_series(width - 1).is_null()).any():
            fault = "a line that is cut off"
            if lines.filter(short).item(0, 0).count('"') % 2:
                fault += ", or a line break in a quoted cell, which cannot be read"
            raise InputError(f"{self.source} has {fault}: {_first(lines, short)}")
        cells = cells.select(pl.all().str.strip_chars(text.PADDING).replace("", None))
        rest = cells.to_series(width).str.strip_chars(self.separator)
        if (long := rest.str.len_bytes() > 0).any():
            raise InputError(
                f"{self.source} has a line with more cells than its header: {_first(lines, long)}"
            )
        return pl.DataFrame(dict(zip(self.names, cells, strict=False)))


@functools.lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """One spelling for "Bid Price", "bid-price" and "BidPrice"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name.strip(text.PADDING))
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def is_json(source: Source) -> bool:
    return not source.is_parquet and bool(_JSON_LINE.match(source.head))


def find_table(source: Source, fit: Callable[[list[str]], int]) -> Table | None:
    """Of the first lines of a text file, the header is the one whose cells `fit` best, if any."""
    if source.is_parquet or is_json(source):
        return Table(source)
    best, best_fit = None, 0
    for line, separator, cells in first_lines(source):
        if (its_fit := fit(cells)) > best_fit:
            best, best_fit = Table(source, _unique(cells), separator, line), its_fit
    return best


def first_lines(source: Source) -> list[tuple[str, str, list[str]]]:
    """Each with its separator and its cells. Empty rows do not count."""
    return _first_lines(source.head)


@functools.lru_cache(maxsize=2)  # each format has a look at a file in turn
def _first_lines(head: str) -> list[tuple[str, str, list[str]]]:
    if "\0" in head:
        return []
    lines = (match[0].strip("\ufeff") for match in re.finditer(r"[^\r\n]+", head))
    filled = (line for line in lines if line.strip(text.PADDING + ",;|"))
    found = []
    for line in itertools.islice(filled, _MOST_TITLE_LINES):
        separator = max(";\t|,", key=re.sub(r'"[^"]*"', "", line).count)
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        found.append((line, separator, [cell.strip(text.PADDING) for cell in cells]))
    return found


def parquet_frames(
    source: Source, advance: Advance, at_once: int = _PARQUET_ROWS
) -> Iterator[pl.DataFrame]:
    with readable(source):
        table = source.parquet()
        rows = table.select(pl.len()).collect().item()
        for first in range(0, rows, at_once):
            piece = table.slice(first, at_once).collect()
            advance(source.size * piece.height // rows)
            yield piece


def json_frames(source: Source, advance: Advance, size: int = 0) -> Iterator[pl.DataFrame]:
    """Nested objects become columns too, and so does a time of receipt in front of each line."""
    next_line = 1
    for block in text.whole_lines(source, advance, size):
        first_line, next_line = next_line, next_line + _count(block, "\n")
        if not block.strip():
            continue
        with readable(source), _naming_the_bad_line(source, block, first_line):
            receipts = None
            if not block.lstrip().startswith(b"{"):
                lines = pl.read_lines(block, name="text").filter(text.has_content(pl.first()))
                receipts = lines["text"].str.extract(r"^([^{]*)").str.strip_chars(" \t[]:,|")
                block = "\n".join(lines["text"].str.replace(r"^[^{]*\{", "{")).encode()
            frame = _unnested(pl.read_ndjson(io.BytesIO(block), infer_schema_length=None))
            if receipts is not None:
                frame = frame.with_columns(receipts.alias(RECEIVED))
        yield frame


@contextmanager
def _naming_the_bad_line(source: Source, block: bytes, first_line: int) -> Iterator[None]:
    """polars says only at which character it stopped."""
    try:
        yield
    except pl.exceptions.PolarsError:
        for number, line in enumerate(block.split(b"\n"), first_line):
            try:
                if line.strip():
                    orjson.loads(line[line.index(b"{") :])
            except ValueError:
                raise InputError(
                    f"{source}, line {number}: it is cut off, or is not one JSON object"
                ) from None
        raise


def _unnested(frame: pl.DataFrame) -> pl.DataFrame:
    """ccxt's `info` is the venue's own message, which says everything again."""
    for name, dtype in frame.schema.items():
        if isinstance(dtype, pl.Struct) and name != "info":
            fields = frame[name].struct.unnest()
            frame, is_a_side = frame.drop(name), re.search("(?i)bid|ask|offer", name)
            for column in fields:
                needs_its_parent = is_a_side or column.name in frame
                new_name = f"{name}_{column.name}" if needs_its_parent else column.name
                if new_name not in frame:
                    frame = frame.with_columns(column.alias(new_name))
    return frame


def _count(block: bytes, sign: str) -> int:
    """A stretch at a time, this is several times as fast as `bytes.count`."""
    codes = np.frombuffer(block, np.uint8)
    stretches = (codes[first : first + _STRETCH] for first in range(0, len(codes), _STRETCH))
    return sum(int(np.count_nonzero(stretch == ord(sign))) for stretch in stretches)


def _has_any(block: bytes, signs: Sequence[str]) -> bool:
    """Looking for one byte is far quicker than for several."""
    absent: set[int] = set()
    for sign in map(str.encode, signs):
        if absent.isdisjoint(sign):
            missing = next((byte for byte in sign if byte not in block), None)
            if missing is not None:
                absent.add(missing)
            elif sign in block:
                return True
    return False


def _split(lines: pl.Series, separator: str, width: int, quoted: bool) -> pl.DataFrame:
    """`width` columns, and one more for the rest of each line."""
    if not quoted:
        return lines.str.splitn(separator, width + 1).struct.unnest()
    ends = re.escape(separator)
    cells = (lines + separator).str.extract_all(rf'(?: *"(?:[^"]|"")*" *\r?|[^{ends}]*){ends}')
    columns = [cells.list.get(k, null_on_oob=True).str.head(-1) for k in range(width)]
    columns.append(cells.list.slice(width).list.join(""))
    return pl.DataFrame({str(k): column for k, column in enumerate(columns)})


def _first(lines: pl.DataFrame, flags: pl.Series) -> str:
    return repr(lines.filter(flags).item(0, 0)[:60])


def _unique(names: Sequence[str]) -> tuple[str, ...]:
    """A second column of one name gets a trailing space, which no reading of names notices."""
    unique: list[str] = []
    for name in names:
        name = name or " "
        while name in unique:
            name += " "
        unique.append(name)
    return tuple(unique)
