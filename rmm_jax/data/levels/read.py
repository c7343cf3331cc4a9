"""From any feed of price levels to a tape for each day."""

import logging
from collections.abc import Iterator

import numpy as np
import polars as pl

from rmm_jax.data import grid
from rmm_jax.data.books import LEVELS
from rmm_jax.data.databento.publishers import VENUE_OF
from rmm_jax.data.levels.binance import BINANCE
from rmm_jax.data.levels.databento import DATABENTO_LEVELS
from rmm_jax.data.levels.hftbacktest import HFTBACKTEST
from rmm_jax.data.levels.messages import ODDITIES, Feed, Type
from rmm_jax.data.levels.packets import LevelBook, Messages
from rmm_jax.data.levels.plain import PLAIN
from rmm_jax.data.levels.store import ROLES, Run, merged, parsed
from rmm_jax.data.request import Format, Request
from rmm_jax.data.sources import Source
from rmm_jax.data.stream import DayCutter
from rmm_jax.data.tape import SECOND, UNKNOWN, Tape, clock
from rmm_jax.data.units import fitted_units
from rmm_jax.support.errors import InputError

FEEDS = (DATABENTO_LEVELS, HFTBACKTEST, BINANCE, PLAIN)  # a file goes to the first that knows it
_GAPS = "waits for a snapshot, at the start or after a gap in the feed"
_CONTRADICTED = 0.25  # a book that lags its trades contradicts a few of them too
_STALE_TRADES, _STALE = 200, 60 * SECOND  # more of both than a live book lets pass
_log = logging.getLogger(__name__)


def _feed_of(source: Source, request: Request) -> Feed | None:
    return next((feed for feed in FEEDS if feed.recognises(source, request)), None)


def _read(files: list[Source], request: Request) -> Iterator[Tape]:
    runs, feeds = [], {file: _feed_of(file, request) for file in files}
    for feed in FEEDS:
        own = sorted((file for file in files if feeds[file] is feed), key=lambda file: -file.weight)
        for group in [own] * bool(own) if feed.joint else [[file] for file in own]:
            runs += parsed(feed, group, request)
    if not runs:
        return
    runs, depth = _richest(runs)
    request.units = fitted_units(runs[0].file, [run.sample for run in runs], request.units)
    symbol, venue = max(run.symbol for run in runs), VENUE_OF.get(max(r.publisher for r in runs))
    cutter = DayCutter(
        venue, request.turn, min(request.levels, depth, LEVELS), symbol, by_level=True
    )
    book, last_book = LevelBook(depth), (min(run.first for run in runs), 0)
    for file, frame in merged(_without_overlaps(runs)):
        messages = _on_the_grid(frame, request, cutter)
        last_book = _leave_out_stale_books(messages, last_book, cutter)
        yield from cutter.add(book.feed(messages), file)
        if request.dates and cutter.label > request.dates[1]:
            break
    yield from cutter.finish()
    if book.contradicted > max(_CONTRADICTED * book.sided, 5):
        _log.warning(
            "the side of %.0f%% of the trades contradicts their price, such as a sell at the ask. "
            "If the column is wrong, drop it, and each side is told from the price",
            100 * book.contradicted / book.sided,
        )


def _richest(runs: list[Run]) -> tuple[list[Run], int]:
    """One kind of book and one kind of trades, trades first; and the depth of that book."""
    if len(symbols := sorted({run.symbol for run in runs if run.symbol})) > 1:
        raise InputError(
            f"the files have several symbols ({', '.join(symbols[:8])}); choose one with --symbol"
        )
    depth = max((run.depth for run in runs if run.spans.keys() - {"trades"}), default=0)
    if not depth:
        raise InputError(f"{runs[0].file} has trades but no book; add the file of its quotes")
    single = any(not run.depth and not run.aggregated for run in runs)
    kept = [r for r in runs if r.depth in (0, depth) and not (single and r.aggregated)]
    for file in {run.file for run in runs} - {run.file for run in kept}:
        _log.warning("skipped %s, since another file has a fuller book", file)
    if not any("trades" in run.spans for run in kept):
        _log.warning(
            "the files have no trades, so only a price that moves through a quote fills it"
        )
    firsts: dict[str, int] = {}
    for run in kept:
        firsts[run.file] = min(firsts.get(run.file, run.first), run.first)
    return sorted(kept, key=lambda run: (run.depth > 0, firsts[run.file])), depth


def _without_overlaps(runs: list[Run]) -> list[tuple[Run, pl.Expr]]:
    """Each run, and which of its messages no earlier file has given already."""
    spans: dict[str, dict[str, tuple[int, int]]] = {}
    for run in runs:
        for role, (first, last) in run.spans.items():
            old = spans.setdefault(run.file, {}).get(role, (first, last))
            spans[run.file][role] = min(first, old[0]), max(last, old[1])
    wanted, reached = dict.fromkeys(spans, pl.lit(True)), dict[str, tuple[int, str]]()
    for file, own in spans.items():
        for role, (first, last) in own.items():
            until, earlier = reached.get(role, (first, ""))
            if first < until:
                wanted[file] &= ~(ROLES[role] & (pl.col("time") <= until))
                hours = f"{clock(first / SECOND)} to {clock(min(last, until) / SECOND)}"
                _log.warning("skipped %s from %s, which %s has too", file, hours, earlier)
            reached[role] = max((until, earlier), (last, file))
    return [(run, wanted[run.file]) for run in runs]


def _leave_out_stale_books(
    messages: Messages, last: tuple[int, int], cutter: DayCutter
) -> tuple[int, int]:
    """Trades go on where the book's files have a hole. `last` is the time of the book's latest
    message and the trades since, and the result is the same after these messages."""
    rows = np.flatnonzero(messages.type != Type.TRADE)
    times = np.concatenate([[last[0]], messages.time[rows], messages.time[-1:]])
    trades = np.diff(np.concatenate([[-1 - last[1]], rows, [len(messages.time)]])) - 1
    for k in np.flatnonzero(
        (trades[: len(times) - 1] >= _STALE_TRADES) & (np.diff(times) > _STALE)
    ):
        cutter.leave_out(times[k], times[k + 1], "trades go on, but no file has the book")
    return int(times[len(rows)]), int(trades[-1])


def _on_the_grid(frame: pl.DataFrame, request: Request, cutter: DayCutter) -> Messages:
    time, kind, side, price, size, odd = (column.to_numpy() for column in frame)
    ticks, steps = (
        grid.in_steps(price, request.units.tick_size),
        np.rint(size / request.units.size_step),
    )
    booked = (kind == Type.LEVEL) | (kind == Type.CHANGE)
    strays = booked & (grid.off_grid(ticks) | (side < 0))
    flagged = np.flatnonzero(odd)
    cutter.note({what: time[flagged[odd[flagged] & flag != 0]] for flag, what in ODDITIES.items()})
    cutter.note({grid.STRAYS: time[strays & (size > 0)], grid.HUGE: time[steps >= UNKNOWN]})
    cutter.note({_GAPS: time[kind == Type.SPOIL]})
    steps = np.clip(steps, -UNKNOWN, UNKNOWN).astype(np.int64)
    kept = np.flatnonzero(~strays)
    return Messages(*(column[kept] for column in (time, kind, side, ticks, steps)))


PRICE_LEVELS = Format("price levels", lambda file, request: bool(_feed_of(file, request)), _read)
