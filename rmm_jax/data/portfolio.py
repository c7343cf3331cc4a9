"""Which instruments a user means, and the files of each."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from rmm_jax.data import legs
from rmm_jax.data.databento.records import read_records
from rmm_jax.data.instruments import Instrument, Wanted
from rmm_jax.data.levels.cache import Parsed
from rmm_jax.data.plan.files import DATABENTO_ORDERS, Paths, find_files, is_named
from rmm_jax.data.plan.orders import files_of_orders
from rmm_jax.data.request import Request
from rmm_jax.data.sources import Source
from rmm_jax.support.errors import InputError, listed
from rmm_jax.support.progress import Advance, Progress
from rmm_jax.support.workers import Job, Workers

MAX_INSTRUMENTS = 10_000
ALONE = ""  # the name of an instrument that is no part of a portfolio
EVERY_SYMBOL = "all"  # in small letters, since ALL is a ticker


class Holding(NamedTuple):
    files: list[Source]
    symbol: str  # empty if the files hold no other


def paths_by_name(words: list[str]) -> list[Path] | dict[str, list[Path]]:
    """From a command's PATH or NAME=PATH. A name may come again, with another of its paths."""
    plain: list[Path] = []
    named: dict[str, list[Path]] = {}
    for word in words:
        match = re.fullmatch(r"([^=/\\]+)=(.+)", word)
        if match is None or Path(word).exists():
            plain.append(Path(word))
        else:
            named.setdefault(match[1], []).append(Path(match[2]).expanduser())
    if plain and named:
        name, (path, *_) = next(iter(named.items()))
        raise InputError(
            f"{name}={path} is no path, so it names an instrument, and {plain[0]} has no name; "
            "write every one as NAME=PATH, or none"
        )
    return named or plain


def holdings(
    paths: Paths, symbol: str | None, request: Request, workers: Workers, progress: Progress
) -> dict[str, Holding]:
    """By name. `request` says how the files are read."""
    symbol = (symbol or "").strip()
    names_several = symbol == EVERY_SYMBOL or "," in symbol
    if isinstance(paths, Mapping):
        if names_several:
            raise InputError(f"the instruments have names, so leave out --symbol {symbol}")
        _check_names(list(paths))
        found = {}
        for number, (name, its_paths) in enumerate(paths.items()):
            scratch = request.scratch / f"instrument-{number}"
            scratch.mkdir()
            found[name] = Holding(find_files(its_paths, scratch), symbol)
        return found

    files = find_files(paths, request.scratch)
    if not names_several:
        return {ALONE: Holding(files, symbol)}
    symbols = [word.strip() for word in symbol.split(",") if word.strip()]
    _check_names(symbols)
    inside = _instruments_in(files, request, workers, progress, symbol == EVERY_SYMBOL)
    if symbol == EVERY_SYMBOL:
        symbols = _every_symbol(inside)
        _check_names(symbols)
    return {name: _holding_of(name, symbols, files, inside) for name in symbols}


def _check_names(names: list[str]) -> None:
    if not 1 <= len(names) <= MAX_INSTRUMENTS:
        raise InputError(f"a portfolio has 1 to {MAX_INSTRUMENTS:,} instruments")
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"an instrument's name must be a line of text, not {name!r}")
        if name.casefold() in seen:
            raise InputError(f"two instruments are called {name}")
        seen.add(name.casefold())


def _instruments_in(
    files: list[Source], request: Request, workers: Workers, progress: Progress, thorough: bool
) -> dict[Source, set[Instrument]]:
    """What the rows of each file of order flow name. The parsed files stay in the cache."""
    plan, level_files = legs.recognised(files, request)
    inside: dict[Source, set[Instrument]] = {}
    sources: list[Source] = []
    jobs: list[Job[set[Instrument]]] = []
    for entry in files_of_orders(plan):
        if entry.format != DATABENTO_ORDERS:
            inside[entry.source] = {Instrument("", entry.instrument)}
        elif thorough:
            sources.append(entry.source)
            jobs.append(Job(partial(_symbols_of_orders, entry.source), entry.source.size))
    for source, parse in legs.parsers(legs.Opened(request, plan, level_files)):
        sources.append(source)
        jobs.append(Job(partial(_instruments_met, parse), source.size, legs.BYTES_TO_PARSE))
    with progress("finding the symbols", sum(s.size for s in sources), "bytes") as advance:
        return inside | dict(zip(sources, workers.results(jobs, advance), strict=True))


def _instruments_met(parse: Callable[[Advance], Parsed], advance: Advance) -> set[Instrument]:
    return parse(advance).met.instruments


def _symbols_of_orders(source: Source, advance: Advance) -> set[Instrument]:
    symbols: set[str] = set()
    for frame in read_records(source, lambda size: advance(size / source.size)):
        symbols |= set(frame["symbol"].unique())
    return {Instrument("", symbol.upper()) for symbol in symbols}


def _every_symbol(inside: dict[Source, set[Instrument]]) -> list[str]:
    symbols = sorted({one.symbol for instruments in inside.values() for one in instruments} - {""})
    words = [Wanted(symbol) for symbol in symbols]
    strays = [
        str(file)
        for file, instruments in inside.items()
        if not any(one.symbol for one in instruments) and not any(w.is_in(str(file)) for w in words)
    ]
    if not symbols or (strays and len(symbols) > 1):
        raise InputError(
            f"no row names the symbol of {listed(strays, most=4) or 'these files'}; list words of "
            "the paths as --symbol A,B, or name each instrument as NAME=PATH"
        )
    return symbols


def _holding_of(
    symbol: str, symbols: list[str], files: list[Source], inside: dict[Source, set[Instrument]]
) -> Holding:
    """Without the files of others. If the rest are its alone, they need no second parsing."""
    wanted = Wanted(symbol.upper())

    others = [Wanted(other.upper()) for other in symbols if other != symbol]
    is_in_paths = any(wanted.is_in(str(file)) for file in inside)

    def is_anothers(file: Source) -> bool:
        if any(one.symbol for one in inside.get(file, ())):
            return all(map(wanted.refuses, inside[file]))
        if file not in inside or not is_in_paths or wanted.is_in(str(file)):
            return False
        return any(other.is_in(str(file)) for other in others)

    its_files = [file for file in files if not is_anothers(file)]
    if not any(file in inside for file in its_files):
        return Holding(files, symbol)  # for the usual refusal, which lists what there is
    names = [{one.symbol for one in inside.get(file, ())} for file in its_files]
    is_alone = all(of_a_file == {wanted.text} for of_a_file in names)
    return Holding(its_files, "" if is_alone else symbol)


def with_its_holds(requests: dict[str, Request], found: dict[str, Holding]) -> dict[str, Request]:
    """Each keeps the entries of --holds that name its own files. One that names none stays."""
    if len(found) == 1:
        return requests

    def names(entry: str, name: str) -> bool:
        return any(is_named(file, entry.rpartition("=")[0].strip()) for file in found[name].files)

    narrowed = {}
    for name, request in requests.items():
        holds = [
            entry
            for entry in request.market.holds
            if names(entry, name) or not any(names(entry, other) for other in found)
        ]
        narrowed[name] = replace(request, market=replace(request.market, holds=tuple(holds)))
    return narrowed
