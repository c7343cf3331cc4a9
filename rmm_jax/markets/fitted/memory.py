"""What the generator remembers of the flow, and the inputs that it makes of that and the book.

Fitting runs these same functions along the tape, so the generator meets the inputs that it knows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.data.tape import ASK
from rmm_jax.markets.fitted.book import Book, Deed, Move, action_of
from rmm_jax.support.backends import materialise

TIME_SCALES = np.array([0.005, 0.3, 5.0, 60.0], np.float32)  # seconds
_COUNTED = 6  # adds and cancellations, each at the best or behind it; executions; hidden trades
_YOUNGEST, _OLDEST = 1e-4, 60.0  # seconds


class Memory(NamedTuple):
    """As it was just after the last event."""

    counts: Any  # float[2, kinds * time scales]: events, each fading as in a Hawkes process
    trends: Any  # float[2, time scales]: ticks by which each best price has advanced, fading too
    ages: Any  # float[2, levels]: seconds since an order was added at each level
    side: Any  # the rest are of the last event
    action: Any
    wait: Any
    size: Any
    sweep: Any  # +1 if a market buy has executed at this very time, -1 a sell, else 0


def new_memory(levels: int) -> Memory:
    return Memory(
        counts=jnp.zeros((2, _COUNTED * len(TIME_SCALES))),
        trends=jnp.zeros((2, len(TIME_SCALES))),
        ages=jnp.full((2, levels), _OLDEST),
        side=jnp.int32(0),
        action=jnp.int32(0),
        wait=jnp.float32(1),
        size=jnp.int32(0),
        sweep=jnp.int32(0),
    )


def market_order(memory: Memory, move: Move) -> Array:
    """+1 if the move begins a market buy, -1 a sell. Executions of one time and side are one."""
    sign = jnp.where(move.side == ASK, 1, -1)
    goes_on = (move.wait == 0) & (memory.sweep == sign)
    return jnp.where((move.deed == Deed.EXECUTE) & ~goes_on, sign, 0)


def remember(memory: Memory, move: Move, before: Book, after: Book) -> Memory:
    fade = jnp.exp(-move.wait / TIME_SCALES)
    trade = market_order(memory, move)
    # 0 and 1 are adds, at the best and behind it; 2 and 3 cancellations; then the two trades.
    in_the_book = jnp.where(move.deed == Deed.CANCEL, 2, 0) + (move.level > 0)
    kind = jnp.where(move.deed > Deed.CANCEL, move.deed + 1, in_the_book)
    kind_of_column = np.arange(_COUNTED).repeat(len(fade))
    counted = (jnp.arange(2)[:, None] == move.side) & (kind_of_column == kind)
    # A level keeps its age while nothing is added to it, wherever it now is in the book.
    same = after.heights[:, :, None] == before.heights[:, None]
    same &= after.sizes[:, :, None] <= before.sizes[:, None]
    ages = jnp.sum(jnp.where(same, memory.ages[:, None] + move.wait, 0), axis=2)
    revealed = after.heights < before.heights[:, -1:]
    return Memory(
        counts=memory.counts * jnp.tile(fade, _COUNTED) + counted,
        trends=memory.trends * fade + (after.heights - before.heights)[:, :1],
        ages=jnp.where(revealed, _OLDEST, jnp.minimum(ages, _OLDEST)),
        side=move.side,
        action=action_of(move, before.sizes.shape[1]),
        wait=move.wait,
        size=move.size,
        sweep=jnp.where(trade != 0, trade, memory.sweep * (move.wait == 0)),
    )


def rush(memory: Memory) -> Array:
    """About how many events the last third of a second has held."""
    return jnp.sum(memory.counts[:, 1 :: len(TIME_SCALES)])


def inputs(memory: Memory, book: Book) -> Array:
    """float[inputs]. The last event's side comes first, so buying and selling are exactly alike."""
    gains, losses = jnp.maximum(memory.trends, 0), jnp.maximum(-memory.trends, 0)
    parts = (
        book.gaps,
        book.sizes,
        memory.ages + _YOUNGEST,
        0.3 + memory.counts,
        (1 + gains) / (1 + losses),
    )
    sides = jnp.concatenate([part.astype(jnp.float32) for part in parts], axis=1)
    sides = jnp.where(memory.side == ASK, sides[::-1], sides)
    last = jnp.stack([memory.wait + 1e-7, memory.size + 1.0])
    return materialise(jnp.log(materialise(jnp.concatenate([sides.ravel(), last]))))
