"""The decomposition table. Inexact ALM gets the mean of the matrices that REASON 2 streamed."""

import time
from collections.abc import Iterator

import numpy as np

import latentgraph as lg
from benchmarks.common import print_table, timed
from benchmarks.paper.baselines import inexact_alm
from latentgraph.metrics import relative_error

#: The paper's errors after 150 seconds: in the sum, the sparse part and the low-rank part.
PAPER = {"REASON 2": (5.55e-5, 1.5e-4, 3.25e-4), "inexact ALM": (8.76e-9, 0.12, 0.27)}


def streamed(truth: lg.simulate.NoisyMatrices, count: int) -> tuple[float, object, np.ndarray]:
    """The seconds spent in the model, the model, and the mean of the matrices."""
    model, mean, seconds = lg.OnlineDecomposition(), np.zeros(truth.sparse.shape), 0.0
    for _ in range(count):
        matrix = truth.sample(1)[0]
        mean += matrix
        seconds += timed(lambda matrix=matrix: model.partial_fit(matrix), budget=0)[0]
    start = time.perf_counter()
    assert model.rank_ == truth.rank
    return seconds + time.perf_counter() - start, model, mean / count


def compare(p: int, variance: float, count: int) -> Iterator[dict[str, object]]:
    """The errors and times of both methods on ``count`` noisy p x p matrices."""
    truth = lg.simulate.noisy_matrices(p, noise_variance=variance, random_state=0)
    case = {"p": p, "noise variance": variance, "matrices": count}
    noise = np.sqrt(variance / count)

    def row(name: str, sparse: np.ndarray, low_rank: np.ndarray, seconds: float) -> dict:
        return case | {
            "method": name,
            "sum": relative_error(truth.sparse + truth.low_rank, sparse + low_rank),
            "sparse": relative_error(truth.sparse, sparse),
            "low rank": relative_error(truth.low_rank, low_rank),
            "seconds": seconds,
        }

    # Speed is compared on the case without noise, by each method's best of several runs.
    runs = (streamed(truth, count) for _ in range(1 if variance else 5))
    seconds, model, mean = min(runs, key=lambda run: run[0])
    yield row("OnlineDecomposition", model.sparse_, model.low_rank_, seconds)
    seconds, parts = timed(lambda: inexact_alm(mean, noise), budget=0 if variance else 20)
    yield row("inexact ALM", *parts, seconds)
    if variance:
        low_rank = noise * np.sqrt(2 * p - truth.rank)
        yield case | {"method": "floor", "sparse": noise, "low rank": low_rank}


def main() -> None:
    lg.OnlineDecomposition().fit(lg.simulate.noisy_matrices(40).sample(50))  # compile
    rows = [*compare(2000, 0.0, 1), *compare(2000, 0.01, 300), *compare(300, 0.01, 300)]
    for name, errors in PAPER.items():
        printed = dict(zip(("sum", "sparse", "low rank"), errors, strict=True))
        rows.append({"p": 2000, "method": f"the paper's {name}", **printed, "seconds": 150})
    print_table(rows)
