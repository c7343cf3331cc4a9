"""Process-wide JAX settings. The command line makes them; importing the library never does."""

import argparse
import glob
import logging
import os
import re
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from rmm_jax.cli import cluster
from rmm_jax.cli.output import fall_silent, reserve_standard_output
from rmm_jax.config.checks import require_whole
from rmm_jax.support.errors import Interrupted
from rmm_jax.support.files import cache_folder
from rmm_jax.support.hardware import cores, nvidia_cards

_DAMAGED_ENTRY = r"Error reading persistent compilation cache entry for '(.*?)'"
_log = logging.getLogger(__name__)


def start_jax(arguments: argparse.Namespace) -> None:
    """Set up the devices, the compilation cache and any peers, before anything makes an array."""
    peers = cluster.find(arguments, os.environ)
    count_is_in_environment = (
        "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
        or "JAX_NUM_CPU_DEVICES" in os.environ
    )
    if arguments.devices is not None:
        require_whole("--devices", arguments.devices, 1, 1024)
    if arguments.devices or not count_is_in_environment:
        # XLA makes little of a second core unless that is a device of its own.
        jax.config.update("jax_num_cpu_devices", arguments.devices or cores())
    jax.config.update("jax_enable_x64", False)  # the simulator is written for 32 bits
    _use_compilation_cache()
    if arguments.kernel:
        os.environ["RMM_KERNEL"] = arguments.kernel
    if peers is not None:
        # On CPUs, hosts hang if one loads a program from its cache while another compiles it.
        jax.config.update("jax_enable_compilation_cache", bool(nvidia_cards()))
        reserve_standard_output()
        cluster.join(peers)
        if jax.process_index() > 0:
            fall_silent()
    if jax.default_backend() == "cpu" and nvidia_cards():
        _log.warning(
            'an NVIDIA card is present but JAX runs on the CPU; to use it, pip install ".[cuda]"'
        )


@contextmanager
def deferred_signals() -> Iterator[Callable[[], int]]:
    """Note Ctrl-C or SIGTERM, so that training can save. A second Ctrl-C stops it at once."""
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    former = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: received[0] if received else 0
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
    if received:
        raise Interrupted(
            "stopped; what was finished is saved, and the same command goes on from there",
            received[0],
        )


def _use_compilation_cache() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = cache_folder()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            _log.warning("cannot make %s, so compiled programs are not kept", folder)
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _replace_damaged_entries(Path(jax.config.values["jax_compilation_cache_dir"]))


def _replace_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and compiles, but never overwrites the file."""
    show = warnings.showwarning

    def show_or_repair(message: Any, *details: Any, **more: Any) -> None:
        damaged = re.match(_DAMAGED_ENTRY, str(message))
        if damaged is None:
            return show(message, *details, **more)
        _log.info("replacing a damaged entry of the compilation cache")
        # The warning names the program and not the entry, so its namesakes go too.
        for entry in folder.glob(f"{glob.escape(damaged[1])}-*"):
            with suppress(OSError):
                entry.unlink()

    warnings.filterwarnings("always", _DAMAGED_ENTRY)
    warnings.showwarning = show_or_repair
