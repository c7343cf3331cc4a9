"""What a reader is asked for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from rmm_jax.data.sources import Source
from rmm_jax.data.tape import Tape, Units
from rmm_jax.support.progress import Advance

MAX_LEVELS = 1000


@dataclass
class Request:
    units: Units  # a reader replaces those that are `Unset` with what the data shows
    scratch: Path
    symbol: str | None = None
    levels: int = MAX_LEVELS  # the most that will be used
    turn: int = 0  # the second after midnight at which a day ends, where the market never closes
    columns: Sequence[str] = ()  # as in the setting `market.columns`
    dates: tuple[str, str] | None = None  # a reader may pass over days outside them
    advance: Advance = lambda _: None  # takes the bytes that have been read
    found: Sequence[Source] = ()  # every file, of whatever kind
    symbols: set[str] = field(default_factory=set)  # a reader adds all that it meets

    def wants(self, label: str) -> bool:
        return self.dates is None or self.dates[0] <= label <= self.dates[1]


class Format(NamedTuple):
    """A kind of file. `days.FORMATS` lists them all."""

    name: str
    recognises: Callable[[Source, Request], bool]
    read: Callable[[list[Source], Request], Iterator[Tape]]
