"""Tables with named columns, a piece at a time: from CSV, Parquet, or JSON with a row a line."""

import io
import re
from collections.abc import Callable, Iterator

import polars as pl

from rmm_jax.data import text
from rmm_jax.data.sources import Source, readable
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

IsHeader = Callable[[list[str]], bool]
_PARQUET_ROWS, _MOST_TITLE_LINES = 250_000, 20


def plain_name(name: str) -> str:
    """One spelling for "Bid Price", "bid-price" and "BidPrice"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name.strip(text.PADDING))
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def header_of(source: Source, is_header: IsHeader) -> tuple[str, str, list[str]] | None:
    """The line that names the columns, its separator, and the plain names."""
    lines = [line for line in source.head.splitlines() if line.strip(text.PADDING + ",;|")]
    for line in lines[:_MOST_TITLE_LINES]:
        separator = max(";\t|,", key=line.count)
        names = list(map(plain_name, line.split(separator)))
        names[0] = names[0] or "index_level_0"  # as pandas calls an index with no name in Parquet
        if is_header(names):
            return line, separator, names
    return None


def parquet_frames(source: Source, advance: Advance) -> Iterator[pl.DataFrame]:
    with readable(source):
        table = source.parquet()
        rows = table.select(pl.len()).collect().item()
        for first in range(0, rows, _PARQUET_ROWS):
            piece = table.slice(first, _PARQUET_ROWS).collect()
            advance(source.size * piece.height // rows)
            yield piece


def json_frames(source: Source, advance: Advance) -> Iterator[pl.DataFrame]:
    """Nested objects become columns too."""
    for block in filter(bytes.strip, text.whole_lines(source, advance)):
        with readable(source):
            frame = pl.read_ndjson(io.BytesIO(block), infer_schema_length=None)
        yield frame.unnest(pl.selectors.by_dtype(pl.Struct))


def frames(
    source: Source, is_header: IsHeader, advance: Advance, otherwise: tuple[str, ...] = ()
) -> Iterator[pl.DataFrame]:
    """With plain names. The columns of a CSV file are text, with null for an empty cell.

    `otherwise` names the columns of a file that has no header.
    """
    if source.is_parquet:
        yield from (frame.rename(plain_name) for frame in parquet_frames(source, advance))
        return
    header = header_of(source, is_header)
    if begun := header is None:
        if (header := header_of(source, lambda cells: len(cells) == len(otherwise))) is None:
            raise InputError(f"{source} has no line that names its columns")
        header = ",".join(otherwise), header[1], list(otherwise)
    line, separator, names = header
    mark = line.strip("\ufeff").encode()
    for block in text.whole_lines(source, advance):
        if not begun:  # whatever stands above the header is a title
            _, found, block = block.partition(mark)
            begun, block = bool(found), block.lstrip(b"\r\n")
        with readable(source):
            cells = _cells(source, block, mark, separator, len(names)) if block else None
        if cells is not None and cells.height:
            yield pl.DataFrame({n: c for n, c in zip(names, cells, strict=False) if n})


def _cells(source: Source, block: bytes, header: bytes, separator: str, width: int) -> pl.DataFrame:
    rows = block.count(b"\n") + (not block.endswith(b"\n"))
    regular = block.count(separator.encode()) == rows * (width - 1) and header not in block
    edges = (f"{separator} ", f" {separator}", " \n", " \r", '"', "\xa0", "\x1a")
    # Looking for one byte is far quicker than for two.
    padded = any(
        all(byte in block for byte in own) and own in block for own in map(str.encode, edges)
    )
    if regular and not padded:
        schema = {str(column): pl.String for column in range(width)}
        cells = pl.read_csv(block, has_header=False, separator=separator, schema=schema)
        return cells.filter(pl.any_horizontal(pl.all().is_not_null()))
    line = pl.first()
    lines = pl.read_lines(block, name="text").filter(
        text.has_content(line),
        ~line.str.contains(header.decode(), literal=True),  # joined files repeat theirs
    )
    line = text.without_quoted_commas(line) if separator == "," else line
    cells = lines.select(line.str.splitn(separator, width + 1)).unnest("text")
    if cells.to_series(width - 1).null_count():
        raise InputError(f"{source} has a line that is cut off")
    cells = cells.select(pl.all().str.strip_chars(text.PADDING).replace("", None))
    if cells.to_series(width).str.strip_chars(separator).str.len_bytes().sum():
        raise InputError(f"{source} has a line with more cells than its header names")
    return cells
