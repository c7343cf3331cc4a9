"""Following a NaN that JAX turns into a whole number, so that a quoter never quotes on one.

JAX casts a NaN to 0, and gives its place as an argmax. The graph does the same, and also keeps
*flags* beside the result and all that is computed from it: booleans that are true if such a NaN
went in. A choice drops the flags of what it does not choose, so a NaN behind a `where` is safe.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from rmm_jax.live.graph import Graph, Value, is_constant
from rmm_jax.live.operators import ELEMENTWISE, select

Flags = tuple[Value, ...]  # each is one boolean, or has one for each entry of the value


def after_step(
    graph: Graph, primitive: str, inputs: Sequence[Value], flags: Sequence[Flags], to_integer: bool
) -> Flags:
    """The flags of a step's results, from its inputs and theirs."""
    if primitive == "select_n":
        return after_choice(graph, inputs[0], flags[0], flags[1:])
    inherited = [flag for of_input in flags for flag in of_input]
    if to_integer and primitive in ("convert_element_type", "argmax", "argmin"):
        (x,) = inputs
        if x.dtype == np.float32 and not is_constant(x):
            inherited.append(graph.node("IsNaN", x))
    if primitive not in ELEMENTWISE:
        inherited = [graph.any(flag) for flag in inherited]
    return _distinct(inherited)


def after_choice(graph: Graph, which: Value, of_which: Flags, of_cases: Sequence[Flags]) -> Flags:
    in_every_case = [flag for flag in of_cases[0] if all(flag in case for case in of_cases)]
    certain = _distinct([*of_which, *in_every_case])
    uncertain = [[flag for flag in case if flag not in certain] for case in of_cases]
    if not any(uncertain):
        return certain
    chosen = select(graph, which, *(_either(graph, case) for case in uncertain))
    return _distinct([*certain, chosen])


def any_raised(graph: Graph, flags: Iterable[Value]) -> Value:
    return _either(graph, [graph.any(flag) for flag in _distinct(flags)])


def _either(graph: Graph, flags: Iterable[Value]) -> Value:
    raised: Value = np.bool_(False)
    for flag in flags:
        raised = graph.node("Or", raised, flag)
    return raised


def _distinct(flags: Iterable[Value]) -> Flags:
    return tuple(dict.fromkeys(flags))
