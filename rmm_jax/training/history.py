"""What a stage logs: metrics as CSV and for TensorBoard, and its learning curves."""

import shutil
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from tensorboardX import SummaryWriter

from rmm_jax.support.files import write_csv
from rmm_jax.support.plotting import BLUE, ORANGE, legend, new_figure, save_figure

Row = dict[str, Any]


def write_history(folder: Path, rows: list[Row]) -> None:
    """Rewritten whole each time, so that a resumed run leaves no step twice."""
    write_csv(folder / "metrics.csv", rows)
    shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    with SummaryWriter(str(folder / "tensorboard")) as writer:
        for row in rows:
            for name, value in row.items():
                if name != "step" and value is not None:
                    writer.add_scalar(name, value, row["step"])


def write_curves(folder: Path, rows: list[Row]) -> None:
    save_figure(_curves(rows), folder / "curves.png")


def _curves(rows: list[Row]) -> Figure:
    # Each panel's label, and the columns that it shows.
    panels = {
        "PnL of an episode (currency)": ["validation_pnl", "training_pnl"],
        "mean |inventory| (lots)": ["validation_abs_inventory"],
        "loss": ["loss"],
        "mean value (ticks)": ["value"],
        "mass on the edge atoms": ["edge_mass"],
        "entropy (nats)": ["entropy"],
        "largest bandit weight": ["bandit_max_weight"],
        "gradient norm": ["gradient_norm"],
    }
    # Each learner logs its own columns, and the first six panels that it has are drawn.
    panels = {label: columns for label, columns in panels.items() if columns[0] in rows[0]}
    steps = [row["step"] for row in rows]
    figure, all_axes = new_figure(3, 2, height=2.8)
    for axes, (label, columns) in zip(all_axes, panels.items(), strict=False):
        for column, colour in zip(columns, (BLUE, ORANGE), strict=False):
            values = [row[column] for row in rows]
            axes.plot(steps, values, ".-", color=colour, label=column.split("_")[0])
        axes.set(xlabel="step", ylabel=label)
    for axes in all_axes[len(panels) :]:
        axes.set_visible(False)
    legend(all_axes[0])
    return figure
