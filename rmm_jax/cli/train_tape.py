"""What `rmm train --tape` does before the training, and says after it."""

import argparse
import datetime
import json
import logging
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rmm_jax.cli.output import print_json, print_text, progress
from rmm_jax.cli.parser import overrides_of
from rmm_jax.config.checks import warn_of_idle_settings
from rmm_jax.config.loading import flatten, save_config, with_settings
from rmm_jax.config.names import parse_dates
from rmm_jax.config.schema import STAGES, Config
from rmm_jax.data.hours import checked_hours
from rmm_jax.evaluation.tables import with_error
from rmm_jax.policies.record import NEVER_QUOTING, read_record
from rmm_jax.policies.resolve import policy_folder
from rmm_jax.support import devices
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import read_csv, require_writable
from rmm_jax.training.stage import BEST_NETWORK, SELECTION

if TYPE_CHECKING:
    from rmm_jax.calibration.tape import Prepared

_HELD_OUT = 0.25
_STORED = "tape.toml"
_NO_TEST = "the policy of --init came from some of the held-out hours, so they are no test of it"
_FLAGS = {
    "start": "--from",
    "end": "--to",
    "episode_seconds": "--episode-seconds",
    "symbol": "--symbol",
    "latency": "--latency",
}
_log = logging.getLogger(__name__)


def prepare(arguments: argparse.Namespace) -> "Prepared | None":
    """Reads the tape, and tells what it makes of it. None if there is no --tape."""
    if arguments.paths is None:
        for name, flag in _FLAGS.items():
            if getattr(arguments, name) is not None:
                raise InputError(f"{flag} needs --tape")
        return None
    # The readers take a second to load, which the other markets need not wait for.
    from rmm_jax.calibration.tape import prepare_tape

    require_writable(arguments.out)
    start = None
    if arguments.init is not None:
        start = read_record(policy_folder(arguments.init, arguments.config)).config
    inherited = {} if start is None else _network_of(start, arguments)
    config = with_settings(arguments.config, inherited | _from_flags(arguments))
    warn_of_idle_settings(config, "recorded")
    named = arguments.named_settings | inherited.keys()
    prepared = prepare_tape(config, named, () if start is None else start.market.seen, progress)
    _announce(prepared, arguments.stage)
    return prepared


def _announce(prepared: "Prepared", stage: str) -> None:
    scales, maker = prepared.scales, prepared.config.maker
    delay = prepared.config.training.latency or f"{1000 * maker.delay_seconds:g} ms"
    _log.info(
        "the maker has lots of %g, a delay of %s, and a fee of %g ticks and %g basis points",
        maker.lot_size,
        delay,
        maker.fee,
        maker.fee_bps,
    )
    _log.info(
        "the episodes to train on have %.3g events a second and a spread of %.3g ticks, and the "
        "mid moves %.3g ticks in %d decisions. From that:",
        scales.events_a_second,
        scales.spread,
        scales.move,
        scales.markout,
    )
    later_stages = STAGES[STAGES.index(stage) + 1 :]
    settings = flatten(asdict(prepared.config))
    for key, of_the_data in sorted((prepared.recipe | prepared.overruled).items()):
        if key.split(".")[0] in later_stages:
            continue
        text = json.dumps(settings[key])
        if key in prepared.overruled and text != json.dumps(of_the_data):
            text += f" (as given; this data would give {json.dumps(of_the_data)})"
        _log.info("  %s = %s", key, text)
    if prepared.held_out:
        _log.info("training does not play %s", prepared.held_out)
    if prepared.start_knows_held_out:
        _log.warning("%s", _NO_TEST)


def conclude(
    prepared: "Prepared", arguments: argparse.Namespace, folders: dict[str, str], judged: list[str]
) -> None:
    """`folders` has every stage's by name, and `judged` names those to backtest."""
    if not devices.is_leader():
        return
    stored = arguments.out / _STORED
    save_config(stored, prepared.config)
    verdicts = {}
    if prepared.held_out and prepared.config.training.keep == "best":
        verdicts = {name: _verdict(Path(folder)) for name, folder in folders.items()}
    command = judging_command(prepared, stored, [folders[name] for name in judged])
    if arguments.json:
        about = {"config": str(stored), "recipe": prepared.recipe, "held_out": verdicts}
        print_json({"stages": folders, "tests": [], **about, "judge": command})
        return
    if verdicts:
        print_text(f"Chosen on {prepared.held_out}, which training did not play:")
    if verdicts and prepared.start_knows_held_out:
        print_text(f"  But {_NO_TEST}.")
    for name, verdict in verdicts.items():
        print_text(f"  {name}: {verdict['verdict']}")
    later = "later data"
    if prepared.later_from and prepared.days > 1:
        later = "each day's later hours (days after the last would be a stricter test)"
    print_text(f"The settings are in {stored}. Judge the result on {later}:\n  {command}")


def _network_of(start: Config, arguments: argparse.Namespace) -> dict[str, Any]:
    """The weights of --init only fit the actions and the network that they were trained in."""
    _log.info("agent.* comes from %s; signals are scaled to this data", arguments.init)
    settings = flatten({"agent": asdict(start.agent)})
    settings["training.learner"] = start.training.learner
    return {key: value for key, value in settings.items() if key not in arguments.named_settings}


def _from_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    overrides = overrides_of(arguments)
    if overrides.get("market.kind", "recorded") != "recorded" or "market.tape" in overrides:
        raise InputError("--tape sets market.kind and market.tape, so give one or the other")
    settings: dict[str, Any] = {
        "market.kind": "recorded",
        "market.tape": [str(path) for path in arguments.paths],
    }
    if "training.held_out" not in arguments.named_settings:
        settings["training.held_out"] = _HELD_OUT
    if arguments.start is not None or arguments.end is not None:
        checked_hours(arguments.start, arguments.end, "day")
        settings["market.hours"] = [arguments.start or "", arguments.end or ""]
    elif arguments.config.market.hours:
        _log.info("playing the configuration's market.hours")
    if arguments.episode_seconds is not None:
        seconds = checked_hours(None, None, arguments.episode_seconds).episode_seconds
        settings["training.episode_seconds"] = seconds or 0
    if arguments.symbol is not None:
        settings["market.symbol"] = arguments.symbol
    if arguments.latency is not None:
        settings["training.latency"] = arguments.latency
    return settings


def _verdict(folder: Path) -> dict[str, Any]:
    """Of the best network. It comes from the stage's files, so a finished stage gives it too."""
    rows = read_csv(folder / SELECTION)
    networks = [row for row in rows if row["step"] != NEVER_QUOTING]
    best = networks[0]
    pnl, error = best["pnl"], None if best["pnl_sem"] == "" else best["pnl_sem"]
    made = f"{with_error(pnl, error)} an episode"
    if pnl > 0:
        text = f"step {best['step']:,.0f} makes {made}. As the best of {len(networks)}, "
        text += "that is flattered"
        if error is None or pnl < 2 * error:
            text += ", and it may be luck: it is not two standard errors above never quoting"
    else:
        text = "nothing beats never quoting. The best network "
        text += f"makes {made}" if best["shares_traded"] else "does not trade"
        if not best["chosen"]:
            text += f", so {folder} never quotes; that network is in {folder / BEST_NETWORK}"
        elif best["shares_traded"]:
            text += f", and {folder} holds it all the same, since its first action is to trade"
    return {
        "beats_never_quoting": pnl > 0,
        "pnl": pnl,
        "sem": error,
        "episodes": int(best["episodes"]),
        "shares_traded": best["shares_traded"],
        "verdict": f"{text}.",
    }


def judging_command(prepared: "Prepared", stored: Path, folders: list[str]) -> str:
    config = prepared.config
    words = ["rmm", "evaluate", "backtest", *_later_data(config, prepared.later_from)]
    if config.market.symbol:
        words += ["--symbol", config.market.symbol]
    if config.signal.sources:
        words += ["--signal", *config.signal.sources]
    if config.training.latency:
        words += ["--latency", config.training.latency]
    if config.training.episode_seconds != Config().training.episode_seconds:
        words += ["--episode-seconds", str(config.training.episode_seconds or "day")]
    return shlex.join([*words, "--config", str(stored), "--policy", *folders, "at-best"])


def _later_data(config: Config, later_from: str) -> list[str]:
    """The rest of each day, or else the days after those given, or else files yet to come."""
    market = config.market
    if later_from:
        return [*market.tape, "--from", later_from]
    hours = []
    for flag, time in zip(("--from", "--to"), market.hours, strict=False):
        if time:
            hours += [flag, time]
    dates = parse_dates(market.dates)
    if dates is None:
        return ["LATER_FILES", *hours]
    last = min(datetime.date.fromisoformat(dates[1]), datetime.date(9999, 12, 30))
    return [*market.tape, "--dates", f"{last + datetime.timedelta(1)}:9999-12-31", *hours]
