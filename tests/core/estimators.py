"""Every public estimator, and one way to feed each and to read its result."""

from pathlib import Path

import numpy as np

from tests.core.reference import chain_rows

FIXTURES = Path(__file__).parent / "checkpoints"
ESTIMATORS = [
    "LatentGGM",
    "OnlineDecomposition",
    "OnlineLasso",
    "OnlineLatentGGM",
    "OnlineSparseGGM",
    "SparseGGM",
]


def feed(model, start, stop):
    """Give the model these observations of one fixed stream."""
    rows = chain_rows(900, 12, factors=1)[start:stop]
    if type(model).__name__ == "OnlineLasso":
        return model.partial_fit(rows[:, 1:], rows[:, 0])
    if type(model).__name__ == "OnlineDecomposition":
        noise = np.random.default_rng(0).standard_normal((900, 12, 10))[start:stop]
        return model.partial_fit(np.ones((12, 10)) + 3 * np.eye(12, 10, k=5) + 0.1 * noise)
    return model.partial_fit(rows)


def result(model):
    name = next(name for name in ("coef_", "sparse_", "precision_") if hasattr(model, name))
    return np.array(getattr(model, name))
