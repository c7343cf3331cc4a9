"""Text as people save it: any encoding, line end, or way of writing a number or a time."""

import codecs
from collections.abc import Iterator

import polars as pl

from rmm_jax.data import sources
from rmm_jax.data.sources import Source
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import encoding_of
from rmm_jax.support.progress import Advance

PADDING = " \t\r\"'\xa0\x1a\ufeff"
BLANKS = ("", "nan", "na", "null", "none", "#n/a")
_GROUPED = r"^-?[1-9]\d{0,2}([.,'\s]\d{3})+"
_SPREADSHEET_DIGITS = 15


def whole_lines(source: Source, advance: Advance, size: int = 0) -> Iterator[bytes]:
    """Blocks of whole lines, in UTF-8, of about `size` bytes. Only the last may lack its end."""
    encoding, tail = encoding_of(source.start), b""
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    old_mac = "\n" not in source.head and "\r" in source.head.rstrip()
    for number, data in enumerate(source.blocks(advance, size)):
        if not (encoding == "utf-8-sig" and data.isascii() and not decoder.getstate()[0]):
            data = decoder.decode(data).encode()
        data = tail + (data.replace(b"\r", b"\n") if old_mac else data)
        end = data.rfind(b"\n") + 1
        if len(data) - end > 2 * sources.BLOCK_BYTES or (not number and b"\0" in data[:4096]):
            raise InputError(f"{source} is not a text file of rows")
        tail = data[end:]
        if end:
            yield data[:end]
    if tail:
        yield tail


def has_content(line: pl.Expr) -> pl.Expr:
    return line.str.strip_chars(PADDING + ",;|") != ""


def is_blank(cells: pl.Series) -> pl.Series:
    return cells.str.strip_chars(PADDING).str.to_lowercase().is_in(BLANKS)


def without_quoted_commas(line: pl.Expr) -> pl.Expr:
    """In a row of commas, "2,239,500" loses its commas and "223,81" gets a point."""
    thousands = r'"(-?[1-9]\d{0,2}),(\d{3})' + r"(?:,(\d{3}))?" * 5 + r'(\.\d+)?"'
    line = line.str.replace_all(thousands, "".join(f"${{{n}}}" for n in range(1, 9)))
    return line.str.replace_all(r'"(-?\d+),(\d+)"', "${1}.${2}")


def numbers(cells: pl.Series, whole: bool = False) -> pl.Series:
    """Float64, with null for what is no number. In a `whole` column, 1.451 means 1451."""
    if cells.dtype != pl.String:  # a short float stands for its shortest decimal
        return (cells.cast(pl.String) if cells.dtype == pl.Float32 else cells).cast(pl.Float64)
    plain = cells.cast(pl.Float64, strict=False)
    grouped = whole and cells.str.contains(".", literal=True).any()
    if plain.null_count() == cells.null_count() and not grouped:
        return plain
    return tidy(cells, whole).cast(pl.Float64, strict=False)


def identifiers(cells: pl.Series, where: str) -> pl.Series:
    """UInt64, for numbers of which every digit counts. Null for what is no whole number."""
    if cells.dtype.is_float():
        rounded = cells.abs() > (2**24 if cells.dtype == pl.Float32 else 2**53)
    elif (exact := cells.cast(pl.UInt64, strict=False)).null_count() == cells.null_count():
        long = exact.filter(exact >= 10 ** (_SPREADSHEET_DIGITS + 1))
        if cells.name.startswith("ts_") or len(long) < 5 or (long % 100 != 0).any():
            return exact
        cells, rounded = long, long > 0
    else:
        cells = tidy(cells.cast(pl.String), whole=True).str.replace(r"\.0*$", "")
        parts = cells.str.extract_groups(r"^\d\.?(\d*)[eE]\+?(\d+)$").struct.unnest()
        digits, power = parts.to_series(0).str.len_chars(), parts.to_series(1).cast(pl.Int64)
        rounded = ((digits < power) & (digits >= 4)) | (power > _SPREADSHEET_DIGITS)
    if rounded.any():
        raise InputError(
            f"{where}: {cells.filter(rounded)[0]} was rounded, as a spreadsheet rounds long "
            "numbers, so it can no longer be told from others; use the vendor's own file"
        )
    real = cells.cast(pl.Float64, strict=False).fill_nan(None)
    near = real.set((real != real.floor()).fill_null(False), None).cast(pl.UInt64, strict=False)
    return near if cells.dtype.is_float() else cells.cast(pl.UInt64, strict=False).fill_null(near)


def iso_times(cells: pl.Series) -> pl.Series:
    """Nanoseconds since 1970, from times as vendors and pandas write them. No zone means UTC."""
    usual = cells.str.to_datetime(
        "%Y-%m-%dT%H:%M:%S.%9fZ", time_unit="ns", strict=False, cache=False
    )
    if usual.null_count() == cells.null_count():
        return usual.dt.epoch("ns")
    plain = (
        cells.str.replace(" ", "T").str.replace(",", ".").str.replace(r"(:\d\d|\.\d+)Z$", "${1}")
    )
    zoned = plain.str.contains(r"T.*[-+]")
    plain = plain.zip_with(zoned, plain + "+00:00")
    times = plain.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f%#z", time_unit="ns", strict=False)
    return times.dt.epoch("ns")


def tidy(cells: pl.Series, whole: bool) -> pl.Series:
    """With a point for decimals, and no other mark."""
    cells = cells.str.strip_chars(PADDING).str.replace("−", "-")
    cell, marks = pl.first(), r"[.,'\s]"
    grouped = cell.str.contains(_GROUPED + "$")
    # One mark may be a decimal point, as in a column that has three decimals throughout.
    decimals = not whole or cells.str.contains(r"[.,]\d{3}$").all()
    integer = grouped & ((cell.str.count_matches(r"[.,]") != 1) | (not decimals))
    fraction = cell.str.contains(_GROUPED + r"[.,]\d+$")
    plain = (
        pl.when(integer & ~cell.str.contains(r"\..*,|,.*\.|['\s].*[.,]"))
        .then(cell.str.replace_all(marks, ""))
        .when(fraction)
        .then(cell.str.replace(r"[.,](\d+)$", "_${1}").str.replace_all(marks, ""))
        .otherwise(cell)
        .str.replace(r"[_,]", ".")
    )
    return cells.to_frame().select(plain).to_series()
