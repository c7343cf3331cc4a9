"""Finding the other processes of a run on many hosts, from flags or from SLURM's variables."""

import argparse
import logging
import math
import re
import threading
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

import jax

from rmm_jax.config.checks import require_whole
from rmm_jax.support.errors import InputError, TrainingError
from rmm_jax.support.hardware import nvidia_cards

_WAIT_SECONDS = 300
_began_joining = threading.Event()
_log = logging.getLogger(__name__)


def find(arguments: argparse.Namespace, variables: Mapping[str, str]) -> dict[str, Any] | None:
    """The arguments of `jax.distributed.initialize`, or None for a process that runs alone."""
    if not hasattr(arguments, "coordinator"):
        return None
    peers = _from_flags(arguments) or _from_slurm(variables)
    if peers is not None and "SLURM_LOCALID" in variables and nvidia_cards():
        peers["local_device_ids"] = _cards_of_this_task(variables)
    return peers


def join(peers: dict[str, Any]) -> None:
    """Wait for the other processes. That happens in a thread, so that Ctrl-C is still heard."""
    count, joined = peers["num_processes"], Future[None]()

    def initialise() -> None:
        try:
            # JAX's own time limit aborts the process, so ours must come first.
            jax.distributed.initialize(**peers, initialization_timeout=_WAIT_SECONDS + 60)
            joined.set_result(None)
        except Exception as error:
            joined.set_exception(error)

    _log.info("process %d is waiting until all %d have started", peers["process_id"], count)
    if "local_device_ids" in peers:
        _log.info("process %d uses the GPUs %s", peers["process_id"], peers["local_device_ids"])
    jax.config.update("jax_enable_preemption_service", False)
    _began_joining.set()
    threading.Thread(target=initialise, daemon=True).start()
    try:
        joined.result(_WAIT_SECONDS)
    except TimeoutError:
        raise TrainingError(f"not all {count} processes started in {_WAIT_SECONDS} s") from None


def has_peers() -> bool:
    return _began_joining.is_set()


def _from_flags(arguments: argparse.Namespace) -> dict[str, Any] | None:
    address, count, index = arguments.coordinator, arguments.num_processes, arguments.process_id
    if (address, count, index) == (None, None, None):
        return None
    if None in (address, count, index):
        raise InputError("--coordinator, --num-processes and --process-id go together")
    _, colon, port = address.rpartition(":")
    if not colon or not port.isdigit():
        raise InputError(f"write --coordinator as HOST:PORT, not {address!r}")
    require_whole("--num-processes", count, 1, 65536)
    require_whole("--process-id", index, 0, count - 1)
    return {"coordinator_address": address, "num_processes": count, "process_id": index}


def _from_slurm(variables: Mapping[str, str]) -> dict[str, Any] | None:
    if "SLURM_STEP_NODELIST" not in variables or _tasks(variables) < 2:
        return None
    if any(name.startswith("SLURM_PTY_") for name in variables):
        _log.info("this is an interactive SLURM shell, so the command runs alone")
        return None
    return {"num_processes": _tasks(variables), "process_id": int(variables.get("SLURM_PROCID", 0))}


def _tasks(variables: Mapping[str, str]) -> int:
    return int(variables.get("SLURM_STEP_NUM_TASKS", variables.get("SLURM_NTASKS", 1)))


def _cards_of_this_task(variables: Mapping[str, str]) -> list[int]:
    """This task's share of the node's cards. Left to itself, JAX takes one for each task."""
    cards, tasks = list(range(nvidia_cards())), _tasks_on_this_node(variables)
    if len(cards) < tasks:  # SLURM has already given each task its own
        return cards
    return cards[int(variables["SLURM_LOCALID"]) :: tasks]


def _tasks_on_this_node(variables: Mapping[str, str]) -> int:
    layout = variables.get("SLURM_STEP_TASKS_PER_NODE", variables.get("SLURM_TASKS_PER_NODE", ""))
    # "2(x3),1" is three nodes of two tasks, and then a node of one.
    by_node: list[int] = []
    for tasks, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", layout):
        by_node += [int(tasks)] * int(repeats or 1)
    if by_node:
        return by_node[int(variables.get("SLURM_NODEID", 0))]
    nodes = int(variables.get("SLURM_STEP_NUM_NODES", variables.get("SLURM_NNODES", 1)))
    return math.ceil(_tasks(variables) / nodes)
