"""From settings to the market that they name."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from rmm_jax.config import schema
from rmm_jax.config.names import parse_move, parse_signal
from rmm_jax.data.tape import Kind
from rmm_jax.markets.fitted.market import Fitted
from rmm_jax.markets.fitted.store import load_model
from rmm_jax.markets.flows import make_flow
from rmm_jax.markets.interface import Market
from rmm_jax.markets.regimes import Flow
from rmm_jax.markets.santa_fe.market import SantaFe
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress, silent

if TYPE_CHECKING:
    from rmm_jax.markets.recorded.held import HeldTape, Stretch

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
_last_read: dict[object, "HeldTape"] = {}
_log = logging.getLogger(__name__)


def market_of(config: schema.Config, flows: Sequence[str | Flow] = ("stationary",)) -> Market:
    """A tape has its own flow, and ignores `flows`."""
    if config.market.kind == "fitted":
        return fitted_market(config, flows)
    if config.market.kind == "recorded":
        return _recorded(config).played.market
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


def tape_market(config: schema.Config, progress: Progress) -> Market:
    """As `market_of` a tape, showing how far the reading is."""
    return _recorded(config, progress).played.market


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
    return _recorded(config).played.days if config.market.kind == "recorded" else None


def held_out_of(config: schema.Config) -> "Stretch | None":
    """The last episodes of a tape, if `training.held_out` keeps some from its market."""
    return _recorded(config).held_out if config.market.kind == "recorded" else None


def contents(config: schema.Config) -> str:
    """A digest of the files behind the market, wherever they now are; empty if it has none."""
    if config.market.kind == "santa-fe":
        return ""
    markets = [market_of(config)]
    if held_out := held_out_of(config):
        markets.append(held_out.market)
    digest = hashlib.sha256()
    for market in markets:
        for leaf in _digested(market, config.market.kind):
            digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()[:16]


def _digested(market: Any, kind: str) -> list[Any]:
    """Stored runs hold the digest, so it covers the same fields in every release."""
    if kind == "recorded":
        tape = market.tape
        events = np.where(tape.halt, Kind.CLEAR, tape.kind).astype(np.int32)
        market = replace(market, tape=tape._replace(kind=events, halt=None))
    return jax.tree.leaves(attrgetter(*_DIGESTED[kind])(market))


def _recorded(config: schema.Config, progress: Progress = silent) -> "HeldTape":
    training = schema.Training(
        episode_seconds=config.training.episode_seconds,
        latency=config.training.latency,
        held_out=config.training.held_out,
    )
    what_is_read = schema.Config(
        config.market, maker=config.maker, training=training, signal=config.signal
    )
    # A unit that is unset equals its default, so only its type tells the cache that it differs.
    units = config.market.tick_size, config.market.size_step, config.maker.lot_size
    key = what_is_read, _stamps(config), tuple(map(type, units))
    read = _last_read.get(key)
    if read is None:
        # The readers take a second to load, which the other markets need not wait for.
        from rmm_jax.markets.recorded.held import hold_tape

        _last_read.clear()  # first, so that two tapes are never held at once
        read = _last_read[key] = hold_tape(what_is_read, progress)
    return read._replace(config=replace(config, market=read.config.market, maker=read.config.maker))


def _stamps(config: schema.Config) -> object:
    """Changes when a file does, so that a tape is read once but never goes stale."""
    names = list(config.market.tape)
    sources = [parse_signal(text).source for text in config.signal.sources]
    for move in filter(None, map(parse_move, sources)):
        names += [move.path, move.path.rpartition("@")[0] or move.path]
    for source in (*sources, config.training.latency):
        without_column = source.rpartition(":")[0]
        names += [name for name in (source, without_column) if name]
    files = [file for name in names for file in (Path(name), *Path(name).rglob("*"))]
    return tuple((file.resolve(), file.stat().st_mtime_ns) for file in files if file.exists())
