"""The quoter's money, by the rules of `maker/account.py`, in ticks and size steps."""

from dataclasses import dataclass
from typing import NamedTuple


class Terms(NamedTuple):
    """An export's fees and contract. A fee is in ticks for each unit of size."""

    fee: float = 0.0
    fee_rate: float = 0.0  # of the value traded
    taker_fee: float = 0.0
    taker_fee_rate: float = 0.0
    multiplier: float = 1.0
    inverse: bool = False


@dataclass
class Account:
    held: int = 0  # the position, but for any part that was set and has no price yet
    entry_price: float = 0.0  # the mean of what is held
    realised: float = 0.0  # this and the next are in ticks times steps
    fees: float = 0.0
    # For an inverse contract, whose size is an amount of money:
    coins: float = 0.0  # the sum over fills of their size over their price
    inverse_fees: float = 0.0  # in steps
    first_price: float = 0.0

    def fill(self, steps: int, price: float, took: bool, terms: Terms) -> None:
        """`steps` is negative for a sale."""
        fee = terms.taker_fee if took else terms.fee
        rate = terms.taker_fee_rate if took else terms.fee_rate
        self.move(steps, price)
        self.fees += abs(steps) * (fee + rate * abs(price))
        if self.first_price:
            self.inverse_fees += abs(steps) * (fee / self.first_price + rate)

    def move(self, steps: int, price: float) -> None:
        """What adds to the position is averaged in, and what reduces it changes no entry price."""
        before, after = self.held, self.held + steps
        if before * steps < 0:
            closed = min(abs(steps), abs(before))
            gain = price - self.entry_price if before > 0 else self.entry_price - price
            self.realised += closed * gain
        if after == 0:
            self.entry_price = 0.0
        elif before * after <= 0:
            self.entry_price = price
        elif abs(after) > abs(before):
            self.entry_price += (price - self.entry_price) * steps / after
        self.held = after
        if price and steps:
            self.coins += steps / price
            self.first_price = self.first_price or price

    def pnl(self, mid: float, terms: Terms, tick_size: float, step: float) -> float:
        """In money, after fees, with the position at the mid."""
        if terms.inverse:
            return (self.coins * mid - self.held - self.inverse_fees) * step * terms.multiplier
        ticks = self.realised + self.held * (mid - self.entry_price) - self.fees
        return ticks * tick_size * step * terms.multiplier
