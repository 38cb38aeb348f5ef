"""The heat map of the loadings."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from latentgraph.fitted import FittedGraph, FittedLatentGraph
from latentgraph.plot._heatmap import add_colorbar, finite_matrix, name_ticks
from latentgraph.plot._record import factor_caption
from latentgraph.plot._style import SIGNED, new_figure, settle, size_in_points
from latentgraph.plot._text import Lettering


def loadings(loadings: Any, *, ax: Axes | None = None, max_variables: int | None = 60) -> Axes:
    """Draw the loadings, with each variable under the factor that it loads on most.

    Parameters
    ----------
    loadings : data frame, array of shape (p, rank) or fitted latent model
        A model's loadings are shown as correlations of the variables with the factors.
    ax : matplotlib.axes.Axes, optional
        By default a new figure.
    max_variables : int or None
        Show no more than this many, taking the strongest of each factor.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if max_variables is not None and max_variables < 1:
        raise ValueError(f"max_variables must be positive or None, got {max_variables!r}.")
    is_model = isinstance(loadings, FittedGraph)
    if is_model and not isinstance(loadings, FittedLatentGraph):
        raise TypeError(f"This {type(loadings).__name__} has no loadings: fit a latent model.")
    table = _standardized(loadings) if is_model else pd.DataFrame(loadings)
    values = finite_matrix(table, "loadings")
    p, rank = values.shape
    if not values.size:
        ax = new_figure(4, 1.5).add_subplot() if ax is None else ax
        ax.text(0.5, 0.5, "no hidden factors", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    size = pd.Series(np.abs(values).max(axis=1))
    main = np.abs(values).argmax(axis=1)
    shown = np.lexsort((-size, size.groupby(main).rank(ascending=False)))[:max_variables]
    rows = shown[np.lexsort((-size[shown], main[shown]))]
    lettering = Lettering([*table.index, *table.columns])
    texts = lettering.fit(table.index[rows], 50)
    if ax is None:
        width = min(0.65 * rank, 8) + 1.8 + 0.125 * lettering.extents(texts)[:, 0].max()
        ax = new_figure(width, min(1.3 + 0.26 * len(rows), 10)).add_subplot()
    top = np.abs(values).max() or 1.0
    ax.imshow(
        values[rows], cmap=SIGNED, vmin=-top, vmax=top, aspect="auto", interpolation="nearest"
    )
    tall = min(1.0, 20 / len(rows))
    box = (1.05, (1 - tall) / 2, 0.2 / (rank + 1), tall)
    add_colorbar(ax, box, "correlation with the factor" if is_model else "loading")
    ax.spines[:].set_visible(False)
    ax.xaxis.tick_top()
    ax.set(xticks=[], yticks=[])
    settle(ax)
    height = size_in_points(ax)[1]
    name_ticks(ax.yaxis, texts, height, lettering)
    factors = lettering.fit(table.columns)
    settle(ax)
    width = size_in_points(ax)[0]
    crowded = 9 * lettering.extents(factors)[:, 0].max() > width / rank
    name_ticks(ax.xaxis, factors, width, lettering, rotation=90 if crowded else 0)
    if len(rows) < p:
        ax.set_xlabel(f"the strongest {len(rows)} of {p:,} variables", fontsize=9)
    if height / len(rows) >= 9 and width / rank >= 26:
        for i, k in np.argwhere(np.abs(values[rows]) >= 0.3 * top):
            value = values[rows[i], k]
            text = f"{value:.2f}" if 0.1 < top < 10 else f"{value:.2g}"
            color = "white" if abs(value) > 0.58 * top else "black"
            ax.text(k, i, text, ha="center", va="center_baseline", fontsize=7, color=color)
    return ax


def _standardized(model: FittedLatentGraph) -> pd.DataFrame:
    """A model's loadings on the correlation scale, where variables can be compared."""
    deviations = np.sqrt(model.covariance_.diagonal())
    return (model.loadings_ / deviations[:, None]).rename(columns=factor_caption)
