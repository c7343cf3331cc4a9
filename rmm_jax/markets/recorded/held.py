"""A tape held in memory for training: the windows that it plays, and the later ones held out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from rmm_jax.config.schema import Config
from rmm_jax.data.hours import Hours, checked_hours
from rmm_jax.data.options import Asked
from rmm_jax.markets.queue import HONEST_FILLS
from rmm_jax.markets.recorded.days import Reading
from rmm_jax.markets.recorded.layout import recorded_market
from rmm_jax.markets.recorded.market import Recorded
from rmm_jax.markets.recorded.windows import Piece
from rmm_jax.support.errors import InputError
from rmm_jax.support.progress import Progress


class Stretch(NamedTuple):
    """Consecutive windows, as a market."""

    market: Recorded
    days: np.ndarray  # of each window


class HeldTape(NamedTuple):
    played: Stretch
    held_out: Stretch | None
    spans: list[str]  # of each day, as in `market.seen`
    config: Config  # in the data's own units


def hold_tape(config: Config, progress: Progress) -> HeldTape:
    reading = Reading(config.market.tape, as_asked(config, progress))
    pieces, spans = reading.everything()
    windows = sum(len(piece.starts) for piece in pieces)
    earlier, later = _cut(pieces, windows - count_held_out(windows, config))
    held_out = _stretch(later, reading.config) if later else None
    return HeldTape(_stretch(earlier, reading.config), held_out, spans, reading.config)


def as_asked(config: Config, progress: Progress) -> Asked:
    """The settings that name a tape for training, in the form that a backtest's flags take."""
    symbol, latency = config.market.symbol or None, config.training.latency or None
    return Asked(config, _hours(config), symbol, {}, 0, progress, latency)


def count_held_out(windows: int, config: Config) -> int:
    share = config.training.held_out
    if not share:
        return 0
    if windows < 2:
        raise InputError(
            "the data has one episode, and it takes two: one to train on, and a later one to "
            "choose the weights on. Give more hours or days, or a shorter --episode-seconds"
        )
    return min(math.ceil(round(share * windows, 9)), windows - 1)


def _hours(config: Config) -> Hours:
    start, end = config.market.hours or ("", "")
    return checked_hours(start or None, end or None, config.training.episode_seconds or "day")


def _cut(pieces: Sequence[Piece], windows: int) -> tuple[list[Piece], list[Piece]]:
    """The first so many windows, and the rest. A piece that has some of each is in both."""
    earlier, later = [], []
    for piece in pieces:
        if windows > 0:
            earlier.append(_with_windows(piece, slice(None, windows)))
        if windows < len(piece.starts):
            later.append(_with_windows(piece, slice(max(windows, 0), None)))
        windows -= len(piece.starts)
    return earlier, later


def _with_windows(piece: Piece, kept: slice) -> Piece:
    return replace(
        piece, starts=piece.starts[kept], closing=piece.closing[kept], stale=piece.stale[kept]
    )


def _stretch(pieces: list[Piece], config: Config) -> Stretch:
    days = np.array([piece.day for piece in pieces for _ in piece.starts])
    market = recorded_market(pieces, config, HONEST_FILLS, training=True)
    return Stretch(jax.device_put(market), days)
