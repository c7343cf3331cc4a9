"""An order-by-order tape as a feed of price levels would have shown it."""

from dataclasses import replace

import numpy as np

from rmm_jax.data.books import Depth, RebuiltBooks
from rmm_jax.data.levels.messages import NO_SIDE, views
from rmm_jax.data.levels.packets import LevelBook, Messages
from rmm_jax.data.spool import Spool
from rmm_jax.data.tape import ASK, BID, UNSEEN, Kind, Tape

LEVELS = 5
_ROWS = 50_000


def without_identities(tape: Tape) -> Tape:
    """Its trades, and a view of its best few levels at the end of each packet."""
    levels, spool = min(LEVELS, tape.books.levels), Spool(tape.name)
    book, first = LevelBook(levels), 0
    while first < len(tape.time):
        latest = tape.time[min(first + _ROWS, len(tape.time)) - 1]
        last = int(np.searchsorted(tape.time, latest, side="right"))
        if len(messages := _messages(tape, first, last, levels)):
            spool.append(
                book.feed(Messages(*map(np.concatenate, zip(*messages, strict=True))))._asdict()
            )
        first = last
    columns = spool.take()
    changes = (columns["kind"], columns["side"], columns["price"], columns.pop("change"))
    columns["suspended"] |= tape.suspended[np.searchsorted(tape.time, columns["time"], "right") - 1]
    columns["entered"] = np.broadcast_to(np.int32(UNSEEN), len(columns.pop("opening")))
    return replace(tape, books=RebuiltBooks(Depth.empty(), changes, levels), begins=0, **columns)  # type: ignore[arg-type]


def _messages(tape: Tape, first: int, last: int, levels: int) -> list[Messages]:
    own = slice(first, last)
    traded = np.isin(tape.kind[own], (Kind.EXECUTE, Kind.HIDDEN))
    # An event gives a row for its trade, and then one for its book.
    event, is_book = np.nonzero(np.column_stack([traded, tape.complete[own]]))
    prices, sizes = (
        table[event, :, :levels].reshape(len(event), 2 * levels).astype(float)
        for table in tape.books.rows(first, last)
    )
    trade, event = is_book == 0, event + first
    sides = np.tile(np.repeat([BID, ASK], levels), (len(event), 1))
    hit = np.where(tape.kind[event] == Kind.HIDDEN, NO_SIDE, tape.side[event])
    for table, column in ((sides, hit), (prices, tape.price[event]), (sizes, tape.size[event])):
        table[trade, 0] = column[trade]
    frames = views(tape.time[event], sides, prices, sizes, trade=trade)
    return [
        Messages(
            *(f[name].to_numpy() for name in Messages._fields[:4]), f["size"].cast(int).to_numpy()
        )  # type: ignore[call-arg]
        for f in frames
    ]
