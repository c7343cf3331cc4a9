"""LOBSTER's files have no header, so people add their own. This reads the usual ones."""

import re
from collections.abc import Sequence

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


def named_columns(header: Sequence[str]) -> tuple[list[int], list[int]]:
    """The messages' columns and the book's, in LOBSTER's order. Empty unless all are named."""
    names = [plain_name(name).replace("_", "") for name in header]
    found = [[k for k, name in enumerate(names) if re.fullmatch(word, name)] for word in _MESSAGE]
    messages = [own[0] for own in found] if all(len(own) == 1 for own in found) else []
    places = {place: k for k, name in enumerate(names) if (place := _place_in_a_book(name))}
    whole = len(places) == 4 * len({level for level, _, _ in places})
    # Half-understood names are no guide: then every column is known by its place.
    if not whole or len(names) - len(messages) - len(places) >= 4:
        return [], []
    return messages, [places[place] for place in sorted(places)]


def _place_in_a_book(name: str) -> tuple[int, bool, bool] | None:
    """The level, whether it is the bid's, and whether it is a size."""
    side, level = re.search(_SIDE, name), re.search(r"\d+", name)
    rest = re.sub(rf"{_SIDE}|\d+|level|lvl|best|^l(?=\d)|l(?=\d+$)(?<!vol)", "", name)
    if side is None or not re.fullmatch(rf"{_SIZE}|price|px|p|", rest):
        return None
    return int(level[0]) if level else 0, not side["ask"], bool(re.fullmatch(_SIZE, rest))
