"""From the paths that a user names to tapes: one instrument, and each day once.

A tape goes one way: found, unpacked, recognised, read and checked.
"""

import itertools
import logging
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rmm_jax.data import grid, sources
from rmm_jax.data.databento.read import DATABENTO
from rmm_jax.data.identity import Days
from rmm_jax.data.lobster.pairs import partners_beside
from rmm_jax.data.lobster.read import LOBSTER
from rmm_jax.data.request import MAX_LEVELS, Format, Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import SECOND, Kind, Tape
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

Paths = str | Path | Sequence[str | Path]
FORMATS = (DATABENTO, LOBSTER)  # a file goes to the first that recognises it
MAX_DAYS = 10_000
_log = logging.getLogger(__name__)


def read_days(
    paths: Paths,
    tick_size: float,
    symbol: str | None = None,
    levels: int = MAX_LEVELS,
    progress: Progress = silent,
    turn: int = 0,
) -> Iterator[Tape]:
    """One tape at a time, not always in order. `Request` explains the arguments."""
    paths = [Path(path) for path in ([paths] if isinstance(paths, str | Path) else paths)]
    known = Days()
    with tempfile.TemporaryDirectory() as scratch:
        files, beside = _recognised(paths, Path(scratch))
        size = sum(file.size for own in files.values() for file in own)
        with progress("reading", size, "bytes") as advance:
            request = Request(tick_size, symbol, levels, turn, advance, beside)
            readers = (form.read(own, request) for form, own in files.items())
            for tape in itertools.chain.from_iterable(readers):
                if (first := known.repeats(tape)) is not None:
                    _log.warning("skipped %s, which is the same day as %s", tape.name, first)
                    continue
                _check(tape, tick_size, len(known.known))
                yield tape
                del tape  # or two days would be in memory while the next is read
    if not known.known:
        cause = f"no symbol {symbol!r}, only {', '.join(sorted(request.symbols)[:8])}"
        raise InputError(f"{paths[0]} has {cause if symbol and request.symbols else 'no data'}")


def read_signs(path: str, tick_size: float) -> np.ndarray:
    """bool[market orders], True for a buy: those that calibration would use, or else all."""
    days = []
    for tape in read_days(path, tick_size, levels=1):
        start, end = tape.trimmed(3600)
        inside = (tape.time >= start * SECOND) & (tape.time <= end * SECOND)
        signs = (
            trades[trades != 0] > 0 for trades in (tape.trades[1:] * inside[1:], tape.trades[1:])
        )
        days.append(((tape.label, tape.time[0]), *signs))
    _, trimmed, whole = zip(*sorted(days, key=lambda day: day[0]), strict=True)
    buys = np.concatenate(trimmed if any(map(len, trimmed)) else whole)
    if buys.size < 2:
        raise InputError(f"{path} has too few market orders to replay")
    return buys


def _recognised(
    paths: list[Path], scratch: Path
) -> tuple[dict[Format, list[Source]], list[Source]]:
    """The files of each format, and those of none."""
    formats: dict[Source, Format | None] = {}
    for path in paths:
        found = [s for own in (path, *partners_beside(path)) for s in sources.find(own, scratch)]
        own = {s: next((form for form in FORMATS if form.recognises(s)), None) for s in found}
        if not any(own.values()):
            if len(found) != 1:
                raise InputError(
                    f"{path} has no order flow: neither Databento's MBO files, nor LOBSTER's, "
                    "whose names must contain 'message' and 'orderbook'"
                )
            own[found[0]] = LOBSTER  # which has no header to know it by
        formats |= own
    files = {form: [s for s, its in formats.items() if its is form] for form in FORMATS}
    return {f: own for f, own in files.items() if own}, [s for s in formats if not formats[s]]


def _check(tape: Tape, tick_size: float, days: int) -> None:
    if days > MAX_DAYS:
        raise InputError(f"the files hold more days than the limit of {MAX_DAYS:,}")
    adds = tape.price[:300_000][tape.kind[:300_000] == Kind.ADD]
    grid.refuse_a_tick_too_small(tape.name, adds, tick_size)
    if tape.rounded_to and tape.trades.any():
        _log.warning(
            "the times in %s are rounded to %g s, so market orders can no longer be told apart, "
            "and shorter delays mean nothing",
            tape.name,
            tape.rounded_to,
        )
    if tape.closes_early:
        _log.warning("%s is a half day, whose session ends early", tape.label)
