"""Where a LOBSTER file keeps its columns, from its first lines."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from rmm_jax.data.lobster.header import named_columns
from rmm_jax.data.text import BLANKS, PADDING, without_quoted_commas
from rmm_jax.support.errors import InputError

HEAD_LINES = 40
MESSAGE_COLUMNS = 6
_MOST_HEADER_LINES = 10
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'\xa0 ]*|[.,]\d+)([eE][-+]?\d+)?|.*\d:\d\d:\d\d.*")
_INDEX_NAMES = ("", "unnamed: 0", "index")


class NoData(InputError):
    """A file holds no rows of numbers."""


class Layout(NamedTuple):
    first_row: int  # among the lines that are not empty
    separator: str
    width: int
    messages: Sequence[int]  # the columns in LOBSTER's own order; empty if the file has none
    book: Sequence[int]


def cells_of(text: str, separator: str) -> list[str]:
    if separator == "," and '"' in text:
        text = pl.select(without_quoted_commas(pl.lit(text))).item()
    return [cell.strip(PADDING) for cell in text.split(None if separator == " " else separator)]


def find_layout(name: str, texts: list[str]) -> Layout:
    first, separator = _first_data(name, texts)
    rows = [cells_of(text, separator) for text in texts[first:]]
    width = len(rows[0]) - (len(rows[0]) % 4 != 0 and all(row[-1] == "" for row in rows))
    header = cells_of(texts[first - 1], separator) if first else ["none"]

    def layout(messages: Sequence[int], book: Sequence[int]) -> Layout:
        return _unambiguous(name, rows, Layout(first, separator, width, messages, book))

    def levels_from(column: int) -> range:
        return range(column, width - (width - column) % 4)

    # R, and pandas when asked, leave the index out of the header.
    if any(by_name := named_columns([""] * (width - len(header)) + header)):
        return layout(*by_name)
    named = header[0].lower() in _INDEX_NAMES
    indices = next(k for k in range(3) if k == 2 or not _counts_up(rows, k))
    for skipped in range(max(indices, named) + 1):
        if 2 * sum(_like_a_message(row[skipped:]) for row in rows) > len(rows):
            end = skipped + MESSAGE_COLUMNS
            return layout(range(skipped, end), levels_from(end + (width - end) % 4))
    skipped = max(min(indices, width % 4), named)
    if width - skipped in (MESSAGE_COLUMNS, MESSAGE_COLUMNS + 1):  # so that the bad cell is named
        return Layout(first, separator, width, range(skipped, skipped + MESSAGE_COLUMNS), ())
    return layout((), levels_from(skipped))


def without_renaming(text: str, following: str, separator: str) -> str:
    """Pandas takes a first row for names, and renames a second 100 to 100.1. This undoes that."""
    cells, below = cells_of(text, separator), cells_of(following, separator)
    repaired = list(cells)
    for column, (cell, under) in enumerate(zip(cells, below, strict=False)):
        value, _, copy = cell.rpartition(".")
        if copy == str(repaired[:column].count(value)) != "0" and "." not in under:
            repaired[column] = value
    return text if repaired == cells else separator.join(repaired)


def _first_data(name: str, texts: list[str]) -> tuple[int, str]:
    for row, text in enumerate(texts[:_MOST_HEADER_LINES]):
        for separator in ";\t|, ":
            cells = cells_of(text, separator)
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells[:4])
            blanks = sum(cell.lower() in BLANKS for cell in cells[:4])
            # A row with one bad cell is damaged data, to be named, and not a header.
            enough = numbers >= 2 and numbers + blanks >= (4 if separator == " " else 3)
            if len(cells) < 4 or not enough:
                continue
            names = cells[cells[0].lower() in _INDEX_NAMES :]
            if names == [str(n) for n in range(len(names))]:
                break  # a data frame's default column names
            return row, separator
    raise NoData(f"{name} has no rows of numbers as LOBSTER writes them")


def _counts_up(rows: list[list[str]], column: int) -> bool:
    """As the index of a data frame does."""
    cells = [row[column] for row in rows if len(row) > column]
    if not all(cell.isdecimal() for cell in cells):
        return False
    return len(cells) > 1 and all(int(a) < int(b) for a, b in itertools.pairwise(cells))


def _like_a_message(cells: list[str]) -> bool:
    whole = [re.sub(r"[.,]0*$", "", cell).replace("−", "-") for cell in cells]
    if len(cells) < MESSAGE_COLUMNS or whole[1] not in tuple("1234567"):
        return False
    # A book's first size can be as small as a type, but its second ask is not a direction's price.
    return whole[5] in ("1", "-1", "0") and (len(cells) % 4 != 0 or not whole[0].isdecimal())


def _unambiguous(name: str, rows: list[list[str]], layout: Layout) -> Layout:
    column = layout.messages[4] if layout.messages else next(iter(layout.book), 0)
    prices = [row[column] for row in rows if len(row) > column]
    if layout.separator != "," and all(re.fullmatch(r"\d{1,3}[.,]\d00", p) for p in prices):
        raise InputError(
            f"{name}: the mark in the price {prices[0]} may be a decimal point or separate "
            "thousands; save the file without separators of thousands"
        )
    return layout
