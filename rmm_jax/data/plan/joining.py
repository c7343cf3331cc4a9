"""Joining one instrument's parts into books and trades, with no row twice and none lost."""

import itertools
from collections.abc import Container

from rmm_jax.data.levels.messages import Style, Trades
from rmm_jax.data.levels.parts import Part, Track
from rmm_jax.data.levels.runs import BOOK, TRADES, Span, dates_of
from rmm_jax.data.plan import overlaps
from rmm_jax.data.plan.overlaps import Overlap, Verdict
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.data.times import written_out
from rmm_jax.support.errors import InputError

Copies = list[tuple[Part, Part, Span]]  # a part, another that has the same, and when
_NEARLY_ALL = 0.98
_VIEWS = (Style.VIEWS, Style.LISTS)


def tracks_of(books: list[Part], copies: Copies) -> list[Track]:
    """Each part follows on in the first track that it fits."""
    tracks: list[Track] = []
    for part in sorted(books, key=lambda part: (part.order[0], -part.order[1], -part.rows)):
        for track in tracks:
            if _are_alike(track, part) and _join(track, part, copies):
                break
        else:
            tracks.append(Track([part]))
    for track in tracks:
        track.parts.sort(key=lambda part: part.order)
    return tracks


def _are_alike(track: Track, part: Part) -> bool:
    if track.style != part.stream.style:
        return False
    if track.depth == part.stream.depth:
        return True
    # A thin stretch of a book has shorter lists, and is still the same feed.
    same_day = track.dates & dates_of(part.stretches[BOOK])
    is_apart = all(
        o.is_brief for other in track.parts for o in overlaps.overlaps(other, part, BOOK)
    )
    return track.style == Style.LISTS and bool(same_day) and is_apart


def _join(track: Track, part: Part, copies: Copies) -> bool:
    """Whether it could. Changes cannot be taken now from one feed and now from another."""
    verdicts = []
    for other in track.parts:
        if not _sides(other) & _sides(part) and track.style == Style.VIEWS:
            continue  # one has the bids, and the other the asks
        for overlap in overlaps.overlaps(other, part, BOOK):
            verdict = overlaps.compare_rows(overlap)
            if verdict == Verdict.DIFFERENT and track.style not in _VIEWS:
                return False
            if verdict == Verdict.DIFFERENT:
                verdict = _fuller_view(overlap)
            verdicts.append((overlap, verdict))
    for overlap, verdict in verdicts:
        _settle(overlap, verdict, copies)
    track.parts.append(part)
    return True


def _sides(part: Part) -> set[int]:
    return {side for run in part.runs for side in run.sides}


def _fuller_view(overlap: Overlap) -> Verdict:
    first, second = (Track([Part(part.file, part.runs)]) for part in overlap.parts)
    if not all(overlaps.books_agree(first, second, [overlap.span])):
        raise disagreement(overlap, "books")
    counts = [(one.height, other.height) for one, other in overlap.rows()]
    in_first, in_second = map(sum, zip(*counts, strict=True))
    return Verdict.FIRST_HAS_ALL if in_first >= in_second else Verdict.SECOND_HAS_ALL


def _settle(overlap: Overlap, verdict: Verdict, copies: Copies) -> None:
    overlaps.settle(overlap, verdict)
    if verdict == Verdict.FIRST_HAS_ALL:
        copies.append((overlap.second, overlap.first, overlap.span))
    elif verdict == Verdict.SECOND_HAS_ALL:
        copies.append((overlap.first, overlap.second, overlap.span))


def fullest_first(tracks: list[Track], dates: Container[int] | None) -> list[Track]:
    """Those that are the fullest book on some wanted date. Where two overlap, they must agree.

    A deeper book gives way on a date of which it has under half as much.
    """
    tracks = sorted(tracks, key=lambda track: (-track.depth, -sum(run.rows for run in track.runs)))
    for fuller, poorer in itertools.combinations(tracks, 2):
        _require_agreement(fuller, poorer, dates)
        for date in fuller.dates & poorer.dates:
            if 2 * fuller.time_on(date) < poorer.time_on(date):
                fuller.brief_dates.add(date)
    needed, covered = [], set[int]()
    for track in tracks:
        its_dates = track.dates - track.brief_dates
        its_dates = {date for date in its_dates if dates is None or date in dates}
        if its_dates - covered:
            needed.append(track)
            covered |= its_dates
    return needed or tracks[:1]


def _require_agreement(fuller: Track, poorer: Track, dates: Container[int] | None) -> None:
    shared = []
    for one, other in itertools.product(fuller.parts, poorer.parts):
        if one.file is other.file:  # a recording's channels of one symbol
            continue
        for overlap in overlaps.overlaps(one, other, BOOK):
            is_wanted = dates is None or any(date in dates for date in dates_of([overlap.span]))
            if is_wanted and overlap.span[1] > overlap.span[0]:
                shared.append(overlap)
    if not shared:
        return
    agreed = overlaps.books_agree(fuller, poorer, [overlap.span for overlap in shared])
    for overlap, agrees in zip(shared, agreed, strict=True):
        if not agrees:
            raise disagreement(overlap, "books")


def join_trades(parts: list[Part], copies: Copies) -> bool:
    """Gives whether some files' trades are merged by ids that rise with time."""
    by_id = False
    parts = sorted(parts, key=lambda part: (part.stream.trades, part.order[0], -part.rows))
    for one, other in itertools.combinations(parts, 2):
        if one.stream.trades != other.stream.trades:
            _give_way(other, one)
            continue
        have_ids = all(run.ids for part in (one, other) for run in part.runs)
        for overlap in overlaps.overlaps(one, other, TRADES):
            if have_ids and overlaps.ids_agree(overlap):
                by_id |= all(run.ids == "rising" for part in parts for run in part.runs)
                continue
            # Files that number their own rows have ids that mean nothing, and may still be copies.
            verdict = overlaps.compare_rows(overlap)
            if verdict == Verdict.DIFFERENT or (have_ids and not overlaps.prices_are_near(overlap)):
                raise disagreement(overlap, "trades")
            _settle(overlap, verdict, copies)
    return by_id


def _give_way(coarser: Part, finer: Part) -> None:
    """Summed trades fill in where no file has them singly, and inferred ones on other dates."""
    for overlap in overlaps.overlaps(finer, coarser, TRADES):
        if not overlaps.prices_are_near(overlap):
            raise disagreement(overlap, "trades")
    spans = finer.stretches[TRADES]
    if coarser.stream.trades == Trades.INFERRED:
        day = DAY * SECOND
        spans = [(date * day, (date + 1) * day - 1) for date in dates_of(spans)]
    coarser.excluded[TRADES] += spans


def missing_single_trades(parts: list[Part]) -> str:
    """A warning if summed trades, where single ones are played instead, add up to more."""
    singles = [part for part in parts if part.stream.trades == Trades.SINGLE]
    sums = [part for part in parts if part.stream.trades == Trades.SUMMED]
    for single, summed in itertools.product(singles, sums):
        for overlap in overlaps.overlaps(single, summed, TRADES):
            volumes = overlap.volumes()
            if not overlap.is_brief and volumes[single] < _NEARLY_ALL * volumes[summed]:
                return (
                    f"the single trades in {single} are played, and have only "
                    f"{volumes[single] / volumes[summed]:.0%} of the volume that the summed ones "
                    f"in {summed} have in the same hours, so orders fill too seldom"
                )
    return ""


def disagreement(overlap: Overlap, what: str) -> InputError:
    first, last = map(written_out, overlap.span)
    return InputError(
        f"{overlap.first} and {overlap.second} both have {what} from {first} to {last}, and these "
        "disagree, so they are of two instruments, venues or kinds of data; choose with --symbol, "
        "or with --holds FILE=nothing"
    )
