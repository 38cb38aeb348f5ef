"""The bootstrap's speed, and how often its intervals hold the truth.

python -m benchmarks.bootstrap [speed] [coverage] [ranks] [--seed N]
"""

import time
import warnings

import numpy as np
from scipy.signal import lfilter

import latentgraph as lg
from benchmarks.common import Records, print_table, start_benchmark


def speed(rng: np.random.Generator) -> Records:
    """The seconds that 1,000 resamples take."""
    truth = lg.simulate.walk_summable("random", 25, random_state=rng)
    scales = lg.simulate.ratings(lg.simulate.inventory(5, 5, random_state=rng), random_state=rng)
    cases = [("Gaussian", truth, lg.SparseGGM()), ("ratings", scales, lg.SparseGGM(copula=True))]
    for name, source, model in cases:
        rows = source.sample(2500)
        model.fit(rows)  # to load the kernels
        start = time.perf_counter()
        lg.bootstrap(model, rows, 1000, rng, verbose=False)
        seconds = time.perf_counter() - start
        yield {"2,500 rows by 25 columns": name, "model": model, "seconds": seconds}


def coverage(rng: np.random.Generator, tables: int = 10) -> Records:
    """The share of the 95% intervals that hold the true value."""
    cases = [
        ("Gaussian", 2500, 0, lg.SparseGGM()),
        ("Gaussian", 250, 0, lg.SparseGGM()),
        ("AR(0.8)", 2500, 0.8, lg.SparseGGM(time_series=True)),
        ("AR(0.8)", 2500, 0.8, lg.SparseGGM()),
    ]
    for name, n, autocorrelation, model in cases:
        found: dict[str, list] = {}
        for _ in range(tables):
            truth = lg.simulate.walk_summable("random", 20, weight_range=(0.1, 1), random_state=rng)
            rows = lfilter([1], [1, -autocorrelation], truth.sample(n), axis=0)
            result = lg.bootstrap(model, rows, 200, rng, verbose=False)
            n_effective = n * (1 - autocorrelation**2) / (1 + autocorrelation**2)
            for title, values in covered(truth, result, n_effective).items():
                found.setdefault(title, []).extend(values)
        means = {title: np.mean(values) for title, values in found.items()}
        yield {"table": name, "rows": n, "model": model} | means


def covered(truth: lg.simulate.Model, result, n_effective: float) -> dict[str, np.ndarray]:
    """Whether each interval holds the truth. A faint edge has an expected z-score under 4."""
    root = np.sqrt(truth.precision.diagonal())
    partial = np.eye(len(root)) - truth.precision / np.outer(root, root)
    columns = ["partial_correlation", "lower", "upper", "frequency"]
    found = np.zeros((4, *partial.shape))
    found[:, result.edges["source"], result.edges["target"]] = result.edges[columns].T
    chosen, lower, upper, frequency = found
    holds = (lower <= partial) & (partial <= upper)
    real, absent = np.triu(partial != 0, 1), np.triu(partial == 0, 1)
    clear = np.abs(partial) * np.sqrt(n_effective) >= 4
    measures = {
        "strength": np.abs(partial).sum(axis=1),
        "expected_influence": partial.sum(axis=1),
        "predictability": 1 - 1 / (root**2 * truth.covariance.diagonal()),
    }
    table = result.centrality
    return {
        "true edges": holds[real],
        "clear": holds[real & clear],
        "faint": holds[real & ~clear],
        "faint, missed": holds[real & ~clear & (chosen == 0)],
        "absent pairs": holds[absent],
        "their frequency": frequency[absent],
    } | {
        name: (table[f"{name}_lower"] <= value + 1e-9) & (value - 1e-9 <= table[f"{name}_upper"])
        for name, value in measures.items()
    }


def ranks(rng: np.random.Generator) -> Records:
    """How often resamples of 1,000 rows by 20 columns have the true number of factors."""
    for rank in (0, 2):
        truth = lg.simulate.walk_summable("chain", 20, n_latent=rank, random_state=rng)
        found = lg.bootstrap(lg.LatentGGM(), truth.sample(1000), 50, rng, verbose=False).ranks
        yield {"true rank": rank, "resamples' ranks": found.round(2).to_dict()}


PARTS = {"speed": speed, "coverage": coverage, "ranks": ranks}

if __name__ == "__main__":
    arguments = start_benchmark(__doc__, PARTS, seed=2026)
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        print_table(PARTS[part](np.random.default_rng(arguments.seed)))
