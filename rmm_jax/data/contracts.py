"""Instruments whose names show that price times size is not their value."""

import re

from rmm_jax.config.schema import Market
from rmm_jax.data.instruments import Instrument, family_of
from rmm_jax.data.tape import Tape

_MONTH = "[FGHJKMNQUVXZ]"
_INVERSE = {
    "deribit": r"(BTC|ETH)-(PERPETUAL|\d\d?[A-Z]{3}\d\d)",
    "bitmex": rf"XBT(USD|EUR|{_MONTH}\d\d)",
    "binance": r"[A-Z0-9]+USD_(PERP|\d{6})",
    "bybit": rf"[A-Z0-9]+USD({_MONTH}\d\d)?",
    "okx": r"[A-Z0-9]+-USD-(SWAP|\d{6})",
}
_IN_CONTRACTS = r"[A-Z0-9]+-USD[TC]?(_UM)?-(SWAP|\d{6})|[A-Z0-9]+USD_(PERP|\d{6})"


def is_inverse(instrument: Instrument) -> bool:
    """With no venue, any venue's name counts but Bybit's, since a BTCUSD may be anyone's."""
    family = family_of(instrument.venue)
    if instrument.venue.lower() == "bybit-spot":
        return False
    families = [family] if family else [name for name in _INVERSE if name != "bybit"]
    return any(
        re.fullmatch(_INVERSE.get(name, "$^"), instrument.symbol or "?") for name in families
    )


def refusal(tape: Tape, market: Market) -> str:
    """Why its money cannot be counted; empty if it can."""
    instrument = Instrument(tape.venue, tape.symbol)
    if market.contract or not is_inverse(instrument):
        return ""
    return (
        f"{instrument} is an inverse contract, whose size is in the quote currency; give "
        "--market.contract inverse, or --market.contract linear if it is not"
    )


def warning(tape: Tape, market: Market) -> str:
    if market.multiplier != 1 or not re.fullmatch(_IN_CONTRACTS, tape.symbol):
        return ""
    return (
        f"the sizes of {tape.symbol} are contracts; set market.multiplier to the size of one, or "
        "every sum of money is out by that factor"
    )
