"""Before an export is written, its graph must give JAX's answers on thousands of drawn books."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rmm_jax.live.assembly import Graphs
from rmm_jax.live.decision import Decision, Named
from rmm_jax.live.drawn_books import (
    BOOKS_IN_A_RUN,
    LONGEST_LIST,
    USUAL_BOOKS,
    drawn_books,
    drawn_records,
)
from rmm_jax.live.exported import Session, SplitSession, agree
from rmm_jax.live.ports import RECORD_FIELDS
from rmm_jax.live.shaking import Shaken
from rmm_jax.support.compiler import jit, jit_for
from rmm_jax.support.trees import update_where

ON_AN_EDGE = "a float's last digit decides: add 1e-4 or so before a floor or a comparison"
_CASES = 4
# Shares of the usual books. On extreme ones a network's actions often tie.
_TIPPED_TO_WARN, _TIPPED_TO_REFUSE = 0.005, 0.05


class Mismatch(Exception):
    """Its text says where the graph and JAX differ."""


class Checked(NamedTuple):
    books: int
    tipped: int  # on which rounding changed a decision
    often_tipped: bool
    hidden_nans: int  # on which a NaN became a whole number, which only the graph objects to
    cases: list[dict[str, Named]]  # the inputs and outputs of a few decisions in a row


def check(graphs: Graphs, decision: Decision) -> Checked:
    _require_a_feed_to_suffice(decision)
    books = drawn_books(decision)
    states, answers = _by_jax(decision, books)
    session, shaken = Session(graphs.whole), Shaken(graphs.whole)
    quoters = SplitSession(graphs.split)
    tipped, usual_tipped, hidden_nans = 0, 0, 0
    cases: list[dict[str, Named]] = []
    for number, book in enumerate(books):
        inputs = book | {f"state_{name}": x[number] for name, x in states.items()}
        expected = {name: x[number] for name, x in answers.items()}
        given = session.run(inputs)
        for name, array in quoters.run(inputs).items():
            if array.tobytes() != given[name].tobytes():
                raise Mismatch(f"the quoter's copy of the graph gives another {name}")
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
            if number < USUAL_BOOKS:
                usual_tipped += 1
        example = _described(inputs, differing[0], given, expected)
        if not shaken.explains(inputs, given, expected):
            raise Mismatch(example)
        if usual_tipped > _TIPPED_TO_REFUSE * USUAL_BOOKS:
            raise Mismatch(
                f"on over {_TIPPED_TO_REFUSE:.0%} of the drawn books {ON_AN_EDGE}. "
                f"For example, {example}"
            )
    often_tipped = usual_tipped > _TIPPED_TO_WARN * USUAL_BOOKS
    return Checked(len(books), tipped, often_tipped, hidden_nans, cases)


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

    # Compiled in haste, it would not fuse a product with a sum, and a backtest does.
    results = jax.device_get(jit(every_run)(decision.params, runs))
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
