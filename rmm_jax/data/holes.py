"""Silences in a feed of price levels that are too long for a live market. None is played."""

from dataclasses import replace

import numpy as np

from rmm_jax.data.books import Changes, RebuiltBooks
from rmm_jax.data.tape import CLOSED, SECOND, UNSEEN, Gap, Kind, Tape

SILENT = "a hole, in which the book was not recorded"
_TIMES_THE_USUAL, SHORTEST = 20, 60 * SECOND
_FEW_TIMES, _SHORTEST_ON_A_THIN_DAY = 1000, 3600 * SECOND
_MORE_TRADES_THAN_A_BOOK_MISSES = 200


def longest_silence(
    times: np.ndarray, spans: list[tuple[int, int]], thin_days_too: bool = True
) -> int:
    """The longest that is no hole, in nanoseconds, from the distinct times in the hours played."""
    played = [times[(times >= start * SECOND) & (times <= end * SECOND)] for start, end in spans]
    silences = np.concatenate([np.zeros(0, np.int64), *map(np.diff, played)])
    usual = len(silences) - max(len(silences) // 100, 1)
    longest = int(np.partition(silences, usual - 1)[usual - 1]) if usual > 0 else 0
    is_thin = thin_days_too and sum(map(len, played)) < _FEW_TIMES
    return max(_TIMES_THE_USUAL * longest, _SHORTEST_ON_A_THIN_DAY if is_thin else SHORTEST)


def silences(tape: Tape, times: np.ndarray, longest: int) -> np.ndarray:
    """int[count, 2]: where `times` pause for longer than that, while the venue is open."""
    edges = np.concatenate([np.minimum(times[:1], tape.time[:1]), times, tape.time[-1:]])
    edges = np.maximum.accumulate(edges)
    rows = np.flatnonzero(np.diff(edges) > longest)
    spans = np.column_stack([edges[rows], edges[rows + 1]])
    lengths = (spans[:, 1] - spans[:, 0]).astype(float)
    for gap in tape.gaps:
        if gap.cause == CLOSED:
            lengths -= np.diff(np.clip(spans, gap.start * SECOND, gap.end * SECOND))[:, 0]
    on_the_tape = (spans[:, 1] > tape.time[0]) & (spans[:, 0] < tape.time[-1])
    return spans[(lengths > longest) & on_the_tape]


def find_holes(tape: Tape, spans: list[tuple[int, int]], max_silence_seconds: float) -> np.ndarray:
    """int[count, 2]: the book's last message before each, and its first after."""
    assert tape.book_times is not None
    if max_silence_seconds:
        return silences(tape, tape.book_times, round(max_silence_seconds * SECOND))
    candidates = silences(tape, tape.book_times, SHORTEST)
    if not len(candidates):
        return candidates
    long = silences(tape, tape.book_times, longest_silence(tape.book_times, spans))
    # However thin the book, it would have moved under so many trades.
    trades = np.diff(np.searchsorted(tape.time[tape.is_trade], candidates))[:, 0]
    busy = trades >= _MORE_TRADES_THAN_A_BOOK_MISSES
    return candidates[np.isin(candidates[:, 0], long[:, 0]) | busy]


def with_holes(tape: Tape, holes: np.ndarray) -> Tape:
    """Each is a gap, and a halt too, so that nothing is quoted on the book from before it."""
    if not len(holes):
        return tape
    gaps = [Gap(start / SECOND, end / SECOND, SILENT) for start, end in holes.tolist()]
    # An episode may run to the end of the second in which the data stops.
    stops = np.minimum(-(-holes[:, 0] // SECOND) * SECOND + 1, holes[:, 1] - 1)
    stops = np.clip(stops, tape.time[0], tape.time[-1])
    tape = _with_idle_events(tape, stops)
    assert tape.book_times is not None
    for stop, end in zip(stops, holes[:, 1], strict=True):
        first, last = np.searchsorted(tape.time, [stop, end])
        if end not in tape.book_times:  # the tape ends in it
            last = len(tape.time)
        while last < len(tape.time) and tape.kind[last] in (Kind.EXECUTE, Kind.HIDDEN):
            last += 1  # these come before the book's first message
        tape.suspended[first:last] = True
    return replace(tape, gaps=(*tape.gaps, *gaps))


def _with_idle_events(tape: Tape, times: np.ndarray) -> Tape:
    assert isinstance(tape.books, RebuiltBooks) and tape.remaining is not None
    places = np.searchsorted(tape.time, times, side="right")
    changes = Changes._make(np.insert(column, places, 0) for column in tape.books.changes)
    books = RebuiltBooks(tape.books.opening, changes, tape.books.levels)
    books.is_cut = tape.books.is_cut
    return replace(
        tape,
        time=np.insert(tape.time, places, times),
        kind=changes.kind,
        side=changes.side,
        price=changes.price,
        size=np.insert(tape.size, places, 0),
        entered=np.broadcast_to(np.int32(UNSEEN), len(changes.kind)),
        remaining=np.insert(tape.remaining, places, 0),
        complete=np.insert(tape.complete, places, True),
        suspended=np.insert(tape.suspended, places, True),
        books=books,
    )
