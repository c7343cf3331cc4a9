"""What a maker can see at a decision."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.maker.belief import Belief, BeliefModel, belief_summary
from rmm_jax.markets.santa_fe.book import Book, Side, orders_from
from rmm_jax.support.compiler import materialise


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sensor:
    """How a policy's view is made. Without a belief model, the bias and run length are zero."""

    belief: BeliefModel | None = None
    depth: int = field(default=1, metadata={"static": True})
    informed: bool = field(default=False, metadata={"static": True})


class SideView(NamedTuple):
    best: Array  # the best price in ticks, the maker's order included
    depths: Array  # int[depth + 1]: orders at the best price and behind it, the maker's included
    live: Array  # whether the maker has an order on this side; if not, the rest is zero
    offset: Array  # ticks from the best price back to that order
    queue: Array  # orders ahead of it at its own price
    ahead: Array  # orders ahead of it at its own price or better
    lead: Array  # ticks by which it is better than everyone else's best


class View(NamedTuple):
    spread: Array  # ticks
    inventory: Array
    bias: Array  # the belief's estimate of 2p - 1
    run_length: Array  # its estimate of the regime's age, in market orders
    exposure: Array  # the paper's quote-exposure imbalance, in [-1/2, 1/2]
    bid: SideView
    ask: SideView
    true_bias: Array | None  # the latent 2p - 1, for an informed reference alone


def look(
    book: Book, inventory: Array, belief: Belief | None, buy_probability: Array, sensor: Sensor
) -> View:
    bid = _side(book, book.bids, True, sensor.depth)
    ask = _side(book, book.asks, False, sensor.depth)
    bias = run_length = jnp.float32(0)
    if belief is not None and sensor.belief is not None:
        bias, run_length = belief_summary(belief, sensor.belief)
    on_bid, on_ask = bid.live / (1 + bid.queue), ask.live / (1 + ask.queue)
    exposure = (on_bid - on_ask) / (1 + on_bid + on_ask)
    true_bias = 2 * buy_probability - 1 if sensor.informed else None
    return View(ask.best - bid.best, inventory, bias, run_length, exposure, bid, ask, true_bias)


def view_shape(sensor: Sensor) -> View:
    """The types of a view, for `jax.eval_shape`."""
    whole, real, flag = (jax.ShapeDtypeStruct((), kind) for kind in ("int32", "float32", "bool"))
    depths = jax.ShapeDtypeStruct((sensor.depth + 1,), "int32")
    side: Any = (whole, depths, flag, whole, whole, whole, whole)
    numbers: Any = (whole, whole, real, real, real, SideView(*side), SideView(*side))
    return View._make([*numbers, real if sensor.informed else None])


def mirrored(view: View) -> View:
    """The view with buying and selling exchanged, and prices negated."""
    return view._replace(
        inventory=-view.inventory,
        bias=-view.bias,
        exposure=-view.exposure,
        bid=view.ask._replace(best=-view.ask.best),
        ask=view.bid._replace(best=-view.bid.best),
        true_bias=None if view.true_bias is None else -view.true_bias,
    )


def _side(book: Book, side: Side, on_bid: bool, depth: int) -> SideView:
    heights = [side.top - behind for behind in range(depth + 1)]
    through = [
        jnp.int32(0),
        *(materialise(orders_from(book, on_bid, height)) for height in heights),
    ]
    depths = [
        through[k + 1] - through[k] + (side.live & (side.quote == height))
        for k, height in enumerate(heights)
    ]
    queue = side.ahead - materialise(orders_from(book, on_bid, side.quote + 1))
    own = (side.top - side.quote, queue, side.ahead, side.top - side.best)
    best = book.best_bid if on_bid else book.best_ask
    return SideView(best, jnp.stack(depths), side.live, *(side.live * value for value in own))
