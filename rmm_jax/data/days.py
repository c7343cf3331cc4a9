"""From the paths or frames that a user names to tapes: one instrument, and each day once.

A tape goes one way: found, unpacked, planned, read and checked.
"""

import logging
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import Config, Unset
from rmm_jax.data import orders
from rmm_jax.data.checks import Checker
from rmm_jax.data.hours import Hours
from rmm_jax.data.identity import Days
from rmm_jax.data.instruments import Wanted
from rmm_jax.data.levels import play
from rmm_jax.data.plan import choosing, files, levels
from rmm_jax.data.plan.entries import Plan
from rmm_jax.data.plan.files import Paths
from rmm_jax.data.plan.orders import are_orders_chosen
from rmm_jax.data.request import MAX_LEVELS, Request, units_of
from rmm_jax.data.tape import SECOND, Tape, Units
from rmm_jax.support.errors import InputError, NoSuchDays
from rmm_jax.support.progress import Progress, silent

MAX_DAYS = 10_000
_SETTINGS = ("market.tick_size", "market.size_step", "maker.lot_size")  # as in `Units`
_WHOLE_SESSION = Hours()
_log = logging.getLogger(__name__)


def read_days(
    paths: Paths,
    config: Config,
    symbol: str | None = None,
    levels: int = MAX_LEVELS,
    progress: Progress = silent,
    hours: Hours = _WHOLE_SESSION,
) -> Iterator[Tape]:
    """One tape at a time, not always in order. `Request` explains the arguments."""
    plan, checker, is_first, was_cut = Plan(), Checker(), True, False
    told: list[str] = []
    for tape in checked_days(paths, config, plan, checker, symbol, levels, progress, hours):
        if is_first:
            told = plan.warnings()
            for warning in told:
                _log.warning("%s", warning)
            for note in (*plan.notes(), *inferred(tape.units, tape.by_level, config)):
                _log.info("%s", note)
        if tape.books.is_cut and not was_cut and levels > config.market.depth:
            was_cut = True
            _log.info("%s", cut_to(tape))
        is_first = False
        yield tape
        del tape  # or two days would be in memory while the next is read
    for warning in (*plan.warnings(), *checker.warnings()):
        if warning not in told:
            _log.warning("%s", warning)


def checked_days(
    paths: Paths,
    config: Config,
    plan: Plan,
    checker: Checker,
    symbol: str | None,
    levels: int,
    progress: Progress,
    hours: Hours,
) -> Iterator[Tape]:
    """As `read_days`, but what there is to tell is left in the `plan` and the `checker`."""
    with tempfile.TemporaryDirectory() as scratch:
        wanted = Wanted((symbol or "").strip().upper())
        request = Request(config.market, units_of(config), Path(scratch), wanted, levels, hours)
        request.skip, request.warn = plan.skip, plan.warn
        found = files.find_files(paths, request.scratch)
        with progress("reading", sum(file.size for file in found), "bytes") as request.advance:
            level_files = files.recognise(found, request, plan)
            days, passed = 0, []
            for tape in _tapes(level_files, request, plan):
                if not request.wants(tape.label):
                    passed.append(tape.label)
                    continue
                if (days := days + 1) > MAX_DAYS:
                    raise InputError(f"the files hold more days than the limit of {MAX_DAYS:,}")
                tape = replace(tape, units=request.units, zone=plan.zone)
                yield checker.checked(tape, request, plan.has_trades)
                del tape
    if not days:
        raise nothing_in(request, plan, passed)


def _tapes(level_files: list[files.LevelFile], request: Request, plan: Plan) -> Iterator[Tape]:
    """Single orders tell more than price levels, and are used where the files have both."""
    if are_orders_chosen(level_files, request, plan):
        yield from orders.tapes(request, plan, Days(), orders.Share())
        return
    parts = levels.parts_of(level_files, request, plan)
    selection, instrument = levels.choose(parts, request, plan)
    yield from play.tapes(selection, instrument, request)


def nothing_in(request: Request, plan: Plan, passed: list[str]) -> InputError:
    name = plan.entries[0].source.path
    if request.seen and all(map(request.wanted.refuses, request.seen)) and not plan.dates:
        return choosing.nothing_matches(request.wanted, request.seen)
    if request.dates:
        had = plan.dates or ((min(passed), max(passed)) if passed else None)
        has = "; it has {} to {}".format(*had) if had else ""
        return NoSuchDays(f"{name} has no day from {' to '.join(request.dates)}{has}")
    if plan.dates:
        return InputError(f"no snapshot in {name} matches its checksum or meets its changes")
    return plan.lacks(f"{name} has no data")


def inferred(units: Units, by_level: bool, config: Config) -> list[str]:
    """A line on the units that were not set, if there are any to tell of."""
    settings = []
    for key, new, old in zip(_SETTINGS, units, units_of(config), strict=True):
        is_by_value = key == "maker.lot_size" and config.maker.lot_value
        if isinstance(old, Unset) and (by_level or new != old) and not is_by_value:
            settings.append(f"{key} = {np.format_float_positional(new, trim='-')}")
    return [f"inferred from the data: {', '.join(settings)}"] if settings else []


def cut_to(tape: Tape) -> str:
    return f"the book has more levels than the {tape.books.levels} a side that market.depth keeps"


def in_units(config: Config, units: Units, pinned: bool = False) -> Config:
    """The settings, with the units that the data was read in. If `pinned`, none stays unset."""
    settings = {}
    for key, new, old in zip(_SETTINGS, units, units_of(config), strict=True):
        is_kept = key == "maker.lot_size" and (config.maker.lot_value or not isinstance(old, Unset))
        if is_kept:  # it may have come from maker.lot_value, after the data was read
            continue
        if pinned or new != old:
            settings[key] = +new  # a plain number, which no longer counts as unset
    return with_settings(config, settings)


def read_signs(path: str, config: Config) -> np.ndarray:
    """bool[market orders], True for a buy: those that calibration would use, or else all."""
    trimmed: dict[tuple[str, int, int], np.ndarray] = {}
    whole: dict[tuple[str, int, int], np.ndarray] = {}
    for tape in read_days(path, config, levels=1):
        start, end = tape.trimmed(3600)
        time, signs, day = tape.time[1:], tape.trades[1:], (tape.label, tape.time[0], len(whole))
        inside = (time >= start * SECOND) & (time <= end * SECOND)
        trimmed[day] = signs[(signs != 0) & inside] > 0
        whole[day] = signs[signs != 0] > 0
    by_day = trimmed if any(map(len, trimmed.values())) else whole
    buys = np.concatenate([by_day[day] for day in sorted(by_day)])
    if buys.size < 2:
        raise InputError(f"{path} has too few market orders to replay")
    return buys
