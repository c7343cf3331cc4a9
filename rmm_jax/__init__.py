"""Robust market making with deep reinforcement learning, in JAX.

The names in `__all__` are the public API (docs/library.md). Every module path below this one,
except `rmm_jax.adapters`, `rmm_jax.closed_form` and `rmm_jax.live`, is private and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from rmm_jax.backtesting.recording import read_recording
    from rmm_jax.backtesting.replay import backtest_episode
    from rmm_jax.backtesting.run import backtest
    from rmm_jax.config.loading import load_config
    from rmm_jax.config.names import HOLD, WITHDRAW
    from rmm_jax.data.tape_frames import read_tape
    from rmm_jax.env.build import env_params
    from rmm_jax.env.episode import observe, reset, step
    from rmm_jax.evaluation.compare import compare
    from rmm_jax.evaluation.rollout import contest, rollout
    from rmm_jax.learning.bandit import bandit_sample, bandit_update, bandit_weights, new_bandit
    from rmm_jax.learning.c51 import c51_loss
    from rmm_jax.learning.interface import Learner
    from rmm_jax.learning.setup import Parts, training_setup
    from rmm_jax.learning.step import train_init, train_step
    from rmm_jax.live.export import export_policy
    from rmm_jax.maker.belief import (
        belief_model,
        belief_step,
        belief_summary,
        new_belief,
        new_run_lengths,
        run_lengths_step,
        run_lengths_summary,
    )
    from rmm_jax.maker.observer import Observer
    from rmm_jax.maker.quoting import quotes_from_offsets
    from rmm_jax.maker.rewards import Reward, default_reward
    from rmm_jax.maker.sensor import Sensor
    from rmm_jax.maker.view import View
    from rmm_jax.markets.flows import make_flow, schedule
    from rmm_jax.markets.interface import Quotes
    from rmm_jax.markets.santa_fe.book import Event, book_step, new_book
    from rmm_jax.policies.policy import Policy, offset_policy
    from rmm_jax.policies.resolve import load_policy
    from rmm_jax.reports.explain.run import explain
    from rmm_jax.support.compiler import jit
    from rmm_jax.support.draws import episode_key
    from rmm_jax.support.errors import InputError
    from rmm_jax.training.pipeline import train
    from rmm_jax.tuning.search import tune

__all__ = [
    "HOLD",
    "WITHDRAW",
    "Event",
    "InputError",
    "Learner",
    "Observer",
    "Parts",
    "Policy",
    "Quotes",
    "Reward",
    "Sensor",
    "View",
    "backtest",
    "backtest_episode",
    "bandit_sample",
    "bandit_update",
    "bandit_weights",
    "belief_model",
    "belief_step",
    "belief_summary",
    "book_step",
    "c51_loss",
    "compare",
    "contest",
    "default_reward",
    "env_params",
    "episode_key",
    "explain",
    "export_policy",
    "jit",
    "load_config",
    "load_policy",
    "make_flow",
    "new_bandit",
    "new_belief",
    "new_book",
    "new_run_lengths",
    "observe",
    "offset_policy",
    "quotes_from_offsets",
    "read_recording",
    "read_tape",
    "reset",
    "rollout",
    "run_lengths_step",
    "run_lengths_summary",
    "schedule",
    "step",
    "train",
    "train_init",
    "train_step",
    "training_setup",
    "tune",
]


_NAMES = {
    "config.loading": "load_config",
    "config.names": "HOLD WITHDRAW",
    "data.tape_frames": "read_tape",
    "env.episode": "observe reset step",
    "env.build": "env_params",
    "backtesting.recording": "read_recording",
    "backtesting.run": "backtest",
    "evaluation.compare": "compare",
    "backtesting.replay": "backtest_episode",
    "evaluation.rollout": "contest rollout",
    "learning.bandit": "bandit_sample bandit_update bandit_weights new_bandit",
    "learning.c51": "c51_loss",
    "learning.interface": "Learner",
    "learning.setup": "Parts training_setup",
    "learning.step": "train_init train_step",
    "live.export": "export_policy",
    "maker.observer": "Observer",
    "maker.rewards": "Reward default_reward",
    "maker.belief": "belief_model belief_step belief_summary new_belief"
    " new_run_lengths run_lengths_step run_lengths_summary",
    "maker.quoting": "quotes_from_offsets",
    "maker.sensor": "Sensor",
    "maker.view": "View",
    "markets.flows": "make_flow schedule",
    "markets.interface": "Quotes",
    "markets.santa_fe.book": "Event book_step new_book",
    "policies.policy": "Policy offset_policy",
    "policies.resolve": "load_policy",
    "reports.explain.run": "explain",
    "support.compiler": "jit",
    "support.draws": "episode_key",
    "support.errors": "InputError",
    "training.pipeline": "train",
    "tuning.search": "tune",
}
_MODULE_OF = {name: module for module, names in _NAMES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    """Each name loads on first use, so that `rmm --help` does not wait for JAX."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
