"""The quoter's latency on one core, and its memory over ten million messages.

python benchmarks/quoter_speed.py [MESSAGES]
"""

import itertools
import multiprocessing
import random
import resource
import sys
import tempfile
from time import perf_counter_ns

import numpy as np

from rmm_jax.live import Cancel, Quoter

POLICIES = ("at-best", "fair", "B", "C", "best", "allround", "ladder")
SECOND, TIMED = 10**9, 200_000


def play(folder, messages):
    """A book of 50 levels a side, with 40 messages and one trade in each second on average."""
    draw, quoter, resting = random.Random(0), Quoter(folder, tick_size=0.01, lot_size=100), []
    sides = ([(100 + sign * k / 100, 300) for k in range(1, 51)] for sign in (-1, 1))
    quoter.on_book(0, *sides)
    times, peaks, fills = {"book": [], "decision": []}, [], itertools.count()
    for number in range(messages):
        now, sign = number * SECOND // 40, draw.choice((-1, 1))
        if draw.random() < 1 / 40:
            quoter.on_trade(now, 100 + sign / 100, 100, "buy" if sign > 0 else "sell")
            if resting and draw.random() < 0.3:
                order = resting.pop(draw.randrange(len(resting)))
                quoter.on_fill(order.id, next(fills), order.size)
        level = [(100 + sign * draw.randint(1, 8) / 100, 100 * draw.randint(0, 5))]
        started = perf_counter_ns()
        quoter.on_diff(now, *((level, ()) if sign < 0 else ((), level)))
        actions = quoter.decide(now)
        if number < TIMED:
            times["book" if number % 40 else "decision"].append(perf_counter_ns() - started)
        for action in actions:
            if isinstance(action, Cancel):
                resting = [order for order in resting if order.id != action.id]
                quoter.on_cancelled(action.id)
            else:
                resting.append(action)
                quoter.on_accepted(action.id)
        if (number + 1) % (messages // 10) == 0:
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return {name: np.percentile(ns, (50, 99)) / 1000 for name, ns in times.items()}, peaks


def export(name, folder):
    from rmm_jax import export_policy

    export_policy(name, folder)


def main(messages=10_000_000):
    print("In microseconds, for on_diff and then decide: the median, and the 99th percentile.\n")
    print("| policy | a decision | a book update |\n| --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # so that JAX stays out of here
            pool.starmap(export, [(name, f"{folder}/{name}") for name in POLICIES])
        peaks = play(f"{folder}/C", int(messages))[1]
        for name in POLICIES:
            times = play(f"{folder}/{name}", TIMED)[0]
            cells = ("{:.0f}; {:.0f}".format(*times[call]) for call in ("decision", "book"))
            print(f"| `{name}` |", " | ".join(cells), "|")
    print(
        f"\nPeak MB after each tenth of {int(messages):,} messages:", *(f"{p:.0f}" for p in peaks)
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
