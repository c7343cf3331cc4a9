"""An instrument's files as legs: runs of days that a worker can read without the others.

Getting there has three steps, each of which may run anywhere: `opened`, `parsers` and `routed`.
"""

import functools
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from rmm_jax.data import orders
from rmm_jax.data.checks import Checker
from rmm_jax.data.databento import cutting as databento
from rmm_jax.data.identity import Days
from rmm_jax.data.instruments import Instrument
from rmm_jax.data.levels import cutting, play
from rmm_jax.data.levels.cache import Parsed
from rmm_jax.data.levels.parts import FOREVER, Selection
from rmm_jax.data.levels.runs import Span
from rmm_jax.data.lobster import read as lobster
from rmm_jax.data.plan import files, levels
from rmm_jax.data.plan.entries import Plan
from rmm_jax.data.plan.files import DATABENTO_ORDERS, LOBSTER, LevelFile
from rmm_jax.data.plan.orders import are_orders_chosen, files_of_orders
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import Tape
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance

_BYTES_FOR_A_MESSAGE, _BYTES_FOR_A_BYTE_OF_TEXT, _BYTES_TO_PLAY = 150, 3, 4 * 10**8
_NOTES = "condition.json"
BYTES_TO_PARSE = 3 * 10**8  # a file of any size, since it is read in blocks


class Opened(NamedTuple):
    """Files that have been recognised."""

    request: Request
    plan: Plan
    level_files: list[LevelFile] | None  # None if single orders are played


class LegFindings:
    """What reading a leg has come across, beside its tapes."""

    def __init__(self) -> None:
        self.checker, self.days = Checker(), Days()
        self.warnings: list[str] = []
        self.seen: set[Instrument] = set()
        self.dates: tuple[str, str] | None = None  # the first and the last, wanted or not


@dataclass(frozen=True)
class Leg:
    request: Request
    sources: list[Source]  # all the files that it reads
    span: Span  # its days begin in it
    days: int  # how many it is expected to have
    memory: int  # roughly the bytes that its largest takes

    def tapes(self, findings: LegFindings, advance: Advance) -> Iterator[Tape]:
        """Checked. `advance` takes each share of the leg that has been read."""
        raise NotImplementedError

    def contents(self) -> list[str]:
        """Texts that change if anything does that its tapes come from."""
        raise NotImplementedError


class Route(NamedTuple):
    request: Request
    plan: Plan
    legs: list[Leg]


def recognised(found: list[Source], request: Request) -> tuple[Plan, list[LevelFile]]:
    _require_in_reach(found)
    plan = Plan()
    return plan, files.recognise(found, request, plan)


def opened(found: list[Source], request: Request, advance: Advance) -> Opened:
    plan, level_files = recognised(found, request)
    request = replace(request, skip=plan.skip, warn=plan.warn, seen=set())
    if are_orders_chosen(level_files, request, plan):
        return Opened(request, plan, None)
    return Opened(request, plan, level_files)


def parsers(of: Opened) -> list[tuple[Source, Callable[[Advance], Parsed]]]:
    """For each file of price levels. Files of single orders are read only as they are played."""
    level_files = of.level_files or []
    readers = levels.parsers_of(level_files, of.request)
    sources = [file.entry.source for file in level_files]
    return [
        (source, functools.partial(_parsed, read, source, of.request.scratch))
        for source, read in zip(sources, readers, strict=True)
    ]


def routed(of: Opened, parsed: list[Parsed], advance: Advance, is_whole: bool = False) -> Route:
    """If it `is_whole`, there is one leg."""
    request, plan, level_files = of
    if level_files is None:
        return Route(request, plan, _legs_of_orders(request, plan, is_whole))
    _make_scratch(request.scratch)
    parts = levels.parts_of(level_files, request, plan, parsed)
    selection, instrument = levels.choose(parts, request, plan)
    cuts = cutting.cuts_of(selection, request)
    if cuts and is_whole:
        days, most = sum(cut.days for cut in cuts), max(cut.most_messages for cut in cuts)
        cuts = [cutting.Cut(selection, (0, FOREVER), days, most)]
    legs: list[Leg] = [
        _LegOfLevels(
            request=_without_its_plan(request),
            sources=[file.source for file in _files_of(cut.selection)],
            span=cut.span,
            days=cut.days,
            memory=_BYTES_TO_PLAY + _BYTES_FOR_A_MESSAGE * cut.most_messages,
            selection=cut.selection,
            instrument=instrument,
            zone=plan.zone,
            has_trades=plan.has_trades,
        )
        for cut in cuts
    ]
    return Route(request, plan, legs)


@dataclass(frozen=True)
class _LegOfLevels(Leg):
    selection: Selection
    instrument: Instrument
    zone: str
    has_trades: bool  # in any of the instrument's files

    def tapes(self, findings: LegFindings, advance: Advance) -> Iterator[Tape]:
        _require_in_reach(self.sources)
        _make_scratch(self.request.scratch)
        for tape in play.tapes(self.selection, self.instrument, self.request, self.span):
            if self.request.wants(tape.label):
                tape = replace(tape, units=self.request.units, zone=self.zone)
                advance(1 / self.days)
                yield findings.checker.checked(tape, self.request, self.has_trades)
            del tape  # or two days would be in memory while the next is read

    def contents(self) -> list[str]:
        tracks = self.selection.tracks
        parts = [*(part for track in tracks for part in track.parts), *self.selection.trades]
        choices = (
            (self.span, self.request.units, self.instrument, self.zone, self.has_trades),
            (self.selection.trades_by_id, [sorted(track.brief_dates) for track in tracks]),
            [(part.stream, part.excluded, part.floor, len(part.runs)) for part in parts],
        )
        return [repr(choices), *(f"{f.source} {f.key}" for f in _files_of(self.selection))]


@dataclass(frozen=True)
class _LegOfOrders(Leg):
    plan: Plan
    share: orders.Share

    def tapes(self, findings: LegFindings, advance: Advance) -> Iterator[Tape]:
        _require_in_reach(self.sources)
        size = max(sum(source.size for source in self.sources), 1)
        entries = [replace(entry) for entry in self.plan.entries]  # a leg may be read twice
        plan = Plan(entries=entries)
        known_before = plan.warnings()
        request = replace(self.request, skip=plan.skip, warn=plan.warn, seen=findings.seen)
        request.advance = lambda read: advance(read / size)
        for tape in orders.tapes(request, plan, findings.days, self.share):
            if request.wants(tape.label):
                tape = replace(tape, units=request.units, zone=plan.zone)
                yield findings.checker.checked(tape, request, has_trades=True)
            del tape
        findings.warnings = [text for text in plan.warnings() if text not in known_before]
        findings.dates = plan.dates

    def contents(self) -> list[str]:
        chosen = [type(unit).__name__ for unit in self.request.units]  # some may be unset
        files = [f"{entry.source} {entry.source.digest()}" for entry in self.plan.entries]
        return [repr(self.span), *chosen, *files]


def _legs_of_orders(request: Request, plan: Plan, is_whole: bool) -> list[Leg]:
    """LOBSTER's dates stand alone, and Databento's files are one stream."""
    entries = files_of_orders(plan)
    sources, formats = [entry.source for entry in entries], {entry.format for entry in entries}

    def leg(files: list[Source], span: Span, share: orders.Share) -> Leg:
        read = set(files)
        # The vendor's notes, which lie beside the files, go with each leg.
        its_entries = [e for e in plan.entries if e.source in read or e.source.name == _NOTES]
        memory = _BYTES_TO_PLAY + _BYTES_FOR_A_BYTE_OF_TEXT * max(file.weight for file in files)
        days = max(len(files) // 2 if LOBSTER in formats else len(files), 1)
        light = _without_its_plan(request)
        return _LegOfOrders(light, files, span, days, memory, Plan(entries=its_entries), share)

    legs = []
    if formats == {DATABENTO_ORDERS} and not is_whole:
        cuts = databento.cuts_of(sources, request)
        legs = [leg(cut.files, cut.span, orders.Share(cut.span)) for cut in cuts]
    if formats == {LOBSTER} and not is_whole:
        by_date = lobster.dated_days(sources, request)
        for days in by_date if len(by_date) > 1 else []:
            files = [file for day in days for file in day.files]
            legs.append(leg(files, lobster.span_of(days[0]), orders.Share(lobster_days=days)))
    return legs or [leg(sources, (0, FOREVER), orders.Share())]


def _without_its_plan(request: Request) -> Request:
    """So that a leg need not carry a line for every file."""
    return Request(
        request.market,
        request.units,
        request.scratch,
        request.wanted,
        request.most_levels,
        request.hours,
    )


def _files_of(selection: Selection) -> list[Parsed]:
    parts = list(selection.trades)
    for track in selection.tracks:
        parts += track.parts
        parts += [snapshot.part for snapshot in track.snapshots]
        parts += [part.opening.part for part in track.parts if part.opening]
    return list(dict.fromkeys(part.file for part in parts))


def _parsed(
    read: Callable[[Advance], Parsed], source: Source, scratch: Path, advance: Advance
) -> Parsed:
    _require_in_reach([source])
    _make_scratch(scratch)
    return read(lambda size: advance(size / max(source.size, 1)))


def _make_scratch(scratch: Path) -> None:
    """A worker on another host does not have the sender's."""
    scratch.mkdir(0o700, parents=True, exist_ok=True)


def _require_in_reach(sources: list[Source]) -> None:
    for source in sources:
        if not os.access(source.stored, os.F_OK):
            raise InputError(
                f"{source} is gone, or a worker cannot see it at {source.stored}. Workers need the "
                "same paths, and for frames and archives the same temporary folder (TMPDIR, now "
                f"{tempfile.gettempdir()})"
            )
