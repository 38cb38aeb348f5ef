"""Heat maps of the precision matrix with its two parts, and of the loadings."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.colors import FuncNorm
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from latentgraph.fitted import FittedGraph, FittedLatentGraph
from latentgraph.plot._network_arrays import factor_caption
from latentgraph.plot._style import (
    NEUTRAL,
    SIGNED,
    message_axes,
    new_figure,
    run_layout,
    size_in_points,
)
from latentgraph.plot._text import Lettering

#: A screen shows about this many cells a side, and optimal leaf ordering is slow for more.
_MAX_CELLS = 500
#: The largest and the smallest font of a name, in points.
_FONT_SIZE, _SMALLEST_FONT = 9, 4


def matrices(
    sparse: Any,
    low_rank: Any = None,
    *,
    names: Sequence[object] | None = None,
    axes: Axes | Sequence[Axes] | None = None,
) -> np.ndarray:
    """Draw ``precision = sparse - low rank``, with related variables next to each other.

    Entries are scaled to give the sparse part a unit diagonal, which is greyed out. A pair has
    the colour of its edge: a negative entry is a positive partial correlation, and is blue.

    Parameters
    ----------
    sparse : array of shape (p, p), data frame or fitted model
        The sparse part. A model supplies both parts and the names.
    low_rank : array of shape (p, p) or None, default=None
        The low-rank part. Without it there is one panel, the precision.
    names : sequence or None, default=None
        The names of the variables.
    axes : matplotlib axes, a sequence of them or None, default=None
        The axes to draw in, one for each panel. None makes a new figure.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        The one panel, or the three.

    Examples
    --------
    >>> len(matrices(np.eye(3), np.full((3, 3), 0.1)))
    3
    """
    source = sparse
    if isinstance(source, FittedGraph):
        sparse, low_rank = source.precision_, None
        if isinstance(source, FittedLatentGraph):
            sparse, low_rank = source.sparse_, source.low_rank_
        names = source.variables_ if names is None else names
    elif isinstance(source, pd.DataFrame) and names is None:
        names = list(source.columns)
    sparse = _finite_matrix(sparse, "sparse")
    p = len(sparse)
    if sparse.shape != (p, p) or (sparse.diagonal() <= 0).any():
        raise ValueError(f"sparse must be square with a positive diagonal; it is {sparse.shape}.")
    panels = {"precision": sparse}
    if low_rank is not None:
        low_rank = _finite_matrix(low_rank, "low_rank")
        if low_rank.shape != sparse.shape:
            raise ValueError(f"low_rank has shape {low_rank.shape}, and sparse {sparse.shape}.")
        panels = {"precision": sparse - low_rank, "=  sparse": sparse}
        panels["\N{MINUS SIGN}  low rank"] = low_rank
    names = list(range(p) if names is None else names)
    if len(names) != p:
        raise ValueError(f"names has {len(names)} entries for {p} variables.")
    root = np.sqrt(sparse.diagonal())
    scaled = [panel / np.outer(root, root) * (1 - np.eye(p)) for panel in panels.values()]
    order = _cluster_order(np.abs(scaled[-2:]).sum(axis=0))
    lettering = Lettering(names)
    texts = lettering.fit((names[i] for i in order), 32)
    # Constrained layout clips the names of axes with a fixed shape, so ours are only near square.
    aspect = "auto" if axes is None else "equal"
    if axes is None:
        side = float(np.clip(0.1 * p, 3.2 if len(panels) > 1 else 4.2, 5.6))
        margin = min(side / p, _FONT_SIZE / 72) * lettering.extents(texts)[:, 0].max()
        figure = new_figure(side * len(panels) + margin + 1.2, side + margin + 0.4)
        axes = figure.subplots(1, len(panels))
    axes_array = np.ravel(np.array(axes, dtype=object))
    if len(axes_array) != len(panels):
        raise ValueError(f"axes must hold {len(panels)} axes, got {len(axes_array)}.")

    top = max(np.abs(panel).max() for panel in scaled) or 1.0
    # A square-root scale keeps the many small entries of the low-rank part visible.
    signed_root = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
    norm = FuncNorm(signed_root, vmin=-top, vmax=top)
    colors = SIGNED.reversed().with_extremes(bad=NEUTRAL)
    for ax, title, panel in zip(axes_array, panels, scaled, strict=True):
        np.fill_diagonal(panel, np.nan)
        ax.imshow(
            _max_pooled(panel[np.ix_(order, order)]),
            cmap=colors,
            norm=norm,
            aspect=aspect,
            interpolation="nearest",
            extent=(-0.5, p - 0.5, p - 0.5, -0.5),
        )
        ax.set(title=title, xticks=[], yticks=[])
        ax.spines[:].set_color("#c5cad0")
    bar = _add_colorbar(ax, (1.04, 0.1, 0.035, 0.8), "scaled entry")
    # These shares are about evenly spaced on the square-root scale.
    ticks = [float(f"{top * share:.1g}") for share in (0.08, 0.3, 0.75)]
    bar.set_ticks([*(-tick for tick in ticks), 0, *ticks])
    run_layout(ax)
    for ax in axes_array:
        _name_ticks(ax.xaxis, texts, min(size_in_points(ax)), lettering, rotation=90)
    _name_ticks(axes_array[0].yaxis, texts, min(size_in_points(axes_array[0])), lettering)
    return axes_array


def _cluster_order(affinity: np.ndarray) -> np.ndarray:
    """An order that puts related variables together, by average-linkage clustering."""
    if len(affinity) < 3 or not affinity.any():
        return np.arange(len(affinity))
    distances = squareform(affinity.max() - affinity, checks=False)
    tree = hierarchy.linkage(distances, "average", optimal_ordering=len(affinity) <= _MAX_CELLS)
    return hierarchy.leaves_list(tree)


def _max_pooled(matrix: np.ndarray) -> np.ndarray:
    """Shrink a matrix to at most ``_MAX_CELLS`` a side, keeping each block's largest entry in size.

    Resampling to the screen would lose isolated entries.
    """
    step = ceil(len(matrix) / _MAX_CELLS)
    if step == 1:
        return matrix
    padded = np.pad(np.nan_to_num(matrix), (0, -len(matrix) % step))
    blocks = padded.reshape(-1, step, len(padded) // step, step)
    low, high = blocks.min(axis=(1, 3)), blocks.max(axis=(1, 3))
    return np.where(high >= -low, high, low)


def loadings(loadings: Any, *, ax: Axes | None = None, max_variables: int | None = 60) -> Axes:
    """Draw the loadings, with the variables grouped by the factor that they load on most.

    Parameters
    ----------
    loadings : data frame, array of shape (p, rank) or fitted latent model
        The loadings. Those of a model are shown as correlations of the variables with the
        factors.
    ax : matplotlib.axes.Axes or None, default=None
        The axes to draw in. None makes a new figure.
    max_variables : int or None, default=60
        Show only this many variables, the strongest of each factor. More make the names
        smaller, and None shows all.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn in.

    Examples
    --------
    >>> ax = loadings([[0.8, 0.1], [0.7, 0.0], [0.1, 0.6]])
    """
    if max_variables is not None and max_variables < 1:
        raise ValueError(f"max_variables must be positive or None, got {max_variables!r}.")
    if is_model := isinstance(loadings, FittedLatentGraph):
        deviations = np.sqrt(loadings.covariance_.diagonal())
        loadings = (loadings.loadings_ / deviations[:, None]).rename(columns=factor_caption)
    elif isinstance(loadings, FittedGraph):
        raise TypeError(f"This {type(loadings).__name__} has no loadings: fit a latent model.")
    table = pd.DataFrame(loadings)
    values = _finite_matrix(table, "loadings")
    p, rank = values.shape
    if not values.size:
        return message_axes(ax or new_figure(4, 1.5).add_subplot(), "no hidden factors")
    size = pd.Series(np.abs(values).max(axis=1))
    main = np.abs(values).argmax(axis=1)
    shown = np.lexsort((-size, size.groupby(main).rank(ascending=False)))[:max_variables]
    rows = shown[np.lexsort((-size[shown], main[shown]))]
    lettering = Lettering([*table.index, *table.columns])
    texts = lettering.fit(table.index[rows], 50)
    if ax is None:
        width = min(0.65 * rank, 8) + 1.8 + _FONT_SIZE / 72 * lettering.extents(texts)[:, 0].max()
        ax = new_figure(width, min(1.3 + 0.26 * len(rows), 10)).add_subplot()
    top = np.abs(values).max() or 1.0
    ax.imshow(
        values[rows], cmap=SIGNED, vmin=-top, vmax=top, aspect="auto", interpolation="nearest"
    )
    tall = min(1.0, 20 / len(rows))
    box = (1.05, (1 - tall) / 2, 0.2 / (rank + 1), tall)
    _add_colorbar(ax, box, "correlation with the factor" if is_model else "loading")
    ax.spines[:].set_visible(False)
    ax.xaxis.tick_top()
    ax.set(xticks=[], yticks=[])
    run_layout(ax)
    height = size_in_points(ax)[1]
    _name_ticks(ax.yaxis, texts, height, lettering)
    factors = lettering.fit(table.columns)
    run_layout(ax)
    width = size_in_points(ax)[0]
    crowded = _FONT_SIZE * lettering.extents(factors)[:, 0].max() > width / rank
    _name_ticks(ax.xaxis, factors, width, lettering, rotation=90 if crowded else 0)
    if len(rows) < p:
        ax.set_xlabel(f"the strongest {len(rows)} of {p:,} variables", fontsize=_FONT_SIZE)
    if height / len(rows) >= 9 and width / rank >= 26:  # a cell has room for a number
        # Only the larger loadings are written, and in white where the cell is dark.
        for i, k in np.argwhere(np.abs(values[rows]) >= 0.3 * top):
            value = values[rows[i], k]
            text = f"{value:.2f}" if 0.1 < top < 10 else f"{value:.2g}"
            color = "white" if abs(value) > 0.58 * top else "black"
            ax.text(k, i, text, ha="center", va="center_baseline", fontsize=7, color=color)
    return ax


def _finite_matrix(matrix: Any, name: str) -> np.ndarray:
    """The argument as a float matrix, or an error that names it."""
    try:
        values = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a matrix of numbers or a fitted model.") from error
    if values.ndim != 2 or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a two-dimensional array of finite numbers.")
    return values


def _name_ticks(
    axis: Axis, texts: list[str], length: float, lettering: Lettering, rotation: int = 0
) -> None:
    """Name each tick of an axis of this ``length`` in points; if illegible, give only the count."""
    size = min(0.85 * length / len(texts), _FONT_SIZE)
    if size < _SMALLEST_FONT:
        axis.set_label_text(f"{len(texts):,} variables, too many to name", fontsize=_FONT_SIZE)
        return
    axis.set_ticks(range(len(texts)), texts, fontsize=size, rotation=rotation, **lettering.style)
    axis.set_tick_params(length=0, pad=2)


def _add_colorbar(ax: Axes, box: tuple[float, float, float, float], label: str) -> Colorbar:
    """Add a colour bar for the axes' image, in a box that is given in axes coordinates."""
    bar = ax.figure.colorbar(ax.images[-1], cax=ax.inset_axes(box))
    bar.set_label(label, fontsize=_FONT_SIZE)
    bar.ax.tick_params(labelsize=8)
    bar.outline.set_visible(False)
    return bar
