"""The colours and the axes that all figures share. Nothing here touches rcParams."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

# Okabe and Ito's blue and vermilion stay apart under every common colour-vision deficiency.
POSITIVE = "#0072b2"
NEGATIVE = "#d55e00"
INK = "#22262b"
MUTED = "#666d75"
NEUTRAL = "#eceef0"
#: The highlight behind the edges that differ between groups.
MARK = "#ffe066"
FACTOR = "#3b3355"
#: These are light enough to carry dark text, and the most distinct come first.
NODE_COLORS = (
    "#8ec1ea",
    "#f2d974",
    "#5fc4a4",
    "#f4a9bd",
    "#b39ddb",
    "#f0966e",
    "#c3d45a",
    "#b5eef5",
    "#c4a584",
    "#d77fc0",
    "#93a3b1",
    "#d9f0c7",
)
LINE_COLORS = (POSITIVE, NEGATIVE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", FACTOR, "#8c6d31")
SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#7f3000", NEGATIVE, "#f3b98c", "white", "#92c5e4", POSITIVE, "#003a63"], N=255
)
#: The opacity of an edge between two clusters' discs is raised to this power, which fades it.
BETWEEN_DISCS = 1.3


def opacity_scale(values: np.ndarray) -> tuple[float, float]:
    """The strength from which an edge is opaque, and the opacity of the faintest edge.

    The more edges there are, the fainter the weak ones, so that they do not hide the strong.
    """
    if not len(values):
        return 1.0, 1.0
    faintest = np.interp(np.log(len(values)), np.log([10, 100, 2000]), [0.5, 0.1, 0.05])
    return float(np.quantile(np.abs(values), 0.93)), float(faintest)


def new_figure(width: float, height: float) -> Figure:
    """A figure that pyplot knows, so that notebooks and ``plt.show`` display it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def size_in_points(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes."""
    scale = 72 / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def run_layout(ax: Axes) -> None:
    """Run the figure's layout engine now, since font sizes depend on the final size of the axes."""
    figure: Any = ax.figure.figure
    if engine := figure.get_layout_engine():
        engine.execute(figure)


def message_axes(ax: Axes, message: str) -> Axes:
    """Show a message in place of a chart that has nothing to draw."""
    ax.text(0.5, 0.5, message, ha="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax
