"""Parsed messages on disk, in sorted runs. They serve as a cache, and merge in little memory."""

import contextlib
import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from rmm_jax.data.levels.messages import Batch, Feed, Odd, Type
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.data.units import Sample
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import cache_folder, read_json, write_json

FORMAT_VERSION = 1  # an entry of another version has another name, and is simply parsed again
_INDEX = "runs.json"
_CACHE_BYTES = 20 * 10**9
_MOST_HELD = 40_000_000  # messages in memory while runs are merged
_log = logging.getLogger(__name__)


class Run(NamedTuple):
    """Some messages of one stream, sorted by time."""

    path: str
    file: str  # that they came from
    spans: dict[str, tuple[int, int]]  # the first and last time of "trades", "bids" and "asks"
    depth: int
    symbol: str
    publisher: int
    aggregated: bool
    sample: Sample

    @property
    def first(self) -> int:
        return min(first for first, _ in self.spans.values())


ROLES = {
    "trades": pl.col("type") == Type.TRADE,
    "bids": (pl.col("type") != Type.TRADE) & (pl.col("side") == 0),
    "asks": (pl.col("type") != Type.TRADE) & (pl.col("side") == 1),
}


def parsed(feed: Feed, files: list[Source], request: Request) -> list[Run]:
    """From the cache, if these very files have been parsed with the same options."""
    root, lasting = cache_folder() / "tapes", all(f.path.exists() for f in files)
    stamps = [
        (str(f.path.resolve()), f.member, f.size, f.path.stat().st_mtime_ns)
        for f in files
        if lasting
    ]
    key = json.dumps([FORMAT_VERSION, feed.name, request.symbol, request.columns, stamps])
    folder = root / hashlib.sha256(key.encode()).hexdigest()[:32]
    with contextlib.suppress(InputError, OSError, KeyError, TypeError):
        runs = _opened(folder, request)
        request.advance(sum(file.size for file in files))
        return runs
    partial = Path(tempfile.mkdtemp(dir=request.scratch))
    _parse(feed, files, request, partial)
    with contextlib.suppress(OSError):  # the cache is only a convenience
        if lasting:
            shutil.rmtree(folder, ignore_errors=True)
            _make_room(root, _bytes(partial))
            shutil.copytree(partial, waiting := root / f"{folder.name}.{os.getpid()}")
            waiting.rename(folder)
    return _opened(partial, request)


def merged(runs: Sequence[tuple[Run, pl.Expr]]) -> Iterator[tuple[str, pl.DataFrame]]:
    """The messages that each run's filter keeps, by time, with the file that was last opened.

    Among equal times, earlier runs come first. No time is split between two frames.
    """
    order = sorted(range(len(runs)), key=lambda number: runs[number][0].first)
    held: dict[int, pl.DataFrame] = {}
    for number, following in zip(order, [*order[1:], None], strict=True):
        run, wanted = runs[number]
        held[number] = pl.read_ipc(run.path).filter(wanted)
        until = np.iinfo(np.int64).max if following is None else runs[following][0].first
        ready = []
        for key in sorted(held):
            count = int(held[key]["time"].search_sorted(until))
            ready += [held[key][:count]] * bool(count)
            held[key] = held[key][count:]
        held = {key: rest for key, rest in held.items() if rest.height}
        if sum(rest.height for rest in held.values()) > _MOST_HELD:
            raise InputError(f"{run.file} is too far out of time order for its size; sort it first")
        if ready:
            frame = pl.concat(ready)
            yield run.file, frame if len(ready) == 1 else frame.sort("time", maintain_order=True)


def _parse(feed: Feed, files: list[Source], request: Request, folder: Path) -> None:
    runs, latest, sizes = [], dict[Any, int](), []
    for number, batch in enumerate(b for b in feed.parse(files, request) if b.messages.height):
        frame, stream = batch.messages, (batch.depth, batch.aggregated)
        time = frame["time"].to_numpy()
        late = time < np.append(latest.get(stream, time[0]), time[:-1])
        latest[stream] = time[-1]
        if late.any():
            frame = frame.with_columns(pl.col("odd") | pl.Series(late * Odd.LATE, dtype=pl.UInt8))
            frame = frame.sort("time", maintain_order=True)
        frame.write_ipc(path := folder / f"{number}.arrow", compression="lz4")
        runs.append(_described(batch._replace(messages=frame), path.name, str(files[0])))
        sizes.append(path.stat().st_size)
    notes = {"runs": runs, "sizes": sizes, "symbols": sorted(request.symbols)}
    write_json(folder / _INDEX, {"format_version": FORMAT_VERSION, **notes})


def _described(batch: Batch, path: str, file: str) -> Run:
    frame, time = batch.messages, pl.col("time")
    ends = (
        (role, frame.select(a=time.filter(own).first(), b=time.filter(own).last()).row(0))
        for role, own in ROLES.items()
    )
    spans = {role: span for role, span in ends if span[0] is not None}
    kind, price, size = (frame[name].to_numpy() for name in ("type", "price", "size"))
    booked, traded = (kind == Type.LEVEL) | (kind == Type.CHANGE), (kind == Type.TRADE) & (size > 0)
    sample = Sample.of(price[booked & (size != 0)], np.abs(size[booked | traded]), size[traded])
    return Run(path, file, spans, *batch[1:], sample)


def _opened(folder: Path, request: Request) -> list[Run]:
    notes = read_json(folder / _INDEX, FORMAT_VERSION)
    runs = [Run(*run[:-1], Sample(*run[-1])) for run in notes["runs"]]  # type: ignore[call-arg]
    if [(folder / run.path).stat().st_size for run in runs] != notes["sizes"]:
        raise OSError("a run is damaged")
    request.symbols.update(notes["symbols"])
    folder.touch()
    return [run._replace(path=str(folder / run.path)) for run in runs]


def _bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.iterdir())


def _make_room(root: Path, needed: int) -> None:
    """Removes the entries that have gone unused for longest, but none of the last day."""
    root.mkdir(parents=True, exist_ok=True)
    entries = sorted((entry.stat().st_mtime, _bytes(entry), entry) for entry in root.iterdir())
    total = needed + sum(size for _, size, _ in entries)
    for used, size, entry in entries:
        if total > _CACHE_BYTES and used < entries[-1][0] - 86_400:
            shutil.rmtree(entry)
            total -= size
    if total > _CACHE_BYTES:
        _log.info("the cache in %s is full, so this file will be parsed again next time", root)
        raise OSError("the cache is full")
