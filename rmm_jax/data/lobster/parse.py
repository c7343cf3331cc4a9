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
from rmm_jax.data.tape import ASK, BID, SECOND, UNKNOWN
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
_FRACTIONAL = ("time", *_PRICES)  # the other columns hold whole numbers
_LAST_VISIBLE_TYPE, _HALT_TYPE = 4, 7
_MOST_HEAD_LINES = 25 * HEAD_LINES  # with the empty ones
_RANGES: dict[str, tuple[float, float]] = {
    "time": (0, 172_800),
    "type": (1, 7),
    "direction": (-1, 1),
    "price": (-1, 1e15),
    "ask": (-1e15, 1e15),
    "bid": (-1e15, 1e15),
}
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
        self._lines = 0  # read so far
        self._unit = 0.0  # of prices, in currency; 0 until the first block shows it
        self._columns: dict[int, str] = {}  # the name of each that is read, by its place
        blocks = _blocks(source, request.advance)
        first = self._after_header(next(blocks, b"") + next(blocks, b""))
        if self.layout is None:
            return
        for block in itertools.chain([first], blocks):
            count = block.count(b"\n")
            if not block.endswith(b"\n"):
                count += 1
            lines, values = self._clean(block, count) or self._awkward(block)
            self._lines += count
            if len(lines):
                self._store(lines, values)
                self._check_last_line(block, lines[-1])

    @property
    def is_cut(self) -> bool:
        return self.layout is not None and len(self.layout.book) > len(_LEVEL) * self._levels

    def _after_header(self, block: bytes) -> bytes:
        """Finds the layout from the first block, and gives that block from its first data on."""
        head = block.split(b"\n", _MOST_HEAD_LINES)[:_MOST_HEAD_LINES]
        filled = [n for n, line in enumerate(head) if line.decode().strip(text.PADDING + ",;|")]
        texts = [head[n].decode() for n in filled[:HEAD_LINES]]
        try:
            self.layout = layout = find_layout(self.name, texts)
        except NoData as error:
            self.no_data = error
            return b""
        self._columns = dict(zip(layout.messages, _MESSAGE, strict=False))
        self._columns |= zip(layout.book, _LEVEL * self._levels, strict=False)
        self._lines = filled[layout.first_row]
        rows = texts[layout.first_row :]
        start = sum(len(line) + 1 for line in head[: self._lines])
        if layout.first_row or len(rows) < 2:
            return block[start:]
        repaired = without_renaming(rows[0], rows[1], layout.separator)
        return repaired.encode() + block[start + len(head[self._lines]) :]

    def _clean(self, block: bytes, count: int) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
        """The fast way, for a block of nothing but plain numbers in their ranges."""
        assert self.layout is not None
        real = [column for column, name in self._columns.items() if name in _FRACTIONAL]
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
        """The slow way, through text. Gives the numbers of the lines, and each column's values."""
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
        unended = not block.endswith(b"\n")
        return lines, {
            column: self._numbers(name, split.to_series(column), lines, unended)
            for column, name in self._columns.items()
        }

    def _numbers(self, name: str, cells: pl.Series, lines: np.ndarray, unended: bool) -> np.ndarray:
        if name == "order":  # an order with no name counts as one that was never seen
            names = text.identifiers(cells.str.strip_chars("-"), self.name)
            return names.fill_null(0).to_numpy().view(np.int64)
        numbers = text.numbers(cells, whole=name not in _FRACTIONAL)
        if name == "time" and numbers.null_count():
            numbers = numbers.fill_null(_clock_seconds(cells))
        values = numbers.to_numpy()
        if name in _LEVEL and np.isnan(values).any():
            values = np.where(text.is_blank(cells).fill_null(False).to_numpy(), 0.0, values)
        good = _valid(name, values)
        if not good.all():
            row = int(np.argmin(good))
            cause = f"{cells[row]!r} is not a valid {name}"
            if np.isnan(values[row]) and unended and row == len(values) - 1:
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
        columns = list(values.values())  # the messages' and then the book's
        lines = lines.astype(np.uint32)
        if self.layout.messages:
            self.messages.append(self._messages(columns, lines))
        if self.layout.book:
            self.book.append(self._book(columns[len(self.layout.messages) :], lines))

    def _messages(self, columns: list[np.ndarray], lines: np.ndarray) -> dict[str, np.ndarray]:
        """In nanoseconds and ticks. If most orders are off the grid, the tick is refused."""
        messages = dict(zip(_MESSAGE, columns, strict=False))
        is_halt = messages["type"] == _HALT_TYPE  # its price is a code
        ticks = np.where(is_halt, np.sign(messages["price"]), self._ticks(messages["price"]))
        messages["time"] = np.rint(messages["time"] * SECOND)
        messages["price"] = ticks
        messages["size"] = self._counted(messages["size"])
        strays = off_grid(ticks) & (messages["type"] <= _LAST_VISIBLE_TYPE)
        if strays.sum() > max(len(strays) // 2, 10):
            self._refuse_the_tick(strays, ticks, lines)
        typed = {name: column.astype(_MESSAGE[name]) for name, column in messages.items()}
        return typed | {"line": lines}

    def _book(self, columns: list[np.ndarray], lines: np.ndarray) -> dict[str, np.ndarray]:
        """Prices and sizes as int32[rows, 2, levels], without the levels that are off the grid."""
        levels = len(columns) // len(_LEVEL)
        prices, sizes = np.empty((2, 2, levels, len(lines)), np.int32)
        has_stray = np.zeros(len(lines), bool)
        for level in range(levels):
            first = level * len(_LEVEL)
            ask, ask_size, bid, bid_size = columns[first : first + len(_LEVEL)]
            for side, price, size, facing in ((ASK, ask, ask_size, bid), (BID, bid, bid_size, ask)):
                present = (size > 0) & (price > 0) & (np.abs(price * self._unit - _EMPTY) > 0.01)
                ticks = self._ticks(np.where(present, price, 0.0))
                stray = off_grid(ticks)
                if stray.any():
                    if level == 0:  # a best price near the other side's is a real one
                        at_the_touch = stray & is_near(ticks, self._ticks(facing))
                        self._refuse_the_tick(at_the_touch, ticks, lines)
                    has_stray |= stray
                    present &= ~stray
                    ticks[stray] = 0
                prices[side, level] = ticks
                sizes[side, level] = np.where(present, self._counted(size), 0)
        prices, sizes = prices.transpose(2, 0, 1), sizes.transpose(2, 0, 1)

        # The levels behind a stray move up into its place.
        empty_last = np.argsort(sizes[has_stray] == 0, axis=2, kind="stable")
        for table in (prices, sizes):
            table[has_stray] = np.take_along_axis(table[has_stray], empty_last, axis=2)
        return {"line": lines, "prices": prices, "sizes": sizes}

    def _refuse_the_tick(self, wrong: np.ndarray, ticks: np.ndarray, lines: np.ndarray) -> None:
        """Names the first of the `wrong` rows, if there is one."""
        if wrong.any():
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
        named = number == 0 and any(named_columns(frame.columns))
        yield frame.write_csv(include_header=named).encode()


def _valid(name: str, values: np.ndarray) -> np.ndarray:
    if name == "order":
        return np.ones(1, bool)
    low, high = _RANGES.get(name, _SIZE_RANGE)
    good = (values >= low) & (values <= high)
    if name not in _FRACTIONAL and values.dtype.kind == "f":
        good &= values == np.floor(values)
    return good


def _clock_seconds(cells: pl.Series) -> pl.Series:
    """From 09:30:00.25, which may follow a date and precede AM or PM."""
    parts = cells.str.extract_groups(r"(?i)(\d?\d):(\d\d):(\d\d(?:[.,]\d+)?) ?([ap]m)?")
    hours, minutes, seconds, half = parts.struct.unnest()
    hours, minutes, seconds = map(text.numbers, (hours, minutes, seconds))
    half_days = (half.str.to_lowercase() == "pm").cast(int)  # null without AM or PM
    hours = (hours % 12 + 12 * half_days).fill_null(hours)
    return 3600 * hours + 60 * minutes + seconds
