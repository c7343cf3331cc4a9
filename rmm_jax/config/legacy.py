"""Defaults that have changed, so that what was stored under the old ones keeps its meaning.

Each set of defaults has a number, and a run records the one that it began with.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from rmm_jax.config.loading import flatten, with_settings
from rmm_jax.config.schema import Config, Unset

DEFAULTS = 3
# Older runs did not store what was unset. With these values it almost always was.
_SELDOM_SET = {"maker.taker_fee": 0, "maker.taker_fee_bps": 0, "market.depth": 16}


class _Change(NamedTuple):
    since: int  # the first set of defaults that has `new`
    key: str
    old: Any  # for a setting that did not exist, the value that behaves as before
    new: Any
    only_in_a_preset: bool = False


_CHANGES = (
    _Change(2, "A.steps", 30_000, 20_000),
    _Change(2, "agent.leak", 0.0, 0.1),
    _Change(2, "agent.atoms", 32, 16),
    _Change(2, "agent.standardise", False, True),
    _Change(2, "training.mean_weight", 0.0, 1500.0),
    _Change(2, "training.action_gap", 0.0, 0.6),
    _Change(2, "training.validations", 20, 10),
    _Change(2, "training.keep", "last", "best"),
    _Change(2, "training.selection_rounds", 16, 2, only_in_a_preset=True),
    _Change(2, "training.validation_episodes", 32, 16, only_in_a_preset=True),
    _Change(2, "training.episode_events", 500, 200, only_in_a_preset=True),
    _Change(2, "B.relearn", False, True),
    _Change(2, "C.n_step", 3, 4),
    _Change(2, "bandit.sharpness", (0.0, 0.5), (0.0, 1.5)),
    _Change(2, "bandit.uniform_share", (1.0, 0.5), (1.0, 0.2)),
    _Change(2, "bandit.ramp", 0.5, 0.25),
    _Change(3, "bandit.harder", 1.0, 1.5),
    _Change(3, "C.learning_rate", 5e-4, 2.5e-4),
)


def unset_in(config: Config) -> list[str]:
    """The settings left to follow others, or the data, which JSON cannot tell from their values."""
    return [key for key, value in flatten(asdict(config)).items() if isinstance(value, Unset)]


def stored_config(
    settings: Mapping[str, Any], defaults: int, unset: Sequence[str] | None = None
) -> Config:
    """The settings of a stored run. Any that it lacks take their old behaviour."""
    stored = flatten(settings)
    if unset is None:
        unset = [key for key, usual in _SELDOM_SET.items() if stored.get(key) == usual]
    given = {key: value for key, value in stored.items() if key not in unset}
    return with_settings(Config(), _former_defaults(defaults) | given)


def with_old_defaults(config: Config, stored: Config, defaults: int, table: str = "") -> Config:
    """`config`, but with a stored run's values where the two differ only by a changed default.

    `defaults` is the stored run's set. Only settings whose names start with `table` are changed.
    """
    asked_for, trained_with = flatten(asdict(config)), flatten(asdict(stored))
    kept = {}
    for change in _CHANGES:
        applies = change.since > defaults and change.key.startswith(table)
        if applies and (trained_with[change.key], asked_for[change.key]) == (
            change.old,
            change.new,
        ):
            kept[change.key] = change.old
    return with_settings(config, kept)


def _former_defaults(defaults: int) -> dict[str, Any]:
    """The values, in the set numbered `defaults`, of the settings that have changed since."""
    former = {}
    for change in reversed(_CHANGES):  # so that the oldest value wins, if one changed twice
        if change.since > defaults and not change.only_in_a_preset:
            former[change.key] = change.old
    return former
