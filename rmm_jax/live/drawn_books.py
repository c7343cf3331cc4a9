"""Inputs on which to check an export: ordinary books, thin ones, and the extremes of each limit."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from rmm_jax.config.schema import MAX_POSITION
from rmm_jax.data.tape import MAX_TICKS, UNKNOWN
from rmm_jax.live.decision import Decision, Named
from rmm_jax.live.ports import RECORD_FIELDS

USUAL_BOOKS, _EXTREME_BOOKS, BOOKS_IN_A_RUN = 3072, 1024, 32
LONGEST_LIST = 6  # of the trades or the records between two books


class _Kind(NamedTuple):
    """What each number of a book is drawn from."""

    best_bids: Sequence[int]
    spreads: Sequence[int]
    gaps: Sequence[int]  # between levels
    levels: Sequence[int]
    sizes_in_lots: Sequence[float]
    trades: Sequence[int]
    signal_scales: Sequence[float]


_ORDINARY = _Kind(
    best_bids=range(995, 1005),
    spreads=(1, 1, 2, 2, 3, 4, 5),
    gaps=(1, 1, 1, 2),
    levels=(5, 10, 100),
    sizes_in_lots=[number / 7 for number in range(1, 50)] + [1, 2, 3] * 10,
    trades=(1, 2, 3),
    signal_scales=(1,),
)
_THIN = _Kind(
    best_bids=range(10_000, 10_100),
    spreads=range(1, 40),
    gaps=(1, 2, 3, 10),
    levels=(1, 1, 2, 3),
    sizes_in_lots=(0, 0.5, 1, 1, 2),
    trades=(0, 0, 1, 2),
    signal_scales=(0, 1e-3, 1, 10),
)
_EXTREME = _Kind(
    best_bids=(-MAX_TICKS // 2, -1000, -1, 0, 1, 2**24 + 1, MAX_TICKS // 2),
    spreads=(1, 2, 100, 1001, 10**6),
    gaps=(1, 1, 1000, 10**5),
    levels=(1, 2, 100),
    sizes_in_lots=(0, 1, 1000, 10**6, 10**10),
    trades=(0, 1, LONGEST_LIST),
    signal_scales=(0, 1e-20, 1e3, 1e10, 1e30),
)


def drawn_books(decision: Decision) -> list[Named]:
    """In runs, each of which is a maker's decisions in a row. The extreme books come last."""
    draw = random.Random(0)
    books: list[Named] = []
    kinds = [_ORDINARY, _THIN] * (USUAL_BOOKS // BOOKS_IN_A_RUN // 2)
    kinds += [_EXTREME] * (_EXTREME_BOOKS // BOOKS_IN_A_RUN)
    for kind in kinds:
        largest_lot = MAX_POSITION // decision.max_inventory if kind is _EXTREME else 50_000
        lot = draw.choice((1, 100, largest_lot)) if books else 100
        books += [_book(draw, kind, decision, lot, second) for second in range(BOOKS_IN_A_RUN)]
    return books


def drawn_records(count: int) -> list[Named]:
    """Of an ordinary market, over so many seconds."""
    draw = random.Random(0)
    seconds = range(count)
    return [
        _record(draw, _ORDINARY, 100, time, draw.choice(_ORDINARY.best_bids)) for time in seconds
    ]


def _book(draw: random.Random, kind: _Kind, decision: Decision, lot: int, second: int) -> Named:
    cap = decision.max_inventory
    positions = (0, lot * draw.randint(-cap, cap), draw.randint(-cap * lot, cap * lot))
    seen: Named = {
        "lot": lot,
        "position": draw.choice(positions),
        "trades": draw.choices((1, -1), k=draw.choice(kind.trades)),
        "rises": draw.choice((0, *kind.gaps)),
        "falls": draw.choice((0, *kind.gaps)),
        "decides": draw.random() < 0.95,
        "time_of_day": draw.choice((0.0, 34_200.0, draw.uniform(0, 86_400))),
        "time_left": draw.choice((0.0, 1.0, draw.uniform(0, 300), draw.uniform(0, 86_400))),
    }
    for name in decision.signals:
        missing = draw.random() < 0.1
        seen[f"signal_{name}"] = 0.0 if missing else draw.gauss(0, draw.choice(kind.signal_scales))
        seen[f"age_{name}"] = -1.0 if missing else draw.choice((0.0, 0.5, 3600.0))
    best_bid = draw.choice(kind.best_bids)
    best_ask = best_bid + draw.choice(kind.spreads)
    scale = draw.choice(kind.signal_scales)
    seen["pnl"] = draw.choice((0.0, draw.gauss(0, 1) * scale, draw.gauss(0, 1000) * scale))
    seen["entry_price"] = best_bid + draw.randint(-40, 40) / 4 if seen["position"] else 0.0
    count = len(seen["trades"]) if decision.record_readers else 0
    records = [_record(draw, kind, lot, second + k / count, best_bid) for k in range(count)]
    for field in RECORD_FIELDS:
        seen[f"record_{field}"] = [record[field] for record in records]
    for side, best, outward in (("bid", best_bid, -1), ("ask", best_ask, 1)):
        prices, sizes = _levels(draw, kind, best, outward, decision.levels, lot)
        seen |= {f"{side}_prices": prices, f"{side}_sizes": sizes}
        for column, values in _orders(draw, best, outward, sizes[0], decision.orders, lot).items():
            seen[f"{side}_order_{column}"] = values
    return seen


def _record(draw: random.Random, kind: _Kind, lot: int, time: float, best_bid: int) -> Named:
    """A trade, which may fill the maker; or a take; or a move of the best prices."""
    spread, side = draw.choice(kind.spreads), draw.choice((1, -1))
    price = best_bid + spread if side > 0 else best_bid
    record: Named = dict.fromkeys(RECORD_FIELDS, 0)
    record |= {"time": time, "event": True, "took": False}
    record |= {"twice_mid": 2 * best_bid + spread, "exit_spread": spread}
    what = draw.choice(("trade", "trade", "filling trade", "take", "move"))
    if what == "move":
        return record | {"twice_move": side * draw.choice(kind.gaps)}
    if what == "take":
        return record | {"event": False, "took": True, "fill": side * lot, "price": price}
    if what == "filling trade":
        record |= {"fill": -side * draw.randint(1, lot), "price": price}
    return record | {
        "trade": draw.choice((side, side, 0)),
        "trade_side": side,
        "trade_price": price,
        "trade_size": _size(draw, kind, lot),
    }


def _size(draw: random.Random, kind: _Kind, lot: int) -> int:
    return min(max(round(lot * draw.choice(kind.sizes_in_lots)), 1), UNKNOWN)


def _levels(
    draw: random.Random, kind: _Kind, best: int, outward: int, count: int, lot: int
) -> tuple[list[int], list[int]]:
    prices, sizes, price = [0] * count, [0] * count, best
    for level in range(min(draw.choice(kind.levels), count)):
        prices[level] = price
        sizes[level] = _size(draw, kind, lot)
        price += outward * draw.choice(kind.gaps)
    return prices, sizes


def _orders(
    draw: random.Random, best: int, outward: int, best_size: int, count: int, lot: int
) -> dict[str, list[int]]:
    prices, sizes, ahead = [0] * count, [0] * count, [0] * count
    price = best + outward * draw.choice((-1, 0, 0, 0, 1, 30))
    for order in range(draw.randint(0, count)):
        prices[order] = price
        sizes[order] = draw.choice((lot, lot, draw.randint(1, 2 * lot)))
        ahead[order] = draw.choice((0, best_size, draw.randint(0, best_size), UNKNOWN))
        price += outward * draw.choice((0, 1, 1, 2))
    return {"prices": prices, "sizes": sizes, "ahead": ahead}
