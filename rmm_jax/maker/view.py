"""What a maker can see at a decision."""

from collections.abc import Container, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from rmm_jax.maker.recent import Recent
from rmm_jax.markets.interface import OthersBook, SideView
from rmm_jax.markets.ladder import each, together
from rmm_jax.support.released import FormerTuple

_ALWAYS = (
    "spread",
    "inventory",
    "bias",
    "run_length",
    "exposure",
    "bid",
    "ask",
    "true_bias",
    "recent",
)


@jax.tree_util.register_pytree_with_keys_class
class View(FormerTuple):
    """A pytree of named fields: those below, and any that the policy's observers show."""

    spread: Array  # ticks
    inventory: Array  # to the nearest lot
    bias: Array  # the belief's estimate of 2p - 1
    run_length: Array  # its estimate of the regime's age, in market orders
    exposure: Array  # the paper's quote-exposure imbalance of the front orders, in [-1/2, 1/2]
    bid: SideView
    ask: SideView
    true_bias: Array | None  # the latent 2p - 1, for an informed reference alone
    recent: Recent | None  # if the sensor asks for it

    belief_kind: Any  # static: by this, a network knows a view that was not made for it

    # The rest are there only on request. With `Sensor(exact=True)`:
    book: OthersBook
    shares: Array  # the inventory in size steps
    position: Array  # and in lots
    pnl: Array  # money, after fees, with the position at the mid
    entry_price: Array  # the open position's mean price in ticks; 0 if there is none
    # With `Sensor(clock=True)`, in seconds:
    time_of_day: Array
    time_left: Array
    # In a market with signals, by name:
    signals: dict[str, Array]
    has_signal: dict[str, Array]
    signal_age: dict[str, Array]

    _fields = _ALWAYS

    def __init__(
        self,
        spread: Array,
        inventory: Array,
        bias: Array,
        run_length: Array,
        exposure: Array,
        bid: SideView,
        ask: SideView,
        true_bias: Array | None,
        recent: Recent | None = None,
        **shown: Any,
    ) -> None:
        always = (spread, inventory, bias, run_length, exposure, bid, ask, true_bias, recent)
        vars(self).update(zip(_ALWAYS, always, strict=True))
        vars(self).update((name, shown[name]) for name in sorted(shown) if shown[name] is not None)

    def with_fields(self, **changes: Any) -> "View":
        """None removes a field that is there on request."""
        return View(**vars(self) | changes)

    def __repr__(self) -> str:
        return f"View({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[str, ...]]:
        fields = [(jax.tree_util.GetAttrKey(name), value) for name, value in vars(self).items()]
        return fields, tuple(vars(self))

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "View":
        view = cls.__new__(cls)
        vars(view).update(zip(names, values, strict=True))
        return view

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


def look(bid: SideView, ask: SideView, inventory: Array, **shown: Any) -> View:
    on_bid, on_ask = _nearness_to_a_fill(bid), _nearness_to_a_fill(ask)
    exposure = (on_bid - on_ask) / (1 + on_bid + on_ask)
    shown = {"bias": jnp.float32(0), "run_length": jnp.float32(0), "true_bias": None} | shown
    return View(ask.best - bid.best, inventory, exposure=exposure, bid=bid, ask=ask, **shown)


def _nearness_to_a_fill(side: SideView) -> Array:
    if side.live.ndim:
        return side.live[0] / (1 + side.queue[0])
    return side.live / (1 + side.queue)


def with_signals(view: View, signals: Mapping[str, tuple[Array, Array]]) -> View:
    """From each one's value and age, as in `Market.signals`."""
    if not signals:
        return view
    return view.with_fields(
        signals={name: value for name, (value, _) in signals.items()},
        has_signal={name: age >= 0 for name, (_, age) in signals.items()},
        signal_age={name: jnp.maximum(age, 0) for name, (_, age) in signals.items()},
    )


def narrowed(view: View, orders: int) -> View:
    """The view of a maker with fewer orders: only its best-placed ones are shown."""

    def best_placed(side: SideView) -> SideView:
        return replace(side, **together(each(side.by_order)[:orders])._asdict())

    return view.with_fields(bid=best_placed(view.bid), ask=best_placed(view.ask))


def mirrored(view: View, unsigned: Container[str] = ()) -> View:
    """The view with buying and selling exchanged, and prices negated."""
    changes: dict[str, Any] = {}
    if hasattr(view, "book"):
        book = view.book
        changes["book"] = OthersBook(
            -book.ask_prices, book.ask_sizes, -book.bid_prices, book.bid_sizes
        )
        changes["position"] = -view.position
        changes["shares"] = -view.shares
        if hasattr(view, "entry_price"):
            changes["entry_price"] = -view.entry_price
    if hasattr(view, "signals"):
        changes["signals"] = {
            name: value if name in unsigned else -value for name, value in view.signals.items()
        }
    if view.recent is not None:
        changes["recent"] = view.recent._replace(buys=-view.recent.buys, rise=-view.recent.rise)
    return view.with_fields(
        **changes,
        inventory=-view.inventory,
        bias=-view.bias,
        exposure=-view.exposure,
        bid=_negated(view.ask),
        ask=_negated(view.bid),
        true_bias=None if view.true_bias is None else -view.true_bias,
    )


def _negated(side: SideView) -> SideView:
    return replace(side, best=-side.best, price=None if side.price is None else -side.price)
