"""XLA's GPU compiler as a profiler. It needs JAX's CUDA build, but no card."""

import re
import tempfile
import time
from pathlib import Path

import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh

from rmm_jax.support.compiler import GPU_OPTIONS
from rmm_jax.support.devices import AXIS

# Compute capability, multiprocessors, lanes in each, their shared KB, L2 MB, GHz, TB/s.
CARDS = {"A100": (8, 108, 64, 164, 40, 1.41, 2.039), "H100": (9, 132, 128, 228, 50, 1.98, 3.35)}
_LAUNCHED = ("fusion", "custom-call", "copy", "sort", "scatter")


def described(card):
    """A mesh of one card that is not there, with CUDA 12.9."""
    major, cores, lanes, shared_kb, l2_mb, clock, bandwidth = CARDS[card]
    facts = {
        "core_count": cores,
        "fpus_per_core": lanes,
        "clock_rate_ghz": clock,
        "memory_bandwidth": int(bandwidth * 1e12),
        "device_memory_size": 80 * 10**9,
        "l2_cache_size": l2_mb * 2**20,
        "shared_memory_per_core": shared_kb * 1024,
        "shared_memory_per_block_optin": (shared_kb - 1) * 1024,
        "shared_memory_per_block": 48 * 1024,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "cuda_compute_capability": f"{{ major: {major} }}",
        "driver_version": '"12.9.0"',
        "runtime_version": '"12.9.0"',
    }
    info = " ".join(f"{name}: {value}" for name, value in facts.items())
    target = f'gpu_device_info {{ {info} }} platform_name: "CUDA"'
    target += f' device_description_str: "NVIDIA {card}"'
    topology = topologies.get_topology_desc(card, "cuda", target_config=target, topology="1x1x1")
    return Mesh(np.array(topology.devices), (AXIS,))


def profile(lowered):
    """Counts for one run of a program, in which a loop of unknown length takes one turn."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        program = lowered.compile(GPU_OPTIONS | {"xla_dump_to": folder})
        seconds = time.perf_counter() - started
        (schedule,) = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        graphs, uncaptured = captured(schedule.read_text())
    memory = program.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return launches(program.as_text()) | {
        "graphs": graphs,
        "outside_graphs": uncaptured,
        "peak_mb": (held + memory.temp_size_in_bytes) / 2**20,
        "compile_seconds": seconds,
    }


def launches(optimised):
    """The kernels and copies in a compiled program's text, and the places where it needs the host.

    Those are branches and loops of unknown length, whether or not a graph captures them.
    """
    parts = re.findall(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", optimised, re.M | re.S)
    bodies = {name: body for _, name, body in parts}

    def tally(name):
        kernels = waits = 0
        for line in bodies[name].splitlines():
            operation = re.search(r"[\]})] ([a-z-]+)\(", line)[1]
            kernels += operation in _LAUNCHED
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            waits += operation == "conditional" or (operation == "while" and not turns)
            if operation in ("while", "call"):
                inner = tally(re.search(r"(?:body|to_apply)=%([\w.-]+)", line)[1])
                times = int(turns[1]) if turns else 1
                kernels, waits = kernels + times * inner[0], waits + times * inner[1]
        return kernels, waits

    kernels, waits = tally(next(name for entry, name, _ in parts if entry))
    return {"kernels": kernels, "host_waits": waits}


def captured(schedule):
    """How many CUDA graphs the runtime's schedule has, and how many of its steps are in none."""
    graphs, outside, depth = 0, 0, None
    for indent, kind in re.findall(r"^( *)\d+: (k\w+)", schedule, re.M):
        if depth is None or len(indent) <= depth:
            depth = len(indent) if kind == "kCommandBuffer" else None
            graphs, outside = graphs + (depth is not None), outside + (depth is None)
    return graphs, outside
