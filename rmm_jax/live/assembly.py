"""The whole graph of a decision: loops over what happened since the last call, then the policy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.live.decision import Decision, Named
from rmm_jax.live.graph import Graph, Tensor, Unsupported, Value, model_of
from rmm_jax.live.packing import packed
from rmm_jax.live.ports import RECORD_FIELDS
from rmm_jax.live.splitting import split
from rmm_jax.live.translation import call

_KEY = Tensor("key", np.dtype(np.uint32), (2,))


class Graphs(NamedTuple):
    """Two ONNX files that give the same results."""

    whole: bytes
    split: bytes
    inputs: list[str]  # that they turn out to need


def graphs_of(decision: Decision) -> Graphs:
    inputs = {
        name: Tensor(name, np.dtype(port.dtype), port.shape)
        for name, port in decision.inputs.items()
    }
    seen = {name: inputs[name] for name in decision.seen_ports}
    state = {name: inputs[f"state_{name}"] for name in decision.initial}
    records = {name: inputs[f"record_{name}"] for name in RECORD_FIELDS}

    graph = Graph()
    state = _folded(graph, decision.after_trade, state, inputs["trades"], inputs["trades"])
    state = _folded(graph, decision.after_record, state, records, records["time"])
    (after, outputs), hid_a_nan = call(graph, decision.decide, decision.params, state, seen, _KEY)
    outputs["invalid"] = graph.node("Or", outputs["invalid"], hid_a_nan)
    outputs |= {f"next_state_{name}": x for name, x in after.items()}

    graph, outputs = packed(graph, {name: outputs[name] for name in decision.outputs})
    whole = graph.finished("policy", list(inputs.values()), outputs)
    if any(_KEY.name in node.input for node in whole.node):
        raise Unsupported("a random key")
    for_the_quoter = split(graph, list(inputs.values()), outputs)
    return Graphs(model_of(whole), for_the_quoter, [port.name for port in whole.input])


def _folded(
    graph: Graph, step: Callable[[Named, Any], Named], state: Named, lists: Any, counted: Tensor
) -> Named:
    """The state after `step(state, item)` for each item of a pytree of lists as long as `counted`.

    Only the part of the state that a step changes goes round the loop.
    """
    an_item = jax.tree.map(lambda column: Tensor(column.name, column.dtype, ()), lists)
    trial, _ = call(Graph(), step, state, an_item)
    changing = [name for name in state if trial[name] is not state[name]]
    if not changing:
        return state

    def one_turn(body: Graph, before: list[Tensor], turn: Tensor) -> list[Value]:
        item = jax.tree.map(lambda column: body.node("Gather", column, turn), lists)
        after, _ = call(body, step, state | dict(zip(changing, before, strict=True)), item)
        return [after[name] for name in changing]

    ends = graph.loop(graph.node("Size", counted), [state[name] for name in changing], one_turn)
    return state | dict(zip(changing, ends, strict=True))
