"""Pieces of tapes as one recorded market: arrays of 32 bits, in shapes that seldom change."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from rmm_jax.config.schema import QUEUES, Config, Maker
from rmm_jax.data.tape import DAY, SECOND
from rmm_jax.markets.queue import Flattery
from rmm_jax.markets.recorded.market import (
    Arrivals,
    Clock,
    Events,
    Joined,
    Moments,
    Recorded,
    Unplaced,
)
from rmm_jax.markets.recorded.padding import blank_table, power_of_two, room_for_events
from rmm_jax.markets.recorded.schedule import Schedule, periods_after, schedule_of
from rmm_jax.markets.recorded.windows import Piece, cursors_at

_SLOTS = 8
# Each shape is a compiled program. These hold a stock's day of five-minute windows.
_SMALL_WINDOWS, _SMALL_DECISIONS = 128, 512


class Shape(NamedTuple):
    """The size of a market's tables, with their padding."""

    events: int
    windows: int
    decisions: int


def recorded_market(
    parts: Sequence[Piece], config: Config, flattery: Flattery, training: bool = False
) -> Recorded:
    """The windows of all `parts`, one after another, as NumPy arrays.

    In `training`, each episode draws its own noise for a planted signal, so that none is learnt.
    """
    schedules = [schedule_of(part, config.maker) for part in parts]
    offsets = _offsets(parts)
    levels = _levels(parts)
    # A training run stores a digest of its tables, padding included, so theirs must not change.
    shape = _tight_shape(parts, schedules) if training else _shared_shape(parts, schedules)

    def by_event(tables: Any) -> Any:
        return _stacked(tables, shape.events)

    def by_window(tables: Any) -> Any:
        return _stacked(tables, shape.windows)

    def by_decision(tables: Any) -> Any:
        return _stacked(tables, shape.windows, shape.decisions)

    def books(tables: list[np.ndarray]) -> np.ndarray:
        if len(parts) == 1 and len(tables[0]) == shape.events:  # it came with its padding
            return tables[0]
        return np.asarray(
            by_event(
                table[: part.rows, :, :levels] for table, part in zip(tables, parts, strict=True)
            )
        )

    joined = {}
    for name, rows in parts[0].signals.items():
        value, age = by_decision(
            part.signals[name].as_of(schedule.decision, config.signal, without_noise=training)
            for part, schedule in zip(parts, schedules, strict=True)
        )
        noise = np.float32(rows.noise) if training and rows.planted else None
        joined[name] = Joined(value, age, noise)
    unplaced = None
    if parts[0].remaining is not None:
        model = np.int32(QUEUES.index(config.market.queue))
        unplaced = Unplaced(by_event(part.remaining for part in parts), model)
    return Recorded(
        tape=by_event(map(_events, parts, offsets)),
        prints=by_event(part.prints for part in parts),
        heights=books([part.heights for part in parts]),
        sizes=books([part.sizes for part in parts]),
        moments=by_decision(map(_moments, parts, schedules, offsets)),
        arrivals=by_decision(map(_arrivals, parts, schedules, offsets)),
        closing=by_window(
            part.closing + offset for part, offset in zip(parts, offsets, strict=True)
        ),
        decisions=by_window(schedule.real.sum(axis=1) for schedule in schedules),
        clocks=by_decision(
            _clock(part, schedule, config.maker)
            for part, schedule in zip(parts, schedules, strict=True)
        ),
        joined=joined,
        unplaced=unplaced,
        windows=np.int32(sum(len(part.starts) for part in parts)),
        flattery=flattery,
        lot=np.int32(config.lot),
        slots=_SLOTS,
        orders=config.maker.orders,
        is_at_its_depth=levels == config.market.depth,
    )


def joined_arrivals(parts: Sequence[Piece], maker: Maker, training: bool = False) -> Arrivals:
    """Only that part of `recorded_market`, in the same shape."""
    schedules = [schedule_of(part, maker) for part in parts]
    shape = _tight_shape(parts, schedules) if training else _shared_shape(parts, schedules)
    tables = map(_arrivals, parts, schedules, _offsets(parts))
    return Arrivals(*_stacked(tables, shape.windows, shape.decisions))


def _tight_shape(parts: Sequence[Piece], schedules: Sequence[Schedule]) -> Shape:
    return Shape(
        events=power_of_two(sum(part.rows for part in parts)),
        windows=power_of_two(sum(len(part.starts) for part in parts)),
        decisions=max(schedule.decision.shape[1] for schedule in schedules),
    )


def _shared_shape(parts: Sequence[Piece], schedules: Sequence[Schedule]) -> Shape:
    """Small tapes all get one shape, and so do the pieces of large days."""
    shape = _tight_shape(parts, schedules)
    events = room_for_events(max(shape.events, len(parts[0].heights)), _levels(parts))
    windows = power_of_two(max(shape.windows, parts[0].most_windows))
    if windows <= _SMALL_WINDOWS and shape.decisions <= _SMALL_DECISIONS:
        return Shape(events, _SMALL_WINDOWS, _SMALL_DECISIONS)
    return Shape(events, windows, shape.decisions)


def _levels(parts: Sequence[Piece]) -> int:
    return int(min(part.heights.shape[2] for part in parts))


def _offsets(parts: Sequence[Piece]) -> list[int]:
    """The row at which each part's events begin."""
    return list(itertools.accumulate((part.rows for part in parts[:-1]), initial=0))


def _events(part: Piece, offset: int) -> Events:
    events = part.events
    if not offset:
        return events
    return events._replace(entered=events.entered + offset, shown=events.shown + offset)


def _moments(part: Piece, times: Schedule, offset: int) -> Moments:
    return Moments(
        decision=cursors_at(part.time, times.decision) + offset,
        end=cursors_at(part.time, times.end) + offset,
    )


def _arrivals(part: Piece, times: Schedule, offset: int) -> Arrivals:
    decision = cursors_at(part.time, times.decision)
    arrival = cursors_at(part.time, np.minimum(times.arrival, times.end))
    may_quote = part.is_open[decision] & part.is_open[arrival]
    may_take = may_quote & (times.arrival <= times.end)
    seconds = (np.minimum(times.arrival, times.end) - times.decision[:, :1]) / SECOND
    return Arrivals(arrival + offset, may_quote, may_take, seconds)


def _clock(part: Piece, times: Schedule, maker: Maker) -> Clock:
    lasts = None
    if maker.wake == "touch":
        lasts = (times.end - times.decision) / SECOND
    elif part.delays is not None:
        lasts = periods_after(times.delay, maker) / SECOND
    return Clock(
        time_of_day=times.decision % (DAY * SECOND) / SECOND,
        left=(times.end[:, -1:] - times.decision) / SECOND,
        lasts=lasts,
    )


def _stacked(tables: Any, *sizes: int) -> Any:
    """Each part's pytree of arrays, one below the other. Zeros pad the leading axes to `sizes`."""

    def stack(*arrays: np.ndarray) -> np.ndarray:
        kind = np.float32 if arrays[0].dtype.kind == "f" else np.int32
        whole = blank_table((*sizes, *arrays[0].shape[len(sizes) :]), kind)
        first = 0
        for array in arrays:
            columns = [slice(length) for length in array.shape[1:]]
            whole[first : first + len(array), *columns] = array
            first += len(array)
        return whole

    return jax.tree.map(stack, *tables)
