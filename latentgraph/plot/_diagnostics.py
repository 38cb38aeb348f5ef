"""Charts of how a model was reached: the selection, the penalty path and the epochs."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from sklearn.base import BaseEstimator

from latentgraph._utils.notices import listing
from latentgraph.fitted import ComparesCandidates, FittedGraph, RunsEpochs
from latentgraph.plot._style import INK, LINE_COLORS, MUTED, PLAIN_NUMBERS, SIDE_LEGEND, chart_axes
from latentgraph.plot._text import Lettering

_PENALTY = "penalty (alpha)"
#: The path is drawn for this many edges at most, since more would only darken the chart.
_MAX_CURVES = 1000


def selection(candidates: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the score of each model that was compared, with a curve for each rank.

    Parameters
    ----------
    candidates : fitted exact model or DataFrame
        The model, or its ``candidates_``: a table with the columns ``alpha``, ``rank``,
        ``n_edges``, ``score`` and ``chosen``.
    ax : matplotlib.axes.Axes or None, default=None
        The axes to draw in. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn in.

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> ax = lg.plot.selection(lg.SparseGGM().fit(rows))
    """
    if isinstance(candidates, ComparesCandidates):
        candidates = candidates.candidates_
    table = checked_table(
        candidates, "candidates_", ["alpha", "rank", "n_edges", "score", "chosen"]
    )
    table = table[np.isfinite(table["score"])].sort_values(["alpha", "rank"])
    table = table.assign(excess=table["score"] - table["score"].min())
    x = "rank" if table["alpha"].nunique() == 1 < len(table) else "alpha"
    ax = chart_axes(ax, "hidden factors" if x == "rank" else _PENALTY, "score above the best")
    if x == "rank" or table["rank"].nunique() == 1:
        ax.plot(table[x], table["excess"], "o-", ms=3, c=LINE_COLORS[0], label="candidates")
    else:
        _rank_curves(ax, table)
    for _, row in table[table["chosen"].astype(bool)].iterrows():
        label = f"chosen: {row['n_edges']:,.0f} edges"
        label += f",\nrank {row['rank']:.0f}" if table["rank"].any() else ""
        ax.plot(row[x], row["excess"], "o", ms=11, mfc="none", mec=INK, label=label, zorder=4)
    if len(table) == 1:
        ax.set_title("given, so nothing was compared", fontsize=9, color=MUTED)
    if x == "rank":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        _format_penalty_axis(ax, table["alpha"].to_numpy())
    # Scores span orders of magnitude, and what matters is near the best.
    if len(gaps := table["excess"][table["excess"] > 0]):
        linear = 10 ** np.floor(np.log10(max(gaps.quantile(0.25), gaps.max() / 1e4)))
        ax.set_yscale("symlog", linthresh=linear)
        ax.set_ylim(-0.25 * linear, 1.6 * gaps.max())
        ax.yaxis.set_major_formatter(PLAIN_NUMBERS)
    ax.legend(**SIDE_LEGEND)
    return ax


def path(
    alphas: Any,
    partial_correlations: Any = None,
    *,
    names: Sequence[object] | None = None,
    chosen: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each edge's partial correlation as the penalty falls, and name the strongest.

    Parameters
    ----------
    alphas : array of shape (k,) or fitted exact model
        The penalties. A model supplies its ``penalty_path()`` and its names.
    partial_correlations : array of shape (k, p, p) or None, default=None
        The estimate at each penalty. It is needed unless ``alphas`` is a model.
    names : sequence or None, default=None
        The names of the variables.
    chosen : float or None, default=None
        A penalty to mark. For a model, None marks its ``alpha_`` unless ``alpha`` is
        ``"auto"``.
    ax : matplotlib.axes.Axes or None, default=None
        The axes to draw in. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn in.

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> ax = lg.plot.path(lg.SparseGGM(0.1).fit(rows))
    """
    if isinstance(alphas, FittedGraph) and isinstance(alphas, ComparesCandidates):
        model = alphas
        alphas, partial_correlations = model.penalty_path()
        names = model.variables_ if names is None else names
        # The automatic choice reweights its penalty, so it is no point of this path.
        if chosen is None and model.alpha != "auto":
            chosen = model.alpha_
    elif partial_correlations is None:
        raise TypeError("path needs a fitted SparseGGM or LatentGGM, or both arrays of a path.")
    alphas, stack = np.asarray(alphas, dtype=float), np.asarray(partial_correlations, dtype=float)
    p = stack.shape[-1]
    names = list(range(p) if names is None else names)
    if stack.shape != (len(alphas), p, p) or len(names) != p or not (alphas > 0).all():
        raise ValueError(
            f"Expected k positive alphas, k matrices of p x p and p names; got {len(alphas)} "
            f"alphas, shape {stack.shape} and {len(names)} names."
        )
    peak = np.triu(np.maximum(stack.max(axis=0), -stack.min(axis=0)), 1)
    first, second = np.nonzero(peak)
    order = np.argsort(-peak[first, second], kind="stable")[:_MAX_CURVES]
    total, first, second = len(first), first[order], second[order]
    curves = stack[:, first, second].T
    ax = chart_axes(ax, _PENALTY, "partial correlation")
    named = len(LINE_COLORS)
    lettering = Lettering(names[i] for i in (*first[:named], *second[:named]))
    faint = [np.column_stack([alphas, curve]) for curve in curves[named:]]
    ax.add_collection(
        LineCollection(faint, colors=MUTED, linewidths=0.5, alpha=0.35 if total < 200 else 0.15)
    )
    handles, texts = [], []
    for i, j, curve, color in zip(first, second, curves, LINE_COLORS, strict=False):
        handles += ax.plot(alphas, curve, color=color, linewidth=1.6)
        texts.append(" \N{EN DASH} ".join(lettering.fit([names[i], names[j]], 16)))
    if chosen:
        handles.append(ax.axvline(chosen, color=INK, linestyle=":", linewidth=1))
        texts.append(f"alpha = {chosen:.3g}")
    ax.axhline(0, color=INK, linewidth=0.6)
    _format_penalty_axis(ax, np.append(alphas, chosen or alphas[0]))
    if len(curves) < total:
        ax.set_title(f"the strongest {len(curves):,} of {total:,} edges", fontsize=9, color=MUTED)
    if handles:
        lettering.legend(ax, handles, texts, **SIDE_LEGEND)
    return ax


def convergence(history: Any, *, ax: Axes | None = None) -> Axes:
    """Draw an online model's residual, search radius and penalty, epoch by epoch.

    Parameters
    ----------
    history : fitted online model or list of dict
        The model, or its ``history_``: records with ``epoch`` and ``radius``. ``residual`` and
        ``alpha`` are drawn if they are present.
    ax : matplotlib.axes.Axes or None, default=None
        The axes to draw in. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn in.

    Examples
    --------
    >>> ax = convergence([{"epoch": 0, "radius": 1.0}, {"epoch": 1, "radius": 0.7}])
    """
    if isinstance(history, RunsEpochs):
        history = history.history_
    table = checked_table(history, "history_", ["epoch", "radius"])
    ax = chart_axes(ax, "epoch", "size")
    labels = {"radius": "radius", "residual": "residual", "alpha": "penalty"}
    for (column, label), color, marker in zip(labels.items(), LINE_COLORS, "os^", strict=False):
        if column in table:
            values = table[column].astype(float)
            values = values.where(np.isfinite(values) & (values > 0))
            marker = marker if len(table) <= 60 else ""
            ax.plot(table["epoch"], values, color=color, marker=marker, ms=3.5, label=label)
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if "n_samples" in table:
        marks = table.iloc[:: ceil(len(table) / 6)]
        rows = ax.secondary_xaxis("top")
        rows.set_xticks(marks["epoch"], [f"{count:,.0f}" for count in marks["n_samples"]], size=8)
        rows.set_xlabel("rows seen", fontsize=9)
    ax.legend(**SIDE_LEGEND)
    return ax


def _rank_curves(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a curve of scores for each rank, in colour for the best ranks and grey for the rest."""
    best = table.groupby("rank")["score"].min().nsmallest(len(LINE_COLORS)).index
    colors = dict(zip(best, LINE_COLORS, strict=False))
    other = "other ranks"
    for rank, curve in table.groupby("rank"):
        (drawn,) = ax.plot(curve["alpha"], curve["excess"], "o-", ms=2.5, lw=1.2)
        if rank in colors:
            drawn.set(color=colors[rank], label=f"rank {rank}", zorder=3)
        else:
            drawn.set(color="#c5cad0", label=other)
            other = ""


def _format_penalty_axis(ax: Axes, alphas: np.ndarray) -> None:
    """Make the penalty fall to the right, on a log scale if its range is wide."""
    if alphas.max() > 5 * alphas.min() > 0:
        ax.set_xscale("log")
        wide = alphas.max() > 1000 * alphas.min()
        ax.xaxis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
        ax.xaxis.set_major_formatter(PLAIN_NUMBERS)
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_inverted(True)


def checked_table(source: Any, attribute: str, columns: list[str]) -> pd.DataFrame:
    """The source as a table that has these columns. Errors call it by the name ``attribute``."""
    if isinstance(source, BaseEstimator):
        raise TypeError(
            f"This {type(source).__name__} has no {attribute}. Fitted exact models have "
            "candidates_, and fitted online models have history_."
        )
    table = pd.DataFrame(source)
    if table.empty:
        raise ValueError(f"There is nothing to draw: {attribute} is empty.")
    if absent := [column for column in columns if column not in table]:
        raise ValueError(f"The records lack {listing(absent)}, which {attribute} has.")
    return table
