"""The keywords that say which part of some files to read, and how. Each is declared once."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

from rmm_jax.config.checks import require_whole
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.schema import BACKTEST_DELAY, MAX_SEED, Config, Unset
from rmm_jax.data.frames import is_frame
from rmm_jax.data.hours import Clock, Hours, checked_hours
from rmm_jax.data.time_tables import FRAME
from rmm_jax.support.errors import InputError, suggestion
from rmm_jax.support.progress import Progress, silent

_log = logging.getLogger(__name__)


class TapeOptions(TypedDict, total=False):
    """What `backtest`, `tune`, `read_recording` and `read_tape` all take."""

    start: Clock  # on the tape's clock; the open, unless given
    end: Clock
    episode_seconds: int | str  # or "day"; 300 unless given
    symbol: str | None  # SYMBOL or VENUE:SYMBOL
    dates: str | None  # FIRST[:LAST]
    columns: Mapping[str, str] | str | None  # a table's columns, by their roles
    holds: Mapping[Any, str] | Sequence[str] | str | None  # what a file holds, by its name
    zone: str | None  # of times that name none
    signals: Mapping[str, Any] | None  # by name: a frame, a series, "FILE[:COLUMN]" or "planted:IC"
    latency: Any  # in place of maker.delay_seconds: a frame, "FILE[:COLUMN]" or "feed[:TIMES]"
    seed: int
    progress: Progress


class Asked(NamedTuple):
    """The options, checked. Those that are also settings have gone into `config`."""

    config: Config
    hours: Hours
    symbol: str | None
    frames: dict[str, Any]  # the signals that were given as frames, by name
    seed: int
    progress: Progress
    latency: Any = None


def checked_options(config: Config | str | Path | None, options: TapeOptions) -> Asked:
    for keyword in options:
        if keyword not in TapeOptions.__annotations__:
            advice = suggestion(keyword, TapeOptions.__annotations__)
            raise TypeError(f"unexpected keyword argument {keyword!r}; {advice}")
    seed = options.get("seed", 0)
    require_whole("the seed", seed, 0, MAX_SEED)

    # The presets have no delay, which would flatter a backtest that names no settings.
    settings: dict[str, object] = {} if config else dict(BACKTEST_DELAY)
    config = as_config(config)
    given = {
        "market.dates": options.get("dates"),
        "market.columns": _as_entries(options.get("columns")),
        "market.holds": _as_entries(options.get("holds")),
        "market.zone": options.get("zone"),
    }
    settings |= {key: value for key, value in given.items() if value is not None}
    frames: dict[str, Any] = {}
    if signals := options.get("signals"):
        settings["signal.sources"], frames = _signal_sources(config, signals)
    if config.maker.lot_value and not isinstance(config.maker.lot_size, Unset):
        _log.warning("maker.lot_size is not used, since maker.lot_value is set")
    return Asked(
        config=with_settings(config, settings),
        hours=_hours(config, options),
        symbol=options.get("symbol"),
        frames=frames,
        seed=seed,
        progress=options.get("progress", silent),
        latency=options.get("latency"),
    )


def _as_entries(named: Any) -> Any:
    """A mapping as the KEY=VALUE entries that a setting holds."""
    if isinstance(named, Mapping):
        return [f"{key}={value}" for key, value in named.items()]
    return named


def _signal_sources(config: Config, signals: Mapping[str, Any]) -> tuple[list[str], dict[str, Any]]:
    """The setting `signal.sources` with these signals in it, and those of them that are frames."""
    if not isinstance(signals, Mapping):
        raise InputError('give the signals by name, as in signals={"alpha": frame}')
    sources = [s for s in config.signal.sources if s.partition("=")[0].strip() not in signals]
    frames = {}
    for name, signal in signals.items():
        if isinstance(signal, str | Path):
            sources.append(f"{name}={signal}")
        elif is_frame(signal):
            sources.append(f"{name}={FRAME}")
            frames[name] = signal
        else:
            raise InputError(f"the signal {name} is neither a path nor a frame or a series")
    return sources, frames


def _hours(config: Config, options: TapeOptions) -> Hours:
    """The hours that were asked for, or else the configuration's."""
    start, end = options.get("start"), options.get("end")
    if config.market.hours:
        first, last = config.market.hours
        configured = f"market.hours ({first or 'the open'} to {last or 'the close'})"
        if start is not None or end is not None:
            _log.info("%s is not used, since --from or --to is given", configured)
        elif config.market.seen:
            _log.info("%s is not used, since it is what a calibration has seen", configured)
        else:
            _log.info("playing %s", configured)
            start, end = first or None, last or None
    return checked_hours(start, end, options.get("episode_seconds", 300))
