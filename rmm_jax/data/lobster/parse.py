"""One LOBSTER file, however it was saved, into compact records on a temporary file.

Memory stays at one block, whatever the file's length and the book's number of levels.
"""

import tempfile

import numpy as np
import polars as pl

from rmm_jax.data import text
from rmm_jax.data.lobster.layout import (
    HEAD_LINES,
    Layout,
    NoData,
    cells_of,
    find_layout,
    is_blank,
    without_renaming,
)
from rmm_jax.data.tape import MAX_EVENTS, SECOND, in_ticks, off_grid, wrong_tick
from rmm_jax.support.errors import InputError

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
    "price": (-1, 1e10),
}
_RANGES |= dict.fromkeys(("ask", "bid"), (-1e10, 1e10))
_SIZE_RANGE = (0, 2**31 - 1)
_EMPTY = 999_999.99  # currency; LOBSTER gives a level with no order a price beyond this


class Spool:
    """Records on a temporary file."""

    def __init__(self) -> None:
        self.count, self._dtype = 0, np.dtype("u1")
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives until `close`

    def append(self, records: np.ndarray) -> None:
        self._file.write(records.view("u1").data)
        self.count, self._dtype = self.count + len(records), records.dtype

    def read(self) -> np.ndarray:
        self._file.seek(0)
        return np.fromfile(self._file, self._dtype, self.count)

    def close(self) -> None:
        self._file.close()


class Table:
    """Messages, a book or both. Call `write` with the file's bytes, and then `finish`."""

    def __init__(self, name: str, tick_size: float, levels: int) -> None:
        self.name, self._tick_size, self._levels = name, tick_size, levels
        self.messages, self.book = Spool(), Spool()
        self.layout: Layout | None = None
        self.no_data: InputError | None = None
        self._stream, self._lines = text.Lines(name), 0
        self._unit = 0.0  # of prices, in currency
        self._columns: dict[int, str] = {}

    def write(self, data: bytes) -> None:
        self._parse(self._stream.push(data), final=False)

    def finish(self) -> None:
        self._parse(self._stream.push(b"", final=True), final=True)

    def close(self) -> None:
        self.messages.close()
        self.book.close()

    def _parse(self, block: bytes, final: bool) -> None:
        if self.layout is None and self.no_data is None and (block or final):
            block = self._after_header(block)
        if not block or self.layout is None:
            return
        count = block.count(b"\n") + (not block.endswith(b"\n"))
        lines, values = self._clean(block, count) or self._awkward(block, final)
        self._lines += count
        if self._lines > 2 * MAX_EVENTS:
            raise InputError(f"{self.name} is past the limit of {MAX_EVENTS:,} events a day")
        if len(lines):
            self._store(lines, values)
            self._check_last_line(block, lines[-1])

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
        if layout.messages is not None:
            self._columns |= dict(enumerate(_MESSAGE, layout.messages))
        if layout.book is not None:
            self._columns |= dict(enumerate(_LEVEL * min(layout.levels, self._levels), layout.book))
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
                columns=list(self._columns),
                quote_char=None,
            )
        except pl.exceptions.PolarsError:
            return None
        if table.height != count or any(table.null_count().row(0)):
            return None
        values = {c: cells.to_numpy() for c, cells in zip(self._columns, table, strict=True)}
        if not all(_valid(self._columns[c], column).all() for c, column in values.items()):
            return None
        return self._lines + 1 + np.arange(count), values

    def _awkward(self, block: bytes, final: bool) -> tuple[np.ndarray, dict[int, np.ndarray]]:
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
            column: self._numbers(name, split.to_series(column), lines, final)
            for column, name in self._columns.items()
        }

    def _numbers(self, name: str, cells: pl.Series, lines: np.ndarray, final: bool) -> np.ndarray:
        numbers = text.numbers(cells, whole=name not in ("time", *_PRICES))
        if name == "time" and numbers.null_count():
            numbers = numbers.fill_null(_clock_seconds(cells))
        values = numbers.to_numpy()
        if name == "order":  # an order with no name counts as one that was never seen
            return np.nan_to_num(values)
        if name in _LEVEL and np.isnan(values).any():
            values = np.where(is_blank(cells).fill_null(False).to_numpy(), 0.0, values)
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
        if self.layout.messages is not None:
            columns = dict(zip(_MESSAGE, list(values.values()), strict=False))
            columns["time"] = np.rint(columns["time"] * SECOND)
            notice = columns["type"] == 7  # its price is a code
            ticks = self._ticks(columns["price"], columns["type"] <= 4, lines)
            columns["price"] = np.where(notice, np.sign(columns["price"]), ticks)
            records = np.empty(len(lines), [("line", "u4"), *_MESSAGE.items()])
            for name, column in (columns | {"line": lines}).items():
                records[name] = column
            self.messages.append(records)
        if self.layout.book is not None:
            self.book.append(
                self._book([v for c, v in values.items() if c >= self.layout.book], lines)
            )

    def _book(self, columns: list[np.ndarray], lines: np.ndarray) -> np.ndarray:
        shape = (2, len(columns) // 4)
        prices, sizes = np.empty((2, *shape, len(lines)), np.int32)
        for index, (price, size) in enumerate(zip(columns[::2], columns[1::2], strict=True)):
            present = (size > 0) & (price > 0) & (price < _EMPTY / self._unit)
            place = (1 - index % 2, index // 2)  # the file has the ask first
            prices[place], sizes[place] = (
                self._ticks(price * present, present, lines),
                size * present,
            )
        kinds = [("line", "u4"), ("prices", "i4", shape), ("sizes", "i4", shape)]
        records = np.empty(len(lines), kinds)
        records["line"] = lines
        records["prices"], records["sizes"] = prices.transpose(2, 0, 1), sizes.transpose(2, 0, 1)
        return records

    def _ticks(self, prices: np.ndarray, visible: np.ndarray, lines: np.ndarray) -> np.ndarray:
        ticks = in_ticks(prices * round(self._unit * 1e9), self._tick_size)
        if (wrong := off_grid(ticks) & visible).any():
            row = np.argmax(wrong)
            raise wrong_tick(f"{self.name}, line {lines[row]}", ticks[row], self._tick_size)
        return ticks

    def _check_last_line(self, block: bytes, number: int) -> None:
        """A cut in the levels that are not read would otherwise pass."""
        assert self.layout is not None
        if self.layout.book is not None and not block.endswith(b"\n"):
            last = block[block.rfind(b"\n") + 1 :].decode()
            short = len(cells_of(last, self.layout.separator)) < self.layout.width
            if short and last.strip(text.PADDING + ",;|"):
                raise InputError(f"{self.name}, line {number}: the last line is cut off")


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
