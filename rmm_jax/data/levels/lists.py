"""Columns that hold a whole side of a book in each cell."""

from typing import Any

import numpy as np
import polars as pl

from rmm_jax.data.tables import plain_name

_PRICE_FIELDS = ("price", "px", "p")
_SIZE_FIELDS = ("size", "sz", "amount", "quantity", "qty", "volume", "q", "s")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:nan|null|none)"


def as_lists(prices: pl.Series, sizes: pl.Series | None) -> tuple[pl.Series, pl.Series]:
    """Lists of prices and of sizes, as text or numbers. With no `sizes`, `prices` has pairs."""
    if sizes is not None:
        return _decoded(prices), _decoded(sizes)
    if prices.dtype == pl.String:
        return _decoded_pairs(prices)
    pairs = _as_list(prices)
    inner: Any = pairs.dtype.inner  # type: ignore[attr-defined]
    element = pl.element()
    if isinstance(inner, pl.Struct):
        names = [field.name for field in inner.fields]
        price, size = _field(names, _PRICE_FIELDS), _field(names, _SIZE_FIELDS)
        parts = element.struct.field(price), element.struct.field(size)
    elif isinstance(inner, pl.Array):
        parts = element.arr.get(0), element.arr.get(1)
    elif isinstance(inner, pl.List):
        parts = element.list.get(0, null_on_oob=True), element.list.get(1, null_on_oob=True)
    else:  # each list is empty
        return pairs, pairs
    return pairs.list.eval(parts[0]), pairs.list.eval(parts[1])


def lengths(lists: pl.Series) -> np.ndarray:
    return lists.list.len().fill_null(0).to_numpy().astype(np.int64)


def padded(values: np.ndarray, counts: np.ndarray, width: int) -> np.ndarray:
    """[rows, width], from all the lists' values in a row. NaN past the end of each."""
    table = np.full((len(counts), width), np.nan)
    table[np.arange(width) < counts[:, None]] = values
    return table


def flat(lists: pl.Series) -> pl.Series:
    return lists.filter(lists.list.len() > 0).explode()


def _as_list(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.Null:
        return cells.cast(pl.List(pl.Float64))
    return cells.arr.to_list() if isinstance(cells.dtype, pl.Array) else cells


def _decoded(cells: pl.Series) -> pl.Series:
    """Whatever stands between the commas stays, so that a bad number is seen to be one."""
    if cells.dtype != pl.String:
        return _as_list(cells)
    return cells.str.extract_all(r"""[^\s,\[\]()"']+""")


def _decoded_pairs(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """From text such as [[100.5, 3], [100, 7]], or [{"price": 100.5, "size": 3}]."""
    levels, level = cells.str.extract_all(r"[\[({][^\[\](){}]+[\])}]"), pl.element()
    if cells.str.contains("{", literal=True).any():
        patterns = [
            rf"""(?i)["'](?:{"|".join(fields)})["']\s*:\s*["']?({_NUMBER})["']?\s*[,}}]"""
            for fields in (_PRICE_FIELDS, _SIZE_FIELDS)
        ]
    else:
        patterns = [
            r"""^.\s*["']?([^,"']*)""",
            r"""^[^,]*,\s*["']?([^,"'\])]*)""",
        ]
    price, size = (level.str.extract(pattern).fill_null(level) for pattern in patterns)
    return levels.list.eval(price), levels.list.eval(size)


def _field(names: list[str], usual: tuple[str, ...]) -> str:
    for wanted in usual:
        for name in names:
            if plain_name(name) == wanted:
                return name
    raise pl.exceptions.ColumnNotFoundError(f"its levels have no {usual[0]}, only {names}")
