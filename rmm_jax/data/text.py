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
        pending_bytes, _ = decoder.getstate()
        is_plain = encoding == "utf-8-sig" and data.isascii() and not pending_bytes
        if not is_plain:
            data = decoder.decode(data).encode()
        if old_mac:
            data = data.replace(b"\r", b"\n")
        end = data.rfind(b"\n") + 1
        if end:
            lines, tail = tail + memoryview(data)[:end], data[end:]
        else:
            lines, tail = b"", tail + data
        is_binary = number == 0 and b"\0" in data[:4096]
        if is_binary or len(tail) > 4 * sources.BLOCK_BYTES:
            raise InputError(f"{source} is not a text file of rows")
        if lines:
            yield lines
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
    if cells.dtype == pl.Float32:  # a short float stands for its shortest decimal
        return cells.cast(pl.String).cast(pl.Float64)
    if cells.dtype != pl.String:
        return cells.cast(pl.Float64)
    plain = cells.cast(pl.Float64, strict=False)
    grouped = whole and cells.str.contains(".", literal=True).any()
    if plain.null_count() == cells.null_count() and not grouped:
        return plain
    return tidy(cells, whole).cast(pl.Float64, strict=False)


def identifiers(cells: pl.Series, where: str) -> pl.Series:
    """UInt64, for numbers of which every digit counts. Null for what is no whole number."""
    if cells.dtype.is_float():
        largest_exact = 2**24 if cells.dtype == pl.Float32 else 2**53
        _refuse_rounded(cells.filter(cells.abs() > largest_exact), where)
        return _whole_floats(cells)

    exact = cells.cast(pl.UInt64, strict=False)
    if exact.null_count() == cells.null_count():
        # A spreadsheet turns the last digits of every long number to 0. Times may be round anyway.
        long = exact.filter(exact >= 10 ** (_SPREADSHEET_DIGITS + 1))
        if not cells.name.startswith("ts_") and len(long) >= 5 and (long % 100 == 0).all():
            _refuse_rounded(long, where)
        return exact

    # Some are written otherwise, such as 1,234 or 1.2346E+11, which has lost digits.
    cells = tidy(cells.cast(pl.String), whole=True).str.replace(r"\.0*$", "")
    decimals, exponent = cells.str.extract_groups(r"^\d\.?(\d*)[eE]\+?(\d+)$").struct.unnest()
    digits, power = decimals.str.len_chars(), exponent.cast(pl.Int64)
    rounded = ((digits < power) & (digits >= 4)) | (power > _SPREADSHEET_DIGITS)
    _refuse_rounded(cells.filter(rounded), where)
    return cells.cast(pl.UInt64, strict=False).fill_null(_whole_floats(cells))


def _refuse_rounded(rounded: pl.Series, where: str) -> None:
    if len(rounded):
        raise InputError(
            f"{where}: {rounded[0]} was rounded, as a spreadsheet rounds long "
            "numbers, so it can no longer be told from others; use the vendor's own file"
        )


def _whole_floats(cells: pl.Series) -> pl.Series:
    """UInt64 by way of a float, with null for what is no whole number."""
    real = cells.cast(pl.Float64, strict=False).fill_nan(None)
    has_fraction = (real != real.floor()).fill_null(False)
    return real.set(has_fraction, None).cast(pl.UInt64, strict=False)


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
    not_one_mark = cell.str.count_matches(r"[.,]") != 1
    mixed_marks = cell.str.contains(r"\..*,|,.*\.|['\s].*[.,]")
    grouped_integer = grouped & (not_one_mark | (not decimals)) & ~mixed_marks
    grouped_with_fraction = cell.str.contains(_GROUPED + r"[.,]\d+$")
    plain = (
        pl.when(grouped_integer)
        .then(cell.str.replace_all(marks, ""))
        .when(grouped_with_fraction)  # "_" holds the place of the point while the marks go
        .then(cell.str.replace(r"[.,](\d+)$", "_${1}").str.replace_all(marks, ""))
        .otherwise(cell)
        .str.replace(r"[_,]", ".")
    )
    return cells.to_frame().select(plain).to_series()
