"""Finding the files, and telling each one's format and layout from its first rows."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rmm_jax.data import frames, sources, tables
from rmm_jax.data.databento import records
from rmm_jax.data.databento.binary import OtherSchema
from rmm_jax.data.levels import databento, hftbacktest
from rmm_jax.data.levels.messages import Reader
from rmm_jax.data.levels.streams import lines
from rmm_jax.data.levels.table import Shape, TableReader
from rmm_jax.data.lobster import pairs
from rmm_jax.data.lobster.header import named_columns
from rmm_jax.data.plan import columns, layouts
from rmm_jax.data.plan.entries import NOTHING, Entry, Plan
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.zones import UTC
from rmm_jax.support.errors import InputError, listed, suggestion

Paths = str | Path | Sequence[Any] | Any  # files, folders or frames
LOBSTER, DATABENTO_ORDERS = "LOBSTER", "Databento's MBO"
_KINDS = ("book", "trades", "both", "quotes", "changes", NOTHING)
_NARROWEST_MERGED_LOBSTER = 10


@dataclass
class LevelFile:
    """A file of price levels or trades, and how to read it."""

    entry: Entry
    read: Reader
    options: object  # all that `read` depends on
    zone: str = UTC  # that its times name; empty if none
    holds: str = ""  # as --holds says
    could_be_trades: bool = False
    has_a_book: bool = True  # as far as its first rows tell


def find_files(paths: Paths, scratch: Path) -> list[Source]:
    named = [paths] if isinstance(paths, str | Path) or frames.is_frame(paths) else paths
    if not isinstance(named, Sequence) or not named:
        raise InputError("give the data as paths, or as polars or pandas frames")
    found: dict[object, Source] = {}
    for number, data in enumerate(named, 1):
        if frames.is_frame(data):
            found[number] = frames.saved(data, f"<frame {number}>", scratch / f"{number}.parquet")
            continue
        if not isinstance(data, str | Path):
            kind = type(data).__name__
            raise InputError(f"a {kind} is neither a path nor a polars or pandas frame")
        files = sources.find(Path(data), scratch)
        if not files:
            raise InputError(f"{data} has no files in it")
        for partner in pairs.partners_beside(Path(data)):
            files += sources.find(partner, scratch)
        for file in files:
            found.setdefault((file.path.resolve(), file.member), file)
    return list(found.values())


def recognise(files: list[Source], request: Request, plan: Plan) -> list[LevelFile]:
    """Gives each file its line in the plan. Those of single orders need no more than that."""
    holds = _asked_to_hold(files, request.market.holds)
    asked = columns.named_by_the_user(request.market.columns)
    recogniser = _Recogniser(files, request, asked)
    level_files = []
    for source in files:
        entry = Entry(source)
        plan.entries.append(entry)
        if holds.get(source) == NOTHING:
            entry.unused, entry.is_expected = "--holds says so", True
            continue
        try:
            if file := recogniser.recognised(entry, holds.get(source, "")):
                file.holds = holds.get(source, "")
                level_files.append(file)
        except InputError as error:
            plan.refuse(entry, error)
    taken = {name for entry in plan.entries for name in entry.columns.values()}
    for role, name in asked.items():
        if name and not columns.find(name, list(taken)):
            plan.more_warnings.append(f"--columns {role}={name} is not used by any table")
    return level_files


def _asked_to_hold(files: list[Source], entries: Sequence[str]) -> dict[Source, str]:
    holds: dict[Source, str] = {}
    for entry in entries:
        name, _, kind = (part.strip() for part in entry.rpartition("="))
        if not name or kind not in _KINDS:
            raise InputError(f"write --holds {entry!r} as FILE=KIND; {suggestion(kind, _KINDS)}")
        matching = [file for file in files if is_named(file, name)]
        if not matching:
            raise InputError(
                f"--holds names {name}, which is none of {listed(list(map(str, files)))}"
            )
        holds |= dict.fromkeys(matching, kind)
    return holds


def is_named(file: Source, name: str) -> bool:
    """By its path, the end of that, or a pattern such as *_fills.csv."""
    if Path(name).resolve() == file.path.resolve():
        return True
    shown = Path(str(file)).as_posix()
    return name in (shown, file.name) or any(
        fnmatch.fnmatch(shown, p + name) for p in ("", "*[/:]")
    )


class _Recogniser:
    def __init__(self, files: list[Source], request: Request, asked: dict[str, str]) -> None:
        self._request, self._asked, self._is_alone = request, asked, len(files) == 1
        self._has_messages = any(pairs.role(file) == "message" for file in files)

    def recognised(self, entry: Entry, holds: str) -> LevelFile | None:
        source = entry.source
        if source.name == "condition.json":
            entry.format, entry.notes = "Databento's conditions", []
            return None
        if not source.is_parquet and not source.head.strip(" \t\r\n\ufeff,;"):
            self._empty(entry)
            return None
        if not holds and layouts.says_its_name(source) == NOTHING:
            entry.unused = "by its name, it has neither a book nor trades; --holds says otherwise"
            return None
        if hftbacktest.is_hftbacktest(source):
            entry.format = "hftbacktest's .npz"
            return LevelFile(entry, lambda met, advance: hftbacktest.read(source, met, advance), "")
        if records.is_databento(source):
            return self._databento(entry)
        if dialect := lines.dialect_of(source):
            entry.format = dialect.title
            return LevelFile(
                entry, lambda met, advance: lines.read(source, dialect, met, advance), ""
            )
        if self._is_lobster(source):
            _as_lobster(entry)
            return None
        return self._table(entry, holds)

    def _empty(self, entry: Entry) -> None:
        if pairs.role(entry.source) and self._has_messages:
            _as_lobster(entry)
        else:
            entry.unused, entry.is_understood = "it is empty", False

    def _databento(self, entry: Entry) -> LevelFile | None:
        source, wanted = entry.source, self._request.wanted
        entry.format, entry.clocks = "Databento", ["receipt", "venue"]
        try:
            depth, symbols = records.first_look(source)
        except OtherSchema as error:
            entry.unused = str(error).removeprefix(str(source)).strip()
            entry.unused, entry.is_understood = f"it {entry.unused}", False
            return None
        if depth is None:
            entry.format, entry.holds = DATABENTO_ORDERS, "orders"
            entry.instrument = listed(sorted(symbols))
            return None
        entry.format = "Databento's MBP"
        return LevelFile(
            entry,
            lambda met, advance: databento.read(source, depth, wanted, met, advance),
            (wanted, wanted.is_in(str(source))),
        )

    def _is_lobster(self, source: Source) -> bool:
        """Its files have no header of their own, and are known by their names."""
        header = [cells for _, _, cells in tables.first_lines(source)]
        names = {columns.bare(cell) for cells in header[:3] for cell in cells}
        has_both = "direction" in names and any("order" in name for name in names)
        if pairs.role(source):
            messages_are_here = self._has_messages and pairs.role(source) == "orderbook"
            return has_both or messages_are_here or not self._has_a_time_and_prices(source)
        if not header or not self._is_alone:
            return False
        is_merged = any(all(named_columns(cells)) for cells in header[:3]) and has_both
        only_numbers = all(re.fullmatch(r"[-+\d.,:eE ]*", cell) for cell in header[0])
        return is_merged or (only_numbers and len(header[0]) >= _NARROWEST_MERGED_LOBSTER)

    def _has_a_time_and_prices(self, source: Source) -> bool:
        """A plain table may be called `book.csv` too."""
        table = layouts.table_of(source, self._asked)
        if table is None:
            has_words = bool(re.search(r"[A-Za-z]{3}", source.head.lstrip().partition("\n")[0]))
            return has_words and not self._has_messages
        return not self._has_messages or "bid" in source.head[:2000].lower()

    def _table(self, entry: Entry, holds: str) -> LevelFile | None:
        wanted = self._request.wanted
        try:
            table = layouts.table_of(entry.source, self._asked)
            if table is None:
                raise layouts.NotUnderstood("no line names the columns of a book or of trades")
            entry.format = "table"
            described = layouts.describe(table, self._asked, wanted, holds)
        except layouts.NotUnderstood as error:
            names = entry.strange_columns = _its_columns(entry.source)
            entry.unused = f"{error}; its columns are {listed(names, most=12)}"
            entry.is_understood = False
            if not names:
                entry.unused, entry.is_expected = "it is no table", True
            return None
        layout = described.layout
        if columns.bare(layout.roles.get("received", "")) == "localtimestamp":
            entry.format = "Tardis"
        entry.notes += described.notes
        entry.columns = {role: name.strip() for role, name in layout.roles.items()}
        for role, levels in (("bid", layout.bids), ("ask", layout.asks)):
            if levels:
                entry.columns[role] = levels[0].prices
                entry.columns[f"{role}_size"] = levels[0].sizes or levels[0].prices
        return LevelFile(
            entry,
            lambda met, advance: TableReader(table, layout, wanted, met).batches(advance),
            (table.names, table.separator, table.header, layout, wanted),
            described.zone,
            could_be_trades=described.could_be_trades,
            has_a_book=layout.shape != Shape.TRADES,
        )


def _as_lobster(entry: Entry) -> None:
    entry.format, entry.clocks = LOBSTER, ["venue"]
    entry.holds = "book" if pairs.role(entry.source) == "orderbook" else "orders"
    entry.instrument = pairs.Day((entry.source,)).symbol


def _its_columns(source: Source) -> list[str]:
    if source.is_parquet:
        names = source.head.split(",")
    elif tables.is_json(source):
        names = list(dict.fromkeys(re.findall(r'"([^"]{1,30})"\s*:', source.head[:2000])))
    else:
        rows = [cells for _, _, cells in tables.first_lines(source)]
        widths = [len(cells) for cells in rows]
        width = max(widths, key=widths.count, default=0)
        if width < 2 or 2 * widths.count(width) <= len(widths):
            return []
        names = rows[widths.index(width)]
    return names
