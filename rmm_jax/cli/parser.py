"""The commands and their flags. Imports no JAX, so that `--help` is instant."""

import argparse
import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from rmm_jax import __version__
from rmm_jax.config.loading import parse_override, presets
from rmm_jax.config.schema import KERNELS, LEARNERS, STAGES
from rmm_jax.support.errors import InputError

_POLICIES = (
    "at-best, never-trade, offset:BID,ASK, glft:GAMMA, as:GAMMA, fair:NAME=X,…, A, B, C, best, "
    "allround, allround-ppo, ladder, contested, a stage's folder or module:function"
)
_FLOWS = "stationary, fixed:P, regime:TAU, random, correlated, pareto:ALPHA or replay:PATH"
_TOGETHER = "the most runs at once (4 for each core, 16 for each card)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="rmm", description="Robust market making with deep reinforcement learning."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _train(commands)
    _grid(commands)
    _inspect(commands)
    _tune(commands)
    _export(commands)
    _explain(commands)
    _evaluate(
        _group(commands, "evaluate", "compare policies, backtest them, or reproduce the paper")
    )
    _calibrate(_group(commands, "calibrate", "fit GLFT, or a market to real order flow"))
    return parser.parse_args(_dotted_flags_as_set(words))


def overrides_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings that the flags change."""
    overrides = dict(map(parse_override, arguments.set))
    if getattr(arguments, "signal", None):
        overrides["signal.sources"] = arguments.signal
    if getattr(arguments, "rivals", None):
        overrides["market.rivals"] = arguments.rivals
    if getattr(arguments, "learner", None):
        overrides["training.learner"] = arguments.learner
    for flag in ("columns", "holds"):  # each may be given several times
        if getattr(arguments, flag, None):
            overrides[f"market.{flag}"] = getattr(arguments, flag)
    return overrides


def _train(commands: Any) -> None:
    purpose = "train a stage, after those before it"
    add = _command(commands, "train", "train.run", purpose, config="", cluster=True)
    add(
        "--stage",
        required=True,
        choices=STAGES,
        help="A: stationary flow; B: regimes; C: the bandit",
    )
    add("--learner", choices=LEARNERS, help="sets training.learner (rainbow)")
    add("--seed", type=int, help="default: 0")
    add("--seeds", nargs="+", metavar="0-7", help="train these together, each into OUT/seed-N")
    add("--together", type=int, metavar="N", help=_TOGETHER)
    add("--out", type=Path, default=Path("runs/default"), help="default: %(default)s")
    add("--init", metavar="POLICY", help="start from these weights, and skip the earlier stages")
    add("--resume", action="store_true", help="go on from the last checkpoint")
    _rivals_flag(add)
    add("--no-summary", action="store_true", help="skip the closing comparison with the baselines")
    _optional_tape_flags(add, "train on real order flow, with settings that suit it")


def _grid(commands: Any) -> None:
    add = _command(
        commands,
        "grid",
        "train.run_grid",
        "train and test settings × seeds, skipping what is finished",
        config=None,
    )
    add("study", type=Path, metavar="STUDY.toml")
    add("--out", type=Path, default=Path("runs/grid"), help="default: %(default)s")
    add("--results", type=Path, metavar="FILE.csv", help="default: OUT/STUDY/results.csv")
    add("--together", type=int, metavar="N", help=f"{_TOGETHER}; 1 gives each run all devices")


def _evaluate(commands: Any) -> None:
    add = _command(
        commands, "compare", "evaluate.run_compare", "policies on paired episodes", cluster=True
    )
    add("--flow", default="stationary", help=_FLOWS)
    _episode_flags(add)
    add = _command(commands, "sweep", "evaluate.run_sweep", "policies against p or τ", cluster=True)
    add("--p", nargs="+", type=float, help="fixed buy probabilities")
    add("--tau", nargs="+", type=float, help="mean regime lengths")
    _episode_flags(add)
    add = _command(commands, "backtest", "backtest.run", "policies on real order flow", config="")
    _backtest_flags(add)
    _portfolio_flags(add)
    add("--policy", nargs="+", action="extend", required=True, metavar="P", help=_POLICIES)
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="write report.html, and episodes, fills and orders as CSV",
    )
    add("--no-report", action="store_true", help="use --out only to --resume, in flat memory")
    add = _command(
        commands,
        "paper",
        "evaluate.run_paper",
        "every study of the paper, as a report",
        config="published",
    )
    add("--out", type=Path, required=True, metavar="DIR")
    add("--run", type=Path, metavar="DIR", help="use this run's A, B and C, not the shipped ones")
    add("--only", nargs="+", metavar="NAME", help="run only these studies")
    add("--quick", action="store_true", help="fewer and shorter episodes")
    add("--seed", type=int, default=0)


def _calibrate(commands: Any) -> None:
    add = _command(commands, "glft", "calibrate.run_glft", "GLFT's A, κ and σ for a market")
    add("--seed", type=int, default=0)
    add("--out", type=Path, metavar="FILE.toml", help="write a configuration with them")
    add = _command(commands, "market", "market.run", "a generator fitted to real order flow")
    _tape_flags(add)
    add("--from", dest="start", metavar="HH:MM[:SS]", help="the fit's start (the open)")
    add("--to", dest="end", metavar="HH:MM[:SS]", help="its end (three quarters of the way)")
    add("--until", metavar="HH:MM[:SS]", help="the end of what is held out (the close)")
    add("--seed", type=int, default=0)
    add("--out", type=Path, required=True, metavar="FILE.toml", help="also FILE.market, FILE.html")
    for vendor in ("lobster", "databento"):  # either reads both vendors' files
        add = _command(
            commands, vendor, "calibrate.run_stock", "the Santa Fe book's rates for a stock"
        )
        _tape_flags(add)
        add("--trim-minutes", type=float, default=60, help="left out at each end of the day (60)")
        add("--out", type=Path, metavar="FILE.toml", help="write a configuration, and its fit")


def _tune(commands: Any) -> None:
    add = _command(
        commands, "tune", "tune.run", "tune a rule on a tape, walking forward", config=""
    )
    _backtest_flags(add)
    _portfolio_flags(add)
    add("--policy", default="fair", metavar="P", help="fair[:FIXED=1,…] or module:name (fair)")
    add("--search", nargs="+", action="extend", required=True, metavar="NAME=LOW:HIGH")
    add("--folds", type=int, default=4, help="default: %(default)s")
    add("--trials", type=int, default=512, help="candidates in each fold (%(default)s)")
    add("--out", type=Path, metavar="DIR", help="write report.html, tuning.json and trials.csv")


def _export(commands: Any) -> None:
    add = _command(commands, "export", "export.run", "write a policy as ONNX", config=None)
    add("policy", metavar="POLICY", help=_POLICIES)
    add("--out", type=Path, required=True, metavar="DIR", help="for policy.onnx and policy.json")
    usual = "what it was trained with, and else the default"
    add("--config", dest="settings", metavar="CONFIG", help=f"for its clock and cap ({usual})")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="override a setting")
    add("--signal", nargs="+", action="extend", default=[], metavar="NAME", help="that it reads")


def _explain(commands: Any) -> None:
    purpose = "show what a policy does, and which inputs make it do so"
    add = _command(commands, "explain", "explain.run", purpose, config=None)
    add("policy", metavar="POLICY", help=_POLICIES)
    add("--out", type=Path, metavar="DIR", help="write report.html, and every decision as CSV")
    usual = "what it was trained with, and else the default"
    add("--config", dest="settings", metavar="CONFIG", help=f"a preset or a TOML file ({usual})")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="override a setting")
    add("--episodes", type=int, help="default: up to 500, or 50,000 decisions")
    add("--show", type=int, default=0, metavar="N", help="the episode that the page shows (0)")
    add("--seed", type=int, default=0)
    add("--flow", help=f"{_FLOWS} (those that it was trained in, and else stationary)")
    add("--events", type=int, help="in each simulated episode (5000)")
    _rivals_flag(add)
    _optional_tape_flags(add, "play real order flow (any tape that it was trained on)")


def _inspect(commands: Any) -> None:
    purpose = "show what some files hold, and what is wrong with them"
    add = _command(commands, "inspect", "inspect.run", purpose, config="")
    _tape_flags(add)
    _hours_flags(add)
    add("--out", type=Path, metavar="DIR", help="write report.html")


def _backtest_flags(add: Any) -> None:
    _tape_flags(add)
    _signal_flag(add)
    _hours_flags(add)
    _latency_flag(add)
    add("--seed", type=int, default=0, help="for whatever is drawn at random")


def _latency_flag(add: Any) -> None:
    add("--latency", metavar="FILE[:COLUMN]", help="a delay that varies; or feed[:TIMES]")


def _portfolio_flags(add: Any) -> None:
    add("--workers", type=int, metavar="N", help="on this machine (default: one for each core)")
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler's, or local:N to start N workers")
    add("--resume", action="store_true", help="keep finished work in --out, and go on from it")


def _optional_tape_flags(add: Any, purpose: str) -> None:
    add("--tape", dest="paths", nargs="+", action="extend", type=Path, metavar="PATH", help=purpose)
    _reading_flags(add)
    _signal_flag(add)
    _hours_flags(add, episode_seconds=None)
    _latency_flag(add)


def _signal_flag(add: Any) -> None:
    purpose = (
        "a forecast to join to the tape. NAME=move:PATH[@SYMBOL][:SECONDS] is another "
        "instrument's return, and NAME=planted:IC an informed reference"
    )
    add("--signal", nargs="+", action="extend", metavar="NAME=FILE[:COLUMN]", help=purpose)


def _tape_flags(add: Any) -> None:
    add("paths", nargs="+", type=Path, metavar="PATH", help="files, folders or archives")
    _reading_flags(add)


def _reading_flags(add: Any) -> None:
    add("--symbol", metavar="[VENUE:]SYMBOL", help="the instrument, if the files hold several")
    purpose = "a table's columns, where their names do not tell"
    add("--columns", action="append", metavar="time=ts,…", help=purpose)
    purpose = "what a file holds: book, trades, both, quotes, changes or nothing"
    add("--holds", nargs="+", action="extend", metavar="FILE=KIND", help=purpose)
    for name, example, purpose in (
        ("dates", "FIRST[:LAST]", "only these days, as YYYY-MM-DD"),
        ("zone", "America/New_York", "of times that name none"),
    ):
        as_setting = functools.partial("market.{}={!r}".format, name)
        add(
            f"--{name}", dest="set", action="append", type=as_setting, metavar=example, help=purpose
        )


def _hours_flags(add: Any, episode_seconds: int | None = 300) -> None:
    add("--from", dest="start", metavar="HH:MM[:SS]", help="on the file's clock (the open)")
    add("--to", dest="end", metavar="HH:MM[:SS]", help="up to 24:00 (the close)")
    add(
        "--episode-seconds",
        type=_seconds,
        default=episode_seconds,
        metavar="N",
        help="or day (300)",
    )


def _seconds(text: str) -> int | str:
    return int(text) if re.fullmatch(r"\s*-?\d+\s*", text) else text


def _rivals_flag(add: Any) -> None:
    purpose = "makers that share the book: any policy or self, with a delay and a share of episodes"
    add("--rivals", nargs="+", action="extend", metavar="P[@SECONDS][~SHARE]", help=purpose)


def _episode_flags(add: Any) -> None:
    add("--policy", nargs="+", action="extend", required=True, metavar="P", help=_POLICIES)
    _rivals_flag(add)
    purpose = "a forecast of the hidden value less the mid, with so many ticks of noise"
    add("--signal", nargs="+", action="extend", metavar="NAME=value:NOISE", help=purpose)
    add("--episodes", type=int, default=1000, help="default: %(default)s")
    add("--events", type=int, default=5000, help="in each episode (%(default)s)")
    add("--seed", type=int, default=0)
    add("--out", type=Path, metavar="DIR", help="write the numbers as CSV, and a figure")


def _group(commands: Any, name: str, purpose: str) -> Any:
    """Add a command that has commands under it, and return those."""
    return commands.add_parser(name, help=purpose).add_subparsers(required=True, metavar="WHAT")


def _command(
    commands: Any,
    name: str,
    handler: str,
    purpose: str,
    config: str | None = "default",
    cluster: bool = False,
) -> Any:
    """Add a command with the flags that all have, and return its `add_argument`.

    `handler` is MODULE.FUNCTION in this package. `config` is the default of --config: None leaves
    that flag out, and "" stands for a backtest's defaults. With `cluster`, it runs on many hosts.
    """
    parser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
    parser.set_defaults(handler=handler)
    add = parser.add_argument_group("settings and output").add_argument
    if config is not None:
        usual = config or "default, with a delay of 1 ms on a tape"
        add("--config", default=config, help=f"{', '.join(presets())} or a TOML file ({usual})")
        add(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a setting; --KEY VALUE works too",
        )
    add("--json", action="store_true", help="print one JSON object")
    add("--devices", type=int, metavar="N", help="CPU devices (default: one for each core)")
    add("--kernel", choices=KERNELS, help="pallas runs a block of events as one GPU kernel (xla)")
    if cluster:
        add = parser.add_argument_group("many hosts (found without flags under SLURM)").add_argument
        add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
        add("--num-processes", type=int, metavar="N")
        add("--process-id", type=int, metavar="I")
    return parser.add_argument


def _dotted_flags_as_set(words: Sequence[str]) -> list[str]:
    """`--market.levels 100` becomes `--set market.levels=100`, after any instrument's name."""
    rest, rewritten = iter(words), []
    for word in rest:
        if match := re.fullmatch(r"--([\w.-]+\.)?(\w+\.[\w-]+)(?:=(.*))?", word):
            value = next(rest, "") if match[3] is None else match[3]
            rewritten += ["--set", f"{match[1] or ''}{match[2].replace('-', '_')}={value}"]
        else:
            rewritten.append(word)
    return rewritten
