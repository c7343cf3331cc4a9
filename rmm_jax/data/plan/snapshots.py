"""Snapshots that were saved apart from the changes to a book: whose each is, and where it joins."""

import math
import re

import numpy as np

from rmm_jax.data.levels.messages import Style, Type
from rmm_jax.data.levels.parts import Part, Snapshot
from rmm_jax.data.levels.runs import Run

_FAR = math.log(1.25)  # from a stream's prices: it is not that stream's
_CLEARLY_NEARER = 3
_DEEPEST_PARTIAL_BOOK = 20


def snapshots_in(part: Part) -> list[Snapshot]:
    snapshots = []
    for run in part.runs:
        frame = part.file.load(run)
        starts = np.flatnonzero(frame["type"].to_numpy() == Type.SNAPSHOT)
        lengths = np.diff(starts, append=frame.height)
        numbers = frame["id"].to_numpy()[starts] if "id" in frame else np.zeros(len(starts), int)
        price = frame["price"].to_numpy()
        for start, length, number in zip(
            starts.tolist(), lengths.tolist(), numbers.tolist(), strict=True
        ):
            best = price[start + 1] if length > 1 else math.nan
            snapshots.append(Snapshot(part, run, (start, length), number, length // 2, best))
    return snapshots


def of_the_symbol(snapshots: list[Snapshot], symbol: str, streams: list[Part]) -> list[Snapshot]:
    """Binance's name no symbol. Each is of the stream that its number and its price fit.

    `streams` are the numbered changes of all symbols.
    """
    if any(snapshot.depth > _DEEPEST_PARTIAL_BOOK for snapshot in snapshots):
        # Partial books look like snapshots, and would cut the book short.
        snapshots = [s for s in snapshots if s.depth not in (5, 10, _DEEPEST_PARTIAL_BOOK)]
    runs = [run for part in streams for run in part.runs if run.updates]
    return [snapshot for snapshot in snapshots if _owner(snapshot, runs) == symbol]


def _owner(snapshot: Snapshot, runs: list[Run]) -> str | None:
    if snapshot.run.stream.instrument.symbol:
        return snapshot.run.stream.instrument.symbol
    distances: dict[str, float] = {}
    for run in runs:
        if run.updates and run.updates[0] <= snapshot.number < run.updates[1]:
            symbol = run.stream.instrument.symbol
            distances[symbol] = min(_distance(snapshot, run), distances.get(symbol, math.inf))
    nearest = sorted(distances, key=distances.__getitem__)
    if not nearest or distances[nearest[0]] > _FAR:
        return None
    if len(nearest) > 1 and distances[nearest[1]] <= _CLEARLY_NEARER * distances[nearest[0]]:
        return None
    return nearest[0]


def _distance(snapshot: Snapshot, run: Run) -> float:
    """A run with no prices fits any snapshot, but less well than one with its prices."""
    prices = [grid.usual_price for grid in run.sample.grids if grid.usual_price]
    if not (prices and snapshot.price > 0):
        return _FAR
    return min(abs(math.log(snapshot.price / price)) for price in prices)


def can_be_views(part: Part) -> bool:
    """With no changes to join, snapshots that have times are a feed of their own."""
    latest = -1
    for run in part.runs:
        frame = part.file.load(run)
        if "id" not in frame or not frame["time"].min() or (frame["id"].diff() < 0).any():
            return False
        if frame["id"][0] < latest or not frame["time"].is_sorted():
            return False  # they are of several symbols
        latest = frame["id"][-1]
    return True


def as_views(part: Part) -> Part:
    views = [run._replace(stream=run.stream._replace(style=Style.LISTS)) for run in part.runs]
    return Part(part.file, views)


def open_the_next_files(snapshots: list[Snapshot], changes: list[Part]) -> None:
    """hftbacktest's snapshots have no time. Each opens the file that follows it, by the dates in
    their names; one called `eod` closes the file of its own date."""
    by_name = sorted(changes, key=lambda part: (_digits(part), part.order))
    for snapshot in sorted(snapshots, key=lambda snapshot: _digits(snapshot.part)):
        date = _digits(snapshot.part)
        closes = bool(re.search(r"(?i)eod|last|close", snapshot.part.source.name))
        later = [p for p in by_name if _digits(p) > date or (_digits(p) == date and not closes)]
        if later or not date:
            (later or by_name)[0].opening = snapshot


def _digits(part: Part) -> tuple[int, ...]:
    return tuple(
        int(digits) for digits in re.findall(r"[0-9]{2,}", part.source.name.replace("-", ""))
    )
