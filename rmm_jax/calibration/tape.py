"""From a tape to the settings that train on it: what is there, whether it fits, and its scales."""

import logging
import math
from collections.abc import Container
from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.backtesting.days import walk_days
from rmm_jax.calibration.recipe import Scales, tape_recipe
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import MAX_EVENTS, ONLY_FOR, STAGES, Config
from rmm_jax.data.days import in_units
from rmm_jax.data.hours import find_windows
from rmm_jax.data.identity import span_of
from rmm_jax.data.tape import Units, clock
from rmm_jax.maker.account import Fees
from rmm_jax.markets.build import tape_market
from rmm_jax.markets.recorded.days import MAX_HELD_BYTES, Day, Reading
from rmm_jax.markets.recorded.held import as_asked, count_held_out
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress

_HORIZONS = (10, 20, 30, 60)  # decisions for a markout: the first, unless a signal sees further
_CLEAR = 3  # standard errors, for a correlation to count
_MEASURED_DECISIONS = 2**20  # of a longer tape, only every so many windows are measured
_BYTES_A_DECISION, _BYTES_A_SIGNAL = 32, 8
_log = logging.getLogger(__name__)


class Prepared(NamedTuple):
    config: Config
    scales: Scales
    recipe: dict[str, Any]  # the settings that the data decided
    held_out: str  # which episodes, in words; empty if none is
    bytes: int  # that training holds
    has_later_hours: bool  # the files go on past the hours given


class _DayNote(NamedTuple):
    label: str
    starts: np.ndarray  # of its windows
    seconds: int  # of each
    span: str
    bytes: int
    units: Units
    by_level: bool
    has_later_hours: bool


def prepare_tape(config: Config, named: Container[str], progress: Progress) -> Prepared:
    """`config` names the tape. The settings in `named` are the user's, and stay as they are."""
    reading = Reading(config.market.tape, as_asked(config, progress))
    days = _survey(reading)
    held_out = _held_out_in_words(days, config)
    _require_room(days)
    config = in_units(reading.config, days[0].units, pinned=days[0].by_level)
    seen = dict.fromkeys([*config.market.seen, *(day.span for day in days)])
    config = with_settings(config, {"market.seen": list(seen)})

    market: Any = tape_market(config, progress)  # without the windows that are held out
    market = jax.tree.map(np.asarray, market)
    scales = _measure(market, config)
    recipe = tape_recipe(scales, bool(config.signal.names))
    recipe["training.episode_events"] = min(int(_events(market).max()) + 1, MAX_EVENTS)
    recipe = {key: value for key, value in recipe.items() if _applies(key, config, named)}
    config = with_settings(config, recipe)
    for stage in STAGES:
        if config.signal.names and "signals" not in config.stage(stage).features:
            _log.warning("%s.features does not list signals, so that network sees none", stage)
            break
    size = sum(day.bytes for day in days)
    has_later_hours = any(day.has_later_hours for day in days)
    return Prepared(config, scales, recipe, held_out, size, has_later_hours)


def _applies(key: str, config: Config, named: Container[str]) -> bool:
    if key == "reward.hindsight" and config.reward.carry:  # the user counts the move another way
        return False
    learner = config.training.learner
    is_idle = any(key in keys for owner, keys in ONLY_FOR.items() if owner != learner)
    return key not in named and not is_idle


def _survey(reading: Reading) -> list[_DayNote]:
    """The days that have episodes. This holds one at a time, and warns as a backtest does."""
    config, hours = reading.config, reading.asked.hours
    for_a_decision = _BYTES_A_DECISION + _BYTES_A_SIGNAL * len(config.signal.names)

    def note(day: Day) -> _DayNote | None:
        tape, windows = day.tape, day.windows
        if not len(windows.starts):
            return None
        size = 0
        for piece in reading.pieces(day):
            decisions = schedule_of(piece, config.maker).decision.size
            size += piece.without_padding().bytes + decisions * for_a_decision
        has_later_hours = False
        if hours.end is not None:
            later = find_windows(tape, hours._replace(start=hours.end, end=None)).starts
            has_later_hours = len(later) > 0 and later[0] >= day.hours[1]
        return _DayNote(
            label=tape.label,
            starts=windows.starts,
            seconds=windows.seconds,
            span=span_of(tape, *day.hours),
            bytes=size,
            units=tape.units,
            by_level=tape.by_level,
            has_later_hours=has_later_hours,
        )

    return [day for day in walk_days(reading, note).outcomes if day is not None]


def _require_room(days: list[_DayNote]) -> None:
    size, limit = sum(day.bytes for day in days), f"{MAX_HELD_BYTES / 1e9:g} GB"
    if size <= MAX_HELD_BYTES:
        room = f"{len(days) * MAX_HELD_BYTES // size:,}"
        taken = f"{len(days):,} day(s) take {size / 1e6:,.1f} MB"
        _log.info("%s. Training holds up to %s, which is about %s such days", taken, limit, room)
        return
    from_the_last = np.cumsum([day.bytes for day in reversed(days)])
    fitting = int(np.sum(from_the_last <= MAX_HELD_BYTES))
    advice = "Not even the last day fits: give fewer hours"
    if fitting:
        dates = f"{days[-fitting].label}:{days[-1].label}"
        advice = f"The last {fitting:,} day(s) fit: add --dates {dates}"
    raise InputError(
        f"these {len(days):,} day(s) take {size / 1e9:.3g} GB, and training holds up to {limit}. "
        f"{advice}, or keep fewer levels with --market.depth"
    )


def _held_out_in_words(days: list[_DayNote], config: Config) -> str:
    windows = [(day, start) for day in days for start in day.starts]
    count = count_held_out(len(windows), config)
    if not count:
        return ""
    (first_day, start), (last_day, last_start) = windows[-count], windows[-1]
    end = clock(last_start + last_day.seconds)
    if last_day is not first_day:
        end = f"{last_day.label} {end}"
    hours = f"{first_day.label} {clock(start)} to {end}"
    return f"the last {count:,} of {len(windows):,} episodes ({hours})"


def _events(market: Any) -> np.ndarray:
    """int[windows]"""
    windows = np.arange(market.windows)
    ends = market.moments.end[windows, market.decisions[windows] - 1]
    return np.asarray(ends - market.moments.decision[windows, 0])


def _measure(market: Any, config: Config) -> Scales:
    """From the book as the maker's decisions find it."""
    seconds = float(market.clocks.left[: market.windows, 0].sum(dtype=float))
    decisions = int(market.decisions.sum())
    windows = slice(0, int(market.windows), math.ceil(decisions / _MEASURED_DECISIONS))
    cursors = market.moments.decision[windows]
    counted = np.arange(cursors.shape[1]) < market.decisions[windows, None]
    counted &= market.arrivals.may_quote[windows] > 0
    events = int(_events(market).sum())
    if not (counted.any() and events):
        raise InputError(
            "the episodes to train on have no event, or no moment at which the market is open and "
            "two-sided: see `rmm inspect`"
        )

    bids, asks = market.tape.best_bid[cursors], market.tape.best_ask[cursors]
    mids = np.where(counted, (bids + asks) / 2, np.nan)
    signals = [
        np.where(joined.age[windows] >= 0, joined.value[windows], np.nan)
        for name, joined in market.joined.items()
        if name not in config.signal.unsigned
    ]
    markout = _foreseen(signals, mids)
    moves = _moves(mids, markout)
    moves = moves[~np.isnan(moves)]
    best_sizes = market.sizes[market.tape.shown[cursors[counted]], :, 0]
    fees = Fees.of(config.maker).in_ticks_at(abs(float(np.nanmedian(mids))))
    return Scales(
        events_a_second=events / seconds,
        decision_seconds=seconds / decisions,
        spread=float(np.mean((asks - bids)[counted])),
        best_lots=float(best_sizes.mean()) / config.lot,
        markout=markout,
        move=float(np.sqrt(np.mean(moves**2))) if len(moves) else 0.0,
        fee=max(fees.taker_fee, abs(fees.fee)),
    )


def _foreseen(signals: list[np.ndarray], mids: np.ndarray) -> int:
    """The decisions over which some signal forecasts the mid best, if any clearly does."""
    best, strongest = _HORIZONS[0], 0.0
    for horizon in _HORIZONS:
        moves = _moves(mids, horizon)
        for signal in signals:
            pairs = np.stack([signal[:, :-horizon], moves])
            pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
            separate = pairs.shape[1] / horizon  # moves that overlap count as one
            if separate <= _CLEAR**2 or not np.ptp(pairs, axis=1).all():
                continue
            strength = abs(np.corrcoef(pairs)[0, 1])
            if strength > max(strongest, _CLEAR / math.sqrt(separate)):
                best, strongest = horizon, strength
    return best


def _moves(mids: np.ndarray, decisions: int) -> np.ndarray:
    """Within each window, so that none reaches into the hours that are held out."""
    return np.asarray(mids[:, decisions:] - mids[:, :-decisions])
