"""A quoter's state as a JSON file. Every field must be there, and of its type."""

import dataclasses
import functools
import hashlib
import json
import typing
from pathlib import Path
from types import UnionType
from typing import Any

import numpy as np

from rmm_jax.live.account import Account
from rmm_jax.live.orders import Order, Orders, OrdersById
from rmm_jax.live.state import State
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import read_json, write_atomically

FORMAT_VERSION = 2
MAX_BYTES = 512 * 2**20
_field_types = functools.cache(typing.get_type_hints)


class _Damaged(Exception):
    """Its text says how."""


def save(state: State, path: Path, made_with: dict[str, Any]) -> None:
    document = {"format_version": FORMAT_VERSION, "kind": "quoter", **made_with}
    text = json.dumps(document | {"checksum": _checksum(state), "state": state}, default=_plain)
    if len(text) > MAX_BYTES:
        raise InputError(f"the state is larger than the limit of {MAX_BYTES >> 20} MB")
    write_atomically(path, text)


def load(path: Path, made_with: dict[str, Any], like: State) -> State:
    """`like` is a fresh state of the same policy."""
    document = read_json(path, FORMAT_VERSION, MAX_BYTES)
    if document.get("kind") != "quoter":
        raise InputError(f"{path} is not a quoter's state")
    try:
        for name, value in made_with.items():
            if document[name] != value:
                raise InputError(f"{path} was saved with {name} {document[name]}, not {value}")
        fields = document["state"]
        if document["format_version"] == 1:
            fields = _from_version_1(fields)
        state: State = _read(State, fields, "state")
        if document["format_version"] > 1 and document["checksum"] != _checksum(fields):
            raise _Damaged("its checksum is wrong")
        _require_whole(state, like)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}") from None
    except (_Damaged, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    return state


def _plain(value: Any) -> Any:
    """For what JSON has no form of. Orders go in lists, since its keys are all strings."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Orders):
        return vars(value) | {"open": [*value.open.values()], "ended": [*value.ended.values()]}
    return vars(value)


def _checksum(state: Any) -> str:
    return hashlib.sha256(json.dumps(state, default=_plain).encode()).hexdigest()


def _read(kind: Any, value: Any, where: str) -> Any:
    """What JSON gave, as the annotated type `kind`. `where` names it in an error."""
    container, parts = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any or type(value) is kind or (kind is float and type(value) is int):
        return value
    if kind == OrdersById:
        return {order.id: order for order in _read(list[Order], value, where)}
    if container is UnionType:
        return _read(type(value) if type(value) in parts else parts[0], value, where)
    if container is list and isinstance(value, list):
        return [_read(parts[0], entry, where) for entry in value]
    if container is tuple and isinstance(value, list) and len(value) == len(parts):
        return tuple(_read(part, entry, where) for part, entry in zip(parts, value, strict=True))
    if container is dict and isinstance(value, dict):
        key_type, entry_type = parts
        return {key_type(key): _read(entry_type, entry, where) for key, entry in value.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return _read_fields(kind, value, where)
    raise _Damaged(f"{where} holds {value!r:.40}")


def _read_fields(kind: Any, fields: dict[str, Any], where: str) -> Any:
    types = _field_types(kind)
    if lacking := types.keys() - fields.keys():
        raise _Damaged(f"{where} lacks {min(lacking)}")
    if unknown := fields.keys() - types.keys():
        raise _Damaged(f"{where} has the unknown field {min(unknown)}")
    return kind(**{name: _read(types[name], fields[name], f"{where}.{name}") for name in types})


def _require_whole(state: State, like: State) -> None:
    """What types alone do not show."""
    for name, usual in like.graph.items():
        stored = np.asarray(state.graph[name])
        varies_in_length = name == "trades" or name.startswith("record_")
        if stored.dtype.kind not in "bif" or (
            stored.shape != np.shape(usual) and not varies_in_length
        ):
            raise _Damaged(f"state.graph.{name} has the wrong shape or type")
    if state.signals.keys() != like.signals.keys():
        raise _Damaged(f"it has the signals {[*state.signals]}, and not {[*like.signals]}")
    if len(state.book) != 2 or any(side.heights != sorted(side.sizes) for side in state.book):
        raise _Damaged("its book's prices and sizes do not match")
    if not state.faults.until_book and "book" not in state.clocks.latest:
        raise _Damaged("it lacks the time of its book")
    if state.decided is not None and "decisions" not in state.clocks.latest:
        raise _Damaged("it lacks the time of its decisions")


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    fields = dict(old)
    times = fields.pop("times")
    now = times.get("decisions", 0)
    fields["clocks"] = {"latest": times, "first_decision": fields["decided"], "books": 0}
    fields["stopwatch"] = {"elapsed": now, "previous": now, "last_forward": now}
    fields["flow"] = {name: fields.pop(name) for name in ("trades", "rises", "falls")}
    fields["flow"]["records"] = []
    fields["changed"] = fields["recorded"] = None
    fields["account"] = vars(Account())
    fields["faults"] = {
        "until_position": fields.pop("bad_position"),
        "until_book": fields.pop("bad_book"),
        "until_decide": fields.pop("bad_moment"),
    }
    fields["halted"] = ""
    orders = fields["orders"]
    orders["given_up"] = []
    orders["sent"] = [min(time, now) for time in orders["sent"]]
    names_of_a_want = ("side", "height", "size", "takes")
    orders["waiting"] = [dict(zip(names_of_a_want, x, strict=True)) for x in orders["waiting"]]
    for order in orders["open"] + orders["ended"]:
        rests = order["accepted"] and not (order["leaving"] or order["takes"])
        order["unanswered_since"] = None if rests else now
        order["rejected"] = order["cancel_rejected"] = False
        if order["cancel_sent"] is not None:
            order["cancel_sent"] = min(order["cancel_sent"], now)
    return fields
