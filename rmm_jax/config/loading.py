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
from rmm_jax.config.names import parse_move, parse_rival, parse_signal
from rmm_jax.config.schema import FILE_SETTINGS, Config, Unset
from rmm_jax.support.errors import InputError, suggestion
from rmm_jax.support.files import read_text, write_atomically

FORMAT_VERSION = 1
PACKAGE = Path(__file__).resolve().parents[1]
_WITH_PATHS = (*FILE_SETTINGS, "market.rivals")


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


def load_portfolio_config(
    source: str | Path, overrides: Mapping[str, Any]
) -> tuple[Config, dict[str, dict[str, Any]]]:
    """As `load_config`, and apart from that the settings such as `bac.maker.fee`, by instrument."""
    general, own = split_settings({**_read(str(source), Path(), ()), **flatten(overrides)})
    return with_settings(Config(), general), own


def split_settings(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Those for all instruments, and those for one. A name may itself have dots, as BRK.B does."""
    general: dict[str, Any] = {}
    own: dict[str, dict[str, Any]] = {}
    for key, value in flatten(settings).items():
        *name, table, setting = key.split(".") if key.count(".") > 1 else ("", key)
        if name:
            own.setdefault(".".join(name), {})[f"{table}.{setting}"] = value
        else:
            general[key] = value
    return general, own


def for_instrument(config: Config, own: Mapping[str, Any]) -> Config:
    """With one instrument's own settings. Its own lot stands, though the others' are in money."""
    if "maker.lot_size" in own and own.get("maker.lot_value"):
        raise InputError("both maker.lot_size and maker.lot_value are set; give one of them")
    by_size = {"maker.lot_value": 0} if "maker.lot_size" in own else {}
    return with_settings(config, {**by_size, **own})


def named_in(source: str) -> set[str]:
    """The settings that a preset or a file spells out, itself or in those that it extends."""
    return set(_read(source, Path(), ()))


def as_config(config: Config | str | Path | None) -> Config:
    """Settings, given as themselves, as a preset or a file, or not at all."""
    return config if isinstance(config, Config) else load_config(config or "default")


def save_config(path: Path, config: Config, home: Path | None = None) -> None:
    """Write the settings in which `config` differs from the preset `default`.

    Paths are written relative to `home`, the folder in which the file will end up.
    """
    folder = home or path.parent
    defaults = flatten(asdict(load_config()))
    document: dict[str, Any] = {"format_version": FORMAT_VERSION, "extends": "default"}
    for key, value in flatten(asdict(config)).items():
        if _is_default(value, defaults[key]):
            continue
        if key in _WITH_PATHS:
            value = _each_path(key, value, lambda file: _seen_from(folder, file))
        table, name = key.split(".")
        document.setdefault(table, {})[name] = value
    write_atomically(path, tomli_w.dumps(document))


def _is_default(value: Any, default: Any) -> bool:
    """A value that the user set is kept even if it equals an `Unset` default."""
    return bool(value == default) and isinstance(value, Unset) == isinstance(default, Unset)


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


def in_full(config: Config) -> str:
    """A text that differs for any two settings that may behave differently."""
    settings = flatten(asdict(config)).items()
    return repr([(key, value, isinstance(value, Unset)) for key, value in settings])


def differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str:
    """How `ours` has changed from `theirs`, in words; empty if it has not."""
    # Stored settings have been through JSON, which turns tuples into lists.
    now = json.loads(json.dumps(flatten(ours)))
    then = json.loads(json.dumps(flatten(theirs)))
    changes = [
        f"{key} was {then.get(key)}, now {now.get(key)}"
        for key in now | then
        if now.get(key) != then.get(key)
    ]
    shown, hidden = changes[:4], changes[4:]
    if hidden:
        shown.append(f"and {len(hidden)} more")
    return "; ".join(shown)


def parse_override(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML or else bare text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"write the override {text!r} as KEY=VALUE")
    # TOML has no "True" or ".5", but does have "true" and "0.5".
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
    """A file's dotted settings, over those that it extends. `children` extend this file."""
    path = bundled("configs") / f"{source}.toml" if source in presets() else folder / source
    if not path.exists() or path.is_dir():
        raise InputError(f"no preset or file {source!r}; {suggestion(source, presets())}")
    if path.resolve() in children:
        raise InputError(f"{path} extends itself")
    document = read_toml(path)
    parent = document.pop("extends", None if source == "default" else "default")
    inherited = {}
    if parent is not None:
        inherited = _read(str(parent), path.parent, (*children, path.resolve()))
    settings = flatten(document)
    for key, value in settings.items():
        setting = ".".join(key.split(".")[-2:])  # without any instrument's name
        if setting in _WITH_PATHS:
            settings[key] = _each_path(setting, value, lambda file: str(path.parent / file))
    return inherited | settings


def _each_path(key: str, value: Any, change: Callable[[str], str]) -> Any:
    """The value of the setting `key`, with `change` applied to every path in it."""
    if isinstance(value, list | tuple):
        return [_each_path(key, item, change) for item in value]
    if key == "signal.sources" and isinstance(value, str):
        signal = parse_signal(value)
        if signal.planted or signal.noise is not None:
            return value
        if move := parse_move(signal.source):
            return f"{signal.name}=move:{change(move.path)}:{move.seconds!r}"
        return f"{signal.name}={change(signal.source)}"
    if key == "market.rivals" and isinstance(value, str):
        return _with_folder_changed(value, change)
    if key == "training.latency" and str(value).partition(":")[0] == "feed":
        return value
    return change(value) if value and isinstance(value, str) else value


def _with_folder_changed(rival: str, change: Callable[[str], str]) -> str:
    """A rival is a folder if its name has a slash, and is not a ladder of offsets."""
    policy = parse_rival(rival).policy
    if "/" not in policy or policy.startswith("offset:"):
        return rival
    return f"{change(policy)}/{rival.strip().removeprefix(policy)}"


def _seen_from(folder: Path, name: str) -> str:
    """A relative path stays relative, so that a project's folder can move."""
    if Path(name).is_absolute():
        return name
    return Path(os.path.relpath(Path(name).resolve(), folder.resolve())).as_posix()


def _nearest(key: str, known: list[str]) -> str:
    """A hint for an unknown setting: its name in another table, or a like name in its table."""
    table, _, name = key.rpartition(".")
    elsewhere = [other for other in known if other.endswith(f".{name}")]
    beside = [other for other in known if other.startswith(f"{table}.")]
    if elsewhere:
        return f"did you mean {elsewhere[0]!r}?"
    return suggestion(key, beside or [*known, "extends"])
