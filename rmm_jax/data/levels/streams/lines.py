"""What all recordings share: a JSON object on each line, perhaps after a time of receipt."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import orjson

from rmm_jax.data import sources, text
from rmm_jax.data.levels.messages import Batch, Met
from rmm_jax.data.levels.streams.binance import Binance
from rmm_jax.data.levels.streams.bulk import Block
from rmm_jax.data.levels.streams.bybit import Bybit
from rmm_jax.data.levels.streams.hyperliquid import Hyperliquid
from rmm_jax.data.levels.streams.okx import Okx
from rmm_jax.data.levels.streams.rows import Rows
from rmm_jax.data.sources import Source
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

Message = dict[str, Any]
_FIRST_BYTES, _FIRST_MESSAGES = 2**18, 200
_BLOCK_BYTES = 2**22  # its levels may be held as Python's objects, which are large
_FIRST_ALONE, _GROWTH = 256, 8  # lines that are read one by one, between two tries at the rest
_CHATTER = re.compile(r"(?i).*(wss?://\S+ <-> [\d.]+|\bp[io]ng)\W*|\W*")
_INDENTED = re.compile(r"\s*\{[ \t]*[\r\n]")


class Dialect(Protocol):
    """One venue's messages. A new venue is one of these, listed in `_DIALECTS`."""

    title: str
    venue: str

    @staticmethod
    def claims(message: Message) -> bool: ...

    def __init__(self, rows: Rows, first: Sequence[Message]) -> None: ...

    def can_skip(self, line: str) -> bool: ...

    def take_many(self, block: Block, rows: np.ndarray) -> np.ndarray:
        """Takes those that it can at once, if any. Gives the rows that are left."""

    def take(self, message: Message) -> None: ...


_DIALECTS: list[type[Dialect]] = [Binance, Bybit, Okx, Hyperliquid]


def dialect_of(source: Source) -> type[Dialect] | None:
    if source.is_parquet or "{" not in source.head or "\0" in source.head:
        return None
    for message in _first_messages(source):
        for dialect in _DIALECTS:
            if dialect.claims(message):
                return dialect
    return None


def read(source: Source, dialect: type[Dialect], met: Met, advance: Advance) -> Iterator[Batch]:
    rows = Rows(str(source), dialect.venue, met)
    reader = dialect(rows, _first_messages(source))
    first_line = 1
    for lines in _blocks_of_lines(source, advance, _BLOCK_BYTES):
        block = Block(lines, first_line)
        left, alone = np.arange(len(block.starts)), _FIRST_ALONE
        while len(left := reader.take_many(block, left)):
            for row, line in zip(left[:alone].tolist(), block.lines(left[:alone]), strict=True):
                rows.line = first_line + row
                try:
                    _take(line, reader, rows)
                except (ValueError, LookupError, TypeError, AttributeError) as error:
                    what = f"no {error}" if isinstance(error, KeyError) else str(error)
                    raise InputError(
                        f"{source}, line {rows.line}: it is cut off, or not as in "
                        f"{dialect.title} ({what})"
                    ) from None
            left, alone = left[alone:], _GROWTH * alone
        first_line += len(block.starts)
        yield from rows.batches()


def _take(line: str, reader: Dialect, rows: Rows) -> None:
    if reader.can_skip(line):
        return
    start = line.find("{")
    if start >= 0:
        rows.prefix = line[:start]
        reader.take(orjson.loads(line[start:]))
    elif not _CHATTER.fullmatch(line):
        raise ValueError("no JSON object")


def _first_messages(source: Source) -> list[Message]:
    messages: list[Message] = []
    for line in io.BytesIO(next(_blocks_of_lines(source, lambda _: None, _FIRST_BYTES), b"")):
        if len(messages) == _FIRST_MESSAGES:
            break
        if b"{" in line:
            with suppress(ValueError):
                messages.append(orjson.loads(line[line.index(b"{") :]))
    return messages


def _blocks_of_lines(source: Source, advance: Advance, size: int) -> Iterator[bytes]:
    """A snapshot that was saved with indents counts as one line."""
    if _INDENTED.match(source.head):
        if source.size < 2 * sources.BLOCK_BYTES:
            yield b"".join(text.whole_lines(source, advance)).replace(b"\n", b" ")
        return
    yield from text.whole_lines(source, advance, size)
