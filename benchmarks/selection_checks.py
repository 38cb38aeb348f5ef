"""What the defaults and the edge tests achieve, on simulated and real data.

python -m benchmarks.selection_checks [--seed N] [PART...]

Seeds below 10 were used in development, so measure on others.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn import datasets

import latentgraph as lg
from benchmarks import tuned_peers
from benchmarks.common import DATASETS, Records, print_table, start_benchmark, stocks
from benchmarks.known_graphs import FAMILIES, Case, latent_cases


def autoregressive(rows: np.ndarray, coefficient: float) -> np.ndarray:
    """Make each column an AR(1) series of the same covariance, and drop 100 rows of burn-in."""
    return lfilter([np.sqrt(1 - coefficient**2)], [1, -coefficient], rows, axis=0)[100:]


def ranks(seed: int) -> Records:
    """How often the selected rank is the true one, for default and for weak factors."""
    for name, strength, step in (("default", 0.25, 1), ("weak", 0.08, 3)):
        results = []
        for case in latent_cases(seed, strength)[::step]:
            truth = case.truth()
            model = lg.LatentGGM().fit(truth.sample(case.n))
            f1 = lg.metrics.edge_f1(truth.graph, model.sparse_)
            results.append((f"{case.p}, {case.n}", model.rank_ == case.rank, f1))
        frame = pd.DataFrame(results, columns=["size", "right", "f1"])
        for size, part in [("all", frame), *frame.groupby("size", sort=False)]:
            yield {"factors": name, "p, n": size, "problems": len(part)} | {
                "true rank": part.right.mean(),
                "F1": part.f1.mean(),
            }


def independent(seed: int) -> Records:
    """The number of false edges among 50 independent columns."""
    rng = np.random.default_rng(seed)
    for coefficient in (0, 0.9):
        model = lg.SparseGGM(time_series=coefficient > 0)
        tables = (autoregressive(rng.standard_normal((5100, 50)), coefficient) for _ in range(100))
        sizes = [len(model.fit(table).edges()) for table in tables]
        yield {"autocorrelation": coefficient, "mean edges": np.mean(sizes), "most": max(sizes)}


def gaps(seed: int) -> Records:
    """The edge F1 when a fifth of the cells are missing."""
    rng, scores = np.random.default_rng(seed), []
    for k, family in enumerate(FAMILIES):
        truth = Case(family, "strong", 40, 10_000, 1000 * seed + k).truth()
        rows = truth.sample(10_000)
        rows[rng.random(rows.shape) < 0.2] = np.nan
        scores.append(lg.metrics.edge_f1(truth.graph, lg.SparseGGM().fit(rows).precision_))
    yield {"missing": "20%", "mean F1": np.mean(scores), "least": min(scores)}


def edge_tests(seed: int) -> Records:
    """The tests' false discovery rate, coverage, and power for edges of five standard errors."""
    rng = np.random.default_rng(seed)
    for p, n, rank, kind in [
        (30, 1000, 0, ""),
        (100, 300, 0, ""),
        (200, 150, 0, ""),
        (30, 1000, 2, ""),
        (100, 1000, 3, ""),
        (200, 150, 2, ""),
        (40, 2000, 0, "20% missing"),
        (40, 5000, 0, "AR(1), 0.7"),
    ]:
        false_shares, clear_found, covered, on_edges = [], [], [], []
        for k, family in enumerate(FAMILIES * (2 if p > 50 else 8)):
            truth = Case(family, "strong", p, n, 1000 * seed + k, rank).truth()
            rows, series = truth.sample(n + 100), kind.startswith("AR")
            rows = autoregressive(rows, 0.7 * series)
            if "missing" in kind:
                rows[rng.random(rows.shape) < 0.2] = np.nan
            model = lg.LatentGGM(rank=rank, time_series=series).fit(rows)
            tests, scale = model.edge_tests(), np.sqrt(truth.sparse.diagonal())
            true = (-truth.sparse / np.outer(scale, scale))[tests.source, tests.target]
            found = tests.q_value.to_numpy() <= 0.1
            inside = ((tests.ci_low <= true) & (true <= tests.ci_high)).to_numpy()
            false_shares.append((found & (true == 0)).sum() / max(found.sum(), 1))
            clear_found.extend(found[np.abs(true) * np.sqrt(model.n_effective_) >= 5])
            covered.append(inside.mean())
            on_edges.extend(inside[true != 0])
        yield {"p": p, "n": n, "factors": rank, "rows": kind or "complete"} | {
            "FDR at 0.1": np.mean(false_shares),
            "power": np.mean(clear_found),
            "coverage": np.mean(covered),
            "on edges": np.mean(on_edges),
        }


def real_tables() -> dict[str, np.ndarray]:
    tables = {
        "Sachs, logs": np.log(pd.read_csv(DATASETS / "sachs.csv")),
        "fMRI": pd.read_csv(DATASETS / "fmri.csv"),
        "wine": datasets.load_wine().data,
        "breast cancer": datasets.load_breast_cancer().data,
        "diabetes": datasets.load_diabetes().data,
    }
    if found := stocks():
        tables["60 stocks"] = clipped(found[0]).iloc[:, :60]
    return {name: np.asarray(table) for name, table in tables.items()}


def held_out(seed: int) -> Records:
    """Mean log-likelihood of a random 30% of the rows, on the training scale, over three splits."""
    rng = np.random.default_rng(seed)
    for name, table in real_tables().items():
        splits = []
        for _ in range(3):
            train, test = np.split(rng.permutation(table), [int(0.7 * len(table))])
            train, test = (
                (part - train.mean(axis=0)) / train.std(axis=0) for part in (train, test)
            )
            precisions = {
                '"cv"': lg.SparseGGM("cv").fit(train).precision_,
                '"auto"': lg.SparseGGM().fit(train).precision_,
                "GraphicalLassoCV": tuned_peers.attempt(tuned_peers.scikit_learn, train).precision,
            }
            splits.append({key: _likelihood(value, test) for key, value in precisions.items()})
        means = pd.DataFrame(splits).mean(skipna=False)
        yield {"data": name} | {key: f"{value:.3f}" for key, value in means.items()}


def _likelihood(precision: np.ndarray | None, rows: np.ndarray) -> float:
    if precision is None:
        return np.nan
    volume = np.linalg.slogdet(precision / (2 * np.pi))[1]
    return (volume - (rows @ precision * rows).sum(axis=1).mean()) / 2


def clipped(returns: pd.DataFrame) -> pd.DataFrame:
    """Winsorise each column at its 0.5% and 99.5% quantiles."""
    return returns.clip(returns.quantile(0.005), returns.quantile(0.995), axis=1)


def real_ranks(seed: int) -> Records:
    """The rank and the number of edges that the defaults select on real tables."""
    for name, table in real_tables().items():
        model = lg.LatentGGM(time_series=name == "fMRI").fit(table)
        yield {"data": name, "p": table.shape[1], "rank": model.rank_, "edges": len(model.edges())}


def sectors(seed: int) -> Records:
    """The share of the edges between stocks that lie within a sector."""
    if found := stocks():
        returns, sector = found
        for model in (lg.SparseGGM(), lg.LatentGGM()):
            edges = model.fit(clipped(returns)).edges()
            within = (edges.source.map(sector) == edges.target.map(sector)).mean()
            rank = getattr(model, "rank_", 0)
            yield {"model": model, "rank": rank, "edges": len(edges), "in one sector": within}


PARTS = {
    part.__name__: part
    for part in (ranks, independent, gaps, edge_tests, held_out, real_ranks, sectors)
}

if __name__ == "__main__":
    arguments = start_benchmark(__doc__, PARTS, seed=10)
    warnings.simplefilter("ignore", UserWarning)
    for part in arguments.parts:
        print_table(PARTS[part](arguments.seed))
