"""What a reader is asked for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rmm_jax.data.sources import Source
from rmm_jax.data.tape import Tape
from rmm_jax.support.progress import Advance

MAX_LEVELS = 1000


@dataclass(frozen=True)
class Request:
    tick_size: float
    symbol: str | None = None
    levels: int = MAX_LEVELS  # the most that will be used
    turn: int = 0  # the second after midnight at which a day ends, where the market never closes
    advance: Advance = lambda _: None  # takes the bytes that have been read
    beside: Sequence[Source] = ()  # files that hold no order flow, such as a vendor's notes
    symbols: set[str] = field(default_factory=set)  # a reader adds all that it meets


class Format(NamedTuple):
    """A kind of file. `days.FORMATS` lists them all."""

    name: str
    recognises: Callable[[Source], bool]
    read: Callable[[list[Source], Request], Iterator[Tape]]
