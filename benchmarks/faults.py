"""Tables with the faults of real data, each made from Gaussian rows of a known graph."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

import latentgraph as lg

Spoil = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def chain(p: int, correlation: float) -> np.ndarray:
    """The precision of a chain whose neighbours have this correlation."""
    covariance = correlation ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return np.linalg.inv(covariance).round(9)


def family(name: str, seed: int) -> np.ndarray:
    """The precision matrix of a family of ``FAMILIES``."""
    kind, p, strength = FAMILIES[name]
    if kind == "chain":
        return chain(p, strength)
    return lg.simulate.walk_summable(kind, p, spectral_radius=strength, random_state=seed).precision


#: For each family: the kind of graph, p, and the chain's correlation or the spectral radius.
FAMILIES = {
    "chain 0.8": ("chain", 20, 0.8),
    "chain 0.5": ("chain", 30, 0.5),
    "random": ("random", 40, 0.9),
    "grid": ("grid", 36, 0.95),
    "hub": ("hub", 40, 0.9),
}


def gaussian(precision: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Rows with unit variances."""
    covariance = np.linalg.inv(precision)
    rows = rng.standard_normal((n, len(precision))) @ np.linalg.cholesky(covariance).T
    return rows / np.sqrt(covariance.diagonal())


def one_wild_row(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Set one row to 9999, as a missing-value code would."""
    return np.where(np.arange(len(X))[:, None] == rng.integers(len(X)), 9999.0, X)


def large_rows(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Multiply 1% of the rows by ten."""
    return X * np.where(rng.random((len(X), 1)) < 0.01, 10, 1)


def wild_cells(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move 1% of the cells by ten standard deviations."""
    return X + (rng.random(X.shape) < 0.01) * rng.choice([-10, 10], X.shape)


def heavy_tails(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Make the rows multivariate t, with 3 degrees of freedom."""
    return X / np.sqrt(rng.chisquare(3, (len(X), 1)) / 3)


def lognormal(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Make each column lognormal, with a skew of its own."""
    return np.exp(X * rng.uniform(0.7, 1.5, X.shape[1]))


def ratings(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cut each column into five levels."""
    cuts = np.array([-1.2, -0.4, 0.4, 1.2]) + rng.uniform(-0.7, 0.7, (X.shape[1], 1))
    return 1.0 + (X[:, :, None] > cuts).sum(axis=2)


def yes_no(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cut each column into two levels."""
    return 1.0 * (ndtri(rng.uniform(0.3, 0.7, X.shape[1])) < X)


def mixed(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Make each column Gaussian, lognormal, ordinal, binary or censored, at random."""
    kinds = np.array([X, lognormal(X, rng), ratings(X, rng), yes_no(X, rng), np.maximum(X, 0)])
    return kinds[rng.integers(len(kinds), size=X.shape[1]), :, np.arange(X.shape[1])].T


def informative_missingness(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Every other column is mostly missing where the one before it is high."""
    X, p = X.copy(), X.shape[1] // 2 * 2
    high = X[:, 0:p:2] > np.quantile(X[:, 0:p:2], 0.6, axis=0)
    X[:, 1:p:2][high & (rng.random(high.shape) < 0.8)] = np.nan
    return X


def random_gaps(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Remove a fifth of the cells, completely at random."""
    return np.where(rng.random(X.shape) < 0.2, np.nan, X)


def everything(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add skew, outlying cells, a wild row and informative missingness together."""
    X = np.exp(0.5 * X)
    X = np.where(rng.random(X.shape) < 0.005, 1000.0 * X, X)
    return informative_missingness(one_wild_row(X, rng), rng)


ROBUST, COPULA, EM = {"robust": True}, {"copula": True}, {"missing": "em"}
#: Each fault, and the settings that mend it.
FAULTS: dict[str, tuple[Spoil, dict[str, Any]]] = {
    "one row of 9999": (one_wild_row, ROBUST),
    "1% of rows ten times too large": (large_rows, ROBUST),
    "1% of cells 10 deviations off": (wild_cells, ROBUST),
    "multivariate t, 3 degrees of freedom": (heavy_tails, ROBUST),
    "lognormal columns": (lognormal, COPULA),
    "five-point ratings": (ratings, COPULA),
    "yes/no columns": (yes_no, COPULA),
    "columns of all kinds": (mixed, COPULA),
    "missing where a neighbour is high": (informative_missingness, EM),
    "a fifth missing at random": (random_gaps, EM),
    "skew, outliers and missing values": (everything, ROBUST | COPULA | EM),
}


def streamed(X: Any, kind: type = lg.SparseGGM, **settings: Any) -> Any:
    """Fit a model to the rows in chunks, with its warnings silenced."""
    with warnings.catch_warnings(action="ignore"):
        return kind(**settings).fit(X[start : start + 700] for start in range(0, len(X), 700))


def f1(precision: np.ndarray, model: Any) -> float:
    """The F1 score of the model's edges against those of the true precision matrix."""
    return lg.metrics.edge_f1(precision, model.partial_correlation_)


def false_share(precision: np.ndarray, model: Any, fdr: float = 0.1) -> float:
    """The false discovery proportion among the pairs that ``edge_tests`` passes at this rate."""
    tests = model.edge_tests().query("q_value <= @fdr")
    place = {name: j for j, name in enumerate(model.variables_)}
    first, second = (tests[end].map(place).astype(int) for end in ("source", "target"))
    absent = precision[first, second] == 0
    return float(absent.mean()) if len(tests) else 0.0
