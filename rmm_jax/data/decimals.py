"""Numbers in people's tables. A file has one decimal mark, and any of its columns may show it."""

from collections.abc import Sequence

import polars as pl

from rmm_jax.data import text
from rmm_jax.support.errors import InputError

_OTHER_MARK = {".": ",", ",": "."}
_CELLS_LOOKED_AT = 5000


class Decimals:
    """Reads the columns of numbers in one table, a frame at a time."""

    def __init__(self, name: str, separator: str) -> None:
        self._name, self._separator = name, separator
        self._mark = ""

    @property
    def are_points(self) -> bool:
        """As far as is known, a point is this table's decimal mark."""
        return self._mark == "." or (not self._mark and self._separator == ",")

    def read(self, columns: Sequence[pl.Series]) -> list[pl.Series]:
        """Float64, with null for what is no number."""
        plain = [_as_floats(cells) for cells in columns]
        written = [cells for cells in columns if cells.dtype == pl.String]
        clean = all(a.null_count() == b.null_count() for a, b in zip(plain, columns, strict=True))
        if not written or (clean and self.are_points):
            return plain
        self._mark = self._mark or self._mark_of_the_file(written)
        return [
            _read(cells, _mark_shown(cells) or self._mark or ".")
            if cells.dtype == pl.String
            else floats
            for cells, floats in zip(columns, plain, strict=True)
        ]

    def _mark_of_the_file(self, columns: list[pl.Series]) -> str:
        """Empty if no cell has a mark."""
        for cells in columns:
            if mark := _mark_shown(cells):
                return mark
        if self._separator == ",":
            return "."
        # Every mark now has three digits after it, as in 2.000, and may separate thousands.
        marked = {
            mark: [cells for cells in columns if cells.str.contains(mark, literal=True).any()]
            for mark in _OTHER_MARK
        }
        for mark, with_it in marked.items():
            if any(_has_thousands(cells, mark) for cells in with_it):
                return _OTHER_MARK[mark]
        for mark, with_it in marked.items():
            if not with_it:
                continue
            cells = pl.concat(with_it).drop_nulls()
            cells = cells.filter(cells.str.contains(mark, literal=True))
            if marked[_OTHER_MARK[mark]] or cells.str.ends_with("00").all():
                raise InputError(
                    f"{self._name}: the mark in {cells[0]} may be a decimal mark or separate "
                    "thousands; save the file without separators of thousands"
                )
            return mark
        return ""


def _as_floats(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.Float32:  # a short float stands for its shortest decimal
        cells = cells.cast(pl.String)
    return cells.cast(pl.Float64, strict=False)


def _mark_shown(cells: pl.Series) -> str:
    """The decimal mark, if some cell can be read in only one way; else empty."""
    cells = cells.head(_CELLS_LOOKED_AT)
    for mark, other in _OTHER_MARK.items():
        only_decimal = (
            rf"^[^{mark}]*[{mark}](\d{{1,2}}|\d{{4,}}|\d+[eE].*)$",
            rf"^\D?(0?|\d{{4,}})[{mark}]\d+$",
            rf"[{other}'\s]\d{{3}}[{mark}]\d",
            rf"[{other}]\d{{3}}[{other}]\d{{3}}",
        )
        if cells.str.contains("|".join(only_decimal)).any():
            return mark
    return ""


def _has_thousands(cells: pl.Series, mark: str) -> bool:
    """What writes 500 with no decimals would not write 2 as 2.000."""
    bare = cells.str.contains(r"^[1-9]\d{0,2}$").any()
    return bool(bare and cells.str.contains(rf"[{mark}]\d\d0$").any())


def _read(cells: pl.Series, mark: str) -> pl.Series:
    separators = rf"[{_OTHER_MARK[mark]}'’\s]"
    cell = pl.first().str.strip_chars(text.PADDING).str.replace("−", "-")
    grouped = cell.str.contains(rf"^-?[1-9]\d{{0,2}}({separators}\d{{3}})+([{mark}]\d*)?$")
    misplaced = cell.str.contains(separators)
    bare = pl.when(grouped).then(cell.str.replace_all(separators, "")).when(~misplaced).then(cell)
    number = bare.str.replace(",", ".").cast(pl.Float64, strict=False)
    return cells.to_frame().select(number.alias(cells.name)).to_series()
