"""The maker's money, in whole ticks so that nothing drifts, and its reward."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.markets.interface import Happening, Status


class Account(NamedTuple):
    inventory: Array  # shares
    cash: Array  # ticks times shares, before costs
    fills: Array  # shares traded
    twice_edge: Array  # twice the sum over fills of the distance to the mid just after
    abs_inventory: Array  # lots, summed over events


class Costs(NamedTuple):
    fee: Array  # ticks a fill; negative for a rebate
    closing: Array  # ticks for each unit held at the end


class Moment(NamedTuple):
    """One event, as a reward sees it. Money is in ticks."""

    fill: Array  # lots that the maker bought; negative if it sold
    edge: Array  # fill * (the mid just after - the price)
    drift: Array  # the inventory before (or with a markout, the recent fills) * the mid's move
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
    rebate: Array | float = 0.0  # ticks for each lot traded, which training pays and PnL does not


def new_account() -> Account:
    return Account(*(jnp.int32(0) for _ in Account._fields))


def lots(shares: Array, lot: int) -> Array:
    return shares if lot == 1 else shares / lot


def whole_lots(shares: Array, lot: int) -> Array:
    """To the nearest lot, with halves away from zero."""
    return shares if lot == 1 else jnp.sign(shares) * ((jnp.abs(shares) + lot // 2) // lot)


def settle(account: Account, happening: Happening, twice_mid: Array, lot: int) -> Account:
    fill, price = happening.fill, happening.price
    inventory = account.inventory + _total(fill)
    return Account(
        inventory=inventory,
        cash=account.cash - _total(fill * price),
        fills=account.fills + _total(jnp.abs(fill)),
        twice_edge=account.twice_edge + _total(fill * (twice_mid - 2 * price)),
        abs_inventory=account.abs_inventory + happening.event * whole_lots(jnp.abs(inventory), lot),
    )


def closing_cost(inventory: Array, status: Status, costs: Costs) -> Array:
    return (costs.closing + status.exit_spread / 2) * jnp.abs(inventory)


def pnl(account: Account, status: Status, costs: Costs) -> Array:
    """Ticks times shares, if the episode ended now."""
    # The cash may have wrapped round in 32 bits, but the sum wraps back.
    marked = (2 * account.cash + account.inventory * status.twice_mid) / 2
    return marked - costs.fee * account.fills - closing_cost(account.inventory, status, costs)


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


def _total(by_order: Array) -> Array:
    """In 32 bits even under JAX's 64-bit mode, which would widen a sum."""
    return by_order.sum(dtype=jnp.int32)
