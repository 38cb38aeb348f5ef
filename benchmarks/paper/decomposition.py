"""The decomposition table. Inexact ALM gets the mean of the matrices that REASON 2 streamed."""

import time
from collections.abc import Iterator

import numpy as np

import latentgraph as lg
from benchmarks.common import print_table
from benchmarks.paper.baselines import inexact_alm


def compare(p: int, variance: float, count: int) -> Iterator[dict[str, object]]:
    truth = lg.simulate.noisy_matrices(p, noise_variance=variance, random_state=0)
    place = {"p": p, "noise variance": variance, "matrices": count}

    def row(name: str, sparse: np.ndarray, low_rank: np.ndarray, seconds: float) -> dict:
        return place | {
            "method": name,
            "sum": lg.metrics.relative_error(truth.sparse + truth.low_rank, sparse + low_rank),
            "sparse": lg.metrics.relative_error(truth.sparse, sparse),
            "low rank": lg.metrics.relative_error(truth.low_rank, low_rank),
            "seconds": seconds,
        }

    model, mean, seconds = lg.OnlineDecomposition(), np.zeros((p, p)), 0.0
    for seen in range(1, count + 1):
        matrix = truth.sample(1)[0]
        mean += matrix / count
        start = time.perf_counter()
        model.partial_fit(matrix)
        rank = model.rank_ if seen == count else None
        seconds += time.perf_counter() - start
    yield row(
        f"OnlineDecomposition (rank {rank} of {truth.rank})",
        model.sparse_,
        model.low_rank_,
        seconds,
    )
    noise, start = np.sqrt(variance / count), time.perf_counter()
    parts = inexact_alm(mean, noise)
    yield row("inexact ALM", *parts, time.perf_counter() - start)
    if variance:
        yield place | {
            "method": "floor",
            "sparse": noise,
            "low rank": noise * np.sqrt(2 * p - truth.rank),
        }


def main() -> None:
    lg.OnlineDecomposition().fit(lg.simulate.noisy_matrices(40).sample(50))  # compile
    printed = [
        {"p": 2000, "method": name, "sum": total, "sparse": sparse, "low rank": low, "seconds": 150}
        for name, total, sparse, low in [
            ("the paper's REASON 2", 5.55e-5, 1.5e-4, 3.25e-4),
            ("the paper's inexact ALM", 8.76e-9, 0.12, 0.27),
        ]
    ]
    print_table(
        [*compare(2000, 0.0, 1), *compare(2000, 0.01, 300), *compare(300, 0.01, 300), *printed]
    )
