"""What a market is. Everything outside this package knows a market only as written here.

Prices are in ticks. Sizes are in shares, of which `Market.lot` make one of the maker's orders.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from jax import Array

from rmm_jax.support.draws import Words
from rmm_jax.support.trees import with_extras

FAR = 2**30
NOT_WHOLE = FAR + 2**10  # in place of a quote for which the policy gave a NaN or a fraction


BOOK_LEVELS = 16  # the fewest in an OthersBook


class _Quotes(NamedTuple):
    bid: Array
    ask: Array


@with_extras
class Quotes(_Quotes):
    """Target prices in ticks. A bid of -FAR or an ask of FAR is no quote.

    A side is a scalar for one order, or an array with an entry for each. `take=` is how many lots
    to buy at once, or if negative to sell.
    """

    take: Any = None
    limit: Any = None  # of the take; the episode sets it

    def __init__(self, *values: Any, **named: Any) -> None: ...

    if TYPE_CHECKING:

        def _replace(self, **changes: Any) -> "Quotes": ...


class Scenario(NamedTuple):
    """What an episode meets, whatever the maker does."""

    family: Array  # which of the market's flows, or of its windows of time
    key: Words


class Timing(NamedTuple):
    """The maker's clock, which tells the market how far it may go."""

    idle: Array  # nothing may happen
    traded: Array  # this block has had its one market order, so another must wait
    warm: Array  # the warm-up is over
    elapsed: Array  # seconds since the last decision
    decision_seconds: Array
    delay_seconds: Array | None
    waiting: Array  # quotes are on their way


class Happening(NamedTuple):
    """One step of a market: an event, the arrival of the maker's quotes, or nothing."""

    event: Array
    arrives: Array
    due: Array  # the maker's next decision comes now
    seconds: Array  # since the step before
    trade: Array  # +1 at a market buy, -1 at a market sell, else 0
    # Where one event can fill several orders, the next two have an entry for each.
    fill: Array  # shares that the maker bought; negative if it sold
    price: Array  # of that fill
    guarded: Array  # a rule that keeps the book valid changed the event


class SideView(NamedTuple):
    """With several orders, all fields from `live` on have an entry for each, best placed first."""

    best: Array  # the best price in ticks, the maker's order included
    depths: Array  # int[depth + 1]: lots at the best price and behind it, the maker's included
    live: Array  # whether the maker has an order on this side; if not, the rest is zero
    offset: Array  # ticks from the best price back to that order
    queue: Array  # lots ahead of it at its own price
    ahead: Array  # lots ahead of it at its own price or better
    lead: Array  # ticks by which it is better than everyone else's best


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
    """One step of any market. It is all that the account, a reward and an observer are told."""

    warm: Array  # the warm-up is over
    event: Array  # a counted event, as against a step that only passes time or places quotes
    moved: Array  # an event, or the arrival of the maker's quotes
    trade: Array  # these three are as in a Happening
    fill: Array
    price: Array
    twice_mid: Array  # these three are as in a Status, just after the event
    twice_lift: Array
    exit_spread: Array
    twice_move: Array  # of the mid in this step, with any quotes that arrived in it
    decides: Array  # a decision comes next
    last: Array  # the episode ends here
    took: Any = False  # the fill is of the maker's own take, which is a record of its own


class Market(Protocol):
    """A pytree of parameters, whose methods are pure functions of one episode's state."""

    @property
    def lot(self) -> int: ...

    @property
    def wide(self) -> bool:
        """Whether its prices times its sizes can outgrow 32 bits."""

    @property
    def closes_at_the_touch(self) -> bool:
        """Whether the last inventory is traded, or only valued at the mid."""

    @property
    def replays(self) -> bool:
        """Whether its events are a real instrument's."""

    @property
    def orders(self) -> int:
        """The most that the maker may have on each side."""

    @property
    def slots(self) -> int:
        """Steps in a block. It changes the speed and no result."""

    @property
    def warmup_events(self) -> int: ...

    @property
    def families(self) -> int: ...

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

    def quote(self, state: Any, quotes: Quotes, room: tuple[Array, Array], enabled: Array) -> Any:
        """Move the bids, then the asks. `room` is how many shares the maker may buy, and sell.

        `quotes` has a price for every order. If room is short, the most aggressive ones get it.
        """

    def take(self, state: Any, key: Words, shares: Array, limit: Array) -> tuple[Any, Array, Array]:
        """Buy up to so many shares, or sell if negative, at the others' best price if that is no
        worse than `limit`. Also gives the signed shares that traded, and their price."""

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


class Simulated:
    """What is the same in every market that makes its own events."""

    replays = False

    @property
    def signal_scales(self) -> dict[str, tuple[float, float]]:
        return {}

    def signals(self, state: Any, key: Words) -> dict[str, tuple[Array, Array]]:
        return {}
