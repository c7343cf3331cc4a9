"""Text tables as people save them: any encoding, line end or way of writing a number."""

import codecs

import polars as pl

from rmm_jax.data import sources
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import encoding_of

PADDING = " \t\r\"'\xa0\x1a\ufeff"
_GROUPED = r"^-?[1-9]\d{0,2}([.,'\s]\d{3})+"


class Lines:
    """Turns a stream of bytes into blocks of whole lines, in UTF-8."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._pending: list[bytes] = []
        self._pending_bytes = 0
        self._decoder: codecs.IncrementalDecoder | None = None
        self._tail = b""
        self._started = False

    def push(self, data: bytes, final: bool = False) -> bytes:
        """Empty until a block is full, or the stream ends."""
        self._pending.append(data)
        self._pending_bytes += len(data)
        if self._pending_bytes < sources.BLOCK_BYTES and not final:
            return b""
        data, self._pending, self._pending_bytes = b"".join(self._pending), [], 0
        if not self._started:
            self._started = True
            if encoding_of(data) != "utf-8-sig":
                self._decoder = codecs.getincrementaldecoder(encoding_of(data))("replace")
            data = data.removeprefix(codecs.BOM_UTF8)
        if self._decoder is not None:
            data = self._decoder.decode(data, final).encode()
        if b"\n" not in data and (not final or b"\r" in data.rstrip()):
            data = data.replace(b"\r", b"\n")
        data = self._tail + data
        end = len(data) if final else data.rfind(b"\n") + 1
        data, self._tail = data[:end], data[end:]
        if len(self._tail) > 2 * sources.BLOCK_BYTES or b"\0" in data[:4096]:
            raise InputError(f"{self.name} is not a text file of rows")
        return data if data.isascii() else data.decode(errors="replace").encode()


def has_content(line: pl.Expr) -> pl.Expr:
    return line.str.strip_chars(PADDING + ",;|") != ""


def without_quoted_commas(line: pl.Expr) -> pl.Expr:
    """In a row of commas, "2,239,500" loses its commas and "223,81" gets a point."""
    thousands = r'"(-?[1-9]\d{0,2}),(\d{3})(?:,(\d{3}))?(?:,(\d{3}))?(\.\d+)?"'
    line = line.str.replace_all(thousands, "${1}${2}${3}${4}${5}")
    return line.str.replace_all(r'"(-?\d+),(\d+)"', "${1}.${2}")


def numbers(cells: pl.Series, whole: bool = False) -> pl.Series:
    """Float64, with null for what is no number. In a `whole` column, 1.451 means 1451."""
    plain = cells.cast(pl.Float64, strict=False)
    if not plain.null_count() and not (whole and cells.str.contains(".", literal=True).any()):
        return plain
    cells = cells.str.strip_chars(PADDING).str.replace("−", "-")
    cell, marks = pl.first(), r"[.,'\s]"
    grouped = cell.str.contains(_GROUPED + "$")
    # One mark may be a decimal point, as in a column that has three decimals throughout.
    decimals = not whole or cells.str.contains(r"[.,]\d{3}$").all()
    integer = grouped & ((cell.str.count_matches(r"[.,]") != 1) | (not decimals))
    fraction = cell.str.contains(_GROUPED + r"[.,]\d+$")
    tidy = (
        pl.when(integer & ~cell.str.contains(r"\..*,|,.*\.|['\s].*[.,]"))
        .then(cell.str.replace_all(marks, ""))
        .when(fraction)
        .then(cell.str.replace(r"[.,](\d+)$", "_${1}").str.replace_all(marks, ""))
        .otherwise(cell)
        .str.replace(r"[_,]", ".")
    )
    return cells.to_frame().select(tidy.cast(pl.Float64, strict=False)).to_series()
