"""Presets, TOML files and overrides."""

import json
import os
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import tomli_w

from rmm_jax.config.checks import check_together, checked
from rmm_jax.config.names import parse_signal
from rmm_jax.config.schema import FILE_SETTINGS, Config, Unset
from rmm_jax.support.errors import InputError, suggestion
from rmm_jax.support.files import read_text, write_atomically

FORMAT_VERSION = 1
PACKAGE = Path(__file__).resolve().parents[1]


def bundled(folder: str) -> Path:
    """A top-level folder of the checkout, which the wheel carries inside the package."""
    return PACKAGE / folder if (PACKAGE / folder).is_dir() else PACKAGE.parent / folder


def presets() -> list[str]:
    return sorted(path.stem for path in bundled("configs").glob("*.toml"))


def load_config(
    source: str | Path = "default", overrides: Mapping[str, Any] | None = None
) -> Config:
    """A preset or a TOML file, with overrides such as `{"market.levels": 100}`."""
    return with_settings(Config(), {**_read(str(source), Path(), ()), **flatten(overrides or {})})


def as_config(config: Config | str | Path | None) -> Config:
    """Settings, given as themselves, as a preset or a file, or not at all."""
    return config if isinstance(config, Config) else load_config(config or "default")


def save_config(path: Path, config: Config, home: Path | None = None) -> None:
    """Everything in which `config` differs from `default`. The file may move on to `home`."""
    usual = asdict(load_config())

    def is_set(value: Any, default: Any) -> bool:
        return bool(value != default or isinstance(value, Unset) != isinstance(default, Unset))

    tables = {
        table: {name: x for name, x in settings.items() if is_set(x, usual[table][name])}
        for table, settings in asdict(config).items()
    }
    for key in FILE_SETTINGS:
        table, name = key.split(".")
        if name in tables[table]:
            tables[table][name] = _each_path(
                key, tables[table][name], lambda p: _seen_from(home or path.parent, p)
            )
    document = {"format_version": FORMAT_VERSION, "extends": "default"}
    write_atomically(path, tomli_w.dumps(document | {name: t for name, t in tables.items() if t}))


def with_settings(config: Config, settings: Mapping[str, Any]) -> Config:
    """A checked copy of `config` with some settings changed; keys are dotted or nested."""
    known = flatten(asdict(config))
    for key, value in flatten(settings).items():
        if key not in known:
            raise InputError(f"unknown setting {key!r}; {_nearest(key, list(known))}")
        table, name = key.split(".")
        section = getattr(config, table)
        spec = next(spec for spec in fields(section) if spec.name == name)
        section = replace(section, **{name: checked(key, value, spec)})
        config = replace(config, **{table: section})
    check_together(config)
    return config


def flatten(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str:
    """What `theirs` has otherwise, in words; empty if nothing."""
    here, there = (json.loads(json.dumps(flatten(settings))) for settings in (ours, theirs))
    changed = [key for key in {**here, **there} if here.get(key) != there.get(key)]
    words = [f"{key} was {there.get(key)}, now {here.get(key)}" for key in changed]
    return "; ".join(words[:4] + [f"and {len(words) - 4} more"] * (len(words) > 4))


def parse_override(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML or else bare text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"write the override {text!r} as KEY=VALUE")
    for spelling in (value, value.lower(), f"0{value}"):
        try:
            return key, tomllib.loads(f"value = {spelling}")["value"]
        except tomllib.TOMLDecodeError:
            continue
    return key, value


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\xa0", " ")
    if not text.strip():
        raise InputError(f"{path} is empty")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    version = document.pop("format_version", FORMAT_VERSION)
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: format_version must be a whole number, not {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version!r}; upgrade rmm_jax to read it")
    return document


def _read(source: str, folder: Path, children: tuple[Path, ...]) -> dict[str, Any]:
    path = bundled("configs") / f"{source}.toml" if source in presets() else folder / source
    if not path.exists() or path.is_dir():
        raise InputError(f"no preset or file {source!r}; {suggestion(source, presets())}")
    if path.resolve() in children:
        raise InputError(f"{path} extends itself")
    document = read_toml(path)
    parent = document.pop("extends", None if source == "default" else "default")
    inherited = (
        {} if parent is None else _read(str(parent), path.parent, (*children, path.resolve()))
    )
    own = flatten(document)
    for key in own.keys() & FILE_SETTINGS:
        own[key] = _each_path(key, own[key], lambda name: str(path.parent / name))
    return inherited | own


def _each_path(key: str, value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, list | tuple):
        return [_each_path(key, item, change) for item in value]
    if key == "signal.sources" and isinstance(value, str):
        name, source, planted = parse_signal(value)
        return value if planted else f"{name}={change(source)}"
    return change(value) if value and isinstance(value, str) else value


def _seen_from(folder: Path, name: str) -> str:
    """A relative path stays relative, so that a project's folder can move."""
    if Path(name).is_absolute():
        return name
    return Path(os.path.relpath(Path(name).resolve(), folder.resolve())).as_posix()


def _nearest(key: str, known: list[str]) -> str:
    table, _, name = key.rpartition(".")
    elsewhere = [other for other in known if other.endswith(f".{name}")]
    beside = [other for other in known if other.startswith(f"{table}.")]
    if elsewhere:
        return f"did you mean {elsewhere[0]!r}?"
    return suggestion(key, beside or [*known, "extends"])
