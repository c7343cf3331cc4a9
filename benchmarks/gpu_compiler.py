"""XLA's GPU compiler as a profiler. It needs JAX's CUDA build, but no card.

It compiles for a described card, and reads the optimised program. A kernel is a fusion, a library
call, a copy, a sort or a scatter, times the turns of the loops around it. A wait is a branch, or a
loop of unknown length. Graphs come from the runtime's schedule, and memory from the compiler's
plan. A real card tunes its matrix products as it compiles, so its counts may differ a little.
"""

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
            if operation in _LAUNCHED:
                kernels += 1
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            if operation == "conditional" or (operation == "while" and not turns):
                waits += 1
            if operation in ("while", "call"):
                callee = re.search(r"(?:body|to_apply)=%([\w.-]+)", line)[1]
                inner_kernels, inner_waits = tally(callee)
                times = int(turns[1]) if turns else 1
                kernels += times * inner_kernels
                waits += times * inner_waits
        return kernels, waits

    kernels, waits = tally(next(name for entry, name, _ in parts if entry))
    return {"kernels": kernels, "host_waits": waits}


def captured(schedule):
    """How many CUDA graphs the runtime's schedule has, and how many of its steps are in none."""
    graphs = outside = 0
    graph_indent = None  # of the graph that is being read, whose steps are indented further
    for indent, kind in re.findall(r"^( *)\d+: (k\w+)", schedule, re.M):
        if graph_indent is not None and len(indent) > graph_indent:
            continue
        if kind == "kCommandBuffer":
            graphs += 1
            graph_indent = len(indent)
        else:
            outside += 1
            graph_indent = None
    return graphs, outside
