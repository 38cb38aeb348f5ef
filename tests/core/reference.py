"""Plain NumPy statements of what the solvers must achieve, sharing no code with them."""

import numpy as np


def chain_rows(n, p, seed=0, factors=0):
    rng = np.random.default_rng(seed)
    precision = np.eye(p) - 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1))
    rows = rng.standard_normal((n, p)) @ np.linalg.cholesky(np.linalg.inv(precision)).T
    return rows + rng.standard_normal((n, factors)) @ rng.standard_normal((factors, p))


def off_diagonal(matrix):
    return np.where(np.eye(len(matrix), dtype=bool), 0, matrix)


def objective(cov, penalty, sparse, low_rank=0, mu=0):
    precision = sparse - low_rank
    l1 = (np.where(off_diagonal(sparse) != 0, penalty, 0) * np.abs(sparse)).sum()
    trace = mu * np.trace(sparse - precision)
    return (cov * precision).sum() - np.linalg.slogdet(precision)[1] + l1 + trace


def optimality_violation(cov, penalty, sparse, low_rank=0):
    """The largest breach of the subgradient conditions on the sparse part."""
    slack = np.linalg.inv(sparse - low_rank) - cov
    bound = off_diagonal(np.broadcast_to(penalty, cov.shape))
    on_edges = np.abs(slack - np.where(sparse != 0, bound, 0) * np.sign(sparse))
    return np.where(sparse != 0, on_edges, np.abs(slack) - bound).max()


def assert_valid(model):
    precision, covariance = model.precision_, model.covariance_
    assert np.array_equal(precision, precision.T)
    assert np.array_equal(covariance, covariance.T)
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert np.linalg.eigvalsh(precision * scale)[0] > 0
    identity = (precision * scale) @ (covariance / scale)
    np.testing.assert_allclose(identity, np.eye(len(scale)), atol=1e-5)
    assert model.dual_gap_ >= 0
