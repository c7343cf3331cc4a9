"""Plain tables, long or wide, and tables of trades. Tardis's CSV files are such tables too."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from rmm_jax.data import tables, text
from rmm_jax.data.levels.columns import Columns, columns_of, named_by_the_user
from rmm_jax.data.levels.messages import (
    DIFFS,
    NO_SIDE,
    Batch,
    Feed,
    Odd,
    Type,
    both_sides,
    messages,
    trades,
    views,
)
from rmm_jax.data.lobster.pairs import role
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source, readable
from rmm_jax.data.tape import ASK, BID
from rmm_jax.data.times import Clockwork
from rmm_jax.support.errors import InputError

_A_TRADE = 2
_TYPES = {
    BID: "bid bids b best_bid bid_best",
    ASK: "ask asks a offer best_ask ask_best",
    _A_TRADE: "trade trades t last",
}
_AGGRESSORS = {  # as the side that was hit
    ASK: "buy b buyer bought 1 1_0",
    BID: "sell s a seller sold -1 -1_0",
    NO_SIDE: "unknown none n u na nan 0 0_0",
}
_FLAGS = {1: "true t yes 1", 0: "false f no 0"}


def _recognises(source: Source, request: Request) -> bool:
    header = tables.header_of(source, _is_header(request))
    if header is None or {"rtype", "action"} & set(header[2]):  # Databento's
        return False
    both_in_one = "direction" in header[2] and "order" in header[0].lower()
    paired = role(source) and any(role(other) == "message" for other in request.found)
    return not (both_in_one or paired)  # LOBSTER's


def _is_header(request: Request) -> tables.IsHeader:
    named = named_by_the_user(request.columns)
    return lambda names: columns_of(names, named).usable


def _parse(files: list[Source], request: Request) -> Iterator[Batch]:
    return _Table(files[0], request).batches()


class _Table:
    def __init__(self, source: Source, request: Request) -> None:
        self._source, self._request, self._is_header = source, request, _is_header(request)
        header = tables.header_of(source, self._is_header)
        assert header is not None
        self._columns: Columns = columns_of(header[2], named_by_the_user(request.columns))
        self._rows, self._symbol, self._in_snapshot = 0, (request.symbol or "").upper(), False
        self._layout = ""

    def batches(self) -> Iterator[Batch]:
        def frames(advance: bool = False) -> Iterator[pl.DataFrame]:
            counted = self._request.advance if advance else lambda _: None
            return tables.frames(self._source, self._is_header, counted)

        roles = self._columns.roles
        clock = Clockwork(str(self._source), roles.get("time"), roles.get("date"), frames)
        for whole in frames(advance=True):
            with readable(self._source):
                self._frame = frame = self._of_the_symbol(whole.with_row_index("#", self._rows + 1))
                self._rows += whole.height
                if frame.height:
                    time = self._checked(clock.times(frame), roles.get("time") or roles["date"])
                    repeats = frame.select(
                        pl.all_horizontal(pl.exclude("#").eq_missing(pl.exclude("#").shift()))
                    )
                    yield from self._messages(time.to_numpy(), repeats.to_series().to_numpy())

    def _messages(self, time: np.ndarray, repeats: np.ndarray) -> Iterator[Batch]:
        (roles, bids, asks), odd = self._columns, repeats * Odd.REPEAT
        if bids:
            levels = ([tuple(map(self._numbers, pair)) for pair in own] for own in (bids, asks))
            sides, prices, sizes = both_sides(*levels)
            yield from (
                Batch(f, len(bids), self._symbol) for f in views(time, sides, prices, sizes, odd)
            )
            return
        price, size = self._numbers(roles["price"]), self._numbers(roles["size"])
        self._layout = self._layout or self._which_layout()
        if self._layout == "trades":
            if "id" in roles:  # the same trade again, as after a feed has reconnected
                same = pl.struct(roles["id"], roles["price"], roles["size"], pl.Series("@", time))
                again = ~same.is_first_distinct() & pl.col(roles["id"]).is_not_null()
                size = size * ~self._frame.select(again).to_series().to_numpy()
            yield Batch(
                trades(time, self._aggressors(), price, size, odd * (size > 0)), 0, self._symbol
            )
        elif self._layout == "changes":
            yield Batch(self._changes(time, price, size, odd), DIFFS, self._symbol)
        else:
            kind = self._codes(self._layout, _TYPES)
            side = np.where(kind == _A_TRADE, self._aggressors(kind == _A_TRADE), kind)
            frames = views(
                time, side[:, None], price[:, None], size[:, None], odd, kind == _A_TRADE
            )
            yield from (Batch(frame, 1, self._symbol) for frame in frames)

    def _which_layout(self) -> str:
        """ "trades", "changes", or the column that tells bids from asks and trades."""
        roles = self._columns.roles
        if "is_snapshot" in roles and "side" in roles:
            return "changes"
        for name in filter(None, map(roles.get, ("type", "side"))):
            words = {tables.plain_name(str(cell)) for cell in self._frame[name].unique()}
            # Letters alone may be the aggressors' sides.
            if any("bid" in word or "ask" in word for word in words) or {"a", "t"} <= words:
                return name
        return "trades"

    def _changes(
        self, time: np.ndarray, price: np.ndarray, size: np.ndarray, odd: np.ndarray
    ) -> pl.DataFrame:
        """A run of snapshot rows replaces the book."""
        roles = self._columns.roles
        self._checked(pl.Series(price + size).fill_nan(None), roles["price"])
        side = self._codes(roles["side"], {BID: _TYPES[BID] + " buy", ASK: _TYPES[ASK] + " sell"})
        snapshot = self._codes(roles["is_snapshot"], _FLAGS) > 0
        begins = np.flatnonzero(snapshot & ~np.append(self._in_snapshot, snapshot[:-1])).repeat(2)
        self._in_snapshot = bool(snapshot[-1])
        columns = (time, np.full(len(time), Type.LEVEL), side, price, size, odd)
        wipes: Any = (time[begins], Type.WIPE, np.arange(len(begins)) % 2, np.nan, 0, 0)
        return messages(*(np.insert(c, begins, w) for c, w in zip(columns, wipes, strict=True)))

    def _aggressors(self, rows: np.ndarray | None = None) -> np.ndarray:
        roles = self._columns.roles
        if "buyer_is_maker" in roles:
            return np.where(self._codes(roles["buyer_is_maker"], _FLAGS, rows), BID, ASK)
        if roles.get("side", self._layout) == self._layout:
            return np.full(self._frame.height, NO_SIDE)
        return self._codes(roles["side"], _AGGRESSORS, rows)

    def _codes(
        self, name: str, meanings: dict[int, str], rows: np.ndarray | None = None
    ) -> np.ndarray:
        """The meaning of each word in a column, or in some of its rows."""
        cells = self._frame[name].cast(pl.String).fill_null("none")
        known = {word: code for code, words in meanings.items() for word in words.split()}
        plain = {c: "-" * c.startswith("-") + tables.plain_name(c) for c in cells.unique()}
        codes = {cell: known[word] for cell, word in plain.items() if word in known}
        found = cells.replace_strict(codes, default=None, return_dtype=pl.Int8)
        found = found if rows is None else found.set(pl.Series(~rows), 0)
        usual = ", ".join(words.split()[0] for words in meanings.values())
        return self._checked(found, name, f"; it must be one of {usual}").to_numpy()

    def _numbers(self, name: str) -> np.ndarray:
        """NaN for a blank."""
        cells = self._frame[name]
        is_size = name == self._columns.roles.get("size") or any(
            name == s for _, s in self._columns.bids + self._columns.asks
        )
        numbers = text.numbers(cells)
        bad = numbers.is_infinite() | ((numbers < 0) & is_size)
        if numbers.null_count() > cells.null_count():
            bad = bad.fill_null(~(cells.is_null() | text.is_blank(cells)))
        self._checked(numbers.fill_null(np.nan).set(bad.fill_null(False), None), name)
        return numbers.to_numpy()

    def _checked(self, values: pl.Series, name: str, advice: str = "") -> pl.Series:
        if values.null_count():
            row = self._frame.row(values.is_null().arg_true()[0], named=True)
            raise InputError(
                f"{self._source}, row {row['#']}: {row[name]!r} is not a valid {name}{advice}"
            )
        return values

    def _of_the_symbol(self, frame: pl.DataFrame) -> pl.DataFrame:
        if "symbol" not in self._columns.roles:
            return frame
        column = pl.col(self._columns.roles["symbol"]).cast(pl.String)
        names = frame.select(column.unique().drop_nulls()).to_series().to_list()
        self._request.symbols.update(name.upper() for name in names)
        if (
            len(found := {name.upper() for name in (*names, self._symbol) if name}) > 1
            and not self._request.symbol
        ):
            listed = ", ".join(sorted(found)[:8])
            raise InputError(
                f"{self._source} has several symbols ({listed}); choose one with --symbol"
            )
        self._symbol = self._symbol or min(found, default="")
        others = [name for name in names if name.upper() != self._symbol]
        return frame.filter(~column.is_in(others).fill_null(False)) if others else frame


PLAIN = Feed("plain tables", _recognises, _parse)
