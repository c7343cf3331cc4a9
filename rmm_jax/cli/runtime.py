"""Process-wide JAX settings. The command line makes them; importing the library never does."""

import argparse
import logging
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from rmm_jax.cli.output import fall_silent, reserve_standard_output
from rmm_jax.config.checks import require_whole
from rmm_jax.errors import InputError, Interrupted
from rmm_jax.hardware import cores, has_nvidia_card

_log = logging.getLogger(__name__)


def start_jax(arguments: argparse.Namespace) -> None:
    """Call before anything makes an array."""
    cluster = _cluster(arguments)
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if arguments.devices is not None:
        require_whole("--devices", arguments.devices, 1, 1024)
    if arguments.devices or not (forced or "JAX_NUM_CPU_DEVICES" in os.environ):
        # XLA makes little of a second core unless that is a device of its own.
        jax.config.update("jax_num_cpu_devices", arguments.devices or cores())
    _use_compilation_cache()
    if cluster is not None:
        reserve_standard_output()
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(**cluster)
        if jax.process_index():
            fall_silent()
    if jax.default_backend() == "cpu" and has_nvidia_card():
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


def _cluster(arguments: argparse.Namespace) -> dict[str, Any] | None:
    flags = [
        getattr(arguments, name, None) for name in ("coordinator", "num_processes", "process_id")
    ]
    if any(flag is not None for flag in flags):
        if None in flags:
            raise InputError("--coordinator, --num-processes and --process-id go together")
        address, count, index = arguments.coordinator, arguments.num_processes, arguments.process_id
        if not address.rpartition(":")[2].isdigit() or ":" not in address:
            raise InputError(f"write --coordinator as HOST:PORT, not {address!r}")
        require_whole("--num-processes", count, 1, 65536)
        require_whole("--process-id", index, 0, count - 1)
        return {"coordinator_address": address, "num_processes": count, "process_id": index}
    launched_by_srun = (
        "SLURM_STEP_NODELIST" in os.environ and int(os.environ.get("SLURM_NTASKS", "1")) > 1
    )
    return {} if launched_by_srun and hasattr(arguments, "coordinator") else None


def _use_compilation_cache() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rmm_jax"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            _log.warning("cannot make %s, so compiled programs are not kept", folder)
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
