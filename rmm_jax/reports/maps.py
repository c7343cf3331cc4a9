"""A policy's values and actions over two of its inputs, as coloured panels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from rmm_jax.support.plotting import new_figure, shades

LABELS = {
    "inventory": "inventory (lots)",
    "bias": "believed bias 2p − 1",
    "spread": "spread (ticks)",
}


class Map(NamedTuple):
    x_label: str
    y_label: str
    x: np.ndarray
    y: np.ndarray
    cells: np.ndarray  # [x, y]


def value_maps(maps: Sequence[Map]) -> Figure:
    figure, axes, meshes = _panels(maps, cmap="viridis")
    for panel, mesh in zip(axes, meshes, strict=True):
        figure.colorbar(mesh, ax=panel, label="value (ticks)")
    return figure


def action_maps(maps: Sequence[Map]) -> Figure:
    """The cells are the actions' labels."""
    labels = np.unique(np.concatenate([panel.cells.ravel() for panel in maps]))
    numbered = [panel._replace(cells=np.searchsorted(labels, panel.cells)) for panel in maps]
    figure, axes, meshes = _panels(
        numbered,
        cmap=ListedColormap(shades(len(labels), 1.0)),
        vmin=-0.5,
        vmax=len(labels) - 0.5,
    )
    bar = figure.colorbar(meshes[0], ax=axes, label="(bid, ask) offset in ticks", pad=0.02)
    bar.set_ticks(range(len(labels)), labels=list(labels))
    return figure


def _panels(maps: Sequence[Map], **options: Any) -> tuple[Figure, list[Any], list[Any]]:
    figure, axes = new_figure(len(maps))
    meshes = []
    for panel, (x_label, y_label, x, y, cells) in zip(axes, maps, strict=True):
        meshes.append(panel.pcolormesh(x, y, cells.T, **options))
        panel.set(xlabel=x_label, ylabel=y_label)
        panel.locator_params(axis="x", nbins=4, integer=bool(np.all(x % 1 == 0)))
    return figure, axes, meshes
