"""The sparse algebra behind the warm steps, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from latentgraph.simulate import walk_summable
from latentgraph.solvers.elimination import inverse_and_log_det
from latentgraph.solvers.reason.epochs import Ball
from latentgraph.solvers.reason.expansion import Expansion, minimise
from latentgraph.solvers.reason.pattern import Pattern


@pytest.mark.parametrize("p", [4, 150])
@pytest.mark.parametrize("family", ["chain", "random", "hub", "block"])
def test_elimination_inverts_or_refuses(family, p):
    matrix = walk_summable(family, p, random_state=0).precision
    inverse, log_det = inverse_and_log_det(matrix.copy())
    assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)
    assert np.array_equal(inverse, inverse.T)
    assert log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    lowest = np.linalg.eigvalsh(matrix)[0]
    for shift in (1.01 * lowest, 2 * matrix.max()):
        assert inverse_and_log_det(matrix - shift * np.eye(p)) is None


def test_products_on_a_pattern():
    truth = walk_summable("random", 45, random_state=0)
    pattern, inner = Pattern.of(truth.precision), truth.precision**3
    values, dense, sparse = pattern.take(inner), truth.covariance, truth.precision
    assert_allclose(pattern.between_dense(dense, values), pattern.take(dense @ inner @ dense))
    found = pattern.between_sparse(pattern.take(sparse), values)
    assert_allclose(found, pattern.take(sparse @ inner @ sparse))


@pytest.mark.parametrize("factored", [False, True])
def test_steps_on_an_expansion_approach_its_penalised_minimum(factored):
    truth = walk_summable("chain", 6, spectral_radius=0.7, random_state=0)
    pattern, center = Pattern.of(np.ones((6, 6))), truth.precision.ravel()
    slope = (np.cov(truth.sample(100).T) - truth.covariance).ravel()
    penalty, hessian = 0.08 * (1 - np.eye(6)).ravel(), np.kron(*[truth.covariance] * 2)
    best, size = center, 1 / np.linalg.norm(hessian, 2)
    for _ in range(5000):  # proximal gradient descent
        best = best - size * (slope + hessian @ (best - center))
        best = np.sign(best) * np.maximum(np.abs(best) - size * penalty, 0)
    loss = Expansion(pattern, center, slope, truth.covariance)
    loss.factored = factored
    found = minimise(loss, penalty, Ball(center, np.inf), adaptive=False).sparse
    assert np.linalg.norm(found - best) < 0.25 * np.linalg.norm(center - best)
