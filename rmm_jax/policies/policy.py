"""The one signature that every policy has."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config import schema
from rmm_jax.maker.belief import belief_model
from rmm_jax.maker.misreading import careful_reading
from rmm_jax.maker.quoting import quotes_from_offsets
from rmm_jax.maker.sensor import Sensor
from rmm_jax.maker.view import View
from rmm_jax.markets.interface import Quotes
from rmm_jax.markets.orders import UNIT_ORDERS, as_quotes, with_marks_refused
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import as_arrays, select

OffsetFunction = Callable[..., Any]


@dataclass(frozen=True)
class Origin:
    """Where a policy was trained. All compare equal, since that changes no compiled program."""

    market: schema.Market | None = field(default=None, compare=False)
    lot_size: float | None = field(default=None, compare=False)  # None where orders have no size

    @classmethod
    def of(cls, config: schema.Config) -> "Origin":
        has_sizes = config.market.kind in schema.ONLY_IN["maker.lot_size"]
        return cls(config.market, float(config.maker.lot_size) if has_sizes else None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Policy:
    """`act(params, memory, view, key) -> (memory, quotes)`, a pure function of one episode.

    `params` are traced, so changing them does not recompile. Each episode starts with `memory`.
    """

    act: Callable[[Any, Any, View, Array], tuple[Any, Quotes]] = field(metadata={"static": True})
    params: Any = None
    memory: Any = None
    sensor: Sensor = field(default_factory=lambda: Sensor(belief_model()))
    orders: int = field(default=1, metadata={"static": True})  # that it needs on a side
    origin: Origin = field(default=Origin(), metadata={"static": True})


def ask(policy: Policy, memory: Any, view: View, key: Array) -> tuple[Any, Quotes]:
    """`policy.act`, with the checks on what it reads and on the prices that it gives."""
    with careful_reading(view):
        memory, quotes = policy.act(policy.params, memory, view, key)
    return memory, with_marks_refused(as_quotes(quotes), view.bid.best, view.ask.best)


def memory_to_start(policy: Policy, look: Callable[[], View]) -> Any:
    """In the types that it has after a decision, since a memory of 0 may turn out to be a float.

    `look` is only traced, for the types of a view.
    """
    memory = as_arrays(policy.memory)
    if all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(memory)):
        return memory

    def after_a_decision() -> Any:
        later, _ = ask(policy, memory, look(), jnp.zeros(2, jnp.uint32))
        return select(jnp.bool_(True), later, memory)

    later = jax.eval_shape(after_a_decision)
    return jax.tree.map(lambda first, then: first.astype(then.dtype), memory, later)


def offset_policy(function: OffsetFunction, sensor: Sensor | None = None) -> Policy:
    """A policy from `function(view, key) -> (bid_offset, ask_offset)`.

    It may return lots to take as a third value, or `Quotes` in place of offsets. A dict in the
    policy's `params` goes to it as keywords.
    """
    sensor = sensor or Sensor(belief_model(), clock=True, exact=True)
    return Policy(_Offsets(function), sensor=sensor)


def misquoted(name: str) -> InputError:
    return InputError(
        f"the policy {name} gave invalid quotes: a NaN or a fraction as an offset or a price (give "
        "whole numbers); WITHDRAW or HOLD as a price (they are offsets, and in Quotes a size of 0 "
        "is no order); a bid_size or ask_size that is negative or NaN; "
        f"or a take that is NaN. Besides, {UNIT_ORDERS}"
    )


def too_few_orders(name: str, needed: int, allowed: int) -> str:
    return (
        f"{name} rests up to {needed} orders on a side, but maker.orders is {allowed}: "
        f"set maker.orders={needed}"
    )


@dataclass(frozen=True)
class _Offsets:
    """Equal for equal functions, unlike a closure, so that `jit` finds its earlier work."""

    function: OffsetFunction

    def __call__(self, params: Any, memory: None, view: View, key: Array) -> tuple[None, Quotes]:
        returned = self.function(view, key, **params or {})
        if isinstance(returned, Quotes):
            return memory, returned
        offsets = tuple(returned)
        if len(offsets) not in (2, 3):
            raise InputError(
                "it must return two integers, (bid_offset, ask_offset), three to take, or Quotes"
            )
        return memory, quotes_from_offsets(view, *offsets)
