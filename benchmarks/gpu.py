"""`make bench-gpu`: what the rollout and the training step compile to on a GPU.

It needs no card. With one, it also times them there and checks them against the CPU. Each
measurement runs in a process of its own, so that one which fails costs no other.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
from gpu_compiler import CARDS, described, profile
from jax.sharding import NamedSharding
from speed import timed

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, print_text, progress, start_logging
from rmm_jax.config.schema import KERNELS
from rmm_jax.env.kernel_check import checked, disagreement, trial
from rmm_jax.evaluation import batch
from rmm_jax.evaluation.rollout import unchecked_blocks
from rmm_jax.learning.setup import with_sizes
from rmm_jax.support import compiler, devices, hardware
from rmm_jax.support.files import require_writable_file, write_json
from rmm_jax.training import sharded

ROOT = Path(__file__).resolve().parents[1]
MARKETS = {
    "santa-fe": {},
    "rival": {"market.rivals": "at-best"},
    "informed": {"market.rivals": "at-best", "market.value_step": 0.5, "market.value_pull": 0.5},
    "recorded": {"market.kind": "recorded", "market.tape": str(ROOT / "examples/tape")},
    "fitted": {"market.kind": "fitted", "market.model": str(ROOT / "tests/data/v2/stock.market")},
}
PATHS = [("santa-fe", "pallas"), ("rival", "pallas"), *((market, "xla") for market in MARKETS)]
WORKS = ("rollout", "training")
EPISODES, EVENTS, STEPS, KEY = 4096, 5000, 250, np.zeros(2, np.uint32)


def workload(market, kernel, episodes=None):
    """The network B in its environment, and stage C at a GPU's sizes."""
    sizes = {f"training.{name}": episodes or 0 for name in ("envs", "batch")}
    config = with_sizes(rmm.load_config("default", MARKETS[market] | sizes), "gpu")
    policy, params = rmm.load_policy("B"), rmm.env_params(config, events=EVENTS, reward=None)
    setup = rmm.training_setup(config, "C", axis=devices.AXIS)
    params = replace(params, sensor=policy.sensor, kernel=kernel)
    return policy, params, replace(setup, env=replace(setup.env, kernel=kernel))


def count(card, work, market, kernel):
    """For each slot of a block, which holds at most one event, or for each training step."""
    mesh, (policy, params, setup) = described(card), workload(market, kernel)
    compiler.jit = jax.jit  # this process runs on the CPU, but its options are not wanted

    def placed(tree, spec=devices.WHOLE):
        where = NamedSharding(mesh, spec)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=where), tree)

    setup, params = jax.tree.map(np.asarray, (setup, params))
    if work == "training":
        state = sharded.initialiser(mesh).eval_shape(*placed((KEY, setup, None)))
        lowered, units = sharded.chunk_runner(mesh, STEPS).lower(state, placed(setup)), STEPS
    else:
        start, resume = batch.programs(mesh)
        indices = placed(np.arange(EPISODES, dtype=np.int32), devices.SPLIT)
        play = placed(start.eval_shape(None, *placed((params, KEY)), indices, None), devices.SPLIT)
        lowered = resume.lower(play, *placed((policy, params, np.int32(EVENTS))))
        units = unchecked_blocks(params) * params.market.slots
    return profile(lowered) | {"units": units}


def measure(episodes, work, market, kernel):
    """On this process's first device: events or updates a second, and any fault against the CPU."""
    policy, params, setup = workload(market, kernel, int(episodes))
    environment = params if work == "rollout" else setup.env
    if checked(environment).kernel != kernel:
        return {"error": "the kernel failed its check against XLA"}
    with jax.default_device(jax.devices("cpu")[0]):
        expected = trial(jax.device_get(replace(environment, kernel="xla")))
    row = {
        "hardware": hardware.describe(),
        "against_cpu": disagreement(trial(environment), expected),
    }
    if work == "rollout":

        def play():
            return batch.run_episodes(policy, params, int(episodes), lanes=int(episodes))

        return row | timed(lambda: play().result, int(episodes) * EVENTS)
    mesh = devices.mesh(1)
    key, setup = devices.put((KEY, setup), mesh, devices.WHOLE)
    state = sharded.initialiser(mesh)(key, setup, None)

    def chunk():
        nonlocal state
        state, metrics = sharded.chunk_runner(mesh, STEPS)(state, setup)
        assert np.isfinite(metrics.learning.loss).all()

    return row | timed(chunk, STEPS)


def in_a_process(task, *words):
    variables = os.environ | {"RMM_KERNEL": "", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    if task == "count":
        variables["JAX_PLATFORMS"] = "cpu"
    command = [sys.executable, __file__, "--task", task, *map(str, words)]
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    named = dict(zip(("on", "work", "market", "kernel"), words, strict=True))
    if done.returncode == 0:
        return named | json.loads(done.stdout.splitlines()[-1])
    errors = done.stderr.strip().splitlines()
    return named | {"error": errors[-1][:300] if errors else "it crashed"}


def counts_row(row):
    unit = "step" if row["work"] == "training" else "slot"
    return {
        **{name: row[name] for name in ("on", "work", "market", "kernel")},
        "kernels": f"{row['kernels'] / row['units']:.1f} a {unit}",
        "host waits": f"{row['host_waits']} in {row['units']:,} {unit}s",
        "graphs": str(row["graphs"]),
        "outside them": str(row["outside_graphs"]),
        "peak MB": f"{row['peak_mb']:.0f}",
        "compile s": f"{row['compile_seconds']:.0f}",
    }


def timings_row(row):
    unit = "updates" if row["work"] == "training" else "events"
    return {
        **{name: row[name] for name in ("work", "market", "kernel")},
        "a second": f"{row['per_second']:,.0f} ± {row['se']:,.0f} {unit}",
        "against the CPU": row["against_cpu"] or "agrees",
    }


def advice(timings):
    for work in WORKS:
        speeds = {
            row["kernel"]: row["per_second"]
            for row in timings
            if (row["work"], row["market"]) == (work, "santa-fe")
        }
        if len(speeds) == len(KERNELS):
            slower, faster = sorted(speeds, key=speeds.get)
            ratio = speeds[faster] / speeds[slower]
            yield f"{work}: --kernel {faster} is {ratio:.2f} times as fast as {slower} here"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cards", nargs="*", choices=CARDS, default=list(CARDS))
    parser.add_argument("--markets", nargs="+", choices=MARKETS, default=list(MARKETS))
    parser.add_argument("--time", type=int, metavar="EPISODES", help="time so many, even on a CPU")
    parser.add_argument("--out", type=Path, default=Path("runs/bench/gpu.json"))
    parser.add_argument("--task", nargs=5, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.task:
        task, *words = arguments.task
        row = count(*words) if task == "count" else measure(*words)
        print(json.dumps(row))
        return
    start_logging()
    require_writable_file(arguments.out)
    episodes = arguments.time or (EPISODES if hardware.nvidia_cards() else None)
    places = [("count", card) for card in arguments.cards]
    if episodes:
        places.append(("measure", episodes))
    paths = [path for path in PATHS if path[0] in arguments.markets]
    tasks, results = list(itertools.product(places, WORKS, paths)), {"count": [], "measure": []}
    with progress("benchmark", len(tasks), "programs") as advance:
        for (task, place), work, path in tasks:
            results[task].append(in_a_process(task, place, work, *path))
            advance(1)
    versions = {"format_version": 1, "rmm_jax": rmm.__version__, "jax": jax.__version__}
    write_json(
        arguments.out, versions | {"counts": results["count"], "timings": results["measure"]}
    )
    counts = [row for row in results["count"] if "error" not in row]
    timings = [row for row in results["measure"] if "error" not in row]
    print_table("Counted from the compiled programs, not timed", list(map(counts_row, counts)))
    print_table(timings[0]["hardware"] if timings else "", list(map(timings_row, timings)))
    for line in advice(timings):
        print_text(line)
    failed = [row for row in results["count"] + results["measure"] if "error" in row]
    for row in failed:
        print_text(" ".join(map(str, row.values())))
    print_text(f"All of this is in {arguments.out}.")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
