"""Faults that only show when a day's messages and book are read together."""

import numpy as np

from rmm_jax.data.tape import ASK, BID
from rmm_jax.support.errors import InputError

Columns = dict[str, np.ndarray]
_TOLERATED_DISAGREEMENT = 0.01


def check_day(messages: Columns, book: Columns, names: tuple[str, str]) -> None:
    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise InputError(f"{names[0]}, line {messages['line'][np.argmax(bad)]}: {cause}")

    lines = messages["line"], book["line"]
    if len(lines[0]) != len(lines[1]):
        raise InputError(
            f"{names[0]} has {len(lines[0]):,} rows but {names[1]} has {len(lines[1]):,}: "
            f"line {max(lines, key=len)[min(map(len, lines))]} of the longer has no partner"
        )
    later = {name: column[1:] for name, column in messages.items()}
    steps = np.diff(messages["time"], prepend=0)
    refuse(steps < 0, "time runs backwards")
    refuse((messages["type"] <= 4) & (messages["direction"] == 0), "the direction is not 1 or -1")
    refuse(
        np.append(False, _unreflected(later, book["prices"][..., 0], book["sizes"][..., 0])),
        f"the messages do not match the book in {names[1]}: rows are missing"
        + ("" if (steps == 0).any() else " (no two share a time: were repeated times dropped?)")
        + ", or the files are not of one stock and day",
    )


def _unreflected(event: Columns, prices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The messages that the best prices do not show, if there are more than a few."""
    on_bid = event["direction"] > 0
    old_price, price, old_size, size = (
        np.where(on_bid, rows[:, BID], rows[:, ASK])
        for rows in (prices[:-1], prices[1:], sizes[:-1], sizes[1:])
    )
    visible = (event["type"] <= 4) & (sizes[:-1, BID] > 0) & (sizes[:-1, ASK] > 0)
    lead = (event["price"] - old_price) * event["direction"]
    change = np.where(event["type"] == 1, event["size"], -event["size"])
    expected = np.where(lead == 0, old_size, 0) + change
    tested, behind = visible & (lead >= 0), visible & (lead < 0)
    wrong = tested & (np.where(price == event["price"], size, 0) != expected)
    wrong |= behind & ((price != old_price) | (size != old_size))
    if behind.sum() > 1000 and not tested.any():
        return behind
    return np.asarray(wrong & (wrong.sum() > _TOLERATED_DISAGREEMENT * max(tested.sum(), 100)))
