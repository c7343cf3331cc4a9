"""The whole command on a portfolio in Tardis's layout, from gzipped CSV to a result.

    python benchmarks/portfolio_speed.py FOLDER [--older RELEASE] [--hftbacktest PYTHON]

The files are drawn into FOLDER, unless they are there. RELEASE is a checkout of an older release,
which plays one instrument a run. Each contender starts with nothing cached, and plays at-best.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from speed import peak_bytes
from tardis_files import FIRST_DATE, write_day

import rmm_jax as rmm
from rmm_jax.cli.output import print_table, start_logging
from rmm_jax.data.days import read_days
from rmm_jax.support import hardware

ROOT = Path(__file__).resolve().parents[1]
BACKTEST = (sys.executable, "-m", "rmm_jax", "evaluate", "backtest")
FLAGS = ("--policy", "at-best", "--json")


class Cost(NamedTuple):
    wall: float
    cpu: float
    memory: int
    programs: int  # of the replay, in the cache
    outputs: list[dict]


def cost_of(commands, caches, release=ROOT):
    """Of some commands in turn, which keep all that they cache in the folder `caches`."""
    variables = os.environ | {
        "PYTHONPATH": str(release),
        "NUMBA_CACHE_DIR": str(caches / "numba"),
        "JAX_COMPILATION_CACHE_DIR": str(caches / "jax"),
    }
    wall = cpu = memory = 0
    outputs = []
    for command in commands:
        with tempfile.TemporaryDirectory() as tapes:  # so that every file is parsed
            started = time.perf_counter()
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=release,
                env=variables | {"XDG_CACHE_HOME": tapes},
                stdout=subprocess.PIPE,
            )
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
            wall += time.perf_counter() - started
        if status:
            sys.exit(f"{command} failed")
        cpu += usage.ru_utime + usage.ru_stime
        memory = max(memory, peak_bytes(usage))
        outputs.append(json.loads(output[output.index(b"{") :]))
    print(f"{caches.name}: {wall:.1f} s, and {cpu:.1f} s of CPU", file=sys.stderr)
    return Cost(wall, cpu, memory, len(list(caches.glob("jax/jit_logbook-*"))), outputs)


def draw_files(folder, instruments, days, rows):
    """Gives each instrument's folder."""
    folders = [folder / f"{days}x{rows}" / f"coin{number}" for number in range(instruments)]
    for number, its_folder in enumerate(folders):
        if len(list(its_folder.glob("*"))) != 2 * days:
            for day in range(days):
                write_day(its_folder, number, day, rows)
    return folders


def first_day_of(folder):
    return sorted(folder.glob(f"*{FIRST_DATE}*"))


def hftbacktest_command(python, folders):
    """It has to be told the units that we infer."""
    command = [python, ROOT / "benchmarks" / "hftbacktest_peer.py", "tardis"]
    for folder in folders:
        command += [folder, *next(read_days(first_day_of(folder), rmm.load_config())).units]
    return command


def total(cost, figure):
    return sum(output["policies"][0][figure] for output in cost.outputs)


def measure(arguments, folders, caches):
    portfolio = [*BACKTEST, *(f"{folder.name}={folder}" for folder in folders), *FLAGS]
    costs = {"nothing cached": cost_of([portfolio], caches / "ours")}
    costs["compiled"] = cost_of([portfolio], caches / "ours")
    one = [*BACKTEST, folders[0], *FLAGS, "--workers", 1]
    costs["compiled, one instrument, one worker"] = cost_of([one], caches / "ours")
    a_day = [*BACKTEST, *first_day_of(folders[0]), *FLAGS, "--workers", 1]
    costs["compiled, one day, one worker"] = cost_of([a_day], caches / "ours")
    print(f"{total(costs['compiled'], 'shares_traded'):,.0f} traded", file=sys.stderr)
    if arguments.hftbacktest:
        command = hftbacktest_command(arguments.hftbacktest.absolute(), folders)
        costs["hftbacktest"] = cost = cost_of([command], caches / "hftbacktest")
        print(f"{cost.outputs[0]['traded']:,.0f} traded in hftbacktest", file=sys.stderr)
    if arguments.older:
        commands = [[*BACKTEST, folder, *FLAGS] for folder in folders]
        costs["older"] = cost_of(commands, caches / "older", arguments.older.resolve())
        ours, theirs = (total(costs[name], "total_pnl") for name in ("nothing cached", "older"))
        print(f"the PnL is {ours:,.4f}, and {theirs:,.4f} in the older release", file=sys.stderr)
    return costs


def main(arguments):
    size = arguments.instruments, arguments.days, arguments.rows
    folders = draw_files(arguments.folder.resolve(), *size)
    if arguments.only_draw:
        return
    with tempfile.TemporaryDirectory() as caches:
        costs = measure(arguments, folders, Path(caches))
    rows = [
        {
            "run": name,
            "wall, s": f"{cost.wall:.1f}",
            "CPU, s": f"{cost.cpu:.1f}",
            "× the first's wall": f"{cost.wall / costs['nothing cached'].wall:.2f}",
            "GB": f"{cost.memory / 2**30:.2f}",
            "programs": str(cost.programs),
        }
        for name, cost in costs.items()
    ]
    title = "{} instruments, {} days of about {:,} rows".format(*size)
    start_logging()
    print_table(f"{title}; {hardware.describe()}", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--older", type=Path, metavar="RELEASE")
    parser.add_argument("--hftbacktest", type=Path, metavar="PYTHON")
    parser.add_argument("--instruments", type=int, default=5)
    parser.add_argument("--days", type=int, default=20)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--only-draw", action="store_true", help="write the files, and stop")
    main(parser.parse_args())
