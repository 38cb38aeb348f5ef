"""What sampling error alone gives, among independent columns."""

import numpy as np


def correlation_at(z: float | np.ndarray, n_samples: float | np.ndarray) -> np.ndarray:
    """The correlation r whose z-score on so many rows is ``z``: ``z^2 = -n log(1 - r^2)``."""
    return np.sqrt(-np.expm1(-np.square(z) / n_samples))


def marchenko_pastur_edge(n_features: int, n_samples: float) -> float:
    """The largest eigenvalue of their correlation matrix (Marchenko and Pastur, 1967)."""
    return float((1 + np.sqrt(n_features / n_samples)) ** 2)
