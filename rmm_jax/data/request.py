"""What reading is asked for."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from rmm_jax.config.names import parse_dates
from rmm_jax.config.schema import Config, Market, Unset
from rmm_jax.data.hours import Hours
from rmm_jax.data.instruments import Instrument, Wanted
from rmm_jax.data.sources import Source
from rmm_jax.data.tape import Units
from rmm_jax.support.progress import Advance

MAX_LEVELS = 1000
_EPOCH = datetime.date(1970, 1, 1)


@dataclass
class Request:
    market: Market  # the settings
    units: Units  # a reader replaces those that are `Unset` with what the data shows
    scratch: Path
    wanted: Wanted = field(default_factory=Wanted)
    most_levels: int = MAX_LEVELS  # that the caller will use
    hours: Hours = field(default_factory=Hours)
    advance: Advance = lambda _: None  # takes the bytes that have been read
    # A reader of single orders tells the plan of each instrument, and of what it passes over.
    seen: set[Instrument] = field(default_factory=set)
    skip: Callable[[Source, str], None] = lambda file, why: None
    warn: Callable[[str], None] = lambda text: None

    @property
    def levels(self) -> int:
        """How many to keep of a book that is rebuilt."""
        return min(self.most_levels, self.market.depth)

    @property
    def stored_levels(self) -> int:
        """How many to keep of a book that was bought to some depth: all, unless a depth is set."""
        return self.most_levels if isinstance(self.market.depth, Unset) else self.levels

    @property
    def dates(self) -> tuple[str, str] | None:
        return parse_dates(self.market.dates)

    def wants(self, label: str) -> bool:
        dates = self.dates
        return dates is None or dates[0] <= label <= dates[1]


def units_of(config: Config) -> Units:
    return Units(config.market.tick_size, config.market.size_step, config.maker.lot_size)


def date_label(days_since_1970: int) -> str:
    return str(_EPOCH + datetime.timedelta(days_since_1970))
