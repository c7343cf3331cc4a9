"""From a tape to the settings that train on it: what is there, whether it fits, and its scales."""

import logging
import math
from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.backtesting.days import walk_days
from rmm_jax.calibration.recipe import Scales, tape_recipe
from rmm_jax.config.loading import with_settings
from rmm_jax.config.names import parse_span
from rmm_jax.config.schema import MAX_EVENTS, ONLY_FOR, STAGES, Config
from rmm_jax.data.days import in_units
from rmm_jax.data.hours import Hours, find_windows
from rmm_jax.data.identity import overlap, span_of
from rmm_jax.data.tape import DAY, Units, clock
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
    overruled: dict[str, Any]  # and those that it would have, but for the user's own
    held_out: str  # which episodes, in words; empty if none is
    start_knows_held_out: bool  # the policy that training starts from came from some of those
    days: int
    bytes: int  # that training holds
    later_from: str  # where unseen hours begin, past those given; empty if the files have none


class _DayNote(NamedTuple):
    label: str
    starts: np.ndarray  # of its windows
    seconds: int  # of each
    span: str
    known_until: float  # the end of the hours that the starting policy came from; else -inf
    bytes: int
    units: Units
    by_level: bool
    later_from: int | None


def prepare_tape(
    config: Config, named: Container[str], seen_by_start: Sequence[str], progress: Progress
) -> Prepared:
    """`config` names the tape. The settings in `named` are the user's, and stay as they are.

    `seen_by_start` is the `market.seen` of the policy that training starts from, if there is one.
    """
    reading = Reading(config.market.tape, as_asked(config, progress))
    days = _survey(reading, seen_by_start)
    held_out = _held_out(days, config)
    _require_room(days)
    config = in_units(reading.config, days[0].units, pinned=days[0].by_level)
    seen = dict.fromkeys([*seen_by_start, *config.market.seen, *(day.span for day in days)])
    config = with_settings(config, {"market.seen": list(seen)})

    market: Any = tape_market(config, progress)  # without the windows that are held out
    market = jax.tree.map(np.asarray, market)
    scales = _measure(market, config)
    recipe = tape_recipe(scales, bool(config.signal.names))
    recipe["training.episode_events"] = min(int(_events(market).max()) + 1, MAX_EVENTS)
    recipe = {key: value for key, value in recipe.items() if _applies(key, config)}
    overruled = {key: recipe.pop(key) for key in list(recipe) if key in named}
    config = with_settings(config, recipe)
    _warn_of_signals(market, config)
    later = [day.later_from for day in days if day.later_from is not None]
    return Prepared(
        config=config,
        scales=scales,
        recipe=recipe,
        overruled=overruled,
        held_out=_in_words(held_out, days),
        start_knows_held_out=any(start < day.known_until for day, start in held_out),
        days=len(days),
        bytes=sum(day.bytes for day in days),
        later_from=clock(max(later)) if later else "",
    )


def _applies(key: str, config: Config) -> bool:
    if key == "reward.hindsight" and config.reward.carry:  # the user counts the move another way
        return False
    if key == "agent.mirror" and config.agent.memory:  # a memory is not mirrored with the view
        return False
    learner = config.training.learner
    return not any(key in keys for owner, keys in ONLY_FOR.items() if owner != learner)


def _warn_of_signals(market: Any, config: Config) -> None:
    blind = [stage for stage in STAGES if "signals" not in config.stage(stage).features]
    if config.signal.names and blind:
        _log.warning("%s.features does not list signals, so that network sees none", blind[0])
    for name, joined in market.joined.items():
        is_mirrored = config.agent.mirror and name not in config.signal.unsigned
        has_both_signs = joined.value.min() < 0 < joined.value.max()
        if is_mirrored and not has_both_signs and joined.noise is None:
            _log.warning(
                "the signal %s never changes sign, and is read as a direction. If it is a size, "
                "such as a volatility, add --signal.unsigned %s; if a direction, centre it on 0",
                name,
                name,
            )


def _survey(reading: Reading, seen_by_start: Sequence[str]) -> list[_DayNote]:
    """The days that have episodes. This holds one at a time, and warns as a backtest does."""
    config, hours = reading.config, reading.asked.hours
    for_a_decision = _BYTES_A_DECISION + _BYTES_A_SIGNAL * len(config.signal.names)

    latest_first = sorted(seen_by_start, key=lambda span: -parse_span(span)[2])

    def note(day: Day) -> _DayNote | None:
        tape, windows = day.tape, day.windows
        if not len(windows.starts):
            return None
        size = 0
        for piece in reading.pieces(day):
            decisions = schedule_of(piece, config.maker).decision.size
            size += piece.without_padding().bytes + decisions * for_a_decision
        shared = overlap(latest_first, tape, *day.hours)
        return _DayNote(
            label=tape.label,
            starts=windows.starts,
            seconds=windows.seconds,
            span=span_of(tape, *day.hours),
            known_until=-math.inf if shared is None else shared[1],
            bytes=size,
            units=tape.units,
            by_level=tape.by_level,
            later_from=_later_from(day, hours, latest_first),
        )

    return [day for day in walk_days(reading, note).outcomes if day is not None]


def _later_from(day: Day, hours: Hours, seen_by_start: Sequence[str]) -> int | None:
    """The time of day from which there are episodes that no training has seen, if there are."""
    if hours.end is None:
        return None
    shared = overlap(seen_by_start, day.tape, day.hours[1], math.inf)
    begins = hours.end if shared is None else math.ceil(shared[1]) % DAY
    later = find_windows(day.tape, hours._replace(start=begins, end=None)).starts
    return begins if len(later) and later[0] >= day.hours[1] else None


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


def _held_out(days: list[_DayNote], config: Config) -> list[tuple[_DayNote, int]]:
    """The day and the start of each such window."""
    windows = [(day, start) for day in days for start in day.starts]
    return windows[len(windows) - count_held_out(len(windows), config) :]


def _in_words(held_out: list[tuple[_DayNote, int]], days: list[_DayNote]) -> str:
    if not held_out:
        return ""
    (first_day, start), (last_day, last_start) = held_out[0], held_out[-1]
    end = clock(last_start + last_day.seconds)
    if last_day is not first_day:
        end = f"{last_day.label} {end}"
    hours = f"{first_day.label} {clock(start)} to {end}"
    windows = sum(len(day.starts) for day in days)
    return f"the last {len(held_out):,} of {windows:,} episodes ({hours})"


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
