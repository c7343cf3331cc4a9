"""The Santa Fe rates at the touch (Bouchaud et al. 2018), and the market orders' signs."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rmm_jax.calibration.facts import BookTally
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths, read_days
from rmm_jax.data.identity import span_of
from rmm_jax.data.tape import ASK, BID, SECOND, Kind, Tape, Units, clock
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

_LONGEST_TRIM = 195  # minutes: half of a stock's session
_BLOCKS = 20  # of a day, for the jackknife
_MID_SAMPLES = 16_384


class Sums(NamedTuple):
    """What the rates are made from: totals, or an entry for each block of time."""

    seconds: np.ndarray
    spread: np.ndarray  # ticks times seconds
    depth: np.ndarray  # shares at the two best prices, times seconds
    orders: np.ndarray  # limit orders at or inside their side's best
    placed: np.ndarray  # their shares
    executions: np.ndarray
    executed: np.ndarray
    cancellations: np.ndarray
    cancelled: np.ndarray

    def rates(self) -> dict[str, np.ndarray]:
        lot = self.placed / self.orders
        return {
            "limit_rate": self.orders / (2 * self.spread),
            "market_rate": self.executed / (2 * self.seconds * lot),
            "cancel_rate": self.cancelled / self.depth,
            "lot_size": lot,
            "spread": self.spread / self.seconds,
        }


class _DaySummary(NamedTuple):
    label: str
    start: float  # seconds after midnight
    sums: np.ndarray  # float[the fields of Sums, _BLOCKS]
    buys: np.ndarray  # bool[market orders]


@dataclass
class Summary:
    """What is kept of the files: little, however long they are."""

    name: str
    days: list[_DaySummary] = field(default_factory=list)  # in order of time
    spans: list[str] = field(default_factory=list)
    tally: BookTally = field(default_factory=BookTally)
    messages: int = 0
    rounded: bool = False  # some day's times cannot tell its market orders apart
    units: Units = field(default_factory=Units)
    by_level: bool = False

    @property
    def signs(self) -> np.ndarray:
        """bool[market orders]: True for a buy."""
        return np.concatenate([day.buys for day in self.days])

    def add(self, tape: Tape, start: float, end: float) -> None:
        """Some hours of one day. Days may come in any order."""
        self.days.append(_summarise_day(tape, start, end, self.tally))
        self.days.sort(key=lambda day: (day.label, day.start))
        self.units, self.by_level = tape.units, tape.by_level
        self.spans.append(span_of(tape, start, end))
        self.rounded |= bool(tape.rounded_to)

    def estimates(self) -> dict[str, float]:
        """The rates, with standard errors from leaving out one block of time after another."""
        blocks = np.concatenate([day.sums for day in self.days], axis=1)
        blocks = blocks[:, blocks.any(axis=0)]
        total = Sums(*blocks.sum(axis=1))
        self._require(total.orders, 10, "limit orders")
        self._require(total.executions, 5, "executions")
        self._require(total.cancellations, 5, "cancellations")

        estimates = {name: float(rate) for name, rate in total.rates().items()}
        with np.errstate(all="ignore"):
            without_each_block = Sums(*(blocks.sum(axis=1, keepdims=True) - blocks)).rates()
        for name, rates in without_each_block.items():
            error = np.sqrt((len(rates) - 1) * rates.var())
            if not np.isfinite(error):
                raise InputError(
                    f"{self.name} has too few events: they all fall within one moment of the data"
                )
            estimates[f"{name}_se"] = float(error)
        return estimates | {"seconds": float(total.seconds), "limit_orders": float(total.orders)}

    def _require(self, count: Any, fewest: int, what: str) -> None:
        if count < fewest:
            raise InputError(
                f"{self.name} has too few events: {count:.0f} {what} at the best prices, and "
                f"at least {fewest} are needed"
            )


def summarise(
    paths: Paths,
    trim_minutes: float = 60,
    config: Config | None = None,
    progress: Progress = silent,
    symbol: str | None = None,
) -> Summary:
    """Read every day, leaving out `trim_minutes` after the open and before the close."""
    if not 0 <= trim_minutes < _LONGEST_TRIM:
        raise InputError(f"--trim-minutes must be at least 0 and below 195, not {trim_minutes}")
    summary = Summary("")
    opens, closes = [], []
    for tape in read_days(paths, config or Config(), symbol, levels=1, progress=progress):
        summary.name = summary.name or tape.name
        summary.messages += len(tape.time)
        first, last = tape.trimmed(0)
        opens.append(first)
        closes.append(last)
        start, end = tape.trimmed(60 * trim_minutes)
        if end > start:
            summary.add(tape, start, end)
    if len(opens) > 1:
        summary.name += f" (with {len(opens) - 1} more days)"
    if not summary.days:
        hours = f"from {clock(min(opens))} to {clock(max(closes))}"
        message = f"{summary.name} runs {hours}, so no data is left"
        if trim_minutes:
            message += f" after trimming {trim_minutes:g} minutes; try --trim-minutes 0"
        raise InputError(message)
    return summary


def _summarise_day(tape: Tape, start: float, end: float, tally: BookTally) -> _DaySummary:
    """The day's sums and its signs. Its spreads, depths and mids go into `tally`."""
    # Row i of these is the book that event i + 1 meets, and that has held since event i.
    bid, ask = tape.prices[:-1, BID, 0], tape.prices[:-1, ASK, 0]
    depths, spread = tape.sizes[:-1, :, 0].T, ask - bid
    trading = (~tape.halted & tape.two_sided)[:-1] & (spread > 0)
    time = tape.time / SECOND
    kind, price, size = tape.kind[1:], tape.price[1:], tape.size[1:]
    held = np.diff(np.clip(time, start, end)) * trading  # seconds for which each book stood
    counts = trading & (time[1:] >= start) & (time[1:] <= end)
    lead = np.where(tape.side[1:] == BID, price - bid, ask - price)  # ticks inside its side's best
    placed = counts & (kind == Kind.ADD) & (lead >= 0)
    executed = counts & (kind == Kind.EXECUTE)
    cancelled = counts & (kind == Kind.CANCEL) & (lead == 0)

    block = np.clip((time[1:] - start) / (end - start) * _BLOCKS, 0, _BLOCKS - 1).astype(int)
    of_each_event = Sums(
        seconds=held,
        spread=held * spread,
        depth=held * depths.sum(0, dtype=float),
        orders=placed,
        placed=placed * size,
        executions=executed,
        executed=executed * size,
        cancellations=cancelled,
        cancelled=cancelled * size,
    )
    sums = np.array([np.bincount(block, amounts, _BLOCKS) for amounts in of_each_event])

    tally.add(spread[trading], depths[:, trading], held[trading])
    tally.step = tally.step or (end - start) / _MID_SAMPLES  # the first day's, for all
    grid = start + tally.step * np.arange(min(int((end - start) / tally.step), 16 * _MID_SAMPLES))
    rows = np.searchsorted(time, grid, side="right") - 1
    tally.mids.append(np.where(trading[rows], (ask[rows] + bid[rows]) / 2, np.nan))
    trades = tape.trades[1:][counts]
    return _DaySummary(tape.label, start, sums, buys=trades[trades != 0] > 0)
