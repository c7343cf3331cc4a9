"""One decision of any policy: all that it rests on, and what comes of it."""

from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.env.params import EnvParams
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Quotes, SideView
from rmm_jax.markets.orders import orders_of
from rmm_jax.policies.policy import Policy, ask
from rmm_jax.reports.explain.scores import Scores, scores_of
from rmm_jax.support.trees import Part

SIDES = {"bid": 1, "ask": -1}  # by name, the sign of a fill


class Situation(NamedTuple):
    """The arguments of `Policy.act`, but for its parameters."""

    view: View
    memory: Any
    key: Any


class Ladder(NamedTuple):
    """[orders] each, the best priced first."""

    offsets: Any  # ticks behind the best price of the view; 0 where there is no order
    shares: Any  # 0 there too


class Response(NamedTuple):
    """What a policy asks for. The market may yet trim it, as at the inventory's cap."""

    bid: Ladder
    ask: Ladder
    take: Any  # shares; negative to sell
    scores: Scores | None  # a network's


class Terms(Part):
    """What turns quotes into orders. Unlike a tape's parameters, they never change shape."""

    lot: Any
    max_inventory: Any
    orders: int = field(metadata={"static": True})
    divisible: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, params: EnvParams) -> "Terms":
        market = params.market
        return cls(market.lot, params.max_inventory, market.orders, market.divisible)


def respond(policy: Policy, terms: Terms, situation: Situation) -> Response:
    view, memory, key = situation
    _, quotes = ask(policy, memory, view, key)
    return response_of(quotes, policy, terms, situation)


def response_of(quotes: Quotes, policy: Policy, terms: Terms, situation: Situation) -> Response:
    view = situation.view
    held = getattr(view, "shares", view.inventory * terms.lot)
    orders, _ = orders_of(
        quotes, terms.orders, terms.lot, terms.max_inventory, held, terms.divisible
    )
    return Response(
        bid=_ladder(view.bid.best - orders.bid, orders.bid_size),
        ask=_ladder(orders.ask - view.ask.best, orders.ask_size),
        take=jnp.int32(0) if orders.take is None else orders.take,
        scores=scores_of(policy, situation.memory, view),
    )


def front(side: SideView, name: str) -> Any:
    """That field of the best-placed order, in a batch of views."""
    values = getattr(side, name)
    return values if values.ndim == 1 else values[:, 0]


def _ladder(offsets: Array, shares: Array) -> Ladder:
    offsets, shares = jnp.atleast_1d(offsets), jnp.atleast_1d(shares)
    order = jnp.lexsort((shares, offsets, shares == 0))
    return Ladder(jnp.where(shares > 0, offsets, 0)[order], shares[order])
