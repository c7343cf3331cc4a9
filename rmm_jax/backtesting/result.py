"""What a backtest found: its summary, and its tables as rows."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rmm_jax.backtesting.ledger import PARTS, Columns, Ledger
from rmm_jax.config.schema import Config
from rmm_jax.data.tape import SECOND, clock
from rmm_jax.evaluation import statistics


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
