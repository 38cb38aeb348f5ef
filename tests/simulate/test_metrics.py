import networkx as nx
import numpy as np
import pandas as pd
import pytest

from latentgraph import metrics

TRUTH = nx.path_graph("abcde")
FOUND = nx.empty_graph("abcde")
FOUND.add_edges_from(["ba", "bc", "ae"])
FORMS = [
    lambda graph: graph,
    lambda graph: graph.to_directed(),
    lambda graph: nx.to_numpy_array(graph) + np.eye(5),
    lambda graph: nx.to_scipy_sparse_array(graph),
    nx.to_pandas_adjacency,
    nx.convert_node_labels_to_integers,
]


@pytest.mark.parametrize("first", FORMS)
@pytest.mark.parametrize("second", FORMS)
def test_edge_scores_in_every_form(first, second):
    pair = first(TRUTH), second(FOUND)
    assert metrics.edge_precision(*pair) == 2 / 3
    assert metrics.edge_recall(*pair) == 2 / 4
    assert metrics.edge_f1(*pair) == 4 / 7


def test_names_decide_and_factors_are_ignored():
    assert metrics.edge_f1(TRUTH, nx.to_pandas_adjacency(TRUTH, nodelist=list("caebd"))) == 1
    with_factor = TRUTH.copy()
    with_factor.add_node("factor", latent=True)
    with_factor.add_edge("factor", "a")
    assert metrics.edge_f1(TRUTH, with_factor) == 1
    assert metrics.edge_recall(nx.Graph(["ab"]), TRUTH) == 1


def test_empty_graphs():
    assert metrics.edge_f1(np.eye(5), np.eye(5)) == 1
    assert metrics.edge_f1(TRUTH, np.eye(5)) == 0


def test_relative_error():
    assert metrics.relative_error([3, 4], [3, 5]) == 0.2
    assert metrics.relative_error([0, 0], [0, 0]) == 0
    assert metrics.relative_error([0, 0], [0, 1]) == np.inf


def test_kl_divergence_of_rotated_independent_variables():
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    true, found = np.array([1, 2, 3.0]), np.array([2, 2, 0.5])
    expected = (found / true - 1 - np.log(found / true)).sum() / 2
    pair = (rotation * values @ rotation.T for values in (true, found))
    assert metrics.kl_divergence(*pair) == pytest.approx(expected)
    assert metrics.kl_divergence(np.eye(2), -np.eye(2)) == np.inf


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: metrics.edge_f1(np.eye(3), np.eye(4)), "different nodes"),
        (lambda: metrics.edge_f1(TRUTH, nx.path_graph("vwxyz")), "different nodes"),
        (lambda: metrics.edge_f1(np.eye(3), np.ones((3, 2))), "square"),
        (lambda: metrics.edge_f1(np.eye(2), pd.DataFrame([["a", "b"]])), "numbers"),
        (lambda: metrics.relative_error(np.eye(2), np.ones(2)), "shape"),
        (lambda: metrics.relative_error([1], [np.nan]), "NaN"),
        (lambda: metrics.kl_divergence(-np.eye(2), np.eye(2)), "positive definite"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
