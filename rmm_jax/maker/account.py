"""The maker's money: the one account, in whole ticks and shares so that nothing drifts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.config import schema
from rmm_jax.markets.interface import Record
from rmm_jax.markets.ladder import each
from rmm_jax.support.backends import when
from rmm_jax.support.wide import Sum, Wide, doubled, plus, real, zero


class Account(NamedTuple):
    inventory: Array  # shares
    cash: Sum  # ticks times shares, before fees
    fills: Sum  # shares traded
    twice_edge: Sum  # twice the sum over fills of the distance to the mid just after
    abs_inventory: Sum  # lots, summed over events
    value: Sum = None  # ticks times shares traded, where prices are real ones


class Fees(NamedTuple):
    """In ticks for each share."""

    fee: Any  # negative for a rebate
    closing: Any  # for what is held at the end, besides half of any spread that it must cross
    rate: Any = 0.0  # a further fee, as a share of the price

    @classmethod
    def of(cls, maker: schema.Maker) -> "Fees":
        return cls(maker.fee, maker.closing_cost, maker.fee_bps / 1e4)

    def paid(self, account: Account) -> Any:
        value = 0 if account.value is None else real(account.value)
        return self.fee * real(account.fills) + self.rate * value

    def to_close(self, inventory: Any, exit_spread: Any) -> Any:
        return (self.closing + exit_spread / 2) * abs(inventory)


def new_account(wide: bool) -> Account:
    none = zero(wide)
    return Account(jnp.int32(0), none, none, none, none, none if wide else None)


def settle(account: Account, record: Record, lot: int) -> Account:
    def filled() -> Account:
        inventory, cash, fills, twice_edge, _, value = account
        for shares, price in each((record.fill, record.price)):
            inventory, cash = inventory + shares, plus(cash, -shares, price)
            fills = plus(fills, jnp.abs(shares))
            twice_edge = plus(twice_edge, shares, record.twice_mid - 2 * price)
            value = value and plus(value, jnp.abs(shares), jnp.abs(price))
        return Account(inventory, cash, fills, twice_edge, account.abs_inventory, value)

    wide = isinstance(account.cash, Wide)  # then the arithmetic is worth skipping
    after = when(jnp.any(record.fill != 0), filled, account, rare=True) if wide else filled()
    held = record.event * whole_lots(jnp.abs(after.inventory), lot)
    return after._replace(abs_inventory=plus(after.abs_inventory, held))


def marked(account: Account, twice_mid: Any) -> Any:
    """Ticks times shares, before fees, with the inventory at the mid."""
    # A cash of 32 bits may have wrapped round, but the sum wraps back.
    return real(plus(doubled(account.cash), account.inventory, twice_mid)) / 2


def pnl(account: Account, twice_mid: Any, exit_spread: Any, fees: Fees) -> Any:
    """Ticks times shares, if the episode ended now."""
    closing = fees.to_close(account.inventory, exit_spread)
    return marked(account, twice_mid) - fees.paid(account) - closing


def lots(shares: Sum, lot: int) -> Any:
    return shares if lot == 1 and not isinstance(shares, Wide) else real(shares) / lot


def whole_lots(shares: Array, lot: int) -> Array:
    """To the nearest lot, with halves away from zero."""
    return shares if lot == 1 else jnp.sign(shares) * ((jnp.abs(shares) + lot // 2) // lot)
