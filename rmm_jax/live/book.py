"""The others' book, one message at a time, and what it says of a place in a queue.

These are the rules of `data/levels/packets.py` and `markets/queue.py`, which work on whole tapes
and need numba and JAX. The tests of parity hold the two to each other.
"""

import bisect
import math
from dataclasses import dataclass, field

from rmm_jax.data.tape import ASK, BID

Cancellation = tuple[int, int, int]  # a height, the size cancelled there, and the size left


@dataclass
class Side:
    """By height, in size steps."""

    heights: list[int] = field(default_factory=list)  # the best last
    sizes: dict[int, int] = field(default_factory=dict)
    owed: dict[int, int] = field(default_factory=dict)  # traded, and not yet seen to leave
    packet: dict[int, int] = field(default_factory=dict)  # new sizes, not yet in the book

    def best_first(self, count: int) -> list[int]:
        return self.heights[: -count - 1 : -1]

    def size_at(self, height: int, levels: int) -> float:
        """Infinite past the best `levels`, where it is unknown."""
        if len(self.heights) >= levels and height < self.heights[-levels]:
            return math.inf
        return self.sizes.get(height, 0)

    def traded(self, height: int, size: int) -> None:
        if height in self.sizes:
            self.owed[height] = self.owed.get(height, 0) + size

    def end_packet(self, depth: float) -> list[Cancellation]:
        """`depth` is the number of levels in a full view."""
        falls, edge = [], self._edge(depth)
        for height, new in self.packet.items():
            old = self.sizes.get(height, 0)
            if new == old:
                continue
            if new:
                self.sizes[height] = new
            else:
                del self.sizes[height], self.heights[bisect.bisect_left(self.heights, height)]
            if not old:
                bisect.insort(self.heights, height)
            owed = self.owed.pop(height, 0)
            if new < old:
                falls.append((height, old - new - owed, new))
        self.packet.clear()
        edge = max(edge, self._edge(depth))
        falls = [fall for fall in falls if fall[0] >= edge]  # the rest only left the view
        self.owed.update((h, -cancelled) for h, cancelled, left in falls if cancelled < 0 < left)
        return [fall for fall in falls if fall[1] > 0]

    def _edge(self, depth: float) -> float:
        return self.heights[0] if len(self.heights) >= depth else -math.inf


def touch(book: list[Side]) -> tuple[int, int] | None:
    """The best bid and ask in ticks, if both sides have one."""
    bids, asks = book[BID].heights, book[ASK].heights
    return (bids[-1], -asks[-1]) if bids and asks else None


def ahead_after(ahead: float, cancellation: Cancellation, model: str) -> float:
    _, cancelled, left = cancellation
    if ahead == math.inf or model == "back":
        return ahead
    return max(
        ahead - (cancelled * ahead // (cancelled + left) if model == "even" else cancelled), 0
    )
