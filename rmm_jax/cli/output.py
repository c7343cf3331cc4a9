"""Results to standard output; progress and logs to standard error."""

import codecs
import io
import json
import logging
import os
import sys
import time
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text
from tqdm import tqdm

from rmm_jax.support.progress import Advance

_ASCII = {"−": "-", "–": "-", "±": "+/-", "×": "x", "─": "-", "…": "...", "√": "sqrt ", "→": "->"}
_log = logging.getLogger("rmm_jax")


class _Messages(logging.Handler):
    """Writes above the progress bar, and gives each warning only once."""

    def __init__(self) -> None:
        super().__init__()
        self.warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno >= logging.WARNING:
            if text in self.warned:
                return
            self.warned.add(text)
            text = f"warning: {text}"
        tqdm.write(text, file=sys.stderr)


class _Lines(io.StringIO):
    """For a log file: each redraw of a progress bar becomes a line."""

    def write(self, text: str) -> int:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)
        return len(text)


def spell_out_symbols() -> None:
    """Where a stream's encoding lacks a symbol, as Windows' does when redirected, write "tau"."""
    codecs.register_error("spell_out", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _spelt_out(error: Any) -> tuple[str, int]:
    """A codec's error handler: the text in place of one symbol, and where to go on."""
    symbol = error.object[error.start]
    name = unicodedata.name(symbol, "")
    if symbol in _ASCII:
        spelt = _ASCII[symbol]
    elif name.startswith("GREEK"):  # as in GREEK SMALL LETTER TAU
        spelt = name.split()[-1].lower()
    else:
        spelt = symbol.encode("ascii", "backslashreplace").decode()
    return spelt, error.start + 1


def start_logging() -> None:
    _log.handlers, _log.propagate = [_Messages()], False
    _log.setLevel(logging.INFO)


def reserve_standard_output() -> None:
    """Send what native libraries print to standard error, so that results stay parseable."""
    sys.stdout.flush()
    descriptor = sys.stdout.fileno()
    sys.stdout = os.fdopen(os.dup(descriptor), "w", 1, sys.stdout.encoding, sys.stdout.errors)
    os.dup2(sys.stderr.fileno(), descriptor)


def fall_silent() -> None:
    """Print nothing more. On many hosts, every process but the first does this."""
    _log.setLevel(logging.CRITICAL)


def _speaks() -> bool:
    return _log.isEnabledFor(logging.INFO)


@contextmanager
def progress(title: str, total: int, unit: str) -> Iterator[Advance]:
    """The time left is estimated from the first report of work on, to leave compiling out."""
    live = sys.stderr.isatty()
    picture = "{bar:16} " if live else ""
    first_report: tuple[float, float] | None = None  # its time, and how much was done by then
    with tqdm(
        desc=title,
        total=total,
        bar_format="{desc}: {percentage:3.0f}% " + picture + "{elapsed} gone{postfix}",
        mininterval=0.2 if live else 10,
        delay=0.5 if live else 2,
        miniters=1,
        position=None if live else 0,  # a nested bar would move the cursor, which a log lacks
        disable=not _speaks(),
        file=sys.stderr if live else _Lines(),
    ) as bar:

        def advance(amount: int, note: str = "") -> None:
            nonlocal first_report
            now, done = time.monotonic(), bar.n + amount
            if first_report is None:
                first_report = now, done
            then, done_then = first_report
            notes = []
            if done > done_then and now > then:
                rate = (done - done_then) / (now - then)
                left = tqdm.format_interval(max(total - done, 0) / rate)
                notes += [f"{left} left", f"{tqdm.format_sizeof(rate)} {unit}/s"]
            if note:
                notes.append(note)
            bar.set_postfix_str(", ".join(notes), refresh=False)
            bar.update(amount)

        yield advance


def print_text(text: str) -> None:
    if _speaks():
        print(text)


def print_json(document: Mapping[str, Any]) -> None:
    print_text(json.dumps(document, allow_nan=False))


def print_table(title: str, rows: Sequence[Mapping[str, str]]) -> None:
    if not rows or not _speaks():
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(rows[0]):
        table.add_column(name, justify="right" if index else "left", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row.values()))
    print(title)
    Console(width=10_000).print(table)
    print()
