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
    symbols = set(first["symbol"].str.to_uppercase().unique()) - {""}
    flagged_as_levels = (first["flags"] & (dbn.F_TOB | dbn.F_MBP)).sum()
    if depth or flagged_as_levels:
        return depth, symbols
    return None, symbols


def read_records(source: Source, advance: Advance, size: int = 0) -> Iterator[pl.DataFrame]:
    """Prices are in currency, or null where there is none. Letters are their ASCII codes."""
    unit: float | None
    if source.start.startswith(b"DBN"):
        frames = dbn_frames(source, advance, size)
        unit = _BILLION
    else:
        table = tables.find_table(source, _is_header)
        assert table is not None
        written = [table.sample()] if size else table.frames(advance)
        frames = (_without_notices(_with_plain_names(frame)) for frame in written)
        unit = None  # until a price shows it
    rows = 0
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
    """Each column that is used, in its own type. The first cell that is not valid is refused."""
    level_prices = frame.select(pl.col(_LEVEL_PRICES)).columns
    level_sizes = frame.select(pl.col(_LEVEL_SIZES)).columns
    if level_prices:  # views of the book name no orders
        frame = frame.with_columns(order_id=0)
    if missing := [name for name in _NEEDED if name not in frame]:
        raise OtherSchema(f"{source} lacks {missing[0]}, so it is not mbo, mbp-1 or mbp-10")
    defaults = {name: pl.lit(value) for name, value in _OPTIONAL.items() if name not in frame}
    frame = frame.with_columns(**defaults)
    prices = {name: text.numbers(frame[name]).fill_nan(None) for name in ("price", *level_prices)}
    columns = {
        "ts_recv": _times(frame["ts_recv"], f"{source}, ts_recv"),
        "order_id": text.identifiers(frame["order_id"], f"{source}, order_id"),
        **{name: _without_undefined(values) for name, values in prices.items()},
        **{name: _sizes(frame[name]) for name in ("size", *level_sizes)},
        **{name: _code(frame[name], letters) for name, letters in _LETTERS.items()},
        **{name: _whole(frame[name]) for name in _WHOLE},
    }
    if "ts_event" in frame:  # only a latency needs it, so a poor one is left out
        with suppress(InputError):
            times = _times(frame["ts_event"], "")
            if not times.null_count():
                columns["ts_event"] = times
    for name, values in columns.items():
        bad = _unreadable(frame[name], prices[name]) if name in prices else values.is_null()
        if bad.any():
            row = bad.arg_true()[0]
            cause = f"{frame[name][row]!r} is not a valid {name}"
            raise InputError(f"{source}, record {rows_before + row + 1}: {cause}")
    return pl.DataFrame(columns | {"symbol": frame["symbol"].cast(pl.String).fill_null("")})


def _without_undefined(prices: pl.Series) -> pl.Series:
    """Null for the vendor's mark of no price, even if it was rounded."""
    return prices.set(prices.fill_null(0) >= dbn.UNDEF_PRICE * 0.99, None)


def _unreadable(cells: pl.Series, prices: pl.Series) -> pl.Series:
    """Which cells are neither a price nor a way of writing that there is none."""
    understood = cells.is_null() | prices.is_not_null()
    if cells.dtype != pl.String or understood.all():
        return prices.is_infinite().fill_null(False)
    return ~(understood | cells.str.to_lowercase().is_in(["nan", "null", "none", "na"]))


def _times(cells: pl.Series, where: str) -> pl.Series:
    if cells.dtype == pl.Datetime:
        return cells.dt.epoch("ns")
    if cells.dtype == pl.String and ":" in (cells.drop_nulls().first() or ""):  # type: ignore[operator]
        return text.iso_times(cells)
    return text.identifiers(cells, where).cast(pl.Int64, strict=False)


def _code(cells: pl.Series, letters: str) -> pl.Series:
    """The ASCII code of each cell's capital. Null unless it is one of these letters."""
    if cells.dtype == pl.UInt8:
        return cells.set(~cells.is_in(list(letters.encode())), None)
    codes = {spelling: ord(letter) for letter in letters for spelling in (letter, letter.lower())}
    return cells.cast(pl.String).replace_strict(codes, default=None, return_dtype=pl.UInt8)


def _whole(cells: pl.Series) -> pl.Series:
    """Int64, with null for what is negative or no whole number."""
    whole = cells.cast(pl.Int64, strict=False)
    if not cells.dtype.is_integer() and (whole.null_count() or cells.dtype != pl.String):
        real = text.numbers(cells, whole=True).fill_nan(None)
        whole = real.set((real != real.floor()).fill_null(False), None).cast(pl.Int64, strict=False)
    return whole.set((whole < 0).fill_null(False), None)


def _sizes(cells: pl.Series) -> pl.Series:
    """Float64, with null for what is negative or no finite number."""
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
    if fractions:
        return 1.0
    first = frame.drop_nulls("price").row(0, named=True)
    written_raw = "." not in str(first["price"]) and ":" not in str(first["ts_recv"])
    least_in_billionths = 1e5 if written_raw else 1e8
    return _BILLION if np.median(values) >= least_in_billionths else 1.0
