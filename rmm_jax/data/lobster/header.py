"""LOBSTER's files have no header, so people add their own. This reads the usual ones."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from rmm_jax.data.tables import plain_name

_MESSAGE = (
    r"(time|timestamp|ts|seconds?|secs?)(sec|s|seconds)?",
    r"(event|message|msg|order)?type|event",
    r"(order)?(id|ref|number|no)|order",
    r"(order)?(size|shares|volume|vol|quantity|qty)",
    r"(order)?(price|px)",
    r"(trade|order)?(direction|dir|side|sign)",
)
_SIDE = r"(?P<ask>ask|sell|offer)|bid|buy"
_SIZE = r"size|sz|volume|vol|quantity|qty|shares|amount|[vqs]"


class _Place(NamedTuple):
    """Of a book's column. Places sort into LOBSTER's order."""

    level: int
    is_bid: bool
    is_size: bool


def named_columns(header: Sequence[str]) -> tuple[list[int], list[int]]:
    """The messages' columns and the book's, in LOBSTER's order. Empty unless all are named."""
    names = [plain_name(name).replace("_", "") for name in header]
    messages = _message_columns(names)
    book = {}
    for column, name in enumerate(names):
        place = _place_in_a_book(name)
        if place is not None:
            book[place] = column
    levels = {place.level for place in book}
    not_understood = len(names) - len(messages) - len(book)
    # Half-understood names are no guide: then every column is known by its place.
    if len(book) != 4 * len(levels) or not_understood >= 4:
        return [], []
    return messages, [book[place] for place in sorted(book)]


def _message_columns(names: list[str]) -> list[int]:
    """Empty unless each field of a message has exactly one column."""
    columns = []
    for pattern in _MESSAGE:
        matches = [column for column, name in enumerate(names) if re.fullmatch(pattern, name)]
        if len(matches) != 1:
            return []
        columns.append(matches[0])
    return columns


def _place_in_a_book(name: str) -> _Place | None:
    side, level = re.search(_SIDE, name), re.search(r"\d+", name)
    rest = re.sub(rf"{_SIDE}|\d+|level|lvl|best|^l(?=\d)|l(?=\d+$)(?<!vol)", "", name)
    if side is None or not re.fullmatch(rf"{_SIZE}|price|px|p|", rest):
        return None
    return _Place(
        level=int(level[0]) if level else 0,
        is_bid=not side["ask"],
        is_size=bool(re.fullmatch(_SIZE, rest)),
    )
