"""Two files that have the same hours are copies only if they agree there."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.levels.messages import Style, Type
from rmm_jax.data.levels.parts import Part, Track
from rmm_jax.data.levels.play import best_prices
from rmm_jax.data.levels.runs import BOOK, TRADES, Span, ids_rise
from rmm_jax.data.tape import SECOND

_ROW = ("time", "type", "side", "price", "size")
_BRIEF = 2 * SECOND  # clocks that step back make pieces of one stream overlap by this much
_ROWS_THAT_FILL_A_HOLE = 5
_TOLERATED = {BOOK: 0.1, TRADES: 0.0}  # rows that only the other has, as a share of those shared
_MOMENTS_COMPARED = 200
_SAME_PRICE, _NEAR_PRICE = 1e-6, 0.01  # as shares of the price


class Verdict(Enum):
    FIRST_HAS_ALL = auto()
    SECOND_HAS_ALL = auto()
    PIECES = auto()  # of one stream, with no row in common
    DIFFERENT = auto()


class Overlap(NamedTuple):
    """Of two parts' stretches. The first begins no later than the second."""

    role: str
    first: Part
    second: Part
    first_span: Span
    second_span: Span

    @property
    def parts(self) -> tuple[Part, Part]:
        return self.first, self.second

    @property
    def span(self) -> Span:
        return self.second_span[0], min(self.first_span[1], self.second_span[1])

    @property
    def is_brief(self) -> bool:
        longer = max(last - first for first, last in (self.first_span, self.second_span))
        length = self.span[1] - self.span[0]
        return not length or (length <= _BRIEF and 2 * length < longer)

    def rows(self) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """Each part's, a run at a time."""
        start, end = self.span
        cuts = sorted({run.first for run in self.second.runs if start < run.first <= end})
        for first, following in zip([start, *cuts], [*cuts, end + 1], strict=True):
            span = first, following - 1
            yield self.first.as_read(self.role, span), self.second.as_read(self.role, span)

    def volumes(self) -> dict[Part, float]:
        """Of each part's trades."""
        sums = [[np.nansum(rows["size"].to_numpy()) for rows in pair] for pair in self.rows()]
        return dict(zip(self.parts, np.sum(sums, axis=0).tolist(), strict=True))


def overlaps(one: Part, other: Part, role: str) -> Iterator[Overlap]:
    for span in one.stretches[role]:
        for other_span in other.stretches[role]:
            if span[0] > other_span[1] or other_span[0] > span[1]:
                continue
            if (span[0], -span[1]) <= (other_span[0], -other_span[1]):
                yield Overlap(role, one, other, span, other_span)
            else:
                yield Overlap(role, other, one, other_span, span)


def compare_rows(overlap: Overlap) -> Verdict:
    if overlap.role == BOOK and overlap.is_brief and overlap.first.stream.style == Style.NUMBERED:
        return Verdict.PIECES  # the numbers tell which messages have come before
    shared, only_first, only_second, in_first, in_second = _counts(overlap)
    start, end = overlap.span
    if start == end and overlap.first_span != overlap.second_span:
        # Rows of one time are the same rows if a file was sliced by time, and not between rows.
        repeats = any(run.has_repeats for part in overlap.parts for run in part.runs)
        is_copy = shared == in_second and (shared == in_first or overlap.first_span[1] > end)
        is_copy = is_copy and overlap.role == TRADES and not repeats
        return Verdict.FIRST_HAS_ALL if is_copy else Verdict.PIECES
    if shared and min(only_first, only_second) <= _TOLERATED[overlap.role] * shared:
        return Verdict.FIRST_HAS_ALL if only_second <= only_first else Verdict.SECOND_HAS_ALL
    fills_a_hole = not in_first and in_second >= _ROWS_THAT_FILL_A_HOLE
    if fills_a_hole or (overlap.is_brief and (overlap.role == BOOK or not shared)):
        return Verdict.PIECES
    return Verdict.DIFFERENT


def _counts(overlap: Overlap) -> tuple[int, int, int, int, int]:
    """Rows in both parts, in only the first, in only the second, and all of each.

    A file may be cut between rows of one time, so what it lacks at its own ends does not count.
    """
    counts, time = np.zeros(5, np.int64), pl.col("time")
    for first, second in overlap.rows():
        tallies = [
            _comparable(rows).group_by(_ROW).len(name)
            for rows, name in ((first, "first"), (second, "second"))
        ]
        both = tallies[0].join(tallies[1], _ROW, "full", coalesce=True, nulls_equal=True)
        in_first, in_second = (
            pl.col(name).fill_null(0).cast(pl.Int64) for name in ("first", "second")
        )
        shared = pl.min_horizontal(in_first, in_second)
        counts += both.select(
            shared=shared.sum(),
            only_first=(in_first - shared).filter(~time.is_in(overlap.second_span)).sum(),
            only_second=(in_second - shared).filter(~time.is_in(overlap.first_span)).sum(),
            first=in_first.sum(),
            second=in_second.sum(),
        ).row(0)
    shared_rows, only_first, only_second, all_first, all_second = counts.tolist()
    return shared_rows, only_first, only_second, all_first, all_second


def _comparable(rows: pl.DataFrame) -> pl.DataFrame:
    """Wipes are alike in any two books, and so say nothing."""
    return rows.filter(pl.col("price").is_not_nan() | (pl.col("type") == Type.TRADE)).select(_ROW)


def settle(overlap: Overlap, verdict: Verdict) -> None:
    """Leaves each row in one of the two parts.

    first    -------------|            Between `start` and `end`, the one that has all is kept.
    second         |-------------      The first has all of `start`, since it began before.
                 start   end           The one that goes on has all of `end`.
    """
    role, first, second = overlap.role, overlap.first, overlap.second
    start, end = overlap.span
    if verdict == Verdict.PIECES:
        follows_on = first.order < second.order and overlap.first_span[1] - start <= _BRIEF
        if role == BOOK and second.stream.in_order and overlap.is_brief and follows_on:
            second.floor = max(second.floor, overlap.first_span[1])
        return
    goes_on = second if overlap.second_span[1] > end else first
    ends = first if goes_on is second else second
    ends.excluded[role].append((end, end))
    if start == end:
        return
    if verdict == Verdict.FIRST_HAS_ALL:
        second.excluded[role].append((start, end - 1))
    else:
        second.excluded[role].append((start, start))
        first.excluded[role].append((start + 1, end - 1))


def ids_agree(overlap: Overlap) -> bool:
    """Whether two files' trades can be merged by id: no id has two meanings, and those that the
    files do not share fit into one count."""
    rising = all(run.ids == "rising" for part in overlap.parts for run in part.runs)
    for first, second in overlap.rows():
        known = first.filter(pl.col("size") > 0).join(second, "id", suffix="_other")
        same = pl.all_horizontal(
            pl.col(x) == pl.col(f"{x}_other") for x in ("time", "price", "size")
        )
        if known.height and not known.group_by("id").agg(same.any())["time"].all():
            return False
        if rising and first.height and second.height:
            if not ids_rise(pl.concat([first, second], how="diagonal")):
                return False
        elif known.is_empty() and min(first.height, second.height) >= _ROWS_THAT_FILL_A_HOLE:
            return False
    return prices_are_near(overlap)


def prices_are_near(overlap: Overlap) -> bool:
    """For trades that are the same, but summed or merged in another way."""
    start, end = overlap.span
    rows = (
        part.as_read(TRADES, (start, min(end, start + 3600 * SECOND))) for part in overlap.parts
    )
    first, second = (trades.filter(pl.col("size") > 0).sort("time") for trades in rows)
    if first.is_empty() or second.is_empty():
        return True
    nearest = second.join_asof(first, on="time", strategy="nearest", suffix="_other")
    apart = (nearest["price"] - nearest["price_other"]).abs() / nearest["price"].abs()
    return bool(np.nanmedian(apart.to_numpy()) < _NEAR_PRICE)


def books_agree(one: Track, other: Track, spans: list[Span]) -> list[bool]:
    """For each span, whether their best prices mostly agree in it.

    One book may be sampled less often, so they are compared just after a message of either.
    """
    moments = [
        first + np.arange(1, _MOMENTS_COMPARED + 1) * ((last - first) // _MOMENTS_COMPARED)
        for first, last in spans
    ]
    times = np.concatenate(moments)
    other_spoke, others_best = _best_at(other, times)
    one_spoke, both = _best_at(one, np.concatenate([times, other_spoke]))
    ones_best, ones_as_other_spoke = np.split(both, 2)
    _, others_as_one_spoke = _best_at(other, one_spoke[: len(times)])
    agree = _are_same(others_best, ones_as_other_spoke) | _are_same(ones_best, others_as_one_spoke)
    known = ~np.isnan(ones_best[:, 0] + others_best[:, 0])
    agree, known = (flags.reshape(len(spans), -1) for flags in (agree & known, known))
    return list((2 * agree.sum(axis=1) >= known.sum(axis=1)).tolist())


def _best_at(track: Track, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, places = np.unique(times, return_inverse=True)
    since, best = best_prices(track, distinct)
    return since[places], best[places]


def _are_same(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.isclose(one, other, rtol=_SAME_PRICE, atol=0).all(axis=1))
