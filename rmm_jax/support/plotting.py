"""One look for every figure, without touching Matplotlib's global state."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from rmm_jax.support.files import write_atomically

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
RED, SKY, GREY, BLACK = "#D55E00", "#56B4E9", "#808080", "#000000"
_BY_FAMILY = {
    "at-best": GREY,
    "glft": BLUE,
    "as": SKY,
    "A": ORANGE,
    "B": GREEN,
    "C": PINK,
    "best": BLACK,
}
_DASHES = ("-", "--", ":", "-.")


def new_figure(
    columns: int = 1, rows: int = 1, height: float = 3.3, **options: Any
) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(max(7.5, 3.8 * columns), height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def colour(policy: str) -> str:
    """That of the policy's family, or red if it has none."""
    # "glft:1e-3", "A-phi-0", "B, regime:60" and "best-stationary" each begin with their family.
    family = re.split(r":|,|-phi", policy)[0].removesuffix("-stationary")
    return _BY_FAMILY.get(family, RED)


def styles(policies: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A colour for each family of policies, and dashes within a family."""
    # Policies of no family take turns with red and the colours that no family here uses.
    taken = {colour(name) for name in policies}
    spare = [RED] + [shade for shade in (SKY, BLACK, PINK, GREEN, ORANGE) if shade not in taken]
    strangers = [name for name in policies if colour(name) == RED]
    uses: Counter[str] = Counter()
    styled = {}
    for name in policies:
        shade = spare[strangers.index(name) % len(spare)] if name in strangers else colour(name)
        dashes = _DASHES[uses[shade] % len(_DASHES)]
        uses[shade] += 1
        # A dollar would start mathematics, and a leading underscore would hide the label.
        label = name.replace("$", r"\$").lstrip("_")
        styled[name] = {"color": shade, "linestyle": dashes, "label": label}
    return styled


def shades(count: int, lightest: float = 0.85) -> list[Any]:
    """Colours in order, for values of one quantity."""
    return list(colormaps["viridis"](np.linspace(0, lightest, count)))


def legend(axes: Any, **options: Any) -> None:
    axes.legend(frameon=False, fontsize=8, **options)


def image(figure: Figure, kind: str = "png") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=130)
    return content.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    write_atomically(path, image(figure, path.suffix[1:]))
