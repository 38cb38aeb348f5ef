"""The report's description of a fit in words: the input, the settings, and the warnings."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from latentgraph.fitted import FittedGraph, FittedLatentGraph

#: The sentence for each preprocessing setting that is not at its default.
_SETTINGS = {
    "missing_values": "These codes were taken as missing values: {}.",
    "robust": "Wild cells were taken as missing, and outlying rows lost weight.",
    "copula": "A Gaussian copula allowed for skew and for columns of few levels.",
    "missing": "Missing values were filled in by EM.",
    "covariates": "The effects of the covariates were taken out: {}.",
    "trend": "A smooth trend was taken out.",
    "period": "Cycles were taken out, with the periods {}.",
    "lags": "The effects of earlier rows, up to {} back, were taken out; they are the arrows.",
    "segments": "No lag or difference crossed a change in {}.",
    "subjects": "The graph is the one within the subjects of the column {}.",
}


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as ``1 edge`` or ``2,000 edges``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def describe_fit(
    model: FittedGraph | None, n_variables: int, n_edges: int, fdr: float | None
) -> dict[str, Any]:
    """Describe a fit by a title, a summary line, warnings, and sections of sentences."""
    summary = [counted(n_variables, "variable"), counted(n_edges, "edge")]
    if model is None:
        return {"title": "Network", "summary": summary, "warnings": [], "sections": []}
    provenance = model.provenance
    sources = without_folders(model, map(str, provenance.get("sources", [])))
    sources = ["standard input" if source == "-" else source for source in sources]
    if isinstance(model, FittedLatentGraph):
        summary.append(counted(model.rank_, "hidden factor"))
    summary.append(counted(model.n_samples_seen_, "row"))
    warnings: list[str] = [*model.notices_]
    remedies = [remedy["notice"] for remedy in provenance.get("remedies", [])]
    set_aside = [
        notice for notice in provenance.get("notices", []) if notice not in warnings + remedies
    ]
    set_aside = without_folders(model, set_aside)
    sections = {
        "What was read": _describe_input(model, n_variables, sources, provenance.get("prepare")),
        "What was set aside": set_aside or ["Nothing."],
        **({"What was mended": remedies} if remedies else {}),
        "What was chosen": _describe_selection(model, n_edges, fdr),
        "Warnings": warnings or ["None."],
    }
    return {
        "title": f"Network of {sources[0]}" if len(sources) == 1 else "Network",
        "summary": summary,
        "warnings": warnings,
        "sections": list(sections.items()),
    }


def without_folders(model: FittedGraph, texts: Iterable[str]) -> list[str]:
    """Replace the paths of the model's input files by their names alone.

    A report is made to be passed on, so it must not reveal its author's folders.
    """
    texts = list(texts)
    for path in sorted(map(str, model.provenance.get("sources", [])), key=len, reverse=True):
        texts = [text.replace(path, path.replace("\\", "/").rsplit("/", 1)[-1]) for text in texts]
    return texts


def _describe_input(
    model: FittedGraph, n_variables: int, sources: list[str], prepare: str | None
) -> list[str]:
    """Sentences on the rows that were read, and on how they were preprocessed."""
    rows = model.n_samples_seen_
    origin = f", from {', '.join(sources[:10])}" if sources else ""
    origin += f" and {len(sources) - 10} more files" if len(sources) > 10 else ""
    lines = [f"{counted(rows, 'row')} of {counted(n_variables, 'variable')}{origin}."]
    preparations = {
        "log": "their logarithms",
        "diff": "their changes from row to row",
        "logdiff": "the changes in their logarithms from row to row",
        "clr": "their centred log-ratios, and the graph is that of the amounts behind them",
        "rank": "the normal scores of their ranks",
    }
    settings = model.get_params()
    for word in filter(None, (prepare, settings["prepare"])):
        lines.append(f"The values were replaced by {preparations.get(word, word)}.")
    if settings["trend"] == "steps":
        lines.append("The levels of the batches that were found along the rows were taken out.")
    lines += [
        text.format(settings[name])
        for name, text in _SETTINGS.items()
        if np.size(settings[name]) > 1 or settings[name] not in (None, False, "pairwise", "steps")
    ]
    if model.time_series:
        lines.append("The rows were taken as a time series, allowing for autocorrelation.")
    if isinstance(model.halflife, str):
        lines.append("The stream chose its own memory: it forgot the rows that changes outdated.")
    elif model.halflife:
        lines.append(f"Old rows fade: a row's weight halves after {model.halflife:,g} more.")
    if model.n_effective_ < 0.99 * rows:
        lines.append(f"Their effective sample size is {model.n_effective_:,.0f}.")
    return lines


def _describe_selection(model: FittedGraph, n_edges: int, fdr: float | None) -> list[str]:
    """Sentences on the penalty, the rank, the filter on edges, and the accuracy of the solve."""
    method = {"reason": "online by REASON", "exact": "exactly"}[model.method]
    rules = {"auto": "chosen automatically", "cv": "chosen by cross-validation"}
    lines = [
        f"{type(model).__name__}, solved {method}.",
        f"The penalty is {model.alpha_:.3g}, {rules.get(str(model.alpha), 'as given')}.",
    ]
    if isinstance(model, FittedLatentGraph):
        how = "chosen automatically" if model.rank == "auto" else "as given"
        how = how if model.mu is None else f"from the trace penalty mu = {model.mu:g}"
        lines.append(f"{counted(model.rank_, 'hidden factor')}, {how}.")
    if fdr is not None:
        lines.append(
            f"Of {counted(len(model.edges()), 'edge')} in the model, this report keeps the "
            f"{n_edges:,} with a q-value of at most {fdr:g}."
        )
    lines.append(
        f"The objective is within {model.dual_gap_:.2g} of the optimum of the last convex "
        "problem posed (the duality gap)."
    )
    return lines
