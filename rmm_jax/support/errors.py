"""The failures that a user can act on. The command line prints each as one line."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A setting, argument or file that cannot be used."""


class SeveralInstruments(InputError):
    """The files are of several, and one was expected."""


class NoSuchDays(InputError):
    """The files have none of the dates that were asked for."""


class Busy(InputError):
    """Another run holds the folder."""


class TrainingError(RuntimeError):
    """Training could not go on."""


class Interrupted(Exception):
    """Training saved a checkpoint and stopped, on the signal whose number is `signal`."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known word, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"


def listed(names: list[str], most: int = 8) -> str:
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
