"""Several policies on the same windows of real order flow, a day at a time."""

import logging
import time
from collections import Counter
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from rmm_jax.backtesting.familiarity import warn_if_seen, warn_if_unfamiliar
from rmm_jax.backtesting.ledger import Bookkeeper, Ledger, Mids, joined
from rmm_jax.backtesting.recording import Recording, tape_config
from rmm_jax.backtesting.replay import run_logbooks
from rmm_jax.backtesting.result import Backtest, coverage
from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import MAX_SEED, Config
from rmm_jax.data.days import Paths
from rmm_jax.data.hours import Clock, Windows, checked_hours
from rmm_jax.data.tape import Kind, Tape, clock
from rmm_jax.env.params import EnvParams
from rmm_jax.markets.queue import Flattery
from rmm_jax.markets.recorded.days import days_with_windows
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.policies.policy import Policy, misquoted
from rmm_jax.policies.resolve import Policies, named_policies
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.draws import episode_key
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent
from rmm_jax.support.trees import signature

HONEST = "honest"
# Whether each set of rules ignores the queue, fills whole orders, has no delay, closes at the mid.
RULES = {
    HONEST: (False, False, False, False),
    "no queue": (True, False, False, False),
    "whole orders": (False, True, False, False),
    "no delay": (False, False, True, False),
    "inventory at the mid": (False, False, False, True),
    "all four": (True, True, True, True),
}
_log = logging.getLogger(__name__)


@in_32_bits
def backtest(
    paths: Paths,
    policies: Policies,
    config: Config | str | Path | None = None,
    *,
    start: Clock = None,
    end: Clock = None,
    episode_seconds: int = 300,
    symbol: str | None = None,
    seed: int = 0,
    flattering: bool = False,
    progress: Progress = silent,
) -> Backtest:
    """Every policy on every window of LOBSTER or Databento files.

    With `flattering`, each also plays under the rules that make a backtest look better than life.
    """
    config, hours = tape_config(config), checked_hours(start, end, episode_seconds)
    require_whole("the seed", seed, 0, MAX_SEED)
    named, result = named_policies(policies, config), Backtest(config)
    for name, policy in named.items():
        if policy.sensor.informed:
            raise InputError(f"{name} must be told the true flow, which no tape can do")
    rules, days = list(RULES) if flattering else [HONEST], []
    for tape, windows in days_with_windows(paths, config, hours, symbol, progress):
        books: dict[tuple[str, str], list[Ledger]] = {(n, r): [] for n in named for r in rules}
        mids, starts = Mids(tape), windows.starts
        for name, policy in named.items() if len(starts) else ():
            seen = warn_if_seen(name, policy, tape, starts[0], starts[-1] + windows.seconds)
            result.overlaps += [seen] * bool(seen)
        with progress(tape.label, len(starts) * len(rules), "episodes") as advance:
            for piece in pieces(tape, windows, config.maker):
                for name in () if result.run_seconds else named:
                    warn_if_unfamiliar(name, named[name], piece, config.maker)
                for rule in rules:
                    for name, ledger in _play(named, piece, mids, rule, seed, result):
                        books[name, rule].append(_dated(ledger, tape.label, details=rule == HONEST))
                        if rule == HONEST:
                            _warn_if_stale(name, tape.label, piece, ledger)
                    advance(len(piece.starts))
        days.append(((tape.label, tape.time[0]), _describe(tape, windows), books))
        del tape, mids  # or two days would be in memory while the next is read
    days.sort(key=lambda day: day[0])
    result.days = [day[1] for day in days]
    for name in named:
        whole = {r: joined([part for day in days for part in day[2][name, r]]) for r in rules}
        result.ledgers[name] = whole[HONEST]
        result.flattered[name] = {rule: ledger.episodes for rule, ledger in whole.items()}
    _warn(result)
    return result


def _play(
    policies: dict[str, Policy], piece: Piece, mids: Mids, rule: str, seed: int, tally: Backtest
) -> Iterator[tuple[str, Ledger]]:
    no_queue, whole_order, no_delay, at_the_mid = RULES[rule]
    config = with_settings(tally.config, {"maker.delay_seconds": 0} if no_delay else {})
    params = Recording([piece], config, Flattery(no_queue, whole_order)).params(reward=None)
    keys, keeper = window_keys(piece, params, seed), Bookkeeper(piece, mids, config)
    alike: dict[Hashable, list[str]] = {}
    for name, policy in policies.items():
        alike.setdefault(signature(policy), []).append(name)
    for names in alike.values():
        started = time.perf_counter()
        logs, seconds = run_logbooks([policies[name] for name in names], params, keys)
        tally.compile_seconds += time.perf_counter() - started - seconds
        tally.run_seconds += seconds
        tally.events += len(names) * keeper.events
        for name, log in zip(names, logs, strict=True):
            if log.misquoted.any():
                raise misquoted(name)
            ledger = keeper.draw_up(log)
            ledger.episodes["pnl"] -= ledger.episodes["closing"] * at_the_mid
            yield name, ledger


def window_keys(piece: Piece, params: EnvParams, seed: int) -> Array:
    """An episode's key comes from its time of day, so it does not depend on the other windows."""
    starts = np.resize(piece.starts, len(params.closing))
    return episode_key(np.full(len(starts), seed), starts).T


def _dated(ledger: Ledger, day: str, details: bool) -> Ledger:
    episodes, fills = ({"day": np.full(len(t["start"]), day, object), **t} for t in ledger[:2])
    return Ledger(episodes, fills, ledger.path) if details else Ledger(episodes, {}, {})


def _describe(tape: Tape, windows: Windows) -> dict[str, Any]:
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


def _warn(result: Backtest) -> None:
    if not result.config.maker.delay_seconds:
        _log.warning("maker.delay_seconds is 0, which flatters a backtest: no maker is that fast")
    _log.info("%s", coverage(result.days))
    notes = sum((Counter(day["notes"]) for day in result.days), Counter[str]())
    if notes:
        _log.info("met on the tape: %s", "; ".join(f"{what}: {n:,}" for what, n in notes.items()))
