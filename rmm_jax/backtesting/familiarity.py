"""Whether a tape looks anything like a network's training, or is even part of it."""

import functools
import logging
from typing import Any

import jax
import numpy as np

from rmm_jax.config import schema
from rmm_jax.data.identity import overlap
from rmm_jax.data.tape import ASK, BID, Tape, clock
from rmm_jax.env import episode as env
from rmm_jax.env.build import env_params
from rmm_jax.markets.recorded.schedule import schedule_of
from rmm_jax.markets.recorded.windows import Piece, cursors_at
from rmm_jax.policies.policy import Policy
from rmm_jax.support import compiler
from rmm_jax.support.draws import Purpose, episode_key
from rmm_jax.support.errors import InputError

_BOOKS = 256
_FAR = 2  # times beyond the middle 98% of training
_log = logging.getLogger(__name__)


def warn_if_unfamiliar(name: str, policy: Policy, piece: Piece, config: schema.Config) -> None:
    home = policy.origin.market
    try:
        books = None if home is None else _books(home, config.lot * home.size_step)
    except InputError:  # the files of its market are not at hand
        books = None
    if books is None:
        return
    times = schedule_of(piece, config.maker)
    rows = piece.events.shown[cursors_at(piece.time, times.decision[times.real])]
    on_tape = {
        ("spread", "ticks"): -piece.heights[rows, ASK, 0] - piece.heights[rows, BID, 0],
        ("depth at the best prices", "lots"): np.ceil(piece.sizes[rows, :, 0] / config.lot),
    }
    for ((what, unit), values), trained in zip(on_tape.items(), books, strict=True):
        (low, high), usual = np.quantile(trained, [0.01, 0.99]), np.median(values)
        if not low / _FAR <= usual <= high * _FAR:
            _log.warning(
                "%s was trained on a %s of %.0f to %.0f %s, and this tape's is usually %.0f: its "
                "quotes there are guesses",
                *(name, what, low, high, unit, usual),
            )


def warn_if_seen(name: str, policy: Policy, tape: Tape, start: float, end: float) -> str:
    """Gives the warning, if the policy came from some of these hours of the tape."""
    home = policy.origin.market
    shared = None if home is None else overlap(home.seen, tape, start, end)
    if shared is None:
        return ""
    warning = (
        f"{name} came from this very data ({tape.label}, {clock(shared[0])} to "
        f"{clock(shared[1])}), so its result there is no test"
    )
    _log.warning("%s", warning)
    return warning


@functools.cache
def _books(market: schema.Market, lot_size: float) -> Any:
    """The spread, and the depth at the best bid, of some books of that market."""
    counts = market.kind in schema.ONLY_IN["maker.lot_size"]  # or it would be warned of as idle
    maker = schema.Maker(lot_size=lot_size) if counts else schema.Maker()
    params = env_params(schema.Config(market, maker=maker), reward=None)

    def book(params: Any, index: Any) -> Any:
        view = env.observe(env.reset(episode_key(0, index, Purpose.CALIBRATION), params), params)
        return view.spread, view.bid.depths[0]

    return jax.device_get(compiler.jit(jax.vmap(book, (None, 0)))(params, np.arange(_BOOKS)))
