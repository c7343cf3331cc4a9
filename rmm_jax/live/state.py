"""All that a quoter remembers, and its stored form."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rmm_jax.live.book import Side
from rmm_jax.live.orders import Order, Orders, Want
from rmm_jax.support.errors import InputError
from rmm_jax.support.files import read_json, write_atomically

FORMAT_VERSION = 1
NO_BOOK = "no whole book has come yet"


@dataclass
class State:
    orders: Orders
    graph: dict[str, Any]  # the policy's own state, and the book that it last saw
    signals: dict[str, list[tuple[int, float | None]]]  # from the row in force on
    book: list[Side] = field(default_factory=lambda: [Side(), Side()])
    depth: int = 0  # the most levels that a view has shown
    diffed: bool = False
    in_packet: bool = False
    touch: tuple[int, int] | None = None  # of the last sound book
    times: dict[str, int] = field(default_factory=dict)  # the latest of each stream
    sides_hit: list[int] = field(default_factory=list)  # at the time of the latest trade
    trades: list[int] = field(default_factory=list)  # this and the moves: since the graph last ran
    rises: int = 0
    falls: int = 0
    decided: int | None = None
    due: int | None = None
    # Reasons to quote nothing: until a whole book comes, a position is set, or the next decision.
    bad_book: str = NO_BOOK
    bad_position: str = ""
    bad_moment: str = ""


def save(state: State, path: Path, made_with: dict[str, Any]) -> None:
    fields = asdict(state)
    fields["graph"] = {name: np.asarray(x).tolist() for name, x in state.graph.items()}
    for name in ("open", "ended"):
        fields["orders"][name] = list(fields["orders"][name].values())
    document = {"format_version": FORMAT_VERSION, "kind": "quoter", **made_with, "state": fields}
    write_atomically(path, json.dumps(document))


def load(path: Path, made_with: dict[str, Any]) -> State:
    document = read_json(path, FORMAT_VERSION)
    if document.get("kind") != "quoter":
        raise InputError(f"{path} is not a quoter's state")
    for name, value in made_with.items():
        if document.get(name) != value:
            raise InputError(f"{path} was saved with {name} {document.get(name)}, not {value}")
    try:
        state = State(**document["state"])
        orders = Orders(**document["state"]["orders"])
        orders.open, orders.ended = (
            {own["id"]: Order(**own) for own in document["state"]["orders"][name]}
            for name in ("open", "ended")
        )
        orders.waiting = [Want(*want) for want in orders.waiting]
        state.orders, state.book = orders, [_side(**side) for side in document["state"]["book"]]
        state.touch = state.touch and (state.touch[0], state.touch[1])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
    return state


def _side(heights: list[int], **tables: dict[str, int]) -> Side:
    return Side(heights, **{n: {int(h): x for h, x in own.items()} for n, own in tables.items()})
