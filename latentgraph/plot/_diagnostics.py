"""Charts of how a model was reached: the selection, the penalty path and the epochs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from latentgraph._notices import listing
from latentgraph.plot._style import INK, LINE_COLORS, MUTED, chart_axes
from latentgraph.plot._text import Lettering

_BESIDE: dict[str, Any] = {
    "loc": "center left",
    "bbox_to_anchor": (1, 0.5),
    "frameon": False,
    "fontsize": 8,
}
_PLAIN = "{:,.6g}".format


def selection(candidates: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the score of each model that was compared, a curve for each rank.

    Parameters
    ----------
    candidates : fitted exact model, or its ``candidates_``
        A table with the columns ``rank``, ``n_edges``, ``score`` and ``chosen``.
    ax : matplotlib.axes.Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = _records(candidates, "candidates_", ["rank", "n_edges", "score", "chosen"])
    table = table[np.isfinite(table["score"])].sort_values("n_edges")
    table = table.assign(excess=table["score"] - table["score"].min())
    ax = chart_axes(ax, "edges", "score above the best")
    best = table.groupby("rank")["score"].min().nsmallest(len(LINE_COLORS)).index
    colors = dict(zip(best, LINE_COLORS, strict=False))
    other = "other ranks"
    for rank, curve in table.groupby("rank"):
        label = f"rank {rank}" if len(best) > 1 or rank else "candidates"
        if rank not in colors:
            label, other = other, ""
        color, depth = colors.get(rank, "#c5cad0"), 2 + (rank in colors)
        ax.plot(
            curve["n_edges"],
            curve["excess"],
            "o-",
            ms=3,
            lw=1.2,
            c=color,
            label=label,
            zorder=depth,
        )
    chosen = table[table["chosen"].astype(bool)]
    label = "chosen: " + ", ".join(f"{count:,} edges" for count in chosen["n_edges"][:1])
    ax.plot(chosen["n_edges"], chosen["excess"], "o", ms=11, mfc="none", mec=INK, label=label)
    # Scores span orders of magnitude, and what matters is near the best.
    if len(gaps := table["excess"][table["excess"] > 0]):
        linear = 10 ** np.floor(np.log10(max(gaps.quantile(0.25), gaps.max() / 1e4)))
        ax.set_yscale("symlog", linthresh=linear)
        ax.set_ylim(-0.25 * linear, 1.6 * gaps.max())
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _PLAIN(value)))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.legend(**_BESIDE)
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
    alphas : array of shape (k,), or fitted exact model
        A model supplies its ``penalty_path()`` and its names.
    partial_correlations : array of shape (k, p, p), optional
        One matrix for each penalty.
    names : sequence, optional
        The variables' names.
    chosen : float, optional
        A penalty to mark. For a model that was given a number as ``alpha``, that number.
    ax : matplotlib.axes.Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if hasattr(alphas, "penalty_path"):
        model = alphas
        alphas, partial_correlations = model.penalty_path()
        names = list(model.to_networkx()) if names is None else names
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
    order = np.argsort(-peak[first, second], kind="stable")[:1000]
    total, first, second = len(first), first[order], second[order]
    curves = stack[:, first, second].T
    ax = chart_axes(ax, "penalty (alpha)", "partial correlation")
    ax.set_xscale("log")
    named = len(LINE_COLORS)
    lettering = Lettering(names[i] for i in (*first[:named], *second[:named]))
    faint = [np.column_stack([alphas, curve]) for curve in curves[named:]]
    ax.add_collection(LineCollection(faint, colors=MUTED, linewidths=0.5, alpha=0.35))
    handles, texts = [], []
    for i, j, curve, color in zip(first, second, curves, LINE_COLORS, strict=False):
        handles += ax.plot(alphas, curve, color=color, linewidth=1.6)
        texts.append(" \N{EN DASH} ".join(lettering.fit([names[i], names[j]], 16)))
    if chosen:
        handles.append(ax.axvline(chosen, color=INK, linestyle=":", linewidth=1))
        texts.append(f"alpha = {chosen:.3g}")
    ax.axhline(0, color=INK, linewidth=0.6)
    ax.set_xlim(max(alphas.max(), chosen or 0) * 1.05, min(alphas.min(), chosen or np.inf) / 1.05)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(alphas)) < 3 else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: _PLAIN(value)))
    ax.xaxis.set_minor_formatter(NullFormatter())
    if len(curves) < total:
        ax.set_title(f"the strongest {len(curves):,} of {total:,} edges", fontsize=9, color=MUTED)
    if handles:
        lettering.relabel(ax.legend(handles, ["name"] * len(texts), **_BESIDE), texts)
    return ax


def convergence(history: Any, *, ax: Axes | None = None) -> Axes:
    """Draw an online model's residual, search radius and penalty, epoch by epoch.

    Parameters
    ----------
    history : fitted online model, or its ``history_``
        Records with ``epoch`` and ``radius``; ``residual`` and ``alpha`` are drawn if present.
    ax : matplotlib.axes.Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = _records(history, "history_", ["epoch", "radius"])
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
        marks = table.iloc[:: -(-len(table) // 6)]
        rows = ax.secondary_xaxis("top")
        rows.set_xticks(marks["epoch"], [f"{count:,.0f}" for count in marks["n_samples"]], size=8)
        rows.set_xlabel("rows seen", fontsize=9)
    ax.legend(**_BESIDE)
    return ax


def _records(source: Any, attribute: str, columns: list[str]) -> pd.DataFrame:
    if hasattr(source, "partial_fit"):
        if not hasattr(source, attribute):
            raise TypeError(
                f"This {type(source).__name__} has no {attribute}. Fitted exact models have "
                "candidates_, and fitted online models have history_."
            )
        source = getattr(source, attribute)
    table = pd.DataFrame(source)
    if table.empty:
        raise ValueError(f"There is nothing to draw: {attribute} is empty.")
    if absent := [column for column in columns if column not in table]:
        raise ValueError(f"The records lack {listing(absent)}, which {attribute} has.")
    return table
