"""The shipped policies and the baselines in every flow: two tables in studies/, and a picture.

Usage: python benchmarks/flows.py [--draw]
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import rmm_jax as rmm
from rmm_jax.cli.output import progress, start_logging
from rmm_jax.evaluation.statistics import standard_error
from rmm_jax.support import hardware
from rmm_jax.support.files import read_csv, write_csv
from rmm_jax.support.plotting import BLACK, BLUE, GREEN, GREY, PINK, RED, new_figure, save_figure

ROOT = Path(__file__).resolve().parents[1]
RESULTS, PICTURE = ROOT / "studies/flows.csv", ROOT / "docs/figures/flows.png"
UNEVEN = ("fixed:0.55", "fixed:0.7", "regime:60", "random", "correlated", "pareto:1.5")
SIZES = {"stationary": (5000, 4096)} | dict.fromkeys(UNEVEN, (50_000, 256))  # events, episodes
GLFT = ("glft:1e-6", "glft:1e-3", "glft:0.1")
STAGGERED = "offset:0/1/2,0/1/2"
LINES = [  # market, orders, delay, policies
    ("published", 1, 0, ("allround", "best", "C", "at-best", *GLFT)),
    ("published", 3, 0, ("ladder", "at-best", STAGGERED, *GLFT)),
    ("published", 1, 0.1, ("allround",)),
    ("published", 3, 0.1, ("ladder",)),
    ("default", 1, 0, ("allround", "at-best")),
    ("default", 3, 0, ("ladder", "at-best")),
]
COLOURS = {"allround": GREEN, "ladder": RED, "best": BLACK, "C": PINK, "at-best": GREY}


def measure():
    for market, orders, delay, names in LINES:
        config = rmm.load_config(market, {"maker.orders": orders, "maker.delay_seconds": delay})
        for flow, (events, episodes) in SIZES.items():
            sizes = {"events": events, "episodes": episodes}
            runs = rmm.compare(names, config, flow, **sizes, progress=progress).runs
            for name, run in runs.items():
                money = config.market.tick_size * 5000 / events
                pnl, spread = money * run.result.pnl, money * run.result.spread_earned
                yield {
                    "market": market,
                    "orders": orders,
                    "delay": delay,
                    "policy": name,
                    "flow": flow,
                    "pnl": round(float(pnl.mean()), 4),
                    "sem": round(float(standard_error(pnl)), 4),
                    "spread": round(float(spread.mean()), 4),
                    "abs_inventory": round(float(run.result.mean_abs_inventory.mean()), 4),
                }


def baselines():
    """On the episodes that test `make train`, for the README."""
    for flow in ("stationary", "regime:60", "random", "correlated"):
        events, episodes = (5000, 4096) if flow == "stationary" else (100_000, 512)
        result = rmm.compare(["at-best", "glft:1e-3"], None, flow, events=events, episodes=episodes)
        for row in result.summary()["policies"]:
            numbers = {name: round(row[name], 5) for name in ("mean_pnl", "sem_pnl")}
            yield {"variant": row["name"], "flow": flow, **numbers}


def draw(rows):
    figure, panels = new_figure(2, height=4.2, sharex=True, sharey=True)
    for axes, (_, orders, _, names) in zip(panels, LINES, strict=False):
        shown = [name for name in names if name not in (STAGGERED, "glft:1e-6", "glft:1e-3")]
        for place, name in enumerate(shown):
            bars = [
                row
                for row in rows
                if (row["market"], row["orders"], row["delay"]) == ("published", orders, 0)
                and row["policy"] == name
            ]
            height = 0.8 / len(shown)
            axes.barh(
                np.arange(len(bars)) - 0.4 + height * (place + 0.5),
                [row["pnl"] for row in bars],
                height,
                color=COLOURS.get(name, BLUE),
                label=name.replace("glft:", "GLFT, γ = "),
            )
        axes.axvline(0, color=BLACK, linewidth=0.6)
        axes.set(title=f"{'One order' if orders == 1 else 'Up to three orders'} a side")
        axes.set(xlabel="PnL for each 5,000 events")
        axes.legend(frameon=False, fontsize=8, loc="lower left")
    panels[0].set_yticks(range(len(SIZES)), SIZES)
    panels[0].invert_yaxis()
    save_figure(figure, PICTURE)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draw", action="store_true", help="only redraw the stored results")
    if not parser.parse_args().draw:
        jax.config.update("jax_num_cpu_devices", hardware.cores())
        start_logging()
        write_csv(RESULTS, list(measure()))
        write_csv(RESULTS.with_name("baselines.csv"), baselines())
    draw(read_csv(RESULTS))
