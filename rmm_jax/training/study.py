"""A study's file: which settings to train, with which seeds, and how to test them."""

import itertools
import json
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import flatten, load_config, presets, read_toml
from rmm_jax.config.names import parse_flow
from rmm_jax.config.schema import MAX_EPISODES, MAX_EVENTS, MAX_RUNS, MAX_SEED, STAGES, Config
from rmm_jax.support.errors import InputError, suggestion

_KEYS = ("config", "stage", "seeds", "settings", "variants", "grid", "tests")


class Trial(NamedTuple):
    flow: str
    events: int
    episodes: int


@dataclass(frozen=True)
class Variant:
    name: str
    source: str
    stage: str
    settings: dict[str, Any]
    seeds: list[int]
    config: Config

    @property
    def slug(self) -> str:
        return re.sub(r"[^\w.=+-]+", "-", self.name).strip("-.") or "variant"

    def command(self, seed: int, devices: int) -> str:
        """The `rmm train` that gives the same policy."""
        words = [
            "rmm",
            "train",
            "--stage",
            self.stage,
            "--config",
            self.source,
            "--seed",
            str(seed),
        ]
        for key, value in self.settings.items():
            words += ["--set", f"{key}={json.dumps(value)}"]
        return shlex.join([*words, "--devices", str(devices)])


class Study(NamedTuple):
    name: str
    variants: list[Variant]
    trials: list[Trial]


def read_study(path: Path) -> Study:
    document = read_toml(path)
    for key in document.keys() - set(_KEYS):
        raise InputError(f"{path}: unknown key {key!r}; {suggestion(key, _KEYS)}")
    try:
        trials = [Trial(**trial) for trial in document.get("tests", [])]
        study = Study(path.stem, _variants(document, path.parent), trials)
        _check(study)
    except (TypeError, AttributeError, InputError) as error:
        raise InputError(f"{path}: {error}") from None
    return study


def _variants(document: dict[str, Any], folder: Path) -> list[Variant]:
    axes = flatten(document.get("grid", {}))
    if not all(isinstance(values, list) and values for values in axes.values()):
        raise InputError("each entry of [grid] must list its values")
    points = [
        dict(zip(axes, values, strict=True))
        for values in itertools.islice(itertools.product(*axes.values()), MAX_RUNS + 1)
    ]
    variants = []
    for (name, own), point in itertools.product(document.get("variants", {"": {}}).items(), points):
        settings = flatten(document.get("settings", {})) | flatten(own) | point
        source, stage, seeds = (
            settings.pop(key, document.get(key, default))
            for key, default in (("config", "default"), ("stage", "C"), ("seeds", [0]))
        )
        source = source if source in presets() else str(folder / source)
        label = " ".join([name, *(f"{key}={value}" for key, value in point.items())]).strip()
        variants.append(
            Variant(label or "base", source, stage, settings, seeds, load_config(source, settings))
        )
    return variants


def _check(study: Study) -> None:
    if not study.trials:
        raise InputError("it needs at least one of [[tests]], with flow, events and episodes")
    require_whole("the number of runs", sum(len(v.seeds) for v in study.variants), 1, MAX_RUNS)
    if len({variant.slug.lower() for variant in study.variants}) < len(study.variants):
        raise InputError("two variants would share a folder; rename one")
    for variant in study.variants:
        if variant.stage not in STAGES:
            raise InputError(f"the stage must be A, B or C, not {variant.stage!r}")
        if len(set(variant.seeds)) < len(variant.seeds):
            raise InputError("a seed is listed twice")
        for seed in variant.seeds:
            require_whole("a seed", seed, 0, MAX_SEED)
    for trial in study.trials:
        parse_flow(trial.flow)
        require_whole("events", trial.events, 1, MAX_EVENTS)
        require_whole("episodes", trial.episodes, 1, MAX_EPISODES)
