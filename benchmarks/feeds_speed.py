"""How fast CSV and JSON become checked tapes, on one core and with nothing in the cache of files.

    python benchmarks/feeds_speed.py [JSON_FOLDER ...] [--older RELEASE]

The CSV is drawn. RELEASE is a checkout of an older release, which takes turns with this one.
"""

import argparse
import gzip
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import levels_speed
import tardis_files

from rmm_jax.cli.output import print_table, start_logging
from rmm_jax.support import hardware

ROOT = Path(__file__).resolve().parents[1]
REPEATS, ROWS = 5, 10**6
# For each path that it is sent, it answers with the CPU's seconds. It must run in any release.
READER = """
import logging, os, sys, tempfile, time
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import rmm_jax
from rmm_jax.data.days import read_days
logging.disable()
for path in sys.stdin:
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        started = time.process_time()
        for tape in read_days(path.strip(), rmm_jax.load_config()):
            pass
        print(time.process_time() - started, flush=True)
"""


def start_reader(release):
    return subprocess.Popen(
        [sys.executable, "-c", READER],
        cwd=release,
        env=os.environ | {"PYTHONPATH": str(release)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def seconds_for(reader, folder):
    print(folder.resolve(), file=reader.stdin, flush=True)
    return float(reader.stdout.readline())


def lines_in(folder):
    data = (path.read_bytes() for path in folder.iterdir())
    return sum((gzip.decompress(x) if x[:2] == b"\x1f\x8b" else x).count(b"\n") for x in data)


def drawn_tables(scratch):
    levels_speed.write_day(scratch / "five columns", 0, ROWS)
    for day in range(2):
        tardis_files.write_day(scratch / "Tardis, gzipped", 0, day, ROWS // 2)
    (scratch / "Tardis").mkdir()
    for path in (scratch / "Tardis, gzipped").iterdir():
        (scratch / "Tardis" / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    return sorted(scratch.iterdir())


def with_error(values, form):
    error = statistics.stdev(values) / len(values) ** 0.5
    return f"{statistics.median(values):{form}} ± {error:{form}}"


def measure(folder, readers):
    turns = [[seconds_for(reader, folder) for reader in readers] for _ in range(REPEATS + 1)]
    turns, lines = turns[1:], lines_in(folder)  # the first compiles
    row = {"files": folder.name}
    row["lines a second"] = with_error([lines / turn[0] for turn in turns], ",.0f")
    if len(readers) > 1:
        row["× the older"] = with_error([older / ours for ours, older in turns], ".2f")
    return row


def main(arguments, scratch):
    releases = [ROOT, arguments.older.resolve()] if arguments.older else [ROOT]
    readers = list(map(start_reader, releases))
    rows = [measure(folder, readers) for folder in (*drawn_tables(scratch), *arguments.json)]
    for reader in readers:
        reader.communicate()
    start_logging()
    print_table(hardware.describe(), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("json", type=Path, nargs="*", metavar="JSON_FOLDER")
    parser.add_argument("--older", type=Path, metavar="RELEASE")
    with tempfile.TemporaryDirectory() as folder:
        main(parser.parse_args(), Path(folder))
