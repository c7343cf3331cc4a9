"""From settings to the market that they name."""

import functools
import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rmm_jax.config import schema
from rmm_jax.config.names import parse_signal
from rmm_jax.data.hours import checked_hours
from rmm_jax.data.tape import Kind
from rmm_jax.markets.fitted.market import Fitted
from rmm_jax.markets.fitted.store import load_model
from rmm_jax.markets.flows import make_flow
from rmm_jax.markets.interface import Market
from rmm_jax.markets.queue import HONEST_FILLS
from rmm_jax.markets.regimes import Flow
from rmm_jax.markets.santa_fe.market import SantaFe
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import silent

_WINDOW_SECONDS = 300
_DIGESTED = {
    "fitted": ("model", "flows", "reacts"),
    "recorded": (
        "tape",
        "heights",
        "sizes",
        "moments",
        "arrivals.cursor",
        "arrivals.may_quote",
        "windows",
        "flattery",
        "joined",
    ),
}
_log = logging.getLogger(__name__)


class _Read(NamedTuple):
    """A recorded market, and what its files showed."""

    market: Market
    spans: list[str]
    days: np.ndarray  # of each window
    config: schema.Config


def market_of(config: schema.Config, flows: Sequence[str | Flow] = ("stationary",)) -> Market:
    """A tape has its own flow, and ignores `flows`."""
    if config.market.kind == "fitted":
        return fitted_market(config, flows)
    if config.market.kind == "recorded":
        return _recorded(config).market
    return SantaFe.of(config, flows)


def fitted_market(config: schema.Config, flows: Sequence[str | Flow] = ("stationary",)) -> Fitted:
    model, notes = load_model(Path(config.market.model))
    for name, what in (("tick_size", "tick"), ("size_step", "size step")):
        fitted_with = notes.get(name, 1)
        if fitted_with != getattr(config.market, name):
            raise InputError(f"{config.market.model} was fitted with a {what} of {fitted_with:g}")
    price, maker = notes.get("usual_price"), config.maker
    if price is None and (maker.fee_bps or maker.taker_fee_bps):
        _log.warning(
            "%s does not record its instrument's price, so fees in basis points come to almost "
            "nothing there: fit it again, or give the fees in ticks",
            config.market.model,
        )
    return Fitted(
        model=jax.device_put(model),
        flows=tuple(make_flow(flow, config) for flow in flows),
        reacts=jnp.bool_(config.market.reacts),
        lot=jnp.int32(config.lot),
        usual_price=None if price is None else jnp.float32(price),
        orders=config.maker.orders,
    )


def in_its_units(config: schema.Config) -> schema.Config:
    """With the tick, size step and lot that a recorded market's files show, if they were unset."""
    return _recorded(config).config if config.market.kind == "recorded" else config


def data_behind(config: schema.Config) -> tuple[str, ...]:
    """All the real order flow that these settings and their market come from."""
    spans: Sequence[str] = ()
    if config.market.kind == "fitted":
        _, notes = load_model(Path(config.market.model))
        spans = notes["seen"]
    if config.market.kind == "recorded":
        spans = _recorded(config).spans
    return tuple(dict.fromkeys((*config.market.seen, *spans)))


def day_of_each_family(config: schema.Config) -> np.ndarray | None:
    """None for a simulation, which has no days."""
    return _recorded(config).days if config.market.kind == "recorded" else None


def contents(config: schema.Config) -> str:
    """A digest of the files behind the market, wherever they now are; empty if it has none."""
    if config.market.kind == "santa-fe":
        return ""
    digest = hashlib.sha256()
    market: Any = market_of(config)
    # Stored runs hold this digest, so it covers the same fields in every release.
    if config.market.kind == "recorded":
        tape = market.tape
        kind = np.where(tape.halt, Kind.CLEAR, tape.kind).astype(np.int32)
        market = replace(market, tape=tape._replace(kind=kind, halt=None))
    for leaf in jax.tree.leaves(attrgetter(*_DIGESTED[config.market.kind])(market)):
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()[:16]


def _recorded(config: schema.Config) -> _Read:
    what_is_read = schema.Config(config.market, maker=config.maker, signal=config.signal)
    # A unit that is unset equals its default, so only its type tells the cache that it differs.
    units = config.market.tick_size, config.market.size_step, config.maker.lot_size
    read = _read(what_is_read, (_stamps(config), tuple(map(type, units))))
    return read._replace(config=replace(config, market=read.config.market, maker=read.config.maker))


@functools.lru_cache(maxsize=1)
def _read(config: schema.Config, stamps: object) -> _Read:
    # The readers take a second to load, which the other markets need not wait for.
    from rmm_jax.data.options import Asked
    from rmm_jax.markets.recorded.days import Reading
    from rmm_jax.markets.recorded.layout import recorded_market

    market = config.market
    start, end = market.hours or (None, None)
    hours = checked_hours(start, end, _WINDOW_SECONDS)
    reading = Reading(market.tape, Asked(config, hours, market.symbol or None, {}, 0, silent))
    pieces, spans = reading.everything()
    played = recorded_market(pieces, reading.config, HONEST_FILLS, training=True)
    days = np.array([piece.day for piece in pieces for _ in piece.starts])
    return _Read(jax.device_put(played), spans, days, reading.config)


def _stamps(config: schema.Config) -> object:
    """Changes when a file does, so that a tape is read once but never goes stale."""
    names = list(config.market.tape)
    for text in config.signal.sources:
        source = parse_signal(text).source
        without_column = source.rpartition(":")[0]
        names += [name for name in (source, without_column) if name]
    files = [file for name in names for file in (Path(name), *Path(name).rglob("*"))]
    return tuple((file.resolve(), file.stat().st_mtime_ns) for file in files if file.exists())
