"""Databento's records from DBN, CSV, JSON or Parquet, checked and in one form."""

import re
from collections.abc import Iterator
from contextlib import suppress

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data import tables, text
from rmm_jax.data.databento.binary import OtherSchema, dbn_frames
from rmm_jax.data.sources import Source, readable
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

_LETTERS = {"action": "ACMRTFN", "side": "ABN"}
_WHOLE = ("publisher_id", "instrument_id", "flags")
_LEVEL_PRICES, _LEVEL_SIZES = r"^(bid|ask)_px_\d\d$", r"^(bid|ask)_sz_\d\d$"
_NEEDED = ("ts_recv", "action", "side", "price", "size", "order_id", "flags")
_OPTIONAL = {"publisher_id": 0, "instrument_id": 0, "symbol": ""}
_BILLION = 1e9
_FIRST_BYTES = 2**18
_NOTICES = [str(rtype) for rtype in range(17, 40)]  # statuses, definitions, heartbeats and bars


def is_databento(source: Source) -> bool:
    if source.start.startswith(b"DBN"):
        return True
    if tables.is_json(source):
        return _is_header(re.findall(r'"(\w+)" *:', source.head.lstrip().partition("\n")[0]))
    if source.is_parquet:
        return _is_header(source.head.split(","))
    return "ts" in source.head.lower() and tables.find_table(source, _is_header) is not None


def first_look(source: Source) -> tuple[int | None, set[str]]:
    """The depth of its views of the book, and the symbols of its first records.

    The depth is 0 if it has changes to levels, and None if it has single orders.
    """
    first = next(read_records(source, lambda _: None, _FIRST_BYTES), None)
    if first is None:
        return None, set()
    depth = first.select(pl.col(_LEVEL_PRICES)).width // 2
    has_levels = depth or (first["flags"] & (dbn.F_TOB | dbn.F_MBP)).sum()
    return depth if has_levels else None, set(first["symbol"].str.to_uppercase().unique()) - {""}


def read_records(source: Source, advance: Advance, size: int = 0) -> Iterator[pl.DataFrame]:
    """Prices are in currency, or null where there is none. Letters are their ASCII codes."""
    if source.start.startswith(b"DBN"):
        frames = dbn_frames(source, advance, size)
    else:
        table = tables.find_table(source, _is_header)
        assert table is not None
        written = [table.sample()] if size else table.frames(advance)
        frames = (_without_notices(_with_plain_names(frame)) for frame in written)
    rows, unit = 0, _BILLION if source.start.startswith(b"DBN") else None
    for frame in frames:
        with readable(source):
            tidy = _tidy(source, frame, rows)
        unit = _price_unit(source, frame, tidy["price"], unit)
        rows += frame.height
        yield tidy.with_columns(pl.col("price", _LEVEL_PRICES) / (unit or 1))


def _is_header(cells: list[str]) -> bool:
    names = set(map(tables.plain_name, cells))
    return bool(names & {"ts_recv", "ts_event"} and names & {"rtype", "action", "publisher_id"})


def _with_plain_names(frame: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame({tables.plain_name(column.name) or " ": column for column in frame})


def _without_notices(frame: pl.DataFrame) -> pl.DataFrame:
    """A recording of the live feed also holds heartbeats and the like."""
    if "action" not in frame or "rtype" not in frame:
        return frame
    is_notice = pl.col("rtype").cast(pl.String).is_in(_NOTICES) & pl.col("action").is_null()
    return frame.filter(~is_notice.fill_null(False))


def _tidy(source: Source, frame: pl.DataFrame, rows_before: int) -> pl.DataFrame:
    prices, sizes = (frame.select(pl.col(name)).columns for name in (_LEVEL_PRICES, _LEVEL_SIZES))
    frame = frame.with_columns(order_id=0) if prices else frame
    if missing := [name for name in _NEEDED if name not in frame]:
        raise OtherSchema(f"{source} lacks {missing[0]}, so it is not mbo, mbp-1 or mbp-10")
    frame = frame.with_columns(**{n: pl.lit(v) for n, v in _OPTIONAL.items() if n not in frame})
    numbers = {name: text.numbers(frame[name]).fill_nan(None) for name in ("price", *prices)}
    columns = {
        "ts_recv": _times(frame["ts_recv"], f"{source}, ts_recv"),
        "order_id": text.identifiers(frame["order_id"], f"{source}, order_id"),
        **{n: x.set(x.fill_null(0) >= dbn.UNDEF_PRICE * 0.99, None) for n, x in numbers.items()},
        **{name: _sizes(frame[name]) for name in ("size", *sizes)},
        **{name: _code(frame[name], letters) for name, letters in _LETTERS.items()},
        **{name: _whole(frame[name]) for name in _WHOLE},
    }
    if "ts_event" in frame:  # only a latency needs it, so a poor one is left out
        with suppress(InputError):
            if not (times := _times(frame["ts_event"], "")).null_count():
                columns["ts_event"] = times
    for name, values in columns.items():
        bad = _unreadable(frame[name], numbers[name]) if name in numbers else values.is_null()
        if bad.any():
            row = bad.arg_true()[0]
            cause = f"{frame[name][row]!r} is not a valid {name}"
            raise InputError(f"{source}, record {rows_before + row + 1}: {cause}")
    return pl.DataFrame(columns | {"symbol": frame["symbol"].cast(pl.String).fill_null("")})


def _unreadable(cells: pl.Series, prices: pl.Series) -> pl.Series:
    blank = cells.is_null() | prices.is_not_null()
    if cells.dtype != pl.String or blank.all():
        return prices.is_infinite().fill_null(False)
    return ~(blank | cells.str.to_lowercase().is_in(["nan", "null", "none", "na"]))


def _times(cells: pl.Series, where: str) -> pl.Series:
    if cells.dtype == pl.Datetime:
        return cells.dt.epoch("ns")
    if cells.dtype == pl.String and ":" in (cells.drop_nulls().first() or ""):  # type: ignore[operator]
        return text.iso_times(cells)
    return text.identifiers(cells, where).cast(pl.Int64, strict=False)


def _code(cells: pl.Series, letters: str) -> pl.Series:
    if cells.dtype == pl.UInt8:
        return cells.set(~cells.is_in(list(letters.encode())), None)
    codes = {spelling: ord(letter) for letter in letters for spelling in (letter, letter.lower())}
    return cells.cast(pl.String).replace_strict(codes, default=None, return_dtype=pl.UInt8)


def _whole(cells: pl.Series) -> pl.Series:
    whole = cells.cast(pl.Int64, strict=False)
    if not cells.dtype.is_integer() and (whole.null_count() or cells.dtype != pl.String):
        real = text.numbers(cells, whole=True).fill_nan(None)
        whole = real.set((real != real.floor()).fill_null(False), None).cast(pl.Int64, strict=False)
    return whole.set((whole < 0).fill_null(False), None)


def _sizes(cells: pl.Series) -> pl.Series:
    whole = _whole(cells).cast(pl.Float64)
    sizes = text.numbers(cells) if whole.null_count() else whole
    return sizes.set(~(sizes.is_finite() & (sizes >= 0)).fill_null(True), None)


def _price_unit(
    source: Source, frame: pl.DataFrame, prices: pl.Series, known: float | None
) -> float | None:
    """Prices are decimals or billionths throughout a file. Its usual price tells which."""
    values = prices.drop_nulls().to_numpy()
    values = np.abs(values[values != 0])
    fractions = bool((values != np.rint(values)).any())
    if known == _BILLION and fractions:
        raise InputError(f"{source} has some prices in billionths, and some as decimals")
    if known or not len(values):
        return known
    usual, first = np.median(values), frame.drop_nulls("price").row(0, named=True)
    written_raw = "." not in str(first["price"]) and ":" not in str(first["ts_recv"])
    return _BILLION if not fractions and usual >= (1e5 if written_raw else 1e8) else 1.0
