"""The `rmm` command."""

import argparse
import atexit
import gc
import importlib
import os
import re
import shlex
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rmm_jax.cli.output import spell_out_symbols, start_logging
from rmm_jax.cli.parser import overrides_of, parse
from rmm_jax.config.loading import load_config, load_portfolio_config, named_in
from rmm_jax.config.schema import BACKTEST_DELAY
from rmm_jax.support.errors import InputError, Interrupted, TrainingError

_XLA_OUT_OF_MEMORY = r"(?i)RESOURCE_EXHAUSTED|out of memory|bad_alloc"


class _Terminated(BaseException):
    """Like KeyboardInterrupt, it passes through code that catches every error."""


def main(words: Sequence[str] | None = None) -> int:
    """Returns 0, or 2 for bad input, 1 for a failure, and 128 + its number for a signal."""
    words = sys.argv[1:] if words is None else words
    # Importing and tracing make millions of objects that all stay alive, so looking for garbage
    # at Python's usual rate, and again at exit, would take a fifth of a short command's time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    spell_out_symbols()
    start_logging()
    try:
        with _cleaning_up_when_terminated():
            _dispatch(words)
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except (TrainingError, OSError) as error:
        return _fail(f"error: {error}", 1)
    except Interrupted as stop:
        print(f"rmm: {stop}", file=sys.stderr)
        return 128 + stop.signal
    except _Terminated:
        return _fail("terminated", 128 + signal.SIGTERM)
    except KeyboardInterrupt:
        return _fail("interrupted", 128 + signal.SIGINT)
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or re.search(_XLA_OUT_OF_MEMORY, str(error))):
            raise
        return _fail(
            "error: out of memory; use fewer hours, levels, episodes or policies at once", 1
        )
    return 0


@contextmanager
def _cleaning_up_when_terminated() -> Iterator[None]:
    """By default SIGTERM ends the process at once, and leaves its scratch files behind."""

    def stop(number: int, frame: Any) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    former = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, former)


def configured(words: Sequence[str]) -> argparse.Namespace:
    """A command's flags, with the settings that they name in `config`."""
    arguments = parse(words)
    arguments.command = shlex.join(["rmm", *words])
    if "config" in arguments:
        # Only commands that may play a tape leave the name empty.
        is_plain_backtest = not arguments.config and arguments.paths
        overrides = (BACKTEST_DELAY if is_plain_backtest else {}) | overrides_of(arguments)
        source = arguments.config or "default"
        if "workers" in arguments:  # the commands that take a portfolio
            arguments.config, arguments.of_instruments = load_portfolio_config(source, overrides)
        else:
            arguments.config = load_config(source, overrides)
        arguments.named_settings = named_in(source) | overrides.keys()
    return arguments


def _dispatch(words: Sequence[str]) -> None:
    arguments = configured(words)
    module, function = arguments.handler.split(".")
    if module != "inspect":
        # Imported only now, so that bad flags and settings are refused before JAX loads.
        importlib.import_module("rmm_jax.cli.runtime").start_jax(arguments)
    getattr(importlib.import_module(f"rmm_jax.cli.{module}"), function)(arguments)


def _fail(message: str, status: int) -> int:
    print("rmm:", " ".join(message.splitlines()), file=sys.stderr, flush=True)
    cluster = sys.modules.get("rmm_jax.cli.cluster")
    if cluster is not None and cluster.has_peers():
        os._exit(status)  # a clean exit would wait for processes that are waiting for this one
    return status
