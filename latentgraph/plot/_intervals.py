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
from latentgraph.plot._style import INK, MUTED, NEGATIVE, NEUTRAL, POSITIVE, new_figure
from latentgraph.plot._text import Lettering

#: Inches for each row of a chart, and the size of its type.
_ROW, _TYPE = 0.19, 8
_MOST_ROWS = 40


def centrality(
    source: Any,
    *,
    figure: Any = None,
    measures: Sequence[str] | str | None = None,
    max_variables: int | None = _MOST_ROWS,
) -> Figure:
    """Draw the nodes' centralities, a panel for each measure, in the order of the first.

    Parameters
    ----------
    source : fitted model, or the result of ``bootstrap``
        The latter has intervals, and each measure's stability.
    figure : matplotlib Figure or SubFigure, optional
        An empty one to draw in. By default a new one.
    measures : list of str, optional
        Some of the columns of ``model.centrality()``. By default all.
    max_variables : int or None
        Show no more than this many, the most central.

    Returns
    -------
    matplotlib.figure.Figure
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
    figure = figure or new_figure(1.5 + 2.1 * len(wanted), 1.3 + _ROW * len(shown))
    axes = figure.subplots(1, len(wanted), sharey=True, squeeze=False)[0]
    for ax, measure in zip(axes, wanted, strict=True):
        ends = shown.reindex(columns=[f"{measure}_lower", f"{measure}_upper"]).to_numpy()
        _dots(ax, shown[measure].to_numpy(), ends, [INK] * len(shown))
        ax.set_title(measure.replace("_", " "), fontsize=10)
        if isinstance(source, Bootstrap) and pd.notna(stability := source.stability[measure]):
            ax.set_xlabel(f"stability {stability:.2f}", fontsize=_TYPE + 1)
    lettering = Lettering(shown.index)
    _name_rows(axes[0], lettering.fit(shown.index, 40), lettering)
    notes = [_method(source)] if isinstance(source, Bootstrap) else []
    notes += [f"the top {len(shown)} of {len(table):,} variables"] * (len(shown) < len(table))
    figure.supxlabel("; ".join(notes), fontsize=_TYPE, color=MUTED)
    return figure


def edge_intervals(
    result: Bootstrap, *, ax: Axes | None = None, max_edges: int | None = _MOST_ROWS
) -> Axes:
    """Draw the model's edges with their intervals, and how often each was chosen.

    Parameters
    ----------
    result : the result of ``bootstrap``
    ax : matplotlib.axes.Axes, optional
        By default a new figure.
    max_edges : int or None
        Show no more than this many, the strongest.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_number("max_edges", max_edges, at_least=1, whole=True, also=(None,))
    if not isinstance(result, Bootstrap):
        raise TypeError(f"Expected the result of bootstrap, got {type(result).__name__}.")
    edges = result.edges.query("partial_correlation != 0")
    shown = edges.iloc[:max_edges].sort_values("partial_correlation", ascending=False)
    ax = new_figure(6, 1.4 + _ROW * len(shown)).add_subplot() if ax is None else ax
    if shown.empty:
        ax.text(0.5, 0.5, "no edges", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return ax
    values = shown["partial_correlation"].to_numpy()
    colors = [POSITIVE if value > 0 else NEGATIVE for value in values]
    _dots(ax, values, shown[["lower", "upper"]].to_numpy(), colors)
    names = list(dict.fromkeys([*shown["source"], *shown["target"]]))
    lettering = Lettering([*names, "\N{EN DASH}"])
    short = dict(zip(names, lettering.fit(names), strict=True))
    pairs = zip(shown["source"], shown["target"], strict=True)
    _name_rows(ax, [f"{short[a]} \N{EN DASH} {short[b]}" for a, b in pairs], lettering)
    side = ax.secondary_yaxis("right")
    # Rounded down, so that 100% means every resample.
    shares = [f"{int(100 * share + 1e-9)}%" for share in shown["frequency"]]
    side.set_yticks(range(len(shown)), shares, fontsize=_TYPE)
    side.set_ylabel("resamples that have the edge", fontsize=_TYPE + 1)
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    rest = f"\nthe strongest {len(shown)} of {len(edges):,} edges" * (len(shown) < len(edges))
    ax.set_xlabel(f"partial correlation; {_method(result)}{rest}", fontsize=_TYPE + 1)
    return ax


def overview(result: Bootstrap) -> Figure:
    """Both charts in one figure, which needs no display."""
    rows = max(len(result.centrality), int((result.edges["partial_correlation"] != 0).sum()))
    figure = Figure(figsize=(14, 1.6 + _ROW * min(rows, _MOST_ROWS)), layout="constrained")
    grid = figure.add_gridspec(1, 2, width_ratios=[2, 3])
    left, right = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    edge_intervals(result, ax=left.add_subplot())
    centrality(result, figure=right)
    return figure


def _method(result: Bootstrap) -> str:
    return f"{100 * result.confidence:g}% intervals from {result.n_resamples:,} resamples"


def _dots(ax: Axes, values: np.ndarray, ends: np.ndarray, colors: list[str]) -> None:
    rows = np.arange(len(values))
    ax.axvline(0, color=MUTED, linewidth=0.7)
    if not np.isnan(ends).all():
        ax.hlines(rows, ends[:, 0], ends[:, 1], colors=colors, linewidth=3, alpha=0.35)
    ax.scatter(values, rows, s=16, c=colors, zorder=3)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.grid(axis="y", color=NEUTRAL)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize=_TYPE)
    ax.tick_params(axis="y", length=0)


def _name_rows(ax: Axes, texts: list[str], lettering: Lettering) -> None:
    ax.set_yticks(range(len(texts)), texts, fontsize=_TYPE, **lettering.style)
