"""What a backtest found: its summary, and its tables as rows."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from rmm_jax.backtesting.counts import Counted
from rmm_jax.backtesting.days import Quantiles
from rmm_jax.backtesting.ledger import PARTS, Columns, Ledger
from rmm_jax.backtesting.orders import FATES
from rmm_jax.backtesting.variants import FLATTERING, HONEST
from rmm_jax.config.schema import Config
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.evaluation import statistics
from rmm_jax.support.errors import InputError

FEWEST_DAYS = 10  # for a Sharpe ratio


@dataclass(repr=False)
class BacktestResult:
    """Money is in currency: price times size, times any multiplier."""

    config: Config
    ledgers: dict[str, Ledger] = field(default_factory=dict)
    variants: dict[str, dict[str, Columns]] = field(default_factory=dict)  # by policy, then rules
    days: list[dict[str, Any]] = field(default_factory=list)
    overlaps: list[str] = field(default_factory=list)  # with the data that a policy came from
    signals: list[dict[str, Any]] = field(default_factory=list)
    latency: Quantiles | None = None  # if it varies
    zone: str = ""  # of its clock; empty if nothing tells
    episode_seconds: int | None = None  # None for whole days
    events: int = 0  # replayed, counting each policy
    run_seconds: float = 0.0
    compile_seconds: float = 0.0

    @property
    def flattered(self) -> dict[str, dict[str, Columns]]:
        return {name: self.under([HONEST, *FLATTERING], name) for name in self.variants}

    def under(self, rules: Iterable[str], name: str) -> dict[str, Columns]:
        """A policy's episodes under each of those rules that it has played."""
        played = self.variants[name]
        return {rule: played[rule] for rule in rules if rule in played}

    @property
    def informed(self) -> str:
        """A label for any figure of a backtest that has a planted signal; else empty."""
        if any(signal["informed"] for signal in self.signals):
            return ", informed by a planted signal"
        return ""

    @property
    def episode_count(self) -> int:
        return sum(day["episodes"] for day in self.days)

    def pnl(self, name: str) -> np.ndarray:
        """float[episodes], in order of time."""
        return self.ledgers[name].episodes["pnl"]

    def summary(self) -> dict[str, Any]:
        """What `rmm evaluate backtest --json` prints."""
        return {
            "episodes": self.episode_count,
            "policies": [self.policy_summary(name) for name in self.ledgers],
            "pairs": [self._pair(a, b) for a, b in itertools.combinations(self.ledgers, 2)],
            **self.terms(),
            "days": self.days,
            "overlaps": self.overlaps,
            "signals": self.signals,
            "events_per_second": self.events / self.run_seconds,
            "compile_seconds": self.compile_seconds,
        }

    def terms(self) -> dict[str, Any]:
        return {
            "episodes": self.episode_count,
            "tick_size": self.config.market.tick_size,
            "size_step": self.config.market.size_step,
            "lot_size": self.config.maker.lot_size,
            "latency_seconds": None if self.latency is None else self.latency._asdict(),
        }

    def policy_summary(self, name: str) -> dict[str, Any]:
        episodes, pnl = self.ledgers[name].episodes, self.pnl(name)
        shares = total_size(episodes["shares_traded"])
        passive = total_size(
            episodes["shares_traded"] - episodes["shares_taken"]
        )  # takes earn none
        before_fees = self.in_ticks((pnl - episodes["fees"]).sum())
        share, its_error = statistics.ratio(pnl, episodes["value_traded"], episodes["day"])
        days, daily = self.daily_pnl(name)
        return {
            "name": name,
            **statistics.summarise(pnl, statistics.effective_count(pnl), episodes["day"]),
            "mean_abs_inventory": float(episodes["mean_abs_inventory"].mean()),
            "mean_fills": float(episodes["fills"].mean()),
            "total_pnl": rounded(pnl.sum()),
            "shares_traded": shares,
            "shares_taken": total_size(episodes["shares_taken"]),
            **{part: rounded(episodes[part].sum()) for part in PARTS},
            "share_of_time_quoted": float(episodes["share_of_time_quoted"].mean()),
            "drawdown": rounded(_drawdown(episodes)),
            "break_even_rebate": float(-before_fees / passive) if passive else None,
            "value_traded": rounded(episodes["value_traded"].sum()),
            "pnl_bps": statistics.known(1e4 * share),
            "sem_bps": statistics.known(1e4 * its_error),
            **sharpe_of(days, daily),
            **_order_figures(self.ledgers[name]),
        }

    def in_ticks(self, money: Any) -> Any:
        """Ticks times size. An inverse contract's tick is valued at the mean price of the fills."""
        if self.config.market.contract == "inverse":
            prices = [Counted(ledger.counts, "price") for ledger in self.ledgers.values()]
            fills = sum(counted.count for counted in prices)
            money = money * (sum(counted.sum for counted in prices) / fills if fills else 0)
        return money / (self.config.market.tick_size * self.config.market.multiplier)

    def daily_pnl(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The days that were played, and the PnL of each."""
        days = self.ledgers[name].episodes["day"]
        return np.unique(days), statistics.sums_by_day(self.pnl(name), days)

    def episodes(self) -> pl.DataFrame:
        """A row for each policy and episode."""
        numbers = {"episode": np.arange(self.episode_count)}
        return pl.concat(
            _frame(name, numbers | ledger.episodes) for name, ledger in self.ledgers.items()
        )

    def fills(self) -> pl.DataFrame:
        """A row for each fill. Markouts are in ticks."""
        return self._by_episode("fills")

    def orders(self) -> pl.DataFrame:
        """A row for each order. A bid's shares are positive."""
        fate = pl.col("fate").replace_strict(dict(enumerate(FATES)), return_dtype=pl.String)
        return self._by_episode("orders").with_columns(fate)

    def rows(self) -> Iterator[dict[str, Any]]:
        return self.episodes().iter_rows(named=True)

    def fill_rows(self) -> Iterator[dict[str, Any]]:
        return self.fills().iter_rows(named=True)

    def _pair(self, a: str, b: str) -> dict[str, Any]:
        days = self.ledgers[a].episodes["day"]
        return {"a": a, "b": b, **statistics.paired_in_time(self.pnl(a), self.pnl(b), days)}

    def _by_episode(self, what: str) -> pl.DataFrame:
        """Every policy's "fills" or "orders", each with the day and the start of its episode."""
        frames = []
        for name, ledger in self.ledgers.items():
            if not getattr(ledger, what):
                raise InputError(f"this backtest kept no {what}; run it without details=False")
            counts = ledger.episodes[what]
            when = {column: ledger.episodes[column].repeat(counts) for column in ("day", "start")}
            frames.append(_frame(name, when | getattr(ledger, what)))
        return pl.concat(frames)


def _drawdown(episodes: Columns) -> float:
    """The largest fall of the running total, within an episode or across several."""
    before = np.cumsum(episodes["pnl"]) - episodes["pnl"]
    earlier_peak = np.maximum.accumulate(np.append(0, before + episodes["highest_pnl"]))[:-1]
    across = earlier_peak - before - episodes["lowest_pnl"]
    return float(max(across.max(), episodes["drawdown"].max()))


def sharpe_of(days: np.ndarray, pnl: np.ndarray) -> dict[str, float | None]:
    """For a year, with Lo's (2002) error. A market that trades at weekends has 365 days."""
    if len(pnl) < FEWEST_DAYS or not pnl.std():
        return {"sharpe": None, "sem_sharpe": None}
    dates = pl.Series(list(days)).str.to_date("%Y-%m-%d", strict=False)
    year = 365 if (dates.dt.weekday() > 5).any() else 252
    daily = pnl.mean() / pnl.std(ddof=1)
    variance = (1 + daily**2 / 2) / statistics.effective_count(pnl)
    return {"sharpe": float(daily * year**0.5), "sem_sharpe": float((variance * year) ** 0.5)}


def _order_figures(ledger: Ledger) -> dict[str, float | None]:
    filled, taken = Counted(ledger.counts, "filled"), Counted(ledger.counts, "taken")
    orders, passive = filled.count, taken.count - taken.sum

    def median(column: str) -> float | None:
        known = Counted(ledger.counts, column)
        return rounded(known.median()) if known.count else None

    return {
        "orders": orders,
        "share_of_orders_filled": filled.sum / orders if orders else None,
        "orders_for_each_fill": orders / passive if passive else None,
        "median_order_seconds": median("seconds"),
        "median_ahead_when_placed": median("ahead_when_placed"),
        "median_ahead_when_filled": median("ahead_when_filled"),
    }


def _frame(policy: str, columns: Columns) -> pl.DataFrame:
    """With times written as on a clock, and numbers without their dust."""
    frame = pl.DataFrame(columns | {"day": pl.Series(columns["day"].tolist(), dtype=pl.String)})
    # Adding zero turns a negative zero into a plain one.
    numbers = pl.selectors.float().round(15).round_sig_figs(12).fill_nan(None) + 0.0
    frame = frame.with_columns(numbers, start=_as_clock(pl.col("start")))
    if "time" in columns:
        seconds, nanoseconds = pl.col("time") // SECOND, pl.col("time") % SECOND
        time = pl.format("{}.{}", _as_clock(seconds), _digits(nanoseconds, 9))
        frame = frame.with_columns(time=time)
    return frame.select(pl.lit(policy).alias("policy"), pl.all())


def _as_clock(seconds: pl.Expr) -> pl.Expr:
    seconds = pl.when(seconds == DAY).then(seconds).otherwise(seconds % DAY)
    parts = seconds // 3600, seconds // 60 % 60, seconds % 60
    return pl.format("{}:{}:{}", *(_digits(part, 2) for part in parts))


def _digits(number: pl.Expr, width: int) -> pl.Expr:
    return number.cast(pl.String).str.zfill(width)


def total_size(sizes: np.ndarray) -> float:
    return rounded(sizes.sum()) if sizes.dtype.kind == "f" else int(sizes.sum())


def rounded(money: float) -> float:
    """Without the dust that sums of floats leave, however small the tick is."""
    return float(f"{round(float(money), 15):.12g}") + 0.0
