"""Centralities and edges as dots, with their bootstrap intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from latentgraph._utils.checks import check_number
from latentgraph._utils.notices import listing
from latentgraph.fitted import Bootstrap, FittedGraph
from latentgraph.plot._style import (
    INK,
    MUTED,
    NEGATIVE,
    NEUTRAL,
    POSITIVE,
    message_axes,
    new_figure,
)
from latentgraph.plot._text import Lettering

#: The height of a chart's row in inches, and its font size.
_ROW_HEIGHT, _FONT_SIZE = 0.19, 8
_MAX_ROWS = 40


def centrality(
    source: Any,
    *,
    figure: Any = None,
    measures: Sequence[str] | str | None = None,
    max_variables: int | None = _MAX_ROWS,
) -> Figure:
    """Draw the variables' centralities, with a panel for each measure, sorted by the first.

    Parameters
    ----------
    source : fitted model or Bootstrap
        A model, or the result of :func:`latentgraph.bootstrap`, which adds intervals and each
        measure's stability.
    figure : matplotlib Figure, SubFigure or None, default=None
        An empty figure to draw in. None makes a new one.
    measures : str, list of str or None, default=None
        Some of the columns of ``model.centrality()``. None draws all.
    max_variables : int or None, default=40
        Show only this many variables, the most central. More make the figure taller, and None
        shows all.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn in.

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> figure = lg.plot.centrality(lg.SparseGGM().fit(rows), measures="strength")
    """
    check_number("max_variables", max_variables, at_least=1, whole=True, also=(None,))
    if isinstance(source, Bootstrap):
        table, known = source.centrality, list(source.stability.index)
    elif isinstance(source, FittedGraph):
        known = list(table := source.centrality())
    else:
        raise TypeError(f"Expected a fitted model or a bootstrap, got {type(source).__name__}.")
    wanted = [measures] if isinstance(measures, str) else list(measures or known)
    if not set(wanted) <= set(known):
        raise ValueError(f"measures must be among {listing(known)}, got {listing(wanted)}.")
    shown = table.sort_values(wanted[0], ascending=False, kind="stable").iloc[:max_variables]
    figure = figure or new_figure(1.5 + 2.1 * len(wanted), 1.3 + _ROW_HEIGHT * len(shown))
    axes = figure.subplots(1, len(wanted), sharey=True, squeeze=False)[0]
    for ax, measure in zip(axes, wanted, strict=True):
        ends = shown.reindex(columns=[f"{measure}_lower", f"{measure}_upper"]).to_numpy()
        _dot_plot(ax, shown[measure].to_numpy(), ends, [INK] * len(shown))
        ax.set_title(measure.replace("_", " "), fontsize=10)
        if isinstance(source, Bootstrap) and pd.notna(stability := source.stability[measure]):
            ax.set_xlabel(f"stability {stability:.2f}", fontsize=_FONT_SIZE + 1)
    lettering = Lettering(shown.index)
    names = lettering.fit(shown.index, 40)
    axes[0].set_yticks(range(len(names)), names, fontsize=_FONT_SIZE, **lettering.style)
    notes = [_caption(source)] if isinstance(source, Bootstrap) else []
    notes += [f"the top {len(shown)} of {len(table):,} variables"] * (len(shown) < len(table))
    figure.supxlabel("; ".join(notes), fontsize=_FONT_SIZE, color=MUTED)
    return figure


def edge_intervals(
    result: Bootstrap, *, ax: Axes | None = None, max_edges: int | None = _MAX_ROWS
) -> Axes:
    """Draw a model's edges with their bootstrap intervals, and how often each was selected.

    Parameters
    ----------
    result : Bootstrap
        The result of :func:`latentgraph.bootstrap`.
    ax : matplotlib.axes.Axes or None, default=None
        The axes to draw in. None makes a new figure.
    max_edges : int or None, default=40
        Show only this many edges, the strongest. More make the figure taller, and None shows
        all.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn in.

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> result = lg.bootstrap(lg.SparseGGM().fit(rows), rows, 10, random_state=0)
    >>> ax = lg.plot.edge_intervals(result)
    """
    check_number("max_edges", max_edges, at_least=1, whole=True, also=(None,))
    if not isinstance(result, Bootstrap):
        raise TypeError(f"Expected the result of bootstrap, got {type(result).__name__}.")
    edges = result.edges.query("partial_correlation != 0")
    shown = edges.iloc[:max_edges].sort_values("partial_correlation", ascending=False)
    ax = new_figure(6, 1.4 + _ROW_HEIGHT * len(shown)).add_subplot() if ax is None else ax
    if shown.empty:
        return message_axes(ax, "no edges")
    values = shown["partial_correlation"].to_numpy()
    colors = [POSITIVE if value > 0 else NEGATIVE for value in values]
    _dot_plot(ax, values, shown[["lower", "upper"]].to_numpy(), colors)
    names = list(dict.fromkeys([*shown["source"], *shown["target"]]))
    lettering = Lettering([*names, "\N{EN DASH}"])
    short = dict(zip(names, lettering.fit(names), strict=True))
    pairs = zip(shown["source"], shown["target"], strict=True)
    texts = [f"{short[a]} \N{EN DASH} {short[b]}" for a, b in pairs]
    ax.set_yticks(range(len(texts)), texts, fontsize=_FONT_SIZE, **lettering.style)
    side = ax.secondary_yaxis("right")
    # Rounded down, so that 100% means every resample.
    shares = [f"{int(100 * share + 1e-9)}%" for share in shown["frequency"]]
    side.set_yticks(range(len(shown)), shares, fontsize=_FONT_SIZE)
    side.set_ylabel("resamples that have the edge", fontsize=_FONT_SIZE + 1)
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    rest = f"\nthe strongest {len(shown)} of {len(edges):,} edges" * (len(shown) < len(edges))
    ax.set_xlabel(f"partial correlation; {_caption(result)}{rest}", fontsize=_FONT_SIZE + 1)
    return ax


def bootstrap_figure(result: Bootstrap) -> Figure:
    """Draw the edges' intervals and the centralities in one figure, without pyplot."""
    rows = max(len(result.centrality), int((result.edges["partial_correlation"] != 0).sum()))
    figure = Figure(figsize=(14, 1.6 + _ROW_HEIGHT * min(rows, _MAX_ROWS)), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=[2, 3])
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    edge_intervals(result, ax=left.add_subplot())
    centrality(result, figure=right)
    return figure


def _caption(result: Bootstrap) -> str:
    """The intervals' level and the number of resamples, in words."""
    return f"{100 * result.confidence:g}% intervals from {result.n_resamples:,} resamples"


def _dot_plot(ax: Axes, values: np.ndarray, ends: np.ndarray, colors: list[str]) -> None:
    """Draw a dot plot, with a bar between each row's ``ends`` unless those are NaN."""
    rows = np.arange(len(values))
    ax.axvline(0, color=MUTED, linewidth=0.7)
    if not np.isnan(ends).all():
        ax.hlines(rows, ends[:, 0], ends[:, 1], colors=colors, linewidth=3, alpha=0.35)
    ax.scatter(values, rows, s=16, c=colors, zorder=3)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.grid(axis="y", color=NEUTRAL)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize=_FONT_SIZE)
    ax.tick_params(axis="y", length=0)
