"""One LOBSTER file, however it was saved, into compact records on a temporary file.

Bytes are pushed in, because that is the only way in which a .7z gives them out. Memory stays at
one block, whatever the file's length and the book's number of levels.
"""

import codecs
import re
import tempfile

import numpy as np
import polars as pl

from rmm_jax.support.errors import InputError
from rmm_jax.support.files import encoding_of

MESSAGE = np.dtype(
    [
        ("line", "u4"),
        ("time", "f8"),
        ("type", "i1"),
        ("size", "i4"),
        ("price", "i8"),
        ("direction", "i1"),
    ]
)
BOOK = np.dtype(
    [("line", "u4"), ("ask", "i8"), ("ask_size", "i4"), ("bid", "i8"), ("bid_size", "i4")]
)
BLOCK_BYTES = 16 * 2**20
_MAX_LINES = 2**32 - 1
_COLUMNS = {
    "message": {"time": 0, "type": 1, "size": 3, "price": 4, "direction": 5},
    "orderbook": {"ask": 0, "ask_size": 1, "bid": 2, "bid_size": 3},
}
_RANGES = {
    "time": (0, 172_800),
    "type": (1, 7),
    "direction": (-1, 1),
    "price": (-1, 1e10),
    "ask": (-1e10, 1e10),
    "bid": (-1e10, 1e10),
}
_SIZE_RANGE = (0, 2**31 - 1)
_PADDING = " \t\r\"'\xa0\x1a\ufeff"
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_MOST_HEADER_LINES = 10
_INDEX_NAMES = ("", "Unnamed: 0")
_NEEDED_CHARACTERS = 256  # of a line, to hold the columns that are used


class Records:
    """Call `write` with the file's bytes and then `finish`; after that, `read`."""

    def __init__(self, name: str, role: str) -> None:
        self.name, self.role, self.count = name, role, 0
        self._dtype = MESSAGE if role == "message" else BOOK
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - lives until `close`
        self._pending: list[bytes] = []
        self._pending_bytes = 0
        self._decoder: codecs.IncrementalDecoder | None = None
        self._lines = self._skipped_columns = self._width = 0
        self._separator = ""
        self._tail = b""
        self._last = (0, "")  # the last line of data and its number

    def write(self, data: bytes) -> None:
        self._pending.append(data)
        self._pending_bytes += len(data)
        if self._pending_bytes >= BLOCK_BYTES:
            self._take(final=False)

    def finish(self) -> None:
        self._take(final=True)
        if not self.count:
            raise InputError(f"{self.name} has no rows of numbers")
        number, line = self._last
        # A message may lack its seventh column; whatever else it lacks was refused already.
        if self.role == "orderbook" and len(self._fields(line, self._separator)) < self._width:
            raise InputError(f"{self.name}, line {number}: the last line is cut off")

    def read(self, start: int, count: int) -> np.ndarray:
        self._spool.seek(start * self._dtype.itemsize)
        return np.frombuffer(self._spool.read(count * self._dtype.itemsize), self._dtype)

    def close(self) -> None:
        self._spool.close()

    def _take(self, final: bool) -> None:
        data, self._pending, self._pending_bytes = b"".join(self._pending), [], 0
        if not (self._lines or self._tail or self._decoder) and encoding_of(data) != "utf-8-sig":
            self._decoder = codecs.getincrementaldecoder(encoding_of(data))("replace")
        if self._decoder is not None:
            data = self._decoder.decode(data, final).encode()
        if b"\n" not in data and (not final or b"\r" in data.rstrip()):
            data = data.replace(b"\r", b"\n")
        data = self._tail + data
        end = len(data) if final else data.rfind(b"\n") + 1
        self._tail = data[end:]
        if len(self._tail) > 2 * BLOCK_BYTES or b"\0" in data[:4096]:
            raise InputError(f"{self.name} is not a text file of rows")
        if not data.isascii():
            data = data.decode(errors="replace").encode()
        if end:
            lines = pl.read_lines(
                data, name="text", row_index_name="line", row_index_offset=self._lines + 1
            )
            # Dropping the unfinished line here saves a copy of the block.
            self._parse(lines[:-1] if self._tail else lines, final)

    def _parse(self, lines: pl.DataFrame, final: bool) -> None:
        self._lines += lines.height
        if self._lines > _MAX_LINES - BLOCK_BYTES:
            raise InputError(f"{self.name} is past the limit of four billion lines")
        head = pl.col("text").str.slice(0, _NEEDED_CHARACTERS).str.strip_chars(_PADDING)
        start = pl.col("start")
        lines = lines.with_columns(start=head).filter(start.str.strip_chars(_PADDING + ",;|") != "")
        if lines.height and not self._separator:
            lines = self._after_header(lines)
        if not lines.height:
            return
        self._last = lines["line"][-1], lines["text"][-1]
        if self._separator == " ":
            start = start.str.replace_all(r"\s+", " ")
        columns = {
            name: index + self._skipped_columns for name, index in _COLUMNS[self.role].items()
        }
        split = lines.select(start.str.splitn(self._separator, max(columns.values()) + 2)).unnest(
            "start"
        )
        records = np.empty(lines.height, self._dtype)
        records["line"] = lines["line"].to_numpy()
        for name, index in columns.items():
            records[name] = self._numbers(name, split.to_series(index), records["line"], final)
        self._spool.write(records.tobytes())
        self.count += len(records)

    def _numbers(self, name: str, cells: pl.Series, lines: np.ndarray, final: bool) -> np.ndarray:
        numbers = cells.cast(pl.Float64, strict=False)
        if numbers.null_count():
            tidy = cells.str.strip_chars(_PADDING).str.replace_many([",", "−"], [".", "-"])
            numbers = tidy.cast(pl.Float64, strict=False)
        values = numbers.to_numpy()
        low, high = _RANGES.get(name, _SIZE_RANGE)
        good = (
            (values >= low) & (values <= high) & ((values == np.floor(values)) | (name == "time"))
        )
        if not good.all():
            row = int(np.argmin(good))
            cause = f"{cells[row]!r} is not a valid {name.replace('_', ' ')}"
            if np.isnan(values[row]) and final and row == len(values) - 1:
                cause = f"the last line is cut off, or its {name} is not a number"
            elif not cells[row]:
                cause = f"the {name} is missing"
            elif name in ("price", "ask", "bid"):
                cause += " (a whole number: the price times 10,000)"
            raise InputError(f"{self.name}, line {lines[row]}: {cause}")
        return values

    def _after_header(self, lines: pl.DataFrame) -> pl.DataFrame:
        texts = lines["text"].head(_MOST_HEADER_LINES).to_list()
        for row, text in enumerate(texts):
            for separator in ";\t|, ":
                fields = self._fields(text, separator)
                # A row with one bad cell is damaged data, to be named, and not a header.
                numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in fields[:4])
                if len(fields) < 4 or numbers < (4 if separator == " " else 3):
                    continue
                names = fields[fields[0] in _INDEX_NAMES :]
                if names == [str(n) for n in range(len(names))]:
                    break  # a data frame's default column names
                unnamed = row > 0 and self._fields(texts[row - 1], separator)[0] in _INDEX_NAMES
                self._separator, self._width, self._skipped_columns = (
                    separator,
                    len(fields),
                    int(unnamed),
                )
                self._check_role(fields[self._skipped_columns :], lines["line"][row])
                return lines[row:]
        raise InputError(
            f"{self.name}, line {lines['line'][0]}: no rows of numbers as LOBSTER writes them"
        )

    def _check_role(self, fields: list[str], line: int) -> None:
        like_messages = len(fields) in (6, 7) and fields[1] in tuple("1234567")
        like_a_book = len(fields) % 4 == 0 and not (len(fields) > 4 and fields[5] in ("1", "-1"))
        if like_messages if self.role == "orderbook" else like_a_book:
            other = "messages" if like_messages else "an order book"
            raise InputError(
                f"{self.name}, line {line}: its {len(fields)} columns look like {other}; are the "
                "files swapped?"
            )

    @staticmethod
    def _fields(text: str, separator: str) -> list[str]:
        cells = text.rstrip(_PADDING + separator).split(None if separator == " " else separator)
        return [cell.strip(_PADDING) for cell in cells]
