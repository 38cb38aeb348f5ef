"""The projections, against their optimality conditions and against CVXPY."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from latentgraph.solvers import prox
from latentgraph.solvers.reason.losses import LogDet

seeds, radii = st.integers(0, 10**6), st.floats(1e-3, 30)


def nuclear(matrix):
    return np.linalg.norm(matrix, "nuc")


@given(seeds, radii, st.integers(1, 30))
def test_no_vertex_of_the_l1_ball_improves_on_the_projection(seed, radius, size):
    values = np.random.default_rng(seed).standard_normal(size).round(1)  # with ties and zeros
    point = prox.project_l1(values, radius)
    assert np.abs(point).sum() == pytest.approx(min(radius, np.abs(values).sum()))
    assert radius * np.abs(values - point).max() <= (values - point) @ point + 1e-9


@given(seeds, radii, st.integers(1, 6), st.integers(1, 6))
def test_no_point_of_the_nuclear_ball_improves_on_the_projection(seed, radius, rows, columns):
    values = np.random.default_rng(seed).standard_normal((rows, columns))
    point = prox.project_nuclear(values, radius)
    assert nuclear(point) == pytest.approx(min(radius, nuclear(values)))
    assert radius * np.linalg.norm(values - point, 2) <= np.vdot(values - point, point) + 1e-9


@given(seeds, radii)
def test_shrinking_in_a_ball_has_one_multiplier_that_fits_every_entry(seed, radius):
    rng = np.random.default_rng(seed)
    values, center = rng.standard_normal((2, 4, 5)) * (rng.random((2, 4, 5)) < 0.7)
    weight = rng.random((4, 5)) * (rng.random((4, 5)) < 0.8)
    point, bound = prox.shrink_in_ball(values, weight, center, radius)
    distance = np.abs(point - center).sum()
    assert distance == pytest.approx(radius) if bound else distance <= radius
    # What is left of the pull, once the penalty's subgradient has taken its part.
    low = values - point - weight * np.where(point == 0, 1, np.sign(point))
    high = values - point - weight * np.where(point == 0, -1, np.sign(point))
    side = np.sign(point - center)
    least = np.select([side > 0, side < 0], [low, -high], np.maximum(low, -high)).max()
    most = np.select([side > 0, side < 0], [high, -low], np.inf).min()
    assert max(least, 0) <= (most if bound else min(most, 0)) + 1e-9


def test_a_forbidden_entry_is_zero_even_outside_the_ball():
    point, _ = prox.shrink_in_ball(np.array([3.0, 3]), np.array([np.inf, 0]), np.ones(2), 0.5)
    assert point.tolist() == [0, 1]


@pytest.mark.parametrize("radius", [0.5, 3, 100])
def test_the_prox_in_a_nuclear_ball_agrees_with_cvxpy(radius):
    cp = pytest.importorskip("cvxpy")
    values, center = np.random.default_rng(0).standard_normal((2, 4, 3))

    def shrunk(matrix):
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
        return left * np.maximum(sizes - 0.8, 0) @ right

    point, bound = prox.prox_in_nuclear_ball(shrunk, values, center, radius)
    x = cp.Variable((4, 3))
    cost = 0.8 * cp.normNuc(x) + cp.sum_squares(x - values) / 2
    cp.Problem(cp.Minimize(cost), [cp.normNuc(x - center) <= radius]).solve("CLARABEL")
    assert_allclose(point, x.value, atol=1e-3)
    assert bound == (radius < 100)


@given(seeds, st.floats(1e-3, 1e3))
def test_the_log_det_prox_is_stationary(seed, weight):
    rows, target = np.random.default_rng(seed).standard_normal((2, 5, 5))
    emp_cov, target = rows[:2].T @ rows[:2], target + target.T
    point = LogDet(emp_cov).prox(target, weight)
    assert (point == point.T).all()
    assert_allclose(
        np.linalg.inv(point), emp_cov + weight * (point - target), atol=1e-6 * (1 + weight)
    )
