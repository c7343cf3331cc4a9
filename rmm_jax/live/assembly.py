"""The whole graph of a decision: a loop over the trades since the last call, then the policy."""

import numpy as np

from rmm_jax.live.decision import Decision, Named
from rmm_jax.live.graph import Graph, Tensor, Unsupported, Value, model_of
from rmm_jax.live.packing import packed
from rmm_jax.live.translation import call

_KEY = Tensor("key", np.dtype(np.uint32), (2,))


def graph_of(decision: Decision) -> tuple[bytes, list[str]]:
    """The ONNX file, and the names of the inputs that it turns out to need."""
    inputs = {
        name: Tensor(name, np.dtype(port.dtype), port.shape)
        for name, port in decision.inputs.items()
    }
    seen = inputs | {"key": _KEY}
    trades = seen.pop("trades")
    state = {name: seen.pop(f"state_{name}") for name in decision.initial}

    graph = Graph()
    state = _after_trades(graph, decision, state, trades)
    (after, outputs), hid_a_nan = call(graph, decision.after_trades, decision.params, state, seen)
    outputs["invalid"] = graph.node("Or", outputs["invalid"], hid_a_nan)
    outputs |= {f"next_state_{name}": x for name, x in after.items()}

    graph, outputs = packed(graph, {name: outputs[name] for name in decision.outputs})
    whole = graph.finished("policy", list(inputs.values()), outputs)
    if any(_KEY.name in node.input for node in whole.node):
        raise Unsupported("a random key")
    return model_of(whole), [port.name for port in whole.input]


def _after_trades(graph: Graph, decision: Decision, state: Named, trades: Tensor) -> Named:
    """Only the part of the state that a trade changes goes round the loop."""
    a_sign = Tensor("sign", trades.dtype, ())
    trial, _ = call(Graph(), decision.after_trade, state, a_sign)
    changing = [name for name in state if trial[name] is not state[name]]
    if not changing:
        return state

    def one_trade(body: Graph, before: list[Tensor], sign: Tensor) -> list[Value]:
        whole_state = state | dict(zip(changing, before, strict=True))
        after, _ = call(body, decision.after_trade, whole_state, sign)
        return [after[name] for name in changing]

    folded = graph.fold([state[name] for name in changing], trades, one_trade)
    return state | dict(zip(changing, folded, strict=True))
