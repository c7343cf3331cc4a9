"""The plan itself: a line for each file."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from rmm_jax.data.sources import Source
from rmm_jax.data.times import written_out
from rmm_jax.support.errors import InputError, listed

NOTHING = "nothing"


@dataclass(eq=False)
class Entry:
    source: Source
    format: str = "unknown"
    holds: str = NOTHING
    instrument: str = ""
    columns: dict[str, str] = field(default_factory=dict)  # by role
    clocks: list[str] = field(default_factory=list)
    span: tuple[int, int] | None = None
    notes: list[str] = field(default_factory=list)  # choices that were made
    unused: str = ""  # why, if it is not played
    is_understood: bool = True
    strange_columns: list[str] = field(default_factory=list)  # of a table that is not understood
    is_expected: bool = False  # that it is not played: a flag says so, or it is a note to read

    def summary(self) -> dict[str, Any]:
        first, last = map(written_out, self.span) if self.span else (None, None)
        return {
            "path": str(self.source),
            "format": self.format,
            "holds": self.holds,
            "instrument": self.instrument or None,
            "columns": self.columns,
            "clocks": self.clocks,
            "first": first,
            "last": last,
            "used": not self.unused,
            "notes": [self.unused, *self.notes] if self.unused else self.notes,
        }


@dataclass
class Plan:
    """It is filled in as files are read, so that it can be shown even if reading is refused."""

    goes_on: bool = False  # past a file that cannot be read, to the others
    entries: list[Entry] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    more_warnings: list[str] = field(default_factory=list)
    zone: str = ""  # of the clock that the tape plays on; empty if nothing tells
    has_trades: bool = True
    dates: tuple[str, str] | None = None  # the first and the last that the files have

    def skip(self, file: Source, why: str) -> None:
        for entry in self.entries:
            if entry.source == file:
                entry.unused = why

    def warn(self, text: str) -> None:
        if text not in self.more_warnings:
            self.more_warnings.append(text)

    def refuse(self, entry: Entry, error: InputError) -> None:
        if not self.goes_on:
            raise error
        entry.unused = "it is refused"
        self.refusals.append(str(error))

    def lacks(self, what: str) -> InputError:
        """What is missing is most likely in a file that was not understood, so those come first."""
        strange = [f"{e.source} ({e.unused})" for e in self.entries if not e.is_understood]
        if not strange:
            return InputError(what)
        return InputError(
            f"could not understand {listed(strange, most=4)}; so {what}. --columns names a "
            "table's columns, and --holds FILE=nothing passes over a file"
        )

    def warnings(self) -> list[str]:
        reasons = [(e.unused, e) for e in self.entries if e.unused and not e.is_expected]
        return [f"skipped {files}: {why}" for why, files in _grouped(reasons)] + self.more_warnings

    def notes(self) -> list[str]:
        reasons = [(e.unused, e) for e in self.entries if e.unused and e.is_expected]
        notes = [(note, e) for e in self.entries if not e.unused for note in e.notes]
        skipped = [f"skipped {files}: {why}" for why, files in _grouped(reasons)]
        return skipped + [f"{files}: {note}" for note, files in _grouped(notes)]


def _grouped(texts: list[tuple[str, Entry]]) -> list[tuple[str, str]]:
    """Each text once, with its files."""
    files = defaultdict(list)
    for text, entry in texts:
        files[text].append(str(entry.source))
    return [(text, listed(names, most=4)) for text, names in files.items()]
