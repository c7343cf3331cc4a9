"""One day of one instrument's order flow, in the same form whoever sold it."""

import functools
import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from rmm_jax.support.errors import InputError

SECOND = 10**9  # a tape's times are nanoseconds after midnight, on the file's own clock
DAY = 86_400
BID, ASK = 0, 1
UNSEEN = -1  # as the entry of an order: earlier than everything
MAX_EVENTS, MAX_TICKS = 200_000_000, 2**28
_COARSE = SECOND // 1000


class Kind(IntEnum):
    NOTHING = 0
    ADD = 1
    CANCEL = 2
    EXECUTE = 3
    HIDDEN = 4
    CLEAR = 5  # every order goes, the maker's too


@dataclass(frozen=True)
class Tape:
    """Each array has a row for each event. Prices are in ticks and sizes in shares."""

    name: str  # of the file, for messages
    label: str  # the date if it is known; days are put in the order of their labels
    symbol: str  # empty if unknown
    time: np.ndarray  # int64
    kind: np.ndarray
    side: np.ndarray  # BID or ASK: the resting order's
    price: np.ndarray  # float64, since a hidden trade may be at a fraction of a tick
    size: np.ndarray
    entered: np.ndarray  # the row that added the order that is cancelled or executed
    prices: np.ndarray  # int32[events, 2, levels]: the book after the event, best first
    sizes: np.ndarray  # the same; 0 where a side has no more levels
    complete: np.ndarray  # the event ends a packet, so that its book was really shown
    suspended: np.ndarray  # the venue has announced a halt
    begins: int = 0  # the first row that is order flow and not an opening snapshot
    session: tuple[int, int] | None = None  # regular hours in seconds, if the venue has them
    closes_early: bool = False
    date: int = 0  # days since 1970 if the file itself says, and else 0
    notes: dict[str, int] = field(default_factory=dict)  # how often something unusual was met

    @functools.cached_property
    def two_sided(self) -> np.ndarray:
        return (self.sizes[:, BID, 0] > 0) & (self.sizes[:, ASK, 0] > 0)

    @functools.cached_property
    def halted(self) -> np.ndarray:
        """After each event: in a halt, or the last complete book is crossed."""
        crossed = self.two_sided & (self.prices[:, BID, 0] >= self.prices[:, ASK, 0])
        shown = last_true(self.complete)
        return self.suspended | (crossed[shown] & (shown >= 0))

    @functools.cached_property
    def trades(self) -> np.ndarray:
        """+1 where a market buy begins, -1 a sell. One is all executions of one time and side."""
        trades = np.zeros(len(self.time), np.int8)
        rows = np.flatnonzero((self.kind == Kind.EXECUTE) & ~self.halted)
        firsts = rows[np.unique(2 * self.time[rows] + self.side[rows], return_index=True)[1]]
        trades[firsts] = np.where(self.side[firsts] == ASK, 1, -1)
        return trades

    @functools.cached_property
    def rounded_to(self) -> float:
        """The seconds to which times were rounded, if that can merge market orders; else 0."""
        step = math.gcd(int(np.gcd.reduce(self.time)), SECOND)
        return step / SECOND if step >= _COARSE and (np.diff(self.time) == 0).any() else 0.0

    def trimmed(self, seconds: float) -> tuple[float, float]:
        """The session less so much at each end; with 0, from the first event to the last."""
        first, last = self.time[self.begins] / SECOND, self.time[-1] / SECOND
        opens, closes = self.session or (first, last)
        return (
            (max(first, opens + seconds), min(last, closes - seconds)) if seconds else (first, last)
        )


def last_true(flags: np.ndarray) -> np.ndarray:
    """For each row, the latest one up to it whose flag is set; -1 if there is none."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags), dtype=np.int32), -1))


def in_ticks(nano_prices: np.ndarray, tick_size: float) -> np.ndarray:
    """From billionths of the currency. Whole numbers divide exactly, unlike 223.81 by 0.01."""
    return np.asarray(np.rint(nano_prices) / max(round(tick_size * 1e9), 1))


def off_grid(ticks: np.ndarray) -> np.ndarray:
    return np.asarray((ticks != np.rint(ticks)) | (np.abs(ticks) > MAX_TICKS))


def wrong_tick(where: str, ticks: float, tick_size: float) -> InputError:
    fault = f"over {MAX_TICKS:,} ticks" if abs(ticks) > MAX_TICKS else "not whole ticks"
    # Less than one tick is more often a size or an order's number, read as a price.
    first = "check the order of the columns, or " if abs(ticks) < 1 else ""
    return InputError(
        f"{where}: the price {ticks * tick_size:.10g} is {fault} of {tick_size:g}; "
        f"{first}set market.tick_size"
    )


def clock(seconds: float) -> str:
    whole = math.floor(seconds)
    return f"{whole // 3600:02}:{whole % 3600 // 60:02}:{whole % 60:02}"
