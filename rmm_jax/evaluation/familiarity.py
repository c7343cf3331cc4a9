"""Whether a tape looks anything like the market in which a network was trained."""

import functools
import logging
from typing import Any

import jax
import numpy as np

from rmm_jax.config import schema
from rmm_jax.data.tape import ASK, BID
from rmm_jax.env import episode as env
from rmm_jax.env.params import env_params
from rmm_jax.markets.recorded.windows import Piece
from rmm_jax.policies.policy import Policy
from rmm_jax.support import compiler
from rmm_jax.support.draws import Purpose, episode_key

_BOOKS = 256
_FAR = 2  # times beyond the middle 98% of training
_log = logging.getLogger(__name__)


def warn_if_unfamiliar(name: str, policy: Policy, piece: Piece, maker: schema.Maker) -> None:
    home = getattr(policy.act, "home", None)
    if home is None:
        return
    rows = piece.events.shown[piece.moments(maker).decision.ravel()]
    on_tape = {
        ("spread", "ticks"): -piece.heights[rows, ASK, 0] - piece.heights[rows, BID, 0],
        ("depth at the best prices", "lots"): np.ceil(piece.sizes[rows, :, 0] / maker.lot_size),
    }
    for ((what, unit), values), trained in zip(on_tape.items(), _books(home), strict=True):
        (low, high), usual = np.quantile(trained, [0.01, 0.99]), np.median(values)
        if not low / _FAR <= usual <= high * _FAR:
            _log.warning(
                "%s was trained on a %s of %.0f to %.0f %s, and this tape's is usually %.0f: its "
                "quotes there are guesses",
                *(name, what, low, high, unit, usual),
            )


@functools.cache
def _books(market: schema.Market) -> Any:
    """The spread, and the depth at the best bid, of some books of that market."""
    params = env_params(schema.Config(market=market), reward=None)

    def book(params: Any, index: Any) -> Any:
        view = env.observe(env.reset(episode_key(0, index, Purpose.CALIBRATION), params), params)
        return view.spread, view.bid.depths[0]

    return jax.device_get(compiler.jit(jax.vmap(book, (None, 0)))(params, np.arange(_BOOKS)))
