"""The others' book, one message at a time, and what it says of a place in a queue.

These are the rules of `data/levels/packets.py` and `markets/queue.py`, which work on whole tapes
and need numba and JAX. The tests of parity hold the two to each other.
"""

import bisect
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from rmm_jax.data.tape import ASK, BID


class Cancellation(NamedTuple):
    size: int
    left: int  # in its level


@dataclass
class Side:
    """By height, in size steps."""

    heights: list[int] = field(default_factory=list)  # the best last
    sizes: dict[int, int] = field(default_factory=dict)
    owed: dict[int, int] = field(default_factory=dict)  # traded, and not yet seen to leave
    packet: dict[int, int] = field(default_factory=dict)  # new sizes, not yet in the book

    def best_first(self, count: int) -> list[int]:
        return self.heights[-count:][::-1]

    def size_at(self, height: int, levels: int) -> float:
        """Infinite past the best `levels`, where it is unknown."""
        if len(self.heights) >= levels and height < self.heights[-levels]:
            return math.inf
        return self.sizes.get(height, 0)

    def traded(self, height: int, size: int) -> None:
        if height in self.sizes:
            self.owed[height] = self.owed.get(height, 0) + size

    @property
    def is_changing(self) -> bool:
        return any(size != self.sizes.get(height, 0) for height, size in self.packet.items())

    def end_packet(self, depth: float) -> dict[int, Cancellation]:
        """The falls that trades do not explain, by height. A full view has `depth` levels."""
        if not self.packet:
            return {}
        edge_before = self._edge(depth)
        unexplained = {}
        for height, new in self.packet.items():
            old = self.sizes.get(height, 0)
            if new == old:
                continue
            self._set(height, new)
            owed = self.owed.pop(height, 0)
            if new < old:
                unexplained[height] = old - new - owed
        self.packet.clear()

        edge = max(edge_before, self._edge(depth))
        cancellations = {}
        for height, size in unexplained.items():
            left = self.sizes.get(height, 0)
            if height < edge:  # it only left the view
                continue
            if size > 0:
                cancellations[height] = Cancellation(size, left)
            elif size < 0 and left:
                self.owed[height] = -size
        return cancellations

    def _set(self, height: int, size: int) -> None:
        if not size:
            del self.sizes[height]
            del self.heights[bisect.bisect_left(self.heights, height)]
            return
        if height not in self.sizes:
            bisect.insort(self.heights, height)
        self.sizes[height] = size

    def _edge(self, depth: float) -> float:
        """The last height in view."""
        return self.heights[0] if len(self.heights) >= depth else -math.inf


def touch(book: list[Side]) -> tuple[int, int] | None:
    """The best bid and ask in ticks, if both sides have one."""
    bids, asks = book[BID].heights, book[ASK].heights
    return (bids[-1], -asks[-1]) if bids and asks else None


def is_crossed(best: tuple[int, int] | None) -> bool:
    return best is not None and best[BID] >= best[ASK]


def ahead_after(ahead: float, cancellation: Cancellation, model: str) -> float:
    """`model` is `market.queue`, which says where in its level a cancellation stood."""
    if ahead == math.inf or model == "back":
        return ahead
    gone: float = cancellation.size
    if model == "even":
        gone = cancellation.size * ahead // (cancellation.size + cancellation.left)
    return max(ahead - gone, 0)
