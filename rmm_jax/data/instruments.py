"""What a file is of, as far as its rows say, and whether that is what --symbol asks for."""

import re
from pathlib import PurePath
from typing import NamedTuple


class Instrument(NamedTuple):
    """Either name is empty where the rows do not give it."""

    venue: str = ""
    symbol: str = ""  # in capitals

    def __str__(self) -> str:
        return f"{self.venue}:{self.symbol}" if self.venue else self.symbol


def family_of(venue: str) -> str:
    """A stream shows that it is Binance's, but not of which of the markets that Tardis names."""
    family = venue.lower().partition("-")[0]
    return {"okex": "okx"}.get(family, family)


class Wanted(NamedTuple):
    """SYMBOL, VENUE:SYMBOL or VENUE:, in capitals. Empty takes anything."""

    text: str = ""

    @property
    def symbol(self) -> str:
        return self.text.partition(":")[2] if ":" in self.text else self.text

    def refuses(self, instrument: Instrument) -> bool:
        """The instrument has a name that is not the wanted one."""
        if self.text in ("", instrument.symbol):  # a symbol may itself have a colon
            return False
        venue = self.text.partition(":")[0].lower() if ":" in self.text else ""
        if venue and instrument.venue and venue != instrument.venue.lower():
            return True
        return bool(self.symbol and instrument.symbol and self.symbol != instrument.symbol)

    def is_in(self, path: str | PurePath) -> bool:
        """As a word of its own, or with a date run on to it. BTC-USDT-SWAP is not BTC-USDT."""
        word = rf"(?<![A-Z0-9]){re.escape(self.symbol)}(?![A-Z0-9]|[-_](SWAP|PERP))"
        dated = rf"(?<![A-Z0-9]){re.escape(self.symbol)}\d{{4}}-\d\d"
        return bool(re.search(f"{word}|{dated}", str(path).upper()))
