import pickle
from itertools import islice

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from latentgraph import metrics
from latentgraph.simulate import bayesian_network, is_walk_summable, walk_radius, walk_summable

MAKERS = {
    "walks": lambda: walk_summable("grid", 12, random_state=1),
    "walks, hidden": lambda: walk_summable("random", 12, n_latent=2, random_state=1),
    "network": lambda: bayesian_network(12, n_latent=2, random_state=1),
    "network, bounded": lambda: bayesian_network(12, n_latent=1, noise="bounded", random_state=1),
    "factors only": lambda: bayesian_network(12, n_latent=3, max_parents=0, random_state=1),
}
every_model = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


@every_model
def test_rows_have_the_stated_covariance(make):
    model, n = make(), 100_000
    rows, variances = model.sample(n), model.covariance.diagonal()
    error = np.sqrt((np.outer(variances, variances) + model.covariance**2) / n)
    assert np.abs((rows.T @ rows / n - model.covariance) / error).max() < 4.5
    assert_allclose(model.precision @ model.covariance, np.eye(12), atol=1e-10)


@every_model
def test_schur_identity(make):
    model = make()
    joint = np.block([[model.covariance, model.loadings], [model.loadings.T, np.eye(model.rank)]])
    inverse = np.linalg.inv(joint)
    cross, hidden = inverse[:12, 12:], inverse[12:, 12:]
    assert_allclose(model.sparse, inverse[:12, :12], atol=1e-10)
    assert_allclose(model.low_rank, cross @ np.linalg.solve(hidden, cross.T), atol=1e-10)
    assert np.linalg.matrix_rank(model.low_rank) == model.rank


@every_model
def test_rows_do_not_depend_on_chunks(make):
    whole = make().sample(700)
    for size in (1, 7, 350):
        assert_array_equal(np.vstack(list(islice(make().stream(size), 700 // size))), whole)


def test_each_call_gives_fresh_rows_unless_seeded():
    model = walk_summable("chain", 5, random_state=0)
    assert_array_equal(model.sample(9, random_state=3), next(model.stream(9, random_state=3)))
    first, copy = model.sample(9), pickle.loads(pickle.dumps(model))
    second = model.sample(9)
    assert not np.isin(first, second).any()
    assert_array_equal(copy.sample(9), second)


@pytest.mark.parametrize(
    "family, n_edges",
    {"chain": 99, "grid": 180, "random": 150, "hub": 90, "scale_free": 99, "block": 200}.items(),
)
def test_families(family, n_edges):
    model = walk_summable(family, 100, spectral_radius=0.7, attractive=True, random_state=0)
    assert model.graph.number_of_edges() == n_edges
    assert metrics.edge_f1(model.graph, model.sparse) == 1
    assert (np.eye(100) - model.sparse).min() == 0
    assert np.linalg.eigvalsh(np.eye(100) - model.sparse)[-1] == pytest.approx(0.7)
    for p in (1, 2, 7):
        assert walk_summable(family, p).sample(3).shape == (3, p)


def test_factor_strength_sets_the_spikes():
    model = walk_summable("hub", 40, n_latent=2, factor_strength=0.1, random_state=0)
    values = np.sort(np.linalg.eigvals(model.sparse @ model.covariance).real)
    assert_allclose(values, [1] * 38 + [5, 5])


def test_a_given_graph_keeps_its_names():
    given = nx.Graph([("b", "a"), ("a", "c"), ("c", "c")])
    model = walk_summable(given, random_state=0)
    assert list(model.graph) == ["b", "a", "c"]
    assert_array_equal(model.sparse != 0, [[1, 1, 0], [1, 1, 1], [0, 1, 1]])


def test_network_obeys_its_equation():
    model = bayesian_network(30, n_latent=2, noise="bounded", random_state=0)
    assert nx.is_directed_acyclic_graph(model.dag)
    assert metrics.edge_f1(nx.moral_graph(model.dag), model.graph) == 1
    assert model.graph.number_of_edges() > model.dag.number_of_edges()
    assert_allclose(np.linalg.norm(model.mixing, axis=0), 1)
    residual = np.eye(30) - model.coefficients
    expected = model.factor_variance * model.mixing @ model.mixing.T + np.eye(30)
    assert_allclose(residual @ model.covariance @ residual.T, expected, atol=1e-10)
    rows = bayesian_network(5, max_parents=0, noise="bounded").sample(5000)
    assert 1.7 < np.abs(rows).max() <= np.sqrt(3)


@pytest.mark.parametrize("p", [4, 600])
def test_walk_radius_of_a_chain_in_any_units(p):
    units = np.geomspace(1e-3, 1e3, p)
    precision = (np.eye(p) + 0.4 * np.eye(p, k=1) + 0.4 * np.eye(p, k=-1)) * np.outer(units, units)
    assert walk_radius(precision) == pytest.approx(0.8 * np.cos(np.pi / (p + 1)))
    assert is_walk_summable(precision)
    assert not is_walk_summable(0.6 * np.eye(p) + 0.4)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: walk_summable("ring", 5), "graph must be"),
        (lambda: walk_summable("chain"), "n_features"),
        (lambda: walk_summable(nx.path_graph(3), 4), "3 nodes"),
        (lambda: walk_summable("chain", 5, spectral_radius=1), "below 1"),
        (lambda: walk_summable("chain", 5, n_latent=5), "n_latent"),
        (lambda: walk_summable("chain", 5, weight_range=(2, 1)), "weight_range"),
        (lambda: walk_summable("chain", 5, random_state="a"), "random_state"),
        (lambda: walk_summable("chain", 5).stream(0), "chunk_size"),
        (lambda: bayesian_network(5, noise="pink"), "noise"),
        (lambda: walk_radius([[1, 0.5], [0, 1]]), "symmetric"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
