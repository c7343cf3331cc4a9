"""What a policy sees: observers that fold the market's record, and the sensor that holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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
from rmm_jax.markets.orders import in_lots
from rmm_jax.support.errors import InputError
from rmm_jax.support.trees import Part, as_arrays, update_where

Sensed = dict[str, Any]  # each observer's memory
OWN_VIEW = "Give reset, observe and step the same `params.for_policy(policy)`"
_STATIC = {"static": True}


@jax.tree_util.register_static
@dataclass(frozen=True)
class BeliefKind:
    """Which belief a view's bias comes from, as far as that is known while tracing."""

    shape: tuple[int, ...] | None = None  # of its nodes; None if there is no belief
    settings: tuple[Any, ...] | None = None  # None if it was not made from settings

    @classmethod
    def of(cls, belief: schema.Belief) -> "BeliefKind":
        if not belief.time_scales:
            return cls((belief.nodes,), (belief.mean_length, belief.width))
        settings = belief.time_scales, belief.calm, belief.flow_length, belief.width
        return cls((1 + len(belief.time_scales), belief.nodes), settings)

    def differs_from(self, other: "BeliefKind") -> bool:
        if self.settings is None or other.settings is None:
            return self.shape != other.shape
        return self != other


class Sensor(Part):
    """How a policy's view is made. Without a belief model, the bias and run length are zero."""

    belief: BeliefModel | FlowsModel | None = None
    depth: int = field(default=1, metadata=_STATIC)
    informed: bool = field(default=False, metadata=_STATIC)
    recent: bool = field(default=False, metadata=_STATIC)
    observers: tuple[Observer, ...] = ()  # the user's own
    clock: bool = field(default=False, metadata=_STATIC)
    exact: bool = field(default=False, metadata=_STATIC)  # the account, and the others' book
    belief_settings: tuple[Any, ...] | None = field(default=None, metadata=_STATIC)

    @property
    def parts(self) -> dict[str, Observer]:
        parts: dict[str, Observer] = {}
        if self.recent:
            parts["recent"] = RecentFlow()
        if self.belief is not None:
            parts["belief"] = Believer(self.belief)
        for number, observer in enumerate(self.observers):
            parts[f"own{number}"] = observer
        return parts

    @property
    def belief_kind(self) -> BeliefKind:
        if self.belief is None:
            return BeliefKind()
        return BeliefKind(jnp.shape(self.belief.nodes), self.belief_settings)

    def start(self) -> Sensed:
        return {name: as_arrays(part.start()) for name, part in self.parts.items()}

    def after_event(self, sensed: Sensed, record: Record) -> Sensed:
        return self._where(
            record.moved, sensed, lambda part, memory: part.after_event(memory, record)
        )

    def after_trade(self, sensed: Sensed, sign: Array) -> Sensed:
        return self._where(sign != 0, sensed, lambda part, memory: part.after_trade(memory, sign))

    def after_decision(self, sensed: Sensed, enabled: Array) -> Sensed:
        return self._where(enabled, sensed, lambda part, memory: part.after_decision(memory))

    def view(
        self,
        sensed: Sensed,
        market: Market,
        state: Any,
        shares: Array,
        pnl: Array | None = None,
        entry_price: Array | None = None,
    ) -> View:
        """`state` is the market's, and `shares` the inventory. Only an exact view has the rest."""
        bid, ask = market.show(state, self.depth)
        truth = market.status(state).true_bias if self.informed else None
        exact = {}
        if self.exact:
            exact = {
                "book": market.others(state),
                "shares": shares,
                "position": in_lots(shares, market.lot),
                "pnl": pnl,
                "entry_price": entry_price,
            }
        return self._look(sensed, bid, ask, whole_lots(shares, market.lot), truth, exact)

    def shape(self, orders: int = 1, signals: Sequence[str] = (), levels: int = 0) -> View:
        """The types of a view, for `jax.eval_shape`. `levels` is how many a tape keeps."""

        def blank() -> View:
            whole = jnp.int32(0)
            real = 0.0 * whole  # weakly typed, as in the views of which stored runs hold digests
            by_order = jnp.zeros(() if orders == 1 else orders, jnp.int32)
            side = SideView(
                best=whole,
                depths=jnp.zeros(self.depth + 1, jnp.int32),
                live=by_order > 0,
                offset=by_order,
                queue=by_order,
                ahead=by_order,
                lead=by_order,
                price=by_order,
                size=by_order.astype(jnp.float32),
            )
            exact: dict[str, Any] = {}
            if self.exact:
                exact = dict.fromkeys(("position", "pnl", "entry_price"), real)
                exact["shares"] = whole
                exact["book"] = OthersBook(*jnp.zeros((4, max(levels, BOOK_LEVELS)), jnp.int32))
            truth = jnp.float32(0) if self.informed else None
            view = self._look(self.start(), side, side, whole, truth, exact)
            if self.clock:
                view = view.with_fields(time_of_day=real, time_left=real)
            return with_signals(view, dict.fromkeys(signals, (real, real)))

        return jax.eval_shape(blank)

    def _look(
        self,
        sensed: Sensed,
        bid: SideView,
        ask: SideView,
        inventory: Array,
        truth: Array | None,
        exact: dict[str, Any],
    ) -> View:
        self._refuse_another_sensors(sensed)
        if not self.exact:
            bid, ask = replace(bid, price=None, size=None), replace(ask, price=None, size=None)
        shown = dict(exact)  # an observer's field of the same name wins
        for name, part in self.parts.items():
            shown |= part.show(sensed[name])
        return look(bid, ask, inventory, true_bias=truth, belief_kind=self.belief_kind, **shown)

    def _refuse_another_sensors(self, sensed: Sensed) -> None:
        fits = sensed.keys() >= self.parts.keys()
        if fits and self.belief is not None:
            fits = jnp.shape(sensed["belief"].mass) == jnp.shape(self.belief.nodes)
        if not fits:
            raise InputError(f"this episode was begun with another sensor. {OWN_VIEW}")

    def _where(self, condition: Array, sensed: Sensed, change: Any) -> Sensed:
        self._refuse_another_sensors(sensed)
        changed = {name: change(part, sensed[name]) for name, part in self.parts.items()}
        return update_where(condition, changed, sensed)


def full_sensor(config: schema.Config) -> Sensor:
    """Everything that a real maker could know, the belief included."""
    return Sensor(
        belief_of(config.belief),
        config.agent.depth,
        recent=True,
        belief_settings=BeliefKind.of(config.belief).settings,
    )


def belief_of(belief: schema.Belief) -> Any:
    """A `FlowsModel` if the settings weigh several flows, and else a `BeliefModel`."""
    if belief.time_scales:
        return flows_model(
            belief.time_scales, belief.calm, belief.flow_length, belief.nodes, belief.width
        )
    return belief_model(belief.mean_length, belief.nodes, belief.width)
