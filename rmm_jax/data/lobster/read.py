"""From LOBSTER's files to tapes."""

import datetime
import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data import grid
from rmm_jax.data.books import StoredBooks
from rmm_jax.data.instruments import Instrument
from rmm_jax.data.lobster.checks import Columns, check_day
from rmm_jax.data.lobster.pairs import Day, find_days, role
from rmm_jax.data.lobster.parse import Table
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import ASK, BID, CLOSED, DAY, SECOND, UNSEEN, Gap, Kind, Tape, last_true
from rmm_jax.data.venues import US_STOCKS, day_of
from rmm_jax.support.errors import InputError, SeveralInstruments

OPEN, EARLY_CLOSE, CLOSE = 34_200, 46_800, 57_600
_CROSS, _NOTICE = 6, 7
_KIND_OF_TYPE = np.array(
    [0, Kind.ADD, Kind.CANCEL, Kind.CANCEL, Kind.EXECUTE, Kind.HIDDEN, 0, 0], np.int8
)


class _Part(NamedTuple):
    """What one pair of files holds."""

    day: Day
    columns: Columns  # the messages', with `prices` and `sizes`
    huge: int
    is_cut: bool  # the book has more levels than were read

    @property
    def time(self) -> np.ndarray:
        return self.columns["time"]


def tapes(files: list[Source], request: Request, chosen: list[Day] | None = None) -> Iterator[Tape]:
    """Of all the files, or else of the `chosen` among several dates."""
    if not files:
        return
    if request.units.size_step != 1:
        raise grid.WrongUnit("LOBSTER counts whole shares; set market.size_step", "size_step", 1)
    days = chosen or _days(files, request)
    is_alone = len(days) == 1 and not chosen
    for of_one_date in [chosen] if chosen else _by_date(_wanted(days, request)):
        wholes: list[list[_Part]] = []
        for day in of_one_date:
            tables = [Table(source, request) for source in day.files]
            if all(table.no_data for table in tables) and not is_alone:
                for file in day.files:
                    request.skip(file, "it holds no data")
            else:
                _place(_part(day, tables), wholes)
        while wholes:
            parts = sorted(wholes.pop(0), key=lambda part: part.time[0])
            yield _tape(parts, request.units.tick_size)
            del parts  # or two days would be in memory while the next is read


def dated_days(files: list[Source], request: Request) -> list[list[Day]]:
    """The wanted days of each date, in order. There are none unless all have dates."""
    days = _wanted(_days(files, request), request)
    return _by_date(days) if all(map(_date, days)) else []


def span_of(day: Day) -> tuple[int, int]:
    """Its date, in nanoseconds since 1970."""
    midnight = int(np.datetime64(day.label, "ns").astype(np.int64))
    return midnight, midnight + DAY * SECOND


def _days(files: list[Source], request: Request) -> list[Day]:
    """The largest files come first, so that of two copies the fuller is kept."""
    return sorted(find_days(files, request.skip), key=lambda day: -day.weight)


def _wanted(days: list[Day], request: Request) -> list[Day]:
    symbols = sorted({day.symbol for day in days} - {""})
    request.seen |= {Instrument("", symbol) for symbol in symbols}
    wanted = request.wanted
    if not wanted.symbol and len(symbols) > 1:
        raise SeveralInstruments(
            f"the files are of several stocks ({', '.join(symbols)}); name one stock's files, or "
            "choose with --symbol"
        )
    if wanted.symbol:
        named = [day for day in days if day.symbol == wanted.symbol]
        named += [day for day in days if not day.symbol and wanted.is_in(str(day.files[0]))]
        if not named:
            raise InputError(
                f"the files have no symbol {wanted.text!r}"
                + (f", only {', '.join(symbols)}" if symbols else " as a word in their paths")
            )
        unnamed = [day for day in days if not day.symbol]
        days = named if any(day in named for day in unnamed) else named + unnamed
    return [day for day in days if not _date(day) or request.wants(day.label)]


def _by_date(days: list[Day]) -> list[list[Day]]:
    """In order, if all have dates. A day with none stands alone."""
    by_date: dict[object, list[Day]] = {}
    for day in days:
        by_date.setdefault(_date(day) or day, []).append(day)
    if all(isinstance(date, datetime.date) for date in by_date):
        return sorted(by_date.values(), key=lambda of_one_date: of_one_date[0].label)
    return list(by_date.values())


def _date(day: Day) -> datetime.date | None:
    with suppress(ValueError):
        return datetime.date.fromisoformat(day.label)
    return None


def _place(part: _Part, wholes: list[list[_Part]]) -> None:
    """Files of one date are parts of one day, if they follow on or agree where they overlap."""
    for whole in wholes:
        for other in whole:
            part = _carrying_on(part, other)
        if all(part.time[0] >= p.time[-1] or part.time[-1] <= p.time[0] for p in whole):
            return whole.append(part)
    wholes.append([part])


def _carrying_on(part: _Part, other: _Part) -> _Part:
    """Without the rows at one end that the other has too. A copy that adds nothing stays whole."""
    before, after = part.time < other.time[0], part.time > other.time[-1]
    new = before | after
    same_depth = part.columns["prices"].shape[2] == other.columns["prices"].shape[2]
    if new.all() or before.any() == after.any() or not same_depth:
        return part
    inside = (part.time > other.time[0]) & (part.time < other.time[-1])
    is_shared = np.isin(part.time[inside], other.time)
    is_shared &= np.isin(part.columns["order"][inside], other.columns["order"])
    if not inside.any() or is_shared.mean() < 0.9:
        return part
    return part._replace(columns={name: values[new] for name, values in part.columns.items()})


def _part(day: Day, tables: list[Table]) -> _Part:
    first, last = tables[0], tables[-1]
    for table in tables:
        if table.no_data is not None:
            raise table.no_data
    if not (first.messages.rows and last.book.rows):
        if len(tables) == 1:
            missing = "orderbook" if role(day.files[0]) == "message" else "message"
            raise InputError(
                f"{first.name} has no partner: it needs a file of the same name with "
                f"'{missing}' in it"
            )
        odd, looks = (last, "messages") if first.messages.rows else (first, "an order book")
        raise InputError(f"{odd.name}: its columns look like {looks}; are the files swapped?")
    messages, book = first.messages.take(), last.book.take()
    check_day(messages, book, (first.name, last.name))
    return _Part(day, book | messages, sum(table.huge for table in tables), last.is_cut)


def _tape(parts: list[_Part], tick_size: float) -> Tape:
    day, columns = parts[0].day, parts[0].columns if len(parts) == 1 else _joined(parts)
    time, types, suspended = columns["time"], columns["type"], _suspended(columns)
    strays = np.flatnonzero((types <= 4) & grid.off_grid(columns["price"]))
    closes_early = _closes_early(day, time, types, suspended)
    session = (OPEN, EARLY_CLOSE if closes_early else CLOSE)
    closed = [Gap(EARLY_CLOSE, np.inf, CLOSED)] if closes_early else []
    tape = Tape(
        name=str(day.files[0]),
        label=day.label,
        symbol=day.symbol,
        time=time,
        kind=_KIND_OF_TYPE[types],
        side=np.where(columns["direction"] > 0, np.int8(BID), np.int8(ASK)),
        price=columns["price"],
        size=columns["size"],
        entered=_entries(columns),
        books=StoredBooks(columns["prices"], columns["sizes"], any(part.is_cut for part in parts)),
        complete=np.ones(len(time), bool),
        suspended=suspended,
        # A tape that lies wholly outside New York's hours is another venue's, in the same layout.
        session=session if time[-1] > OPEN * SECOND and time[0] < CLOSE * SECOND else None,
        gaps=(*closed, *_holes(parts)),
        closes_early=closes_early,
        zone=US_STOCKS.zone,
        notes={
            "auction trades": int(np.sum(types == _CROSS)),
            grid.STRAYS: int(np.sum(types[strays] == 1)),
            grid.HUGE: sum(part.huge for part in parts),
        },
    )
    tape.kind[strays] = Kind.NOTHING
    if (row := grid.first_at_the_touch(tape, strays)) is not None:
        where = f"{tape.name}, line {columns['line'][row]}"
        raise grid.wrong_tick(where, tape.price[row], tick_size)
    return tape


def _joined(parts: list[_Part]) -> Columns:
    levels = min(part.columns["prices"].shape[2] for part in parts)

    def column(part: _Part, name: str) -> np.ndarray:
        values = part.columns[name]
        return values[..., :levels] if values.ndim == 3 else values

    return {name: np.concatenate([column(p, name) for p in parts]) for name in parts[0].columns}


def _holes(parts: list[_Part]) -> Iterator[Gap]:
    """Silences between two files that are longer than any within them."""
    for earlier, later in itertools.pairwise(part.time for part in parts):
        longest = max(np.diff(time).max(initial=60 * SECOND) for time in (earlier, later))
        if later[0] - earlier[-1] > longest:
            yield Gap(earlier[-1] / SECOND, later[0] / SECOND, "no file has these hours")


def _closes_early(day: Day, time: np.ndarray, types: np.ndarray, suspended: np.ndarray) -> bool:
    date = _date(day)
    # The calendar is slow to load, and New York's half days all fall beside three holidays.
    hours = day_of(US_STOCKS, date) if date and date.month in (7, 11, 12) else None
    if hours and hours.closes_early:
        return True
    at_one = time[types == _CROSS] // (60 * SECOND) == EARLY_CLOSE // 60
    # A cross that ends a halt at this very minute is no close.
    recent = (time > (EARLY_CLOSE - 60) * SECOND) & (time < (EARLY_CLOSE + 60) * SECOND)
    return bool(at_one.any()) and not (recent & (suspended | (types == _NOTICE))).any()


def _entries(messages: Columns) -> np.ndarray:
    """For each row, the latest one up to it that added an order of its name and price."""
    by_name = pl.Series(messages["order"]).to_frame("name").with_row_index()
    by_name = by_name.sort("name", maintain_order=True)
    rows, names = by_name["index"].to_numpy(), by_name["name"].to_numpy()
    added, prices = last_true(messages["type"][rows] == 1), messages["price"][rows]
    same = (added >= 0) & (names[added] == names) & (names != 0) & (prices[added] == prices)
    entered = np.empty(len(rows), np.int32)
    entered[rows] = np.where(same, rows[added].astype(np.int32), UNSEEN)
    return entered


def _suspended(messages: Columns) -> np.ndarray:
    """Whether trading is halted after each row. Quoting may resume before trading does."""
    notices = messages["type"] == _NOTICE
    codes, latest = messages["price"], last_true(notices)
    # A file that first speaks of resuming began in a halt.
    at_first = notices.any() and codes[np.argmax(notices)] != -1
    return np.where(latest >= 0, codes[latest] != 1, at_first)
