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
    taken: Sum  # the part of `fills` that crossed the spread
    # Ticks times shares, of all fills and of those taken. None where prices are not real ones.
    value: Sum
    taken_value: Sum


class Fees(NamedTuple):
    """In ticks for each share."""

    fee: Any  # negative for a rebate
    closing: Any  # for what is held at the end, besides half of any spread that it must cross
    # The rates are further fees, as shares of the price.
    rate: Any = 0.0
    taker_fee: Any = 0.0
    taker_rate: Any = 0.0
    closing_rate: Any = 0.0

    @classmethod
    def of(cls, maker: schema.Maker) -> "Fees":
        asked = maker.taker_fee, maker.taker_fee_bps
        fee, bps = (
            max(makers, 0) if isinstance(own, schema.Unset) else own
            for own, makers in zip(asked, (maker.fee, maker.fee_bps), strict=True)
        )
        on_closing = not all(isinstance(own, schema.Unset) for own in asked)
        closing, rate = maker.closing_cost + on_closing * fee, bps / 1e4
        return cls(maker.fee, closing, maker.fee_bps / 1e4, fee, rate, on_closing * rate)

    def paid(self, account: Account) -> Any:
        paid = self.fee * real(account.fills) + (self.taker_fee - self.fee) * real(account.taken)
        if account.value is None:
            return paid
        on_taken = (self.taker_rate - self.rate) * real(account.taken_value)
        return paid + self.rate * real(account.value) + on_taken

    def to_close(self, account: Account, inventory: Any, twice_mid: Any, exit_spread: Any) -> Any:
        """`account` only tells whether prices are real ones."""
        each = self.closing + exit_spread / 2
        if account.value is not None:
            twice_price = twice_mid + exit_spread * (2 * (inventory < 0) - 1)
            each = each + self.closing_rate * abs(twice_price) / 2
        return each * abs(inventory)


def new_account(wide: bool) -> Account:
    none = zero(wide)
    return Account(jnp.int32(0), none, none, none, none, none, *[none if wide else None] * 2)


def settle(account: Account, record: Record, lot: int) -> Account:
    after = _filled(account, record, taken=False)
    held = record.event * whole_lots(jnp.abs(after.inventory), lot)
    return after._replace(abs_inventory=plus(after.abs_inventory, held))


def settle_take(account: Account, record: Record) -> Account:
    return _filled(account, record, taken=True)


def _filled(account: Account, record: Record, taken: bool) -> Account:
    counts, values = ("fills", "taken")[: 1 + taken], ("value", "taken_value")[: 1 + taken]
    before = {
        name: getattr(account, name)
        for name in ("inventory", "cash", "twice_edge", *counts, *values)
    }

    def filled() -> dict[str, Any]:
        own = dict(before)
        for shares, price in each((record.fill, record.price)):
            own["inventory"] += shares
            own["cash"] = plus(own["cash"], -shares, price)
            own["twice_edge"] = plus(own["twice_edge"], shares, record.twice_mid - 2 * price)
            own |= {name: plus(own[name], jnp.abs(shares)) for name in counts}
            own |= {n: own[n] and plus(own[n], jnp.abs(shares), jnp.abs(price)) for n in values}
        return own

    wide = isinstance(account.cash, Wide)  # then the arithmetic is worth skipping
    after = when(jnp.any(record.fill != 0), filled, before, rare=True) if wide else filled()
    return account._replace(**after)


def marked(account: Account, twice_mid: Any) -> Any:
    """Ticks times shares, before fees, with the inventory at the mid."""
    # A cash of 32 bits may have wrapped round, but the sum wraps back.
    return real(plus(doubled(account.cash), account.inventory, twice_mid)) / 2


def pnl(account: Account, twice_mid: Any, exit_spread: Any, fees: Fees) -> Any:
    """Ticks times shares, if the episode ended now."""
    closing = fees.to_close(account, account.inventory, twice_mid, exit_spread)
    return marked(account, twice_mid) - fees.paid(account) - closing


def lots(shares: Sum, lot: int) -> Any:
    return shares if lot == 1 and not isinstance(shares, Wide) else real(shares) / lot


def whole_lots(shares: Array, lot: int) -> Array:
    """To the nearest lot, with halves away from zero."""
    if isinstance(lot, int) and lot == 1:  # an exported graph takes the lot as an input
        return shares
    return jnp.sign(shares) * ((jnp.abs(shares) + lot // 2) // lot)
