"""What a backtest of several instruments found: the sum of their results."""

import datetime
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from rmm_jax.backtesting.drawdown import Drawdowns
from rmm_jax.backtesting.ledger import PARTS, Columns, Ledger
from rmm_jax.backtesting.result import BacktestResult, rounded, sharpe_of, total_size
from rmm_jax.evaluation import statistics
from rmm_jax.support.errors import listed

FEWEST_TO_CORRELATE = 3  # days
Starts = Sequence[tuple[str, int]]  # the day and the second of each episode, in order


def joint_episodes(
    starts: Sequence[Starts], seconds: int | None
) -> tuple[list[tuple[str, int]], list[np.ndarray]]:
    """The portfolio's episodes, and for each instrument the one that each of its own is part of.

    Windows that begin within half a window of each other are one. `seconds` is None for whole days.
    """
    earliest: dict[str, int] = {}
    for day, start in itertools.chain(*starts):
        earliest[day] = min(start, earliest.get(day, start))

    def joint(day: str, start: int) -> tuple[str, int]:
        if seconds is None:
            return day, earliest[day]
        return day, earliest[day] + (start - earliest[day] + seconds // 2) // seconds * seconds

    owners = [list(itertools.starmap(joint, of_one)) for of_one in starts]
    episodes = sorted(set(itertools.chain(*owners)))
    numbers = {episode: number for number, episode in enumerate(episodes)}
    return episodes, [np.array([numbers[episode] for episode in of_one]) for of_one in owners]


class PortfolioResult:
    """Money is added as it is, so the instruments must share one currency."""

    def __init__(self, instruments: Mapping[str, BacktestResult], drawdowns: Drawdowns) -> None:
        self.instruments = dict(instruments)
        first = next(iter(instruments.values()))
        self.policies = list(first.ledgers)
        starts = []
        for name, result in instruments.items():
            episodes = result.ledgers[self.policies[0]].episodes
            shifts = {day: self._shift(name, day) for day in set(episodes["day"])}
            its_starts = zip(episodes["day"], episodes["start"].tolist(), strict=True)
            starts.append([(day, start + shifts[day]) for day, start in its_starts])
        self.starts, self._owners = joint_episodes(starts, first.episode_seconds)
        self.episode_days = np.array([day for day, _ in self.starts], object)
        self._drawdowns = {name: drawdowns.of(name, self._shift) for name in self.policies}

    @property
    def episode_count(self) -> int:
        return len(self.starts)

    @property
    def days(self) -> list[dict[str, Any]]:
        return self._of_each(lambda result: result.days)

    @property
    def informed(self) -> str:
        return max(result.informed for result in self.instruments.values())

    @property
    def warning_of_zones(self) -> str:
        """Empty if the instruments' times can be lined up."""
        unknown = [name for name, result in self.instruments.items() if not result.zone]
        if len(unknown) in (0, len(self.instruments)):
            return ""
        return (
            f"the times of {listed(unknown, most=4)} name no zone, and others do. Totals are "
            "right, but the sum's episodes and drawdown may join different moments; give --zone"
        )

    def pnl(self, name: str) -> np.ndarray:
        """float[episodes], in order of time."""
        return self.summed(name, "pnl")

    def summed(self, name: str, column: str, rules: str | None = None) -> np.ndarray:
        """A column of a policy's episodes, added over the instruments."""
        total = np.zeros(self.episode_count)
        for result, owners in zip(self.instruments.values(), self._owners, strict=True):
            episodes = result.variants[name][rules] if rules else result.ledgers[name].episodes
            np.add.at(total, owners, episodes[column])
        return total

    def daily_pnl(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The days on which any instrument was played, and the PnL of each."""
        days = self.episode_days
        return np.unique(days), statistics.sums_by_day(self.pnl(name), days)

    def daily_by_instrument(self, name: str) -> np.ndarray:
        """float[instruments, days]: NaN where an instrument was not played."""
        days = np.unique(self.episode_days)
        table = np.full((len(self.instruments), len(days)), np.nan)
        for row, result in zip(table, self.instruments.values(), strict=True):
            its_days, pnl = result.daily_pnl(name)
            row[np.searchsorted(days, its_days)] = pnl
        return table

    def correlations(self, name: str) -> np.ndarray:
        """float[instruments, instruments]: of their PnL, on the days that both were played."""
        table = self.daily_by_instrument(name)
        found = np.full((len(table), len(table)), np.nan)
        for one, other in itertools.combinations_with_replacement(range(len(table)), 2):
            pair = table[[one, other]][:, ~np.isnan(table[one] + table[other])]
            if pair.shape[1] >= FEWEST_TO_CORRELATE and np.ptp(pair, axis=1).all():
                found[one, other] = found[other, one] = rounded(np.corrcoef(pair)[0, 1])
        return found

    def summary(self) -> dict[str, Any]:
        """What `rmm evaluate backtest --json` prints."""
        results = self.instruments.values()
        return {
            "episodes": self.episode_count,
            "policies": [self.policy_summary(name) for name in self.policies],
            "pairs": [self._pair(a, b) for a, b in itertools.combinations(self.policies, 2)],
            "instruments": {name: result.terms() for name, result in self.instruments.items()},
            "days": self.days,
            "overlaps": [overlap for result in results for overlap in result.overlaps],
            "signals": self._of_each(lambda result: result.signals),
            "events_per_second": sum(r.events for r in results)
            / sum(r.run_seconds for r in results),
            "compile_seconds": sum(result.compile_seconds for result in results),
        }

    def policy_summary(self, name: str) -> dict[str, Any]:
        pnl, days = self.pnl(name), self.episode_days
        summed = functools.partial(self.summed, name)
        share, its_error = statistics.ratio(pnl, summed("value_traded"), days)
        labels, daily = self.daily_pnl(name)
        correlations = {
            one: dict(zip(self.instruments, map(statistics.known, row), strict=True))
            for one, row in zip(self.instruments, self.correlations(name).tolist(), strict=True)
        }
        return {
            "name": name,
            **statistics.summarise(pnl, statistics.effective_count(pnl), days),
            "mean_abs_inventory": float(summed("mean_abs_inventory").mean()),
            "mean_fills": float(summed("fills").mean()),
            "total_pnl": rounded(pnl.sum()),
            "shares_traded": total_size(self._column(name, "shares_traded")),
            "shares_taken": total_size(self._column(name, "shares_taken")),
            **{part: rounded(summed(part).sum()) for part in PARTS},
            "share_of_time_quoted": float(self._column(name, "share_of_time_quoted").mean()),
            "drawdown": rounded(self._drawdowns[name]),
            "break_even_rebate": None,  # it is in ticks, which differ
            "value_traded": rounded(summed("value_traded").sum()),
            "pnl_bps": statistics.known(1e4 * share),
            "sem_bps": statistics.known(1e4 * its_error),
            **sharpe_of(labels, daily),
            "daily_pnl": dict(zip(labels, map(rounded, daily), strict=True)),
            "correlations": correlations,
            "instruments": {
                instrument: result.policy_summary(name)
                for instrument, result in self.instruments.items()
            },
        }

    def running_pnl(self, name: str) -> Iterator[np.ndarray]:
        """For each day, the sum so far at some moments of each episode, for a picture."""
        steps = [
            _steps(result.ledgers[name], functools.partial(self._shift, instrument))
            for instrument, result in self.instruments.items()
        ]
        before = 0.0
        for day in np.unique(self.episode_days):
            of_the_day = [by_day[day] for by_day in steps if day in by_day]
            _, moments = np.unique(np.hstack([s["time"] for s in of_the_day]), return_inverse=True)
            changes = np.bincount(moments, np.hstack([s["change"] for s in of_the_day]))
            running = before + np.cumsum(changes)
            before = running[-1]
            yield running

    def episodes(self) -> pl.DataFrame:
        """A row for each instrument, policy and episode."""
        return self._frames(BacktestResult.episodes)

    def fills(self) -> pl.DataFrame:
        """A row for each fill. Markouts are in the instrument's ticks."""
        return self._frames(BacktestResult.fills)

    def orders(self) -> pl.DataFrame:
        """A row for each order. A bid's shares are positive."""
        return self._frames(BacktestResult.orders)

    def rows(self) -> Iterator[dict[str, Any]]:
        return self.episodes().iter_rows(named=True)

    def fill_rows(self) -> Iterator[dict[str, Any]]:
        return self.fills().iter_rows(named=True)

    def _shift(self, instrument: str, day: str) -> int:
        """The seconds that put its times of that day on the first instrument's clock."""
        zones = self.instruments[instrument].zone, next(iter(self.instruments.values())).zone
        if not all(zones) or not re.fullmatch(r"\d{4}-\d\d-\d\d", day):
            return 0
        noon = datetime.datetime.fromisoformat(f"{day}T12:00")
        its_noon, common_noon = (noon.replace(tzinfo=ZoneInfo(zone)).timestamp() for zone in zones)
        return round(its_noon - common_noon)

    def _pair(self, a: str, b: str) -> dict[str, Any]:
        tests = statistics.paired_in_time(self.pnl(a), self.pnl(b), self.episode_days)
        return {"a": a, "b": b, **tests}

    def _column(self, name: str, column: str) -> np.ndarray:
        results = self.instruments.values()
        return np.concatenate([result.ledgers[name].episodes[column] for result in results])

    def _of_each(self, rows_of: Callable[[BacktestResult], Any]) -> list[dict[str, Any]]:
        results = self.instruments.items()
        return [{"instrument": name, **row} for name, result in results for row in rows_of(result)]

    def _frames(self, frame_of: Callable[[BacktestResult], pl.DataFrame]) -> pl.DataFrame:
        frames = (
            frame_of(result).select(pl.lit(name).alias("instrument"), pl.all())
            for name, result in self.instruments.items()
        )
        return pl.concat(frames, how="vertical_relaxed")  # some sizes may be fractions


def _steps(ledger: Ledger, shift: Callable[[str], int]) -> dict[str, Columns]:
    """By day: the times at which the PnL was noted, and how much it had changed at each."""
    days, path = ledger.episodes["day"], ledger.path
    changes = np.diff(path["pnl"], axis=1, prepend=0)
    firsts = np.flatnonzero(np.append(True, days[1:] != days[:-1]))
    times, changes_by_day = np.split(path["time"], firsts[1:]), np.split(changes, firsts[1:])
    return {
        day: {"time": time.ravel() + shift(day), "change": change.ravel()}
        for day, time, change in zip(days[firsts], times, changes_by_day, strict=True)
    }
