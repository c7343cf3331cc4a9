"""Several policies on the same windows of real order flow, a day at a time."""

import itertools
import logging
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.backtesting.familiarity import warn_if_seen, warn_if_unfamiliar
from rmm_jax.backtesting.ledger import PARTS, Columns, Ledger, Mids, draw_up, joined
from rmm_jax.backtesting.recording import Recording, tape_config
from rmm_jax.backtesting.replay import run_steps
from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import with_settings
from rmm_jax.config.schema import MAX_SEED, Config
from rmm_jax.data.days import Paths
from rmm_jax.data.hours import Clock, Windows, checked_hours
from rmm_jax.data.tape import SECOND, Kind, Tape, clock
from rmm_jax.evaluation import statistics
from rmm_jax.markets.queue import Flattery
from rmm_jax.markets.recorded.days import days_with_windows
from rmm_jax.markets.recorded.windows import Piece, pieces
from rmm_jax.policies.policy import Policy, misquoted
from rmm_jax.policies.resolve import Policies, named_policies
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.draws import episode_key
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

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


@dataclass
class Backtest:
    """Money is in currency: price times shares."""

    config: Config
    ledgers: dict[str, Ledger] = field(default_factory=dict)
    flattered: dict[str, dict[str, Columns]] = field(default_factory=dict)  # by policy, then rules
    days: list[dict[str, Any]] = field(default_factory=list)
    overlaps: list[str] = field(default_factory=list)  # with the data that a policy came from
    events: int = 0  # replayed, counting each policy
    run_seconds: float = 0.0
    compile_seconds: float = 0.0

    def pnl(self, name: str) -> np.ndarray:
        """float[episodes], in order of time."""
        return self.ledgers[name].episodes["pnl"]

    def summary(self) -> dict[str, Any]:
        """What `rmm evaluate backtest --json` prints."""
        return {
            "episodes": sum(day["episodes"] for day in self.days),
            "policies": [self.policy_summary(name) for name in self.ledgers],
            "pairs": [
                {"a": a, "b": b, **statistics.paired_in_time(self.pnl(a), self.pnl(b))}
                for a, b in itertools.combinations(self.ledgers, 2)
            ],
            "days": self.days,
            "overlaps": self.overlaps,
            "events_per_second": self.events / self.run_seconds,
            "compile_seconds": self.compile_seconds,
        }

    def policy_summary(self, name: str) -> dict[str, Any]:
        episodes, pnl = self.ledgers[name].episodes, self.pnl(name)
        shares, tick = int(episodes["shares_traded"].sum()), self.config.market.tick_size
        before_fees = (pnl - episodes["fees"]).sum()
        return {
            "name": name,
            **statistics.summarise(pnl, statistics.effective_count(pnl)),
            "mean_abs_inventory": float(episodes["mean_abs_inventory"].mean()),
            "mean_fills": float(episodes["fills"].mean()),
            "total_pnl": _rounded(pnl.sum()),
            "shares_traded": shares,
            **{part: _rounded(episodes[part].sum()) for part in PARTS},
            "share_of_time_quoted": float(episodes["share_of_time_quoted"].mean()),
            "drawdown": _rounded(_drawdown(episodes)),
            "break_even_rebate": float(-before_fees / tick / shares) if shares else None,
        }

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each policy and episode."""
        for name, ledger in self.ledgers.items():
            for number, row in enumerate(_rows(ledger.episodes)):
                yield {"policy": name, "episode": number, **row, "start": clock(row["start"])}

    def fill_rows(self) -> Iterator[dict[str, Any]]:
        """One for each fill. Markouts are in ticks."""
        for name, ledger in self.ledgers.items():
            for row in _rows(ledger.fills):
                seconds, nanoseconds = divmod(row["time"], SECOND)
                row |= {"start": clock(row["start"]), "time": f"{clock(seconds)}.{nanoseconds:09}"}
                yield {"policy": name, **row}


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
            seen = warn_if_seen(name, policy, tape, starts[0], starts[-1] + episode_seconds)
            result.overlaps += [seen] * bool(seen)
        with progress(tape.label, len(windows.starts) * len(books), "episodes") as advance:
            for piece in pieces(tape, windows, config.maker):
                for name in () if result.run_seconds else named:
                    warn_if_unfamiliar(name, named[name], piece, config.maker)
                for (name, rule), ledgers in books.items():
                    ledger = _play(name, named[name], piece, mids, rule, seed, result)
                    ledgers.append(_dated(ledger, tape.label, details=rule == HONEST))
                    advance(len(piece.starts))
                    if rule == HONEST:
                        _warn_if_stale(name, tape.label, piece, ledger)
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
    name: str, policy: Policy, piece: Piece, mids: Mids, rule: str, seed: int, tally: Backtest
) -> Ledger:
    no_queue, whole_order, no_delay, at_the_mid = RULES[rule]
    config = with_settings(tally.config, {"maker.delay_seconds": 0} if no_delay else {})
    flattery = Flattery(no_queue, whole_order)
    params = Recording([piece], config, flattery).params(reward=None)
    # An episode's key comes from its time of day, so it does not depend on the other windows.
    starts = np.resize(piece.starts, len(params.moments.end))
    keys = episode_key(np.full(len(starts), seed), starts).T
    room, started = len(params.heights) + 2 * params.moments.end.size, time.perf_counter()
    steps, seconds = run_steps(policy, params, keys, room)
    if steps.misquoted.any():
        raise misquoted(name)
    tally.compile_seconds += time.perf_counter() - started - seconds
    tally.run_seconds += seconds
    tally.events += int(steps.event.sum()) - len(piece.starts)
    ledger = draw_up(steps, piece, mids, config)
    if at_the_mid:
        ledger.episodes["pnl"] -= ledger.episodes["closing"]
    return ledger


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


def coverage(days: list[dict[str, Any]]) -> str:
    """How much of the data was played, and why the rest was not."""
    played, left_out = sum(day["played_seconds"] for day in days), Counter[str]()
    for day in days:
        left_out.update(day["left_out_seconds"])
    whole, used = played + left_out.total(), sum(day["episodes"] > 0 for day in days)
    causes = "; ".join(f"{clock(n, wrap=False)}, {cause}" for cause, n in left_out.most_common())
    return (
        f"played {clock(played, wrap=False)} of the data's {clock(whole, wrap=False)} "
        f"({played / whole:.0%}), on {used} of {len(days)} day(s)"
    ) + f". Left out: {causes}" * bool(causes)


def _warn(result: Backtest) -> None:
    if not result.config.maker.delay_seconds:
        _log.warning("maker.delay_seconds is 0, which flatters a backtest: no maker is that fast")
    _log.info("%s", coverage(result.days))
    notes = sum((Counter(day["notes"]) for day in result.days), Counter[str]())
    if notes:
        _log.info("met on the tape: %s", "; ".join(f"{what}: {n:,}" for what, n in notes.items()))


def _drawdown(episodes: Columns) -> float:
    """The largest fall of the running total, within an episode or across several."""
    before = np.cumsum(episodes["pnl"]) - episodes["pnl"]
    peaks = np.maximum.accumulate(np.append(0, before + episodes["highest_pnl"]))[:-1]
    return float(max(np.max(peaks - before - episodes["lowest_pnl"]), episodes["drawdown"].max()))


def _rows(columns: Columns) -> Iterator[dict[str, Any]]:
    for values in zip(*(column.tolist() for column in columns.values()), strict=True):
        cells = (statistics.known(_rounded(v)) if isinstance(v, float) else v for v in values)
        yield dict(zip(columns, cells, strict=True))


def _rounded(money: float) -> float:
    """Without the dust that sums of floats leave, however small the tick is."""
    return float(f"{round(float(money), 15):.12g}") + 0.0
