"""Columns that are multiples or sums of others, on which coordinate ascent only creeps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import graphical_lasso as scikit_learn

import latentgraph as lg
from latentgraph.solvers.duality_gap import as_rows
from latentgraph.solvers.exact import interior_point
from latentgraph.solvers.exact.block_ascent import DenseAscent
from latentgraph.solvers.exact.graphical_lasso import graphical_lasso
from tests.core.reference import assert_valid, chain_rows, objective, optimality_violation
from tests.hard_inputs import multiples_and_sums, rare_counts

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning",
    "ignore::latentgraph.DataWarning",
    "ignore::latentgraph.SelectionWarning",
)


def tied_problem(seed):
    """Light penalties between proportional columns, and a few ordinary edges beside them."""
    rng = np.random.default_rng(seed)
    cov = np.corrcoef(rare_counts(rng, 12, 60).T)
    allowed = np.triu(rng.random(cov.shape) < 0.3, 1) & (np.abs(cov) > 0.3)
    return cov, np.where(cov > 1 - 1e-9, 1e-5, np.where(allowed | allowed.T, 0.02, np.inf))


@pytest.mark.parametrize(
    ("model", "table", "n", "p"),
    [
        (lg.SparseGGM(), rare_counts, 26, 300),
        (lg.SparseGGM(), multiples_and_sums, 30, 20),
        (lg.SparseGGM(0.01), rare_counts, 20, 80),
        (lg.SparseGGM(1e-4, standardize=False), multiples_and_sums, 30, 15),
        (lg.LatentGGM(), multiples_and_sums, 30, 20),
        (lg.LatentGGM(rank=2), rare_counts, 20, 80),
        (lg.LatentGGM(0.05, mu=0.5), rare_counts, 20, 60),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
@pytest.mark.parametrize("seed", [1, 2])
def test_collinear_tables_are_certified(model, table, n, p, seed):
    model.fit(table(np.random.default_rng(seed), n, p))
    assert model.dual_gap_ <= 1e-4
    assert_valid(model)


@pytest.mark.parametrize("seed", range(3))
def test_tied_columns_reach_the_optimum_that_sweeps_alone_miss(seed, monkeypatch):
    cov, penalty = tied_problem(seed)
    found = graphical_lasso(cov, penalty, tol=1e-6, max_iter=200)
    assert found.converged
    assert optimality_violation(cov, penalty, found.sparse) < 1e-3
    assert not found.sparse[np.isinf(penalty)].any()
    monkeypatch.setattr(interior_point, "MOST_UNKNOWNS", 0)
    assert not graphical_lasso(cov, penalty, tol=1e-6, max_iter=200).converged


def test_the_interior_point_method_agrees_with_scikit_learn():
    cov = np.corrcoef(chain_rows(60, 15, factors=1).T)
    expected = scikit_learn(cov, 0.1, tol=1e-9, enet_tol=1e-11, max_iter=500)[1]
    # So poor a guess that the working set has to grow.
    guess = cov + 0.1 * (np.eye(15, k=1) + np.eye(15, k=-1))
    found = interior_point.interior_point(cov, as_rows(0.1, 15), guess, 1e-9, lambda: None)
    assert_allclose(found.sparse, expected, atol=1e-4)
    assert_array_equal(found.sparse != 0, expected != 0)
    assert found.objective == pytest.approx(objective(cov, 0.1, expected), abs=1e-8)


def test_a_start_far_outside_the_box_is_given_up_at_once():
    cov = np.corrcoef(np.random.default_rng(0).standard_normal((10, 50)).T)
    ascent = DenseAscent.warm(1e4 * np.eye(50))
    assert not ascent.step(cov, as_rows(0.01, 50))
    assert ascent.is_singular(cov)
    start = graphical_lasso(1e-4 * np.eye(50), 0.01)
    assert graphical_lasso(cov, 0.01, start=start).converged
