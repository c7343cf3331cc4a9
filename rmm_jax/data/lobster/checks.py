"""Faults that only show when a day's messages and book are read together."""

import numpy as np

from rmm_jax.data.tape import ASK, BID
from rmm_jax.support.errors import InputError

Columns = dict[str, np.ndarray]
_TOLERATED_DISAGREEMENT = 0.01
_ADD_TYPE, _LAST_VISIBLE_TYPE = 1, 4


def check_day(messages: Columns, book: Columns, names: tuple[str, str]) -> None:
    message_file, book_file = names

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise InputError(f"{message_file}, line {messages['line'][np.argmax(bad)]}: {cause}")

    message_rows, book_rows = len(messages["line"]), len(book["line"])
    if message_rows != book_rows:
        longer = messages if message_rows > book_rows else book
        unpaired = longer["line"][min(message_rows, book_rows)]
        raise InputError(
            f"{message_file} has {message_rows:,} rows but {book_file} has {book_rows:,}: "
            f"line {unpaired} of the longer has no partner"
        )
    steps = np.diff(messages["time"], prepend=0)
    refuse(steps < 0, "time runs backwards")
    visible = messages["type"] <= _LAST_VISIBLE_TYPE
    refuse(visible & (messages["direction"] == 0), "the direction is not 1 or -1")

    later = {name: column[1:] for name, column in messages.items()}  # the first has no book before
    unreflected = _unreflected(later, book["prices"][..., 0], book["sizes"][..., 0])
    hint = "" if (steps == 0).any() else " (no two share a time: were repeated times dropped?)"
    refuse(
        np.append(False, unreflected),
        f"the messages do not match the book in {book_file}: rows are missing{hint}, "
        "or the files are not of one stock and day",
    )


def _unreflected(event: Columns, prices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The messages that the best prices do not show, if there are more than a few."""
    on_bid = event["direction"] > 0

    def on_its_side(rows: np.ndarray) -> np.ndarray:
        return np.where(on_bid, rows[:, BID], rows[:, ASK])

    old_price, price = on_its_side(prices[:-1]), on_its_side(prices[1:])
    old_size, size = on_its_side(sizes[:-1]), on_its_side(sizes[1:])
    was_two_sided = (sizes[:-1, BID] > 0) & (sizes[:-1, ASK] > 0)
    visible = (event["type"] <= _LAST_VISIBLE_TYPE) & was_two_sided
    lead = (event["price"] - old_price) * event["direction"]  # ticks better than the best price
    at_the_best, behind = visible & (lead >= 0), visible & (lead < 0)
    if behind.sum() > 1000 and not at_the_best.any():
        return np.asarray(behind)

    # A message at the best price changes that level by its size. One behind it changes nothing.
    change = np.where(event["type"] == _ADD_TYPE, event["size"], -event["size"])
    expected = np.where(lead == 0, old_size, 0) + change
    shown = np.where(price == event["price"], size, 0)
    wrong = at_the_best & (shown != expected)
    wrong |= behind & ((price != old_price) | (size != old_size))
    if wrong.sum() > _TOLERATED_DISAGREEMENT * max(at_the_best.sum(), 100):
        return np.asarray(wrong)
    return np.zeros_like(wrong)
