"""Users' polars and pandas frames, saved as Parquet so that they are read as any file is."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from rmm_jax.data.sources import Source
from rmm_jax.support.errors import InputError


def is_frame(value: object) -> bool:
    for kind in type(value).__mro__:
        library = kind.__module__.partition(".")[0]
        if library in ("polars", "pandas") and kind.__name__ in (
            "DataFrame",
            "LazyFrame",
            "Series",
        ):
            return True
    return False


def saved(frame: Any, name: str, file: Path) -> Source:
    """`name` stands for it in messages."""
    try:
        if isinstance(frame, pl.Series):
            frame = frame.to_frame()
        elif not isinstance(frame, pl.DataFrame | pl.LazyFrame):
            frame = _from_pandas(frame)
        frame.lazy().sink_parquet(file)
    except (pl.exceptions.PolarsError, TypeError, ValueError) as error:
        raise InputError(f"cannot read {name}: {str(error).splitlines()[0]}") from None
    return Source(Path(name), "", file.stat().st_size, file)


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, which needs no PyArrow. An index that is no row numbers is a column."""
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name or "value")
    if frame.index.names == [None] and frame.index.dtype.kind == "M":
        taken = "timestamp" in frame.columns
        frame = frame.rename_axis("__index_level_0__" if taken else "timestamp")
    elif frame.index.names == [None] and type(frame.index).__name__ != "RangeIndex":
        frame = frame.rename_axis("__index_level_0__")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return pl.DataFrame([_column(cells).alias(str(name)) for name, cells in frame.items()])


def _column(cells: Any) -> pl.Series:
    if (zone := getattr(cells.dtype, "tz", None)) is not None:
        times = _column(cells.dt.tz_convert(None)).dt.replace_time_zone("UTC")
        with suppress(pl.exceptions.PolarsError):  # a fixed offset has no name
            return times.dt.convert_time_zone(str(zone))
        return times
    values = cells.to_numpy()
    if values.dtype.kind in "Mm":
        return pl.Series(values.astype(f"{values.dtype.kind}8[ns]"))
    if values.dtype.kind != "O":
        return pl.Series(values)
    # Lists of levels become text too, as they would in a CSV file.
    known = cells.notna().tolist()
    return pl.Series([_as_text(v) if k else None for v, k in zip(values, known, strict=True)])


def _as_text(value: Any) -> str:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{','.join(map(_as_text, value))}]"
    return str(value)
