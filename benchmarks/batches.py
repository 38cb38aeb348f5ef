"""Batches with no label: the graph within them, and whether steps are found where there are none.

python -m benchmarks.batches [graphs] [none] [sachs]
"""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import latentgraph as lg
from benchmarks import faults, series
from benchmarks.common import print_table, start_benchmark
from benchmarks.faults import f1, gaussian, streamed

SEEDS, ROWS = range(2000, 2002), 3000
#: For each design: the mean length of a batch, the standard deviation of its shifts, the share of
#: the columns that shift, what then happens to the table, and the settings that this needs.
DESIGNS = {
    "batches of 600 rows": (600, 1.5, 1.0, None, {}),
    "of 100": (100, 1.5, 1.0, None, {}),
    "of 25": (25, 1.5, 1.0, None, {}),
    "faint shifts": (200, 0.4, 1.0, None, {}),
    "huge shifts": (200, 20.0, 1.0, None, {}),
    "a fifth of the columns": (200, 1.5, 0.2, None, {}),
    "lognormal": (200, 1.0, 1.0, faults.lognormal, {"copula": True}),
    "wild cells": (200, 1.0, 1.0, faults.wild_cells, {"robust": True}),
    "missing values": (200, 1.5, 1.0, faults.random_gaps, {}),
}
#: Tables without steps, each made from independent Gaussian rows.
WITHOUT_STEPS = {
    "independent": lambda X, rng: X,
    "AR(1), 0.5": lambda X, rng: series._autoregressive([1, -0.5], *X.shape, rng),
    "AR(1), 0.95": lambda X, rng: series._autoregressive([1, -0.95], *X.shape, rng),
    "slow AR(1) plus noise": lambda X, rng: series.slow_with_noise(*X.shape, rng),
    "shared volatility": lambda X, rng: series.shared_volatility(*X.shape, rng),
    "random walks": series.random_walks,
    "smooth trend": series.trend,
    "daily cycle": series.daily_cycle,
    "heavy tails": faults.heavy_tails,
    "wild cells": faults.wild_cells,
    "sorted by a column": lambda X, rng: X[X[:, 1].argsort()],
    "sorted by a rating": lambda X, rng: (R := faults.ratings(X, rng))[R[:, 1].argsort()],
}


def shifted(X, length, size, share, rng):
    """Shift the means in batches of unequal lengths. Return the rows and each one's batch."""
    lengths = np.maximum(rng.exponential(length, len(X)).astype(int), 5)
    batch = np.searchsorted(lengths.cumsum(), np.arange(len(X)), "right")
    moves = rng.permutation(X.shape[1]) < share * X.shape[1]
    return X + (size * moves * rng.standard_normal((batch[-1] + 1, X.shape[1])))[batch], batch


def graphs() -> None:
    """Print the edge F1 with no adjustment, with the steps, and with the batches' true labels."""
    table = []
    for name, (length, size, share, spoil, settings) in DESIGNS.items():
        scores = []
        for seed, family in product(SEEDS, ("chain 0.8", "random", "hub")):
            rng, truth = np.random.default_rng(seed), faults.family(family, seed)
            X, batch = shifted(gaussian(truth, ROWS, rng), length, size, share, rng)
            X = spoil(X, rng) if spoil else X
            labelled = pd.DataFrame(X).assign(batch=batch.astype(str))
            models = (
                streamed(X, **settings),
                streamed(X, trend="steps", **settings),
                streamed(labelled, covariates="batch", **settings),
            )
            scores.append([*(f1(truth, model) for model in models), finds_steps(X)])
        columns = ("F1, plain", 'trend="steps"', "true labels", "share diagnosed")
        table.append({"design": name} | dict(zip(columns, np.mean(scores, axis=0), strict=True)))
    print_table(table)


def finds_steps(X: np.ndarray) -> bool:
    return lg.diagnose(X).settings.get("trend") == "steps"


def none() -> None:
    """Print how many tables without steps are said to have some."""
    sizes, table = list(product(SEEDS, (150, 1000, 10_000), (4, 30))), []
    for name, make in WITHOUT_STEPS.items():
        found = 0
        for seed, n, p in sizes:
            rng = np.random.default_rng([seed, n, p])
            found += finds_steps(make(gaussian(faults.chain(p, 0.6), n, rng), rng))
        table.append({"rows": name, "tables": len(sizes), "said to have steps": found})
    print_table(table)


def sachs() -> None:
    """Print the edges of Sachs's nine conditions, and how many of them the consensus has."""
    folder = Path(__file__).parents[1] / "datasets"
    cells = pd.read_csv(folder / "sachs.csv")
    consensus = set(map(frozenset, pd.read_csv(folder / "sachs_consensus.csv").to_numpy()))
    table = []
    for settings in ({"copula": True}, {"copula": True, "trend": "steps"}):
        edges = set(map(frozenset, lg.SparseGGM(**settings).fit(cells).to_networkx().edges))
        table.append({"settings": settings, "edges": len(edges), "true": len(edges & consensus)})
    print_table(table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lg.DataWarning)
    for part in start_benchmark(__doc__, ["graphs", "none", "sachs"]).parts:
        globals()[part]()
