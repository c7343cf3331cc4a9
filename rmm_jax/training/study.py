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


class Evaluation(NamedTuple):
    """One of the study's `[[tests]]`."""

    flow: str
    events: int
    episodes: int


@dataclass(frozen=True)
class StudyVariant:
    """One of the study's `[variants]`, at one point of its `[grid]`."""

    name: str
    source: str  # a preset or a file
    stage: str
    settings: dict[str, Any]  # that override the source
    seeds: list[int]
    config: Config

    @property
    def slug(self) -> str:
        """Its folder's name."""
        return re.sub(r"[^\w.=+-]+", "-", self.name).strip("-.") or "variant"

    def command(self, seed: int, devices: int) -> str:
        """The `rmm train` that gives the same policy."""
        words = ["rmm", "train", "--stage", self.stage, "--config", self.source]
        words += ["--seed", str(seed)]
        for key, value in self.settings.items():
            words += ["--set", f"{key}={json.dumps(value)}"]
        return shlex.join([*words, "--devices", str(devices)])


class Study(NamedTuple):
    name: str
    variants: list[StudyVariant]
    evaluations: list[Evaluation]

    @property
    def runs(self) -> int:
        return sum(len(variant.seeds) for variant in self.variants)


def read_study(path: Path) -> Study:
    document = read_toml(path)
    for key in document:
        if key not in _KEYS:
            raise InputError(f"{path}: unknown key {key!r}; {suggestion(key, _KEYS)}")
    try:
        evaluations = [Evaluation(**evaluation) for evaluation in document.get("tests", [])]
        study = Study(path.stem, _variants(document, path.parent), evaluations)
        _check(study)
    except (TypeError, AttributeError, InputError) as error:
        raise InputError(f"{path}: {error}") from None
    return study


def _variants(document: dict[str, Any], folder: Path) -> list[StudyVariant]:
    points = _grid_points(flatten(document.get("grid", {})))
    common = flatten(document.get("settings", {}))
    variants = []
    for name, changes in document.get("variants", {"": {}}).items():
        for point in points:
            settings = common | flatten(changes) | point
            # A variant or the grid may also change these three, which are not settings.
            source = settings.pop("config", document.get("config", "default"))
            stage = settings.pop("stage", document.get("stage", "C"))
            seeds = settings.pop("seeds", document.get("seeds", [0]))
            if source not in presets():
                source = str(folder / source)
            place = " ".join(f"{key}={value}" for key, value in point.items())
            label = f"{name} {place}".strip() or "base"
            config = load_config(source, settings)
            variants.append(StudyVariant(label, source, stage, settings, seeds, config))
    return variants


def _grid_points(axes: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the axes' values. It stops just past the limit on runs."""
    if not all(isinstance(values, list) and values for values in axes.values()):
        raise InputError("each entry of [grid] must list its values")
    combinations = itertools.islice(itertools.product(*axes.values()), MAX_RUNS + 1)
    return [dict(zip(axes, values, strict=True)) for values in combinations]


def _check(study: Study) -> None:
    if not study.evaluations:
        raise InputError("it needs at least one of [[tests]], with flow, events and episodes")
    require_whole("the number of runs", study.runs, 1, MAX_RUNS)
    if len({variant.slug.lower() for variant in study.variants}) < len(study.variants):
        raise InputError("two variants would share a folder; rename one")
    for variant in study.variants:
        if variant.stage not in STAGES:
            raise InputError(f"the stage must be A, B or C, not {variant.stage!r}")
        if len(set(variant.seeds)) < len(variant.seeds):
            raise InputError("a seed is listed twice")
        for seed in variant.seeds:
            require_whole("a seed", seed, 0, MAX_SEED)
    for evaluation in study.evaluations:
        parse_flow(evaluation.flow)
        require_whole("events", evaluation.events, 1, MAX_EVENTS)
        require_whole("episodes", evaluation.episodes, 1, MAX_EPISODES)
