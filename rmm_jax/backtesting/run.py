"""Several policies on the same windows of real order flow, a day at a time."""

import logging
import time
from collections import Counter
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from jax import Array

from rmm_jax.backtesting.familiarity import warn_if_seen, warn_if_unfamiliar
from rmm_jax.backtesting.forecasts import Forecasts
from rmm_jax.backtesting.ledger import Bookkeeper, Ledger, joined
from rmm_jax.backtesting.notebook import Backtest
from rmm_jax.backtesting.recording import Recording, start_reading
from rmm_jax.backtesting.replay import run_logbooks
from rmm_jax.backtesting.result import coverage
from rmm_jax.backtesting.variants import FLATTERING, HONEST, QUEUE_MODELS, Variant, longer_lags
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths
from rmm_jax.data.levels.stripping import without_identities
from rmm_jax.data.options import TapeOptions
from rmm_jax.data.tape import Kind, Mids, clock
from rmm_jax.env.params import EnvParams
from rmm_jax.markets.recorded.days import Day, Reading
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.policies.policy import Policy, misquoted
from rmm_jax.policies.resolve import Policies, named_policies
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.draws import episode_key
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress
from rmm_jax.support.trees import signature

Books = dict[tuple[str, str], list[Ledger]]  # by policy and variant
_log = logging.getLogger(__name__)


@in_32_bits
def backtest(
    paths: Paths,
    policies: Policies,
    config: Config | str | Path | None = None,
    *,
    flattering: bool = False,
    **options: Unpack[TapeOptions],
) -> Backtest:
    """Every policy on every window of the files or frames.

    With `flattering`, each also plays under the other rules that the report shows.
    """
    reading = start_reading(paths, config, options)
    seed, progress = reading.asked.seed, reading.asked.progress
    named, result = tape_policies(policies, reading.config), Backtest(reading.config)
    forecasts, days = Forecasts(reading), []
    for day in reading.days():
        result.config = reading.config
        forecasts.add(day)
        books = _play_day(named, reading, day, seed, flattering, result, progress)
        days.append((day.order, describe(day), books))
        del day  # or two days would be in memory while the next is read
    days.sort(key=lambda own: own[0])
    result.days, result.signals = [own[1] for own in days], forecasts.summary()
    for name, variant in dict.fromkeys(key for own in days for key in own[2]):
        whole = joined([part for own in days for part in own[2].pop((name, variant), ())])
        result.variants.setdefault(name, {})[variant] = whole.episodes
        result.ledgers.setdefault(name, whole)
    warn_of_the_whole(result.config, result.days)
    return result


def tape_policies(policies: Policies, config: Config) -> dict[str, Policy]:
    named = named_policies(policies, config)
    for name, policy in named.items():
        if policy.sensor.informed:
            raise InputError(f"{name} must be told the true flow, which no tape can do")
    return named


def _play_day(
    policies: dict[str, Policy],
    reading: Reading,
    day: Day,
    seed: int,
    thorough: bool,
    result: Backtest,
    progress: Progress,
) -> Books:
    books: Books = {}
    tape, starts = day.tape, day.windows.starts
    if not len(starts):
        return books
    for name, policy in policies.items():
        seen = warn_if_seen(name, policy, tape, *day.hours)
        result.overlaps += [seen] * bool(seen)
    others = FLATTERING | QUEUE_MODELS | longer_lags(result.config.signal)
    variants = {HONEST: Variant()} | (others if thorough else {})
    mids = Mids(tape)
    with progress(tape.label, len(starts) * len(variants), "episodes") as advance:
        for parts, own in _versions(reading, day, variants):
            for piece in parts:
                for name in () if result.run_seconds else policies:
                    warn_if_unfamiliar(name, policies[name], piece, result.config)
                for rules, variant in own.items():
                    for name, ledger in _play(policies, piece, mids, variant, seed, result):
                        books.setdefault((name, rules), []).append(_dated(ledger, tape.label))
                        if rules == HONEST:
                            _warn_if_stale(name, tape.label, piece, ledger)
                    advance(len(piece.starts))
    return books


def _versions(
    reading: Reading, day: Day, variants: dict[str, Variant]
) -> Iterator[tuple[Iterator[Piece], dict[str, Variant]]]:
    """A queue model means nothing where orders have identities, until those are taken away."""
    modelled = {n: v for n, v in variants.items() if n in QUEUE_MODELS and not day.tape.by_level}
    yield (
        reading.pieces(day),
        {name: variant for name, variant in variants.items() if name not in modelled},
    )
    if modelled:
        yield (
            pieces(without_identities(day.tape), day.windows, reading.config.maker, day.signals),
            modelled,
        )


def _play(
    policies: dict[str, Policy],
    piece: Piece,
    mids: Mids,
    variant: Variant,
    seed: int,
    tally: Backtest,
) -> Iterator[tuple[str, Ledger]]:
    config = with_settings(tally.config, variant.settings)
    params = Recording([piece], config, variant.flattery).params(reward=None)
    keys, keeper = window_keys(piece, params, seed), Bookkeeper(piece, mids, config)
    alike: dict[Hashable, list[str]] = {}
    for name, policy in policies.items():
        alike.setdefault(signature(policy), []).append(name)
    ledgers = {}
    for names in alike.values():
        started = time.perf_counter()
        logs, seconds = run_logbooks([policies[name] for name in names], params, keys)
        tally.compile_seconds += time.perf_counter() - started - seconds
        tally.run_seconds += seconds
        tally.events += len(names) * keeper.events
        for name, log in zip(names, logs, strict=True):
            if log.misquoted.any():
                raise misquoted(name)
            ledgers[name] = ledger = keeper.draw_up(log, details=variant == Variant())
            ledger.episodes["pnl"] -= ledger.episodes["closing"] * variant.at_the_mid
    return ((name, ledgers[name]) for name in policies)


def window_keys(piece: Piece, params: EnvParams, seed: int) -> Array:
    """An episode's key comes from its time of day, so it does not depend on the other windows."""
    starts = np.resize(piece.starts, len(params.closing))
    return episode_key(np.full(len(starts), seed), starts).T


def _dated(ledger: Ledger, day: str) -> Ledger:
    days = np.full(len(ledger.episodes["start"]), day, object)
    return ledger._replace(episodes={"day": days, **ledger.episodes})


def describe(day: Day) -> dict[str, Any]:
    tape, windows, _ = day

    def spells(flags: np.ndarray) -> int:
        return int(np.sum(np.diff(flags.astype(np.int8), prepend=0) > 0))

    built = tape.complete & np.logical_or.accumulate(tape.two_sided)
    notes = tape.notes | {
        "halts or crossed books": spells(tape.halted),
        "spells with an empty side": spells(~tape.two_sided[built]),
        "hidden trades": int(np.sum(tape.kind == Kind.HIDDEN)),
        "windows dropped for starting in a halt": windows.halted,
        "windows dropped for lying outside the tape": windows.uncovered,
    }
    return {
        "day": tape.label,
        "symbol": tape.symbol,
        "file": tape.name,
        "events": len(tape.time),
        "levels": tape.books.levels,
        "by_level": tape.by_level,
        "episodes": len(windows.starts),
        "played_seconds": len(windows.starts) * windows.seconds,
        "left_out_seconds": windows.left_out,
        "notes": {what: count for what, count in notes.items() if count},
    }


def _warn_if_stale(name: str, day: str, piece: Piece, ledger: Ledger) -> None:
    for start in piece.starts[piece.stale & (ledger.episodes["final_inventory"] != 0)][:1]:
        _log.warning(
            "%s ends the episode of %s %s with a position, and the market has no two-sided price "
            "again that day; the last one stands in, so its PnL is a guess",
            *(name, day, clock(start)),
        )


def warn_of_the_whole(config: Config, days: list[dict[str, Any]]) -> None:
    if not config.maker.delay_seconds:
        _log.warning("maker.delay_seconds is 0, which flatters a backtest: no maker is that fast")
    _log.info("%s", coverage(days))
    notes = sum((Counter(day["notes"]) for day in days), Counter[str]())
    if notes:
        _log.info("met on the tape: %s", "; ".join(f"{what}: {n:,}" for what, n in notes.items()))
