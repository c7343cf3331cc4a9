"""The streams that files hold, and the books that they join into."""

import functools
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.levels.cache import Parsed
from rmm_jax.data.levels.messages import IS_TRADE, Stream, Style, Type
from rmm_jax.data.levels.runs import BOOK, TRADES, Run, Span, dates_of, joined
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import DAY, SECOND

FOREVER = 2**63 - 1


@dataclass(eq=False)
class Part:
    """The messages of one stream in one file, less those that another file gives."""

    file: Parsed
    runs: list[Run]
    excluded: dict[str, list[Span]] = field(default_factory=lambda: {BOOK: [], TRADES: []})
    floor: int = 0  # earlier times are held at this one, since the file before ends there
    opening: "Snapshot | None" = None  # that the changes start from

    def __str__(self) -> str:
        return str(self.source)

    @property
    def source(self) -> Source:
        return self.file.source

    @functools.cached_property
    def stream(self) -> Stream:
        return self.runs[0].stream._replace(depth=max(run.stream.depth for run in self.runs))

    @functools.cached_property
    def stretches(self) -> dict[str, list[Span]]:
        """For each role that it has."""
        spans: dict[str, list[Span]] = {BOOK: [], TRADES: []}
        for run in self.runs:
            for role, stretches in run.stretches.items():
                spans[role] += stretches
        return {role: joined(its_spans) for role, its_spans in spans.items() if its_spans}

    @functools.cached_property
    def order(self) -> tuple[int, int, list[str | int]]:
        """Among messages of one time, those of the part that sorts first come first."""
        first, last = min(run.first for run in self.runs), max(run.last for run in self.runs)
        pieces = re.split(r"([0-9]+)", str(self))
        return first, last, [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]

    @property
    def rows(self) -> int:
        return sum(run.rows for run in self.runs)

    def as_read(self, role: str, span: Span) -> pl.DataFrame:
        """All its messages of one role in a span, the excluded ones too."""
        within = pl.col("time").is_between(*span) & ((role == TRADES) == IS_TRADE)
        runs = [run for run in self.runs if run.first <= span[1] and run.last >= span[0]]
        frames = [self.file.load(run).filter(within) for run in runs or self.runs[:1]]
        return pl.concat(frames, how="diagonal")

    def load(self, run: Run, roles: set[str]) -> pl.DataFrame:
        """What is played of one run."""
        frame = self.file.load(run)
        if any(self.excluded[role] or role not in roles for role in run.stretches):
            time, is_trade = frame["time"].to_numpy(), frame["type"].to_numpy() == Type.TRADE
            kept = np.zeros(len(time), bool)
            for role in roles:
                kept |= (is_trade == (role == TRADES)) & ~_within(time, self.excluded[role])
            frame = frame.filter(kept)
        if self.opening is not None and run is self.runs[0] and BOOK in roles:
            opening = self.opening.load().with_columns(time=pl.lit(run.first, pl.Int64))
            frame = pl.concat([opening, frame], how="diagonal")
        if self.floor > run.first:
            frame = frame.with_columns(pl.col("time").clip(lower_bound=self.floor))
        return frame


class Snapshot(NamedTuple):
    """A whole book that was saved apart from the changes to it."""

    part: Part
    run: Run
    rows: tuple[int, int]  # its first in that run, and how many
    number: int  # of the last change in it, if the feed counts them
    depth: int
    price: float  # near its mid

    def load(self) -> pl.DataFrame:
        return self.part.file.load(self.run).slice(*self.rows)


@dataclass(eq=False)
class Track:
    """Parts that follow on from each other, and so are one book."""

    parts: list[Part]
    snapshots: list[Snapshot] = field(default_factory=list)  # for numbered changes
    brief_dates: set[int] = field(default_factory=set)  # of which another book has far more

    def __str__(self) -> str:
        return str(self.parts[0])

    @property
    def style(self) -> Style:
        return self.parts[0].stream.style

    @property
    def depth(self) -> int:
        return max(part.stream.depth for part in self.parts)

    @property
    def runs(self) -> list[Run]:
        return [run for part in self.parts for run in part.runs]

    @property
    def stretches(self) -> list[Span]:
        return joined([span for part in self.parts for span in part.stretches[BOOK]])

    @property
    def dates(self) -> set[int]:
        return dates_of(self.stretches)

    def time_on(self, date: int) -> int:
        """How much of that date it covers, in nanoseconds."""
        start, end = date * DAY * SECOND, (date + 1) * DAY * SECOND
        return sum(max(min(last, end) - max(first, start), 0) for first, last in self.stretches)

    @property
    def has_snapshot(self) -> bool:
        opened = self.snapshots or any(part.opening for part in self.parts)
        return bool(opened or any(run.has_snapshot for run in self.runs))


class Selection(NamedTuple):
    """What is played. Each day takes the first of the `tracks` that has enough of it."""

    tracks: list[Track]
    trades: list[Part]
    trades_by_id: bool  # the files' ids, and not their order, settle which of one time is first


def _within(time: np.ndarray, spans: list[Span]) -> np.ndarray:
    """For sorted times."""
    inside = np.zeros(len(time), bool)
    for first, last in spans:
        inside[np.searchsorted(time, first) : np.searchsorted(time, last, side="right")] = True
    return inside
