"""A walk over the days of one instrument or many, with the work spread over workers.

Files are recognised, parsed and planned for every instrument first, so that bad input is refused
before any long work. That cuts each into legs: a day, or a run of days that share a snapshot. A
worker reads a leg, plays it, and sends back its days' small results.
"""

import itertools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from rmm_jax.backtesting.days import Visit, Walk, concluded, visit
from rmm_jax.backtesting.kept import Kept
from rmm_jax.config.checks import refuse_counterparts
from rmm_jax.config.loading import for_instrument
from rmm_jax.config.schema import Config, Signal
from rmm_jax.data import legs
from rmm_jax.data.checks import CheckedDay, Checker
from rmm_jax.data.days import MAX_DAYS, cut_to, in_units, inferred, nothing_in
from rmm_jax.data.hours import checked_hours
from rmm_jax.data.identity import Days, Known
from rmm_jax.data.instruments import Wanted
from rmm_jax.data.legs import Leg, LegFindings, Route
from rmm_jax.data.options import Asked
from rmm_jax.data.plan.files import Paths
from rmm_jax.data.portfolio import ALONE, holdings, with_its_holds
from rmm_jax.data.request import Request, units_of
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import Units
from rmm_jax.markets.recorded.days import Beside, Day, DayReader, Tally, read_beside
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import cursors_at
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import InputError, NoSuchDays, SeveralInstruments, suggestion
from rmm_jax.support.messages import Message, about, held_messages, tell
from rmm_jax.support.progress import Advance, silent
from rmm_jax.support.shipping import WithCode
from rmm_jax.support.workers import Job, Workers

_T = TypeVar("_T")
Work = Callable[[DayReader, Day, Advance], _T]  # it tells of each share of the day that is done
_READING = 0.4  # of a leg's time, for the progress bar
_log = logging.getLogger(__name__)


@dataclass
class Member:
    """One instrument of a portfolio, or one alone."""

    name: str
    asked: Asked
    files: list[Source]
    request: Request
    beside: Beside = field(init=False)  # this and the rest are filled in by `plan`
    route: Route = field(init=False)
    spread: float | None = None  # in ticks: the median at the first day's decisions


class _PlayedDay(NamedTuple):
    """One day of a leg."""

    visit: Visit[Any]
    tally: Tally
    messages: list[Message]
    units: Units
    checked: CheckedDay
    known: Known | None  # of single orders, by which a copy under another date is found
    cut: str  # a note, if the book had more levels than were kept


class _PlayedLeg(NamedTuple):
    days: list[_PlayedDay]
    findings: LegFindings
    found: int  # how many of its days an earlier run had kept


@contextmanager
def members_of(
    paths: Paths, asked: Asked, own: Mapping[str, Mapping[str, Any]], workers: Workers
) -> Iterator[list[Member]]:
    """`own` has the settings that are for one instrument, by its name."""
    with workers.scratch() as scratch:
        try:
            general = _request(asked, "", scratch)
            found = holdings(paths, asked.symbol, general, workers, asked.progress)
            settings = _by_instrument(own, list(found))
            asks, requests = {}, {}
            for name, holding in found.items():
                with about(name):
                    asks[name] = _asked_of(asked, settings[name])
                symbol = settings[name].get("market.symbol", holding.symbol)
                requests[name] = _request(asks[name], symbol, scratch)
            requests = with_its_holds(requests, found)
            yield [Member(name, asks[name], found[name].files, requests[name]) for name in found]
        except SeveralInstruments as error:
            raise InputError(f"{error}, or play each with --symbol all") from None


def for_each_config(
    members: list[Member], make: Callable[[Config], _T], digest_of: Callable[..., str]
) -> dict[str, WithCode[_T]]:
    """By instrument: what depends on its settings, as the policy `glft:1e-3` does."""
    made: dict[Config, WithCode[_T]] = {}
    for member in members:
        config = member.asked.config
        if config not in made:
            with about(member.name if made else ALONE):
                made[config] = WithCode(make(config), partial(digest_of, config=config))
    return {member.name: made[member.asked.config] for member in members}


def plan(members: list[Member], workers: Workers, needs_spreads: bool) -> None:
    """Reads all that must be known before any day is played."""
    progress, tables = members[0].asked.progress, dict[Any, Beside]()
    for member in members:
        config = member.asked.config
        market = config.market
        reading = market.columns, market.zone, market.dates, market.max_silence_seconds
        same_tables = config.signal.sources, reading
        if same_tables not in tables:
            with about(member.name if tables else ALONE):
                tables[same_tables] = read_beside(member.asked, workers)
        member.beside = tables[same_tables]

    size = sum(file.size for member in members for file in member.files)
    with progress("reading", size, "bytes") as advance:
        jobs = [Job(partial(legs.opened, m.files, m.request), name=m.name) for m in members]
        opened = list(workers.results(jobs, advance))
        parsers = [legs.parsers(files) for files in opened]
        parsing = [
            Job(parse, source.size, legs.BYTES_TO_PARSE, member.name)
            for member, its_parsers in zip(members, parsers, strict=True)
            for source, parse in its_parsers
        ]
        parsed = iter(list(workers.results(parsing, advance)))
        routing = []
        for member, files, its_parsers in zip(members, opened, parsers, strict=True):
            its_files = [next(parsed) for _ in its_parsers]
            work = partial(legs.routed, files, its_files, is_whole=not member.beside.has_dates)
            routing.append(Job(work, name=member.name))
        for member, route in zip(members, workers.results(routing, advance), strict=True):
            member.route = route
        _look_at_first_days(members, workers, needs_spreads, advance)


def walk(
    members: list[Member],
    works: Sequence[Work[_T]],
    workers: Workers,
    kept: list[Kept] | None = None,
    on_arrival: Callable[[str, _T], _T] = lambda instrument, outcome: outcome,
) -> dict[str, Walk[_T]]:
    """Does each instrument's work on each of its days. `kept` days are not played again.

    An instrument that has none of the dates asked for is left out, unless all are so.
    """
    jobs = []
    for number, (member, work) in enumerate(zip(members, works, strict=True)):
        asked, its_kept = _to_send(member.asked), kept[number] if kept else None
        for leg in member.route.legs:
            play_leg = partial(
                _play_leg, leg, asked, member.beside.around(leg.span), work, its_kept
            )
            jobs.append(Job(play_leg, leg.days, leg.memory, member.name))

    walks, found, absent = {}, 0, []
    with members[0].asked.progress("playing", sum(int(j.size) for j in jobs), "days") as advance:
        results = workers.results(jobs, advance)
        for member in members:
            collector = _Collector(member, partial(on_arrival, member.name))
            for played_leg in itertools.islice(results, len(member.route.legs)):
                found += played_leg.found
                with about(member.name):
                    collector.add(played_leg)
            with about(member.name):
                try:
                    walks[member.name] = collector.close()
                except NoSuchDays as error:
                    absent.append((member.name, error))
    for name, refusal in absent:
        with about(name):
            if not walks:
                raise refusal
            _log.warning("it is left out, since %s", refusal)
    if found:
        _log.info("%s day(s) were kept by an earlier run, and not played again", f"{found:,}")
    return walks


def _asked_of(asked: Asked, own: Mapping[str, Any]) -> Asked:
    config, hours = for_instrument(asked.config, own), asked.hours
    refuse_counterparts(config, "recorded")
    if own.get("market.hours"):
        start, end = config.market.hours
        hours = checked_hours(start, end, hours.episode_seconds or "day")
    return asked._replace(config=config, hours=hours)


def _request(asked: Asked, symbol: str, scratch: Path) -> Request:
    wanted, config = Wanted(symbol.strip().upper()), asked.config
    return Request(config.market, units_of(config), scratch, wanted, hours=asked.hours)


def _by_instrument(
    own: Mapping[str, Mapping[str, Any]], names: list[str]
) -> dict[str, dict[str, Any]]:
    settings: dict[str, dict[str, Any]] = {name: {} for name in names}
    spellings = {name.casefold(): name for name in names}
    for name, its_settings in own.items():
        if name.casefold() not in spellings:
            key = f"{name}.{next(iter(its_settings))}"
            if names == [ALONE]:
                raise InputError(f"unknown setting {key!r}, and no instrument is called {name}")
            raise InputError(f"{key}: no instrument is called {name}; {suggestion(name, names)}")
        settings[spellings[name.casefold()]] |= its_settings
    return settings


def _to_send(asked: Asked) -> Asked:
    """Without the progress bar, and the tables that have been read already."""
    return asked._replace(progress=silent, frames={}, latency=None)


def _look_at_first_days(
    members: list[Member], workers: Workers, needs_spreads: bool, advance: Advance
) -> None:
    """For a lot that is given in money, and for parameters in spreads."""
    looking = [m for m in members if needs_spreads or m.asked.config.maker.lot_value]
    jobs = []
    for member in looking:
        its_legs, latency = member.route.legs, Beside(latency=member.beside.latency)
        look = partial(_first_day, its_legs, _to_send(member.asked), latency)
        jobs.append(Job(look, 0, max((leg.memory for leg in its_legs), default=0), member.name))
    for member, (config, spread) in zip(looking, workers.results(jobs, advance), strict=True):
        member.asked, member.spread = member.asked._replace(config=config), spread
        if needs_spreads and member.route.legs:
            with about(member.name):
                _log.info("the median spread at the first day's decisions is %g tick(s)", spread)


def _first_day(
    its_legs: list[Leg], asked: Asked, beside: Beside, advance: Advance
) -> tuple[Config, float]:
    """The settings with the lot that it gives, and its median spread."""
    reader = DayReader(asked._replace(config=replace(asked.config, signal=Signal())), beside)
    for leg in its_legs:
        for tape in leg.tapes(LegFindings(), lambda share: advance(0)):
            day, spreads = reader.day_of(tape), []
            for piece in reader.pieces(day):
                times = schedule_of(piece, reader.config.maker)
                cursors = cursors_at(piece.time, times.decision[times.real])
                cursors = cursors[piece.is_open[cursors]]
                spreads += (piece.events.best_ask - piece.events.best_bid)[cursors].tolist()
            if spreads:
                return reader.with_its_lot(asked.config), float(np.median(spreads))
    return asked.config, 1.0  # nothing is ever quoted, or the walk will say why nothing is played


@in_32_bits
def _play_leg(
    leg: Leg, asked: Asked, beside: Beside, work: Work[Any], kept: Kept | None, advance: Advance
) -> _PlayedLeg:
    """Reads a leg, and does the work on each of its days."""
    if kept is not None:
        kept = kept.within(*leg.contents(), beside.digest(leg.span))
        if (finished := kept.get("all")) is not None:
            count, findings = finished
            earlier = [kept.get(number) for number in range(count)]
            if all(day is not None for day in earlier):
                return _PlayedLeg(earlier, findings, count)

    def advance_by_a_day(share: float) -> None:
        advance((1 - _READING) * share / leg.days)

    days: list[_PlayedDay] = []
    reader, findings, found = DayReader(asked, beside), LegFindings(), 0
    for tape in leg.tapes(findings, lambda share: advance(_READING * share)):
        played = None if kept is None else kept.get(len(days))
        found += played is not None
        reader.tally = Tally()
        with held_messages() as messages:
            day = reader.day_of(tape)
            if played is None:
                seen = visit(day, reader.config, work(reader, day, advance_by_a_day))
                cut = cut_to(tape) if tape.books.is_cut else ""
                checked, known = (
                    findings.checker.days[-1],
                    next(reversed(findings.days.known), None),
                )
                played = _PlayedDay(seen, reader.tally, messages, tape.units, checked, known, cut)
                if kept is not None:
                    kept.put(len(days), played)
        days.append(played)
        del tape, day  # or two days would be in memory while the next is read
    if kept is not None:
        kept.put("all", (len(days), findings))
    return _PlayedLeg(days, findings, found)


class _Collector(Generic[_T]):
    """Takes one instrument's legs in order, and checks their days against each other."""

    def __init__(self, member: Member, on_arrival: Callable[[_T], _T]) -> None:
        self._on_arrival = on_arrival
        self._config, self._route = member.asked.config, member.route
        self._checker, self._known, self._tally = Checker(), Days(), Tally()
        self._visits: list[Visit[_T]] = []
        self._units: Units | None = None
        self._told: set[Message] = set()

    def add(self, played_leg: _PlayedLeg) -> None:
        findings, plan = played_leg.findings, self._route.plan
        self._route.request.seen |= findings.seen
        plan.dates = plan.dates or findings.dates
        plan.more_warnings += findings.warnings
        for played in played_leg.days:
            if self._units is None:
                self._units = played.units
                self._warn(plan.warnings())
                by_level = played.visit.described["by_level"]
                self._note([*plan.notes(), *inferred(played.units, by_level, self._config)])
            if played.known and (first := self._known.repeats(played.known)):
                name = played.visit.described["file"]
                plan.warn(f"skipped {name}: it is the same day as {first}")
                continue
            self._checker.add(played.checked)
            self._note([played.cut] if played.cut else [])
            self._tell(played.messages)
            self._tally.add(played.tally)
            self._visits.append(
                played.visit._replace(outcome=self._on_arrival(played.visit.outcome))
            )
        if len(self._visits) > MAX_DAYS:
            raise InputError(f"the files hold more days than the limit of {MAX_DAYS:,}")

    def close(self) -> Walk[_T]:
        request, plan, _ = self._route
        if self._units is None:
            raise nothing_in(request, plan, [])
        self._warn([*plan.warnings(), *self._checker.warnings()])
        config = in_units(self._config, self._units)
        self._tally.refuse_if_empty(config)
        return concluded(self._visits, self._tally, config)

    def _warn(self, texts: list[str]) -> None:
        self._tell([Message(logging.WARNING, text) for text in texts])

    def _note(self, texts: list[str]) -> None:
        self._tell([Message(logging.INFO, text) for text in texts])

    def _tell(self, messages: list[Message]) -> None:
        tell(message for message in messages if message not in self._told)
        self._told.update(messages)
