"""LOBSTER files written by the simulator, whose true rates are known."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from rmm_jax.calibration.bare import record
from rmm_jax.config.schema import Config
from rmm_jax.data.lobster.read import OPEN
from rmm_jax.support.files import write_atomically

LOT, _FIRST_PRICE = 100, 10_000  # shares, ticks
_ADD, _DELETE, _EXECUTE = 1, 3, 4
_TYPE_OF_KIND = (_ADD, _EXECUTE, _DELETE)
_EMPTY = 9_999_999_999


def write_lobster(
    config: Config,
    flow: str,
    events: int,
    folder: Path,
    seed: int = 0,
    levels: int = 1,
    seen_only: bool = False,
) -> None:
    """One day of about `events` events, from the open, with so many levels of the book.

    With `seen_only`, events that change none of those levels are left out, as LOBSTER leaves them.
    """
    tick = round(config.market.tick_size * 1e4)
    messages = []
    books: list[list[int]] = []
    queues: dict[int, dict[int, list[int]]] = {1: {}, -1: {}}
    for time, kind, name, price, direction in _messages(config, flow, events, seed, queues):
        sides = [sorted(queues[side], reverse=side == 1)[:levels] for side in (-1, 1)]
        book = [
            cell
            for level in range(levels)
            for side, prices in zip((-1, 1), sides, strict=True)
            for cell in (
                ((prices[level] + _FIRST_PRICE) * tick, LOT * len(queues[side][prices[level]]))
                if level < len(prices)
                else (-side * _EMPTY, 0)
            )
        ]
        if seen_only and books and book == books[-1]:
            continue
        messages.append((time, kind, name, LOT, (price + _FIRST_PRICE) * tick, direction))
        books.append(book)
    for role, rows in (("message", messages), ("orderbook", books)):
        text = pl.DataFrame(rows, orient="row").write_csv(include_header=False, float_precision=6)
        write_atomically(folder / f"SIM_2026-01-02_34200000_57600000_{role}_{levels}.csv", text)


def _messages(
    config: Config, flow: str, events: int, seed: int, queues: dict[int, dict[int, list[int]]]
) -> Iterator[tuple[float, int, int, int, int]]:
    """Time, type, order, price and direction. Keeps each side's queues of names in `queues`.

    The simulator only counts the orders at a price, so here they are given names. An execution
    takes the oldest, and a cancellation any, which is the simulator's own law.
    """
    warmup, levels = config.market.warmup_events, config.market.levels
    cold = replace(config, market=replace(config.market, warmup_events=0))
    trace = record(cold, flow, 1, warmup + events, seed)
    times = np.cumsum(trace.wait[0], dtype=float)
    times += OPEN - (times[warmup - 1] if warmup else 0)
    for price in range(levels):
        queues[1 if price < levels // 2 else -1][price] = [price + 1]
    rng, lowest = np.random.default_rng(seed), 0
    columns = (trace.kind, trace.on_bid, trace.price, trace.change, trace.origin)
    rows = zip(times.tolist(), *(column[0].tolist() for column in columns), strict=True)
    for number, (time, kind, on_bid, price, change, origin) in enumerate(rows):
        steps = [(_TYPE_OF_KIND[kind], 1 if on_bid else -1, price)] * abs(change)
        if origin != lowest:  # what leaves the simulator's window is deleted
            side, lowest = 1 if origin > lowest else -1, origin
            gone = [p for p in queues[side] if not origin <= p < origin + levels]
            steps += [(_DELETE, side, p) for p in gone for _ in queues[side][p]]
        for what, side, at in steps:
            queue, name = queues[side].setdefault(at, []), levels + 1 + number
            if what == _ADD:
                queue.append(name)
            else:
                name = queue.pop(0 if what == _EXECUTE else int(rng.random() * len(queue)))
            if not queue:
                del queues[side][at]
            if number >= warmup:
                yield time, what, name, at, side
