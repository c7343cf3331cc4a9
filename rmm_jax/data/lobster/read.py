"""From LOBSTER's files to tapes."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing

import numpy as np
import polars as pl

from rmm_jax.data import sources
from rmm_jax.data.lobster.checks import check_day
from rmm_jax.data.lobster.pairs import Day, role
from rmm_jax.data.lobster.parse import Table
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import ASK, BID, SECOND, UNSEEN, Kind, Tape, last_true
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

OPEN, EARLY_CLOSE, CLOSE = 34_200, 46_800, 57_600
_CROSS, _NOTICE = 6, 7
_KIND_OF_TYPE = np.array(
    [0, Kind.ADD, Kind.CANCEL, Kind.CANCEL, Kind.EXECUTE, Kind.HIDDEN, 0, 0], np.int8
)
_log = logging.getLogger(__name__)


def read_lobster(
    days: Sequence[Day], tick_size: float, levels: int, advance: Advance
) -> Iterator[Tape]:
    """A tape for each day that holds any data, with no more than so many levels."""
    with ExitStack() as stack:
        ready: dict[Source, Table] = {}
        for number, day in enumerate(days):
            for source in (file for file in day.files if file not in ready):
                # One pass through a .7z serves all its days.
                later = (s for d in days[number:] for s in d.files if s.path == source.path)
                group = dict.fromkeys(later if source.solid else [source])
                tables = {
                    s: stack.enter_context(closing(Table(str(s), tick_size, levels))) for s in group
                }
                _fill(tables, advance)
                ready |= tables
            own = [ready.pop(source) for source in day.files]
            if all(table.no_data for table in own) and len(days) > 1:
                _log.warning("skipped %s, which holds no data", " and ".join(map(str, day.files)))
            else:
                yield _tape(day, *_messages_and_book(day, own))
            for table in own:
                table.close()


def _fill(tables: dict[Source, Table], advance: Advance) -> None:
    source, table = next(iter(tables.items()))
    if source.solid:
        return sources.unpack_7z(tables, advance)
    if source.suffix == ".parquet":
        for frame in sources.frames(source, advance):
            frame = frame.select(pl.exclude("^__index_level_.*$"))
            seconds = pl.selectors.duration().dt.total_nanoseconds() / SECOND
            table.write(frame.with_columns(seconds).write_csv(include_header=False).encode())
    else:
        for block in sources.blocks(source, advance):
            table.write(block)
    table.finish()


def _messages_and_book(day: Day, tables: list[Table]) -> tuple[np.ndarray, np.ndarray]:
    first, last = tables[0], tables[-1]
    for table in tables:
        if table.no_data is not None:
            raise table.no_data
    if not (first.messages.count and last.book.count):
        if len(tables) == 1:
            missing = "orderbook" if role(day.files[0]) == "message" else "message"
            raise InputError(
                f"{first.name} has no partner: it needs a file of the same name with "
                f"'{missing}' in it"
            )
        odd, looks = (last, "messages") if first.messages.count else (first, "an order book")
        raise InputError(f"{odd.name}: its columns look like {looks}; are the files swapped?")
    messages, book = first.messages.read(), last.book.read()
    check_day(messages, book, (first.name, last.name))
    return messages, book


def _tape(day: Day, messages: np.ndarray, book: np.ndarray) -> Tape:
    time, types = np.ascontiguousarray(messages["time"]), messages["type"]
    suspended = _suspended(messages)
    crosses = np.flatnonzero(types == _CROSS)
    # A cross that ends a halt at this very minute is no close.
    at_one = crosses[time[crosses] // (60 * SECOND) == EARLY_CLOSE // 60]
    recent = (time > (EARLY_CLOSE - 60) * SECOND) & (time < (EARLY_CLOSE + 60) * SECOND)
    closes_early = bool(at_one.size) and not (recent & (suspended | (types == _NOTICE))).any()
    return Tape(
        name=str(day.files[0]),
        label=day.label,
        symbol=day.symbol,
        time=time,
        kind=_KIND_OF_TYPE[types],
        side=np.where(messages["direction"] > 0, np.int8(BID), np.int8(ASK)),
        price=messages["price"],
        size=messages["size"],
        entered=_entries(messages),
        prices=book["prices"],
        sizes=book["sizes"],
        complete=np.ones(len(time), bool),
        suspended=suspended,
        session=(OPEN, EARLY_CLOSE if closes_early else CLOSE),
        closes_early=closes_early,
        notes={"auction trades": len(crosses)},
    )


def _entries(messages: np.ndarray) -> np.ndarray:
    """For each row, the latest one up to it that added an order of its name and price."""
    by_name = pl.Series(messages["order"]).to_frame("name").with_row_index()
    by_name = by_name.sort("name", maintain_order=True)
    rows, names = by_name["index"].to_numpy(), by_name["name"].to_numpy()
    added, prices = last_true(messages["type"][rows] == 1), messages["price"][rows]
    same = (added >= 0) & (names[added] == names) & (names != 0) & (prices[added] == prices)
    entered = np.empty(len(rows), np.int32)
    entered[rows] = np.where(same, rows[added].astype(np.int32), UNSEEN)
    return entered


def _suspended(messages: np.ndarray) -> np.ndarray:
    """Whether trading is halted after each row. Quoting may resume before trading does."""
    notices = messages["type"] == _NOTICE
    codes, latest = messages["price"], last_true(notices)
    # A file that first speaks of resuming began in a halt.
    at_first = notices.any() and codes[np.argmax(notices)] != -1
    return np.where(latest >= 0, codes[latest] != 1, at_first)
