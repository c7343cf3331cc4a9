"""Before an export is written, its graph must give JAX's answers on thousands of drawn books.

Two libraries round a float's last digit differently, which can tip a decision that is on an edge.
A difference is put down to that only if shaking the graph's last digits reproduces JAX's answer.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import onnx
from onnx import helper, numpy_helper

from rmm_jax.live.decision import Decision, Named
from rmm_jax.live.drawn_books import (
    BOOKS_IN_A_RUN,
    LONGEST_LIST,
    USUAL_BOOKS,
    drawn_books,
    drawn_records,
)
from rmm_jax.live.exported import Session, agree
from rmm_jax.live.ports import RECORD_FIELDS
from rmm_jax.support.compiler import jit_for
from rmm_jax.support.trees import update_where

_CASES = 4
_MOST_TIPPED = 0.02  # of the usual books; on extreme ones a network's actions often tie
_SHAKES = 1000
_SHAKE_SIZES = (3e-7, 2e-6, 1e-5)  # relative: from a last digit to the error of a long sum
_ROUNDING = {
    "Add", "Cos", "CumSum", "Div", "Erf", "Exp", "Log", "MatMul", "Mul", "Pow", "Reciprocal",
    "ReduceProd", "ReduceSum", "Sin", "Sqrt", "Sub", "Tanh",
}  # fmt: skip


class Mismatch(Exception):
    """Its text says where the graph and JAX differ."""


class Checked(NamedTuple):
    books: int
    tipped: int  # on which rounding changed a decision
    hidden_nans: int  # on which a NaN became a whole number, which only the graph objects to
    cases: list[dict[str, Named]]  # the inputs and outputs of a few decisions in a row


def check(graph: bytes, decision: Decision) -> Checked:
    _require_a_feed_to_suffice(decision)
    books = drawn_books(decision)
    states, answers = _by_jax(decision, books)
    session, shaken = Session(graph), _Shaken(graph)
    tipped, hidden_nans = 0, 0
    cases: list[dict[str, Named]] = []
    for number, book in enumerate(books):
        inputs = book | {f"state_{name}": x[number] for name, x in states.items()}
        expected = {name: x[number] for name, x in answers.items()}
        given = session.run(inputs)
        if given["invalid"] and not expected["invalid"]:
            hidden_nans += 1
            expected["invalid"] = np.True_
        differing = [name for name in given if not _all_agree(given[name], expected[name])]
        if not differing:
            if len(cases) < _CASES:
                cases.append({"inputs": inputs, "outputs": expected})
            continue
        if any(given[name].dtype.kind != "f" for name in differing):
            tipped += 1
        example = _described(inputs, differing[0], given, expected)
        if not shaken.explains(inputs, given, expected):
            raise Mismatch(example)
        if number < USUAL_BOOKS and tipped > _MOST_TIPPED * USUAL_BOOKS:
            raise Mismatch(
                f"on over {_MOST_TIPPED:.0%} of the drawn books a float's last digit decides, so "
                f"round before comparing or taking a floor. For example, {example}"
            )
    return Checked(len(books), tipped, hidden_nans, cases)


def _all_agree(given: np.ndarray, expected: np.ndarray) -> bool:
    return given.tobytes() == expected.tobytes() or bool(agree(given, expected).all())


def _require_a_feed_to_suffice(decision: Decision) -> None:
    """Observers must make the same of a quoter's records as of a backtest's.

    A backtest also has one for every change in the book, and tells a fill with its trade.
    """
    if not decision.record_readers:
        return
    no_trade = {"trade": 0, "trade_side": 0, "trade_price": 0, "trade_size": 0}
    no_fill = {"fill": 0, "price": 0, "took": False}
    step = jit_for(decision.after_record, brief=True)

    def after(state: Named, record: Named) -> Named:
        typed = {name: np.asarray(record[name], x.dtype) for name, x in RECORD_FIELDS.items()}
        return dict(jax.device_get(step(state, typed)))

    in_backtest = in_quoter = decision.initial
    for number, record in enumerate(drawn_records(60)):
        other_event = record | no_trade | no_fill | {"twice_move": 0, "event": True}
        in_backtest = after(in_backtest, record)
        if record["trade_size"] and record["fill"]:
            in_quoter = after(after(in_quoter, record | no_fill), record | no_trade)
        else:
            in_quoter = after(in_quoter, record)
        in_backtest = after(in_backtest, other_event | {"time": record["time"] + 0.25})
        if number % 4:
            continue
        # A decision comes, and before it the quoter tells of the latest event.
        latest = other_event | {"time": record["time"] + 0.5}
        in_backtest, in_quoter = after(in_backtest, latest), after(in_quoter, latest)
        for name, observer in decision.record_readers.items():
            parts = [part for part in in_backtest if part == name or part.startswith(f"{name}_")]
            if not all(agree(in_quoter[part], in_backtest[part]).all() for part in parts):
                raise Mismatch(
                    f"{type(observer).__name__}.after_event counts the book's events, or reads a "
                    "trade and its fill together. A quoter tells it of each trade, fill and move "
                    "of the best prices apart, and of no other event"
                )


def _by_jax(decision: Decision, books: Sequence[Named]) -> tuple[Named, Named]:
    """The state before each book, and the outputs. Each array has a row for each book."""
    runs = {
        name: x.reshape(-1, BOOKS_IN_A_RUN, *x.shape[1:])
        for name, x in _columns(decision, books).items()
    }
    initial = decision.initial

    def one_book(params: Any, before: Named, seen: Named) -> tuple[Named, tuple[Named, Named]]:
        records = {name: seen[f"record_{name}"] for name in RECORD_FIELDS}
        state = _folded(decision.after_trade, before, seen["trades"], seen["listed"])
        state = _folded(decision.after_record, state, records, seen["listed"])
        after, outputs = decision.decide(params, state, seen, jnp.zeros(2, jnp.uint32))
        return after, (before, outputs | {f"next_state_{name}": x for name, x in after.items()})

    def every_run(params: Any, runs: Named) -> tuple[Named, Named]:
        step = functools.partial(one_book, params)
        return jax.lax.map(lambda run: jax.lax.scan(step, initial, run)[1], runs)

    results = jax.device_get(jit_for(every_run, brief=True)(decision.params, runs))
    return jax.tree.map(lambda x: x.reshape(len(books), *x.shape[2:]), results)


def _columns(decision: Decision, books: Sequence[Named]) -> Named:
    """Lists are padded to one length, and `listed` says which of their entries are real."""
    lengths = np.array([len(book["trades"]) for book in books])
    columns = {"listed": np.arange(LONGEST_LIST) < lengths[:, None]}
    for name in books[0]:
        rows = [book[name] for book in books]
        if name not in decision.seen_ports:
            rows = [row + [0] * (LONGEST_LIST - len(row)) for row in rows]
        columns[name] = np.array(rows, decision.inputs[name].dtype)
    return columns


def _folded(step: Callable[[Named, Any], Named], state: Named, items: Any, listed: Any) -> Named:
    def one_item(state: Named, item_and_flag: tuple[Any, Any]) -> tuple[Named, None]:
        item, is_listed = item_and_flag
        return update_where(is_listed, step(state, item), state), None

    return dict(jax.lax.scan(one_item, state, (items, listed))[0])


def _described(inputs: Named, output: str, given: Named, expected: Named) -> str:
    bid = f"{inputs['bid_sizes'][0]} bid at {inputs['bid_prices'][0]}"
    ask = f"{inputs['ask_sizes'][0]} offered at {inputs['ask_prices'][0]}"
    return (
        f"with {bid}, {ask}, a position of {inputs['position']} and a lot of {inputs['lot']}, "
        f"the graph gives {output} = {given[output].tolist()} and JAX {expected[output].tolist()}"
    )


class _Shaken:
    """The graph, with a little noise after the nodes that round."""

    def __init__(self, graph: bytes) -> None:
        self._graph = graph
        self._draw = np.random.default_rng(0)

    def explains(self, inputs: Named, given: Named, expected: Named) -> bool:
        """Whether every entry that differs reaches JAX's value under some shake."""
        session, nodes = self._noisy
        unexplained = {name: ~agree(given[name], expected[name]) for name in given}
        for _ in range(_SHAKES):
            # Often only a few nodes are shaken, since most must stay exact for any quote at all.
            share = (nodes + 1) ** -self._draw.random()
            shakes = self._draw.choice(_SHAKE_SIZES) * (self._draw.random(nodes) < share)
            outputs = session.run(inputs | {"shakes": shakes})
            for name in given:
                unexplained[name] &= ~_reaches(outputs[name], given[name], expected[name])
            if not any(entries.any() for entries in unexplained.values()):
                return True
        return False

    @functools.cached_property
    def _noisy(self) -> tuple[Session, int]:
        """With the further input `shakes`, which has an entry for each of so many nodes."""
        model = onnx.shape_inference.infer_shapes(onnx.load_from_string(self._graph))
        graph, nodes, count = model.graph, [], 0
        types = {x.name: x.type.tensor_type.elem_type for x in graph.value_info}
        for node in graph.node:
            nodes.append(node)
            result = node.output[0]
            if node.op_type in _ROUNDING and types[result] == onnx.TensorProto.FLOAT:
                node.output[0] = f"{result}_exact"
                nodes += _shaking(result, count)
                count += 1
        shakes = helper.make_tensor_value_info("shakes", onnx.TensorProto.FLOAT, [count])
        inputs = [*graph.input, shakes]
        graph.CopyFrom(helper.make_graph(nodes, "shaken", inputs, graph.output, graph.initializer))
        return Session(model.SerializeToString()), count


def _shaking(x: str, number: int) -> list[onnx.NodeProto]:
    """x = x_exact * (1 + shakes[number] * noise), with noise from -1 to 1 for each entry."""
    make = helper.make_node
    place, one = (numpy_helper.from_array(np.asarray(v)) for v in (number, np.float32(1)))
    return [
        make("Constant", [], [f"{x}_place"], value=place),
        make("Constant", [], [f"{x}_one"], value=one),
        make("Gather", ["shakes", f"{x}_place"], [f"{x}_size"]),
        make("RandomUniformLike", [f"{x}_exact"], [f"{x}_noise"], low=-1.0, seed=1e3 * number + 7),
        make("Mul", [f"{x}_size", f"{x}_noise"], [f"{x}_change"]),
        make("Add", [f"{x}_one", f"{x}_change"], [f"{x}_factor"]),
        make("Mul", [f"{x}_exact", f"{x}_factor"], [x]),
    ]


def _reaches(shaken: np.ndarray, given: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """A float need only move as far as JAX's value is."""
    reached = agree(shaken, expected)
    if shaken.dtype.kind != "f":
        return reached
    with np.errstate(all="ignore"):
        return np.asarray(reached | (np.abs(shaken - given) >= np.abs(expected - given)))
