"""Whether a tape looks anything like a network's training, or is even part of it."""

import functools
import logging
import re
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rmm_jax.config import schema
from rmm_jax.data.identity import overlap
from rmm_jax.data.tape import ASK, BID, Tape, clock
from rmm_jax.env import episode as env
from rmm_jax.env.params import in_market
from rmm_jax.markets.build import market_of
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import Piece, cursors_at
from rmm_jax.policies.policy import Policy
from rmm_jax.support import compiler
from rmm_jax.support.draws import Purpose, episode_key
from rmm_jax.support.errors import InputError

_BOOKS, _DAYS = 256, 5
_FAR = 2  # times beyond the middle 98% of training
_log = logging.getLogger(__name__)


def warn_if_unfamiliar(name: str, policy: Policy, piece: Piece, config: schema.Config) -> None:
    home = policy.origin.market
    if home is None:
        return
    try:
        trained_spreads, trained_depths = _books(_lately(home), config.lot * home.size_step)
    except InputError:  # the files of its market are not at hand
        return
    times = schedule_of(piece, config.maker)
    rows = piece.events.shown[cursors_at(piece.time, times.decision[times.real])]
    spreads = -piece.heights[rows, ASK, 0] - piece.heights[rows, BID, 0]
    depths = np.ceil(piece.sizes[rows, :, 0] / config.lot)
    _warn_if_far(name, "spread", "ticks", spreads, trained_spreads)
    _warn_if_far(name, "depth at the best prices", "lots", depths, trained_depths)


def _lately(market: schema.Market) -> schema.Market:
    """Of a long tape only its last days, or every backtest would read and hold them all again."""
    dates = sorted(set(re.findall(r"\d{4}-\d\d-\d\d", " ".join(market.seen))))
    if market.kind != "recorded" or len(dates) <= _DAYS:
        return market
    return replace(market, dates=f"{dates[-_DAYS]}:{dates[-1]}")


def _warn_if_far(name: str, what: str, unit: str, on_tape: np.ndarray, trained: np.ndarray) -> None:
    low, high = np.quantile(trained, [0.01, 0.99])
    usual = np.median(on_tape)
    if not low / _FAR <= usual <= high * _FAR:
        warning = (
            f"{name} was trained on a {what} of {low:.0f} to {high:.0f} {unit}, and this tape's is "
            f"usually {usual:.0f}: its quotes there are guesses"
        )
        _log.warning("%s", warning)


def warn_if_seen(name: str, policy: Policy, tape: Tape, start: float, end: float) -> str:
    """Gives the warning, if the policy came from some of these hours of the tape."""
    home = policy.origin.market
    shared = None if home is None else overlap(home.seen, tape, start, end)
    if shared is None:
        return ""
    first, last = shared
    warning = (
        f"{name} came from this very data ({tape.label}, {clock(first)} to "
        f"{clock(last)}), so its result there is no test"
    )
    _log.warning("%s", warning)
    return warning


@functools.cache
def _books(market: schema.Market, lot_size: float) -> Any:
    """The spread, and the depth at the best bid, of some books of that market."""
    config = schema.Config(market, maker=schema.Maker(lot_size=lot_size))
    params = in_market(market_of(config), config, events=1, discount=None, reward=None)

    def book(params: Any, index: Any) -> Any:
        view = env.observe(env.reset(episode_key(0, index, Purpose.CALIBRATION), params), params)
        return view.spread, view.bid.depths[0]

    return jax.device_get(compiler.jit(jax.vmap(book, (None, 0)))(params, np.arange(_BOOKS)))
