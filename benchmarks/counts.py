"""Counts of unequal depth: the graph of the amounts, false edges, alarms and the diagnosis.

python -m benchmarks.counts [graphs] [independent] [recognition]
"""

import warnings

import networkx as nx
import numpy as np

import latentgraph as lg
from benchmarks.common import print_table, start_benchmark
from benchmarks.faults import f1

SEEDS = range(4000, 4005)


def taxa(graph, p: int, depth: float, unevenness: float, seed: int, **options):
    """A model of log amounts, and the model of their counts."""
    amounts = lg.simulate.walk_summable(graph, p, random_state=seed)
    return amounts, lg.simulate.counts(
        amounts, depth, unevenness=unevenness, random_state=seed, **options
    )


def means(design: dict, columns: tuple[str, ...], scores: list) -> dict:
    """A line of a table: the design, and the mean of each score over the seeds."""
    return design | dict(zip(columns, np.mean(scores, axis=0), strict=True))


def graphs() -> None:
    """Print the edge F1 of the copula and of log-ratios, and that of a fit to true amounts."""
    table = []
    for graph, p, n, depth, unevenness in (
        ("chain", 10, 1000, 50_000, 1),
        ("random", 20, 300, 50_000, 1),
        ("hub", 30, 1000, 50_000, 1),
        ("random", 60, 300, 100_000, 1),
        ("random", 100, 1000, 2500, 1.5),
        ("chain", 100, 1000, 2500, 1.5),
        ("random", 100, 300, 1000, 1.5),
    ):
        scores = []
        for seed in SEEDS:
            amounts, counted = taxa(graph, p, depth, unevenness, seed)
            X = counted.sample(n)
            fits = (
                lg.SparseGGM(copula=True).fit(X),
                lg.SparseGGM(prepare="clr").fit(X),
                lg.SparseGGM().fit(amounts.sample(n)),
            )
            scores.append([np.mean(X == 0), *(f1(amounts.sparse, fit) for fit in fits)])
        design = {"graph": graph, "p": p, "n": n}
        table.append(means(design, ("zeros", "copula", "clr", "amounts"), scores))
    print_table(table)


def independent() -> None:
    """Print the false edges among independent taxa, and the shares of false tests and alarms."""
    table = []
    for p, n, depth, unevenness in (
        (20, 300, 50_000, 1),
        (60, 1000, 100_000, 1),
        (100, 1000, 2500, 1.5),
        (100, 500, 500, 2.5),
    ):
        scores = []
        for seed in SEEDS:
            counted = taxa(nx.empty_graph(p), p, depth, unevenness, seed)[1]
            X = counted.sample(n)
            model, ranks = lg.SparseGGM(prepare="clr").fit(X), lg.SparseGGM(copula=True).fit(X)
            tests = np.mean(model.edge_tests()["p_value"] < 0.05)
            alarms = model.anomalies(counted.sample(2000), 0.01)["alarm"].mean()
            scores.append([np.mean(X == 0), len(ranks.edges()), len(model.edges()), tests, alarms])
        columns = ("zeros", "copula's edges", "clr's edges", "p < 0.05", "alarms at 0.01")
        table.append(means({"p": p, "n": n}, columns, scores))
    print_table(table)


def recognition() -> None:
    """Print how often the diagnosis calls for log-ratios, in tables of 300 rows."""

    def counts(seed, p=30, depth=20_000, unevenness=1.0, **options):
        return taxa("random", p, depth, unevenness, seed, **options)[1].sample(300)

    def latent(seed, graph="random", p=30, **options):
        return lg.simulate.walk_summable(graph, p, random_state=seed, **options).sample(300)

    def events(seed, **options):
        return np.random.default_rng(seed).poisson(30 * np.exp(latent(seed, **options) / 2))

    def ratings(seed, levels):
        scale = lg.simulate.inventory(1, 20, random_state=seed)
        return lg.simulate.ratings(scale, levels, random_state=seed).sample(300)

    tables = {
        "counts": counts,
        "counts of 12 taxa": lambda seed: counts(seed, 12),
        "sparse counts": lambda seed: counts(seed, 100, 500, 2.5),
        "counts of nearly equal depth": lambda seed: counts(seed, depth_spread=0.3),
        "counts of equal depth": lambda seed: counts(seed, depth_spread=0),
        "rounded percentages": lambda s: (100 * (X := counts(s)) / X.sum(1)[:, None]).round(2),
        "events": events,
        "events on a chain": lambda seed: events(seed, graph="chain", p=12, attractive=True),
        "events that all go together": lambda seed: events(seed, attractive=True),
        "five-point ratings": lambda seed: ratings(seed, 5),
        "sliders": lambda seed: ratings(seed, 100),
    }
    print_table(
        [
            {
                "table": name,
                "clr": np.mean(["prepare" in lg.diagnose(f(s)).settings for s in SEEDS]),
            }
            for name, f in tables.items()
        ]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in start_benchmark(__doc__, ["graphs", "independent", "recognition"]).parts:
        globals()[part]()
