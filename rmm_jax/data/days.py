"""From the paths or frames that a user names to tapes: one instrument, and each day once.

A tape goes one way: found, unpacked, recognised, read and checked.
"""

import itertools
import logging
import re
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.config.loading import with_settings
from rmm_jax.config.names import parse_dates
from rmm_jax.config.schema import Config, Unset
from rmm_jax.data import frames, grid, sources
from rmm_jax.data.databento.read import DATABENTO
from rmm_jax.data.identity import Days
from rmm_jax.data.levels.read import PRICE_LEVELS
from rmm_jax.data.lobster.pairs import partners_beside
from rmm_jax.data.lobster.read import LOBSTER
from rmm_jax.data.request import MAX_LEVELS, Format, Request
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import SECOND, Kind, Tape, Units
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

Paths = str | Path | Sequence[Any] | Any  # files, folders or frames
FORMATS = (PRICE_LEVELS, DATABENTO, LOBSTER)  # a file goes to the first that recognises it
MAX_DAYS = 10_000
_SETTINGS = ("market.tick_size", "market.size_step", "maker.lot_size")  # as in `Units`
_MOST_TRIES = 8
_log = logging.getLogger(__name__)


def read_days(
    paths: Paths,
    config: Config,
    symbol: str | None = None,
    levels: int = MAX_LEVELS,
    progress: Progress = silent,
    turn: int = 0,
) -> Iterator[Tape]:
    """One tape at a time, not always in order. `Request` explains the arguments."""
    market, known, passed = config.market, Days(), list[str]()
    with tempfile.TemporaryDirectory() as scratch:
        request = Request(_units(config), Path(scratch), symbol, levels, turn, market.columns)
        request.dates = parse_dates(market.dates)
        files = _recognised(paths, request)
        size = sum(file.size for own in files.values() for file in own)
        with progress("reading", size, "bytes") as request.advance:
            for tape in _on_their_grid(files, request):
                if not request.wants(tape.label):
                    passed.append(tape.label)
                elif (first := known.repeats(tape)) is not None:
                    _log.warning("skipped %s, which is the same day as %s", tape.name, first)
                else:
                    _check(tape, len(known.known))
                    if len(known.known) == 1:
                        _announce(tape, _units(config))
                    yield tape
                del tape  # or two days would be in memory while the next is read
    if not known.known:
        raise _nothing_in(request, passed)


def in_units(config: Config, units: Units, pinned: bool = False) -> Config:
    """The settings, with the units that the data was read in. If `pinned`, none stays unset."""
    changes = zip(_SETTINGS, units, _units(config), strict=True)
    return with_settings(config, {key: +new for key, new, old in changes if pinned or new != old})


def read_signs(path: str, config: Config) -> np.ndarray:
    """bool[market orders], True for a buy: those that calibration would use, or else all."""
    days = []
    for tape in read_days(path, config, levels=1):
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


def _units(config: Config) -> Units:
    return Units(config.market.tick_size, config.market.size_step, config.maker.lot_size)


def _recognised(paths: Paths, request: Request) -> dict[Format, list[Source]]:
    named = [paths] if isinstance(paths, str | Path) or frames.is_frame(paths) else paths
    if not isinstance(named, Sequence) or not named:
        raise InputError("give the data as paths, or as polars or pandas frames")
    groups = [_found(one, number, request.scratch) for number, one in enumerate(named, 1)]
    request.found = [source for _, found in groups for source in found]
    formats: dict[Source, Format | None] = {}
    for name, found in groups:
        own = {s: next((f for f in FORMATS if f.recognises(s, request)), None) for s in found}
        if not any(own.values()):
            if len(found) != 1 or not found[0].path.exists() or _has_a_header(found[0]):
                raise InputError(
                    f"{name} has no order flow in a known form. A plain table needs a time, and "
                    "either a price and a size, or a bid, an ask and their sizes; --columns "
                    "names them. The names of LOBSTER's files must contain 'message' and "
                    "'orderbook'"
                )
            own[found[0]] = LOBSTER  # which has no header to know it by
        formats |= own
    files = {form: [s for s, its in formats.items() if its is form] for form in FORMATS}
    if files[DATABENTO] or files[LOBSTER]:
        for file in files.pop(PRICE_LEVELS):
            _log.warning("skipped %s, since other files list the orders one by one", file)
    return {form: own for form, own in files.items() if own}


def _found(data: Any, number: int, scratch: Path) -> tuple[str, list[Source]]:
    if frames.is_frame(data):
        name = f"<frame {number}>"
        return name, [frames.saved(data, name, scratch / f"{number}.parquet")]
    if not isinstance(data, str | Path):
        raise InputError(f"a {type(data).__name__} is neither a path nor a polars or pandas frame")
    path = Path(data)
    return str(path), [
        s for own in (path, *partners_beside(path)) for s in sources.find(own, scratch)
    ]


def _has_a_header(source: Source) -> bool:
    """One that is not LOBSTER's, which would name the direction."""
    first = source.head.lstrip().partition("\n")[0].lower()
    return len(re.findall(r"[a-z]{2,}", first)) > 2 and not re.search("dir|order", first)


def _on_their_grid(files: dict[Format, list[Source]], request: Request) -> Iterator[Tape]:
    """Files of single orders show a wrong unit only as they are read, so reading may restart."""
    asked, tried, faults = request.units, set[Units](), list[grid.WrongUnit]()
    while True:
        tapes = _in_one_grid(files, request)
        try:
            first = list(itertools.islice(tapes, 1))
            break
        except grid.WrongUnit as error:
            tried, faults = tried | {request.units}, [*faults, error]
            request.units = request.units._replace(**{error.unit: error.instead or 0})
            if not error.instead or request.units in tried or len(tried) == _MOST_TRIES:
                raise faults[0] from None
    for fault in faults:
        if not isinstance(getattr(asked, fault.unit), Unset):
            raise InputError(f"{fault} to {getattr(request.units, fault.unit):.12g}")
    while first:
        yield first.pop()
    yield from tapes


def _in_one_grid(files: dict[Format, list[Source]], request: Request) -> Iterator[Tape]:
    for tape in itertools.chain.from_iterable(f.read(own, request) for f, own in files.items()):
        if not tape.by_level:
            adds = tape.price[:300_000][tape.kind[:300_000] == Kind.ADD]
            grid.refuse_a_tick_too_small(tape.name, adds, request.units.tick_size)
        yield replace(tape, units=request.units)
        del tape


def _announce(tape: Tape, asked: Units) -> None:
    units = zip(_SETTINGS, tape.units, asked, strict=True)
    inferred = [
        f"{key} = {np.format_float_positional(new, trim='-')}"
        for key, new, old in units
        if isinstance(old, Unset) and (tape.by_level or new != old)
    ]
    if inferred:
        _log.info("inferred from the data: %s", ", ".join(inferred))


def _nothing_in(request: Request, passed: list[str]) -> InputError:
    name, symbols = request.found[0].path, sorted(request.symbols)
    if request.dates and (passed or not request.symbol):
        had = f"; it has {min(passed)} to {max(passed)}" if passed else ""
        return InputError(f"{name} has no day from {' to '.join(request.dates)}{had}")
    if request.symbol and symbols:
        return InputError(f"{name} has no symbol {request.symbol!r}, only {', '.join(symbols[:8])}")
    return InputError(f"{name} has no data")


def _check(tape: Tape, days: int) -> None:
    if days > MAX_DAYS:
        raise InputError(f"the files hold more days than the limit of {MAX_DAYS:,}")
    if tape.rounded_to and tape.trades.any():
        _log.warning(
            "the times in %s are rounded to %g s, so market orders can no longer be told apart, "
            "and shorter delays mean nothing",
            tape.name,
            tape.rounded_to,
        )
    if tape.closes_early:
        _log.warning("%s is a half day, whose session ends early", tape.label)
