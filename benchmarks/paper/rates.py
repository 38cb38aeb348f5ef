"""How the squared error falls with the data, and how it grows with the dimension."""

import numpy as np

import latentgraph as lg
from benchmarks.common import print_table


def regression_errors(d: int, counts: list[int], seeds: int) -> np.ndarray:
    """The mean squared error of ``OnlineLasso``'s coefficients after each count of rows."""
    errors = np.zeros(len(counts))
    for seed in range(seeds):
        truth = lg.simulate.sparse_regression(d, n_nonzero=5, random_state=seed)
        model = lg.OnlineLasso()
        for k, more in enumerate(np.diff(counts, prepend=0)):
            errors[k] += np.sum((model.partial_fit(*truth.sample(more)).coef_ - truth.coef) ** 2)
    return errors / seeds


def decomposition_errors(p: int, counts: list[int], seeds: int) -> np.ndarray:
    """The mean squared error of the two parts after each count of matrices."""
    errors = np.zeros(len(counts))
    for seed in range(seeds):
        truth, model = lg.simulate.noisy_matrices(p, random_state=seed), lg.OnlineDecomposition()
        for k, more in enumerate(np.diff(counts, prepend=0)):
            model.partial_fit(truth.sample(more))
            errors[k] += np.sum((model.sparse_ - truth.sparse) ** 2)
            errors[k] += np.sum((model.low_rank_ - truth.low_rank) ** 2)
    return errors / seeds


def slope(counts: list[int], errors: np.ndarray) -> float:
    """The slope of the errors on a log-log scale, which theory puts at -1."""
    return float(np.polyfit(np.log(counts), np.log(errors), 1)[0])


def main() -> None:
    rows, matrices = [1000, 3000, 10_000, 30_000, 100_000], [30, 100, 300, 1000, 3000]
    print_table(
        {"estimator": name, "T": f"{counts[0]:,} to {counts[-1]:,}", "slope": slope(counts, errors)}
        for name, counts, errors in [
            ("OnlineLasso, d = 500", rows, regression_errors(500, rows, 10)),
            ("OnlineDecomposition, p = 100", matrices, decomposition_errors(100, matrices, 3)),
        ]
    )
    errors = {d: regression_errors(d, [3000], 12)[0] for d in (20, 200, 2000, 20_000)}
    print_table(
        {"d": d, "squared error at 3,000 rows": error, "over log d": error / np.log(d)}
        for d, error in errors.items()
    )
