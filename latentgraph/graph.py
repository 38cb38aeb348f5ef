"""Conversions from a precision matrix to partial correlations, edge tables and networkx graphs."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from latentgraph.problem import Edges

if TYPE_CHECKING:
    import networkx as nx


def partial_correlation_matrix(edges: Edges, diagonal: np.ndarray) -> np.ndarray:
    """The partial correlations of a precision matrix with these edges and this diagonal."""
    partial, (first, second, _) = np.eye(len(diagonal)), edges
    partial[first, second] = partial[second, first] = edges.partial_correlations(diagonal)
    return partial


def pair_table(
    names: Sequence[Hashable],
    first: np.ndarray,
    second: np.ndarray,
    sources: np.ndarray | None = None,
    /,
    **columns: np.ndarray,
) -> pd.DataFrame:
    """A table of the pairs at these positions, named as ``source`` and ``target``.

    If ``sources`` marks some columns, a pair whose first end is not marked is turned round.
    """
    if sources is not None:
        first, second = np.where(sources[first], (first, second), (second, first))
    labels = pd.Index(list(names), tupleize_cols=False)
    return pd.DataFrame({"source": labels[first], "target": labels[second], **columns})


def edge_table(
    names: Sequence[Hashable],
    edges: Edges,
    diagonal: np.ndarray,
    scale: np.ndarray,
    sources: np.ndarray | None,
) -> pd.DataFrame:
    """List the edges of a standardised precision matrix, the strongest first.

    ``scale`` has the standard deviations that return its entries to the data's units.
    """
    (first, second, entries), partial = edges, edges.partial_correlations(diagonal)
    table = pair_table(
        names,
        first,
        second,
        sources,
        partial_correlation=partial,
        weight=np.abs(partial),
        precision=entries / (scale[first] * scale[second]),
    )
    return table.sort_values("weight", ascending=False, kind="stable", ignore_index=True)


def edge_records(edges: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows of an edge table as dicts, for the commands' JSON."""
    return edges[["source", "target", "partial_correlation"]].to_dict("records")


def to_graph(
    names: Sequence[Hashable], edges: pd.DataFrame, *, directed: bool = False
) -> "nx.Graph":
    """A graph with every variable as a node, in order, and the table's columns on its edges."""
    import networkx as nx

    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from(
        (record.pop("source"), record.pop("target"), record) for record in edges.to_dict("records")
    )
    return graph


def own_factors(pattern: np.ndarray, factor_names: Sequence[str]) -> list[str | None]:
    """The factor on which each variable loads most, if it loads on any."""
    return [factor_names[np.abs(row).argmax()] if row.any() else None for row in pattern]


def add_factors(
    graph: "nx.Graph",
    factor_names: Sequence[str],
    sparse: np.ndarray,
    loadings: np.ndarray,
    pattern: np.ndarray,
    scale: np.ndarray,
    threshold: float,
) -> None:
    """Add a node for each factor, with its edges in the joint model of variables and factors.

    Given independent unit factors h, the variables have mean ``loadings @ h`` and precision
    ``sparse``. The joint precision then holds ``-sparse @ loadings`` between the two.
    ``pattern`` has the loadings after an oblique rotation, which assign each variable to a factor.
    """
    variables = list(graph)
    graph.add_nodes_from(variables, latent=False)
    graph.add_nodes_from(factor_names, latent=True)
    for name, own in zip(variables, own_factors(pattern, factor_names), strict=True):
        graph.nodes[name].update({} if own is None else {"factor": own})
    coupling = sparse @ loadings
    partial = coupling / np.sqrt(np.outer(sparse.diagonal(), 1 + (loadings * coupling).sum(axis=0)))
    for i, k in np.argwhere(np.abs(partial) > threshold):
        graph.add_edge(
            variables[i],
            factor_names[k],
            partial_correlation=float(partial[i, k]),
            weight=float(abs(partial[i, k])),
            precision=float(-coupling[i, k] / scale[i]),
            loading=float(loadings[i, k]),
            pattern=float(pattern[i, k]),
        )
