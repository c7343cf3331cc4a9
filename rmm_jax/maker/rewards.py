"""What training pays for each event."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.support.trees import Part


class Moment(NamedTuple):
    """One event, as a reward sees it. Money is in ticks."""

    fill: Array  # lots that the maker bought; negative if it sold
    edge: Array  # fill * (the mid just after - the price)
    drift: Array  # the inventory before (or with a markout, the recent fills) * the mid's move
    pressure: Array  # the inventory before * (+1 at a market buy, -1 at a market sell, else 0)
    cost: Array  # the fee, and on the last event the cost of closing
    inventory: Array  # after the event
    decides: Array  # whether the event ends a decision interval


_WHOLE: Any = jax.ShapeDtypeStruct((), "int32")
_REAL: Any = jax.ShapeDtypeStruct((), "float32")
_FLAG: Any = jax.ShapeDtypeStruct((), "bool")
MOMENT_SHAPE: Any = Moment(
    fill=_WHOLE,
    edge=_REAL,
    drift=_REAL,
    pressure=_WHOLE,
    cost=_REAL,
    inventory=_WHOLE,
    decides=_FLAG,
)


class RewardWeights(NamedTuple):
    inventory_penalty: Array
    wall: Array
    every_event: Array  # or else once a decision
    carry: Array  # the share of the drift that counts
    impact: Array  # ticks by which a market order is expected to move the price
    rebate: Array | float = 0.0  # ticks for each lot traded, which training pays and PnL does not


RewardFunction = Callable[[Moment, RewardWeights], Array]


class Reward(Part):
    """A reward with a memory. Annotate its parameters as in a dataclass."""

    def start(self) -> Any:
        """The memory at the start of an episode."""
        return ()

    def earn(self, memory: Any, moment: Moment, weights: RewardWeights) -> tuple[Any, Array]:
        """The memory after one event, and the event's reward."""
        raise NotImplementedError


class Memoryless(Reward):
    function: RewardFunction = field(metadata={"static": True})

    def earn(self, memory: Any, moment: Moment, weights: RewardWeights) -> tuple[Any, Array]:
        return memory, self.function(moment, weights)


def penalty(moment: Moment, weights: RewardWeights) -> Array:
    """What training holds against the maker besides money: its inventory, less its activity."""
    held = jnp.abs(moment.inventory).astype(jnp.float32)
    charge = weights.inventory_penalty * (held**2 + jnp.maximum(held - weights.wall, 0) ** 2)
    charge = jnp.where(weights.every_event | moment.decides, charge, 0.0)
    return charge - weights.rebate * jnp.abs(moment.fill)


def default_reward(moment: Moment, weights: RewardWeights) -> Array:
    """The paper's reward, when there are no costs and `carry` and `impact` are zero."""
    carried = weights.carry * moment.drift + weights.impact * moment.pressure
    return moment.edge + carried - moment.cost - penalty(moment, weights)
