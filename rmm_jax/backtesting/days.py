"""What a walk over a tape's days notes of each, and tells of the whole."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from rmm_jax.backtesting.forecasts import Forecast, forecasts_of, summary_of
from rmm_jax.backtesting.recording import Recording
from rmm_jax.config.schema import Config
from rmm_jax.data.tape import SECOND, Kind, clock
from rmm_jax.env.params import EnvParams
from rmm_jax.markets.queue import HONEST_FILLS, Flattery
from rmm_jax.markets.recorded.days import Day, Reading, Tally
from rmm_jax.markets.recorded.windows import Piece
from rmm_jax.support.draws import episode_key

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class Quantiles(NamedTuple):
    """Of the decisions' delays, in seconds."""

    median: float
    p99: float

    def __str__(self) -> str:
        median, p99 = (f"{1000 * seconds:,.6g} ms" for seconds in self)
        return f"a median of {median} and a 99th percentile of {p99}"


@dataclass(frozen=True)
class Walk(Generic[_T]):
    """The days are in order of time, however the files came."""

    config: Config  # with the data's own units
    zone: str  # of its clock; empty if nothing tells
    episode_seconds: int | None  # None for whole days
    days: list[dict[str, Any]]  # a description of each
    outcomes: list[_T]  # what the work gave for each
    signals: list[dict[str, Any]]
    latency: Quantiles | None  # if it varies


class Visit(NamedTuple, Generic[_T]):
    """All that is kept of one day."""

    order: tuple[str, int]
    zone: str
    episode_seconds: int | None
    described: dict[str, Any]
    forecasts: dict[str, Forecast]
    outcome: _T


def visit(day: Day, config: Config, outcome: _T) -> Visit[_T]:
    seconds = None if day.windows.whole_day else day.windows.seconds
    forecasts = forecasts_of(day, config)
    return Visit(day.order, day.tape.zone, seconds, _describe(day), forecasts, outcome)


def concluded(visits: list[Visit[_T]], tally: Tally, config: Config) -> Walk[_T]:
    """It also tells the user what was read."""
    visits = sorted(visits, key=lambda visited: visited.order)
    walk = Walk(
        config=config,
        zone=visits[0].zone,
        episode_seconds=visits[0].episode_seconds,
        days=[visited.described for visited in visits],
        outcomes=[visited.outcome for visited in visits],
        signals=summary_of([visited.forecasts for visited in visits], tally, config),
        latency=quantiles_of(tally.delays) if tally.delays else None,
    )
    _tell_of_the_whole(config, walk)
    return walk


def walk_days(reading: Reading, work: Callable[[Day], _T]) -> Walk[_T]:
    """Does the work on one day at a time, in this thread."""
    visits = []
    for day in reading.days():
        visits.append(visit(day, reading.config, work(day)))
        del day  # or two days would be in memory while the next is read
    return concluded(visits, reading.tally, reading.config)


def quantiles_of(delays: list[np.ndarray]) -> Quantiles:
    median, p99 = np.quantile(np.concatenate(delays), [0.5, 0.99]) / SECOND
    return Quantiles(float(median), float(p99))


def ready_to_play(
    piece: Piece, config: Config, seed: int, flattery: Flattery = HONEST_FILLS
) -> tuple[EnvParams, Array]:
    """The piece as an environment, and a key for each of its windows.

    A key comes from the window's time of day, so it does not depend on the other windows.
    """
    params = Recording([piece], config, flattery).params(reward=None)
    market: Any = params.market
    starts = np.resize(piece.starts, len(market.closing))
    return params, episode_key(np.full(len(starts), seed), starts).T


def coverage(days: list[dict[str, Any]]) -> str:
    """How much of the data was played, and why the rest was not."""
    left_out = Counter[str]()
    for day in days:
        left_out.update(day["left_out_seconds"])
    played = sum(day["played_seconds"] for day in days)
    whole = played + left_out.total()
    days_played = sum(day["episodes"] > 0 for day in days)
    text = (
        f"played {clock(played, wrap=False)} of the data's {clock(whole, wrap=False)} "
        f"({played / whole:.0%}), on {days_played} of {len(days)} day(s)"
    )
    if left_out:
        causes = (f"{clock(n, wrap=False)}, {cause}" for cause, n in left_out.most_common())
        text += f". Left out: {'; '.join(causes)}"
    return text


def _describe(day: Day) -> dict[str, Any]:
    tape, windows = day.tape, day.windows
    has_a_book = tape.complete & np.logical_or.accumulate(tape.two_sided)
    notes = tape.notes | {
        "halts or crossed books": _spells(tape.halted),
        "spells with an empty side": _spells(~tape.two_sided[has_a_book]),
        "hidden trades": int(np.sum(tape.kind == Kind.HIDDEN)),
        "windows dropped for starting in a halt": windows.halted,
        "windows dropped for lying outside the tape": windows.uncovered,
        "negative latencies, taken as 0": 0 if day.delays is None else day.delays.negative,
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


def _spells(flags: np.ndarray) -> int:
    """How many runs of true flags there are."""
    return int(np.sum(np.diff(flags.astype(np.int8), prepend=0) > 0))


def _tell_of_the_whole(config: Config, walk: Walk[Any]) -> None:
    if walk.latency is None:
        what, delay = "maker.delay_seconds", config.maker.delay_seconds
    else:
        what, delay = "the median latency", walk.latency.median
        _log.info("the delays have %s", walk.latency)
    if delay == 0:
        _log.warning("%s is 0, which flatters a backtest: no maker is that fast", what)
    _log.info("%s", coverage(walk.days))
    notes = Counter[str]()
    for day in walk.days:
        notes.update(day["notes"])
    if notes:
        _log.info("met on the tape: %s", "; ".join(f"{what}: {n:,}" for what, n in notes.items()))
