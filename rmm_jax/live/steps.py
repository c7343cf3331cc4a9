"""Steps of whole-number arithmetic, which `splitting.py` takes out of a graph, as one function.

A step is an operator and its operands, which are mostly the numbers of earlier steps. The function
is written from the formulas here and from whole numbers alone, so no file can put code into it.
It reads like this, where each `given` is a name, an array or the means to fill one:

    def run(inputs):
        v0 = entries(inputs[given3])
        v4 = v0[0] if v0[1] > 0 else -1
        given4(given5, 0, v4, v4 == 0)
        middle(inputs)
"""

import struct
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

METADATA = "rmm_jax.steps"
NO_MIDDLE = "nothing"  # the output of a graph that has no float, since a graph must have one
_DEEPEST = 16  # formulas within each other; Python's parser has a limit


def _wrapping(formula: str) -> str:
    """As in int32. The bounds are those within which Python compares fastest."""
    return f"t if -1073741823 <= (t := {formula}) <= 1073741823 else wrapped(t)"


# By their names in ONNX, but for the casts.
FORMULAS = {
    "Abs": _wrapping("abs({0})"),
    "Add": _wrapping("{0} + {1}"),
    "And": "{0} and {1}",
    "BitwiseAnd": "{0} & {1}",
    "BitwiseNot": "~{0}",
    "BitwiseOr": "{0} | {1}",
    "BitwiseXor": "{0} ^ {1}",
    "Div": "int({0} / {1})",  # toward zero, and exact for 32 bits
    "Equal": "{0} == {1}",
    "FromBool": "1 if {0} else 0",
    "Greater": "{0} > {1}",
    "GreaterOrEqual": "{0} >= {1}",
    "Less": "{0} < {1}",
    "LessOrEqual": "{0} <= {1}",
    "Max": "{0} if {0} > {1} else {1}",
    "Min": "{0} if {0} < {1} else {1}",
    "Mul": _wrapping("{0} * {1}"),
    "Neg": _wrapping("-{0}"),
    "Not": "not {0}",
    "Or": "{0} or {1}",
    "Sign": "1 if {0} > 0 else -1 if {0} < 0 else 0",
    "Sub": _wrapping("{0} - {1}"),
    "ToBool": "{0} != 0",
    "ToInt32": _wrapping("{0}"),
    "Where": "{1} if {0} else {2}",
    "Xor": "{0} != {1}",
}
Arrays = Mapping[str, np.ndarray]
Filling = Sequence[tuple[np.ndarray, Sequence[int]]]  # arrays, each with the steps of its entries


def as_function(
    steps: Sequence[Sequence[Any]],
    feeds: Filling,
    middle: Callable[[Mapping[str, Any]], object],
    results: Arrays,
    answers: Filling,
) -> Callable[[Mapping[str, Any]], None]:
    """It takes the inputs by name, fills the `feeds`, runs `middle`, and fills the `answers`.

    `results` are the arrays in which `middle` leaves its own.
    """
    known: dict[str, Any] = {"wrapped": _wrapped, "entries": _entries, "middle": middle}
    lines: list[str] = []
    written: dict[int, tuple[str, int]] = {}  # each step's expression, and how deep that is

    def named(value: Any) -> str:
        known[f"given{len(known)}"] = value
        return next(reversed(known))

    def fill(filling: Filling) -> None:
        for array, numbers in filling:
            values = ", ".join(written[number][0] for number in numbers)
            lines.append(f"{named(_layout(array).pack_into)}({named(array)}, 0, {values})")

    uses = _uses(steps, [number for _, numbers in (*feeds, *answers) for number in numbers])
    for number, (operator, *operands) in enumerate(steps):
        if operator == "Middle":
            fill(feeds)
            lines.append("middle(inputs)")
        elif operator == "Constant":
            written[number] = f"({int(operands[0])})", 0
        elif uses[number]:
            if operator == "Input":
                text, depth = f"entries(inputs[{named(operands[0])}])", 0
            elif operator == "Result":
                array = results[operands[0]]
                text, depth = f"{named(_layout(array).unpack)}({named(array)})", 0
            else:
                formula, earlier = _formula(operator, operands)
                text = formula.format(*(written[step][0] for step in earlier))
                depth = 1 + max(written[step][1] for step in earlier)
            # What is used once is written in place, so that a branch not taken costs nothing.
            if uses[number] == 1 and depth < _DEEPEST:
                written[number] = f"({text})", depth
            else:
                lines.append(f"v{number} = {text}")
                written[number] = f"v{number}", 0
    fill(answers)
    exec("\n    ".join(["def run(inputs):", *lines]), known)
    run: Callable[[Mapping[str, Any]], None] = known["run"]
    return run


def _formula(operator: str, operands: Sequence[int]) -> tuple[str, Sequence[int]]:
    """With a numbered field for each of the earlier steps that it reads."""
    fields = [f"{{{place}}}" for place in range(len(operands))]
    if operator == "Entry":
        return f"{{0}}[{int(operands[1])}]", operands[:1]
    if operator == "Pick":
        return f"({', '.join(fields[1:])},)[{{0}}]", operands
    if operator == "Sum":
        return " + ".join(fields), operands
    return FORMULAS[operator], operands


def _uses(steps: Sequence[Sequence[Any]], wanted: Sequence[int]) -> list[int]:
    """How often each step is written out, if the wanted ones are."""
    uses = np.bincount(wanted, minlength=len(steps)).tolist() if wanted else [0] * len(steps)
    for number, (operator, *operands) in reversed(list(enumerate(steps))):
        if uses[number] and operator not in ("Constant", "Input", "Result"):
            formula, earlier = _formula(operator, operands)
            for place, step in enumerate(earlier):
                uses[step] += formula.count(f"{{{place}}}")
    return list(uses)


def _layout(array: np.ndarray) -> struct.Struct:
    return struct.Struct(f"{array.size}{array.dtype.char}")


def _wrapped(number: int) -> int:
    return (number + 2**31) % 2**32 - 2**31


def _entries(value: Any) -> Sequence[int]:
    """As Python's own numbers, in a flat list."""
    if type(value) is list and type(value[0]) is int:
        return value
    return (value,) if type(value) in (int, bool) else np.ravel(value).tolist()
