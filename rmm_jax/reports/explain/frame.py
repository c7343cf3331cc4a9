"""An episode's decisions as the columns of a frame: what was seen, done, and earned."""

from typing import Any

import numpy as np
import polars as pl

from rmm_jax.maker.account import closing_cost, marked
from rmm_jax.maker.view import View
from rmm_jax.policies.agent import Agent
from rmm_jax.policies.policy import Policy
from rmm_jax.reports.explain import scores
from rmm_jax.reports.explain.decision import SIDES, Ladder, front
from rmm_jax.reports.explain.episodes import Episode
from rmm_jax.reports.explain.inputs import lots_ahead, observed_fields
from rmm_jax.reports.explain.trace import Decisions
from rmm_jax.support.wide import real

Columns = dict[str, Any]
_OF_THE_BOOK = r"^(best_bid|best_ask|spread|(bid|ask)(_\d+)?(_offset)?)$"


def frame_of(policy: Policy, episode: Episode, decisions: Decisions) -> pl.DataFrame:
    """Prices are in currency, offsets in ticks, and sizes in lots."""
    columns = {
        **episode.when,
        "decision": np.arange(len(decisions.seconds)),
        "seconds": decisions.seconds,
        **_seen(episode, decisions),
        **_asked(episode, decisions),
        **_outcome(episode, decisions),
    }
    if isinstance(policy.act, Agent) and decisions.response.scores is not None:
        agent, scored = policy.act, decisions.response.scores
        columns["state_value"] = scored.state_value
        columns["action"] = scores.chosen(agent, scored)
        for label, values in scores.by_label(agent, scored).items():
            columns[f"{agent.score_name}:{label}"] = values
    # Rounding takes off the dust of a product with the tick, and adding zero a negative zero.
    doubles = pl.col(pl.Float64).round(15).round_sig_figs(12) + 0.0
    frame = pl.DataFrame(columns).with_columns(doubles).fill_nan(None)
    return frame.with_columns(pl.when(pl.Series(decisions.has_a_book)).then(pl.col(_OF_THE_BOOK)))


def _seen(episode: Episode, decisions: Decisions) -> Columns:
    view, tick = decisions.situation.view, episode.config.market.tick_size
    columns = {
        "best_bid": tick * (view.bid.best - front(view.bid, "lead")),
        "best_ask": tick * (view.ask.best + front(view.ask, "lead")),
        "spread": view.spread,
        "inventory": np.append(0, decisions.account.inventory[:-1]) / _lot(episode),
        "bias": decisions.bias,
    }
    if not episode.when:
        columns["true_bias"] = decisions.true_bias
    for name in SIDES:
        side = getattr(view, name)
        columns[f"{name}_depth"] = side.depths[:, 0]
        columns[f"{name}_queue"] = lots_ahead(side)
    for name, values in getattr(view, "signals", {}).items():
        columns[f"signal:{name}"] = np.where(view.has_signal[name], values, np.nan)
    for name in observed_fields(view):
        values = getattr(view, name)
        if isinstance(values, np.ndarray) and values.ndim == 1:
            columns[f"observer:{name}"] = values
    return columns


def _asked(episode: Episode, decisions: Decisions) -> Columns:
    view, response = decisions.situation.view, decisions.response
    tick, lot = episode.config.market.tick_size, _lot(episode)
    columns = {}
    for name, sign in SIDES.items():
        ladder: Ladder = getattr(response, name)
        offsets = behind_the_others(view, name, ladder)
        prices = getattr(view, name).best[:, None] - sign * ladder.offsets.astype(float)
        for place in range(offsets.shape[1]):
            order = name if place == 0 else f"{name}_{place + 1}"
            shares = ladder.shares[:, place]
            columns[order] = np.where(shares > 0, tick * prices[:, place], np.nan)
            columns[f"{order}_offset"] = offsets[:, place]
            columns[f"{order}_size"] = shares / lot
    return columns | {"take": response.take / lot}


def behind_the_others(view: View, name: str, ladder: Ladder) -> np.ndarray:
    """float[decisions, orders]: ticks behind everyone else's best price; NaN for no order."""
    offsets = ladder.offsets - front(getattr(view, name), "lead")[:, None]
    return np.where(ladder.shares > 0, offsets, np.nan)


def _outcome(episode: Episode, decisions: Decisions) -> Columns:
    """Up to the next decision. Only the last PnL bears the cost of closing."""
    account, status, lot = decisions.account, decisions.status, _lot(episode)
    traded = np.diff(real(account.fills), prepend=0)
    gained = np.diff(account.inventory, prepend=0)
    closing = closing_cost(account, status.twice_mid, status.exit_spread, episode.fees)
    ticks = marked(account, status.twice_mid) - episode.fees.paid(account)
    return {
        "bought": (traded + gained) / 2 / lot,
        "sold": (traded - gained) / 2 / lot,
        "taken": np.diff(real(account.taken), prepend=0) / lot,
        "pnl": episode.money(ticks - np.where(decisions.last, closing, 0), account),
    }


def _lot(episode: Episode) -> int:
    return int(episode.params.market.lot)
