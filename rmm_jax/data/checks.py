"""The checks on a tape, whatever its format. Each warns once, of all the days together."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmm_jax.data import holes
from rmm_jax.data.books import RebuiltBooks
from rmm_jax.data.hours import asked_spans
from rmm_jax.data.request import Request
from rmm_jax.data.tape import (
    ASK,
    BID,
    DAY,
    SECOND,
    Finding,
    Gap,
    Kind,
    Tape,
    clock,
    divisor_of_all,
    starts_of_runs,
)
from rmm_jax.support.errors import InputError, listed

# Notes that a reader leaves on a tape, and that deserve a warning.
BAD_BOOK = "records flagged F_MAYBE_BAD_BOOK"
UNSEEN_ORDERS = "records of orders never seen"
GAPS = "gaps in the feed, after which the book waits for a snapshot"
WRONG_CHECKSUMS = "books that do not match their checksum"
EARLY_TRADES = "trades before the first book, ignored"
DOUBTED_DAY = "days that Databento calls "

NO_TRADES = "no file has this day's trades"
_FAR_SHARE, _FAR_SPREADS, _FAR_MOVES = 0.003, 5, 10  # a trade is far if it is beyond all three
_ODDS_OF_A_CHANCE_GRID = 2**20
_PRICE_JUMP = 1.5
_SPILL_SECONDS = 10
_FAR_FROM_ZERO = 100  # ticks
Findings = list[tuple[str, Finding]]  # each with its day's label
Spans = list[tuple[int, int]]  # seconds: the hours played


class Check(NamedTuple):
    name: str
    measure: Callable[[Tape, Spans], Finding | None]  # None where it does not apply
    warning: str  # of `found` in all, its `share`, the first day's `detail`, and the `days`
    tolerated: float = 0.0  # as a share
    at_least: float = 0.0
    unit: str = ""  # of `found`, if it is no count


def _holes(tape: Tape, spans: Spans) -> Finding | None:
    silent = np.array([gap[:2] for gap in tape.gaps if gap.cause == holes.SILENT]).reshape(-1, 2)
    silent = silent[_seconds_within(silent, spans) > 0]
    detail = f"{clock(silent[0, 0])} to {clock(silent[0, 1])}" if len(silent) else ""
    return Finding(len(silent), detail=detail) if tape.by_level else None


def _no_trades(tape: Tape, spans: Spans) -> Finding | None:
    return Finding(any(gap.cause == NO_TRADES for gap in tape.gaps)) if tape.by_level else None


def _silent_trades(tape: Tape, spans: Spans) -> Finding | None:
    """Counts the long pauses of the trades in which the book goes on. They only lower the fills."""
    times = tape.time[tape.is_trade]
    times = times[starts_of_runs(times)]
    if not (tape.by_level and len(times) > 100 and tape.book_times is not None):
        return None
    longest = holes.longest_silence(times, spans, thin_days_too=False)
    silent = holes.silences(tape, np.append(tape.time[0], times), longest)
    messages = np.diff(np.searchsorted(tape.book_times, silent))[:, 0]
    usual = len(tape.book_times) / len(times)
    silent = (
        silent[(_seconds_within(silent / SECOND, spans) > 0) & (messages > 50 * usual)] / SECOND
    )
    detail = f"{clock(silent[0, 0])} to {clock(silent[0, 1])}" if len(silent) else ""
    return Finding(len(silent), detail=detail)


def _over_the_size_shown(tape: Tape, spans: Spans) -> Finding:
    rows = _trades_on_a_book(tape, tape.kind == Kind.EXECUTE)
    side = tape.side[rows]
    at_the_best = tape.price[rows] == tape.books.best[rows - 1, side]
    rows, side = rows[at_the_best], side[at_the_best]
    shown = _touch_before(tape, rows)[np.arange(len(rows)), side]
    size = tape.size[rows].astype(np.int64)
    # A feed of price levels shows the same size to all the trades until its next change.
    books = rows
    if tape.by_level:
        books = rows - np.searchsorted(np.flatnonzero(tape.is_trade), rows)  # changes so far
    _, firsts, queue = np.unique(
        2 * books.astype(np.int64) + side, return_index=True, return_inverse=True
    )
    excess = np.maximum(np.bincount(queue, size) - shown[firsts], 0)
    return Finding(int(excess.sum()), int(size.sum()))


def _touch_before(tape: Tape, executions: np.ndarray) -> np.ndarray:
    """int[executions, 2]: the sizes at the best bid and ask."""
    if isinstance(tape.books, RebuiltBooks):  # which has kept them, to save playing the day again
        places = np.searchsorted(np.flatnonzero(tape.kind == Kind.EXECUTE), executions)
        return np.asarray(tape.books.touch_at_executions()[places])
    return tape.books.at(executions - 1, 1)[1][:, :, 0]


def _contradicted_sides(tape: Tape, spans: Spans) -> Finding:
    """Only a book that no earlier trade has outdated can contradict a side."""
    rows = _trades_on_a_book(tape, tape.kind == Kind.EXECUTE)
    rows = rows[~tape.is_trade[rows - 1]]
    best, price = tape.books.best[rows - 1], tape.price[rows]
    wrong = np.where(tape.side[rows] == BID, price >= best[:, ASK], price <= best[:, BID])
    return Finding(int(wrong.sum()), len(rows))


def _crossed(tape: Tape, spans: Spans) -> Finding:
    flips = np.flatnonzero(np.diff(tape.crossed, prepend=False, append=False))
    spells = tape.time[np.minimum(flips, len(tape.time) - 1)].reshape(-1, 2) / SECOND
    whole = _seconds_within(tape.time[None, [0, -1]] / SECOND, spans).sum()
    best = tape.books.best[flips[::2]]
    if len(best) and np.mean(best[:, BID] == best[:, ASK]) > 0.5:
        cause = "it is mostly locked, as when quotes of several venues are joined, or rounded"
    elif len(best) and tape.crossed[-1] and tape.books.levels > 1:
        cause = "it stays so, as when a message is lost and a stale level remains"
    else:
        cause = "these may be auctions, quotes of several venues, or bids and asks swapped"
    return Finding(float(_seconds_within(spells, spans).sum()), float(whole), cause)


def _rounded_times(tape: Tape, spans: Spans) -> Finding:
    rounded = bool(tape.rounded_to and tape.trades.any())
    return Finding(rounded, detail=f"{tape.name} are rounded to {tape.rounded_to:g} s")


def _stray_negative_prices(tape: Tape, spans: Spans) -> Finding | None:
    """A spread's prices may be negative, but then they lie near the others."""
    if not tape.by_level or tape.price.min() >= 0:
        return None
    prices = tape.price[tape.price != 0]  # an event with no price has 0
    is_far_from_zero = len(prices) and np.quantile(prices, 0.1) > _FAR_FROM_ZERO
    return Finding(int(np.sum(prices < 0))) if is_far_from_zero else None


def _half_day(tape: Tape, spans: Spans) -> Finding:
    return Finding(tape.closes_early)


def _doubted_day(tape: Tape, spans: Spans) -> Finding | None:
    conditions = [note.removeprefix(DOUBTED_DAY) for note in tape.notes if DOUBTED_DAY in note]
    return Finding(1, detail=f"{tape.label} {conditions[0]}") if conditions else None


def _noted(what: str) -> Callable[[Tape, Spans], Finding | None]:
    def measure(tape: Tape, spans: Spans) -> Finding | None:
        return Finding(tape.notes[what], detail=tape.name) if tape.notes.get(what) else None

    return measure


CHECKS = (
    Check(
        "holes",
        _holes,
        "the book falls silent {found:,} time(s) {days}, first from {detail}. Such holes are not "
        "played; if the market was only quiet, raise market.max_silence_seconds",
    ),
    Check("no trades", _no_trades, "there is a book but no trades {days}, which is left out"),
    Check(
        "silences in the trades",
        _silent_trades,
        "the trades stop while the book goes on {days}, first from {detail}. If some are "
        "missing, orders fill too seldom there",
    ),
    Check(
        "trades over the size shown",
        _over_the_size_shown,
        "{share:.0%} of the volume at the best prices exceeds the size shown there {days}, as when "
        "the quotes are of one venue and the trades of all. Queues are then too short, and profits "
        "flattered",
        tolerated=0.05,
        unit="size steps",
    ),
    Check(
        "sides against their price",
        _contradicted_sides,
        "the side of {share:.0%} of the trades contradicts their price {days}, such as a sell at "
        "the ask. If the column is wrong, give --columns side= to tell each side from its price",
        tolerated=0.25,  # a book that lags its trades contradicts a few of them too
        at_least=5,
    ),
    Check(
        "time crossed",
        _crossed,
        "the book is crossed for {share:.0%} of the time {days}, and is not quoted; {detail}",
        tolerated=0.05,
        unit="s",
    ),
    Check(
        "gaps in the feed",
        _noted(GAPS),
        "the feed has {found:,} gap(s) {days}. Each spoils the book until the next snapshot",
    ),
    Check(
        "wrong checksums",
        _noted(WRONG_CHECKSUMS),
        "{found:,} book(s) {days} do not match their checksum, and are not used",
    ),
    Check(
        "rounded times",
        _rounded_times,
        "the times in {detail}, so market orders can no longer be told apart, and shorter delays "
        "mean nothing",
    ),
    Check(
        "stray negative prices",
        _stray_negative_prices,
        "some prices {days} are negative, far from all the others, and are played as "
        "prices. If they mark a missing one, leave those cells blank",
    ),
    Check("half day", _half_day, "the session ends early {days}: a half day"),
    Check(
        "orders never seen",
        _noted(UNSEEN_ORDERS),
        "{detail} starts with no snapshot of the book: {found:,} records name an order that was "
        "never added, so the book is too thin, and fills too easy, until those orders have gone",
    ),
    Check(
        "flagged as maybe bad",
        _noted(BAD_BOOK),
        "Databento lost part of the feed {days}, and flags {found:,} records F_MAYBE_BAD_BOOK, so "
        "the book may be wrong",
    ),
    Check("doubted by the vendor", _doubted_day, "condition.json calls the data of {detail}"),
)


class CheckedDay(NamedTuple):
    label: str
    checks: dict[str, Finding]
    tick: float
    grid: int  # the most ticks that divide all its prices
    is_surely_coarse: bool
    first_price: float
    last_price: float


class Checker:
    """Give it each day that is read, and then ask for the warnings."""

    def __init__(self) -> None:
        self.days: list[CheckedDay] = []

    def checked(self, tape: Tape, request: Request, has_trades: bool) -> Tape:
        """With its holes marked, and what each check found. `has_trades` is of all the files."""
        spans = asked_spans(tape, request.hours)
        if tape.by_level:
            tape = holes.with_holes(
                tape, holes.find_holes(tape, spans, request.market.max_silence_seconds)
            )
            if has_trades and _lacks_its_trades(tape):
                tape = replace(tape, gaps=(*tape.gaps, Gap(-math.inf, math.inf, NO_TRADES)))
            _refuse_far_trades(tape)
        for check in CHECKS:
            if (finding := check.measure(tape, spans)) is not None:
                tape.checks[check.name] = finding
        self.add(_summary_of(tape))
        return tape

    def add(self, day: CheckedDay) -> None:
        """One that this or another checker has checked."""
        self._refuse_two_grids(day)
        self.days.append(day)

    def warnings(self) -> list[str]:
        days, warnings = sorted(self.days, key=lambda day: day.label), []
        for check in CHECKS:
            findings = [
                (day.label, day.checks[check.name]) for day in days if check.name in day.checks
            ]
            if faulty := _faulty(check, findings):
                found, among = _totals(faulty)
                on_days = "on " + listed([label for label, day in faulty if day.found], most=3)
                detail = next(day.detail for _, day in faulty if day.found)
                share = found / max(among, 1e-9)
                warnings.append(
                    check.warning.format(found=found, share=share, detail=detail, days=on_days)
                )
        for before, after in itertools.pairwise(days):
            low, high = sorted((before.last_price, after.first_price))
            if 0 < low * _PRICE_JUMP < high:
                warnings.append(
                    f"the price goes from {before.last_price:g} on {before.label} to "
                    f"{after.first_price:g} on {after.label}; are these of one instrument?"
                )
                break
        return warnings

    def _refuse_two_grids(self, day: CheckedDay) -> None:
        for other in self.days:
            for coarse, fine in ((day, other), (other, day)):
                if day.tick != other.tick or (coarse.is_surely_coarse and fine.grid % coarse.grid):
                    alike = sorted(d.label for d in self.days if d.grid == other.grid)
                    earlier = alike[0] if len(alike) == 1 else f"{alike[0]}:{alike[-1]}"
                    raise InputError(
                        f"the tick changes: prices move by {other.grid * other.tick:.9g} on "
                        f"{other.label}, and by {day.grid * day.tick:.9g} on {day.label}. Play "
                        f"them apart, with --dates {earlier} and with --dates {day.label}"
                    )


def _lacks_its_trades(tape: Tape) -> bool:
    """A neighbouring day's file of trades may reach a moment past midnight."""
    if tape.notes.get(EARLY_TRADES):
        return False
    seconds = tape.time[tape.is_trade] // SECOND % DAY
    if tape.time[-1] - tape.time[0] > 10 * _SPILL_SECONDS * SECOND:
        seconds = seconds[(seconds >= _SPILL_SECONDS) & (seconds < DAY - _SPILL_SECONDS)]
    return not len(seconds)


def _faulty(check: Check, findings: Findings) -> Findings:
    """All the days, if together they fail. Else the days of a fair size that fail alone."""

    def fail(days: Findings) -> bool:
        found, among = _totals(days)
        return found > max(check.tolerated * among, check.at_least)

    if fail(findings):
        return findings
    fair_size = _totals(findings)[1] / max(len(findings), 1) / 4
    return [
        (label, day) for label, day in findings if day.among >= fair_size and fail([(label, day)])
    ]


def _totals(findings: Findings) -> tuple[float, float]:
    return sum(day.found for _, day in findings), sum(day.among for _, day in findings)


def _summary_of(tape: Tape) -> CheckedDay:
    # A book that is left from the day before says nothing of this day's grid.
    times = tape.book_times if tape.by_level else None
    begins = tape.time[0] if times is None else times[np.searchsorted(times, tape.time[0])]
    rows = np.flatnonzero(tape.sound)
    rows = rows[np.searchsorted(rows, np.searchsorted(tape.time, begins)) :]
    best = tape.books.best.take(rows[:: 1 + len(rows) // 100_000], axis=0)
    added = tape.price[np.flatnonzero(tape.kind[:300_000] == Kind.ADD)].astype(np.int64)
    prices = np.concatenate([best.ravel(), added])
    grid = divisor_of_all(prices)
    is_sure = grid > 1 and grid ** min(len(np.unique(prices)), 64) >= _ODDS_OF_A_CHANCE_GRID
    first, last = best[[0, -1]].mean(axis=1) * tape.units.tick_size if len(best) else (0, 0)
    return CheckedDay(tape.label, tape.checks, tape.units.tick_size, grid, is_sure, first, last)


def _refuse_far_trades(tape: Tape) -> None:
    rows = _trades_on_a_book(tape, tape.is_trade)
    if len(rows) < 2:
        return
    best, price = tape.books.best[rows - 1].astype(float), tape.price[rows]
    outside = np.maximum(best[:, BID] - price, price - best[:, ASK])
    near = np.maximum(_FAR_SHARE * np.abs(best[:, BID]), _FAR_SPREADS * np.median(np.diff(best)))
    if np.mean(outside > near) <= 0.5:
        return
    # A book that is seldom sampled moves far between two samples.
    moves = np.abs(np.diff(tape.books.best[tape.sound, BID]))
    usual_move = np.median(moves[moves > 0]) if moves.any() else 0
    far = outside > np.maximum(near, np.minimum(_FAR_MOVES * usual_move, 10 * near))
    if far.mean() > 0.5:
        traded, quoted = (np.median(x[far]) * tape.units.tick_size for x in (price, best[:, BID]))
        raise InputError(
            f"{far.mean():.0%} of the trades on {tape.label} are far from the book in {tape.name}, "
            f"at about {traded:.6g} against {quoted:.6g}. They are another instrument's, or on "
            "another clock; choose files with --symbol or --holds FILE=nothing, or give --zone"
        )


def _trades_on_a_book(tape: Tape, flags: np.ndarray) -> np.ndarray:
    """The flagged rows that come while the market is open, and has two sides."""
    rows = np.flatnonzero(flags[1:]) + 1
    return rows[tape.trading[rows - 1] & tape.two_sided[rows - 1]]


def _seconds_within(spells: np.ndarray, spans: Spans) -> np.ndarray:
    """For each of float[count, 2]."""
    seconds = np.zeros(len(spells))
    for start, end in spans:
        seconds += np.diff(np.clip(spells, start, max(start, end)))[:, 0]
    return seconds
