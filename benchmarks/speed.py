"""`make bench`: speed against batch size, beside two yardsticks of the same rules.

Each point runs in a process of its own with no compilation cache, so that its compile time and
peak memory are its own. A speed is the median of several timed repeats.
"""

import argparse
import json
import math
import os
import resource
import statistics
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, progress, start_logging
from rmm_jax.env import episode as env
from rmm_jax.evaluation.batch import run_episodes
from rmm_jax.support import devices, hardware
from rmm_jax.support.files import require_writable, write_csv
from rmm_jax.support.plotting import legend, new_figure, save_figure, shades
from rmm_jax.training import sharded

EVENTS, EPISODES, REPEATS, TRAINING_STEPS = 5000, 4096, 5, 200
CONFIG = rmm.load_config()


def timed(work, amount):
    """The amount a second with its standard error, and what the first call took beyond the rest."""
    seconds = []
    for _ in range(REPEATS + 1):
        started = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - started)
    rates = [amount / s for s in seconds[1:]]
    return {
        "per_second": statistics.median(rates),
        "se": statistics.stdev(rates) / REPEATS**0.5,
        "compile_seconds": max(seconds[0] - statistics.median(seconds[1:]), 0),
    }


def command(cache, *arguments):
    """The time and the peak memory of one `rmm` command."""
    started, variables = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    process = subprocess.Popen(
        [sys.executable, "-m", "rmm_jax", *map(str, arguments)], env=variables
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"rmm {arguments[0]} failed")
    return f"{time.perf_counter() - started:.1f} s, {peak_bytes(usage) / 2**30:.2f} GB"


def peak_bytes(usage):
    return usage.ru_maxrss if sys.platform == "darwin" else 1024 * usage.ru_maxrss


def plain_python(batch):
    sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
    from fifo_book import at_best_episode

    return timed(lambda: [at_best_episode(seed, EVENTS) for seed in range(5)], 5 * EVENTS)


def scalar_loop(batch):
    from scalar_loop import at_best_episodes

    return timed(lambda: at_best_episodes(2048, EVENTS, 0), 2048 * EVENTS)


def bare_book(batch):
    params = rmm.env_params(CONFIG, reward=None)
    params = replace(
        params, market=replace(params.market, warmup_events=EVENTS), sensor=rmm.Sensor()
    )
    mesh = devices.mesh()
    chunk = jax.vmap(lambda index: env.reset(rmm.episode_key(0, index), params).market.book)
    run = rmm.jit(
        jax.shard_map(
            chunk, mesh=mesh, in_specs=devices.SPLIT, out_specs=devices.SPLIT, check_vma=False
        )
    )
    indices = devices.put(np.arange(batch * mesh.size), mesh, devices.SPLIT)
    chunks = math.ceil(EPISODES / indices.size)
    return timed(lambda: [run(indices) for _ in range(chunks)], chunks * indices.size * EVENTS)


def episodes_of(name, orders=1):
    def measure(batch):
        config = rmm.load_config("default", {"maker.orders": orders})
        policy, params = rmm.load_policy(name, config), rmm.env_params(config, reward=None)
        episodes = max(EPISODES, batch * jax.device_count())
        return timed(
            lambda: run_episodes(policy, params, episodes, lanes=batch).result, episodes * EVENTS
        )

    return measure


def training(batch):
    """Stage C, with `batch` environments and as many samples an update on each device."""
    mesh = devices.mesh()
    size = batch * mesh.size
    config = rmm.load_config(
        "default", {"training.envs": size, "training.batch": size, "training.replay": 512 * size}
    )
    setup = rmm.training_setup(config, "C", devices=mesh.size, axis=devices.AXIS)
    key, setup = devices.put((rmm.episode_key(0, 0), setup), mesh, devices.WHOLE)
    state, transitions = sharded.initialiser(mesh)(key, setup, None), []

    def chunk():
        nonlocal state
        state, metrics = sharded.chunk_runner(mesh, TRAINING_STEPS)(state, setup)
        transitions.append(int(np.sum(metrics.transitions)))

    row = timed(chunk, TRAINING_STEPS)
    return row | {
        "transitions_per_second": row["per_second"] * np.mean(transitions) / TRAINING_STEPS
    }


YARDSTICKS = {"plain Python": plain_python, "scalar loop": scalar_loop}
WORKLOADS = {
    "bare book": bare_book,
    "at-best": episodes_of("at-best"),
    "at-best, 3 orders": episodes_of("at-best", 3),
    "network": episodes_of("B"),
    "allround": episodes_of("allround"),
    "ladder": episodes_of("ladder", 3),
    "training": training,
}


def one_point(name, batch):
    jax.config.update("jax_num_cpu_devices", hardware.cores())
    jax.config.update("jax_enable_compilation_cache", False)
    measure = (YARDSTICKS | WORKLOADS)[name]
    row = {"workload": name, "batch": batch, "transitions_per_second": None} | measure(batch)
    host = peak_bytes(resource.getrusage(resource.RUSAGE_SELF))
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", host)
    print(json.dumps(row | {"peak_mb": peak / 2**20, "hardware": hardware.describe()}))


def draw(rows, path):
    figure, (events, transitions) = new_figure(2, height=3.8)
    colours = [*shades(len(WORKLOADS)), "black", "grey"]
    for name, shade in zip([*WORKLOADS, *YARDSTICKS], colours, strict=True):
        points = [row for row in rows if row["workload"] == name]
        batches = [row["batch"] for row in points]
        if name in YARDSTICKS:
            events.axhline(
                points[0]["per_second"], color=shade, linestyle="--", label=f"{name}, one core"
            )
        elif name == "training":
            transitions.plot(
                batches,
                [row["transitions_per_second"] for row in points],
                "o-",
                color="black",
                label="transitions",
            )
            transitions.plot(
                batches, [row["per_second"] for row in points], "s--", color="grey", label="updates"
            )
        else:
            events.plot(
                batches, [row["per_second"] for row in points], "o-", color=shade, label=name
            )
    for axes, unit in ((events, "events a second"), (transitions, "training, a second")):
        axes.set(xscale="log", yscale="log", xlabel="episodes at once on each device", ylabel=unit)
        batches = sorted({row["batch"] for row in rows if row["workload"] in WORKLOADS})
        axes.set_xticks(batches, map(str, batches))
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        legend(axes)
    figure.suptitle(rows[0]["hardware"], fontsize=9)
    save_figure(figure, path)


def describe(row, python, scalar):
    speed = f"{row['per_second'] / 1e6:.3g} ± {row['se'] / 1e6:.2g} M events"
    against_scalar = f"{row['per_second'] / scalar:.2f}"
    against_python = f"{row['per_second'] / python:.0f}"
    if row["workload"] == "training":  # which has no yardstick
        against_scalar = against_python = ""
        speed = f"{row['per_second']:.0f} ± {row['se']:.0f} updates, "
        speed += f"{row['transitions_per_second'] / 1e3:.0f} k transitions"
    return {
        "workload": row["workload"],
        "batch": str(row["batch"]),
        "a second": speed,
        "× scalar loop": against_scalar,
        "× Python": against_python,
        "compile s": f"{row['compile_seconds']:.1f}",
        "peak MB": f"{row['peak_mb']:.0f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", nargs="+", type=int, help="episodes at once on each device")
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    parser.add_argument("--point", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.point:
        return one_point(arguments.point[0], int(arguments.point[1]))
    start_logging()
    require_writable(arguments.out)
    batches = arguments.batches or (
        [1024, 4096, 16384] if hardware.nvidia_cards() else [64, 256, 1024]
    )
    points = [(name, 1) for name in YARDSTICKS] + [(name, b) for name in WORKLOADS for b in batches]
    rows = []
    with progress("benchmark", len(points), "points") as advance:
        for name, batch in points:
            words = [sys.executable, __file__, "--point", name, str(batch)]
            rows.append(
                json.loads(subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout)
            )
            advance(1)
    write_csv(arguments.out / "speed.csv", rows)
    draw(rows, arguments.out / "speed.png")
    print_table(
        rows[0]["hardware"],
        [describe(row, rows[0]["per_second"], rows[1]["per_second"]) for row in rows],
    )


if __name__ == "__main__":
    main()
