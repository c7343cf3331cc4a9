"""What a maker can see at a decision."""

from collections.abc import Container, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.maker.recent import Recent
from rmm_jax.markets.interface import OthersBook, SideView
from rmm_jax.markets.ladder import each, together
from rmm_jax.support.trees import with_extras


class _View(NamedTuple):
    spread: Array  # ticks
    inventory: Array  # to the nearest lot
    bias: Array  # the belief's estimate of 2p - 1
    run_length: Array  # its estimate of the regime's age, in market orders
    exposure: Array  # the paper's quote-exposure imbalance of the front orders, in [-1/2, 1/2]
    bid: SideView
    ask: SideView
    true_bias: Array | None  # the latent 2p - 1, for an informed reference alone
    recent: Recent | None = None  # if the sensor asks for it


@with_extras
class View(_View):
    """What observers show besides is read in the same way, as `view.name`."""

    def __init__(self, *values: Any, **named: Any) -> None: ...

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
        def _replace(self, **changes: Any) -> "View": ...


def look(bid: SideView, ask: SideView, inventory: Array, **shown: Any) -> View:
    on_bid, on_ask = (each(side.live)[0] / (1 + each(side.queue)[0]) for side in (bid, ask))
    exposure = (on_bid - on_ask) / (1 + on_bid + on_ask)
    shown = {"bias": jnp.float32(0), "run_length": jnp.float32(0), "true_bias": None} | shown
    return View(ask.best - bid.best, inventory, exposure=exposure, bid=bid, ask=ask, **shown)


def with_signals(view: View, signals: Mapping[str, tuple[Array, Array]]) -> View:
    """From each one's value and age, as in `Market.signals`."""
    if not signals:
        return view
    return view._replace(
        signals={name: value for name, (value, _) in signals.items()},
        has_signal={name: age >= 0 for name, (_, age) in signals.items()},
        signal_age={name: jnp.maximum(age, 0) for name, (_, age) in signals.items()},
    )


def narrowed(view: View, orders: int) -> View:
    """The view of a maker with fewer orders: only its best-placed ones are shown."""
    bid, ask = (
        SideView(side.best, side.depths, *together(each(side[2:])[:orders]))
        for side in (view.bid, view.ask)
    )
    return view._replace(bid=bid, ask=ask)


def mirrored(view: View, unsigned: Container[str] = ()) -> View:
    """The view with buying and selling exchanged, and prices negated."""
    recent, extras = view.recent, dict(vars(view))
    if book := extras.get("book"):
        extras["book"] = OthersBook(
            -book.ask_prices, book.ask_sizes, -book.bid_prices, book.bid_sizes
        )
        extras |= {name: -extras[name] for name in ("position", "shares")}
    if signals := extras.get("signals"):
        extras["signals"] = {name: x if name in unsigned else -x for name, x in signals.items()}
    return view._replace(
        **extras,
        recent=None if recent is None else recent._replace(buys=-recent.buys, rise=-recent.rise),
        inventory=-view.inventory,
        bias=-view.bias,
        exposure=-view.exposure,
        bid=view.ask._replace(best=-view.ask.best),
        ask=view.bid._replace(best=-view.bid.best),
        true_bias=None if view.true_bias is None else -view.true_bias,
    )
