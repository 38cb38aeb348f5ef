"""The correlations and eigenvalues that sampling error alone produces in independent columns."""

import numpy as np


def correlation_at(z: float | np.ndarray, n_samples: float | np.ndarray) -> np.ndarray:
    """The correlation r with the likelihood-ratio z-score ``z``, from ``z^2 = -n log(1 - r^2)``."""
    return np.sqrt(-np.expm1(-np.square(z) / n_samples))


def marchenko_pastur_edge(n_features: int, n_samples: float) -> float:
    """The largest eigenvalue of a correlation matrix of noise (Marchenko and Pastur, 1967)."""
    return float((1 + np.sqrt(n_features / n_samples)) ** 2)
