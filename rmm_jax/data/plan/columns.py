"""Which columns of a plain table may fill each role, by their names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from rmm_jax.data.tables import plain_name
from rmm_jax.data.tape import ASK, BID
from rmm_jax.support.errors import InputError, suggestion

_STAMP = r"(timestamp|datetime|time|ts)(utc|[mun]?s)?"
_PRICE = r"(prices?|px|prc)"
_SIZE = r"(sizes?|siz|sz|volumes?|vol|amounts?|quantity|quantities|qtys?|shares)"
VENUES_TIME = rf"(exch|exchange|venue){_STAMP}|tsexch"
# For each role, its names from the most usual to the least. They are matched with no separators.
_NAMES = {
    "time": (
        VENUES_TIME,
        _STAMP,
        rf"(transact|transaction|trade){_STAMP}",
        rf"(event|sip|created|origin){_STAMP}|tsevent",
        r"times|dt|t|when",
    ),
    "received": (
        rf"(local|recv|receive|received|receipt|arrival|capture)({_STAMP}|at)|ts(recv|local|init)",
        r"received",
    ),
    "date": (r"(trade)?dates?|day",),
    "type": (r"type", r"(event|tick|quote|record|msg)type|event|kind"),
    "side": (r"(aggressor|taker)(side|direction)?", r"side", r"trade(side|direction)|direction"),
    "buyer_is_maker": (r"(is)?buyer(is)?maker",),
    "buyer_is_taker": (r"(is)?buyer(is)?taker",),
    "price": (r"price", rf"(trade|last)?{_PRICE}", r"(trade|last)?p", r"value|last"),
    "size": (r"size", rf"(trade|last)?{_SIZE}", r"(trade|last)?[qvs]"),
    "cumulative_volume": (rf"(cum|cumulative|acc|accumulated|total){_SIZE}|{_SIZE}(cum|total)",),
    "level": (r"level|lvl",),
    "symbol": (
        r"symbol",
        r"sym|ticker|instrument(name)?|security|ric",
        r"coin|pair|inst(rument)?id",
    ),
    "venue": (r"exchange", r"exch|venue|ex"),
    "id": (r"(agg)?tradeid|trdmatchid|tid|execid", r"id"),
    "is_snapshot": (r"(is)?snapshot",),
}
_BOOK_ROLES = ("bid", "ask", "bid_size", "ask_size")
_ROLES = (*_NAMES, *_BOOK_ROLES)
_SYNONYMS = {"timestamp": "time", "volume": "size", "amount": "size", "exchange": "venue"}
_LEVEL = re.compile(
    r"(?:best|l(?P<first>\d+))?(?P<side>bids?|asks?|offers?|ofr|b(?=[pvsq])|a(?=[pvsq]))"
    rf"(?P<middle>\d+)?(?:{_PRICE}|p|(?P<size>{_SIZE}|[qvs]))?(?:l|level)?(?P<last>\d+)?"
)
UNNUMBERED = -1


class Place(NamedTuple):
    """Of a column in a book."""

    side: int
    level: int
    is_size: bool

    @property
    def role(self) -> str:
        return ("bid", "ask")[self.side] + ("_size" if self.is_size else "")


class Candidates(NamedTuple):
    named: dict[str, str]  # the roles that the user has filled
    roles: dict[str, list[list[str]]]  # for each other role, its columns by how usual they are
    book: dict[Place, list[str]]


def named_by_the_user(entries: Sequence[str]) -> dict[str, str]:
    """From entries such as "time=ts,price=px". An empty name says that no column has the role."""
    named = {}
    for entry in filter(str.strip, ",".join(entries).split(",")):
        role, equals, name = (part.strip() for part in entry.partition("="))
        role = _SYNONYMS.get(role, role).removesuffix("_price")
        if not equals or role not in _ROLES:
            raise InputError(f"write the column {entry!r} as ROLE=NAME; {suggestion(role, _ROLES)}")
        named[role] = name
    return named


def find(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that a user may mean: that very one, or else those spelt much like it."""
    exact = [column for column in columns if column.strip() == name]
    return exact or [column for column in columns if plain_name(column) == plain_name(name)]


def bare(name: str) -> str:
    """OKX's older files put a translation after each name."""
    return plain_name(re.sub(r"/[^\x00-\x7f].*", "", name)).replace("_", "")


def is_index(name: str) -> bool:
    """As pandas, R and polars label the rows' own numbers or labels."""
    return bool(re.fullmatch(r"|unnamed\d+|indexlevel\d+|index", bare(name)))


def candidates(columns: Sequence[str], asked: dict[str, str]) -> Candidates:
    named = {}
    for role, name in asked.items():
        found = find(name, columns) if name else []
        if len(found) > 1:
            raise InputError(f"--columns {role}={name} may mean {' or '.join(map(repr, found))}")
        if found:
            named[role] = found[0]
    free = {column: bare(column) for column in columns if column not in named.values()}

    roles = {}
    for role, patterns in _NAMES.items():
        if role in named or asked.get(role) == "":
            continue
        tiers = [[c for c, name in free.items() if re.fullmatch(p, name)] for p in patterns]
        if any(tiers):
            roles[role] = [tier for tier in tiers if tier]

    book: dict[Place, list[str]] = {}
    for column, name in free.items():
        if match := _LEVEL.fullmatch(name):
            level = int(match["first"] or match["middle"] or match["last"] or UNNUMBERED)
            side = BID if match["side"][0] == "b" else ASK
            book.setdefault(Place(side, level, bool(match["size"])), []).append(column)
    for role in _BOOK_ROLES:
        if role in named:
            side = BID if role.startswith("bid") else ASK
            best = min((place.level for place in book if place.side == side), default=UNNUMBERED)
            book[Place(side, best, role.endswith("size"))] = [named.pop(role)]
    return Candidates(named, roles, book)


def count_known(cells: Sequence[str], asked: dict[str, str]) -> int:
    """How well a line fits as a header. A title, or a row of data, has one known name at most."""
    if any(re.match(r"[-+]?\d+[.:/-]\d|\d{6}", cell) for cell in cells):
        return 0
    found = candidates(cells, asked)
    count = len(found.named) + len(found.roles) + len(found.book)
    return count if count > 1 else 0
