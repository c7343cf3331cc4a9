"""The market without a maker, recorded event by event."""

import functools
import logging
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.calibration.facts import BookTally
from rmm_jax.config.schema import Config
from rmm_jax.markets.regimes import after_market_order
from rmm_jax.markets.santa_fe.book import orders_from
from rmm_jax.markets.santa_fe.market import SantaFe
from rmm_jax.support import compiler
from rmm_jax.support.draws import Purpose, Stream, episode_key, words
from rmm_jax.support.trees import select

_log = logging.getLogger(__name__)
_IMPACT_EPISODES = 16


class Trace(NamedTuple):
    """[episodes, events]. The book is as each event left it."""

    wait: Any  # seconds since the event before
    kind: Any
    on_bid: Any
    price: Any
    change: Any  # in the number of orders at that price
    bid: Any
    ask: Any
    depths: Any  # [episodes, events, 2]: orders at the best bid and ask
    orders: Any  # in the whole book
    origin: Any  # the window's lowest price

    def buys(self) -> np.ndarray:
        """bool[market orders]: True for a buy."""
        return np.asarray(~self.on_bid[self.kind == Stream.MARKET])

    def tally(self, step: float) -> BookTally:
        """The book's statistics, with the mid sampled every `step` seconds."""
        tally = BookTally(step=step)
        for wait, bid, ask, depths in zip(self.wait, self.bid, self.ask, self.depths, strict=True):
            time = np.cumsum(wait, dtype=float)
            tally.add((ask - bid)[:-1], depths[:-1].T, wait[1:])
            grid = np.arange(time[0], time[-1], step)
            last_event = np.searchsorted(time, grid, side="right") - 1
            tally.mids.append((ask + bid)[last_event] / 2)
        return tally


def record(config: Config, flow: str, episodes: int, events: int, seed: int = 0) -> Trace:
    """Run the Santa Fe book, on episodes that neither training nor evaluation uses."""
    if config.market.value_pull or config.market.rivals:
        _warn_once()
    market = SantaFe.of(config, [flow])
    return Trace(*jax.device_get(_recorder(events)(market, seed, np.arange(episodes))))


def market_order_impact(config: Config) -> float:
    """Ticks by which the mid moves, in the long run, for each buy in excess of the sells."""
    events = min(round(400 * config.market.events_per_second / config.market.market_rate), 500_000)
    trace = record(config, "fixed:0.7", _IMPACT_EPISODES, events)
    mids = (trace.bid + trace.ask) / 2
    moved = np.sum(mids[:, -1] - mids[:, 0])
    excess_buys = np.sum(2 * trace.buys() - 1)
    return max(float(moved / excess_buys), 0.0)


@functools.cache
def _warn_once() -> None:
    _log.warning("the book is measured bare: without its informed traders and its rivals")


@functools.cache
def _recorder(events: int) -> Any:
    def episode(market: SantaFe, seed: Array, index: Array) -> Trace:
        key = words(episode_key(seed, index, Purpose.CALIBRATION))
        state = market.opened(key)

        def event(carry: Any, _: None) -> tuple[Any, Trace]:
            book, clocks, regime = carry
            book, clocks, kind, wait, outcome = market.bare_event(
                book, clocks, key, regime.buy_probability
            )
            regime = select(
                kind == Stream.MARKET,
                after_market_order(regime, market.flows, state.scenario),
                regime,
            )
            depths = jnp.stack(
                [orders_from(book, True, book.bids.best), orders_from(book, False, book.asks.best)]
            )
            row = Trace(
                wait=wait,
                kind=kind.astype(jnp.int8),
                on_bid=outcome.on_bid,
                price=outcome.price,
                change=outcome.change.astype(jnp.int8),
                bid=book.best_bid,
                ask=book.best_ask,
                depths=depths.astype(jnp.int16),
                orders=(book.bids.orders + book.asks.orders).astype(jnp.uint16),
                origin=book.origin,
            )
            return (book, clocks, regime), row

        return jax.lax.scan(event, (state.book, state.clocks, state.regime), length=events)[1]

    return compiler.jit(jax.vmap(episode, (None, None, 0)))
