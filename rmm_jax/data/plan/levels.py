"""The plan for price levels: from what each file holds to the messages that are played."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import polars as pl

from rmm_jax.data import zones
from rmm_jax.data.instruments import Instrument
from rmm_jax.data.levels import merging
from rmm_jax.data.levels.cache import Parsed
from rmm_jax.data.levels.messages import Batch, Met, Reader, Style
from rmm_jax.data.levels.parts import Part, Selection, Snapshot, Track
from rmm_jax.data.levels.play import venue_of
from rmm_jax.data.levels.runs import BOOK, TRADES, dates_of, joined
from rmm_jax.data.plan import choosing, joining, layouts, snapshots
from rmm_jax.data.plan.entries import NOTHING, Entry, Plan
from rmm_jax.data.plan.files import LevelFile
from rmm_jax.data.request import Request, date_label
from rmm_jax.data.tape import SECOND
from rmm_jax.data.times import UNDATED, written_out
from rmm_jax.data.units import Sample, counted_sizes, fitted_units
from rmm_jax.support.errors import InputError, listed
from rmm_jax.support.progress import Advance

NO_TRADES = "the files have no trades"
_NEAR = 60 * SECOND


class Chosen(NamedTuple):
    selection: Selection
    instrument: Instrument


def parsers_of(files: list[LevelFile], request: Request) -> list[Callable[[Advance], Parsed]]:
    """Each reads one of the files, onto the tape's clock."""
    zone = zones.checked_zone(request.market.zone)
    clock = _clock_of_the_tape(files, zone)
    parsers: list[Callable[[Advance], Parsed]] = []
    for file in files:
        # Where nothing says what zone some times are in, all are taken as they stand.
        its_zone = zones.UTC if file.zone else zone
        move = (its_zone, clock) if zone and its_zone != clock else None
        read = file.read if move is None else _moved(file.read, *move, str(file.entry.source))
        options = file.entry.format, file.options, move
        parsers.append(functools.partial(Parsed, file.entry.source, read, options, request.scratch))
    return parsers


def parts_of(
    files: list[LevelFile], request: Request, plan: Plan, ready: list[Parsed] | None = None
) -> dict[Part, LevelFile]:
    """Reads each file, unless they are `ready`, and completes its line."""
    plan.zone = _clock_of_the_tape(files, zones.checked_zone(request.market.zone))
    parts: dict[Part, LevelFile] = {}
    for number, (file, parse) in enumerate(zip(files, parsers_of(files, request), strict=True)):
        try:
            parsed = parse(request.advance) if ready is None else ready[number]
        except InputError as error:
            plan.refuse(file.entry, error)
            continue
        request.seen |= parsed.met.instruments
        streams: dict[object, Part] = {}
        for run in parsed.runs:
            # The length of lists may differ from run to run of one stream.
            key = run.stream._replace(depth=0)
            streams.setdefault(key, Part(parsed, [])).runs.append(run)
        _describe(file.entry, parsed.met, list(streams.values()))
        parts |= dict.fromkeys(streams.values(), file)
    return parts


def _clock_of_the_tape(files: list[LevelFile], zone: str) -> str:
    """The book's own: UTC if its times name a zone, unless that is the zone that was given."""
    named = {file.zone for file in files if file.has_a_book}
    named = named or {file.zone for file in files}  # a leader may have trades alone
    return zone if "" in named or zone in named else zones.UTC


def _moved(read: Reader, source_zone: str, zone: str, name: str) -> Reader:
    def move(times: pl.Series) -> pl.Series:
        values = times.to_numpy()
        utc = zones.to_utc(values, source_zone, name) if source_zone != zones.UTC else values
        local = zones.from_utc(utc, zone)
        zones.to_utc(local, zone, name)  # which refuses an hour that would come twice
        return pl.Series(times.name, local).zip_with(times >= UNDATED, times)

    def moved(met: Met, advance: Advance) -> Iterator[Batch]:
        for stream, frame in read(met, advance):
            clocks = [frame[clock] for clock in ("time", "received") if clock in frame]
            yield Batch(stream, frame.with_columns(map(move, clocks)))

    return moved


def _describe(entry: Entry, met: Met, parts: list[Part]) -> None:
    roles = set()
    for part in parts:
        roles |= {"snapshot"} if part.stream.style == Style.SNAPSHOTS else set(part.stretches)
    if BOOK in roles:
        roles.discard("snapshot")
    entry.holds = " and ".join(sorted(roles)) or NOTHING
    entry.instrument = listed(sorted(map(str, met.instruments)))
    timed = [part for part in parts if part.order[0]]
    if timed:
        entry.span = min(part.order[0] for part in timed), max(part.order[1] for part in timed)
    has_receipts = "received" in entry.columns or any(r.has_receipts for p in parts for r in p.runs)
    if not entry.clocks:
        entry.clocks = ["venue", "receipt"] if has_receipts else ["venue"]
    unused = [f"{count:,} {what}" for what, count in sorted(met.unused.items())]
    if parts and unused:
        entry.notes.append(f"not used: {listed(unused)}")
    elif not (parts or met.instruments):
        entry.unused = f"it has only {listed(unused)}" if unused else "it has no rows"
        entry.is_understood = False


def choose(files: dict[Part, LevelFile], request: Request, plan: Plan) -> Chosen:
    """The books and trades to play. It sets the request's units, and tells the plan of the rest."""
    if plan.refusals:
        raise InputError(plan.refusals[0])
    if not files and request.wanted.text and request.seen:
        raise choosing.nothing_matches(request.wanted, request.seen)
    if not files:
        raise plan.lacks("the files have no order flow in a known form")
    parts = choosing.wanted_parts(list(files), request.seen, request.wanted)
    instrument = choosing.one_instrument(parts, request.wanted)
    for entry in {file.entry for file in files.values()} - {files[part].entry for part in parts}:
        entry.unused, entry.is_expected = f"it is not of {request.wanted.text}", True
    books, trades, lone_snapshots = _by_role(parts, files)
    if not books:
        raise _no_book(plan, trades, lone_snapshots, files)
    _refuse_doubtful_books(books, files)

    copies: joining.Copies = []
    tracks = joining.tracks_of(books, copies)
    used_snapshots = _attach_snapshots(tracks, lone_snapshots, instrument, list(files))
    tracks = _with_a_start(tracks, lone_snapshots, plan)
    dates = _wanted_dates(request, tracks[0])
    tracks = joining.fullest_first(tracks, dates)
    selection = Selection(tracks, trades, joining.join_trades(trades, copies))
    _require_trades(selection, plan)
    if warning := joining.missing_single_trades(trades):
        plan.warn(warning)

    request.units = fitted_units(
        str(tracks[0]), _samples(selection, used_snapshots), request.units, dates
    )
    _tell_what_is_not_played(
        selection,
        used_snapshots,
        copies,
        {p: files[p] for p in (*books, *trades, *lone_snapshots)},
        plan,
    )
    _tell_of_days_with_no_book(selection, request, plan)
    all_dates = [date for track in tracks for date in track.dates]
    plan.dates = date_label(min(all_dates)), date_label(max(all_dates))
    return Chosen(selection, instrument)


def _by_role(
    parts: list[Part], files: dict[Part, LevelFile]
) -> tuple[list[Part], list[Part], list[Part]]:
    """Books, trades and lone snapshots. With no changes to start, snapshots become books."""
    lone_snapshots = [part for part in parts if part.stream.style == Style.SNAPSHOTS]
    books = [part for part in parts if BOOK in part.stretches and part not in lone_snapshots]
    books = [part for part in books if files[part].holds != TRADES]
    trades = [part for part in parts if TRADES in part.stretches and files[part].holds != BOOK]
    if not any(part.stream.style in (Style.NUMBERED, Style.CHANGES) for part in books):
        for part in filter(snapshots.can_be_views, list(lone_snapshots)):
            books.append(snapshots.as_views(part))
            files[books[-1]] = files[part]
            files[part].entry.holds = files[part].entry.holds.replace("snapshot", BOOK)
            lone_snapshots.remove(part)
    return books, trades, lone_snapshots


def _samples(selection: Selection, used_snapshots: list[Snapshot]) -> list[Sample]:
    """Of all that is played. The usual trade is found among trades that each count once."""
    parts = {part for track in selection.tracks for part in track.parts} | set(selection.trades)
    runs = [run for part in sorted(parts, key=lambda part: part.order) for run in part.runs]
    runs += {id(snapshot.run): snapshot.run for snapshot in used_snapshots}.values()
    if not any(part.excluded[TRADES] or part.runs[0].ids for part in selection.trades):
        return [run.sample for run in runs]
    samples = [run.sample._replace(trades=[]) for run in runs]
    begins = min(track.stretches[0][0] for track in selection.tracks) // SECOND * SECOND
    merged = merging.merged(selection.trades, lambda part, run: part.load(run, {TRADES}))
    for trades in merging.each_trade_once(merged, by_id=False):
        sizes = trades.filter(pl.col("size") > 0, pl.col("time") >= begins)["size"]
        samples.append(Sample([], 0, 0, counted_sizes(sizes.to_numpy())))
    return samples


def _no_book(
    plan: Plan, trades: list[Part], lone_snapshots: list[Part], files: dict[Part, LevelFile]
) -> InputError:
    if not trades:
        return plan.lacks(f"{lone_snapshots[0]} has a snapshot, but no file has the changes to it")
    unused = "".join(f" ({note})" for note in files[trades[0]].entry.notes if "not used" in note)
    return plan.lacks(f"{trades[0]} has trades but no book{unused}; add the file of its quotes")


def _refuse_doubtful_books(books: list[Part], files: dict[Part, LevelFile]) -> None:
    """A table with sides of bid and ask is the book if no other is. Else it may be trades."""
    for part in books:
        if not files[part].could_be_trades:
            continue
        for other in books:
            is_sure = not files[other].could_be_trades
            if is_sure and dates_of(part.stretches[BOOK]) & dates_of(other.stretches[BOOK]):
                raise InputError(
                    f"{part} has sides of bid and ask, so it may be a book, as {other} is, or "
                    f"trades; choose with --holds {part}=book or --holds {part}=trades"
                )


def _attach_snapshots(
    tracks: list[Track], lone_snapshots: list[Part], instrument: Instrument, everything: list[Part]
) -> list[Snapshot]:
    found = [snapshot for part in lone_snapshots for snapshot in snapshots.snapshots_in(part)]
    numbered = [snapshot for snapshot in found if snapshot.part.stream.recorded]
    streams = [part for part in everything if part.stream.style == Style.NUMBERED]
    numbered = snapshots.of_the_symbol(numbered, instrument.symbol, streams)
    used = []
    for track in tracks:
        if track.style == Style.NUMBERED:
            track.snapshots = numbered
            used += numbered
        elif track.style == Style.CHANGES:
            unnumbered = [snapshot for snapshot in found if not snapshot.part.stream.recorded]
            snapshots.open_the_next_files(unnumbered, track.parts)
            used += [part.opening for part in track.parts if part.opening]
    return used


def _with_a_start(tracks: list[Track], lone_snapshots: list[Part], plan: Plan) -> list[Track]:
    """Numbered changes are nothing without a snapshot. Others can start from an empty book."""
    for track in tracks:
        if track.has_snapshot or track.style in (Style.VIEWS, Style.LISTS):
            continue
        if track.style != Style.NUMBERED:
            if not track.parts[0].stream.publisher:
                plan.more_warnings.append(
                    f"{track} has no snapshot, so its book starts empty. It is too thin, and "
                    "fills too easy, until each level has changed"
                )
            continue
        if lone_snapshots:
            numbers = sorted(
                s.number for part in lone_snapshots for s in snapshots.snapshots_in(part)
            )
            first = min(run.updates[0] for run in track.runs if run.updates) + 1
            raise InputError(
                f"no snapshot meets the changes in {track}: they begin at update {first}, and the "
                f"snapshots end at {listed(list(map(str, numbers)), most=4)}. There is a gap "
                "between them, or the snapshots are another symbol's"
            )
        raise plan.lacks(
            f"{track} has changes to a book, but no snapshot for them to change; add the file "
            "that has one"
        )
    return tracks


def _wanted_dates(request: Request, track: Track) -> range | None:
    """The calendar dates that the wanted trading days touch, in days since 1970."""
    if request.dates is None:
        return None
    first, last = pl.Series(request.dates).str.to_date().cast(pl.Int64)
    if venue_of(track) is not None:  # its day may begin the evening before, or end the next morning
        return range(first - 1, last + 2)
    if request.hours.turn > 0:
        return range(first, last + 2)
    return range(first, last + 1)


def _require_trades(selection: Selection, plan: Plan) -> None:
    plan.has_trades = bool(selection.trades)
    book = joined([span for track in selection.tracks for span in track.stretches])
    if not selection.trades:
        strange = [entry for entry in plan.entries if not entry.is_understood]
        if any(map(_may_hold_trades, strange)):
            raise plan.lacks("there is a book but no trades")
        names = listed([str(entry.source) for entry in strange], most=4)
        plan.warn(
            f"{NO_TRADES}, so only a price that moves through a quote fills it"
            + (f"; could not understand {names}" if strange else "")
        )
        return
    trades = joined([span for part in selection.trades for span in part.stretches[TRADES]])
    for of_the_book, of_the_trades in itertools.product(book, trades):
        if max(of_the_book[0], of_the_trades[0]) < min(of_the_book[1], of_the_trades[1]) + _NEAR:
            return
    times = map(written_out, (trades[0][0], trades[-1][1], book[0][0], book[-1][1]))
    raise plan.lacks(
        "the trades run from {} to {}, and the book from {} to {}, with no time in common; if "
        "they are on two clocks, give --zone".format(*times)
    )


def _may_hold_trades(entry: Entry) -> bool:
    has_prices = any("price" in name.lower() for name in entry.strange_columns)
    return has_prices or layouts.says_its_name(entry.source) == TRADES


def _tell_what_is_not_played(
    selection: Selection,
    used_snapshots: list[Snapshot],
    copies: joining.Copies,
    files: dict[Part, LevelFile],
    plan: Plan,
) -> None:
    played = {part for track in selection.tracks for part in track.parts}
    played |= {*selection.trades, *(snapshot.part for snapshot in used_snapshots)}
    entries = {files[part].entry for part in played}
    for part, file in files.items():
        is_snapshot = part.stream.style == Style.SNAPSHOTS
        if file.entry not in entries:
            why = (
                "its snapshot starts no changes"
                if is_snapshot
                else "another file has a fuller book, or far more of its days"
            )
            file.entry.unused = why
    covered: set[int] = set()
    for track in selection.tracks:
        for part in track.parts:
            if dates_of(part.stretches[BOOK]) & covered:
                files[part].entry.notes.append("on days that a fuller book has, that one is used")
            if dates_of(part.stretches[BOOK]) & track.brief_dates:
                files[part].entry.notes.append("on days of which it has little, another is used")
        covered |= track.dates - track.brief_dates
    overlapping = [(part, other, span) for part, other, span in copies if part in played]
    if overlapping:
        part, other, span = overlapping[0]
        more = f", and {len(overlapping) - 1} more such overlap(s)" if len(overlapping) > 1 else ""
        first, last = map(written_out, span)
        plan.more_warnings.append(
            f"skipped {part} from {first} to {last}, which {other} has too{more}"
        )


def _tell_of_days_with_no_book(selection: Selection, request: Request, plan: Plan) -> None:
    dates = {date for part in selection.trades for date in dates_of(part.stretches[TRADES])}
    dates -= {date for track in selection.tracks for date in track.dates}
    if labels := sorted(filter(request.wants, map(date_label, dates))):
        plan.more_warnings.append(
            f"there are trades but no book on {listed(labels, most=3)}, which is left out"
        )
