"""A policy as one ONNX graph, and a JSON file that describes it."""

import difflib
import hashlib
import importlib.util
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rmm_jax import __version__
from rmm_jax.config.loading import as_config, with_settings
from rmm_jax.config.names import FAIR, parse_parameters
from rmm_jax.config.schema import BACKTEST_DELAY, Config
from rmm_jax.data.signals import FRAME
from rmm_jax.live.decision import Decision, Named
from rmm_jax.live.exported import DESCRIPTION, FORMAT_VERSION, GRAPH, HOW_TO_INSTALL, Exported
from rmm_jax.maker.observer import Observer
from rmm_jax.policies.policy import Policy
from rmm_jax.policies.record import RECORD, WEIGHTS, read_record
from rmm_jax.policies.resolve import named_policies, shipped
from rmm_jax.support.compiler import in_32_bits
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import staged, write_atomically, write_json

_CASES = 4
_log = logging.getLogger(__name__)


@in_32_bits
def export_policy(
    policy: Policy | str | Path,
    out: str | Path,
    config: Config | str | Path | None = None,
    *,
    signals: Sequence[str] = (),
) -> Path:
    """Writes `policy.onnx` and `policy.json` into the folder `out`, and returns it.

    The clock and the cap are those of `config`: by default, what a trained policy was trained
    with. `signals` are the names of those that a function reads.
    """
    if not all(map(importlib.util.find_spec, ("onnx", "onnxruntime"))):
        raise InputError(HOW_TO_INSTALL)
    out = Path(out)
    if (out / WEIGHTS).exists():
        raise InputError(f"{out} holds a trained policy, whose {RECORD} would be overwritten")
    config = _with_signals(as_config(config) if config else made_for(policy), policy, signals)
    ((name, policy),) = named_policies([policy], config).items()
    if policy.sensor.informed:
        raise InputError(f"{name} must be told the true flow, which no feed can do")
    for own in policy.sensor.observers:
        if type(own).after_event is not Observer.after_event:
            raise InputError(
                f"cannot export {name}: {type(own).__name__}.after_event reads every event of a "
                "simulated market, and the graph is told only of market orders and decisions"
            )
    decision = Decision(policy, config.maker.orders, config.signal.names)
    graph, used = _translated(decision, name)
    cases = _worked_cases(decision, used)
    with staged(out) as stage:
        write_atomically(stage / GRAPH, graph)
        write_json(stage / DESCRIPTION, _description(name, decision, config, graph, used, cases))
        Exported(stage).check_cases()
    return out


def made_for(policy: Policy | str | Path) -> Config:
    """The settings that a stored policy was trained with, and else a backtest's."""
    config = with_settings(as_config(None), BACKTEST_DELAY)
    if isinstance(policy, Policy):
        return with_settings(config, {"maker.orders": policy.orders})
    folder = shipped(config).get(policy) if isinstance(policy, str) else None
    if folder is None and not Path(policy).exists():
        return config
    folder = folder or Path(policy)
    return read_record(folder.parent if folder.is_file() else folder).config


def _with_signals(config: Config, policy: Any, signals: Sequence[str]) -> Config:
    """An export needs only their names."""
    names = {*config.signal.names, *([signals] if isinstance(signals, str) else signals)}
    if isinstance(policy, str) and policy.startswith("fair:"):
        for name in parse_parameters(policy.partition(":")[2]).keys() - FAIR.keys() - names:
            if not difflib.get_close_matches(name, FAIR, cutoff=0.7):  # or it is a misspelling
                _log.info("%s is taken to be a signal", name)
                names.add(name)
    return with_settings(config, {"signal.sources": [f"{n}={FRAME}" for n in sorted(names)]})


def _translated(decision: Decision, name: str) -> tuple[bytes, list[str]]:
    """The graph, and the inputs that it turns out to need."""
    from rmm_jax.live.graph import Graph, Tensor, Unsupported, model_of
    from rmm_jax.live.operators import translate
    from rmm_jax.live.packing import packed

    def call(graph: Graph, function: Any, *trees: Any) -> Any:
        leaves, layout = jax.tree.flatten(trees)
        shapes = jax.tree.unflatten(
            layout, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
        )
        program, result = jax.make_jaxpr(function, return_shape=True)(*shapes)
        return jax.tree.unflatten(jax.tree.structure(result), translate(graph, program, leaves))

    def one_trade(body: Graph, before: list[Tensor], sign: Tensor) -> list[Tensor]:
        after = call(
            body, decision.after_trade, state | dict(zip(moved, before, strict=True)), sign
        )
        return [after[own] for own in moved]

    inputs = {n: Tensor(n, np.dtype(port.dtype), port.shape) for n, port in decision.inputs.items()}
    seen = inputs | {"key": Tensor("key", np.dtype(np.uint32), (2,))}
    graph, trades = Graph(), seen.pop("trades")
    state = {own: seen.pop(f"state_{own}") for own in decision.initial}
    try:
        trial = call(Graph(), decision.after_trade, state, seen["rises"])
        if moved := [own for own in state if trial[own] is not state[own]]:
            folded = graph.fold([state[own] for own in moved], trades, one_trade)
            state = state | dict(zip(moved, folded, strict=True))
        after, outputs = call(graph, decision.after_trades, state, seen)
    except Unsupported as error:
        raise InputError(f"cannot export {name}: ONNX is not given the operation {error}") from None
    outputs["invalid"] = graph.node("Or", outputs["invalid"], graph.met_a_nan())
    outputs |= {f"next_state_{own}": x for own, x in after.items()}
    graph, outputs = packed(graph, {own: outputs[own] for own in decision.outputs})
    whole = graph.finished("policy", list(inputs.values()), outputs)
    if any("key" in node.input for node in whole.node):
        raise InputError(f"cannot export {name}: it reads its random key")
    return model_of(whole), [own.name for own in whole.input]


def _worked_cases(decision: Decision, used: Sequence[str]) -> list[dict[str, Named]]:
    """Decisions in a row on drawn books, as JAX makes them."""
    random, state, cases = np.random.default_rng(0), decision.initial, []
    fold, decide = jax.jit(decision.after_trade), jax.jit(decision.after_trades)
    for number in range(_CASES):
        seen: Named = {"lot": 100, "position": random.integers(-100, 100)}
        seen |= {"rises": random.integers(4), "falls": random.integers(4), "decides": True}
        seen |= {"time_of_day": 36_000 + number, "time_left": 300 - number}
        for side, outward in (("bid", -1), ("ask", 1)):
            prices = 1000 + outward * np.cumsum(random.integers(1, 3, decision.levels))
            sizes, own = random.integers(1, 400, decision.levels), slice(decision.orders)
            seen |= {f"{side}_prices": prices, f"{side}_sizes": sizes}
            seen |= {f"{side}_order_prices": prices[own], f"{side}_order_ahead": sizes[own] // 2}
            seen[f"{side}_order_sizes"] = np.full(decision.orders, 100 * (number % 2))
        for name in decision.signals:
            seen |= {f"signal_{name}": random.normal(), f"age_{name}": 0.5}
        seen |= {"trades": np.array([1, -1, 1, 1][: 3 - number % 4])}  # which leave no tie
        seen |= {f"state_{name}": x for name, x in state.items()}
        seen = {name: np.asarray(seen[name], port.dtype) for name, port in decision.inputs.items()}
        for sign in seen["trades"]:
            state = fold(state, sign)
        state, outputs = decide(state, seen | {"trades": None, "key": np.zeros(2, np.uint32)})
        outputs |= {f"next_state_{name}": x for name, x in state.items()}
        cases.append({"inputs": _lists({n: seen[n] for n in used}), "outputs": _lists(outputs)})
    return cases


def _lists(arrays: Mapping[str, Any]) -> Named:
    return {name: np.asarray(x).tolist() for name, x in arrays.items()}


def _description(
    name: str, decision: Decision, config: Config, graph: bytes, used: Sequence[str], cases: Any
) -> Named:
    maker, signal = config.maker, config.signal
    return {
        "format_version": FORMAT_VERSION,
        "kind": "export",
        "version": __version__,
        "policy": name,
        "sha256": hashlib.sha256(graph).hexdigest(),
        "clock": {
            "decision_seconds": maker.period,
            "delay_seconds": maker.delay_seconds,
            "wake": maker.wake,
        },
        "max_inventory": maker.max_inventory,
        "orders": maker.orders,
        "levels": decision.levels,
        "queue": config.market.queue,
        "signals": {
            "names": list(decision.signals),
            "lag_seconds": signal.lag_seconds,
            "max_age_seconds": signal.max_age_seconds,
        },
        "inputs": {own: decision.inputs[own]._asdict() for own in used},
        "outputs": {own: port._asdict() for own, port in decision.outputs.items()},
        "initial": _lists({f"state_{own}": x for own, x in decision.initial.items()}),
        "cases": cases,
    }
