"""OnlineLasso's error in one pass, against a batch lasso that is told its best penalty.

Usage: python -m benchmarks.regression [SEED]
"""

import pickle
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.signal import lfilter
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LassoCV
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import PolynomialFeatures, scale

import latentgraph as lg
from benchmarks.common import print_table, start_benchmark

CHUNK = 500
#: The batch lasso counts as a success up to this relative error.
SUCCESS = 0.5


@dataclass(frozen=True)
class Case:
    features: int
    nonzero: int
    rows: int
    noise: float = 0.5
    design: str = "independent"
    sizes: str = "equal"
    max_held: int = lg.OnlineLasso().max_held

    def sample(self, seed: int) -> tuple[Any, np.ndarray, np.ndarray]:
        rng = np.random.default_rng([seed, self.features, self.nonzero, self.rows])
        X, coef = DESIGNS[self.design](rng, self.rows, self.features), np.zeros(self.features)
        sizes = SIZES[self.sizes](np.arange(1.0, self.nonzero + 1))
        places = rng.choice(self.features, self.nonzero, replace=False)
        coef[places] = sizes * rng.choice([-1, 1], self.nonzero)
        return X, X @ coef + rng.normal(0, np.sqrt(self.noise), self.rows), coef


def _chain(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    return lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal((n, d)))


def _factors(rng: np.random.Generator, n: int, d: int, count: int) -> np.ndarray:
    """Each feature owes four fifths of its variance to one of the factors."""
    shared = rng.standard_normal((n, count))[:, np.arange(d) % count]
    return np.sqrt(0.8) * shared + np.sqrt(0.2) * rng.standard_normal((n, d))


def _words(rng: np.random.Generator, n: int, d: int) -> Any:
    """Counts of 100 words a row, the commonest a hundred times as frequent as the rarest."""
    frequency = 1 / (np.arange(d) + d / 100)
    words = rng.choice(d, 100 * n, p=frequency / frequency.sum()).astype(np.int32)
    rows = np.repeat(np.arange(n, dtype=np.int32), 100)
    return sparse.csr_array((np.ones(100 * n), (rows, words)), shape=(n, d))


DESIGNS: dict[str, Callable[..., Any]] = {
    "independent": lambda rng, n, d: rng.standard_normal((n, d)),
    "uniform": lambda rng, n, d: rng.uniform(-1, 1, (n, d)),
    "chain": _chain,
    "1 factor": lambda rng, n, d: _factors(rng, n, d, 1),
    "20 factors": lambda rng, n, d: _factors(rng, n, d, 20),
    "sparse": lambda rng, n, d: sparse.random_array(
        (n, d), density=0.01, format="csr", rng=rng, data_sampler=rng.standard_normal
    ),
    "words": _words,
}
SIZES: dict[str, Callable[..., Any]] = {
    "equal": np.ones_like,
    "1/k": lambda k: 1 / k,
    "1 to 0.01": lambda k: 0.01 ** (k / len(k)),
    "3 tenfold": lambda k: np.where(k <= 3, 10.0, 1.0),
}
CASES = [
    Case(5000, 50, 1000),
    Case(5000, 100, 3000),
    Case(5000, 50, 1000, design="uniform"),
    Case(5000, 100, 3000, design="uniform"),
    # Features, sparsity and rows, down to where the batch lasso fails.
    Case(200, 30, 120),
    Case(200, 100, 400),
    Case(1000, 20, 150),
    Case(1000, 100, 450),
    Case(1000, 300, 1000),
    Case(5000, 50, 450),
    Case(5000, 100, 750),
    Case(5000, 100, 300),
    Case(5000, 300, 1600),
    Case(20_000, 50, 700),
    Case(20_000, 100, 1500),
    # Noise.
    Case(5000, 50, 1000, noise=0.001),
    Case(5000, 50, 1000, noise=5),
    Case(5000, 50, 1000, noise=15),
    Case(5000, 50, 4000, noise=50),
    Case(2000, 50, 16_000, noise=200),
    # Correlated and sparse designs.
    *(Case(5000, 50, 1000, design=name) for name in ("chain", "1 factor", "20 factors")),
    *(Case(2000, 50, 10_000, 10, name) for name in ("chain", "1 factor", "20 factors")),
    *(Case(5000, 50, 3000, 0.1, name) for name in ("sparse", "words")),
    *(Case(20_000, 100, 15_000, design=name) for name in ("sparse", "words")),
    # Uneven coefficients.
    *(Case(5000, 100, n, sizes=name) for name in list(SIZES)[1:] for n in (1000, 4000)),
    Case(20_000, 100, 1500, sizes="3 tenfold"),
    Case(200, 200, 2000, sizes="1/k"),
    *(Case(2000, 200, 10_000, 2, sizes=name) for name in ("1/k", "1 to 0.01")),
    # Too little memory: these streams are 7 to 25 times what may be held.
    Case(5000, 100, 3000, max_held=2_000_000),
    Case(2000, 200, 25_000, 2, sizes="1/k", max_held=2_000_000),
    Case(2000, 200, 25_000, 2, sizes="1 to 0.01", max_held=2_000_000),
    Case(2000, 200, 16_000, design="chain", sizes="1/k", max_held=2_000_000),
    Case(2000, 50, 16_000, 200, max_held=2_000_000),
]


def batch_error(X: Any, y: np.ndarray, coef: np.ndarray) -> float:
    """The least error along the lasso's path, which cross-validation cannot beat."""
    n, d = X.shape
    if sparse.issparse(X):
        X, lasso = X.tocsc(), Lasso(warm_start=True)
    else:
        X, y = np.asfortranarray(X - X.mean(axis=0)), y - y.mean()
        gram = X.T @ X if n > 2 * d else False
        lasso = Lasso(warm_start=True, fit_intercept=False, copy_X=False, precompute=gram)
    errors, top = [], np.abs(X.T @ (y - y.mean())).max() / n
    for alpha in top * 0.75 ** np.arange(1, 30):
        lasso.set_params(alpha=alpha, tol=min(1e-2 * alpha / top, 1e-3), max_iter=200).fit(X, y)
        errors.append(lg.metrics.relative_error(coef, lasso.coef_))
        if errors[-1] > 1.02 * min(errors) or np.count_nonzero(lasso.coef_) > 0.95 * n:
            break
    return min(errors)


def stream(X: Any, y: np.ndarray, coef: np.ndarray, max_held: int) -> dict[str, Any]:
    model = lg.OnlineLasso(max_held=max_held)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for start in range(0, len(y), CHUNK):
            model.partial_fit(X[start : start + CHUNK], y[start : start + CHUNK])
        error = lg.metrics.relative_error(coef, model.coef_)
    return {"OnlineLasso": error, "MB kept": len(pickle.dumps(model)) / 1e6, "warns": bool(caught)}


def compare(case: Case, seed: int) -> dict[str, Any]:
    data = case.sample(seed)
    batch, ours = batch_error(*data), stream(*data, case.max_held)
    ratio = ours["OnlineLasso"] / batch if batch <= SUCCESS else ""
    return (
        vars(case)
        | {"max_held": f"{case.max_held // 10**6}M"}
        | {"batch": batch, "OnlineLasso": None, "ratio": ratio}
        | ours
    )


def digits(seed: int) -> Iterator[dict[str, Any]]:
    """Real features, of which very many matter a little: pixels and their products."""
    pixels, labels = load_digits(return_X_y=True)
    X = scale(PolynomialFeatures(2, include_bias=False).fit_transform(pixels))
    X, unseen, y, truth = train_test_split(X, 1.0 * (labels == 3), random_state=seed)
    batch = LassoCV(cv=3, eps=1e-2, tol=1e-3).fit(X, y)
    for name, model in (
        ("LassoCV", batch),
        ("OnlineLasso()", lg.OnlineLasso().fit(X, y)),
        ("OnlineLasso(LassoCV's alpha)", lg.OnlineLasso(batch.alpha_).fit(X, y)),
    ):
        error = np.sqrt(np.mean((model.predict(unseen) - truth) ** 2)) / truth.std()
        yield {"digits": name, "held-out error": error, "features": np.count_nonzero(model.coef_)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    seed = (start_benchmark(__doc__, extra=int).extra or [100])[0]
    records = [compare(case, seed) for case in CASES]
    print_table(records)
    ratios = np.array([record["ratio"] for record in records if record["ratio"] != ""])
    print(
        f"\nThe batch lasso succeeds in {len(ratios)} cases. Ratio: median "
        f"{np.median(ratios):.2f}, worst {ratios.max():.2f}, over 1.5 in {(ratios > 1.5).sum()}."
    )
    print_table(digits(seed))
