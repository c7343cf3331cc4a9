"""Which files make up each LOBSTER day: messages and their book, or one file that has both."""

import difflib
import re
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import NamedTuple

from rmm_jax.data.sources import PACKED, Source

_ROLE = re.compile(r"(?P<message>messages?)|order[-_ ]?book|book")
_ENDINGS = re.compile(rf"(\.(csv|tsv|txt|parquet|pq|{PACKED}))+$")
_COPY = re.compile(r"^copy of |[-_ ]*(\(\d+\)|\(?copy( ?\(?\d+\)?)?\)?|checkpoint|backup| \d)$")
_TICKER = re.compile(r"([A-Za-z.]+)_\d{4}-\d\d-\d\d_|([A-Z][A-Z.]{0,5})[-_ ]")
_NOT_TICKERS = "MON TUE WED THU FRI JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC AM PM DAY BOOK"


class Day(NamedTuple):
    files: tuple[Source, ...]  # the messages and the book, or a file that found no partner

    @property
    def label(self) -> str:
        date = re.search(r"\d{4}-\d\d-\d\d", self.files[0].name)
        return date[0] if date else _stem(self.files[0]).strip("-_ ")

    @property
    def weight(self) -> int:
        return sum(file.weight for file in self.files)

    @property
    def symbol(self) -> str:
        match = _TICKER.match(self.files[0].name)
        ticker = (match[1] or match[2]).upper() if match else ""
        return "" if ticker in _NOT_TICKERS.split() else ticker


def role(source: Source | Path) -> str:
    """ "message" or "orderbook" if the name says so, and otherwise empty."""
    name = source.name.lower()
    roles = list(_ROLE.finditer(name))
    has_other_ending = "." in name and not _ENDINGS.search(name)
    if not roles or "readme" in name or has_other_ending:
        return ""
    return "message" if roles[-1]["message"] else "orderbook"


def find_days(found: list[Source], skip: Callable[[Source, str], None]) -> list[Day]:
    by_stem: dict[str, list[Source]] = {}
    for source in found:
        by_stem.setdefault(_stem(source), []).append(source)
    days = list(dict.fromkeys(_day(source, by_stem[_stem(source)]) for source in found))
    paired = {_stem(day.files[0]): day for day in days if len(day.files) == 2}
    for lone in [day for day in days if len(day.files) == 1]:
        # A file manager's "x - Copy.csv" or "x (1).csv", of only one of the two.
        if original := paired.get(_COPY.sub("", _stem(lone.files[0]))):
            skip(lone.files[0], f"it is the same day as {original.files[0]}")
            days.remove(lone)
    return days


def partners_beside(path: Path) -> list[Path]:
    """A user may name the messages alone."""
    if not (path.is_file() and role(path)):
        return []
    return [other for other in sorted(path.parent.iterdir()) if _are_partners(path, other)]


def _are_partners(one: Source | Path, other: Source | Path) -> bool:
    return {role(one), role(other)} == {"message", "orderbook"} and _stem(one) == _stem(other)


def _day(source: Source, namesakes: list[Source]) -> Day:
    """With its partner: the one in its folder, or else the one whose path is most like its own."""

    def likeness(other: Source) -> tuple[bool, float]:
        ratio = difflib.SequenceMatcher(None, str(source), str(other)).ratio()
        return _folder(other) == _folder(source), ratio

    candidates = [other for other in namesakes if _are_partners(source, other)]
    if not candidates:
        return Day((source,))
    partner = max(candidates, key=likeness)
    return Day((source, partner) if role(source) == "message" else (partner, source))


def _folder(source: Source) -> tuple[Path, PurePath]:
    """On the disk, and within its archive."""
    return source.path.parent, PurePath(source.member).parent


def _stem(source: Source | Path) -> str:
    """The name without its role and its endings."""
    name = source.name.lower()
    roles = list(_ROLE.finditer(name))
    if roles:
        name = name[: roles[-1].start()] + name[roles[-1].end() :]
    return _ENDINGS.sub("", name)
