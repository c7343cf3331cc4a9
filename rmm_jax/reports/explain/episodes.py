"""The episodes to trace: those that `compare` plays, or the windows that `backtest` does."""

import itertools
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rmm_jax.backtesting.days import ready_to_play
from rmm_jax.backtesting.familiarity import warn_if_seen, warn_if_unfamiliar
from rmm_jax.backtesting.recording import start_reading
from rmm_jax.backtesting.run import tape_policies
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.names import parse_rival, parse_signal
from rmm_jax.config.schema import BACKTEST_DELAY, Config
from rmm_jax.data.days import Paths
from rmm_jax.data.options import TapeOptions, checked_options
from rmm_jax.data.tape import clock
from rmm_jax.env.build import env_params
from rmm_jax.env.params import EnvParams
from rmm_jax.env.rivals import AnyRival, listed, rival_name
from rmm_jax.maker.account import Account, Contract, Fees
from rmm_jax.markets.interface import Scenario
from rmm_jax.markets.regimes import Flow
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.resolve import named_policies, names_code, record_of
from rmm_jax.support.draws import episode_key
from rmm_jax.support.errors import InputError

AnyPolicy = Policy | str | Path
_USUAL_EVENTS = 5000
_NO_KEY: Any = np.uint32(0), np.uint32(0)
_STALE = "no two-sided price follows this episode, so the PnL of its last position is a guess"
_log = logging.getLogger(__name__)


class Episode(NamedTuple):
    params: EnvParams
    key: Array
    scenario: Scenario | None
    config: Config  # in the data's own units
    fees: Fees
    money: Callable[[Any, Account], Any]  # from ticks times shares
    order: Any  # sorts the episodes by time
    when: dict[str, str]  # on a tape, its day and its start
    notes: Sequence[str]


class Source(NamedTuple):
    name: str
    policy: Policy
    setting: str  # the market, in words
    episodes: Iterator[Episode]
    rivals: Sequence[str]
    notes: list[str]  # what a reader must know of all the episodes


def usual_config(policy: AnyPolicy, on_a_tape: bool, overrides: Mapping[str, Any]) -> Config:
    """A stored policy's own. On a tape it is a backtest's, unless it was trained on real data."""
    record = record_of(policy)
    if record is None or (on_a_tape and record.config.market.kind == "santa-fe"):
        settings: dict[str, Any] = dict(BACKTEST_DELAY) if on_a_tape else {}
        if record is not None:
            settings["maker.orders"] = record.config.maker.orders
        elif isinstance(policy, Policy):
            settings["maker.orders"] = policy.orders
        return with_settings(as_config(None), {**settings, **overrides})

    for rival in record.config.market.rivals:
        if "market.rivals" not in overrides and names_code(parse_rival(rival).policy):
            raise InputError(
                f"{policy} was trained against {rival}, and a stored policy never runs code: name "
                "its rivals with --rivals"
            )
    # Which part of its own tape it played says nothing of another.
    forgotten = {"market.dates": "", "market.hours": []} if on_a_tape else {}
    return with_settings(record.config, {**forgotten, **overrides})


def simulated(
    policy: AnyPolicy,
    config: Config,
    flow: str | Flow | None,
    events: int | None,
    rivals: Sequence[AnyRival] | None,
    options: TapeOptions,
) -> Source:
    """Episodes without end. Money is for each share of a lot."""
    for option, value in options.items():
        if value is not None and option not in ("seed", "progress"):
            checked_options(config, options)  # which names a keyword that is misspelt
            raise InputError(f"{option!r} is for a tape, and none is given")
    record = record_of(policy)
    flows: Sequence[str | Flow] = ["stationary" if flow is None else flow]
    notes = []
    if flow is None and record is not None:
        flows = record.config.stage(record.stage).flows
        if own := record.parts.get("flows"):
            notes.append(_warned(f"it was trained in your own flows ({own}), and not in these"))
    events = _USUAL_EVENTS if events is None else events
    ((name, named),) = named_policies([policy], config).items()
    params = env_params(config, flows, events=events, reward=None, rivals=rivals)
    fees = jax.device_get(params.fees)
    tick_value = config.market.tick_size / int(params.market.lot)

    def money(ticks: Any, account: Account) -> Any:
        return ticks * tick_value

    def episode(index: int) -> Episode:
        key = episode_key(options.get("seed", 0), index)
        return Episode(params, key, None, config, fees, money, index, when={}, notes=())

    flow_names = " or ".join(one if isinstance(one, str) else "your own" for one in flows)
    setting = f"of {events:,} simulated events, with {flow_names} flow"
    rival_names = [rival_name(rival) for rival in listed(rivals, config)]
    if rival_names:
        setting += f", against {', '.join(rival_names)}"
    return Source(name, named, setting, map(episode, itertools.count()), rival_names, notes)


def on_tape(policy: AnyPolicy, config: Config, paths: Paths | None, options: TapeOptions) -> Source:
    """Without `paths`, the tape is the one that the settings name."""
    if config.market.kind == "recorded":
        options = _with_trainings_clock(config, options)
    if paths is None:
        paths, options = list(config.market.tape), _with_its_part_of_the_tape(config, options)
        config = replace(config, market=replace(config.market, hours=()))
        for path in config.market.tape:
            if not Path(path).exists():
                raise InputError(
                    f"the settings name the tape {path}, which does not exist here: run this in "
                    "the folder where it was trained, or give --tape and any --signal"
                )
    reading = start_reading(paths, config, options)
    ((name, named),) = tape_policies([policy], reading.config).items()
    notes = _flattery(reading)
    record = record_of(policy)
    if record is not None and record.chosen_step < 0:
        notes.append(f"nothing beat never quoting in training, so {name} never quotes")
    seconds, latency = options.get("episode_seconds", 300), options.get("latency")
    setting = "of a day on a tape" if seconds == "day" else f"of {seconds:,} s on a tape"
    if isinstance(latency, str | Path):
        setting += f", with the latency {latency}"
    return Source(name, named, setting, _windows(reading, name, named), (), notes)


def _with_trainings_clock(config: Config, options: TapeOptions) -> TapeOptions:
    """Its length of an episode and its latency, unless the options give others."""
    options = options.copy()
    if options.get("episode_seconds") is None:
        options["episode_seconds"] = config.training.episode_seconds or "day"
    if options.get("latency") is None:
        options["latency"] = config.training.latency or None
    return options


def _with_its_part_of_the_tape(config: Config, options: TapeOptions) -> TapeOptions:
    """The settings' instrument and hours, unless the options give others."""
    market, options = config.market, options.copy()
    options["symbol"] = options.get("symbol") or market.symbol or None
    if market.hours and options.get("start") is None and options.get("end") is None:
        options["start"], options["end"] = (time or None for time in market.hours)
    return options


def _windows(reading: Any, name: str, policy: Policy) -> Iterator[Episode]:
    """Those of a `Reading`, with one day in memory at a time."""
    is_first = True
    for day in reading.days():
        if not len(day.windows.starts):
            continue
        config = reading.config
        seen = warn_if_seen(name, policy, day.tape, *day.hours)
        for piece in reading.pieces(day):
            if is_first:
                warn_if_unfamiliar(name, policy, piece, config)
                is_first = False
            params, keys = ready_to_play(piece, config, reading.asked.seed)
            for window, start in enumerate(piece.starts):
                notes = [seen] if seen else []
                if piece.stale[window]:
                    notes.append(_warned(f"{piece.day} {clock(start)}: {_STALE}"))
                yield Episode(
                    params=params,
                    key=keys[window],
                    scenario=Scenario(jnp.int32(window), _NO_KEY),
                    config=config,
                    fees=Fees.of(config.maker),
                    money=Contract.of(config).money,
                    order=(day.order, start),
                    when={"day": piece.day, "start": clock(start)},
                    notes=notes,
                )


def _flattery(reading: Any) -> list[str]:
    """What makes this replay kinder than the market would have been."""
    config, notes = reading.config, []
    if reading.asked.latency is None and config.maker.delay_seconds == 0:
        notes.append("maker.delay_seconds is 0, which flatters a policy: no maker is that fast")
    for signal in map(parse_signal, config.signal.sources):
        if signal.planted:
            notes.append(f"the signal {signal.name} is planted, so it knows the future")
    return [_warned(note) for note in notes]


def _warned(text: str) -> str:
    _log.warning("%s", text)
    return text
