"""Files of single orders, LOBSTER's and Databento's: each day once, on the grid that it shows."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from rmm_jax.config.schema import Unset
from rmm_jax.data import grid, zones
from rmm_jax.data.databento import read as databento
from rmm_jax.data.identity import Days, known_of
from rmm_jax.data.lobster import read as lobster
from rmm_jax.data.lobster.pairs import Day
from rmm_jax.data.plan.entries import Entry, Plan
from rmm_jax.data.plan.files import DATABENTO_ORDERS, LOBSTER
from rmm_jax.data.plan.orders import files_of_orders
from rmm_jax.data.request import Request
from rmm_jax.data.tape import Kind, Tape, Units
from rmm_jax.support.errors import InputError

_MOST_TRIES = 8


class Share(NamedTuple):
    """The part of the files' days that one worker reads."""

    span: tuple[int, int] = (0, 2**63 - 1)  # Databento's days begin in it
    lobster_days: list[Day] | None = None  # of one date, among several


def tapes(request: Request, plan: Plan, days: Days, share: Share) -> Iterator[Tape]:
    """`days` remembers them."""
    if plan.refusals:
        raise InputError(plan.refusals[0])
    zone = zones.checked_zone(request.market.zone)
    by_name = {str(entry.source): entry for entry in plan.entries}
    for tape in _on_their_grid(request, plan, share):
        plan.zone = tape.zone if tape.date else zone or tape.zone
        if request.wants(tape.label):
            _note_its_span(by_name[tape.name], tape)
            if (first := days.repeats(known_of(tape))) is not None:
                plan.skip(by_name[tape.name].source, f"it is the same day as {first}")
                continue
        yield tape
        del tape


def _note_its_span(entry: Entry, tape: Tape) -> None:
    first, last = (int(time) + (tape.midnight or 0) for time in tape.time[[0, -1]])
    earlier = entry.span or (first, last)
    entry.span = min(first, earlier[0]), max(last, earlier[1])


def _on_their_grid(request: Request, plan: Plan, share: Share) -> Iterator[Tape]:
    """Such files show a wrong unit only as they are read, so reading may start again."""
    asked, tried, faults = request.units, set[Units](), list[grid.WrongUnit]()
    while True:
        tapes = _in_one_grid(request, plan, share)
        try:
            first = list(itertools.islice(tapes, 1))
            break
        except grid.WrongUnit as error:
            tried.add(request.units)
            faults.append(error)
            request.units = request.units._replace(**{error.unit: error.instead or 0})
            if not error.instead or request.units in tried or len(tried) == _MOST_TRIES:
                raise faults[0] from None
    for fault in faults:
        if not isinstance(getattr(asked, fault.unit), Unset):
            raise InputError(f"{fault} to {getattr(request.units, fault.unit):.12g}")
    if first:
        yield first.pop()
    yield from tapes


def _within(span: tuple[int, int], tapes: Iterator[Tape]) -> Iterator[Tape]:
    for tape in tapes:
        first, last = tape.time[[0, -1]] + (tape.midnight or 0)
        if span[0] <= first < span[1]:
            yield tape
        if last >= span[1]:
            return
        del tape


def _in_one_grid(request: Request, plan: Plan, share: Share) -> Iterator[Tape]:
    """Only the wanted days, of which the first must show the tick."""
    everything = [entry.source for entry in plan.entries]
    files = {
        form: [e.source for e in files_of_orders(plan) if e.format == form]
        for form in (DATABENTO_ORDERS, LOBSTER)
    }
    read = itertools.chain(
        _within(share.span, databento.tapes(files[DATABENTO_ORDERS], everything, request)),
        lobster.tapes(files[LOBSTER], request, share.lobster_days),
    )
    labels, is_first = [], True
    for tape in read:
        labels.append(tape.label)
        plan.dates = min(labels), max(labels)
        if not request.wants(tape.label):
            continue
        if is_first:
            adds = tape.price[:300_000][tape.kind[:300_000] == Kind.ADD]
            grid.refuse_a_tick_too_small(tape.name, adds, request.units.tick_size)
        is_first = False
        yield tape
        del tape
