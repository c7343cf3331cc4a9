"""The quoter's latency on one core, and whether its memory grows.

    python benchmarks/quoter_speed.py [--policy B allround] [--against CHECKOUT] [--messages N]

With `--against`, another checkout of the project exports and quotes too. The two take short turns
on one core, so that whatever else the machine is doing slows both alike.
"""

import argparse
import itertools
import json
import os
import random
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter_ns

import numpy as np

SECOND = 10**9
MESSAGES_A_SECOND, TURN = 40, 2000
EXPORT = "import sys, rmm_jax; rmm_jax.export_policy(*sys.argv[1:])"


def play(folder):
    """Yields the nanoseconds of each message's `on_diff` and `decide`, without end.

    The book has 50 levels a side, with 40 messages and one trade in each second on average.
    """
    from rmm_jax.live import Cancel, Quoter

    draw, quoter, resting = random.Random(0), Quoter(folder, tick_size=0.01, lot_size=100), []
    sides = ([(100 + sign * k / 100, 300) for k in range(1, 51)] for sign in (-1, 1))
    quoter.on_book(0, *sides)
    fills = itertools.count()
    for number in itertools.count():
        now, sign = number * SECOND // MESSAGES_A_SECOND, draw.choice((-1, 1))
        if draw.random() < 1 / MESSAGES_A_SECOND:
            quoter.on_trade(now, 100 + sign / 100, 100, "buy" if sign > 0 else "sell")
            if resting and draw.random() < 0.3:
                order = resting.pop(draw.randrange(len(resting)))
                quoter.on_fill(order.id, next(fills), order.size)
        level = [(100 + sign * draw.randint(1, 8) / 100, 100 * draw.randint(0, 5))]
        started = perf_counter_ns()
        quoter.on_diff(now, *((level, ()) if sign < 0 else ((), level)))
        actions = quoter.decide(now)
        took = perf_counter_ns() - started
        for action in actions:
            if isinstance(action, Cancel):
                resting = [order for order in resting if order.id != action.id]
                quoter.on_cancelled(action.id)
            else:
                resting.append(action)
                quoter.on_accepted(action.id)
        yield took


def serve(folder):
    """Plays a turn for each line that it reads, and prints its times and its peak memory in MB."""
    messages = play(folder)
    for _ in sys.stdin:
        times = list(itertools.islice(messages, TURN))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(json.dumps([times, peak]), flush=True)


def start(checkout, policy, folder):
    """A quoter in a process of its own, which has no JAX."""
    options = {"env": os.environ | {"PYTHONPATH": str(checkout)}, "cwd": checkout}
    subprocess.run([sys.executable, "-c", EXPORT, policy, folder], check=True, **options)
    command = [sys.executable, Path(__file__).resolve(), "--serve", folder]
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options
    )


def measure(quoters, messages):
    """For each: microseconds as float[turns, seconds, messages], and its peak after each turn."""
    turns = [[] for _ in quoters]
    for _ in range(max(messages // TURN, 10)):
        for quoter, its_turns in zip(quoters, turns, strict=True):
            print(file=quoter.stdin, flush=True)
            its_turns.append(json.loads(quoter.stdout.readline()))
    for quoter in quoters:
        quoter.communicate()
    for its_turns in turns:
        times, peaks = zip(*its_turns, strict=True)
        yield np.reshape(times, (len(times), -1, MESSAGES_A_SECOND)) / 1000, peaks


def row(policy, ours, theirs=None):
    """The policy decides on the first message of each second."""
    times, peaks = ours
    cells = [f"`{policy}`"]
    for part in (times[..., 0], times[..., 1:]):
        cells.append("{:.0f}; {:.0f}".format(*np.percentile(part, (50, 99))))
    cells.append(f"{peaks[len(peaks) // 10]:.0f}, {peaks[-1]:.0f}")
    if theirs is not None:
        decisions, other = times[..., 0], theirs[0][..., 0]
        tenths = zip(np.array_split(decisions, 10), np.array_split(other, 10), strict=True)
        ratios = [np.median(mine) / np.median(its) for mine, its in tenths]
        cells.append(f"{np.median(other):.0f}")
        cells.append(f"{np.mean(ratios):.2f} ± {np.std(ratios, ddof=1) / np.sqrt(10):.2f}")
    return f"| {' | '.join(cells)} |"


def main(arguments):
    checkouts = [Path(__file__).resolve().parents[1]]
    columns = ["policy", "a decision", "a book update", "peak MB after a tenth, and at the end"]
    if arguments.against:
        checkouts.append(arguments.against.resolve())
        columns += ["the other's median decision", "ratio"]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    print("In microseconds, for on_diff and then decide: the median, and the 99th percentile.\n")
    print(f"| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")
    for policy in arguments.policy:
        with tempfile.TemporaryDirectory() as folder:
            quoters = [start(path, policy, f"{folder}/{k}") for k, path in enumerate(checkouts)]
            print(row(policy, *measure(quoters, arguments.messages)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policy", nargs="+", default=["at-best", "fair", "B", "allround"])
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--messages", type=int, default=100_000, help="for each (%(default)s)")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.serve)
    else:
        main(arguments)
