"""A batch of messages, sorted by time, and what the plan needs to know without opening it."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.instruments import Instrument
from rmm_jax.data.levels.messages import Odd, Stream, Style, Trades, Type
from rmm_jax.data.stream import LONGEST_SILENCE
from rmm_jax.data.tape import ASK, BID, DAY, SECOND
from rmm_jax.data.units import Grid, Sample

BOOK, TRADES = "book", "trades"  # the roles that messages play
Span = tuple[int, int]  # the first and the last time


class Run(NamedTuple):
    number: int  # among its file's
    checksum: int  # of the stored bytes
    stream: Stream
    rows: int
    stretches: dict[str, list[Span]]  # for each role that it has, the times without long silences
    sides: list[int]  # of the book, that it tells of
    has_snapshot: bool
    has_receipts: bool
    has_repeats: bool
    ids: str  # of its trades: "rising" with time, "any", or empty if they have none
    updates: Span | None  # the numbers that its updates lead from and to
    sample: Sample

    @property
    def first(self) -> int:
        return min(stretches[0][0] for stretches in self.stretches.values())

    @property
    def last(self) -> int:
        return max(stretches[-1][1] for stretches in self.stretches.values())

    @classmethod
    def of(cls, number: int, checksum: int, stream: Stream, frame: pl.DataFrame) -> "Run":
        time, kind, side, price, size, odd = (
            frame[name].to_numpy() for name in ("time", "type", "side", "price", "size", "odd")
        )
        is_trade = kind == Type.TRADE
        is_level = (kind == Type.LEVEL) | (kind == Type.CHANGE) | (kind == Type.SHOWN)
        priced, traded = is_level & (size != 0), is_trade & (size > 0)
        # A snapshot that stands apart may have no time, and then shows the tick of any date.
        dates = time[priced] // (DAY * SECOND)
        if stream.style == Style.SNAPSHOTS:
            dates[:] = 0
        times = {BOOK: time[~is_trade], TRADES: time[is_trade]}
        updates, is_update = None, kind == Type.UPDATE
        if "after" in frame and is_update.any():
            afters, numbers = (frame[name].to_numpy()[is_update] for name in ("after", "id"))
            updates = int(afters.min()), int(numbers.max())
        return cls(
            number=number,
            checksum=checksum,
            stream=stream,
            rows=frame.height,
            stretches={role: _stretches(when) for role, when in times.items() if len(when)},
            sides=[one for one in (BID, ASK) if ((side == one) & ~is_trade).any()],
            has_snapshot=bool(((kind == Type.SNAPSHOT) | (kind == Type.SHOWN)).any()),
            has_receipts="received" in frame,
            has_repeats=bool((odd & Odd.REPEAT).any()),
            ids=_kind_of_ids(frame) if stream.style == Style.TRADES else "",
            updates=updates,
            sample=Sample.of(dates, price[priced], np.abs(size[priced | traded]), size[traded]),
        )

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Run":
        """From the nested lists that JSON makes of tuples."""
        run = cls._make(fields)
        stream, sample = Stream._make(run.stream), Sample._make(run.sample)
        return run._replace(
            stream=stream._replace(
                instrument=Instrument._make(stream.instrument),
                style=Style(stream.style),
                trades=Trades(stream.trades),
            ),
            stretches={role: [(a, b) for a, b in spans] for role, spans in run.stretches.items()},
            updates=None if run.updates is None else (run.updates[0], run.updates[1]),
            sample=sample._replace(
                grids=list(map(Grid._make, sample.grids)),
                trades=[(size, count) for size, count in sample.trades],
            ),
        )


def joined(spans: list[Span]) -> list[Span]:
    """Sorted, with those that no long silence parts made one."""
    stretches: list[Span] = []
    for first, last in sorted(spans):
        if stretches and first - stretches[-1][1] <= LONGEST_SILENCE:
            stretches[-1] = stretches[-1][0], max(last, stretches[-1][1])
        else:
            stretches.append((first, last))
    return stretches


def dates_of(spans: list[Span]) -> set[int]:
    """In days since 1970."""
    day = DAY * SECOND
    return {date for first, last in spans for date in range(first // day, last // day + 1)}


def _stretches(time: np.ndarray) -> list[Span]:
    breaks = np.flatnonzero(np.diff(time) > LONGEST_SILENCE)
    firsts, lasts = time[np.append(0, breaks + 1)], time[np.append(breaks, -1)]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))


def _kind_of_ids(frame: pl.DataFrame) -> str:
    if "id" not in frame or frame["id"].null_count():
        return ""
    return "rising" if ids_rise(frame) else "any"


def ids_rise(trades: pl.DataFrame) -> bool:
    """With time, as a venue's counter does. A few trades may be reported late."""
    ids = trades["id"].to_numpy()
    if not (trades["time"].is_sorted() and trades["id"].is_sorted()):
        ids = trades.select("time", "id").sort("time", "id")["id"].to_numpy()
    return bool(ids.min() >= 0 and np.sum(np.diff(ids) < 0) <= len(ids) // 50)
