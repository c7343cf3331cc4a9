"""The maker's money, in whole ticks so that nothing drifts, and its reward."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Account(NamedTuple):
    inventory: Array
    cash: Array  # ticks, before costs
    fills: Array
    twice_edge: Array  # twice the sum over fills of the distance to the mid just after
    abs_inventory: Array  # summed over events


class Costs(NamedTuple):
    fee: Array  # ticks a fill; negative for a rebate
    closing: Array  # ticks for each unit held at the end


class Moment(NamedTuple):
    """One event, as a reward sees it. Money is in ticks."""

    fill: Array  # +1 if the maker bought, -1 if it sold, else 0
    edge: Array  # fill * (the mid just after - the price)
    drift: Array  # the inventory before * the mid's move since the last event
    pressure: Array  # the inventory before * (+1 at a market buy, -1 at a market sell, else 0)
    cost: Array  # the fee, and on the last event the cost of closing
    inventory: Array  # after the event
    decides: Array  # whether the event ends a decision interval


_WHOLE, _REAL, _FLAG = (jax.ShapeDtypeStruct((), kind) for kind in ("int32", "float32", "bool"))
MOMENT_SHAPE = Moment._make([_WHOLE, _REAL, _REAL, _WHOLE, _REAL, _WHOLE, _FLAG])


class RewardWeights(NamedTuple):
    inventory_penalty: Array
    wall: Array
    every_event: Array  # or else once a decision
    carry: Array  # the share of the drift that counts
    impact: Array  # ticks by which a market order is expected to move the price


def new_account() -> Account:
    return Account(*(jnp.int32(0) for _ in Account._fields))


def settle(account: Account, fill: Array, price: Array, twice_mid: Array, counts: Array) -> Account:
    inventory = account.inventory + fill
    return Account(
        inventory=inventory,
        cash=account.cash - fill * price,
        fills=account.fills + jnp.abs(fill),
        twice_edge=account.twice_edge + fill * (twice_mid - 2 * price),
        abs_inventory=account.abs_inventory + counts * jnp.abs(inventory),
    )


def pnl(account: Account, twice_mid: Array, costs: Costs) -> Array:
    """Ticks, if the episode ended now."""
    marked = (2 * account.cash + account.inventory * twice_mid) / 2
    return marked - costs.fee * account.fills - costs.closing * jnp.abs(account.inventory)


def penalty(moment: Moment, weights: RewardWeights) -> Array:
    held = jnp.abs(moment.inventory).astype(jnp.float32)
    charge = weights.inventory_penalty * (held**2 + jnp.maximum(held - weights.wall, 0) ** 2)
    return jnp.where(weights.every_event | moment.decides, charge, 0.0)


def default_reward(moment: Moment, weights: RewardWeights) -> Array:
    """The paper's reward, when there are no costs and `carry` and `impact` are zero."""
    carried = weights.carry * moment.drift + weights.impact * moment.pressure
    return moment.edge + carried - moment.cost - penalty(moment, weights)
