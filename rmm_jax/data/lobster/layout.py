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
_PRICE_COLUMN = 4  # among a message's
_LEVEL_COLUMNS = 4
_MOST_HEADER_LINES = 10
_MOST_INDEX_COLUMNS = 2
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
    """By the header's names if they are understood, and otherwise by what the rows look like."""
    first, separator = _first_data(name, texts)
    rows = [cells_of(text, separator) for text in texts[first:]]
    header = cells_of(texts[first - 1], separator) if first else ["none"]
    width = len(rows[0])
    if width % _LEVEL_COLUMNS != 0 and all(row[-1] == "" for row in rows):
        width -= 1  # each line ends with a separator

    def layout(messages: Sequence[int], book: Sequence[int]) -> Layout:
        return _unambiguous(name, rows, Layout(first, separator, width, messages, book))

    def levels_from(column: int) -> range:
        left_over = (width - column) % _LEVEL_COLUMNS
        return range(column, width - left_over)

    # R, and pandas when asked, leave the index out of the header.
    unnamed = [""] * (width - len(header))
    message_columns, book_columns = named_columns(unnamed + header)
    if message_columns or book_columns:
        return layout(message_columns, book_columns)

    # Messages may follow a data frame's indices, and a book may fill the end of their rows.
    named_indices = 1 if header[0].lower() in _INDEX_NAMES else 0
    counting_indices = _index_columns(rows)
    for start in range(max(counting_indices, named_indices) + 1):
        like_messages = sum(_like_a_message(row[start:]) for row in rows)
        if like_messages > len(rows) / 2:
            end = start + MESSAGE_COLUMNS
            between = (width - end) % _LEVEL_COLUMNS
            return layout(range(start, end), levels_from(end + between))

    start = max(min(counting_indices, width % _LEVEL_COLUMNS), named_indices)
    if width - start in (MESSAGE_COLUMNS, MESSAGE_COLUMNS + 1):  # so that the bad cell is named
        return Layout(first, separator, width, range(start, start + MESSAGE_COLUMNS), ())
    return layout((), levels_from(start))


def without_renaming(text: str, following: str, separator: str) -> str:
    """Pandas takes a first row for names, and renames a second 100 to 100.1. This undoes that."""
    cells, below = cells_of(text, separator), cells_of(following, separator)
    repaired = list(cells)
    for column, (cell, under) in enumerate(zip(cells, below, strict=False)):
        value, _, suffix = cell.rpartition(".")
        earlier_copies = repaired[:column].count(value)
        is_whole_below = "." not in under
        if earlier_copies > 0 and suffix == str(earlier_copies) and is_whole_below:
            repaired[column] = value
    return text if repaired == cells else separator.join(repaired)


def _first_data(name: str, texts: list[str]) -> tuple[int, str]:
    """The first line that holds numbers, and its separator."""
    for row, text in enumerate(texts[:_MOST_HEADER_LINES]):
        for separator in ";\t|, ":
            cells = cells_of(text, separator)
            numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells[:4])
            blanks = sum(cell.lower() in BLANKS for cell in cells[:4])
            # A row with one bad cell is damaged data, to be named, and not a header.
            enough = numbers >= 2 and numbers + blanks >= (4 if separator == " " else 3)
            if len(cells) < 4 or not enough:
                continue
            names = cells[1:] if cells[0].lower() in _INDEX_NAMES else cells
            if names == [str(n) for n in range(len(names))]:
                break  # a data frame's default column names
            return row, separator
    raise NoData(f"{name} has no rows of numbers as LOBSTER writes them")


def _index_columns(rows: list[list[str]]) -> int:
    """How many of the first columns count up."""
    count = 0
    while count < _MOST_INDEX_COLUMNS and _counts_up(rows, count):
        count += 1
    return count


def _counts_up(rows: list[list[str]], column: int) -> bool:
    """As the index of a data frame does."""
    cells = [row[column] for row in rows if len(row) > column]
    if not all(cell.isdecimal() for cell in cells):
        return False
    return len(cells) > 1 and all(int(a) < int(b) for a, b in itertools.pairwise(cells))


def _like_a_message(cells: list[str]) -> bool:
    if len(cells) < MESSAGE_COLUMNS:
        return False
    plain = [re.sub(r"[.,]0*$", "", cell).replace("−", "-") for cell in cells[:MESSAGE_COLUMNS]]
    time, event_type, _, _, _, direction = plain
    # A book's sizes can be as small as a type and a direction.
    like_a_book = len(cells) % _LEVEL_COLUMNS == 0 and time.isdecimal()
    return event_type in tuple("1234567") and direction in ("1", "-1", "0") and not like_a_book


def _unambiguous(name: str, rows: list[list[str]], layout: Layout) -> Layout:
    """Refuses a file whose prices all read like 223.800, which has two meanings."""
    if layout.messages:
        column = layout.messages[_PRICE_COLUMN]
    else:
        column = layout.book[0] if layout.book else 0
    prices = [row[column] for row in rows if len(row) > column]
    if layout.separator != "," and all(re.fullmatch(r"\d{1,3}[.,]\d00", p) for p in prices):
        raise InputError(
            f"{name}: the mark in the price {prices[0]} may be a decimal point or separate "
            "thousands; save the file without separators of thousands"
        )
    return layout
