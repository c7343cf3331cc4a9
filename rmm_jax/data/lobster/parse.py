"""One LOBSTER file, however it was saved, into compact records on a temporary file.

Memory stays at one block, whatever the file's length and the book's number of levels.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import polars as pl

from rmm_jax.data import text
from rmm_jax.data.grid import in_steps, is_near, off_grid, wrong_tick
from rmm_jax.data.lobster.header import named_columns
from rmm_jax.data.lobster.layout import (
    HEAD_LINES,
    Layout,
    NoData,
    cells_of,
    find_layout,
    without_renaming,
)
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.spool import Spool
from rmm_jax.data.tables import parquet_frames
from rmm_jax.data.tape import SECOND, UNKNOWN
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

_MESSAGE = {
    "time": "i8",
    "type": "i1",
    "order": "i8",
    "size": "i4",
    "price": "f8",
    "direction": "i1",
}
_LEVEL = ("ask", "ask size", "bid", "bid size")
_PRICES = ("price", "ask", "bid")
_RANGES: dict[str, tuple[float, float]] = {
    "time": (0, 172_800),
    "type": (1, 7),
    "direction": (-1, 1),
    "price": (-1, 1e15),
}
_RANGES |= dict.fromkeys(("ask", "bid"), (-1e15, 1e15))
_SIZE_RANGE = (0, 1e18)
_EMPTY = 999_999.9999  # currency: the price that LOBSTER gives a level with no order


class Table:
    """Messages, a book or both."""

    def __init__(self, source: Source, request: Request) -> None:
        self.name, self._tick_size = str(source), request.units.tick_size
        self._levels = request.stored_levels
        self.messages, self.book = Spool(self.name), Spool(self.name)
        self.layout: Layout | None = None
        self.no_data: InputError | None = None
        self.huge = 0  # sizes that are too large to count
        self._lines, self._unit = 0, 0.0  # the unit of prices is in currency
        self._columns: dict[int, str] = {}
        blocks = _blocks(source, request.advance)
        first = self._after_header(next(blocks, b"") + next(blocks, b""))
        if self.layout is None:
            return
        for block in itertools.chain([first], blocks):
            count = block.count(b"\n") + (not block.endswith(b"\n"))
            lines, values = self._clean(block, count) or self._awkward(block)
            self._lines += count
            if len(lines):
                self._store(lines, values)
                self._check_last_line(block, lines[-1])

    @property
    def is_cut(self) -> bool:
        return self.layout is not None and len(self.layout.book) > len(_LEVEL) * self._levels

    def _after_header(self, block: bytes) -> bytes:
        *head, rest = block.split(b"\n", 25 * HEAD_LINES)
        if len(head) < 25 * HEAD_LINES:
            head, rest = [*head, rest], b""
        filled = [n for n, line in enumerate(head) if line.decode().strip(text.PADDING + ",;|")]
        texts = [head[n].decode() for n in filled[:HEAD_LINES]]
        try:
            self.layout = layout = find_layout(self.name, texts)
        except NoData as error:
            self.no_data = error
            return b""
        self._columns = dict(zip(layout.messages, _MESSAGE, strict=False))
        self._columns |= zip(layout.book, _LEVEL * self._levels, strict=False)
        self._lines, first = filled[layout.first_row], texts[layout.first_row :]
        start = sum(len(line) + 1 for line in head[: self._lines])
        if layout.first_row or len(first) < 2:
            return block[start:]
        repaired = without_renaming(first[0], first[1], layout.separator)
        return repaired.encode() + block[start + len(head[self._lines]) :]

    def _clean(self, block: bytes, count: int) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
        """The fast way, for a block of nothing but plain numbers in their ranges."""
        assert self.layout is not None
        real = [column for column, name in self._columns.items() if name in ("time", *_PRICES)]
        kinds = {str(c): pl.Float64 if c in real else pl.Int64 for c in range(self.layout.width)}
        try:
            table = pl.read_csv(
                block,
                has_header=False,
                separator=self.layout.separator,
                schema=kinds,
                columns=sorted(self._columns),
                quote_char=None,
            )
        except pl.exceptions.PolarsError:
            return None
        if table.height != count or any(table.null_count().row(0)):
            return None
        values = {column: table[str(column)].to_numpy() for column in self._columns}
        if not all(_valid(self._columns[c], column).all() for c, column in values.items()):
            return None
        if self.layout.messages:  # which refuses names that were rounded
            text.identifiers(table[str(self.layout.messages[2])].abs(), self.name)
        return self._lines + 1 + np.arange(count), values

    def _awkward(self, block: bytes) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        assert self.layout is not None
        separator, line = self.layout.separator, pl.col("text")
        rows = pl.read_lines(
            block, name="text", row_index_name="line", row_index_offset=self._lines + 1
        ).filter(text.has_content(line))
        if separator == " ":
            line = line.str.strip_chars(text.PADDING).str.replace_all(r"\s+", " ")
        elif separator == "," and b'"' in block:
            line = text.without_quoted_commas(line)
        split = rows.select(line.str.splitn(separator, max(self._columns) + 2)).unnest("text")
        lines = rows["line"].to_numpy()
        return lines, {
            column: self._numbers(name, split.to_series(column), lines, not block.endswith(b"\n"))
            for column, name in self._columns.items()
        }

    def _numbers(self, name: str, cells: pl.Series, lines: np.ndarray, final: bool) -> np.ndarray:
        if name == "order":  # an order with no name counts as one that was never seen
            names = text.identifiers(cells.str.strip_chars("-"), self.name)
            return names.fill_null(0).to_numpy().view(np.int64)
        numbers = text.numbers(cells, whole=name not in ("time", *_PRICES))
        if name == "time" and numbers.null_count():
            numbers = numbers.fill_null(_clock_seconds(cells))
        values = numbers.to_numpy()
        if name in _LEVEL and np.isnan(values).any():
            values = np.where(text.is_blank(cells).fill_null(False).to_numpy(), 0.0, values)
        good = _valid(name, values)
        if not good.all():
            row = int(np.argmin(good))
            cause = f"{cells[row]!r} is not a valid {name}"
            if np.isnan(values[row]) and final and row == len(values) - 1:
                cause = f"the last line is cut off, or its {name} is not a number"
            elif not cells[row]:
                cause = f"the {name} is missing"
            raise InputError(f"{self.name}, line {lines[row]}: {cause}")
        return values

    def _store(self, lines: np.ndarray, values: dict[int, np.ndarray]) -> None:
        assert self.layout is not None
        if not self._unit:  # LOBSTER's own prices are whole numbers of 1/10,000
            prices = (values[c] for c, name in self._columns.items() if name in _PRICES)
            self._unit = 1.0 if any((p != np.rint(p)).any() for p in prices) else 1e-4
        ordered, lines = list(values.values()), lines.astype(np.uint32)
        if self.layout.messages:
            columns = dict(zip(_MESSAGE, ordered, strict=False))
            notice = columns["type"] == 7  # its price is a code
            columns |= {
                "time": np.rint(columns["time"] * SECOND),
                "price": np.where(notice, np.sign(columns["price"]), self._ticks(columns["price"])),
                "size": self._counted(columns["size"]),
            }
            strays = off_grid(columns["price"]) & (columns["type"] <= 4)
            if strays.sum() > max(len(strays) // 2, 10):
                row = np.argmax(strays)
                raise wrong_tick(
                    f"{self.name}, line {lines[row]}", columns["price"][row], self._tick_size
                )
            typed = {name: column.astype(_MESSAGE[name]) for name, column in columns.items()}
            self.messages.append(typed | {"line": lines})
        if self.layout.book:
            self.book.append(self._book(ordered[len(self.layout.messages) :], lines))

    def _book(self, columns: list[np.ndarray], lines: np.ndarray) -> dict[str, np.ndarray]:
        prices, sizes = np.empty((2, 2, len(columns) // 4, len(lines)), np.int32)
        strays = np.zeros(len(lines), bool)
        for index, (price, size) in enumerate(zip(columns[::2], columns[1::2], strict=True)):
            present = (size > 0) & (price > 0) & (np.abs(price * self._unit - _EMPTY) > 0.01)
            ticks = self._ticks(price * present)
            stray, place = (
                off_grid(ticks),
                (1 - index % 2, index // 2),
            )  # the file has the ask first
            if stray.any():
                self._refuse_at_the_touch(ticks, stray, columns[2 - index % 2 * 2], index, lines)
                strays |= stray
            prices[place], sizes[place] = ticks * ~stray, self._counted(size) * (present & ~stray)
        prices, sizes = prices.transpose(2, 0, 1), sizes.transpose(2, 0, 1)
        closed_up = np.argsort(sizes[strays] == 0, axis=2, kind="stable")
        for table in (prices, sizes):
            table[strays] = np.take_along_axis(table[strays], closed_up, axis=2)
        return {"line": lines, "prices": prices, "sizes": sizes}

    def _refuse_at_the_touch(
        self,
        ticks: np.ndarray,
        stray: np.ndarray,
        facing: np.ndarray,
        index: int,
        lines: np.ndarray,
    ) -> None:
        """`index` counts the book's prices, of which the first two are the best."""
        if index < 2 and (wrong := stray & is_near(ticks, self._ticks(facing))).any():
            row = np.argmax(wrong)
            raise wrong_tick(f"{self.name}, line {lines[row]}", ticks[row], self._tick_size)

    def _ticks(self, prices: np.ndarray) -> np.ndarray:
        return in_steps(prices * self._unit, self._tick_size)

    def _counted(self, sizes: np.ndarray) -> np.ndarray:
        self.huge += int(np.sum(sizes >= UNKNOWN))
        return np.asarray(np.minimum(sizes, UNKNOWN))

    def _check_last_line(self, block: bytes, number: int) -> None:
        """A cut in the levels that are not read would otherwise pass."""
        assert self.layout is not None
        if self.layout.book and not block.endswith(b"\n"):
            last = block[block.rfind(b"\n") + 1 :].decode()
            short = len(cells_of(last, self.layout.separator)) < self.layout.width
            if short and last.strip(text.PADDING + ",;|"):
                raise InputError(f"{self.name}, line {number}: the last line is cut off")


def _blocks(source: Source, advance: Advance) -> Iterator[bytes]:
    if not source.is_parquet:
        yield from text.whole_lines(source, advance)
        return
    seconds = pl.selectors.duration().dt.total_nanoseconds() / SECOND
    for number, frame in enumerate(parquet_frames(source, advance)):
        frame = frame.select(pl.exclude("^__index_level_.*$")).with_columns(seconds)
        named = not number and any(named_columns(frame.columns))
        yield frame.write_csv(include_header=named).encode()


def _valid(name: str, values: np.ndarray) -> np.ndarray:
    if name == "order":
        return np.ones(1, bool)
    low, high = _RANGES.get(name, _SIZE_RANGE)
    good = (values >= low) & (values <= high)
    whole = name not in ("time", *_PRICES) and values.dtype.kind == "f"
    return good & (values == np.floor(values)) if whole else good


def _clock_seconds(cells: pl.Series) -> pl.Series:
    """From 09:30:00.25, which may follow a date and precede AM or PM."""
    parts = cells.str.extract_groups(r"(?i)(\d?\d):(\d\d):(\d\d(?:[.,]\d+)?) ?([ap]m)?")
    hours, minutes, seconds, half = parts.struct.unnest()
    hours, minutes, seconds = map(text.numbers, (hours, minutes, seconds))
    hours = (hours % 12 + 12 * (half.str.to_lowercase() == "pm").cast(int)).fill_null(hours)
    return 3600 * hours + 60 * minutes + seconds
