"""Three Poisson clocks, each with its own stream, so that policies meet the same order flow.

No product here is followed by a sum. Compilers fuse such a pair into one rounding in some
programs and not in others, and an episode would then depend on the program that runs it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rmm_jax.markets.santa_fe.book import Event
from rmm_jax.support.backends import materialise
from rmm_jax.support.draws import Stream, Words, draw, exponential, uniform


class Clock(NamedTuple):
    left: Array
    fired: Array  # events so far


class Clocks(NamedTuple):
    limit: Clock  # seconds left
    market: Clock  # seconds left
    cancel: Clock  # what is left of a unit exponential, used up at the current rate


class Pace(NamedTuple):
    limit_wait: Array  # mean seconds between limit orders
    market_wait: Array
    cancellations: Array  # a second, at this moment


def new_clocks(key: Words, pace: Pace) -> Clocks:
    scales = (pace.limit_wait, pace.market_wait, jnp.float32(1))
    waits = (exponential(draw(key, kind, -1)[1]) * scale for kind, scale in enumerate(scales))
    return Clocks(*(Clock(wait, jnp.int32(0)) for wait in waits))


def upcoming(clocks: Clocks, pace: Pace) -> tuple[Array, Array]:
    """The kind of the next event and the seconds until it."""
    limit, market = clocks.limit.left, clocks.market.left
    cancel = clocks.cancel.left / pace.cancellations
    kind = jnp.where(limit <= market, jnp.int32(Stream.LIMIT), jnp.int32(Stream.MARKET))
    wait = jnp.minimum(limit, market)
    return jnp.where(cancel < wait, jnp.int32(Stream.CANCEL), kind), jnp.minimum(cancel, wait)


def tick(
    clocks: Clocks, key: Words, pace: Pace, kind: Array, seconds: Array, buy_probability: Array
) -> tuple[Clocks, Event]:
    """Let `seconds` pass, then fire the clock of `kind`, unless that is NO_EVENT."""
    limit, market, cancel = clocks
    is_market = kind == Stream.MARKET
    index = jnp.where(kind == Stream.LIMIT, limit.fired, cancel.fired)
    marks, waits = draw(key, kind, jnp.where(is_market, market.fired, index))
    marks, fresh = materialise((marks, exponential(waits)))
    pick = uniform(marks)
    buy = jnp.where(is_market, pick < buy_probability, (marks & 1) == 1)

    def ticked(clock: Clock, stream: Stream, if_fired: Array, if_not: Array) -> Clock:
        fires = kind == stream
        return Clock(jnp.where(fires, if_fired, if_not), clock.fired + fires)

    unused = (cancel.left / pace.cancellations - seconds) * pace.cancellations
    clocks = Clocks(
        ticked(limit, Stream.LIMIT, fresh * pace.limit_wait, limit.left - seconds),
        ticked(market, Stream.MARKET, fresh * pace.market_wait, market.left - seconds),
        ticked(cancel, Stream.CANCEL, fresh, jnp.where(seconds > 0, unused, cancel.left)),
    )
    return clocks, Event(kind, buy, pick)
