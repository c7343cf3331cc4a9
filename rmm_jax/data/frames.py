"""Users' polars and pandas frames, saved as Parquet so that they are read as any file is."""

from pathlib import Path
from typing import Any

import polars as pl

from rmm_jax.data.sources import Source
from rmm_jax.support.errors import InputError


def is_frame(value: object) -> bool:
    kind = [(k.__module__.partition(".")[0], k.__name__) for k in type(value).__mro__]
    tables = ("DataFrame", "LazyFrame", "Series")
    return any(library in ("polars", "pandas") and name in tables for library, name in kind)


def saved(frame: Any, name: str, file: Path) -> Source:
    """`name` stands for it in messages."""
    try:
        if isinstance(frame, pl.DataFrame | pl.LazyFrame | pl.Series):
            table = frame.to_frame() if isinstance(frame, pl.Series) else frame
        else:
            table = _from_pandas(frame)
        table.lazy().sink_parquet(file)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise InputError(f"cannot read {name}: {str(error).splitlines()[0]}") from None
    return Source(Path(name), "", file.stat().st_size, file)


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, which needs no PyArrow. An index of times, or with a name, is a column."""
    frame = frame.to_frame(frame.name or "value") if frame.ndim == 1 else frame
    if frame.index.dtype.kind == "M" and frame.index.name is None:
        frame = frame.rename_axis("timestamp")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = []
    for name, cells in frame.items():
        if getattr(cells.dtype, "tz", None) is not None:
            cells = cells.dt.tz_convert(None)
        values = cells.to_numpy()
        if values.dtype.kind == "O":
            values = cells.astype(str).astype(object).where(cells.notna(), None).tolist()
        elif values.dtype.kind in "Mm":
            values = values.astype(f"{values.dtype.kind}8[ns]")
        columns.append(pl.Series(str(name), values))
    return pl.DataFrame(columns)
