"""Tables on which graphical lasso solvers commonly fail."""

import numpy as np


def _mixed(rng, n, p):
    return rng.standard_normal((n, p)) @ (np.eye(p) + 0.3 * np.eye(p, k=1))


def _duplicates(rng, noise):
    X = _mixed(rng, 200, 20)
    return np.hstack([X, X[:, :5] + noise * rng.standard_normal((200, 5))])


def _wide_spectrum(rng):
    rotation = np.linalg.qr(rng.standard_normal((25, 25)))[0]
    return rng.standard_normal((400, 25)) * np.geomspace(1e-3, 1e3, 25) @ rotation


HARD_INPUTS = {
    "far more columns than rows": lambda rng: _mixed(rng, 20, 100),
    "ten rows": lambda rng: _mixed(rng, 10, 30),
    "duplicates": lambda rng: _duplicates(rng, 0),
    "near duplicates": lambda rng: _duplicates(rng, 1e-6),
    "columns that sum to one": lambda rng: rng.dirichlet(np.ones(20), 300),
    "zero-heavy counts": lambda rng: np.vstack([rng.poisson(0.05, (60, 40)), np.eye(40)[::-1]]),
    "random walks": lambda rng: rng.standard_normal((300, 40)).cumsum(axis=0),
    "strong common factor": lambda rng: _mixed(rng, 200, 40) + 30 * rng.standard_normal((200, 1)),
    "eigenvalues from 1e-6 to 1e6": _wide_spectrum,
}


def hard_input(name, seed=0):
    return HARD_INPUTS[name](np.random.default_rng(seed))


def rare_counts(rng, n, p):
    """Most columns have a count in one or two rows, so many are multiples or sums of others."""
    X = np.zeros((n, p))
    for column in X.T:
        seen = rng.choice(n, min(rng.geometric(0.4), n - 1), replace=False)
        column[seen] = rng.integers(1, 30, len(seen))
    return X


def multiples_and_sums(rng, n, p):
    """``p`` ordinary columns, as many multiples of some of them, and the sums of neighbours."""
    X = _mixed(rng, n, p)
    multiples = X[:, rng.integers(0, p, p)] * rng.uniform(-9, 9, p)
    return np.hstack([X, multiples, X[:, :-1] + X[:, 1:]])
