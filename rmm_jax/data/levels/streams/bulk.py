"""Reading many lines of JSON at once, where they differ from a known one only in their numbers.

Each is matched byte by byte against that line's template. Any other is left to be read alone.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import orjson
import polars as pl

from rmm_jax.data.books import compiled_in_place, inlined

Message = dict[str, Any]


class Value(IntEnum):
    """In a template, each is a byte that JSON itself never has."""

    WHOLE = 1
    FLAG = 2
    DECIMAL = 3  # in quotation marks
    LEVELS = 4  # a list of pairs of those


_USUAL_VALUES = {int: Value.WHOLE, bool: Value.FLAG}
# Compiled code takes plain integers.
_WHOLE, _FLAG, _DECIMAL, _LEVELS = map(int, Value)
_ANY_SPACE = 5  # in a template: one or none
_ZERO, _NINE, _POINT, _QUOTE, _COMMA, _SPACE, _OPEN, _CLOSE, _BRACE = b'09.", []{'
_RETURN, _NEWLINE = b"\r\n"
_FALSE, _TRUE = np.frombuffer(b"false", np.uint8), np.frombuffer(b"true", np.uint8)
_MOST_DIGITS, _LARGEST_EXACT = 18, 2**53
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_MOST_DIGITS + 1)])
_MISFIT = -1  # as a place in the text


class Block:
    """Some whole lines of a file. `rows` are places among them."""

    def __init__(self, text: bytes, first_line: int) -> None:
        self.text, self.first_line = text if text.endswith(b"\n") else text + b"\n", first_line
        self.bytes = np.frombuffer(self.text, np.uint8)
        self.ends = np.flatnonzero(self.bytes == _NEWLINE)
        self.starts = np.append(0, self.ends[:-1] + 1)

    def lines(self, rows: np.ndarray) -> list[str]:
        bounds = zip(self.starts[rows].tolist(), self.ends[rows].tolist(), strict=True)
        return [self.text[start:end].decode() for start, end in bounds]


class Numbers(NamedTuple):
    """Of the lines that have one form."""

    lines: np.ndarray  # their numbers in the file
    prefixes: pl.Series  # what stands before each one's object
    wholes: dict[str, np.ndarray]  # by key: a whole number, a flag, or a count of levels
    decimals: np.ndarray  # all of them, in the order of the text


class _Found(NamedTuple):
    """What the compiled loop fills in."""

    fits: np.ndarray  # bool[lines]
    wholes: np.ndarray  # int[lines that fit, values]
    decimals: np.ndarray
    prefixes: np.ndarray  # bytes, a line for each


class Form:
    """That of `message`. `varying` names the values to read in `data`, which is part of it."""

    def __init__(self, message: Message, data: Message, varying: dict[str, Value]) -> None:
        self._data, self._varying = data, varying
        self._values = 0
        self._places: dict[str, int] = {}  # among the values
        self._template = np.frombuffer(self._template_of(message), np.uint8)
        with_decimals = [key for key, value in varying.items() if value >= Value.DECIMAL]
        self._is_in_order = with_decimals == [key for key in data if key in with_decimals]

    def read(self, block: Block, rows: np.ndarray) -> tuple[Numbers | None, np.ndarray]:
        """From those of the rows that have this form. Also gives the others."""
        if not self._is_in_order:
            return None, rows
        found = _Found(
            fits=np.zeros(len(rows), bool),
            wholes=np.empty((len(rows), self._values), np.int64),
            decimals=np.empty(len(block.text) // len('"0"') + 2),
            prefixes=np.empty(len(block.text), np.uint8),
        )
        lines, decimals, length = _match(block.bytes, block.starts[rows], self._template, found)
        if not lines:
            return None, rows
        numbers = Numbers(
            lines=block.first_line + rows[found.fits],
            prefixes=pl.read_lines(found.prefixes[:length].tobytes(), name="prefix").to_series(),
            wholes={key: found.wholes[:lines, place] for key, place in self._places.items()},
            decimals=found.decimals[:decimals],
        )
        return numbers, rows[~found.fits]

    def _template_of(self, message: Message) -> bytes:
        fields, space = [], bytes([_ANY_SPACE])
        for key, content in message.items():
            value = _USUAL_VALUES.get(type(content))
            if message is self._data and key in self._varying:
                self._places[key], value = self._values, self._varying[key]
            if value is not None:
                written = bytes([value])
                self._values += 1
            elif isinstance(content, dict):
                written = self._template_of(content)
            else:
                written = orjson.dumps(content)
            fields.append(orjson.dumps(key) + b":" + space + written)
        return b"{" + (b"," + space).join(fields) + b"}"


@compiled_in_place
def _match(text: Any, starts: Any, template: Any, found: _Found) -> tuple[int, int, int]:
    """Gives how many lines fit, and the counts of their decimals and their prefixes' bytes."""
    lines = decimals = length = 0
    for row in range(len(starts)):
        brace = starts[row]
        while _byte(text, brace) != _BRACE and _byte(text, brace) != _NEWLINE:
            brace += 1
        at, count = _object(text, brace, template, found.wholes[lines], found.decimals, decimals)
        if at == _MISFIT or _byte(text, at + (_byte(text, at) == _RETURN)) != _NEWLINE:
            continue
        found.fits[row], lines, decimals = True, lines + 1, count
        for place in range(starts[row], brace + 1):
            found.prefixes[length] = _byte(text, place) if place < brace else _NEWLINE
            length += 1
    return lines, decimals, length


@inlined
def _object(
    text: Any, at: int, template: Any, wholes: Any, decimals: Any, count: int
) -> tuple[int, int]:
    """This and the rest give the place after what they read, or `_MISFIT`.

    Decimals are written from `count` on, and the new count is given too.
    """
    value = 0
    for wanted in template:
        if wanted > _ANY_SPACE:
            at = at + 1 if _byte(text, at) == wanted else _MISFIT
        elif wanted == _ANY_SPACE:
            at += _byte(text, at) == _SPACE
        else:
            if wanted == _WHOLE:
                at, wholes[value] = _whole(text, at)
            elif wanted == _FLAG:
                at, wholes[value] = _flag(text, at)
            elif wanted == _DECIMAL:
                at, decimals[count] = _decimal(text, at)
                count += 1
            else:
                at, wholes[value] = _levels(text, at, decimals[count:])
                count += 2 * wholes[value]
            value += 1
        if at == _MISFIT:
            break
    return at, count


@inlined
def _levels(text: Any, at: int, decimals: Any) -> tuple[int, int]:
    if _byte(text, at) != _OPEN:
        return _MISFIT, 0
    at, levels = at + 1, 0
    while _byte(text, at) != _CLOSE:
        if levels:
            at = _comma(text, at)
        if at == _MISFIT or _byte(text, at) != _OPEN:
            return _MISFIT, 0
        at, decimals[2 * levels] = _decimal(text, at + 1)
        if at != _MISFIT:
            at = _comma(text, at)
        if at != _MISFIT:
            at, decimals[2 * levels + 1] = _decimal(text, at)
        if at == _MISFIT or _byte(text, at) != _CLOSE:
            return _MISFIT, 0
        at, levels = at + 1, levels + 1
    return at + 1, levels


@inlined
def _decimal(text: Any, at: int) -> tuple[int, float]:
    """Only one whose digits a float holds exactly. One division then rounds as `float` does."""
    if _byte(text, at) != _QUOTE:
        return _MISFIT, 0.0
    point, digits = _digits(text, at + 1, 0)
    end, places = point, 0
    if _byte(text, point) == _POINT:
        end, digits = _digits(text, point + 1, digits)
        places = end - point - 1
    length = point - at - 1
    if not length or length + places > _MOST_DIGITS or _byte(text, end) != _QUOTE:
        return _MISFIT, 0.0
    while digits > _LARGEST_EXACT and places and digits % 10 == 0:
        digits, places = digits // 10, places - 1
    return end + 1 if digits <= _LARGEST_EXACT else _MISFIT, digits / _POWERS_OF_TEN[places]


@inlined
def _whole(text: Any, at: int) -> tuple[int, int]:
    end, number = _digits(text, at, 0)
    is_padded = end - at > 1 and _byte(text, at) == _ZERO  # which JSON forbids
    return end if 0 < end - at <= _MOST_DIGITS and not is_padded else _MISFIT, number


@inlined
def _flag(text: Any, at: int) -> tuple[int, int]:
    is_true = _byte(text, at) == _TRUE[0]
    for wanted in _TRUE if is_true else _FALSE:
        if _byte(text, at) != wanted:
            return _MISFIT, 0
        at += 1
    return at, int(is_true)


@inlined
def _comma(text: Any, at: int) -> int:
    if _byte(text, at) != _COMMA:
        return _MISFIT
    return at + 1 + (_byte(text, at + 1) == _SPACE)


@inlined
def _digits(text: Any, at: int, number: int) -> tuple[int, int]:
    """They are put after those of `number`."""
    while _ZERO <= _byte(text, at) <= _NINE:
        number = 10 * number + _byte(text, at) - _ZERO
        at += 1
    return at, number


@inlined
def _byte(text: Any, at: int) -> Any:
    return np.int64(text[np.uint64(at)])  # unsigned, or each use would allow for a negative index
