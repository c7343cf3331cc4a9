"""Which files make up each LOBSTER day: messages and their book, or one file that has both."""

import difflib
import re
from pathlib import PurePath
from typing import NamedTuple

from rmm_jax.data import sources
from rmm_jax.data.sources import Source

_ROLE = re.compile(r"(?P<message>messages?)|order[-_ ]?book|book")
_ENDINGS = re.compile(r"(\.(csv|tsv|txt|parquet|gz|zst|zip|7z))+$")
_TICKER = re.compile(r"([A-Za-z.]+)_\d{4}-\d\d-\d\d_|([A-Z][A-Z.]{0,5})[-_ ]")
_NOT_TICKERS = "MON TUE WED THU FRI JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC AM PM DAY BOOK"


class Day(NamedTuple):
    files: tuple[Source, ...]  # the messages and the book, or a file that found no partner

    @property
    def label(self) -> str:
        date = re.search(r"\d{4}-\d\d-\d\d", self.files[0].name)
        return date[0] if date else _stem(self.files[0]).strip("-_ ")

    @property
    def symbol(self) -> str:
        match = _TICKER.match(self.files[0].name)
        ticker = (match[1] or match[2]).upper() if match else ""
        return "" if ticker in _NOT_TICKERS.split() else ticker


def role(source: Source) -> str:
    """ "message" or "orderbook" if the name says so, and otherwise empty."""
    name = source.name.lower()
    roles = list(_ROLE.finditer(name))
    if not roles or "readme" in name or not (_ENDINGS.search(name) or "." not in name):
        return ""
    return "message" if roles[-1]["message"] else "orderbook"


def find_days(found: list[Source]) -> list[Day]:
    by_stem: dict[str, list[Source]] = {}
    for source in found:
        by_stem.setdefault(_stem(source), []).append(source)
    days = (_day(source, by_stem[_stem(source)]) for source in found)
    return list(dict.fromkeys(days))


def _day(source: Source, namesakes: list[Source]) -> Day:
    def partners(candidates: list[Source]) -> list[Source]:
        other = {"message": "orderbook", "orderbook": "message"}.get(role(source))
        return [one for one in candidates if role(one) == other and _stem(one) == _stem(source)]

    def likeness(other: Source) -> tuple[bool, float]:
        folders = [(one.path.parent, PurePath(one.member).parent) for one in (source, other)]
        ratio = difflib.SequenceMatcher(None, str(source), str(other)).ratio()
        return folders[0] == folders[1], ratio

    # A user may name the messages alone.
    beside = (f for f in sorted(source.path.parent.iterdir()) if _ROLE.search(f.name.lower()))
    candidates = partners(namesakes) or partners([s for f in beside for s in sources.find(f)])
    if not candidates:
        return Day((source,))
    return Day(tuple(sorted((source, max(candidates, key=likeness)), key=role)))


def _stem(source: Source) -> str:
    """The name without its role and its endings."""
    name = source.name.lower()
    roles = list(_ROLE.finditer(name))
    return _ENDINGS.sub("", name[: roles[-1].start()] + name[roles[-1].end() :] if roles else name)
