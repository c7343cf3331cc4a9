"""Faults that only show when a day's messages and book are read together."""

import numpy as np

from rmm_jax.data.lobster.parse import Records
from rmm_jax.support.errors import InputError

EMPTY = 9_999_999_999  # the price of a level with no order
_TOLERATED_DISAGREEMENT = 0.01


def check_lengths(messages: Records, book: Records) -> None:
    if messages.count != book.count:
        longer = max(messages, book, key=lambda records: records.count)
        line = longer.read(min(messages.count, book.count), 1)["line"][0]
        raise InputError(
            f"{messages.name} has {messages.count:,} rows but {book.name} has {book.count:,}: "
            f"line {line} of the longer has no partner"
        )


def two_sided(book: np.ndarray) -> np.ndarray:
    return (
        (book["bid"] > 0) & (book["ask"] < EMPTY) & (book["bid_size"] > 0) & (book["ask_size"] > 0)
    )


def check_rows(messages: np.ndarray, book: np.ndarray, names: tuple[str, str], tick: float) -> None:
    """`tick` is in the files' units."""

    def refuse(bad: np.ndarray, file: int, cause: str) -> None:
        if bad.any():
            raise InputError(
                f"{names[file]}, line {(messages, book)[file]['line'][np.argmax(bad)]}: {cause}"
            )

    refuse(np.diff(messages["time"], prepend=0) < 0, 0, "time runs backwards")
    refuse(
        (messages["type"] <= 4) & (messages["direction"] == 0), 0, "the direction is not 1 or -1"
    )
    ticks = (book["ask"] - book["bid"]) / tick
    off_grid = two_sided(book) & (np.abs(ticks - np.round(ticks)) > 1e-6)
    refuse(off_grid, 1, f"the spread is not whole ticks of {tick / 1e4:g}; set market.tick_size")

    # A message at the best price must show in the book's next row.
    event, before, after = messages[1:], book[:-1], book[1:]
    price, size = (
        np.where(event["direction"] > 0, after[f"bid{x}"], after[f"ask{x}"]) for x in ("", "_size")
    )
    old_price, old_size = (
        np.where(event["direction"] > 0, before[f"bid{x}"], before[f"ask{x}"])
        for x in ("", "_size")
    )
    adds, lead = event["type"] == 1, (event["price"] - old_price) * event["direction"]
    expected = np.where(lead == 0, old_size, 0) + np.where(adds, event["size"], -event["size"])
    tested = (event["type"] <= 4) & (lead >= 0) & two_sided(before)
    wrong = tested & (np.where(price == event["price"], size, 0) != expected)
    untouched = (event["type"] <= 4) & (lead < 0) & two_sided(before)
    wrong |= untouched & ((price != old_price) | (size != old_size))
    nothing_at_the_touch = untouched.sum() > 1000 and not tested.any()
    if wrong.sum() > _TOLERATED_DISAGREEMENT * max(tested.sum(), 100) or nothing_at_the_touch:
        cause = f"the messages do not match the book in {names[1]}; are they of one stock and day?"
        refuse(np.append(False, wrong | nothing_at_the_touch), 0, cause)
