"""Line charts: a fit's selection, path and epochs, and a stream's anomalies and edges."""

import json
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import ConciseDateFormatter
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from sklearn.base import BaseEstimator

from latentgraph._utils.checks import check_number
from latentgraph._utils.notices import listing
from latentgraph.fitted import ComparesCandidates, FittedGraph, RunsEpochs
from latentgraph.plot._style import INK, LINE_COLORS, MUTED, NEGATIVE, NEUTRAL, POSITIVE, new_figure
from latentgraph.plot._text import Lettering

#: The options of a chart's legend, which stands to the right of the axes.
_LEGEND: Any = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False, "fontsize": 8}
#: A tick format without powers of ten.
_PLAIN_NUMBERS = "{x:,.6g}"
_PENALTY = "penalty (alpha)"
#: The path is drawn for this many edges at most, since more would only darken the chart.
_MAX_CURVES = 1000
Pair = tuple[Hashable, Hashable]
#: This many variables, those blamed for most alarms, get a colour of their own.
_MAX_BLAMED = 6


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
    table = _as_table(candidates, "candidates_", ["alpha", "rank", "n_edges", "score", "chosen"])
    table = table[np.isfinite(table["score"])].sort_values(["alpha", "rank"])
    table = table.assign(excess=table["score"] - table["score"].min())
    x = "rank" if table["alpha"].nunique() == 1 < len(table) else "alpha"
    ax = _chart_axes(ax, "hidden factors" if x == "rank" else _PENALTY, "score above the best")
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
        ax.yaxis.set_major_formatter(_PLAIN_NUMBERS)
    ax.legend(**_LEGEND)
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
    ax = _chart_axes(ax, _PENALTY, "partial correlation")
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
        lettering.legend(ax, handles, texts, **_LEGEND)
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
    table = _as_table(history, "history_", ["epoch", "radius"])
    ax = _chart_axes(ax, "epoch", "size")
    labels = {"radius": "radius", "residual": "residual", "alpha": "penalty"}
    for (column, label), color, marker in zip(labels.items(), LINE_COLORS, "os^", strict=False):
        if column in table:
            values = table[column].astype(float)
            values = values.where(np.isfinite(values) & (values > 0))
            marker = marker if len(table) <= 60 else ""  # more would run together
            ax.plot(table["epoch"], values, color=color, marker=marker, ms=3.5, label=label)
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if "n_samples" in table:
        marks = table.iloc[:: ceil(len(table) / 6)]  # six labels fit across the top
        rows = ax.secondary_xaxis("top")
        rows.set_xticks(marks["epoch"], [f"{count:,.0f}" for count in marks["n_samples"]], size=8)
        rows.set_xlabel("rows seen", fontsize=9)
    ax.legend(**_LEGEND)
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
        ax.xaxis.set_major_formatter(_PLAIN_NUMBERS)
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.xaxis.set_inverted(True)


def _as_table(source: Any, attribute: str, columns: list[str]) -> pd.DataFrame:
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


def anomalies(table: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the anomaly score over time, with each alarm in the colour of the variable to blame.

    Parameters
    ----------
    table : DataFrame
        The result of a model's ``anomalies``. Its index is the time, if it has dates or
        numbers.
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
    >>> ax = lg.plot.anomalies(lg.SparseGGM().fit(rows).anomalies(rows[:50]))
    """
    threshold = getattr(table, "attrs", {}).get("threshold")
    table = _as_table(table, "anomalies(X)", ["score", "alarm", "variable"])
    times, score = _time_axis_values(table.index), table["score"].to_numpy()
    ax = _chart_axes(ax, "", "anomaly score", width=9)
    ax.plot(times, score, c=MUTED, lw=0.6)
    alarms = np.flatnonzero(table["alarm"])
    codes, names = pd.factorize(table["variable"].iloc[alarms])
    order = np.argsort(-np.bincount(codes), kind="stable")[:_MAX_BLAMED]
    lettering = Lettering(names[order])
    groups = [alarms[codes == code] for code in order] + [alarms[~np.isin(codes, order)]]
    colors, captions = [*LINE_COLORS[: len(order)], INK], [*lettering.fit(names[order]), "others"]
    handles, labels = [], []
    for rows, color, name in zip(groups, colors, captions, strict=True):
        if len(rows):
            handles += ax.plot(times[rows], score[rows], "o", ms=2.5, mew=0, c=color)
            labels.append(f"{name} ({len(rows):,})")
    if threshold is not None:
        handles.append(ax.axhline(threshold, c=INK, lw=0.8, ls="--"))
        labels.append("threshold")
    # A gross fault must not flatten the scores near the threshold.
    if score.max() > 10 * (usual := threshold or np.median(score)) > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)), linscale=1.5)
        ax.yaxis.set_major_formatter(_PLAIN_NUMBERS)
        ax.set_ylim(top=1.5 * score.max())
    ax.set_ylim(bottom=0)
    _format_time_axis(ax, times)
    if handles:
        title = "to blame (rows)" if len(alarms) else "no alarms"
        legend = lettering.legend(ax, handles, labels, title=title, markerscale=2.5, **_LEGEND)
        legend.get_title().set_fontsize(8)
    return ax


def edge_history(history: Any, *, max_edges: int = 40, ax: Axes | None = None) -> Axes:
    """Draw a bar for each edge over the stretches of a stream in which the graph had it.

    Parameters
    ----------
    history : mapping, path or list of dict
        A model's ``edges()`` by the row count or time at which they were read; or the JSON
        lines that ``latentgraph watch`` printed, as a file or parsed.
    max_edges : int, default=40
        Draw only this many edges; more make the figure taller. Edges that change are preferred
        to those that stay, and strong ones to weak.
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
    >>> ax = lg.plot.edge_history({n: lg.SparseGGM().fit(rows[:n]).edges() for n in (100, 500)})
    """
    check_number("max_edges", max_edges, at_least=1, whole=True)
    graphs = dict(_snapshots(history))
    pairs = list(dict.fromkeys(pair for graph in graphs.values() for pair in graph))
    if not pairs:
        raise ValueError("There is nothing to draw: the history has no edge.")
    values = np.array([[graph.get(pair, 0.0) for graph in graphs.values()] for pair in pairs])
    signs = np.sign(values)
    # The first graph rests on few rows, so an edge that all later graphs have counts as constant.
    later = signs[:, min(1, len(graphs) - 1) :]
    is_constant = (later == later[:, -1:]).all(axis=1) & (later[:, -1] != 0)
    shown = np.lexsort((-np.abs(values).max(axis=1), is_constant))[:max_edges]
    present = signs[shown] != 0
    shown = shown[np.lexsort((-present[:, ::-1].argmax(axis=1), present.argmax(axis=1)))]

    times = _time_axis_values(pd.Index(list(graphs)))
    # The bars extend beyond the last time, or the changes in the last graph would not show.
    unit = pd.Timedelta(days=1) if isinstance(times, pd.DatetimeIndex) else 1
    ends = times.append(times[-1:] + ((times[-1] - times[0]) / 20 or unit))
    ax = _chart_axes(ax, "", "", width=9, height=1.2 + 0.17 * max(len(shown), 6))
    for sign, color in ((1, POSITIVE), (-1, NEGATIVE)):
        steps = np.diff(signs[shown] == sign, prepend=False, append=False)
        lines, at = np.nonzero(steps)
        if len(at):
            ax.hlines(lines[::2], ends[at[::2]], ends[at[1::2]], color=color, lw=6)
    lettering = Lettering(name for k in shown for name in pairs[k])
    labels = [" \N{EN DASH} ".join(lettering.fit(pairs[k], 20)) for k in shown]
    ax.set_yticks(range(len(shown)), labels, fontsize=8, **lettering.style)
    ax.set_ylim(len(shown) - 0.3, -0.7)
    _format_time_axis(ax, times)
    if len(shown) < len(pairs):
        ax.set_title(f"{len(shown)} of {len(pairs):,} edges", fontsize=9, color=MUTED)
    handles = [Patch(color=POSITIVE, label="positive"), Patch(color=NEGATIVE, label="negative")]
    ax.legend(handles=handles, **_LEGEND)
    return ax


def _snapshots(history: Any) -> Iterator[tuple[Any, dict[Pair, float]]]:
    """Yield each time in a history, with the partial correlation of each edge at that time."""
    if isinstance(history, Mapping):
        for time, edges in history.items():
            pairs = zip(edges["source"], edges["target"], strict=True)
            yield time, dict(zip(pairs, edges["partial_correlation"], strict=True))
        return
    if isinstance(history, str | os.PathLike):
        history = map(json.loads, filter(None, Path(history).read_text("utf-8").splitlines()))
    graph: dict[Pair, float] = {}
    for event in history:
        if not isinstance(event, Mapping):
            raise TypeError("history must map times to edges(), or be what watch printed.")
        if "added" in event:
            gone = {(edge["source"], edge["target"]) for edge in event["removed"]}
            graph = {pair: value for pair, value in graph.items() if pair not in gone}
            graph |= {(e["source"], e["target"]): e["partial_correlation"] for e in event["added"]}
            yield event["n_samples"], graph


def _time_axis_values(index: pd.Index) -> pd.Index:
    """The index if it holds increasing numbers or dates, and otherwise the row numbers."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    is_axis = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    return index if is_axis else pd.RangeIndex(len(index))


def _format_time_axis(ax: Axes, times: pd.Index) -> None:
    """Name the x axis, and write its ticks as short dates or as whole row numbers."""
    ax.set_xlabel("row" if times.dtype.kind in "iu" else "time")
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), times.tz))
    elif times.dtype.kind in "iu":
        ax.xaxis.set_major_formatter("{x:,.12g}")


def _chart_axes(
    ax: Axes | None, xlabel: str, ylabel: str, width: float = 6, height: float = 3.8
) -> Axes:
    """Prepare axes for a line chart: labels, a light grid, and no top or right border."""
    ax = new_figure(width, height).add_subplot() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color=NEUTRAL)
    ax.set_axisbelow(True)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
