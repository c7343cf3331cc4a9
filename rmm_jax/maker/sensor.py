"""What a policy sees: observers that fold the market's record, and the sensor that holds them."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config import schema
from rmm_jax.maker.account import whole_lots
from rmm_jax.maker.belief import BeliefModel, Believer, FlowsModel, belief_model, flows_model
from rmm_jax.maker.observer import Observer
from rmm_jax.maker.recent import RecentFlow
from rmm_jax.maker.view import View, look, with_signals
from rmm_jax.markets.interface import BOOK_LEVELS, Market, OthersBook, Record, SideView
from rmm_jax.support.backends import materialise
from rmm_jax.support.trees import Part, as_arrays, update_where

Sensed = dict[str, Any]  # each observer's memory
_STATIC = {"static": True}


class Sensor(Part):
    """How a policy's view is made. Without a belief model, the bias and run length are zero."""

    belief: BeliefModel | FlowsModel | None = None
    depth: int = field(default=1, metadata=_STATIC)
    informed: bool = field(default=False, metadata=_STATIC)
    recent: bool = field(default=False, metadata=_STATIC)
    observers: tuple[Observer, ...] = ()  # the user's own
    clock: bool = field(default=False, metadata=_STATIC)
    exact: bool = field(default=False, metadata=_STATIC)  # the inventory, and the others' book

    @property
    def parts(self) -> dict[str, Observer]:
        parts: dict[str, Observer] = {"recent": RecentFlow()} if self.recent else {}
        parts |= {} if self.belief is None else {"belief": Believer(self.belief)}
        return parts | {f"own{number}": own for number, own in enumerate(self.observers)}

    def start(self) -> Sensed:
        return {name: as_arrays(part.start()) for name, part in self.parts.items()}

    def after_event(self, sensed: Sensed, record: Record) -> Sensed:
        return self._where(record.moved, sensed, lambda p, memory: p.after_event(memory, record))

    def after_trade(self, sensed: Sensed, sign: Array) -> Sensed:
        return self._where(sign != 0, sensed, lambda part, memory: part.after_trade(memory, sign))

    def after_decision(self, sensed: Sensed, enabled: Array) -> Sensed:
        return self._where(enabled, sensed, lambda part, memory: part.after_decision(memory))

    def view(self, sensed: Sensed, market: Market, state: Any, shares: Array) -> View:
        """`state` is the market's, and `shares` the inventory."""
        truth = market.status(state).true_bias if self.informed else None
        sides, lots = market.show(state, self.depth), whole_lots(shares, market.lot)
        view = look(*sides, lots, true_bias=truth, **self._shown(sensed))
        if not self.exact:
            return view
        # XLA would multiply by a constant's reciprocal, and seven lots might not come to 7.0.
        position = shares.astype(jnp.float32) / materialise(jnp.float32(market.lot))
        return view._replace(book=market.others(state), shares=shares, position=position)

    def shape(self, orders: int = 1, signals: Sequence[str] = ()) -> View:
        """The types of a view, for `jax.eval_shape`."""

        def blank() -> View:
            zero, own = jnp.int32(0), jnp.zeros(() if orders == 1 else orders, jnp.int32)
            side = SideView(zero, jnp.zeros(self.depth + 1, jnp.int32), own > 0, own, own, own, own)
            truth = jnp.float32(0) if self.informed else None
            view, real = (
                look(side, side, zero, true_bias=truth, **self._shown(self.start())),
                0.0 * zero,
            )
            if self.exact:
                book = OthersBook(*jnp.zeros((4, BOOK_LEVELS), jnp.int32))
                view = view._replace(book=book, shares=zero, position=real)
            view = view._replace(time_of_day=real, time_left=real) if self.clock else view
            return with_signals(view, dict.fromkeys(signals, (real, real)))

        return jax.eval_shape(blank)

    def _shown(self, sensed: Sensed) -> dict[str, Any]:
        shown = (part.show(sensed[name]) for name, part in self.parts.items())
        return {name: value for fields in shown for name, value in fields.items()}

    def _where(self, condition: Array, sensed: Sensed, change: Any) -> Sensed:
        changed = {name: change(part, sensed[name]) for name, part in self.parts.items()}
        return update_where(condition, changed, sensed)


def full_sensor(config: schema.Config) -> Sensor:
    """Everything that a real maker could know, the belief included."""
    return Sensor(belief_of(config.belief), config.agent.depth, recent=True)


def belief_of(belief: schema.Belief) -> Any:
    """A `FlowsModel` if the settings weigh several flows, and else a `BeliefModel`."""
    if belief.time_scales:
        return flows_model(
            belief.time_scales, belief.calm, belief.flow_length, belief.nodes, belief.width
        )
    return belief_model(belief.mean_length, belief.nodes, belief.width)
