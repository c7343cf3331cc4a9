"""From the messages that the plan has chosen to a tape for each day."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from rmm_jax.config.schema import Config
from rmm_jax.data import grid
from rmm_jax.data.books import Changes, Depth, RebuiltBooks
from rmm_jax.data.databento.publishers import VENUE_OF
from rmm_jax.data.instruments import Instrument
from rmm_jax.data.levels import merging
from rmm_jax.data.levels.merging import Note, Stretch
from rmm_jax.data.levels.messages import ODDITIES, Style, Type
from rmm_jax.data.levels.packets import LevelBook, Messages
from rmm_jax.data.levels.parts import FOREVER, Part, Selection, Track
from rmm_jax.data.levels.runs import BOOK, TRADES, Run, Span
from rmm_jax.data.levels.sequence import in_sequence
from rmm_jax.data.request import Request, date_label, units_of
from rmm_jax.data.stream import DayCutter
from rmm_jax.data.tape import DAY, SECOND, UNKNOWN, Tape, Units
from rmm_jax.data.units import fitted_units
from rmm_jax.data.venues import Venue, trading_day

VIEWS = (Style.VIEWS, Style.LISTS)
WARM_UP_MESSAGES = 20_000  # of views, that are played before a span begins


def venue_of(track: Track) -> Venue | None:
    return VENUE_OF.get(max(part.stream.publisher for part in track.parts))


def tapes(
    selection: Selection, instrument: Instrument, request: Request, span: Span = (0, FOREVER)
) -> Iterator[Tape]:
    """Of each day that has a book, and begins in the span. Not always in order."""
    played: set[str] = set()
    for track in selection.tracks:
        left_to_others = played | set(map(date_label, track.brief_dates))
        for tape in _tapes_of(track, selection, instrument, request, span):
            is_in_span = span[0] <= tape.date * DAY * SECOND + tape.time[0] < span[1]
            if is_in_span and tape.label not in left_to_others and _has_a_book(tape):
                played.add(tape.label)
                # Within a packet, a view may for a moment have more levels than the feed.
                tape.books.is_cut &= track.depth > tape.books.levels  # type: ignore[misc]
                yield tape
            del tape  # or two days would be in memory while the next is read


def _has_a_book(tape: Tape) -> bool:
    times = tape.book_times
    return times is not None and bool(((times >= tape.time[0]) & (times <= tape.time[-1])).any())


def _tapes_of(
    track: Track, selection: Selection, instrument: Instrument, request: Request, span: Span
) -> Iterator[Tape]:
    venue, turn = venue_of(track), request.hours.turn
    levels = min(request.levels, track.depth)
    cutter = DayCutter(venue, turn, levels, instrument, by_level=True)

    def end_of_day(time: int) -> int:
        day = trading_day(venue, time // SECOND, turn)
        return (day.date * DAY + day.end) * SECOND

    # A table that has both keeps its own order among equal times.
    own_trades = [part for part in track.parts if part in selection.trades]
    others = [part for part in selection.trades if part not in own_trades]
    trades = merging.merged(others, lambda part, run: part.load(run, {TRADES}))
    stretches = merging.with_trades(
        _book(track, own_trades, cutter.note, span[0]),
        merging.each_trade_once(trades, selection.trades_by_id),
        end_of_day,
        cutter.note,
    )
    book, dates = LevelBook(track.depth), request.dates
    for file, frame in stretches:
        is_past_the_end = frame["time"][-1] >= span[1]
        if is_past_the_end:
            frame = _through_the_next_message(frame, span[1])
        _tell_of_the_clocks(frame, cutter)
        events = book.feed(_on_the_grid(frame, request.units, cutter.note))
        yield from cutter.add(events, file)
        if is_past_the_end or (dates and cutter.label > dates[1]):
            break
    yield from cutter.finish()


def _through_the_next_message(frame: pl.DataFrame, end: int) -> pl.DataFrame:
    """The book's first message after a day tells whether the feed ran through that day's end."""
    time, kind = frame["time"].to_numpy(), frame["type"].to_numpy()
    later = time[(time >= end) & (kind != Type.TRADE) & (kind != Type.SPOIL)]
    return frame[: int(np.searchsorted(time, later[0], "right"))] if len(later) else frame


def _book(track: Track, with_trades: list[Part], note: Note, start: int = 0) -> Iterator[Stretch]:
    def load(part: Part, run: Run) -> pl.DataFrame:
        frame = part.load(run, {BOOK, TRADES} if part in with_trades else {BOOK})
        if track.style not in VIEWS:
            return frame
        # Each view replaces the last, so only those just before the start matter.
        before = int(np.searchsorted(frame["time"].to_numpy(), start))
        return frame[max(before - WARM_UP_MESSAGES, 0) :]

    return in_sequence(track, merging.merged(track.parts, load), note)


def _tell_of_the_clocks(frame: pl.DataFrame, cutter: DayCutter) -> None:
    kind = frame["type"].to_numpy()
    rows = np.flatnonzero((kind != Type.TRADE) & (kind != Type.SPOIL))
    time = frame["time"].to_numpy()[rows]
    last_of_each_time = np.flatnonzero(np.diff(time, append=-1) != 0)
    time, rows = time[last_of_each_time], rows[last_of_each_time]
    lags = None
    if "received" in frame:
        received = frame["received"].fill_null(0).to_numpy()[rows]
        lags = np.where(received > 0, received - time, cutter.NO_LAG)
    cutter.heard_of_the_book(time, lags)


def _on_the_grid(frame: pl.DataFrame, units: Units, note: Note) -> Messages:
    time, kind, side, price, size, odd = (
        frame[name].to_numpy() for name in (*Messages._fields, "odd")
    )
    ticks, steps = grid.in_steps(price, units.tick_size), np.rint(size / units.size_step)
    is_level = (kind == Type.LEVEL) | (kind == Type.CHANGE)
    strays = is_level & (grid.off_grid(ticks) | (side < 0))
    flagged = np.flatnonzero(odd)
    for flag, what in ODDITIES.items():
        note(what, time[flagged[odd[flagged] & flag != 0]])
    note(grid.STRAYS, time[strays & (size > 0)])
    note(grid.HUGE, time[steps >= UNKNOWN])
    steps = np.clip(steps, -UNKNOWN, UNKNOWN).astype(np.int64)
    # Copies, since the compiled loop would be compiled again for arrays that are read-only.
    messages = Messages(time.copy(), kind.copy(), side.copy(), ticks, steps)
    if strays.any():
        return Messages._make(column[~strays] for column in messages)
    return messages


def best_prices(track: Track, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As of each of some sorted times: the time of the track's last message, and float[2] its best
    bid and ask. Where it has no book, the time is 0 and the prices are NaN."""
    samples = [run.sample for run in track.runs]
    samples += [snapshot.run.sample for snapshot in track.snapshots]
    samples += [part.opening.run.sample for part in track.parts if part.opening]
    units = fitted_units(str(track), samples, units_of(Config()))
    since, best = np.zeros(len(times), np.int64), np.full((len(times), 2), np.nan)
    book, closing = LevelBook(track.depth), Depth.empty()
    for _, frame in _book(track, [], lambda what, when: None):
        events = book.feed(_on_the_grid(frame, units, lambda what, when: None))
        changes = Changes(events.kind, events.side, events.price, events.change)
        books = RebuiltBooks(closing, changes, 1)
        closing = books.closing
        rows = np.searchsorted(events.time, times, side="right") - 1
        later, rows = rows >= 0, rows[rows >= 0]
        is_sound = books.two_sided[rows] & ~events.suspended[rows]
        since[later] = np.where(is_sound, events.time[rows], 0)
        best[later] = np.where(is_sound[:, None], books.best[rows] * units.tick_size, np.nan)
        if not len(times) or frame["time"][-1] >= times[-1]:
            break
    return since, best
