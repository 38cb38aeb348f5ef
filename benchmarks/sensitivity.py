"""What each tuned constant of selection buys: move it by a quarter either way, and fit again.

python -m benchmarks.sensitivity [--seed N] [CONSTANT ...]

A constant is tried only on the problems whose fit reads it. Each cell has the change for the lower
value, then for the higher. Times are CPU times of single runs, so a tenth either way is noise.
"""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import latentgraph as lg
from benchmarks.common import print_table, start_benchmark
from benchmarks.known_graphs import Case
from latentgraph import metrics
from latentgraph.selection.tuning import TUNING, Tuning

SPARSE = [
    ("chain", "strong", 10, 30),
    ("grid", "faint", 40, 400),
    ("random", "mixed", 40, 120),
    ("hub", "strong", 60, 600),
    ("scale_free", "faint", 80, 80),
    ("block", "mixed", 40, 4000),
    ("bayesian", "strong", 80, 240),
    ("bayesian", "mixed", 40, 40),
    ("grid", "strong", 80, 60),
]
#: These also have a rank and the factors' strength.
LATENT = [
    (("chain", "strong", 30, 600), (2, 0.25)),
    (("hub", "strong", 30, 2000), (0, 0.25)),
    (("random", "strong", 40, 200), (3, 0.25)),
    (("bayesian", "strong", 30, 50_000), (2, 1.0)),
    (("grid", "strong", 24, 1_000_000), (1, 0.25)),
    (("chain", "strong", 30, 45), (2, 2.0)),
    (("scale_free", "strong", 150, 1500), (2, 1.0)),
]


@dataclass(frozen=True)
class Trial:
    """A table, its true model, and the estimator to fit."""

    model: lg.SparseGGM | lg.LatentGGM
    table: np.ndarray | lg.Moments
    truth: lg.simulate.Model

    def run(self) -> np.ndarray:
        """F1, Kullback-Leibler loss, rank and CPU seconds."""
        start = time.process_time()
        self.model.fit(self.table)
        seconds = time.process_time() - start
        latent = isinstance(self.model, lg.LatentGGM)
        edges = (self.model.sparse_ if latent else self.model.precision_) != 0
        f1 = metrics.edge_f1(self.truth.graph, edges)
        loss = metrics.kl_divergence(self.truth.precision, self.model.precision_)
        return np.array([f1, loss, self.model.rank_ if latent else 0, seconds])

    def constants(self) -> set[str]:
        """The names of the constants that this fit reads."""
        read = set()

        def noting(record: Tuning, name: str) -> object:
            read.add(name)
            return object.__getattribute__(record, name)

        with mock.patch.object(Tuning, "__getattribute__", noting):
            self.run()
        return read


def trials(seed: int) -> Iterator[Trial]:
    """Sparse graphs, some with heavy tails or cross-validated; then graphs beneath factors."""
    rng = np.random.default_rng(seed)
    for k, shape in enumerate(SPARSE * 4):  # quick to fit, so each is drawn four times
        case = Case(*shape, seed=1000 * seed + k)
        truth = case.truth()
        rows = truth.sample(case.n)
        yield Trial(lg.SparseGGM(), rows, truth)
        if k % 2:
            freedom = 5 + k % 7
            scale = np.sqrt(rng.chisquare(freedom, (case.n, 1)) / (freedom - 2))
            yield Trial(lg.SparseGGM(), rows / scale, truth)
        if k < 5:
            yield Trial(lg.SparseGGM("cv"), rows, truth)
    for k, (shape, factors) in enumerate(LATENT):
        case = Case(*shape, 1000 * seed + k, *factors)
        truth = case.truth()
        moments = lg.Moments.from_covariance(np.cov(truth.sample(case.n).T), case.n)
        yield Trial(lg.LatentGGM(), moments, truth)


@contextmanager
def moved(name: str, direction: int) -> Iterator[None]:
    """Move a constant by a quarter, and a whole number by at least 1."""
    value = getattr(TUNING, name)
    step = max(round(value / 4), 1) if type(value) is int else value / 4
    object.__setattr__(TUNING, name, value + direction * step)
    try:
        yield
    finally:
        object.__setattr__(TUNING, name, value)


def changes(before: np.ndarray, after: np.ndarray) -> dict[str, str]:
    """Summarise two tables that have a row of ``Trial.run`` for each problem."""
    f1 = after[:, 0] - before[:, 0]
    return {
        "mean F1": f"{f1.mean():+.3f}",
        "largest F1": f"{f1[np.abs(f1).argmax()]:+.3f}",
        "KL loss": f"{(after[:, 1] / before[:, 1]).mean() - 1:+.1%}",
        "ranks changed": str(np.count_nonzero(after[:, 2] != before[:, 2])),
        "time": f"{after[:, 3].sum() / before[:, 3].sum() - 1:+.0%}",
    }


def main() -> None:
    arguments = start_benchmark(__doc__, [field.name for field in fields(Tuning)], seed=10)
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    problems = list(trials(arguments.seed))
    reads = [trial.constants() for trial in problems]  # which also compiles the kernels
    baseline = np.array([trial.run() for trial in problems])
    rows = []
    for name in arguments.parts:
        reached = [k for k, read in enumerate(reads) if name in read]
        row = {"constant": name, "value": str(getattr(TUNING, name)), "problems": len(reached)}
        if reached:
            sides = []
            for direction in (-1, 1):
                with moved(name, direction):
                    after = np.array([problems[k].run() for k in reached])
                sides.append(changes(baseline[reached], after))
            row |= {key: f"{sides[0][key]} / {sides[1][key]}" for key in sides[0]}
        rows.append(row)
    print_table(rows)
    print(f"\n{time.process_time():.0f} CPU-seconds")


if __name__ == "__main__":
    main()
