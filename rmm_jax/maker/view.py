"""What a maker can see at a decision."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.config.schema import Config
from rmm_jax.maker.belief import (
    Belief,
    BeliefModel,
    FlowsModel,
    belief_model,
    belief_summary,
    flows_model,
)
from rmm_jax.maker.recent import Recent, Tracker, new_tracker, summary
from rmm_jax.markets.interface import SideView
from rmm_jax.markets.ladder import each, together


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sensor:
    """How a policy's view is made. Without a belief model, the bias and run length are zero."""

    belief: BeliefModel | FlowsModel | None = None
    depth: int = field(default=1, metadata={"static": True})
    informed: bool = field(default=False, metadata={"static": True})
    recent: bool = field(default=False, metadata={"static": True})


class View(NamedTuple):
    spread: Array  # ticks
    inventory: Array  # to the nearest lot
    bias: Array  # the belief's estimate of 2p - 1
    run_length: Array  # its estimate of the regime's age, in market orders
    exposure: Array  # the paper's quote-exposure imbalance of the front orders, in [-1/2, 1/2]
    bid: SideView
    ask: SideView
    true_bias: Array | None  # the latent 2p - 1, for an informed reference alone
    recent: Recent | None = None  # if the sensor asks for it


def full_sensor(config: Config) -> Sensor:
    """Everything that a real maker could know, the belief included."""
    belief = config.belief
    model = (
        flows_model(belief.time_scales, belief.calm, belief.flow_length, belief.nodes, belief.width)
        if belief.time_scales
        else belief_model(belief.mean_length, belief.nodes, belief.width)
    )
    return Sensor(model, config.agent.depth, recent=True)


def look(
    bid: SideView,
    ask: SideView,
    inventory: Array,
    belief: Belief | None,
    true_bias: Array | None,
    tracker: Tracker | None,
    sensor: Sensor,
) -> View:
    bias = run_length = jnp.float32(0)
    if belief is not None and sensor.belief is not None:
        bias, run_length = belief_summary(belief, sensor.belief)
    on_bid, on_ask = (each(side.live)[0] / (1 + each(side.queue)[0]) for side in (bid, ask))
    exposure = (on_bid - on_ask) / (1 + on_bid + on_ask)
    recent = None if tracker is None else summary(tracker)
    return View(
        ask.best - bid.best, inventory, bias, run_length, exposure, bid, ask, true_bias, recent
    )


def view_shape(sensor: Sensor, orders: int = 1) -> View:
    """The types of a view, for `jax.eval_shape`."""
    whole, real = (jax.ShapeDtypeStruct((), kind) for kind in ("int32", "float32"))
    depths = jax.ShapeDtypeStruct((sensor.depth + 1,), "int32")
    own = () if orders == 1 else (orders,)
    flag, count = (jax.ShapeDtypeStruct(own, kind) for kind in ("bool", "int32"))
    side: Any = (whole, depths, flag, count, count, count, count)
    numbers: Any = (whole, whole, real, real, real, SideView(*side), SideView(*side))
    recent = jax.eval_shape(lambda: summary(new_tracker())) if sensor.recent else None
    return View._make([*numbers, real if sensor.informed else None, recent])


def narrowed(view: View, orders: int) -> View:
    """The view of a maker with fewer orders: only its best-placed ones are shown."""
    bid, ask = (
        SideView(side.best, side.depths, *together(each(side[2:])[:orders]))
        for side in (view.bid, view.ask)
    )
    return view._replace(bid=bid, ask=ask)


def mirrored(view: View) -> View:
    """The view with buying and selling exchanged, and prices negated."""
    recent = view.recent
    return view._replace(
        recent=None if recent is None else recent._replace(buys=-recent.buys, rise=-recent.rise),
        inventory=-view.inventory,
        bias=-view.bias,
        exposure=-view.exposure,
        bid=view.ask._replace(best=-view.ask.best),
        ask=view.bid._replace(best=-view.bid.best),
        true_bias=None if view.true_bias is None else -view.true_bias,
    )
