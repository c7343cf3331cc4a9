"""Robust market making with deep reinforcement learning, in JAX.

The names in `__all__` are the public API (docs/library.md). Every module path below this one,
except `rmm_jax.adapters` and `rmm_jax.closed_form`, is private and may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from rmm_jax.config.loading import load_config
    from rmm_jax.config.names import HOLD, WITHDRAW
    from rmm_jax.env import observe, reset, step
    from rmm_jax.evaluation.compare import compare
    from rmm_jax.evaluation.rollout import rollout
    from rmm_jax.learning.bandit import bandit_sample, bandit_update, bandit_weights, new_bandit
    from rmm_jax.learning.c51 import c51_loss
    from rmm_jax.learning.setup import Parts, training_setup
    from rmm_jax.learning.step import train_init, train_step
    from rmm_jax.maker.account import default_reward
    from rmm_jax.maker.belief import (
        belief_model,
        belief_step,
        belief_summary,
        new_belief,
        new_run_lengths,
        run_lengths_step,
        run_lengths_summary,
    )
    from rmm_jax.maker.quoting import Quotes, quotes_from_offsets
    from rmm_jax.maker.view import Sensor, View
    from rmm_jax.markets.santa_fe.book import Event, book_step, new_book
    from rmm_jax.params import env_params, make_flow, schedule
    from rmm_jax.policies.policy import Policy, offset_policy
    from rmm_jax.policies.resolve import load_policy
    from rmm_jax.support.compiler import jit
    from rmm_jax.support.draws import episode_key
    from rmm_jax.support.errors import InputError
    from rmm_jax.training.pipeline import train

__all__ = [
    "HOLD",
    "WITHDRAW",
    "Event",
    "InputError",
    "Parts",
    "Policy",
    "Quotes",
    "Sensor",
    "View",
    "bandit_sample",
    "bandit_update",
    "bandit_weights",
    "belief_model",
    "belief_step",
    "belief_summary",
    "book_step",
    "c51_loss",
    "compare",
    "default_reward",
    "env_params",
    "episode_key",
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
]

# Loaded on first use, so that `rmm --help` does not wait for JAX.
_MODULES = (
    "errors",
    "config.names",
    "config.loading",
    "compiler",
    "market.draws",
    "market.book",
    "market.regimes",
    "maker.belief",
    "maker.view",
    "maker.quoting",
    "maker.account",
    "env",
    "params",
    "policies.policy",
    "policies.resolve",
    "evaluation.rollout",
    "evaluation.compare",
    "learning.c51",
    "learning.bandit",
    "learning.setup",
    "learning.step",
    "learning.pipeline",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            names = vars(importlib.import_module(f"{__name__}.{module}"))
            if name in names:
                return names[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
