"""Time series and batches with known graphs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

Rng = np.random.Generator
_BURN_IN = 500


def _autoregressive(polynomial: list[float], n: int, p: int, rng: Rng) -> np.ndarray:
    """Independent autoregressive series of unit variance, with this characteristic polynomial."""
    series = lfilter([1], polynomial, rng.standard_normal((n + _BURN_IN, p)), axis=0)[_BURN_IN:]
    return series / series.std(axis=0)


def slow_with_noise(n: int, p: int, rng: Rng) -> np.ndarray:
    """AR(1) series with coefficient 0.98, plus white noise of the same variance."""
    return _autoregressive([1, -0.98], n, p, rng) + rng.standard_normal((n, p))


def cyclic(n: int, p: int, rng: Rng) -> np.ndarray:
    """AR(2) series that oscillate with a period of 4, 6 or 12 rows."""
    angle = 2 * np.pi / rng.choice([4, 6, 12])
    return _autoregressive([1, -2 * 0.97 * np.cos(angle), 0.97**2], n, p, rng)


def smoothed(n: int, p: int, rng: Rng) -> np.ndarray:
    """White noise under a Gaussian filter with a standard deviation of five rows."""
    return gaussian_filter1d(rng.standard_normal((n, p)), 5, axis=0)


def shared_volatility(n: int, p: int, rng: Rng) -> np.ndarray:
    """Uncorrelated noise whose variance follows one slow series in all columns."""
    return rng.standard_normal((n, p)) * np.exp(0.8 * _autoregressive([1, -0.97], n, 1, rng))


#: Columns that are independent of each other, and the settings that should find them so.
INDEPENDENT = {
    "slow AR(1) plus noise": (slow_with_noise, {"time_series": True}),
    "cyclic AR(2)": (cyclic, {"time_series": True}),
    "smoothed noise": (smoothed, {"time_series": True}),
    "shared volatility": (shared_volatility, {"time_series": True, "robust": True}),
}


def batches(X: np.ndarray, rng: Rng) -> pd.DataFrame:
    """Shift the means in each of six batches, and add the column ``site`` that names them."""
    site = np.sort(rng.integers(6, size=len(X)))
    shifted = pd.DataFrame(X + 1.5 * rng.standard_normal((6, X.shape[1]))[site])
    return shifted.assign(site=[f"site {k}" for k in site])


def daily_cycle(X: np.ndarray, rng: Rng) -> np.ndarray:
    """Add a sine wave of 24 rows, and a shift during office hours."""
    hours, p = np.arange(len(X))[:, None], X.shape[1]
    wave = np.sin(2 * np.pi * hours / 24 + rng.uniform(0, 2 * np.pi, p))
    office = (hours % 24 >= 9) & (hours % 24 < 17)
    return X + rng.uniform(0.5, 2, p) * wave + rng.standard_normal(p) * office


def trend(X: np.ndarray, rng: Rng) -> np.ndarray:
    """Add a random mixture of three smooth trends to each column."""
    time = np.linspace(-1, 1, len(X))
    shapes = np.column_stack([time, np.sin(2.5 * time), np.exp(time) - 1])
    return X + 1.5 * shapes @ rng.standard_normal((3, X.shape[1]))


def random_walks(X: np.ndarray, rng: Rng) -> np.ndarray:
    return X.cumsum(axis=0)


#: Each confounder, and the settings that take it out.
CONFOUNDERS: dict[str, tuple[Any, dict[str, Any]]] = {
    "batch shifts": (batches, {"covariates": "site"}),
    "a daily cycle": (daily_cycle, {"period": 24}),
    "a trend": (trend, {"trend": True}),
    "random walks, by one lag": (random_walks, {"lags": 1}),
    "random walks, by differences": (random_walks, {"prepare": "diff"}),
}


def sparse_var(innovations: np.ndarray, lags: int, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Simulate a sparse vector autoregression from these innovations.

    Each variable depends on its own last value and on one other. Returns the rows, and the
    coefficients by lag, source and target.
    """
    n, p = innovations.shape
    coefficients = np.zeros((lags, p, p))
    coefficients[0] = np.diag(rng.uniform(0.2, 0.5, p))
    sources = (np.arange(p) + rng.integers(1, p, size=p)) % p
    sizes = rng.uniform(0.25, 0.4, p) * rng.choice([-1, 1], p)
    coefficients[rng.integers(lags, size=p), sources, np.arange(p)] = sizes
    rows, stacked = np.vstack([np.zeros((lags, p)), innovations]), coefficients[::-1].reshape(-1, p)
    for t in range(n):
        rows[t + lags] += rows[t : t + lags].ravel() @ stacked
    return rows[lags:], coefficients


def lagged_scores(coefficients: np.ndarray, edges: pd.DataFrame) -> tuple[float, float]:
    """The F1 of a table of lagged edges, and the share of them that is false."""
    hits = np.count_nonzero(coefficients[edges["lag"] - 1, edges["source"], edges["target"]])
    return 2 * hits / (len(edges) + np.count_nonzero(coefficients)), 1 - hits / max(len(edges), 1)
