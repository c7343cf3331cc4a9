"""The Santa Fe rates at the touch (Bouchaud et al. 2018), and the market orders' signs."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rmm_jax.calibration.facts import Tally
from rmm_jax.config.schema import Config
from rmm_jax.data.days import Paths, read_days
from rmm_jax.data.identity import span_of
from rmm_jax.data.tape import ASK, BID, SECOND, Kind, Tape, Units, clock
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

_LONGEST_TRIM = 195  # minutes: half of a stock's session
_BLOCKS = 20  # of a day, for the jackknife
_MID_SAMPLES = 16_384
_FEWEST = {"limit orders": 10, "executions": 5, "cancellations": 5}


class Sums(NamedTuple):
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


@dataclass
class Summary:
    """What is kept of the files: little, however long they are."""

    name: str
    # For each day: its place in order, its sums as float[sums, _BLOCKS], and its signs.
    days: list[tuple[tuple[str, float], np.ndarray, np.ndarray]] = field(default_factory=list)
    spans: list[str] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    messages: int = 0
    rounded: bool = False  # some day's times cannot tell its market orders apart
    units: Units = field(default_factory=Units)
    by_level: bool = False

    @property
    def signs(self) -> np.ndarray:
        """bool[market orders]: True for a buy."""
        return np.concatenate([buys for _, _, buys in self.days])

    def add(self, tape: Tape, start: float, end: float) -> None:
        """Some hours of one day. Days may come in any order."""
        self.days.append(((tape.label, start), *_day(tape, start, end, self.tally)))
        self.days.sort(key=lambda day: day[0])
        self.units, self.by_level = tape.units, tape.by_level
        self.spans.append(span_of(tape, start, end))
        self.rounded |= bool(tape.rounded_to)

    def estimates(self) -> dict[str, float]:
        """Each with a standard error, from leaving out one block of time after another."""
        blocks = np.concatenate([sums for _, sums, _ in self.days], axis=1)
        blocks = blocks[:, blocks.any(axis=0)]
        total = Sums(*blocks.sum(axis=1))
        counts = zip(
            _FEWEST.items(), (total.orders, total.executions, total.cancellations), strict=True
        )
        for (what, fewest), count in counts:
            if count < fewest:
                raise InputError(
                    f"{self.name} has too few events: {count:.0f} {what} at the best prices, and "
                    f"at least {fewest} are needed"
                )
        with np.errstate(all="ignore"):
            without = Sums(*(blocks.sum(axis=1, keepdims=True) - blocks)).rates()
        errors = {f"{name}_se": np.sqrt((len(x) - 1) * x.var()) for name, x in without.items()}
        if not np.isfinite(list(errors.values())).all():
            raise InputError(
                f"{self.name} has too few events: they all fall within one moment of the data"
            )
        sizes = {"seconds": total.seconds, "limit_orders": total.orders}
        return {name: float(value) for name, value in (total.rates() | errors | sizes).items()}


def summarise(
    paths: Paths,
    trim_minutes: float = 60,
    config: Config | None = None,
    progress: Progress = silent,
    symbol: str | None = None,
) -> Summary:
    if not 0 <= trim_minutes < _LONGEST_TRIM:
        raise InputError(f"--trim-minutes must be at least 0 and below 195, not {trim_minutes}")
    summary = Summary("")
    spans: list[float] = []
    for tape in read_days(paths, config or Config(), symbol, levels=1, progress=progress):
        summary.name = summary.name or tape.name
        summary.messages += len(tape.time)
        spans += tape.trimmed(0)
        start, end = tape.trimmed(60 * trim_minutes)
        if end > start:
            summary.add(tape, start, end)
    summary.name += f" (with {len(spans) // 2 - 1} more days)" * (len(spans) > 2)
    if not summary.days:
        advice = f" after trimming {trim_minutes:g} minutes; try --trim-minutes 0"
        raise InputError(
            f"{summary.name} runs from {clock(min(spans))} to {clock(max(spans))}, so no data is "
            f"left{advice * bool(trim_minutes)}"
        )
    return summary


def _day(tape: Tape, start: float, end: float, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """The day's sums and its signs. Its spreads, depths and mids go into `tally`."""
    # Row i of these is the book that event i + 1 meets, and that has held since event i.
    bid, ask = tape.prices[:-1, BID, 0], tape.prices[:-1, ASK, 0]
    depths, spread = tape.sizes[:-1, :, 0].T, ask - bid
    trading = (~tape.halted & tape.two_sided)[:-1] & (spread > 0)
    time, kind, price = tape.time / SECOND, tape.kind[1:], tape.price[1:]
    held = np.diff(np.clip(time, start, end)) * trading
    counts = trading & (time[1:] >= start) & (time[1:] <= end)
    lead = np.where(tape.side[1:] == BID, price - bid, ask - price)
    placed = counts & (kind == Kind.ADD) & (lead >= 0)
    executed = counts & (kind == Kind.EXECUTE)
    cancelled = counts & (kind == Kind.CANCEL) & (lead == 0)

    block = np.clip((time[1:] - start) / (end - start) * _BLOCKS, 0, _BLOCKS - 1).astype(int)
    flows = (x for mask in (placed, executed, cancelled) for x in (mask, mask * tape.size[1:]))
    amounts = itertools.chain((held, held * spread, held * depths.sum(0, dtype=float)), flows)
    sums = np.array([np.bincount(block, amount, _BLOCKS) for amount in amounts])

    tally.add(spread[trading], depths[:, trading], held[trading])
    tally.step = tally.step or (end - start) / _MID_SAMPLES
    grid = start + tally.step * np.arange(min(int((end - start) / tally.step), 16 * _MID_SAMPLES))
    rows = np.searchsorted(time, grid, side="right") - 1
    tally.mids.append(np.where(trading[rows], (ask[rows] + bid[rows]) / 2, np.nan))
    trades = tape.trades[1:][counts]
    return sums, trades[trades != 0] > 0
