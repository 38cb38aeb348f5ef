"""The printed settings, step for step, against plain transcriptions of the two algorithm boxes.

The constrained updates are solved here by bisection and by splitting, not as the package does.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import latentgraph as lg
from latentgraph.solvers.reason import reason2

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

P, T, EPOCHS, LAM, RHO_X = 5, 6, 3, 0.05, 2.0
OFF_DIAGONAL = 1 - np.eye(P)
PRINTED = {
    "standardize": False,
    "assume_centered": True,
    "gradient": "sample",
    "step": "linear",
    "restart": True,
    "epoch_length": T,
    "epoch_growth": 1,
    "steps_per_epoch": T,
    "rho_x": RHO_X,
}


def shrink(a, kappa):
    return np.maximum(a - kappa, 0) - np.maximum(-a - kappa, 0)


def into_l1_ball(v, radius):
    if np.abs(v).sum() <= radius:
        return v
    low, high = 0, np.abs(v).max()
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if np.abs(shrink(v, middle)).sum() > radius else (low, middle)
    return shrink(v, high)


def on_singular_values(function, matrix, *arguments):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * function(values, *arguments) @ right


def into_nuclear_ball(matrix, radius):
    return on_singular_values(into_l1_ball, matrix, radius)


def constrained(prox, target, project, center, radius):
    """argmin penalty(x) + |x - target|^2 / 2 in a ball, by Douglas-Rachford splitting."""
    x = prox(target, 1)
    if np.allclose(project(x - center, radius), x - center, rtol=0, atol=1e-13):
        return x
    z = target
    for _ in range(3000):
        x = prox((z + target) / 2, 0.5)
        move = center + project(2 * x - z - center, radius) - x
        z = z + move
        if np.abs(move).max() < 1e-11:
            break
    return x


def box_1(rows, center, radius, tau):
    rows = iter(rows)
    for _ in range(EPOCHS):
        rho = np.sqrt(T * np.log(P * P)) / radius
        theta, y, z, seen = center, center, 0, []
        for k in range(T):
            seen.append(theta)
            x = next(rows)
            gradient = np.outer(x, x) - np.linalg.inv(theta)
            v = (rho * (y - center) + z - gradient + RHO_X * (theta - center)) / (rho + RHO_X)
            theta = center + into_l1_ball(v, radius)
            y = shrink(theta - z / rho, LAM * OFF_DIAGONAL / rho)
            z = z - (tau or rho) * (theta - y)
            yield y if k < T - 1 else np.mean(seen, axis=0)
        center, radius = np.mean(seen, axis=0), radius / np.sqrt(2)


def box_2(gradient, samples, center_s, lam, low_rank_prox, radius, radius_m, options):
    rho, tau_k, samples = options["rho"], 0.5, iter(samples)
    bound, center_l = options["entry_bound"], 0 * center_s
    radius_s = np.inf if options["projections"] == "nuclear" else radius
    radius_l = np.inf if options["projections"] == "l1" else radius
    for _ in range(EPOCHS):
        S, L, Y, M, Z, U = center_s, center_l, center_l, center_s + center_l, 0, 0
        seen = []
        for k in range(T):
            seen.append((S, L))
            M = (-gradient(M, next(samples)) + Z + rho * (S + L) + RHO_X * M) / (rho + RHO_X)
            M = center_s + center_l + into_l1_ball(M - center_s - center_l, radius_m)
            G = M - S - L - Z / rho
            S = constrained(
                lambda v, size: shrink(v, size * lam * tau_k / rho),
                *(S + tau_k * G, into_l1_ball, center_s, radius_s),
            )
            old = L
            L = constrained(
                lambda v, size: low_rank_prox(v, size / rho),
                *(Y + U / rho, into_nuclear_ball, center_l, radius_l),
            )
            Y = np.clip(((old + tau_k * G) / tau_k + L - U / rho) / (1 / tau_k + 1), -bound, bound)
            if (k + 1) % options["dual_every"] == 0:
                Z = Z - rho * (M - S - L)
            U = U - rho * (L - Y)
            yield (S, L) if k < T - 1 else np.mean(seen, axis=0)
        center_s, center_l = np.mean(seen, axis=0)
        radius_s, radius_l, radius_m = np.array([radius_s, radius_l, radius_m]) / np.sqrt(2)


@pytest.fixture
def truth():
    return lg.simulate.walk_summable("chain", P, spectral_radius=0.6, random_state=0)


@pytest.mark.parametrize("tau", [None, np.sqrt(T)])
def test_reason_1(truth, tau):
    rows, start = truth.sample(T * EPOCHS), truth.precision + 0.1 * np.eye(P)
    model = lg.OnlineSparseGGM(LAM, radius="taylor", rho="theory", tau=tau, start=start, **PRINTED)
    radius = 0.25 / np.linalg.norm(np.linalg.inv(start))
    for n, expected in enumerate(box_1(rows, start, radius, tau)):
        model.partial_fit(rows[n : n + 1])
        if n:
            assert_allclose(model.precision_, expected, atol=1e-10)
    assert_allclose([record["radius"] for record in model.history_], radius / np.sqrt([1, 2, 4]))
    assert all(record["n_bound"] for record in model.history_)


def test_reason_2_on_the_log_det_loss(truth):
    rows, mu = truth.sample(T * EPOCHS), 0.01
    options = {"rho": 5.0, "entry_bound": 0.004, "projections": "both", "dual_every": 1}

    def negative_part(v, size):
        values, vectors = np.linalg.eigh(v)
        return vectors * np.minimum(values + size * mu, 0) @ vectors.T

    def gradient(M, x):
        return np.outer(x, x) - np.linalg.inv(M)

    model = lg.OnlineLatentGGM(LAM, mu=mu, radius=0.3, **options, **PRINTED)
    steps = box_2(gradient, rows, np.eye(P), LAM * OFF_DIAGONAL, negative_part, 0.3, 0.3, options)
    for n, (S, L) in enumerate(steps):
        model.partial_fit(rows[n : n + 1])
        assert_allclose(model._search.state.low_rank, L, atol=1e-7)
        if n:
            assert_allclose(model.sparse_, S, atol=1e-7)
    assert np.abs(L).max() > 1e-3


class Squared:
    def __init__(self, sample):
        self.sample = sample

    def gradient(self, point):
        return point - self.sample

    def contains(self, point):
        return True


@pytest.mark.parametrize(("projections", "dual_every"), [("both", 1), ("l1", 4), ("nuclear", 2)])
def test_reason_2_on_rectangular_matrices(projections, dual_every):
    samples = 1 + np.random.default_rng(0).standard_normal((T * EPOCHS, 4, 3))
    options = {"rho": 2.0, "entry_bound": 0.2, "projections": projections, "dual_every": dual_every}
    settings = reason2.Settings(
        rho=2.0,
        rho_x=RHO_X,
        entry_bound=0.2,
        project_sparse=projections != "nuclear",
        project_low_rank=projections != "l1",
        dual_every=dual_every,
    )

    def prox(v, size):
        return on_singular_values(shrink, v, 0.1 * size)

    zero, bound = np.zeros((4, 3)), np.zeros(2)
    state = reason2.init(zero, zero, (np.inf, 0.4, 0.4))
    steps = box_2(np.subtract, samples, zero, LAM, prox, 0.4, np.inf, options)
    for sample, expected in zip(samples, steps, strict=True):
        state = reason2.step(settings, state, Squared(sample), LAM, prox)
        if state.n_steps == T:
            bound += state.sparse_ball.n_bound, state.low_rank_ball.n_bound
            state = reason2.next_epoch(settings, state, Squared(sample))
        assert_allclose([state.sparse, state.low_rank], expected, atol=1e-6)
    assert list(bound > 0) == [settings.project_sparse, settings.project_low_rank]


def test_reason_2_stops_once_the_radius_is_small(truth):
    model = lg.OnlineLatentGGM(LAM, mu=0.1, radius=0.4, stop_radius=0.25, **PRINTED)
    early = model.partial_fit(truth.sample(2 * T)).sparse_
    stopped = model.partial_fit(truth.sample(T)).sparse_
    assert np.abs(stopped - early).max() > 1e-3
    assert_allclose(model.partial_fit(truth.sample(5 * T)).sparse_, stopped, atol=1e-12)
    assert_allclose([record["radius"] for record in model.history_], 0.4 / np.sqrt([1, 2, 4]))
    assert model.n_iter_ == 3 * T
