"""What `rmm inspect` finds: the plan, each day, and the checks. It plays nothing."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.data import contracts
from rmm_jax.data.checks import Checker
from rmm_jax.data.days import Paths, checked_days, cut_to, inferred
from rmm_jax.data.hours import Hours, NoEpisodes, Windows, covered, find_windows
from rmm_jax.data.plan.entries import Plan
from rmm_jax.data.request import MAX_LEVELS
from rmm_jax.data.tape import ASK, BID, CLOSED, SECOND, Tape, books_at, clock, last_true
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress

_MOMENTS = 600  # at which each day is sampled


class Sketch(NamedTuple):
    """A day at even steps, for a picture."""

    label: str
    seconds: np.ndarray
    mid: np.ndarray  # NaN in a hole or a halt
    spread: np.ndarray  # in ticks
    events: np.ndarray  # a second, since the step before
    trades: np.ndarray
    holes: list[tuple[float, float]]


@dataclass
class Inspection:
    plan: Plan
    days: list[dict[str, Any]] = field(default_factory=list)
    sketches: list[Sketch] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)  # that a backtest would end with
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        """What `rmm inspect --json` prints."""
        return {
            "files": [entry.summary() for entry in self.plan.entries],
            "days": self.days,
            "problems": self.refusals + self.warnings,
            "refused": bool(self.refusals),
            "notes": self.notes,
            "zone": self.plan.zone or None,
        }


def inspect(
    paths: Paths, config: Config, symbol: str | None, hours: Hours, progress: Progress
) -> Inspection:
    plan, checker, no_episodes = Plan(goes_on=True), Checker(), NoEpisodes()
    found = Inspection(plan)
    try:
        for tape in checked_days(paths, config, plan, checker, symbol, MAX_LEVELS, progress, hours):
            windows = find_windows(tape, hours)
            no_episodes.add(tape, windows)
            _add(found, tape, windows, config)
            del tape  # or two days would be in memory while the next is read
        no_episodes.refuse()
    except InputError as error:
        if not plan.entries:
            raise
        found.refusals.append(str(error))
    found.days.sort(key=lambda day: day["day"])
    found.sketches.sort(key=lambda sketch: sketch.label)
    found.refusals = list(dict.fromkeys(plan.refusals + found.refusals))
    found.warnings = list(dict.fromkeys(plan.warnings() + found.warnings + checker.warnings()))
    found.notes = list(dict.fromkeys(found.notes))
    return found


def _add(found: Inspection, tape: Tape, windows: Windows, config: Config) -> None:
    if refusal := contracts.refusal(tape, config.market):
        found.refusals.append(refusal)
    if warning := contracts.warning(tape, config.market):
        found.warnings.append(warning)
    found.notes += inferred(tape.units, tape.by_level, config)
    if tape.books.is_cut:
        found.notes.append(cut_to(tape))

    first, last = covered(tape)
    moments = np.linspace(tape.time[0], tape.time[-1], _MOMENTS).astype(np.int64)
    latest = np.searchsorted(tape.time, moments, side="right") - 1
    is_open = tape.trading[latest]
    prices, sizes = books_at(tape.books, np.maximum(last_true(tape.complete)[latest], 0), 1)
    bid, ask = (np.where(is_open, prices[:, side, 0], np.nan) for side in (BID, ASK))
    tick, step = tape.units.tick_size, tape.units.size_step
    trade_times = tape.time[tape.is_trade]
    found.days.append(
        {
            "day": tape.label,
            "symbol": tape.symbol,
            "first": clock(first),
            "last": clock(last),
            "events": len(tape.time),
            "trades": len(trade_times),
            "levels": tape.books.levels,
            "tick_size": tick,
            "size_step": step,
            "usual_price": _median((bid + ask)[is_open] / 2, tick),
            "usual_spread_ticks": _median((ask - bid)[is_open], 1),
            "usual_size_at_the_best": _median(sizes[is_open], step),
            "usual_trade": _median(tape.size[tape.is_trade], step),
            "episodes": len(windows.starts),
            "played_seconds": len(windows.starts) * windows.seconds,
            "left_out_seconds": windows.left_out,
            "checks": {name: _as_json(*finding[:2]) for name, finding in tape.checks.items()},
            "notes": {what: count for what, count in tape.notes.items() if count},
        }
    )
    step_seconds = max((moments[1] - moments[0]) / SECOND, 1e-9)
    holes = [
        gap for gap in tape.gaps if gap.cause != CLOSED and gap.end > first and gap.start < last
    ]
    sketch = Sketch(
        label=tape.label,
        seconds=moments / SECOND,
        mid=(bid + ask) / 2 * tick,
        spread=ask - bid,
        events=np.diff(latest, prepend=latest[0]) / step_seconds,
        trades=np.diff(np.searchsorted(trade_times, moments), prepend=0) / step_seconds,
        holes=[(max(gap.start, first), min(gap.end, last)) for gap in holes],
    )
    found.sketches.append(sketch)


def _median(steps: np.ndarray, step: float) -> float | None:
    return float(f"{np.median(steps) * step:.10g}") if steps.size else None


def _as_json(count: float, among: float) -> dict[str, float]:
    if among:
        return {"count": round(float(count), 3), "share": float(count / among)}
    return {"count": int(count)}
