"""What a market is. Everything outside this package knows a market only as written here.

`Orders` go in, and a `Record` of each step comes out. Prices are in ticks. Sizes are in shares, of
which `Market.lot` make a lot.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import jax
import numpy as np
from jax import Array

from rmm_jax.support.draws import Words
from rmm_jax.support.errors import InputError, suggestion
from rmm_jax.support.released import FormerPair, FormerTuple

FAR = 2**30
NOT_WHOLE = FAR + 2**10  # in place of a quote for which the policy gave a NaN or a fraction
BOOK_LEVELS = 16  # the fewest in an OthersBook


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Quotes(FormerPair):
    """What a policy asks for: prices in ticks, and sizes in lots.

    A side is a scalar for one order, or an array with an entry for each. A size is 1 unless given,
    and 0 is no order, as is a bid of -FAR or an ask of FAR.
    """

    bid: Any
    ask: Any
    _: KW_ONLY
    bid_size: Any = None
    ask_size: Any = None
    take: Any = None  # lots to buy at once, or if negative to sell

    _fields: ClassVar = ("bid", "ask")

    def __new__(cls, *prices: Any, **named: Any) -> Self:
        for name in named:
            if name not in cls.__dataclass_fields__:
                known = ("bid", "ask", "bid_size", "ask_size", "take")
                raise InputError(f"Quotes has no {name!r}; {suggestion(name, known)}")
        return super().__new__(cls)


class Orders(NamedTuple):
    """Quotes as a market takes them: int32, in shares, with an entry for each of a side's slots."""

    bid: Array  # -FAR or less in a slot that has no order
    ask: Array  # FAR or more
    bid_size: Array  # 0 in such a slot
    ask_size: Array
    take: Any = None  # shares to buy at once, or if negative to sell; None if the policy cannot
    limit: Any = None  # the worst price of that take


class Scenario(NamedTuple):
    """What an episode meets, whatever the maker does."""

    family: Array  # which of the market's flows, or of its windows of time
    key: Words


class Timing(NamedTuple):
    """The maker's clock, which tells the market how far it may go."""

    idle: Array  # nothing may happen
    traded: Array  # this block has had its one market order, so another must wait
    warm: Array  # the warm-up is over
    now: Array  # seconds since the episode began
    elapsed: Array  # and since the last decision
    decision_seconds: Array
    delay_seconds: Array | None
    waiting: Array  # quotes are on their way
    taking: bool  # the maker may take at some time; known while tracing


class Fill(NamedTuple):
    """The maker's. Where one event can fill several orders, each field has an entry for each."""

    shares: Array  # that it bought; negative if it sold
    price: Array
    rivals: tuple[Array, ...] = ()  # the shares of each, at the same price


class Trade(NamedTuple):
    """An execution that someone else began, whoever was on its other side."""

    side: Any  # +1 if a buyer began it, -1 a seller, 0 if that is unknown or there is none
    price: Any  # float32, since a hidden trade may lie between two ticks
    size: Any  # 0 if there is none


class Happening(NamedTuple):
    """One step of a market: an event, the arrival of the maker's quotes, or nothing."""

    event: Array
    arrives: Array
    due: Array  # the maker's next decision comes now
    seconds: Array  # that the maker's clock advances
    time: Array  # seconds since the episode began: of the event, or else of the arrival
    arrival_time: Array
    market_order: Array  # +1 where a market buy begins, -1 a sell, else 0
    trade: Trade
    fill: Fill
    guarded: Array  # a rule that keeps the book valid changed the event


class SeenOrder(NamedTuple):
    """The fields of a `SideView` that have an entry for each order."""

    live: Array
    offset: Array
    queue: Array
    ahead: Array
    lead: Array
    price: Any
    size: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SideView(FormerTuple):
    """With several orders, all fields from `live` on have an entry for each, best placed first."""

    best: Array  # the best price in ticks, the maker's order included
    depths: Array  # int[depth + 1]: lots at the best price and behind it, the maker's included
    live: Array  # whether the maker has an order on this side; if not, the rest is zero
    offset: Array  # ticks from the best price back to that order
    queue: Array  # lots ahead of it at its own price
    ahead: Array  # lots ahead of it at its own price or better
    lead: Array  # ticks by which it is better than everyone else's best
    price: Any = None  # this and the next are None unless the sensor is exact
    size: Any = None  # what is left of the order, in lots

    _fields: ClassVar = ("best", "depths", "live", "offset", "queue", "ahead", "lead")

    @property
    def by_order(self) -> SeenOrder:
        return SeenOrder._make(getattr(self, name) for name in SeenOrder._fields)


class OthersBook(NamedTuple):
    """int[levels] each, best first, without the maker's orders. Past the last known level, 0."""

    bid_prices: Array
    bid_sizes: Array
    ask_prices: Array
    ask_sizes: Array


class Status(NamedTuple):
    """What the account and the reports need to know. No policy sees it."""

    twice_mid: Array
    exit_spread: Array  # closing a position costs half of this, for each share
    quoted: Array  # on how many sides the maker has an order
    market_orders: Array
    true_bias: Array  # the latent 2p - 1; zero where there is none
    twice_lift: Array | int = 0  # twice what the maker's own orders add to the mid


class Record(NamedTuple):
    """One step of any market. It is all that the account, a reward and an observer are told.

    A take is a record of its own. It is no event, and any move that it causes is that of the step
    in which it arrived.
    """

    warm: Array  # the warm-up is over
    event: Array  # a counted event, as against a step that only passes time or places quotes
    moved: Array  # an event, the arrival of the maker's quotes, or a take that traded
    trade: Array  # +1 where someone else's market buy begins, -1 a sell, else 0
    fill: Array  # these two are the maker's `Fill`
    price: Array
    twice_mid: Array  # these three are as in a `Status`: after an event, and before a take
    twice_lift: Array
    exit_spread: Array
    twice_move: Array  # of the mid in this step, with any quotes that arrived in it
    decides: Array  # a decision comes next
    last: Array  # the episode ends here
    took: Any = np.False_  # the fill is of the maker's own take
    time: Any = np.float32(0)  # seconds since the episode began
    trade_side: Any = np.int32(0)  # these three are the step's `Trade`
    trade_price: Any = np.float32(0)
    trade_size: Any = np.int32(0)


class Market(Protocol):
    """A pytree of parameters, whose methods are pure functions of one episode's state."""

    @property
    def lot(self) -> Any:
        """Shares. It is traced, so that another lot size compiles nothing."""

    @property
    def divisible(self) -> bool:
        """Whether an order may be of any size, and not only of one lot."""

    @property
    def wide(self) -> bool:
        """Whether its prices times its sizes can outgrow 32 bits."""

    @property
    def closes_at_the_touch(self) -> bool:
        """Whether the last inventory is traded, or only valued at the mid."""

    @property
    def usual_price(self) -> Any:
        """The instrument's, in ticks, if the market's own prices only count from zero; or None."""

    @property
    def replays(self) -> bool:
        """Whether its events are a real instrument's."""

    @property
    def orders(self) -> int:
        """The most that the maker may have on each side."""

    @property
    def slots(self) -> int:
        """Steps in a block. It changes the speed, and none of an episode's events or fills."""

    @property
    def warmup_events(self) -> int: ...

    @property
    def families(self) -> int: ...

    def for_training(self) -> "Market":
        """With the length of block that suits a learner, which takes a gradient step for each."""

    def one_for_each_flow(self) -> Sequence["Market"]:
        """This market as several, each with one of its flows."""

    def repeated(self, seconds: float) -> float | None:
        """The share of its recorded data that an episode so long plays; None if it plays none."""

    def start(self, key: Words, scenario: Scenario) -> Any:
        """The state before the warm-up."""

    def warm_up(self, state: Any, key: Words) -> Any:
        """The whole warm-up at once: the same as stepping through it, but faster."""

    def length(self, state: Any) -> Array:
        """The most events that this episode can have."""

    def quote(self, state: Any, orders: Orders, room: tuple[Array, Array], enabled: Array) -> Any:
        """Move the bids, then the asks. `room` is how many shares the maker may buy, and sell.

        If room is short, the most aggressive orders get it.
        """

    def take(
        self, state: Any, key: Words, shares: Array, limit: Array, enabled: Array
    ) -> tuple[Any, Fill]:
        """Buy so many shares at most, or sell if negative, at the others' best price.

        Nothing trades if that is worse than `limit`.
        """

    def step(self, state: Any, key: Words, timing: Timing) -> tuple[Any, Happening]: ...

    def end_block(self, state: Any, traded: Array) -> Any:
        """Slow work that is due at most once a block, after a market order."""

    def show(self, state: Any, depth: int) -> tuple[SideView, SideView]:
        """The bids and the asks, as the maker sees them."""

    def others(self, state: Any) -> OthersBook: ...

    def clock(self, state: Any, seconds: Array, events_left: Array) -> tuple[Array, Array]:
        """The time of day, and the seconds left. `seconds` have passed since the episode began."""

    @property
    def signal_scales(self) -> dict[str, tuple[float, float]]:
        """The mean and the deviation of each signal that it has."""

    def signals(self, state: Any, key: Words) -> dict[str, tuple[Array, Array]]:
        """Each one's value and age at a decision. A missing one is 0, with a negative age."""

    def status(self, state: Any) -> Status: ...

    def twice_later_mid(self, state: Any, decisions: Array) -> Array:
        """Twice the mid so many decisions on, or at the episode's end. For a reward's eyes only."""


@runtime_checkable
class Shareable(Protocol):
    """A market in which several makers can trade. Its other methods serve the first of them."""

    def with_rivals(self, count: int) -> Market: ...

    def facing(self, state: Any, maker: Any) -> Any:
        """The state with `maker`, a number that may be traced, in the first one's place.

        The first takes that one's place, so doing this twice gives the state back.
        """


class Simulated:
    """What is the same in every market that makes its own events."""

    replays = False

    def twice_later_mid(self, state: Any, decisions: Array) -> Array:
        raise InputError("reward.hindsight needs a tape, or informed traders; use reward.markout")

    @property
    def signal_scales(self) -> dict[str, tuple[float, float]]:
        return {}

    def signals(self, state: Any, key: Words) -> dict[str, tuple[Array, Array]]:
        return {}
