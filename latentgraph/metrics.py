"""How close an estimate is to the truth. As in scikit-learn, the truth comes first.

The edge scores take networkx graphs, or square matrices whose nonzero entries off the diagonal are
the edges. Nodes are matched by name, or by position when one side has no names. Directions, loops
and hidden factors are ignored.
"""

from collections.abc import Hashable as _Hashable
from typing import Any as _Any

import networkx as _nx
import numpy as _np
from scipy.linalg import solve_triangular as _solve_triangular
from scipy.sparse import issparse as _issparse

from latentgraph._utils.linalg import safe_threads as _safe_threads
from latentgraph._utils.notices import listing as _listing
from latentgraph._utils.tables import column_names as _column_names

__all__ = ["edge_f1", "edge_precision", "edge_recall", "kl_divergence", "relative_error"]


def edge_precision(truth: _Any, estimate: _Any) -> float:
    """Compute the share of the estimated edges that are true.

    Parameters
    ----------
    truth : networkx graph or array of shape (p, p)
        The true graph. A matrix has an edge for each nonzero entry off its diagonal.
    estimate : networkx graph or array of shape (p, p)
        The estimated graph, on the same nodes.

    Returns
    -------
    float
        The precision, from 0 to 1. It is 1 if the estimate has no edge.

    Examples
    --------
    >>> import networkx as nx
    >>> edge_precision(nx.path_graph(4), nx.cycle_graph(4))
    0.75
    """
    shared, _, found = _edge_counts(truth, estimate)
    return shared / found if found else 1.0


def edge_recall(truth: _Any, estimate: _Any) -> float:
    """Compute the share of the true edges that the estimate has.

    Parameters
    ----------
    truth : networkx graph or array of shape (p, p)
        The true graph. A matrix has an edge for each nonzero entry off its diagonal.
    estimate : networkx graph or array of shape (p, p)
        The estimated graph, on the same nodes.

    Returns
    -------
    float
        The recall, from 0 to 1. It is 1 if the truth has no edge.

    Examples
    --------
    >>> import networkx as nx
    >>> edge_recall(nx.path_graph(4), nx.cycle_graph(4))
    1.0
    """
    shared, true, _ = _edge_counts(truth, estimate)
    return shared / true if true else 1.0


def edge_f1(truth: _Any, estimate: _Any) -> float:
    """Compute the harmonic mean of the edges' precision and recall.

    Parameters
    ----------
    truth : networkx graph or array of shape (p, p)
        The true graph. A matrix has an edge for each nonzero entry off its diagonal.
    estimate : networkx graph or array of shape (p, p)
        The estimated graph, on the same nodes.

    Returns
    -------
    float
        The F1 score, from 0 to 1. It is 1 if neither graph has an edge.

    Examples
    --------
    >>> import networkx as nx
    >>> edge_f1(nx.path_graph(3), nx.cycle_graph(3))
    0.8
    """
    shared, true, found = _edge_counts(truth, estimate)
    return 2 * shared / (true + found) if true + found else 1.0


def relative_error(truth: _Any, estimate: _Any) -> float:
    """Compute ``norm(estimate - truth) / norm(truth)``, in the Frobenius norm.

    Parameters
    ----------
    truth : array
        The true values.
    estimate : array
        The estimated values, in the same shape.

    Returns
    -------
    float
        The relative error. Against a truth of zeros, it is 0 for an estimate of zeros and
        infinite for any other.

    Examples
    --------
    >>> relative_error([3, 4], [3, 5])
    0.2
    """
    truth, estimate = _same_shape(truth, estimate)
    error, size = _np.linalg.norm(estimate - truth), _np.linalg.norm(truth)
    if not size:
        return _np.inf if error else 0.0
    return float(error / size)


def kl_divergence(truth: _Any, estimate: _Any) -> float:
    """Compute the Kullback-Leibler divergence of the estimated Gaussian from the true one.

    The two have the same mean. With precision matrices K and E, the divergence is ``(tr(E
    inv(K)) - log det(E inv(K)) - p) / 2``.

    Parameters
    ----------
    truth : array of shape (p, p)
        The true precision matrix (not the covariance).
    estimate : array of shape (p, p)
        The estimated precision matrix.

    Returns
    -------
    float
        The log-likelihood that the estimate loses on an average row, in nats. It is infinite
        if the estimate is not positive definite.

    Examples
    --------
    >>> round(kl_divergence([[1.0]], [[2.0]]), 4)
    0.1534
    """
    truth, estimate = _same_shape(truth, estimate)
    _check_square("truth", truth)
    true_root, root = _cholesky_or_none(truth), _cholesky_or_none(estimate)
    if true_root is None:
        raise ValueError("truth must be a positive definite precision matrix.")
    if root is None:
        return _np.inf
    ratio = _solve_triangular(true_root, root, lower=True)
    return max(float(((ratio**2).sum() - len(ratio)) / 2 - _np.log(ratio.diagonal()).sum()), 0.0)


def _cholesky_or_none(matrix: _np.ndarray) -> _np.ndarray | None:
    """The lower Cholesky factor, or None if the matrix is not positive definite."""
    try:
        with _safe_threads(len(matrix)):
            return _np.linalg.cholesky((matrix + matrix.T) / 2)
    except _np.linalg.LinAlgError:
        return None


def _finite_array(name: str, given: _Any) -> _np.ndarray:
    try:
        values = _np.asarray(given.toarray() if _issparse(given) else given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be an array of numbers (or a networkx graph, for the edge scores), not "
            f"{type(given).__name__}."
        ) from None
    if not _np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinite values.")
    return values


def _check_square(name: str, values: _np.ndarray) -> None:
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but its shape is {values.shape}.")


def _same_shape(truth: _Any, estimate: _Any) -> tuple[_np.ndarray, _np.ndarray]:
    truth, estimate = _finite_array("truth", truth), _finite_array("estimate", estimate)
    if truth.shape != estimate.shape:
        raise ValueError(f"truth has shape {truth.shape}, but estimate has {estimate.shape}.")
    return truth, estimate


def _nodes_and_edges(name: str, given: _Any) -> tuple[list[_Hashable], list[tuple[_Any, _Any]]]:
    """The observed nodes and the edges of a graph or a square matrix."""
    if isinstance(given, _nx.Graph):
        observed = given.subgraph(node for node, hidden in given.nodes(data="latent") if not hidden)
        nodes = [node for node in given if node in observed]
        return sorted(nodes) if _are_indices(nodes) else nodes, list(observed.edges())
    values = _finite_array(name, given)
    _check_square(name, values)
    nodes = list(_column_names(given) or range(len(values)))
    return nodes, [(nodes[i], nodes[j]) for i, j in _np.argwhere(values).tolist()]


def _are_indices(nodes: list[_Hashable]) -> bool:
    """Whether the nodes are 0, 1, 2 and so on, and so are positions rather than names."""
    return set(nodes) == set(range(len(nodes)))


def _edge_counts(truth: _Any, estimate: _Any) -> tuple[int, int, int]:
    """The numbers of shared, true and estimated edges."""
    true_nodes, true_edges = _nodes_and_edges("truth", truth)
    nodes, edges = _nodes_and_edges("estimate", estimate)
    known, given = set(true_nodes), set(nodes)
    # A graph made from an edge list lacks its isolated nodes; a matrix lacks none.
    nested = (known <= given and isinstance(truth, _nx.Graph)) or (
        given <= known and isinstance(estimate, _nx.Graph)
    )
    if known != given and not nested:
        if len(nodes) != len(true_nodes) or not (_are_indices(nodes) or _are_indices(true_nodes)):
            unmatched = [
                node for node in [*true_nodes, *nodes] if (node in known) != (node in given)
            ]
            raise ValueError(f"truth and estimate have different nodes: {_listing(unmatched)}.")
        renamed = dict(zip(nodes, true_nodes, strict=True))
        edges = [(renamed[u], renamed[v]) for u, v in edges]
    true, found = ({frozenset(e) for e in pairs if e[0] != e[1]} for pairs in (true_edges, edges))
    return len(true & found), len(true), len(found)
