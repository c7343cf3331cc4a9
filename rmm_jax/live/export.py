"""A policy as one ONNX graph, and a JSON file that describes it."""

import difflib
import hashlib
import importlib.util
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rmm_jax import __version__
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.names import FAIR, parse_parameters
from rmm_jax.config.schema import BACKTEST_DELAY, Config
from rmm_jax.data.time_tables import FRAME
from rmm_jax.live.account import Terms
from rmm_jax.live.decision import Decision, Named
from rmm_jax.live.exported import (
    DESCRIPTION,
    FORMAT_VERSION,
    GRAPH,
    HOW_TO_INSTALL,
    SPLIT,
    Exported,
)
from rmm_jax.maker.account import Fees
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.record import RECORD, WEIGHTS
from rmm_jax.policies.resolve import named_policies, record_of
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import staged, write_atomically, write_json

if TYPE_CHECKING:
    from rmm_jax.live.assembly import Graphs
    from rmm_jax.live.checking import Checked

_log = logging.getLogger(__name__)


@in_32_bits
def export_policy(
    policy: Policy | str | Path,
    out: str | Path,
    config: Config | str | Path | None = None,
    *,
    signals: Sequence[str] = (),
) -> Path:
    """Writes `policy.onnx`, `policy.json` and `quoter.onnx` into the folder `out`, and returns it.

    The clock and the cap are those of `config`: by default, what a trained policy was trained
    with. `signals` are the names of those that a function reads.
    """
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise InputError(HOW_TO_INSTALL)
    from rmm_jax.live.assembly import graphs_of
    from rmm_jax.live.checking import ON_AN_EDGE, Mismatch, check
    from rmm_jax.live.graph import Unsupported

    out = Path(out)
    if (out / WEIGHTS).exists():
        raise InputError(f"{out} holds a trained policy, whose {RECORD} would be overwritten")
    config = _with_signals(as_config(config) if config else made_for(policy), policy, signals)
    ((name, policy),) = named_policies([policy], config).items()
    if policy.sensor.informed:
        raise InputError(f"{name} must be told the true flow, which no feed can do")
    decision = Decision(
        policy, config.maker.orders, config.signal.names, config.maker.max_inventory
    )
    try:
        graphs = graphs_of(decision)
        checked = check(graphs, decision)
    except Unsupported as error:
        raise InputError(f"cannot export {name}: there is no translation of {error}") from None
    except Mismatch as error:
        raise InputError(f"cannot export {name}: {error}") from None
    if checked.often_tipped:
        _log.warning("on %d of %d drawn books %s", checked.tipped, checked.books, ON_AN_EDGE)
    if checked.hidden_nans:
        _log.warning(
            "on %d of %d drawn books %s turns a NaN into a whole number: a backtest quotes on "
            "that, and a quoter cancels everything",
            checked.hidden_nans,
            checked.books,
            name,
        )
    with staged(out) as stage:
        write_atomically(stage / GRAPH, graphs.whole)
        write_atomically(stage / SPLIT, graphs.split)
        write_json(stage / DESCRIPTION, _description(name, decision, config, graphs, checked))
        Exported(stage).check_cases()
    return out


def made_for(policy: Policy | str | Path) -> Config:
    """The settings that a stored policy was trained with, and else a backtest's."""
    config = with_settings(as_config(None), BACKTEST_DELAY)
    if isinstance(policy, Policy):
        return with_settings(config, {"maker.orders": policy.orders})
    record = record_of(policy)
    return config if record is None else record.config


def _with_signals(config: Config, policy: Any, signals: Sequence[str]) -> Config:
    """An export needs only their names. For `fair`, a parameter of another name is a signal's."""
    names = set(config.signal.names)
    names.update([signals] if isinstance(signals, str) else signals)
    if isinstance(policy, str) and policy.startswith("fair:"):
        for name in parse_parameters(policy.removeprefix("fair:")):
            is_a_parameter_or_misspelt = difflib.get_close_matches(name, FAIR, cutoff=0.7)
            if name not in names and not is_a_parameter_or_misspelt:
                _log.info("%s is taken to be a signal", name)
                names.add(name)
    return with_settings(config, {"signal.sources": [f"{name}={FRAME}" for name in sorted(names)]})


def _terms(config: Config) -> Terms:
    fees = Fees.of(config.maker)
    return Terms(
        fee=fees.fee,
        fee_rate=fees.rate,
        taker_fee=fees.taker_fee,
        taker_fee_rate=fees.taker_rate,
        multiplier=config.market.multiplier,
        inverse=config.market.contract == "inverse",
    )


def _description(
    name: str,
    decision: Decision,
    config: Config,
    graphs: "Graphs",
    checked: "Checked",
) -> Named:
    maker, signal = config.maker, config.signal
    cases = [
        {
            "inputs": _as_lists({port: case["inputs"][port] for port in graphs.inputs}),
            "outputs": _as_lists(case["outputs"]),
        }
        for case in checked.cases
    ]
    return {
        "format_version": FORMAT_VERSION,
        "kind": "export",
        "version": __version__,
        "policy": name,
        "sha256": hashlib.sha256(graphs.whole).hexdigest(),
        "quoter_sha256": hashlib.sha256(graphs.split).hexdigest(),
        "clock": {
            "decision_seconds": maker.period,
            "delay_seconds": maker.delay_seconds,
            "wake": maker.wake,
        },
        "max_inventory": maker.max_inventory,
        "trained_lot_size": decision.policy.origin.lot_size,
        "account": _terms(config)._asdict(),
        "orders": maker.orders,
        "levels": decision.levels,
        "queue": config.market.queue,
        "signals": {
            "names": list(decision.signals),
            "lag_seconds": signal.lag_seconds,
            "max_age_seconds": signal.max_age_seconds,
        },
        "checked": {"books": checked.books, "tipped_by_rounding": checked.tipped},
        "inputs": {port: decision.inputs[port]._asdict() for port in graphs.inputs},
        "outputs": {port: about._asdict() for port, about in decision.outputs.items()},
        "initial": _as_lists({f"state_{part}": x for part, x in decision.initial.items()}),
        "cases": cases,
    }


def _as_lists(arrays: Mapping[str, Any]) -> Named:
    return {name: np.asarray(x).tolist() for name, x in arrays.items()}
