"""All that a quoter remembers."""

from dataclasses import dataclass, field
from typing import Any

from rmm_jax.live.account import Account
from rmm_jax.live.book import Side
from rmm_jax.live.clocks import Clocks, Stopwatch
from rmm_jax.live.orders import Orders


@dataclass
class Faults:
    """Reasons to quote nothing, by what ends them."""

    until_position: str = ""  # is set
    until_book: str = "no whole book has come yet"
    until_decide: str = ""  # has cancelled everything for it


@dataclass
class Record:
    """For a user's observer. `ports.RECORD_FIELDS` explains the fields."""

    time: float
    twice_mid: int
    exit_spread: int
    event: bool = True
    trade: int = 0
    trade_side: int = 0
    trade_price: float = 0.0
    trade_size: int = 0
    fill: int = 0
    price: int = 0
    took: bool = False
    twice_move: int = 0


@dataclass
class Flow:
    """What the market has done since the graph last ran."""

    trades: list[int] = field(default_factory=list)  # market orders: 1 buys, -1 sells
    rises: int = 0  # of the mid, in half ticks
    falls: int = 0
    records: list[Record] = field(default_factory=list)  # if the policy reads them


@dataclass
class State:
    orders: Orders
    graph: dict[str, Any]  # the policy's own state, and the book that it last saw
    signals: dict[str, list[tuple[int, float | None]]]  # times and values, from the row in force on
    book: list[Side] = field(default_factory=lambda: [Side(), Side()])
    depth: int = 0  # the most levels that a view has shown
    diffed: bool = False
    in_packet: bool = False
    touch: tuple[int, int] | None = None  # of the last sound book
    sides_hit: list[int] = field(default_factory=list)  # at the time of the latest trade
    flow: Flow = field(default_factory=Flow)
    changed: int | None = None  # when the book last did
    recorded: int | None = None  # the time of the latest record
    account: Account = field(default_factory=Account)
    clocks: Clocks = field(default_factory=Clocks)
    stopwatch: Stopwatch = field(default_factory=Stopwatch)
    decided: int | None = None  # when the policy last ran
    due: int | None = None  # and when it next will
    faults: Faults = field(default_factory=Faults)
    halted: str = ""
