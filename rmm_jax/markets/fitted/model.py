"""The law of the next event: a chain of four choices, made by one small network.

The wait comes first, then the side, deed and level, then the distance, then the size. Each choice
adds to the hidden layer, and so informs the later ones. `log_likelihood` and `draw_move` walk the
same chain, the first with the tape's choices and the second with its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.data.tape import ASK
from rmm_jax.markets.fitted.book import (
    Book,
    Deed,
    Move,
    action_of,
    actions,
    at,
    deed_and_level,
    removes,
)
from rmm_jax.markets.fitted.memory import Memory, inputs, market_order, rush
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import uniform

DETAILS = 4  # inputs about the level that an event is at
_CALM_WAIT = 0.003  # seconds
_LARGEST_LOGIT = 40.0
_PRECISION = jax.lax.Precision.HIGHEST


class Bins(NamedTuple):
    """The classes of a wait, a distance or a size."""

    lows: Any  # [classes]: the least value of each, rising
    values: Any  # [classes, a few]: what a draw from each may be

    def classify(self, value: Array) -> Array:
        return jnp.sum(self.lows[1:] <= value)

    def value(self, chosen: Array, bits: Array) -> Array:
        """Takes the low bits, which `uniform` leaves."""
        return self.values[chosen, (bits % self.values.shape[1]).astype(jnp.int32)]


class Head(NamedTuple):
    kernel: Any  # [width, classes]
    bias: Any
    trace: Any  # [classes, width]: what a choice adds to the hidden layer


class Weights(NamedTuple):
    kernel: Any  # [inputs, width]
    last: Any  # [actions, width], for the last event's deed and level
    details: Any  # [DETAILS, width]
    wait: Head
    action: Head
    distance: Head
    size: Head  # class 0 is the whole level, and the bins follow


class Model(NamedTuple):
    weights: Weights
    centre: Any  # of each input on the tape; they are scaled, and held within the tape's range
    scale: Any
    low: Any
    high: Any
    waits: Bins
    distances: Bins
    sizes: Bins
    usual_size: Any
    market_orders: Any  # a second
    # The most that the tape showed. The generator is turned back there, so it cannot run away.
    widest: Any
    largest: Any
    busiest: Any
    revealed: Any  # int[samples, 2]: the gap and size of levels that came into view on the tape
    books: Book  # [samples]: moments of the tape, at which episodes begin
    memories: Memory


class Situation(NamedTuple):
    """What the choices depend on."""

    book: Book  # the others' orders
    sizes: Any  # of its levels, with the maker's shares too
    memory: Memory


def first_layer(model: Model, now: Situation) -> Array:
    x = jnp.clip(inputs(now.memory, now.book._replace(sizes=now.sizes)), model.low, model.high)
    x = materialise((x - model.centre) * model.scale)
    return _dot(x, model.weights.kernel) + model.weights.last[now.memory.action]


def draw_wait(model: Model, now: Situation, hidden: Array, bits: Array) -> Array:
    return model.waits.value(_pick(_wait_odds(model, now, hidden), bits), bits)


def draw_move(
    model: Model, now: Situation, hidden: Array, wait: Array, buy_probability: Array, bits: Array
) -> tuple[Move, Array]:
    """The move after `wait`, from uint32[4]; and whether it was a market order before any tilt.

    The buy probability multiplies the odds that a market order buys, and leaves their rate alone.
    """
    weights, levels = model.weights, now.book.sizes.shape[1]
    hidden += weights.wait.trace[model.waits.classify(wait)]
    odds = _action_odds(model, now, hidden)
    for_action, for_side, for_distance, for_size = bits
    chosen, per_side = _pick(odds, for_action), actions(levels)
    deed, level = deed_and_level(chosen % per_side, levels)
    side = now.memory.side ^ (chosen // per_side)  # the last event's side comes first
    move = Move(wait, side, deed, level, distance=0, size=0)

    begins = market_order(now.memory, move) != 0
    same, other = odds[3 * levels], odds[per_side + 3 * levels]  # of an execution
    last_bought = now.memory.side == ASK
    buy = jnp.where(last_bought, same, other) * buy_probability
    sell = jnp.where(last_bought, other, same) * (1 - buy_probability)
    tilted = (uniform(for_side) * (buy + sell) < buy).astype(jnp.int32)
    move = materialise(move._replace(side=jnp.where(begins, tilted, move.side)))

    hidden, room, whole = _at_the_level(model, now, hidden, move)
    chosen = _pick(_distance_odds(model, hidden, room), for_distance)
    distance = jnp.clip(model.distances.value(chosen, for_distance), 1, jnp.maximum(room, 1))
    hidden += weights.distance.trace[chosen] * _has_distance(move)
    chosen = _pick(_size_odds(model, hidden, move, whole), for_size)
    size = model.sizes.value(jnp.maximum(chosen - 1, 0), for_size)
    removed = jnp.where(chosen == 0, whole, jnp.minimum(size, whole - 1))
    size = jnp.where(removes(deed), removed, size)
    return materialise(move._replace(distance=distance, size=size)), begins


def log_likelihood(model: Model, now: Situation, move: Move) -> Array:
    """Of the move's four classes."""

    def of(odds: Array, chosen: Array) -> Array:
        taken = jnp.sum(jnp.where(jnp.arange(len(odds)) == chosen, odds, 0))
        return jnp.log(taken + 1e-20) - jnp.log(odds.sum() + 1e-20)

    hidden, wait = first_layer(model, now), model.waits.classify(move.wait)
    total = of(_wait_odds(model, now, hidden), wait)
    hidden += model.weights.wait.trace[wait]
    total += of(_action_odds(model, now, hidden), _relative_action(now, move))
    hidden, room, whole = _at_the_level(model, now, hidden, move)
    distance = model.distances.classify(move.distance)
    total += of(_distance_odds(model, hidden, room), distance) * _has_distance(move)
    hidden += model.weights.distance.trace[distance] * _has_distance(move)
    empties = removes(move.deed) & (move.size >= whole)
    size = jnp.where(empties, 0, 1 + model.sizes.classify(move.size))
    return total + of(_size_odds(model, hidden, move, whole), size)


def _wait_odds(model: Model, now: Situation, hidden: Array) -> Array:
    allowed = (rush(now.memory) <= model.busiest) | (model.waits.lows >= _CALM_WAIT)
    return _odds(model.weights.wait, hidden, allowed)


def _action_odds(model: Model, now: Situation, hidden: Array) -> Array:
    """The last event's side first."""
    book, behind = now.book, np.arange(now.book.sizes.shape[1]) > 0
    cancels = jnp.broadcast_to(behind | (book.spread <= model.widest), book.sizes.shape)
    trades = jnp.ones((2, 2), bool)
    allowed = jnp.concatenate([book.sizes <= model.largest, book.gaps > 1, cancels, trades], axis=1)
    allowed = jnp.where(now.memory.side == ASK, allowed[::-1], allowed)
    return _odds(model.weights.action, hidden, allowed.ravel())


def _distance_odds(model: Model, hidden: Array, room: Array) -> Array:
    return _odds(model.weights.distance, hidden, model.distances.lows <= jnp.maximum(room, 1))


def _size_odds(model: Model, hidden: Array, move: Move, whole: Array) -> Array:
    partly = ~removes(move.deed) | (model.sizes.lows < whole)
    return _odds(model.weights.size, hidden, jnp.append(removes(move.deed), partly))


def _at_the_level(
    model: Model, now: Situation, hidden: Array, move: Move
) -> tuple[Array, Array, Array]:
    """The hidden layer once the level is known, the largest distance, and the level's shares."""
    gap = materialise(at(now.book.gaps, move.side, move.level))
    whole = materialise(at(now.book.sizes, move.side, move.level))
    lots = whole / model.usual_size
    details = (
        jnp.log(gap) - 1,
        jnp.log(lots),
        whole == model.usual_size,
        whole % model.usual_size == 0,
    )
    hidden += model.weights.action.trace[_relative_action(now, move)]
    hidden += _dot(jnp.clip(jnp.array(details), -5, 5), model.weights.details)
    return hidden, jnp.where(move.deed == Deed.HIDDEN, (gap + 3) // 2, gap - 1), whole


def _relative_action(now: Situation, move: Move) -> Array:
    levels = now.book.sizes.shape[1]
    return (move.side ^ now.memory.side) * actions(levels) + action_of(move, levels)


def _has_distance(move: Move) -> Array:
    return jnp.asarray((move.deed == Deed.OPEN) | (move.deed == Deed.HIDDEN))


def _odds(head: Head, hidden: Array, allowed: Array) -> Array:
    logits = _dot(jax.nn.relu(hidden), head.kernel) + head.bias
    return materialise(jnp.exp(jnp.clip(logits, -_LARGEST_LOGIT, _LARGEST_LOGIT))) * allowed


def _pick(odds: Array, bits: Array) -> Array:
    # On a CPU, a product with a triangle is much faster than a cumulative sum.
    sums = _dot(odds, np.triu(np.ones((len(odds), len(odds)), np.float32)))
    return materialise(jnp.sum(sums < uniform(bits) * sums[-1], dtype=jnp.int32))


def _dot(a: Any, b: Any) -> Array:
    return jnp.dot(a, b, precision=_PRECISION)
