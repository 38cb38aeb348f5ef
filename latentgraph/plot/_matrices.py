"""Heat maps of the precision's two parts and of the loadings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import FuncNorm
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from latentgraph.plot._style import NEUTRAL, SIGNED, new_figure, settle, size_in_points
from latentgraph.plot._text import Lettering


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
        A model supplies both parts and the names.
    low_rank : array of shape (p, p), optional
        Without it there is one panel, the precision.
    names : sequence, optional
        The variables' names.
    axes : matplotlib axes, optional
        One for each panel.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
    """
    source = sparse
    if hasattr(source, "to_networkx"):
        sparse = source.sparse_ if hasattr(source, "sparse_") else source.precision_
        low_rank = getattr(source, "low_rank_", None)
        names = list(source.to_networkx()) if names is None else names
    elif isinstance(source, pd.DataFrame) and names is None:
        names = list(source.columns)
    sparse = _finite(sparse, "sparse")
    p = len(sparse)
    if sparse.shape != (p, p) or (sparse.diagonal() <= 0).any():
        raise ValueError(f"sparse must be square with a positive diagonal; it is {sparse.shape}.")
    panels = {"precision": sparse}
    if low_rank is not None:
        low_rank = _finite(low_rank, "low_rank")
        if low_rank.shape != sparse.shape:
            raise ValueError(f"low_rank has shape {low_rank.shape}, and sparse {sparse.shape}.")
        panels = {"precision": sparse - low_rank, "=  sparse": sparse}
        panels["\N{MINUS SIGN}  low rank"] = low_rank
    names = list(range(p) if names is None else names)
    if len(names) != p:
        raise ValueError(f"names has {len(names)} entries for {p} variables.")
    root = np.sqrt(sparse.diagonal())
    scaled = [panel / np.outer(root, root) * (1 - np.eye(p)) for panel in panels.values()]
    order = _cluster_order(sum(np.abs(panel) for panel in scaled[-2:]))
    lettering = Lettering(names)
    texts = lettering.fit((names[i] for i in order), 24)
    if axes is None:
        side = float(np.clip(0.1 * p, 3.2 if len(panels) > 1 else 4.2, 5.6))
        margin = 0.1 * lettering.extents(texts)[:, 0].max()
        figure = new_figure(side * len(panels) + margin + 1.2, side + margin + 0.6)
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
        image = ax.imshow(
            _pooled(panel[np.ix_(order, order)]),
            cmap=colors,
            norm=norm,
            interpolation="nearest",
            extent=(-0.5, p - 0.5, p - 0.5, -0.5),
        )
        ax.set(title=title, xticks=[], yticks=[])
        ax.spines[:].set_color("#c5cad0")
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0.1, 0.035, 0.8)))
    ticks = [float(f"{top * share:.1g}") for share in (0.08, 0.3, 0.75)]
    bar.set_ticks([*(-tick for tick in ticks), 0, *ticks])
    bar.set_label("scaled entry", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    bar.outline.set_visible(False)
    settle(ax)
    for ax in axes_array:
        _name_ticks(ax.xaxis, texts, min(size_in_points(ax)), lettering, rotation=90)
    _name_ticks(axes_array[0].yaxis, texts, min(size_in_points(axes_array[0])), lettering)
    return axes_array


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
    is_model = hasattr(loadings, "to_networkx")
    if is_model and not hasattr(loadings, "loadings_"):
        raise TypeError(f"This {type(loadings).__name__} has no loadings: fit a latent model.")
    table = standardized_loadings(loadings) if is_model else pd.DataFrame(loadings)
    values = _finite(table, "loadings")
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
    texts = lettering.fit(table.index[rows], 36)
    if ax is None:
        width = min(0.65 * rank, 8) + 1.8 + 0.125 * lettering.extents(texts)[:, 0].max()
        ax = new_figure(width, min(1.3 + 0.26 * len(rows), 10)).add_subplot()
    top = np.abs(values).max() or 1.0
    image = ax.imshow(
        values[rows], cmap=SIGNED, vmin=-top, vmax=top, aspect="auto", interpolation="nearest"
    )
    tall = min(1.0, 20 / len(rows))
    bar = ax.figure.colorbar(
        image, cax=ax.inset_axes((1.05, (1 - tall) / 2, 0.2 / (rank + 1), tall))
    )
    bar.set_label("correlation with the factor" if is_model else "loading", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    bar.outline.set_visible(False)
    ax.spines[:].set_visible(False)
    ax.xaxis.tick_top()
    ax.set(xticks=[], yticks=[])
    settle(ax)
    width, height = size_in_points(ax)
    _name_ticks(ax.yaxis, texts, height, lettering)
    factors = lettering.fit(table.columns)
    settle(ax)
    width = size_in_points(ax)[0]
    crowded = 9 * lettering.extents(factors)[:, 0].max() > width / rank
    _name_ticks(ax.xaxis, factors, width, lettering, rotation=90 if crowded else 0)
    if len(rows) < p:
        ax.set_xlabel(f"the strongest {len(rows)} of {p:,} variables", fontsize=9)
    if height / len(rows) >= 9 and width / rank >= 26:
        for i, k in np.argwhere(np.abs(values[rows]) >= 0.3 * top):
            value = values[rows[i], k]
            text = f"{value:.2f}" if 0.1 < top < 10 else f"{value:.2g}"
            color = "white" if abs(value) > 0.58 * top else "black"
            ax.text(k, i, text, ha="center", va="center_baseline", fontsize=7, color=color)
    return ax


def standardized_loadings(model: Any) -> pd.DataFrame:
    """A model's loadings on the correlation scale, where variables can be compared."""
    deviations = np.sqrt(model.covariance_.diagonal())
    return model.loadings_ / deviations[:, None]


def _finite(matrix: Any, name: str) -> np.ndarray:
    try:
        values = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a matrix of numbers or a fitted model.") from error
    if values.ndim != 2 or not np.isfinite(values).all():
        raise ValueError(f"{name} must be a two-dimensional array of finite numbers.")
    return values


def _cluster_order(affinity: np.ndarray) -> np.ndarray:
    if len(affinity) < 3 or not affinity.any():
        return np.arange(len(affinity))
    distances = squareform(affinity.max() - affinity, checks=False)
    tree = hierarchy.linkage(distances, "average", optimal_ordering=len(affinity) <= 500)
    return hierarchy.leaves_list(tree)


def _pooled(matrix: np.ndarray, cells: int = 500) -> np.ndarray:
    """Each block's largest entry, since resampling to the screen would lose lone entries."""
    step = -(-len(matrix) // cells)
    if step == 1:
        return matrix
    padded = np.pad(np.nan_to_num(matrix), (0, -len(matrix) % step))
    blocks = padded.reshape(-1, step, len(padded) // step, step)
    low, high = blocks.min(axis=(1, 3)), blocks.max(axis=(1, 3))
    return np.where(high >= -low, high, low)


def _name_ticks(
    axis: Axis, texts: list[str], length: float, lettering: Lettering, rotation: int = 0
) -> None:
    """Name every row if that is legible, and otherwise say how many there are."""
    size = min(0.85 * length / len(texts), 9)
    if size < 4:
        axis.set_label_text(f"{len(texts):,} variables, too many to name", fontsize=9)
        return
    axis.set_ticks(range(len(texts)), texts, fontsize=size, rotation=rotation, **lettering.style)
    axis.set_tick_params(length=0, pad=2)
