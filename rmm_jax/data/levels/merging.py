"""Several files' messages as one stream in order of time, in little memory.

No time is ever split between two frames.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.checks import EARLY_TRADES
from rmm_jax.data.levels.messages import Odd
from rmm_jax.data.levels.parts import FOREVER, Part
from rmm_jax.data.levels.runs import Run
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.support.errors import InputError

Note = Callable[[str, np.ndarray], None]  # takes what was met, and the times of it
_MOST_HELD = 40_000_000  # messages in memory while runs are merged


class Stretch(NamedTuple):
    file: str  # that was last opened
    messages: pl.DataFrame


def merged(parts: Sequence[Part], load: Callable[[Part, Run], pl.DataFrame]) -> Iterator[Stretch]:
    """Among equal times, the parts come in their order, and so do the runs of each."""
    runs = [(part, run) for part in sorted(parts, key=lambda part: part.order) for run in part.runs]
    firsts = [max(run.first, part.floor) for part, run in runs]
    by_time = sorted(range(len(runs)), key=firsts.__getitem__)
    held: dict[int, pl.DataFrame] = {}
    for step, rank in enumerate(by_time, 1):
        held[rank] = load(*runs[rank])
        until = firsts[by_time[step]] if step < len(runs) else FOREVER
        ready = []
        for waiting in sorted(held):
            earlier, later = _split(held.pop(waiting), until)
            if earlier.height:
                ready.append(earlier)
            if later.height:
                held[waiting] = later
        if sum(frame.height for frame in held.values()) > _MOST_HELD:
            raise InputError(f"{runs[rank][0]} is too far out of time order for its size; sort it")
        if ready:
            yield Stretch(str(runs[rank][0]), _by_time(ready))


def each_trade_once(trades: Iterator[Stretch], by_id: bool) -> Iterator[pl.DataFrame]:
    """A trade comes again when files overlap, or when a feed reconnects."""
    for _, frame in trades:
        if "id" in frame and not _always_rise(frame["id"]):
            if by_id:
                frame = frame.sort("time", "id", maintain_order=True)
            first = pl.struct("time", "id", "price", "size").is_first_distinct()
            again = ~first & pl.col("id").is_not_null()
            frame = frame.with_columns(
                size=pl.when(again).then(0.0).otherwise("size"),
                odd=pl.when(again).then(pl.lit(Odd.DROPPED, pl.UInt8)).otherwise("odd"),
            )
        yield frame.drop("id", strict=False)


def _always_rise(ids: pl.Series) -> bool:
    if ids.null_count():
        return len(ids) == 1
    numbers = ids.to_numpy()
    return bool((numbers[1:] > numbers[:-1]).all())


def with_trades(
    book: Iterator[Stretch],
    trades: Iterator[pl.DataFrame],
    end_of_day: Callable[[int], int],
    note: Note,
) -> Iterator[Stretch]:
    """Trades go first among equal times: the other way round, a queue would shorten twice.

    Those from before the book's first second, or after its last day, are left out.
    """
    waiting = _Waiting(trades)
    file, last = "", None
    for file, frame in book:
        first = frame["time"][0]
        if last is None:
            for early in waiting.before(first // SECOND * SECOND):
                time = early["time"].to_numpy()
                note(EARLY_TRADES, time[time >= end_of_day(first) - DAY * SECOND])
        last = frame["time"][-1]
        for earlier in waiting.before(first):
            yield Stretch(file, earlier)
        yield Stretch(file, _by_time([*waiting.before(last + 1), frame]))
    if last is not None:
        for later in waiting.before(end_of_day(last)):
            yield Stretch(file, later)


class _Waiting:
    def __init__(self, frames: Iterator[pl.DataFrame]) -> None:
        self._frames, self._next = frames, next(frames, None)

    def before(self, time: int) -> Iterator[pl.DataFrame]:
        while self._next is not None:
            earlier, later = _split(self._next, time)
            if earlier.height:
                yield earlier
            if later.height:
                self._next = later
                return
            self._next = next(self._frames, None)


def _split(frame: pl.DataFrame, time: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    count = int(np.searchsorted(frame["time"].to_numpy(), time))
    return frame[:count], frame[count:]


def _by_time(frames: list[pl.DataFrame]) -> pl.DataFrame:
    if len(frames) == 1:
        return frames[0]
    frame = pl.concat(frames, how="diagonal", rechunk=True)
    # NumPy's stable sort finds the sorted runs, and only merges them.
    return frame[np.argsort(frame["time"].to_numpy(), kind="stable").astype(np.uint32)]
