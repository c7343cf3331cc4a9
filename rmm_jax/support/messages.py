"""Holding back what some work logs, so that it is told in order, wherever the work ran."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from rmm_jax.support.errors import InputError


class Message(NamedTuple):
    level: int
    text: str


_held: ContextVar[list[Message] | None] = ContextVar("held", default=None)
_log = logging.getLogger(__name__)


@contextmanager
def held_messages() -> Iterator[list[Message]]:
    """What this thread logs within goes into the list, and nowhere else."""
    # A logger's filter does not see the records of those below it, so each needs its own.
    for name in list(logging.root.manager.loggerDict):
        if name.startswith("rmm_jax."):
            logging.getLogger(name).addFilter(_passes)
    messages: list[Message] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def tell(messages: Iterable[Message]) -> None:
    """Logs each of them once."""
    for level, text in dict.fromkeys(messages):
        _log.log(level, "%s", text)


@contextmanager
def about(name: str) -> Iterator[None]:
    """Puts a name, unless it is empty, before what is logged or refused within."""
    if not name:
        yield
        return
    try:
        with held_messages() as messages:
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    finally:
        tell(Message(level, f"{name}: {text}") for level, text in messages)


def _passes(record: logging.LogRecord) -> bool:
    messages = _held.get()
    if messages is not None:
        messages.append(Message(record.levelno, record.getMessage()))
    return messages is None
