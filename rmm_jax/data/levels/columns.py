"""What the columns of a plain table mean, from their names."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from rmm_jax.data.tables import plain_name
from rmm_jax.support.errors import InputError, suggestion

_PRICE, _SIZE = r"(price|px|prc|p)", r"(size|sz|volume|vol|amount|quantity|qty|shares|q|v|s)"
# For each role, the usual names, best first. They are matched with no separators in them.
_USUAL = {
    "time": (
        r"(exch|exchange|event|transact|transaction|trade|sip)?(timestamp|datetime|time|ts)(utc|[mun]?s)?",
        r"ts(event|exch)|times|dt|t|localtimestamp|indexlevel0",
    ),
    "date": (r"(trade)?dates?|day",),
    "type": (r"(event|tick|quote|record|msg)?type|event|kind",),
    "side": (r"(aggressor|taker|trade)?(side|direction)|aggressor",),
    "buyer_is_maker": (r"(is)?buyer(is)?maker",),
    "price": (rf"(trade|last)?{_PRICE}", r"value|last"),
    "size": (rf"(trade|last)?{_SIZE}",),
    "symbol": (r"symbol|sym|ticker|instrument|security|ric",),
    "id": (r"(trade)?id",),
    "is_snapshot": (r"(is)?snapshot",),
}
_BOOK_ROLES = ("bid", "ask", "bid_size", "ask_size")
_LEVEL = re.compile(
    rf"(?:best|l(?P<a>\d+))?(?P<side>bid|ask|offer|b(?=[pvsq])|a(?=[pvsq]))s?(?P<b>\d+)?"
    rf"(?:{_PRICE}|(?P<size>{_SIZE}))?(?:l|level)?(?P<c>\d+)?"
)
Pairs = list[tuple[str, str]]  # the columns of each level's price and size, best first


class Columns(NamedTuple):
    roles: dict[str, str]
    bids: Pairs
    asks: Pairs

    @property
    def usable(self) -> bool:
        timed = "time" in self.roles or "date" in self.roles
        return timed and (bool(self.bids) or {"price", "size"} <= self.roles.keys())


def named_by_the_user(entries: Sequence[str]) -> dict[str, str]:
    """From entries such as "time=ts,price=px"."""
    named = {}
    for entry in filter(str.strip, ",".join(entries).split(",")):
        role, equals, name = (part.strip() for part in entry.partition("="))
        role = {"timestamp": "time", "volume": "size", "amount": "size"}.get(role, role)
        role = re.sub(r"_price$", "", role)
        if not equals or not name or role not in (*_USUAL, *_BOOK_ROLES):
            advice = suggestion(role, (*_USUAL, *_BOOK_ROLES))
            raise InputError(f"write the column {entry!r} as ROLE=NAME; {advice}")
        named[role] = plain_name(name)
    return named


def columns_of(names: Sequence[str], named: dict[str, str]) -> Columns:
    roles = {role: name for role, name in named.items() if name in names}
    free = {name: name.replace("_", "") for name in names if name not in roles.values()}
    for role, patterns in _USUAL.items():
        found = (name for p in patterns for name, bare in free.items() if re.fullmatch(p, bare))
        if role not in roles and (name := next(found, None)):
            roles[role] = name
    cells: dict[tuple[bool, int], dict[bool, str]] = {}
    for name, bare in free.items():
        if match := _LEVEL.fullmatch(bare):
            level = int(match["a"] or match["b"] or match["c"] or -1)
            cells.setdefault((match["side"][0] != "b", level), {})[bool(match["size"])] = name
    for role in roles.keys() & _BOOK_ROLES:
        is_ask = role.startswith("ask")
        best = min((level for side, level in cells if side == is_ask), default=-1)
        cells.setdefault((is_ask, best), {})[role.endswith("size")] = roles.pop(role)
    bids, asks = (
        [
            (c[False], c[True])
            for (side, _), c in sorted(cells.items())
            if side == own and len(c) == 2
        ]
        for own in (False, True)
    )
    depth = min(len(bids), len(asks))
    return Columns(roles, bids[:depth], asks[:depth])
