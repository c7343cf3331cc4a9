"""From the paths that a user names to tapes: one instrument, and each day once."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rmm_jax.data import sources
from rmm_jax.data.databento.read import read_databento
from rmm_jax.data.databento.records import OtherSchema, is_databento
from rmm_jax.data.identity import Days
from rmm_jax.data.lobster import pairs
from rmm_jax.data.lobster.read import read_lobster
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import SECOND, Kind, Tape
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Advance, Progress, silent

Paths = str | Path | Sequence[str | Path]
MAX_DAYS, MAX_LEVELS = 10_000, 1000
_PRICES_THAT_SHOW_THE_TICK = 20
_log = logging.getLogger(__name__)


def read_days(
    paths: Paths,
    tick_size: float,
    symbol: str | None = None,
    levels: int = MAX_LEVELS,
    progress: Progress = silent,
) -> Iterator[Tape]:
    """One tape at a time. The largest files come first, so that of two copies the fuller is kept.

    `levels` is the most that will be used, which saves reading the rest of a deep book.
    """
    paths = [Path(path) for path in ([paths] if isinstance(paths, str | Path) else paths)]
    files, days = _find(paths)
    symbols = {day.symbol for day in days if day.symbol}
    days = [day for day in days if symbol is None or day.symbol in ("", symbol.upper())]
    if symbol is None and len(symbols) > 1:
        raise InputError(
            f"the files are of several stocks ({', '.join(sorted(symbols))}); name one stock's "
            "files, or choose with --symbol"
        )
    known, size = Days(), sum(file.size for file in (*files, *(f for d in days for f in d.files)))
    with progress("reading", size, "bytes") as advance:
        for tapes in (
            read_lobster(days, tick_size, levels, advance),
            _databento(files, tick_size, symbol, symbols, advance),
        ):
            for tape in tapes:
                if (first := known.repeats(tape)) is not None:
                    _log.warning("skipped %s, which is the same day as %s", tape.name, first)
                    continue
                _check(tape, tick_size, len(known.known))
                yield tape
                del tape  # or two days would be in memory while the next is read
    if not known.known:
        cause = f"no symbol {symbol!r}, only {', '.join(sorted(symbols)[:8])}"
        raise InputError(f"{paths[0]} has {cause if symbol and symbols else 'no data'}")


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


def _find(paths: list[Path]) -> tuple[list[Source], list[pairs.Day]]:
    files: list[Source] = []
    lobster: list[Source] = []
    for path in paths:
        found = [s._replace(path=_plain(s.path)) for s in sources.find(path)]
        theirs = [source for source in found if is_databento(source)]
        named = [source for source in found if source not in theirs and pairs.role(source)]
        if not theirs and not named and len(found) != 1:
            raise InputError(
                f"{path} has no order flow: neither Databento's MBO files, nor LOBSTER's, whose "
                "names must contain 'message' and 'orderbook'"
            )
        files += theirs
        lobster += named if theirs or named else found
    days = pairs.find_days(list(dict.fromkeys(lobster)))
    return (
        sorted(dict.fromkeys(files), key=lambda file: -file.weight),
        sorted(days, key=lambda day: -sum(file.weight for file in day.files)),
    )


def _plain(path: Path) -> Path:
    """One spelling for each file, and a short one for messages."""
    path = path.absolute()
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _databento(
    files: list[Source], tick_size: float, symbol: str | None, seen: set[str], advance: Advance
) -> Iterator[Tape]:
    others = []
    for file in files:
        try:
            yield from read_databento(file, tick_size, symbol, seen, advance)
        except OtherSchema as error:
            others.append(error)
    if others and len(others) == len(files):
        raise others[0]
    for other in others:
        _log.warning("skipped a file: %s", other)


def _check(tape: Tape, tick_size: float, days: int) -> None:
    if days > MAX_DAYS:
        raise InputError(f"the files hold more days than the limit of {MAX_DAYS:,}")
    prices = np.unique(tape.price[tape.kind == Kind.ADD][:100_000].astype(np.int64))
    if len(prices) >= _PRICES_THAT_SHOW_THE_TICK and (step := np.gcd.reduce(prices)) > 1:
        raise InputError(
            f"every price in {tape.name} is a multiple of {step * tick_size:g}, but the tick is "
            f"{tick_size:g}; set market.tick_size"
        )
    if tape.rounded_to:
        _log.warning(
            "the times in %s are rounded to %g s, so market orders can no longer be told apart, "
            "and shorter delays mean nothing",
            tape.name,
            tape.rounded_to,
        )
    if tape.closes_early:
        _log.warning("%s is a half day, whose session ends at 13:00 in New York", tape.label)
