"""Pieces of tapes as one recorded market: arrays of 32 bits, in shapes that seldom change."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from rmm_jax.config.schema import QUEUES, Config, Maker
from rmm_jax.data.tape import DAY, SECOND, last_true
from rmm_jax.markets.queue import Flattery
from rmm_jax.markets.recorded.market import Arrivals, Clock, Joined, Moments, Recorded, Unplaced
from rmm_jax.markets.recorded.schedule import Schedule, schedule_of
from rmm_jax.markets.recorded.windows import Piece, cursors_at

_SLOTS = 8


def recorded_market(
    parts: Sequence[Piece], config: Config, flattery: Flattery, fresh_noise: bool = False
) -> Recorded:
    """The windows of all `parts`, one after another, as NumPy arrays.

    With `fresh_noise`, each episode draws its own for a planted signal, so that none is learnt.
    """
    levels, own = min(part.heights.shape[2] for part in parts), []
    for part, by in zip(parts, _offsets(parts), strict=False):
        events, times = part.events, schedule_of(part, config.maker)
        own.append(
            {
                "tape": events._replace(entered=events.entered + by, shown=events.shown + by),
                "heights": part.heights[..., :levels],
                "sizes": part.sizes[..., :levels],
                "moments": Moments(*(cursors_at(part.time, t) + by for t in times[::2])),
                "arrivals": _arrivals(part, times, by),
                "closing": part.closing + by,
                "decisions": times.real.sum(axis=1),
                "clocks": _clock(times, config.maker),
                "joined": {
                    name: rows.as_of(times.decision, config.signal, fresh_noise)
                    for name, rows in part.signals.items()
                },
                "remaining": part.remaining,
            }
        )
    tables = jax.tree.map(_joined, *own)
    remaining, model = tables.pop("remaining"), np.int32(QUEUES.index(config.market.queue))
    for name, rows in parts[0].signals.items():
        noise = np.float32(rows.noise) if fresh_noise and rows.planted else None
        tables["joined"][name] = Joined(*tables["joined"][name], noise)  # type: ignore[call-arg]
    return Recorded(
        **tables,
        unplaced=None if remaining is None else Unplaced(remaining, model),
        windows=np.int32(sum(len(part.starts) for part in parts)),
        flattery=flattery,
        lot=config.lot,
        slots=_SLOTS,
        orders=config.maker.orders,
    )


def joined_arrivals(parts: Sequence[Piece], maker: Maker) -> Arrivals:
    own = zip(parts, _offsets(parts), strict=False)
    tables = (_arrivals(part, schedule_of(part, maker), by) for part, by in own)
    return Arrivals(*jax.tree.map(_joined, *tables))


def _offsets(parts: Sequence[Piece]) -> list[int]:
    return list(itertools.accumulate((len(part.is_open) for part in parts), initial=0))


def _arrivals(part: Piece, times: Schedule, offset: int) -> Arrivals:
    decision, arrival = cursors_at(part.time, [times.decision, np.minimum(*times[1:])])
    may_quote = part.is_open[decision] & part.is_open[arrival]
    bid, ask = (
        np.where(may_quote & (times.arrival <= times.end), last_true(changes)[arrival], -1)
        for best in (part.events.best_bid, part.events.best_ask)
        for changes in [np.append(True, np.diff(best) != 0)]
    )
    return Arrivals(arrival + offset, may_quote, (bid, ask))


def _clock(times: Schedule, maker: Maker) -> Clock:
    left, lasts = times.end[:, -1:] - times.decision, times.end - times.decision
    of_day = times.decision % (DAY * SECOND)
    return Clock(of_day / SECOND, left / SECOND, lasts / SECOND if maker.wake == "touch" else None)


def _joined(*arrays: Any) -> np.ndarray:
    """Padded to a power of two rows, so that most days compile to the same program."""
    rows, rest = sum(map(len, arrays)), np.max([array.shape for array in arrays], axis=0)[1:]
    kind = np.float32 if arrays[0].dtype.kind == "f" else np.int32
    joined, first = np.zeros((1 << (max(rows, 2) - 1).bit_length(), *rest), kind), 0
    for array in arrays:
        joined[first : first + len(array), *map(slice, array.shape[1:])] = array
        first += len(array)
    return joined
