"""The Santa Fe rates at the touch (Bouchaud et al. 2018), and the market orders' signs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rmm_jax.calibration.facts import Tally
from rmm_jax.data.lobster.checks import check_lengths, check_rows, two_sided
from rmm_jax.data.lobster.pairs import find_pairs, open_pairs
from rmm_jax.data.lobster.parse import Records
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

OPEN, CLOSE = 34_200, 57_600
_ROWS = 1_000_000
_BLOCKS = 20  # of a day, for the jackknife
_MID_SAMPLES = 16_384
_FEWEST = {"limit orders": 30, "executions": 5, "cancellations": 5}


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
class Tape:
    """What is kept of the files: little, however long they are."""

    name: str
    blocks: list[np.ndarray] = field(default_factory=list)  # float[sums, _BLOCKS] for each day
    buys: list[np.ndarray] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    messages: int = 0
    span: tuple[float, float] = (np.inf, -np.inf)

    @property
    def signs(self) -> np.ndarray:
        """bool[market orders]: True for a buy."""
        return np.concatenate(self.buys)

    def estimates(self) -> dict[str, float]:
        """Each with a standard error, from leaving out one block of time after another."""
        blocks = np.concatenate(self.blocks, axis=1)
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


class _NoDataError(InputError):
    """The window of time holds nothing."""


def read_tape(
    paths: Sequence[Path],
    trim_minutes: float = 60,
    tick_size: float = 0.01,
    progress: Progress = silent,
) -> Tape:
    if not 0 <= trim_minutes < (CLOSE - OPEN) / 120:
        raise InputError(f"--trim-minutes must be at least 0 and below 195, not {trim_minutes}")
    pairs = find_pairs(paths)
    tape = Tape(str(pairs[0][0]) + f" (with {len(pairs) - 1} more days)" * (len(pairs) > 1))
    with progress(
        "reading", sum(source.size for pair in pairs for source in pair), "bytes"
    ) as advance:
        for messages, book in open_pairs(pairs, advance):
            _read_day(tape, messages, book, 60 * trim_minutes, tick_size * 1e4)
    if not tape.blocks:
        first, last = (
            f"{t // 3600:02.0f}:{t % 3600 // 60:02.0f}:{t % 60:02.0f}" for t in np.floor(tape.span)
        )
        advice = (
            f"after trimming {trim_minutes:g} minutes; try --trim-minutes 0"
            if trim_minutes
            else "to use"
        )
        raise _NoDataError(f"{tape.name} runs from {first} to {last}, so no data is left {advice}")
    return tape


def read_signs(path: str, tick_size: float) -> np.ndarray:
    """The signs that calibration would use, or all of them if trimming leaves none."""
    try:
        signs = read_tape([Path(path)], 60, tick_size).signs
    except _NoDataError:
        signs = read_tape([Path(path)], 0, tick_size).signs
    if signs.size < 2:
        raise InputError(f"{path} has too few market orders to replay")
    return signs


def _read_day(tape: Tape, messages: Records, book: Records, trim: float, tick: float) -> None:
    check_lengths(messages, book)
    first, last = (float(messages.read(row, 1)["time"][0]) for row in (0, messages.count - 1))
    tape.span = (min(first, tape.span[0]), max(last, tape.span[1]))
    tape.messages += messages.count
    start, end = (max(first, OPEN + trim), min(last, CLOSE - trim)) if trim else (first, last)
    day = _Day(start, end, tick, tape.tally) if end > start else None
    for row in range(0, messages.count, _ROWS):
        # One row of overlap gives every event the book before it.
        rows = messages.read(row, _ROWS + 1), book.read(row, _ROWS + 1)
        check_rows(*rows, (messages.name, book.name), tick)
        if day is not None:
            day.add(*rows)
    if day is not None:
        tape.blocks.append(day.sums)
        tape.buys.append(day.signs())
        tape.tally.mids.append(day.mids)


class _Day:
    def __init__(self, start: float, end: float, tick: float, tally: Tally) -> None:
        self.start, self.end, self.tick, self.tally = start, end, tick, tally
        self.sums = np.zeros((len(Sums._fields), _BLOCKS))
        self.trades: list[np.ndarray] = []
        self.halted: bool | None = None
        tally.step = tally.step or (end - start) / _MID_SAMPLES
        self.grid = start + tally.step * np.arange(
            min(int((end - start) / tally.step), 16 * _MID_SAMPLES)
        )
        self.mids = np.full(len(self.grid), np.nan)

    def add(self, messages: np.ndarray, book: np.ndarray) -> None:
        """Row i of `before` is the book that event i meets, and that held since the last event."""
        event, before, time = messages[1:], book[:-1], messages["time"]
        trading = (~self._halts(messages) & two_sided(book) & (book["ask"] > book["bid"]))[:-1]
        held = np.diff(np.clip(time, self.start, self.end)) * trading
        spread, depth = (
            (before["ask"] - before["bid"]) / self.tick,
            before["ask_size"] + 1.0 * before["bid_size"],
        )
        counts = trading & (time[1:] >= self.start) & (time[1:] <= self.end)
        lead = (
            event["price"] - np.where(event["direction"] > 0, before["bid"], before["ask"])
        ) * event["direction"]
        placed = counts & (event["type"] == 1) & (lead >= 0)
        executed = counts & (event["type"] == 4)
        cancelled = counts & ((event["type"] == 2) | (event["type"] == 3)) & (lead == 0)

        block = np.clip(
            (time[1:] - self.start) / (self.end - self.start) * _BLOCKS, 0, _BLOCKS - 1
        ).astype(int)
        flows = (x for mask in (placed, executed, cancelled) for x in (mask, mask * event["size"]))
        for total, weights in zip(
            self.sums, (held, held * spread, held * depth, *flows), strict=True
        ):
            total += np.bincount(block, weights, _BLOCKS)
        self.trades.append(event[executed])
        self.tally.add(
            spread[trading],
            np.stack([before["bid_size"], before["ask_size"]])[:, trading],
            held[trading],
        )
        inside = np.flatnonzero((self.grid >= time[0]) & (self.grid < time[-1]))
        rows = np.searchsorted(time, self.grid[inside], side="right") - 1
        self.mids[inside] = np.where(
            trading[rows], (before["ask"][rows] + before["bid"][rows]) / (2 * self.tick), np.nan
        )

    def signs(self) -> np.ndarray:
        """Executions with one time and side are one order. A resting ask is hit by a buy."""
        trades = np.concatenate(self.trades)
        _, firsts = np.unique(trades["time"] + 1j * trades["direction"], return_index=True)
        return np.asarray(trades["direction"][np.sort(firsts)] < 0)

    def _halts(self, messages: np.ndarray) -> np.ndarray:
        """Whether trading is halted after each row. Quoting may resume before trading does."""
        notices = np.flatnonzero(messages["type"] == 7)
        halts = messages["price"][notices] != 1
        if self.halted is None:  # a file that first speaks of resuming began in a halt
            self.halted = bool(notices.size) and messages["price"][notices[0]] != -1
        states = np.append(self.halted, halts)
        self.halted = bool(states[-1])
        return np.asarray(states[np.searchsorted(notices, np.arange(len(messages)), side="right")])
