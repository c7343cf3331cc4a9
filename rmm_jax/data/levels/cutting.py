"""Cutting a feed of price levels into stretches of days that can each be read alone.

A stretch first plays the book from the last snapshot before it. The cuts depend only on the
files, and never on how many workers there are.
"""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from rmm_jax.data.levels.messages import Style
from rmm_jax.data.levels.parts import FOREVER, Part, Selection, Track
from rmm_jax.data.levels.play import VIEWS, WARM_UP_MESSAGES, venue_of
from rmm_jax.data.levels.runs import BOOK, Span
from rmm_jax.data.request import Request
from rmm_jax.data.stream import LONGEST_SILENCE
from rmm_jax.data.tape import ASK, BID, DAY, SECOND
from rmm_jax.data.venues import trading_day

# Costs are in messages. A warm-up is worth it if it is short, or a small share of its stretch.
_COST_OF_A_DAY, _SHORT_WARM_UP, _SMALL_SHARE = 20_000, 100_000, 1 / 8
_ONE_SNAPSHOT = SECOND // 1000  # rows that are further apart belong to two


class Cut(NamedTuple):
    selection: Selection  # only what these days need
    span: Span  # they begin at its first time or later, and before its last
    days: int
    most_messages: int  # in one of them, roughly


class _Day(NamedTuple):
    label: str
    start: int  # the end of the day before it that has a book
    end: int
    messages: int


class _Run(NamedTuple):
    first: int
    last: int
    rows: int


def cuts_of(selection: Selection, request: Request) -> list[Cut]:
    """In order of time. Together they have every wanted day."""
    track = selection.tracks[0]
    days = [day for day in _days(track, request.hours.turn) if request.wants(day.label)]
    if len(selection.tracks) > 1 or not _is_uniform(track):
        most = max((day.messages for day in days), default=0)
        return [Cut(selection, (0, FOREVER), max(len(days), 1), most)]

    if not days:
        return []

    book = _Book(track)
    groups = [[days[0]]]
    for day in days[1:]:
        so_far = sum(earlier.messages + _COST_OF_A_DAY for earlier in groups[-1])
        if book.cost_of_warming_up(day.start) <= max(_SHORT_WARM_UP, _SMALL_SHARE * so_far):
            groups.append([])
        groups[-1].append(day)
    cuts = []
    for group in groups:
        span = group[0].start, group[-1].end
        needed = _narrowed(selection, book.warm_up_from(span[0]), span[1])
        cuts.append(Cut(needed, span, len(group), max(day.messages for day in group)))
    return cuts


def _days(track: Track, turn: int) -> Iterator[_Day]:
    venue, runs, start = venue_of(track), _runs_of(track), 0
    for first, last in track.stretches:
        while (now := max(first, start)) <= last:
            day = trading_day(venue, now // SECOND, turn)
            end = (day.date * DAY + day.end) * SECOND
            yield _Day(day.label, start, end, _messages_within(runs, start, end))
            start = end


def _runs_of(track: Track) -> list[_Run]:
    return sorted(_Run(run.first, run.last, run.rows) for run in track.runs)


def _messages_within(runs: list[_Run], start: int, end: int) -> int:
    """As if each run's were spread evenly over its time."""
    messages = 0
    for run in runs:
        first, last = run.first, run.last + 1
        if first < end and last > start:
            messages += run.rows * (min(last, end) - max(first, start)) // (last - first)
    return messages


def _is_uniform(track: Track) -> bool:
    """Any of its files is read alone as it is among the others."""
    kinds = {(p.stream.depth, p.stream.in_order, p.stream.publisher) for p in track.parts}
    has_both_sides = all({BID, ASK} <= {s for r in p.runs for s in r.sides} for p in track.parts)
    return len(kinds) == 1 and has_both_sides


class _Book:
    """Where a track can be entered."""

    def __init__(self, track: Track) -> None:
        self._is_of_views = track.style in VIEWS
        self._runs = _runs_of(track)
        self._openings = [
            _Run(part.runs[0].first, part.runs[0].last, 0)
            for before, part in itertools.pairwise(track.parts)
            if _opens_with_a_snapshot(part, before, track)
        ]

    def warm_up_from(self, start: int) -> int:
        """The time from which to read, so that the book is right at `start`."""
        if not self._is_of_views:
            return max((run.first for run in self._openings if run.last < start), default=0)
        messages = 0
        for run in reversed(self._runs):
            if run.last < start:  # of one that runs on, it is not known how much comes before
                messages += run.rows
            if messages >= WARM_UP_MESSAGES:
                return run.first
        return 0

    def cost_of_warming_up(self, start: int) -> int:
        since = self.warm_up_from(start)
        runs = [run for run in self._runs if run.last >= since and run.first < start]
        dates = {time // (DAY * SECOND) for run in runs for time in (run.first, run.last)}
        messages = _messages_within(runs, since, start)
        if self._is_of_views:
            messages = min(messages, 2 * WARM_UP_MESSAGES)
        return messages + _COST_OF_A_DAY * len(dates)


def _opens_with_a_snapshot(part: Part, before: Part, track: Track) -> bool:
    first, last_before = part.runs[0], before.runs[-1]
    if part.excluded[BOOK] or _last(before) > max(first.first, part.floor):
        return False  # another file has these hours too
    if last_before.has_snapshot and first.first - last_before.last <= _ONE_SNAPSHOT:
        return False  # the file may begin in the middle of one
    if track.style == Style.NUMBERED and first.updates:
        after, last = first.updates
        if any(after <= snapshot.number < last for snapshot in track.snapshots):
            return True
    return first.has_snapshot or part.opening is not None


def _narrowed(selection: Selection, since: int, end: int) -> Selection:
    """Also the book's next file, which shows whether the feed ran through the last day's end."""
    (track,) = selection.tracks
    until = end + LONGEST_SILENCE  # later messages cannot show that the feed ran on
    books = [part for part in track.parts if _last(part) >= since and _first(part) <= until]
    if all(_last(part) < end for part in books):
        books += [part for part in track.parts if _first(part) > until][:1]
    if track.style not in VIEWS:
        # The snapshot at `since` replaces whatever the tail of the file before it would do.
        books = [part for part in books if _first(part) >= since]
        if track.has_snapshot and not replace(track, parts=books).has_snapshot:
            return selection  # or else they would be played from an empty book

    # A table that has both keeps its trades, even if it is that next file.
    trades = [part for part in selection.trades if _first(part) <= until or part in books]
    trades = [part for part in trades if _last(part) >= since]
    narrow = {part: _from_time(part, since) for part in (*books, *trades)}
    track = replace(track, parts=[narrow[part] for part in books])
    return selection._replace(tracks=[track], trades=[narrow[part] for part in trades])


def _first(part: Part) -> int:
    return part.order[0]


def _last(part: Part) -> int:
    return part.order[1]


def _from_time(part: Part, since: int) -> Part:
    later = copy.copy(part)  # with its stream and its order, which are of the whole file
    later.runs = [run for run in part.runs if run.last >= since]
    return later
