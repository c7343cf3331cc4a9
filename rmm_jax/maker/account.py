"""The maker's money: the one account, in whole ticks and shares so that nothing drifts.

The functions that value an account also work on NumPy arrays, in double precision.
"""

from dataclasses import field
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.config import schema
from rmm_jax.markets.interface import Record
from rmm_jax.markets.ladder import in_turn
from rmm_jax.support.backends import when
from rmm_jax.support.trees import Part
from rmm_jax.support.wide import Sum, Wide, doubled, plus, real, zero


class Inverse(NamedTuple):
    """What an inverse contract adds to the account.

    A fill of q at the price p is worth q (close - p) / p. The account holds that times a reference
    price, which is nearly the linear q (close - p). So only a small correction is kept in floats.
    """

    reference: Any  # the price of the first fill; 1 until then
    curvature: Any  # the sum over fills of q (p - reference)² / p


class Account(NamedTuple):
    inventory: Array  # shares
    cash: Sum  # ticks times shares, before fees
    fills: Sum  # shares traded
    twice_edge: Sum  # twice the sum over fills of the distance to the mid just after
    abs_inventory: Sum  # lots, summed over events
    taken: Sum  # the part of `fills` that crossed the spread
    # Ticks times shares, of all fills and of those taken. None where prices are not real ones.
    value: Sum
    taken_value: Sum
    inverse: Inverse | None = None
    entry_price: Any = None  # float32: the open position's mean price, if a policy looks at it
    entry_rest: Any = None  # what rounding took from it, or small fills would not move a high one


class Contract(Part):
    """How ticks times shares become money."""

    tick_value: Any  # of one share; for an inverse contract, at a price of one tick
    inverse: bool = field(metadata={"static": True})

    @classmethod
    def of(cls, config: schema.Config, on_a_tape: bool = True) -> "Contract":
        market = config.market
        if on_a_tape and market.contract == "inverse":
            return cls(market.size_step * market.multiplier, inverse=True)
        return cls(config.tick_value, inverse=False)

    def money(self, ticks: Any, account: Account) -> Any:
        if account.inverse is None:
            return ticks * self.tick_value
        return ticks * self.tick_value / account.inverse.reference


class Fees(NamedTuple):
    """In ticks for each share. The rates are further fees, as shares of the price."""

    fee: Any  # negative for a rebate
    closing: Any  # for what is held at the end, besides half of any spread that it must cross
    rate: Any = 0.0
    taker_fee: Any = 0.0
    taker_rate: Any = 0.0
    closing_rate: Any = 0.0

    @classmethod
    def of(cls, maker: schema.Maker, closes_at_the_touch: bool = True) -> "Fees":
        """Closing at the mid crosses no spread, and pays a taker's fees only if some are set."""
        fee_is_set = not isinstance(maker.taker_fee, schema.Unset)
        rate_is_set = not isinstance(maker.taker_fee_bps, schema.Unset)
        taker_fee = maker.taker_fee if fee_is_set else max(maker.fee, 0)
        taker_rate = (maker.taker_fee_bps if rate_is_set else max(maker.fee_bps, 0)) / 1e4
        closing, closing_rate = maker.closing_cost, 0.0
        if closes_at_the_touch or fee_is_set or rate_is_set:
            closing, closing_rate = closing + taker_fee, taker_rate
        return cls(maker.fee, closing, maker.fee_bps / 1e4, taker_fee, taker_rate, closing_rate)

    def in_ticks_at(self, price: Any) -> "Fees":
        """With no rates, but what they come to at this price."""
        return Fees(
            fee=self.fee + self.rate * price,
            closing=self.closing + self.closing_rate * price,
            taker_fee=self.taker_fee + self.taker_rate * price,
        )

    def paid(self, account: Account) -> Any:
        paid = self.fee * real(account.fills) + (self.taker_fee - self.fee) * real(account.taken)
        if account.value is None:
            return paid
        on_taken = (self.taker_rate - self.rate) * real(account.taken_value)
        return paid + self.rate * real(account.value) + on_taken

    def to_close(self, account: Account, inventory: Any, twice_mid: Any, exit_spread: Any) -> Any:
        """What closing `inventory` costs. `account` only tells what a rate is a share of."""
        per_share = self.closing + exit_spread / 2
        if account.inverse is not None:
            per_share = per_share + self.closing_rate * account.inverse.reference
        elif account.value is not None:
            twice_price = twice_mid - _sign(inventory) * exit_spread
            per_share = per_share + self.closing_rate * abs(twice_price) / 2
        return per_share * abs(inventory)


def new_account(wide: bool, inverse: bool = False, with_entry_price: bool = False) -> Account:
    nothing = zero(wide)
    return Account(
        inventory=jnp.int32(0),
        cash=nothing,
        fills=nothing,
        twice_edge=nothing,
        abs_inventory=nothing,
        taken=nothing,
        value=nothing if wide else None,
        taken_value=nothing if wide else None,
        inverse=Inverse(jnp.int32(1), jnp.float32(0)) if inverse else None,
        entry_price=jnp.float32(0) if with_entry_price else None,
        entry_rest=jnp.float32(0) if with_entry_price else None,
    )


def settle(account: Account, record: Record, lot: Any) -> Account:
    """The account after a record's fills."""
    # The sum over events changes at every one, so it stays out of the work that is skipped.
    before = account._replace(abs_inventory=None)

    def one_fill(account: Account, shares: Array, price: Array) -> tuple[Account, None]:
        return _after_fill(account, shares, price, record), None

    def filled() -> Account:
        return in_turn(one_fill, before, record.fill, record.price)[0]

    if isinstance(account.cash, Wide):  # then the arithmetic is worth skipping
        after = when(jnp.any(record.fill != 0), filled, before, rare=True)
    else:
        after = filled()
    held = jnp.where(record.event, _lots_held(after.inventory, lot), 0)
    return after._replace(abs_inventory=plus(account.abs_inventory, held))


def _lots_held(inventory: Array, lot: Any) -> Array:
    """`abs(whole_lots(...))`, without a division of whole numbers, which is slow at every event."""
    if _is_unit(lot):
        return jnp.abs(inventory)
    shares = jnp.abs(inventory) + lot // 2
    guess = (shares * (1 / lot)).astype(jnp.int32)  # within one, since the cap is small
    rest = shares - guess * lot
    return guess + (rest >= lot) - (rest < 0)


def _after_fill(account: Account, shares: Array, price: Array, record: Record) -> Account:
    """Every fill of every market passes through here. `shares` is negative for a sale."""
    size = jnp.abs(shares)
    taken = jnp.where(record.took, size, 0)
    value_price = jnp.abs(price)
    if account.inverse is not None:
        is_first = (real(account.fills) == 0) & (shares != 0)
        reference = jnp.where(is_first, price, account.inverse.reference)
        away = (price - reference).astype(jnp.float32)
        bend = jnp.where(shares != 0, shares * away * away / price, 0)
        account = account._replace(inverse=Inverse(reference, account.inverse.curvature + bend))
        value_price = reference  # its size is already an amount of money
    if account.entry_price is not None:
        account = _with_entry_price(account, shares, price)
    if account.value is not None:
        account = account._replace(
            value=plus(account.value, size, value_price),
            taken_value=plus(account.taken_value, taken, value_price),
        )
    return account._replace(
        inventory=account.inventory + shares,
        cash=plus(account.cash, -shares, price),
        fills=plus(account.fills, size),
        twice_edge=plus(account.twice_edge, shares, record.twice_mid - 2 * price),
        taken=plus(account.taken, taken),
    )


def _with_entry_price(account: Account, shares: Array, price: Array) -> Account:
    """A fill that adds to the position is averaged in, and one that reduces it changes nothing."""
    held, mean, rest = account.inventory, account.entry_price, account.entry_rest
    after = held + shares
    added = jnp.maximum(jnp.abs(after) - jnp.abs(held), 0)
    move = rest + (price - mean - rest) * (added / jnp.maximum(jnp.abs(after), 1))
    averaged = mean + move
    carries_on = (jnp.sign(after) == jnp.sign(held)) & (after != 0)
    afresh = jnp.where(after == 0, 0, price)
    return account._replace(
        entry_price=jnp.where(carries_on, averaged, afresh).astype(jnp.float32),
        entry_rest=jnp.where(carries_on, move - (averaged - mean), 0).astype(jnp.float32),
    )


def marked(account: Account, twice_mid: Any) -> Any:
    """Ticks times shares, before fees, with the inventory at the mid."""
    # A cash of 32 bits may have wrapped round, but the sum wraps back.
    linear = real(plus(doubled(account.cash), account.inventory, twice_mid)) / 2
    if account.inverse is None:
        return linear
    reference, curvature = account.inverse
    return linear + curvature + (twice_mid / 2 - reference) * _extra_exposure(account)


def closing_cost(account: Account, twice_mid: Any, exit_spread: Any, fees: Fees) -> Any:
    """Ticks times shares, from the worth at the mid to that after closing at the touch."""
    cost = fees.to_close(account, account.inventory, twice_mid, exit_spread)
    if account.inverse is None:
        return cost
    return cost + _sign(account.inventory) * exit_spread / 2 * _extra_exposure(account)


def pnl(account: Account, twice_mid: Any, exit_spread: Any, fees: Fees) -> Any:
    """Ticks times shares, if the episode ended now."""
    closing = closing_cost(account, twice_mid, exit_spread, fees)
    return marked(account, twice_mid) - fees.paid(account) - closing


def _extra_exposure(account: Any) -> Any:
    """The shares, besides its inventory, on which an inverse account feels a move of the price.

    With r the reference, it feels the sum over fills of q r / p. Since r / p is
    1 - (p - r) / r + (p - r)² / (p r), that is the inventory plus what this returns.
    """
    reference, curvature = account.inverse
    return (real(plus(account.cash, account.inventory, reference)) + curvature) / reference


def _sign(shares: Any) -> Any:
    """As `jnp.sign`, but a NumPy array stays one."""
    return 1 * (shares > 0) - 1 * (shares < 0)


def lots(shares: Sum, lot: Any) -> Any:
    """Where a lot is always one share, whole numbers stay whole."""
    if _is_unit(lot) and not isinstance(shares, Wide):
        return shares
    return real(shares) * (1 / lot)


def _is_unit(lot: Any) -> bool:
    return isinstance(lot, int) and lot == 1


def whole_lots(shares: Array, lot: Any) -> Array:
    """To the nearest lot, with halves away from zero."""
    if _is_unit(lot):
        return shares
    return jnp.sign(shares) * ((jnp.abs(shares) + lot // 2) // lot)
