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
            symbols, rest = _Symbols(source, rest[:length]), rest[length:]
        data = np.frombuffer(rest, np.uint8)
        starts = _record_starts(data)
        if starts[-1] < 0:
            raise InputError(f"{source} is damaged: a record has no length")
        types = data[starts[:-1] + 1]
        for index in np.flatnonzero(types == _SYMBOL_MAPPING):
            symbols.update(rest[starts[index] : starts[index + 1]])
        for rtype, layout in _LAYOUTS.items():
            if len(own := starts[:-1][types == rtype]):
                if (np.diff(starts)[types == rtype] < layout.itemsize).any():
                    raise InputError(f"{source} is damaged: a record is too short")
                rows = np.lib.stride_tricks.sliding_window_view(data, layout.itemsize)[own]
                yield symbols.named(_frame(rows.view(layout)[:, 0]))
        rest = rest[starts[-1] :]
    if rest:
        raise InputError(f"{source} is cut off")


def _frame(records: np.ndarray) -> pl.DataFrame:
    columns = {name: np.ascontiguousarray(records[name]) for name in records.dtype.names or ()}
    return pl.DataFrame({n: c.view(np.uint8) if c.dtype == "S1" else c for n, c in columns.items()})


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
                    first, last = ((interval[k] - _EPOCH).days for k in ("start_date", "end_date"))
                    self._spans.setdefault(int(number), []).append((first, last, symbol))

    def update(self, record: bytes) -> None:
        """A recording of the live feed names its instruments as it goes."""
        for mapping in self._decoded(record):
            self._spans[mapping.instrument_id] = [(0, np.inf, mapping.stype_out_symbol)]

    def named(self, frame: pl.DataFrame) -> pl.DataFrame:
        date = (pl.col("ts_recv") // (DAY * SECOND)).cast(pl.Int64)
        keys = frame.select(date * 2**32 + pl.col("instrument_id")).to_series()
        names = {key: self._name(*divmod(key, 2**32)) for key in keys.unique()}
        return frame.with_columns(symbol=keys.replace_strict(names, return_dtype=pl.String))

    def _name(self, date: int, number: int) -> str:
        spans = self._spans.get(number, ())
        return next((symbol for first, last, symbol in spans if first <= date < last), "")

    def _decoded(self, data: bytes) -> list[Any]:
        try:
            self._decoder.write(data)
            return list(self._decoder.decode())
        except (dbn.DBNError, ValueError) as error:
            raise InputError(f"cannot read {self._source}: {error}") from None


@compiled
def _record_starts(data: Any) -> Any:
    """Each whole record's, and then the end of the last; -1 there if one is damaged."""
    starts, count, place = np.empty(len(data) // _SHORTEST_RECORD + 1, np.int64), 0, 0
    while place < len(data) and place + 4 * int(data[place]) <= len(data):
        if 4 * int(data[place]) < _SHORTEST_RECORD:
            place = -1
            break
        starts[count], count, place = place, count + 1, place + 4 * int(data[place])
    starts[count] = place
    return starts[: count + 1]
