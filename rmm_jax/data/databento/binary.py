"""Databento's binary encoding, DBN. Its records are read in place, with no object for each."""

import datetime
from collections.abc import Iterator
from typing import Any

import databento_dbn as dbn
import numpy as np
import polars as pl

from rmm_jax.data.books import compiled
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

_LAYOUTS = {
    int(dbn.RType.MBO): np.dtype(dbn.MBOMsg._dtypes),
    int(dbn.RType.MBP_1): np.dtype(dbn.MBP1Msg._dtypes),
    int(dbn.RType.CMBP_1): np.dtype(dbn.CMBP1Msg._dtypes),
    int(dbn.RType.TCBBO): np.dtype(dbn.CMBP1Msg._dtypes),
    int(dbn.RType.MBP_10): np.dtype(dbn.MBP10Msg._dtypes),
}
_SCHEMAS = ("mbo", "mbp-1", "mbp-10", "cmbp-1", "tbbo", "tcbbo")
_SYMBOL_MAPPING = int(dbn.RType.SYMBOL_MAPPING)
_PRELUDE, _SHORTEST_RECORD = 8, 16
_LENGTH_UNIT = 4  # a record's first byte is its length, in units of so many bytes
_DAMAGED = -1
_EPOCH = datetime.date(1970, 1, 1)


class OtherSchema(InputError):
    """A file is Databento's, but holds no book."""


def dbn_frames(source: Source, advance: Advance, size: int = 0) -> Iterator[pl.DataFrame]:
    """The columns of the vendor's CSV, with raw prices and times."""
    symbols, rest = None, b""
    for block in source.blocks(advance, size):
        rest += block
        if symbols is None:
            length = _PRELUDE + int.from_bytes(rest[4:_PRELUDE], "little")
            if len(rest) < length:
                continue
            symbols = _Symbols(source, rest[:length])
            rest = rest[length:]
        data = np.frombuffer(rest, np.uint8)
        bounds = _record_bounds(data)
        if bounds[-1] == _DAMAGED:
            raise InputError(f"{source} is damaged: a record has no length")
        starts, ends = bounds[:-1], bounds[1:]
        types = data[starts + 1]
        for index in np.flatnonzero(types == _SYMBOL_MAPPING):
            symbols.update(rest[starts[index] : ends[index]])
        for rtype, layout in _LAYOUTS.items():
            chosen = types == rtype
            if not chosen.any():
                continue
            if ((ends - starts)[chosen] < layout.itemsize).any():
                raise InputError(f"{source} is damaged: a record is too short")
            yield symbols.named(_frame(data, starts[chosen], layout))
        rest = rest[bounds[-1] :]
    if rest:
        raise InputError(f"{source} is cut off")


def _frame(data: np.ndarray, starts: np.ndarray, layout: np.dtype) -> pl.DataFrame:
    """The records that begin at these bytes. Letters become their ASCII codes."""
    record_bytes = np.lib.stride_tricks.sliding_window_view(data, layout.itemsize)[starts]
    records = record_bytes.view(layout)[:, 0]
    columns = {}
    for name in layout.names or ():
        column = np.ascontiguousarray(records[name])
        columns[name] = column.view(np.uint8) if column.dtype == "S1" else column
    return pl.DataFrame(columns)


class _Symbols:
    """An instrument's number may stand for another symbol on another date."""

    def __init__(self, source: Source, header: bytes) -> None:
        self._source, self._decoder = source, dbn.DBNDecoder()
        (metadata,) = self._decoded(header)
        if metadata.schema is not None and str(metadata.schema) not in _SCHEMAS:
            raise OtherSchema(
                f"{source} has the schema {metadata.schema}, and mbo, mbp-1 or mbp-10 is needed"
            )
        self._spans: dict[int, list[tuple[float, float, str]]] = {}
        for asked, intervals in metadata.mappings.items():
            for interval in intervals:
                number, symbol = interval["symbol"], asked
                if metadata.stype_in == dbn.SType.INSTRUMENT_ID and not number.isdecimal():
                    number, symbol = symbol, number
                if number.isdecimal():
                    first = (interval["start_date"] - _EPOCH).days
                    last = (interval["end_date"] - _EPOCH).days
                    self._spans.setdefault(int(number), []).append((first, last, symbol))

    def update(self, record: bytes) -> None:
        """A recording of the live feed names its instruments as it goes."""
        for mapping in self._decoded(record):
            self._spans[mapping.instrument_id] = [(0, np.inf, mapping.stype_out_symbol)]

    def named(self, frame: pl.DataFrame) -> pl.DataFrame:
        """With a column of symbols. Each pair of a date and a number is looked up once."""
        date = (pl.col("ts_recv") // (DAY * SECOND)).cast(pl.Int64)
        keys = frame.select(date * 2**32 + pl.col("instrument_id")).to_series()
        names = {key: self._name(*divmod(key, 2**32)) for key in keys.unique()}
        return frame.with_columns(symbol=keys.replace_strict(names, return_dtype=pl.String))

    def _name(self, date: int, number: int) -> str:
        for first, last, symbol in self._spans.get(number, ()):
            if first <= date < last:
                return symbol
        return ""

    def _decoded(self, data: bytes) -> list[Any]:
        try:
            self._decoder.write(data)
            return list(self._decoder.decode())
        except (dbn.DBNError, ValueError) as error:
            raise InputError(f"cannot read {self._source}: {error}") from None


@compiled
def _record_bounds(data: Any) -> Any:
    """Where each whole record starts, and then where the last ends, or else `_DAMAGED`."""
    bounds = np.empty(len(data) // _SHORTEST_RECORD + 1, np.int64)
    count, place = 0, 0
    while place < len(data):
        length = _LENGTH_UNIT * int(data[place])
        if place + length > len(data):
            break
        if length < _SHORTEST_RECORD:
            place = _DAMAGED
            break
        bounds[count] = place
        count += 1
        place += length
    bounds[count] = place
    return bounds[: count + 1]
