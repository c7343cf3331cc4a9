"""What a plain table holds: a book, trades or both. Its name may settle what its rows do not."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data import tables
from rmm_jax.data.instruments import Wanted
from rmm_jax.data.levels.messages import NO_SIDE
from rmm_jax.data.levels.table import QUOTE_WORDS, TRADE_WORDS, Layout, Level, Shape, word_of
from rmm_jax.data.plan import columns
from rmm_jax.data.plan.interleaving import refuse_interleaved_books
from rmm_jax.data.plan.roles import Sampled, clocks_of, levels_of, sizes_of
from rmm_jax.data.sources import Source, readable
from rmm_jax.data.tables import Table
from rmm_jax.data.tape import ASK, BID, SECOND
from rmm_jax.support.errors import InputError

_NAMES = {
    "trades": r"trades?|aggtrades?|executions?|prints|deals|matches",
    "book": r"quotes?|(order)?books?|depth|n?bbo|tob|l[12]|bookticker|snapshots?",
    "nothing": r"liquidations?|liqs?|forceorders?|liquidationsnapshot|funding",
}
_ORDER_WORDS = set("add added new create created cancel cancelled canceled delete deleted".split())  # noqa: SIM905
_PLAIN_ROLES = ("type", "side", "buyer_is_maker", "buyer_is_taker", "level", "is_snapshot", "id")
# Binance's downloads for its spot market have no header.
_BINANCE_DUMPS = {
    ("-trades-", 7): "id price qty quote_qty time is_buyer_maker is_best_match",
    ("-trades-", 6): "id price qty quote_qty time is_buyer_maker",
    ("-aggTrades-", 8): "agg_trade_id price qty first last_id time is_buyer_maker is_best_match",
    ("-aggTrades-", 7): "agg_trade_id price qty first last_id time is_buyer_maker",
}


class NotUnderstood(Exception):
    """A file is no table of a book or of trades. The message says why."""


class Described(NamedTuple):
    table: Table
    layout: Layout
    zone: str  # that its times name; empty if none
    notes: list[str]  # choices that the user should know of
    could_be_trades: bool = False  # it is taken for a book only if no other file has one


def says_its_name(source: Source) -> str:
    """ "trades", "book" or "nothing", if the name says one alone; else that of its folder."""
    for name in reversed(str(source).replace(":", "/").split("/")[-2:]):
        words = re.findall(r"l[12]|[a-z]+", re.sub(r"(?<=[a-z])(?=Book|Trade)", " ", name).lower())
        said = [what for what, p in _NAMES.items() if any(re.fullmatch(p, w) for w in words)]
        if "nothing" in said and name == source.name:
            return "nothing"
        if said:
            return said[0] if len(said) == 1 else ""
    return ""


def table_of(source: Source, asked: dict[str, str]) -> Table | None:
    table = tables.find_table(source, lambda cells: columns.count_known(cells, asked))
    if table is not None:
        return table
    for _, separator, cells in tables.first_lines(source)[:1]:
        for (mark, width), names in _BINANCE_DUMPS.items():
            if mark in source.name and len(cells) == width and cells[5][:1].isalnum():
                return Table(source, tuple(names.split()), separator)
    return None


def describe(table: Table, asked: dict[str, str], wanted: Wanted, holds: str) -> Described:
    """`asked` is what --columns says, and `holds` what --holds says of this file."""
    with readable(table.source):
        rows = table.sample()
        sampled = Sampled(table, rows, columns.candidates(rows.columns, asked))
        roles = _instrument_roles(sampled)
        sampled.rows = _of_one_symbol(rows, roles, wanted)
        return _Describer(sampled, roles, holds).described()


def _instrument_roles(sampled: Sampled) -> dict[str, str]:
    """Of two columns that name the instrument, the one that tells more apart is the safer."""
    roles = {}
    for role in ("symbol", "venue"):
        names = [name for name in sampled.fitting(role) if not sampled.is_list(name)]
        if names:
            roles[role] = max(names, key=lambda name: sampled.rows[name].n_unique())
    return roles


def _of_one_symbol(rows: pl.DataFrame, roles: dict[str, str], wanted: Wanted) -> pl.DataFrame:
    if "symbol" not in roles or not rows.height:
        return rows
    symbols = rows[roles["symbol"]].cast(pl.String).str.to_uppercase()
    chosen = wanted.symbol if (symbols == wanted.symbol).any() else symbols[0]
    return rows.filter(symbols.eq_missing(chosen))


class _Describer:
    def __init__(self, sampled: Sampled, roles: dict[str, str], holds: str) -> None:
        self.sampled, self.roles, self.holds = sampled, roles, holds
        self.source = sampled.table.source
        self.notes: list[str] = []
        self.could_be_trades = False

    def described(self) -> Described:
        sampled, roles = self.sampled, self.roles
        bids, asks = levels_of(sampled)
        if not (bids or asks or sampled.fitting("price")):
            raise NotUnderstood("no price, and no bid and ask")
        clocks = clocks_of(sampled)
        if not clocks.roles:
            raise NotUnderstood("no time")
        roles |= clocks.roles
        if price := sampled.column("price"):
            roles["price"] = price
        roles |= sizes_of(sampled, price)
        for role in _PLAIN_ROLES:
            if names := sampled.fitting(role):
                roles[role] = names[0] if role in ("id", "type") else str(sampled.only(role, names))
        if "id" in roles and 4 * sampled.rows[roles["id"]].n_unique() < sampled.rows.height:
            del roles["id"]  # it is an instrument's number, or the like
        layout = self._wide(bids, asks) if bids or asks else self._narrow()
        layout = replace(
            layout,
            roles={role: name for role, name in roles.items() if role in layout.shape.roles},
            in_order=self._is_in_order_of_arrival(layout),
            zero_is_a_price=self._has_negative_prices(bids),
        )
        return Described(sampled.table, layout, clocks.zone, self.notes, self.could_be_trades)

    def _wide(self, bids: list[Level], asks: list[Level]) -> Layout:
        """It has columns for a book, and perhaps for trades too."""
        sampled, roles = self.sampled, self.roles
        lists = all(sampled.is_list(level.prices) for level in bids + asks)
        unsized = [level.prices for level in bids + asks if not level.sizes]
        if lists and all(self._has_pairs(name) for name in unsized):
            unsized = []
        has_trades = "price" in roles and ("size" in roles or "cumulative_volume" in roles)
        if unsized or not (bids and asks):
            if has_trades and "size" in roles and self._is_a_trade_on_each_row():
                return self._trades()
            lacks = f"no size for {unsized[0]}" if unsized else f"no {'ask' if bids else 'bid'}"
            raise NotUnderstood(f"quotes, but {lacks}")

        depth = min(len(bids), len(asks))
        if len(bids) != len(asks):
            self.notes.append(f"one side has more levels than the other, so {depth} are used")
        book = Layout(Shape.BOOK, bids=tuple(bids[:depth]), asks=tuple(asks[:depth]), lists=lists)
        refuse_interleaved_books(sampled, roles, bids[0].prices)
        if not has_trades or self.holds in ("book", "quotes"):
            return book
        types = self._words("type")
        if "size" in roles and types & TRADE_WORDS and types - TRADE_WORDS:
            roles.pop("cumulative_volume", None)
            return replace(book, shape=Shape.BOOK_AND_TRADES)
        roles.pop("type", None)
        if "cumulative_volume" in roles and not self._has_rows_with_no_trade():
            roles.pop("size", None)
            self.notes.append(f"trades are inferred from the rises of {roles['cumulative_volume']}")
            return replace(book, shape=Shape.BOOK_AND_TRADES)
        roles.pop("cumulative_volume", None)
        if (
            self.holds == "both"
            or self._has_rows_with_no_trade()
            or self._has_rows_with_no_quote(book)
        ):
            return replace(book, shape=Shape.BOOK_AND_TRADES)

        # Each row has a quote and a trade. Either may be the news, and the other a reminder.
        holds = self.holds or self._settled_by_name()
        if holds == "trades":
            return self._trades()
        if holds == "book" or columns.bare(roles["price"]).startswith("last"):
            self.notes.append(f"{roles['price']} is taken for the last trade's, and is not used")
            return book
        raise self._two_kinds(
            "quotes with the last trade beside each, or trades with the quote beside each",
            "book, trades or both",
        )

    def _narrow(self) -> Layout:
        """It has one price and one size on each row."""
        roles = self.roles
        if "size" not in roles and "cumulative_volume" not in roles:
            raise NotUnderstood("prices, but no size")
        if {"is_snapshot", "side", "size"} <= roles.keys() and self.holds != "trades":
            return Layout(Shape.CHANGES)
        if self._has_actions_on_orders() and not self.holds:
            raise NotUnderstood("single orders, which are read only from LOBSTER and Databento")
        if "size" not in roles:
            if "cumulative_volume" not in self.sampled.found.named:
                total = roles["cumulative_volume"]
                raise InputError(
                    f"{self.source}: {total!r} only rises, so it may be a running total or each "
                    f"trade's size; choose with --columns cumulative_volume={total} or "
                    f"--columns size={total}"
                )
            return self._trades()
        roles.pop("cumulative_volume", None)
        if self._words("type") & (TRADE_WORDS | QUOTE_WORDS.keys()):
            return self._long()
        roles.pop("type", None)
        sides = self._words("side")
        if self.holds == "changes":
            return Layout(Shape.CHANGES)
        is_said_to_be_a_book = self.holds in ("book", "quotes", "both")
        if is_said_to_be_a_book and not sides:
            raise InputError(f"{self.source} has no sides, and so cannot hold {self.holds}")
        names_a_side = any("bid" in word or "ask" in word for word in sides)
        if not (is_said_to_be_a_book or names_a_side or {"a", "t"} <= sides):
            return self._trades()  # letters alone are the aggressors' sides
        if not sides & TRADE_WORDS:
            holds = self.holds or self._settled_by_name()
            if holds == "trades" or (not holds and columns.bare(roles.get("id", "")) == "tradeid"):
                return self._trades()
            self.could_be_trades = not holds and not self._has_sides_in_pairs()
        roles["type"] = roles.pop("side")
        return self._long()

    def _long(self) -> Layout:
        """Each row is a bid, an ask or a trade. A bid may be the best one, or any level."""
        sampled, roles = self.sampled, self.roles
        words = sampled.rows[roles["type"]].cast(pl.String).fill_null("")
        quotes = pl.DataFrame(
            {
                "time": sampled.rows[roles["time"]],
                "side": words.replace_strict(
                    {cell: QUOTE_WORDS.get(word_of(cell), NO_SIDE) for cell in words.unique()},
                    return_dtype=pl.Int8,
                ),
                "price": sampled.numbers(roles["price"]),
                "size": sampled.numbers(roles["size"]),
            }
        ).filter(pl.col("side") != NO_SIDE)
        if self.holds == "quotes" or not quotes.height:
            return Layout(Shape.LONG)
        if self.holds == "changes":
            return Layout(Shape.LONG_CHANGES)
        if depth := self._depth_of_snapshots(quotes):
            return Layout(Shape.LONG_SNAPSHOTS, depth=depth)
        # A side that empties has no price either, and a level that goes keeps its own.
        gone = quotes.filter((pl.col("size") == 0) & (pl.col("price") > 0)).height
        if gone > max(quotes.height // 50, 1) or self._has_several_levels():
            raise self._two_kinds(
                "the best bids and asks, or changes at any level", "quotes or changes"
            )
        return Layout(Shape.LONG)

    def _depth_of_snapshots(self, quotes: pl.DataFrame) -> int:
        """0 unless nearly each time lists both sides outward from the best price."""
        height = pl.when(pl.col("side") == BID).then(pl.col("price")).otherwise(-pl.col("price"))
        ladders = quotes.group_by("time", "side").agg(
            levels=pl.len(), outward=(height.diff() < 0).all(), sized=(pl.col("size") > 0).all()
        )
        whole = ladders.filter(pl.col("outward"), pl.col("sized"), pl.len().over("time") == 2)
        deep = whole.filter(pl.col("levels") > 1)
        if whole.height < 0.9 * ladders.height or deep.height < 0.7 * ladders.height:
            return 0
        return int(deep["levels"].to_numpy().max())

    def _has_sides_in_pairs(self) -> bool:
        """Quotes come with both sides at one time, as trades seldom do."""
        rows = self.sampled.rows.group_by(self.roles["time"])
        return bool(rows.agg(pl.col(self.roles["side"]).n_unique() > 1)[:, 1].mean() > 0.5)  # type: ignore[operator]

    def _has_several_levels(self) -> bool:
        return "level" in self.roles and self.sampled.rows[self.roles["level"]].n_unique() > 2

    def _trades(self) -> Layout:
        if "size" in self.roles:
            self.roles.pop("cumulative_volume", None)
        summed = columns.bare(self.roles.get("id", "")) == "aggtradeid"
        return Layout(Shape.TRADES, bid_means=self._meaning_of_bid(), summed=summed)

    def _meaning_of_bid(self) -> int:
        """As a trade's side, "bid" is the side that was hit, or the buyer. The prices bounce
        between the two sides, and so tell which."""
        if not any("bid" in word or "ask" in word for word in self._words("side")):
            return NO_SIDE
        sides = self.sampled.rows[self.roles["side"]].cast(pl.String).fill_null("")
        on_bid = sides.str.contains("(?i)bid").to_numpy().astype(int)
        moves = np.diff(self.sampled.numbers(self.roles["price"])) * np.diff(on_bid)
        lower, higher = int(np.sum(moves < 0)), int(np.sum(moves > 0))
        if abs(lower - higher) <= 2 * (lower + higher) ** 0.5:
            self.notes.append("a side of 'bid' has two meanings, so sides are told from prices")
            return NO_SIDE
        meaning = "the side that was hit" if lower > higher else "the aggressor's"
        self.notes.append(f"by the prices, a side of 'bid' or 'ask' is {meaning}")
        return BID if lower > higher else ASK

    def _settled_by_name(self) -> str:
        said = says_its_name(self.source)
        if said not in ("book", "trades"):
            return ""
        self.notes.append(f"its rows fit a book or trades, and its name says {said}")
        return said

    def _two_kinds(self, readings: str, choices: str) -> InputError:
        return InputError(
            f"{self.source} may hold {readings}; choose with --holds {self.source}=KIND, where "
            f"KIND is {choices}"
        )

    def _words(self, role: str) -> set[str]:
        if role not in self.roles:
            return set()
        cells = self.sampled.rows[self.roles[role]].cast(pl.String).drop_nulls().unique()
        return set(map(word_of, cells))

    def _has_pairs(self, name: str) -> bool:
        cells = self.sampled.rows[name]
        if cells.dtype == pl.String:
            return bool(cells.str.contains(r"^\s*[\[(]\s*[\[({]").any())
        return bool(cells.dtype.inner.is_nested())  # type: ignore[attr-defined]

    def _has_actions_on_orders(self) -> bool:
        for name in self.sampled.rows.columns:
            if re.fullmatch(
                r"(order|event|update|msg)?(action|type|event|status)", columns.bare(name)
            ):
                cells = self.sampled.rows[name].cast(pl.String).drop_nulls().unique()
                if _ORDER_WORDS & set(map(word_of, cells)):
                    return True
        return False

    def _traded(self) -> np.ndarray:
        price, size = (self.sampled.numbers(self.roles[role]) for role in ("price", "size"))
        return np.asarray((size > 0) & ~np.isnan(price))

    def _is_a_trade_on_each_row(self) -> bool:
        return bool(self.sampled.rows.height and self._traded().mean() > 0.9)

    def _has_rows_with_no_trade(self) -> bool:
        """Whether over one row in fifty has none, of those since the first trade."""
        if "size" not in self.roles:
            return False
        traded = self._traded()
        since_the_first = traded[np.argmax(traded) :] if traded.any() else traded
        return bool(np.sum(~since_the_first) > len(since_the_first) // 50)

    def _has_rows_with_no_quote(self, book: Layout) -> bool:
        blank = [self.sampled.rows[side[0].prices].is_null() for side in (book.bids, book.asks)]
        return bool((blank[0] & blank[1]).sum() > self.sampled.rows.height // 50)

    def _has_negative_prices(self, bids: list[Level]) -> bool:
        """A spread's do. One negative number alone is a mark for no price."""
        name = bids[0].prices if bids else self.roles["price"]
        prices = self.sampled.numbers(name)
        return len(np.unique(prices[prices < 0])) > 1

    def _is_in_order_of_arrival(self, layout: Layout) -> bool:
        """Tardis's books are, and any changes with a time of receipt, unless they were sorted."""
        if "received" not in self.roles or layout.shape not in (Shape.BOOK, Shape.CHANGES):
            return False
        is_tardis = columns.bare(self.roles["received"]) == "localtimestamp"
        received = self.sampled.times(self.roles["received"], self.roles.get("date"))
        if received is None or not (is_tardis or layout.shape == Shape.CHANGES):
            return False
        times = self.sampled.rows[self.roles["time"]].n_unique()
        if 50 * len(np.unique(received)) < times:  # it is the time of a download, or the like
            return False
        steps = np.diff(received)
        return bool(np.sum(steps < 0) <= max(len(steps) // 10, 1) and (steps > -60 * SECOND).all())
