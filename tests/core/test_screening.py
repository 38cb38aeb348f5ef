"""The solver for large, very sparse problems, against optimality conditions and NumPy."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

import latentgraph as lg
from latentgraph.solvers.duality_gap import as_rows
from latentgraph.solvers.exact import block_ascent, screening
from latentgraph.solvers.exact.graphical_lasso import graphical_lasso
from latentgraph.solvers.exact.sparse_gap import certificate
from latentgraph.solvers.pattern import Pattern
from tests.core.reference import assert_valid, objective, optimality_violation

pytestmark = pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
P = screening.LEAST_SIZE + 11


def correlation_of(family):
    if family == "strong":
        rows = np.random.default_rng(0).standard_normal((1000, P))
        for j in range(1, P):
            rows[:, j] = 0.9 * rows[:, j - 1] + 0.4 * rows[:, j]
    else:
        rows = lg.simulate.walk_summable(family, P, random_state=0).sample(1000)
    return np.corrcoef(rows.T)


def screened(cov, penalty, tol):
    return screening.screened(cov, as_rows(penalty, len(cov)), tol, 1000, lambda: None)


@pytest.mark.parametrize(("family", "alpha"), [("chain", 0.1), ("random", 0.1), ("strong", 0.4)])
def test_the_gap_bounds_the_distance_from_the_optimum(family, alpha):
    cov = correlation_of(family)
    best, rough = screened(cov, alpha, 1e-9), screened(cov, alpha, 0.1)
    assert optimality_violation(cov, alpha, best.sparse) < 1e-4
    for found in (best, rough):
        assert found.objective == pytest.approx(objective(cov, alpha, found.sparse), abs=1e-8)
    assert 0 < rough.objective - best.objective <= rough.dual_gap <= 0.1


def test_pairs_that_the_first_screen_passed_over_get_their_edges(monkeypatch):
    monkeypatch.setattr(screening, "_NEAR", 1.0)
    cov = correlation_of("chain")
    found = screened(cov, 0.1, 1e-9)
    assert optimality_violation(cov, 0.1, found.sparse) < 1e-4
    assert np.count_nonzero(found.sparse[np.abs(cov) < 0.1])


def test_any_variances_and_free_or_forbidden_pairs(monkeypatch):
    rng = np.random.default_rng(0)
    scale = rng.uniform(0.3, 2, P)
    unit = np.outer(scale, scale)
    cov, penalty = correlation_of("random") * unit, 0.1 * unit
    penalty[0, 5] = penalty[5, 0] = 0
    penalty[7, 9:] = penalty[9:, 7] = np.inf
    found = screened(cov, penalty, 1e-9)
    monkeypatch.setattr(screening, "LEAST_SIZE", P + 1)
    dense = graphical_lasso(cov, penalty, tol=1e-9)
    np.testing.assert_allclose(found.sparse, dense.sparse, atol=1e-3)
    assert found.objective == pytest.approx(dense.objective, abs=1e-8)
    assert found.sparse[0, 5] != 0
    assert not found.sparse[7, 9:].any()


def test_a_dense_problem_is_left_to_the_dense_sweeps():
    assert screened(correlation_of("random"), 0.03, 1e-4) is None


def test_the_certificate_is_tight_and_has_the_eigenvalues_of_the_residual():
    cov = correlation_of("chain")
    best = screened(cov, 0.1, 1e-10)
    rough = best.sparse * 1.001
    pattern = Pattern.of_pairs(*best.edges[:2], P)
    listed = pattern.take(cov), np.full(len(pattern.places), 0.1), pattern.take(rough)
    found = certificate(pattern, *listed, best.covariance)
    assert found.residual == pytest.approx(0.001 * np.sqrt(P), rel=1e-3)
    distance = objective(cov, 0.1, rough) - best.objective
    assert distance <= found.gap < 1.1 * distance
    assert found._replace(precision=-found.precision).solution(1) is None


def test_a_second_thread_changes_no_bit(monkeypatch):
    cov = correlation_of("random")
    plain = screened(cov, 0.1, 1e-6)
    monkeypatch.setattr(block_ascent, "WIDE_SIZE", 10)
    for threads in (1, 2):
        with threadpool_limits(threads):
            np.testing.assert_array_equal(screened(cov, 0.1, 1e-6).sparse, plain.sparse)


@pytest.mark.parametrize("isolated", [0, 100])
def test_a_model_streams_saves_and_reports_such_a_solution(isolated, tmp_path):
    rows = lg.simulate.walk_summable("chain", P, random_state=0).sample(1000)
    rows = np.hstack([rows, np.zeros((1000, isolated))])
    model = lg.SparseGGM(0.12).fit(rows[:800])
    assert isolated or isinstance(model._last_choice.solution.stored, csr_array)
    model.save(tmp_path / "model.npz")
    model = lg.load(tmp_path / "model.npz").partial_fit(rows[800:])
    assert_valid(model)
    unit = np.outer(rows[:, :P].std(axis=0), rows[:, :P].std(axis=0))
    precision = model.precision_[:P, :P] * unit
    assert optimality_violation(np.corrcoef(rows[:, :P].T), 0.12, precision) < 0.01
