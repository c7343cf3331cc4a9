"""Databento's MBO records from DBN, CSV or Parquet, as data frames of one form."""

import operator
from collections.abc import Iterator

import databento_dbn as dbn
import polars as pl

from rmm_jax.data import sources, text
from rmm_jax.data.sources import Source
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

_FIELDS = {
    "ts_recv": pl.Int64,
    "publisher_id": pl.Int64,
    "instrument_id": pl.Int64,
    "action": pl.String,
    "side": pl.String,
    "price": pl.Float64,  # billionths of the currency
    "size": pl.Int64,
    "order_id": pl.UInt64,
    "flags": pl.Int64,
}
_OPTIONAL = {"publisher_id": 0, "instrument_id": 0, "symbol": ""}
_SNIFFED_BYTES = 8192
_DBN_BYTES = 2**22  # at a time; each record becomes a Python object
_LARGEST_PLAIN_PRICE = 1e6  # beyond this, prices are in billionths


class OtherSchema(InputError):
    """A file is Databento's, but not market-by-order."""


def is_databento(source: Source) -> bool:
    if source.solid or not source.size:
        return False
    if source.suffix == ".parquet":
        return any("ts_event" in f.columns or "ts_recv" in f.columns for f in _first_frame(source))
    start = next(sources.blocks(source, lambda _: None, _SNIFFED_BYTES), b"")
    names = start.replace(b"\0", b"").lower()
    return start.startswith(b"DBN") or b"ts_event" in names or b"ts_recv" in names


def read_records(source: Source, advance: Advance) -> Iterator[pl.DataFrame]:
    """The columns of `_FIELDS`, and `symbol`."""
    if source.suffix == ".parquet":
        frames = sources.frames(source, advance)
    elif next(sources.blocks(source, lambda _: None, 3)) == b"DBN":
        frames = _from_dbn(source, advance)
    else:
        frames = _from_csv(source, advance)
    rows = 0
    for frame in frames:
        with sources.readable(source):
            tidy = _tidy(source, frame, rows)
        rows += frame.height
        yield tidy


def _first_frame(source: Source) -> list[pl.DataFrame]:
    return [frame for frame, _ in zip(sources.frames(source, lambda _: None, 1), [0], strict=False)]


def _from_dbn(source: Source, advance: Advance) -> Iterator[pl.DataFrame]:
    decoder, fields = dbn.DBNDecoder(), operator.attrgetter(*_FIELDS)
    symbols: dict[int, str] = {}
    for block in sources.blocks(source, advance, _DBN_BYTES):
        try:
            decoder.write(block)
            records = decoder.decode()
        except (dbn.DBNError, ValueError) as error:
            raise InputError(f"cannot read {source}: {error}") from None
        rows = [fields(record) for record in records if type(record) is dbn.MBOMsg]
        for record in records if len(rows) < len(records) else ():
            if isinstance(record, dbn.Metadata):
                symbols |= _symbols(source, record)
            elif isinstance(record, dbn.SymbolMappingMsg):
                symbols[record.instrument_id] = record.stype_out_symbol
        if rows:
            columns = dict(zip(_FIELDS, map(list, zip(*rows, strict=True)), strict=True))
            columns |= {name: list(map(str, columns[name])) for name in ("action", "side")}
            symbol = pl.col("instrument_id").replace_strict(
                symbols, default="", return_dtype=pl.String
            )
            yield pl.DataFrame(columns, _FIELDS | {"price": pl.Int64}).with_columns(symbol=symbol)
    if decoder.buffer():
        raise InputError(f"{source} is cut off")


def _symbols(source: Source, metadata: dbn.Metadata) -> dict[int, str]:
    if metadata.schema is not None and metadata.schema != dbn.Schema.MBO:
        raise OtherSchema(f"{source} has the schema {metadata.schema}, and mbo is needed")
    return {
        int(interval["symbol"]): symbol
        for symbol, intervals in metadata.mappings.items()
        for interval in intervals
        if interval["symbol"].isdecimal()
    }


def _from_csv(source: Source, advance: Advance) -> Iterator[pl.DataFrame]:
    names: list[str] = []
    for block in _whole_lines(source, advance):
        lines = pl.read_lines(block, name="text").filter(text.has_content(pl.first()))["text"]
        headers = lines.str.contains("(?i)ts_(event|recv)")  # joined files repeat theirs
        if not names:
            first = headers.arg_true()[0]
            separator = max(",;\t|", key=lines[first].count)
            names = [name.strip(text.PADDING).lower() for name in lines[first].split(separator)]
            lines, headers = lines[first:], headers[first:]
        line = text.without_quoted_commas(pl.first()) if separator == "," else pl.first()
        rows = lines.filter(~headers).to_frame()
        cells = rows.select(line.str.splitn(separator, len(names) + 1)).unnest("text")
        if cells.to_series(len(names) - 1).null_count():
            raise InputError(f"{source} has a line that is cut off")
        columns = dict(zip(names, cells, strict=False))
        yield pl.DataFrame({n: c.str.strip_chars(text.PADDING) for n, c in columns.items() if n})


def _whole_lines(source: Source, advance: Advance) -> Iterator[bytes]:
    lines = text.Lines(str(source))
    yield from filter(None, map(lines.push, sources.blocks(source, advance)))
    yield from filter(None, [lines.push(b"", final=True)])


def _tidy(source: Source, frame: pl.DataFrame, rows_before: int) -> pl.DataFrame:
    missing = [name for name in _FIELDS if name not in (*frame.columns, *_OPTIONAL)]
    if missing or "bid_px_00" in frame.columns:
        sign = "has levels of a book" if "bid_px_00" in frame.columns else f"lacks {missing[0]}"
        raise OtherSchema(f"{source} {sign}, so its schema is not mbo, which is needed")
    frame = frame.with_columns(**{n: pl.lit(v) for n, v in _OPTIONAL.items() if n not in frame})
    columns = {name: _column(frame[name], kind) for name, kind in _FIELDS.items()}
    known = {"action": list("ACMRTFN"), "side": list("ABN")}
    for name, values in columns.items():
        bad = ~values.is_in(known[name]).fill_null(False) if name in known else values.is_null()
        if name == "price":  # only a clearing, or a record of nothing, may lack one
            bad &= ~columns["action"].is_in(["R", "N"])
        if bad.any():
            row = bad.arg_true()[0]
            where = f"{source}, record {rows_before + row + 1}"
            raise InputError(f"{where}: {frame[name][row]!r} is not a valid {name}")
    return pl.DataFrame(columns | {"symbol": frame["symbol"].cast(pl.String).fill_null("")})


def _column(cells: pl.Series, kind: type[pl.DataType]) -> pl.Series:
    if kind is pl.String:
        return cells.cast(pl.String).str.to_uppercase()
    if cells.dtype == pl.Datetime:
        return cells.dt.epoch("ns")
    if kind is pl.Float64:
        prices = text.numbers(cells) if cells.dtype == pl.String else cells.cast(pl.Float64)
        prices = prices.fill_nan(None)
        prices = prices.set(prices.fill_null(0) >= dbn.UNDEF_PRICE * 0.99, None)
        return prices * (1 if (prices.abs() > _LARGEST_PLAIN_PRICE).any() else 1e9)
    whole = cells.cast(kind, strict=False)
    if cells.dtype != pl.String or not whole.null_count():
        return whole
    if cells.name == "ts_recv":
        return whole.fill_null(_iso_times(cells))
    return whole.fill_null(text.numbers(cells, whole=True).cast(kind, strict=False))


def _iso_times(cells: pl.Series) -> pl.Series:
    """As Databento and pandas write them. A time with no zone is in UTC."""
    tidy = cells.str.replace(" ", "T").str.replace(",", ".").str.replace(r"(:\d\d|\.\d+)Z$", "${1}")
    zoned = tidy.str.contains(r"T.*[-+]")
    tidy = tidy.zip_with(zoned, tidy + "+00:00")
    times = tidy.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f%#z", time_unit="ns", strict=False)
    return times.dt.epoch("ns")
