"""What the heat maps share: their input, their names and their colour bar."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar

from latentgraph.plot._text import Lettering


def finite_matrix(matrix: Any, name: str) -> np.ndarray:
    """The argument as a float matrix, or an error that names it."""
    try:
        values = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a matrix of numbers or a fitted model.") from error
    if values.ndim != 2 or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a two-dimensional array of finite numbers.")
    return values


def name_ticks(
    axis: Axis, texts: list[str], length: float, lettering: Lettering, rotation: int = 0
) -> None:
    """Name every row if that is legible, and otherwise say how many there are."""
    size = min(0.85 * length / len(texts), 9)
    if size < 4:
        axis.set_label_text(f"{len(texts):,} variables, too many to name", fontsize=9)
        return
    axis.set_ticks(range(len(texts)), texts, fontsize=size, rotation=rotation, **lettering.style)
    axis.set_tick_params(length=0, pad=2)


def add_colorbar(ax: Axes, box: tuple[float, float, float, float], label: str) -> Colorbar:
    """A bar for the axes' image, at a box in axes coordinates."""
    bar = ax.figure.colorbar(ax.images[-1], cax=ax.inset_axes(box))
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    bar.outline.set_visible(False)
    return bar
