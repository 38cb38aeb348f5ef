"""Charts of a stream: its anomaly score, and its edges as they come and go."""

import json
import os
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.patches import Patch

from latentgraph._utils.checks import check_number
from latentgraph.plot._diagnostics import checked_table
from latentgraph.plot._style import (
    INK,
    LINE_COLORS,
    MUTED,
    NEGATIVE,
    PLAIN_NUMBERS,
    POSITIVE,
    SIDE_LEGEND,
    chart_axes,
    new_figure,
)
from latentgraph.plot._text import Lettering

Pair = tuple[Hashable, Hashable]
#: This many variables, those blamed for most alarms, get a colour of their own.
_MAX_BLAMED = 6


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
    table = checked_table(table, "anomalies(X)", ["score", "alarm", "variable"])
    times, score = _times(table.index), table["score"].to_numpy()
    ax = chart_axes(ax or new_figure(9, 3.8).add_subplot(), _time_label(times), "anomaly score")
    ax.plot(times, score, c=MUTED, lw=0.6)
    alarms = np.flatnonzero(table["alarm"])
    codes, names = pd.factorize(table["variable"].iloc[alarms])
    order = np.argsort(-np.bincount(codes), kind="stable")[:_MAX_BLAMED]
    lettering = Lettering(names[order])
    groups = [alarms[codes == code] for code in order] + [alarms[~np.isin(codes, order)]]
    colors = [*LINE_COLORS[: len(order)], INK]
    handles, labels = [], []
    for rows, color, name in zip(
        groups, colors, [*lettering.fit(names[order]), "others"], strict=True
    ):
        if len(rows):
            handles += ax.plot(times[rows], score[rows], "o", ms=2.5, mew=0, c=color)
            labels.append(f"{name} ({len(rows):,})")
    if threshold is not None:
        handles.append(ax.axhline(threshold, c=INK, lw=0.8, ls="--"))
        labels.append("threshold")
    # A gross fault must not flatten the scores near the threshold.
    if score.max() > 10 * (usual := threshold or np.median(score)) > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)), linscale=1.5)
        ax.yaxis.set_major_formatter(PLAIN_NUMBERS)
        ax.set_ylim(top=1.5 * score.max())
    ax.set_ylim(bottom=0)
    _format_time_axis(ax, times)
    if handles:
        title = "to blame (rows)" if len(alarms) else "no alarms"
        legend = lettering.legend(ax, handles, labels, title=title, markerscale=2.5, **SIDE_LEGEND)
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
    is_constant = (signs[:, min(1, len(graphs) - 1) :] == signs[:, -1:]).all(axis=1) & (
        signs[:, -1] != 0
    )
    shown = np.lexsort((-np.abs(values).max(axis=1), is_constant))[:max_edges]
    present = signs[shown] != 0
    shown = shown[np.lexsort((-present[:, ::-1].argmax(axis=1), present.argmax(axis=1)))]

    times = _times(pd.Index(list(graphs)))
    # The bars extend beyond the last time, or the changes in the last graph would not show.
    unit = pd.Timedelta(days=1) if isinstance(times, pd.DatetimeIndex) else 1
    ends = times.append(times[-1:] + ((times[-1] - times[0]) / 20 or unit))
    ax = ax or new_figure(9, 1.2 + 0.17 * max(len(shown), 6)).add_subplot()
    chart_axes(ax, _time_label(times), "")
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
    ax.legend(handles=handles, **SIDE_LEGEND)
    return ax


def _snapshots(history: Any) -> Iterator[tuple[Any, dict[Pair, float]]]:
    """Each time, with the partial correlations of the edges that the graph then had."""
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


def _times(index: pd.Index) -> pd.Index:
    """The index if it holds increasing numbers or dates, and otherwise the row numbers."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    is_axis = index.dtype.kind in "iufM" and index.is_monotonic_increasing
    return index if is_axis else pd.RangeIndex(len(index))


def _time_label(times: pd.Index) -> str:
    return "row" if times.dtype.kind in "iu" else "time"


def _format_time_axis(ax: Axes, times: pd.Index) -> None:
    if isinstance(times, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator(), times.tz))
    elif times.dtype.kind in "iu":
        ax.xaxis.set_major_formatter("{x:,.12g}")
