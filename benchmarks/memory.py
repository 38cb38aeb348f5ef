"""``halflife="auto"`` against fixed half-lives: graphs over time, changes, real tables and speed.

python -m benchmarks.memory [graphs] [wide] [changes] [steady] [real] [speed] [--seed N]
"""

import time
import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.signal import lfilter

import latentgraph as lg
from benchmarks.common import DATASETS, Records, print_table, start_benchmark, stocks

HALFLIVES = (125, 250, 500, 1000, 2000, 4000, None)
FAMILIES = ("chain", "grid", "random", "hub", "scale_free")
#: A stream's length, and the rows for which its model stays the same during a drift.
N_ROWS, PIECE_ROWS = 12_000, 200
#: The rows from one graph to the next, whether the stream drifts from one to the other, and the
#: fixed half-lives that come into question.
STREAMS = {
    "steady": (N_ROWS, False, (None,)),
    "slow drift": (12_000, True, (1000, 2000, 4000)),
    "fast drift": (4000, True, (250, 500, 1000)),
    "sudden": (3000, False, (125, 250, 500)),
    "sudden, fainter edges": (3000, False, (125, 250, 500)),
}
#: The spectral radius of the partial correlations, for ordinary edges and for fainter ones.
RADIUS, FAINT_RADIUS = 0.9, 0.6


def shuffled_graph(
    family: str, p: int, rng: np.random.Generator, radius: float = RADIUS
) -> np.ndarray:
    """A sparse precision matrix, with its nodes in random order so that no two are alike."""
    order = rng.permutation(p)
    model = lg.simulate.walk_summable(family, p, spectral_radius=radius, random_state=rng)
    return model.sparse[np.ix_(order, order)]


def draw(precision: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_normal((len(precision), n))
    return np.ascontiguousarray(solve_triangular(np.linalg.cholesky(precision).T, noise).T)


def stream(
    kind: str, family: str, p: int, rng: np.random.Generator
) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """The rows, and the function that gives the precision matrix at a row."""
    period, drifts, _ = STREAMS[kind]
    radius = FAINT_RADIUS if "fainter" in kind else RADIUS
    graphs = [shuffled_graph(family, p, rng, radius) for _ in range(N_ROWS // period + 1)]

    def precision(row: int) -> np.ndarray:
        k, share = row // period, drifts * (row % period // PIECE_ROWS) * PIECE_ROWS / period
        return (1 - share) * graphs[k] + share * graphs[k + 1]

    pieces = [draw(precision(at), PIECE_ROWS, rng) for at in range(0, N_ROWS, PIECE_ROWS)]
    return np.vstack(pieces), precision


def mean_f1(rows: np.ndarray, precision: Callable, halflife: object, n_points: int) -> float:
    """The mean edge F1 at evenly spaced points of the stream.

    Their number is odd, so they are also evenly spaced in the time since a sudden change.
    """
    ends = ((np.arange(n_points) + 0.5) * N_ROWS / n_points).astype(int)
    model, scores = lg.SparseGGM(halflife=halflife), []
    for start, end in pairwise([0, *ends]):
        model.partial_fit(rows[start:end])
        scores.append(lg.metrics.edge_f1(precision(end - 1), model.precision_))
    return float(np.mean(scores))


def compared(cases: list[tuple[str, int]], n_points: int, seed: int) -> Records:
    """For each stream, the mean F1 of "auto", and that of the fixed half-life which did best."""
    for kind, (family, p) in product(STREAMS, cases):
        rows, precision = stream(kind, family, p, np.random.default_rng([seed, p, len(family)]))
        fixed = {h: mean_f1(rows, precision, h, n_points) for h in STREAMS[kind][2]}
        best, own = max(fixed, key=fixed.__getitem__), mean_f1(rows, precision, "auto", n_points)
        figures = {"auto": own, "best fixed": fixed[best], "its half-life": best}
        yield (
            {"stream": kind, "graph": family, "p": p}
            | figures
            | {"lead": f"{own - fixed[best]:+.3f}"}
        )


def graphs(seed: int) -> Records:
    return compared([*product(FAMILIES, [20]), ("random", 100), ("hub", 100)], 21, seed)


def wide(seed: int) -> Records:
    return compared([("random", 400)], 13, seed)


def autoregressive(rows: np.ndarray, persistence: float) -> np.ndarray:
    return lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], rows, axis=0)


def changed_streams(family: str, p: int, rng: np.random.Generator) -> Iterator[tuple]:
    """For each kind of change: its name, the rows, and the row at which it comes."""
    at = int(rng.integers(1000, 3000))
    n, is_after = at + 1500, np.arange(at + 1500)[:, None] >= at
    old, new = (draw(shuffled_graph(family, p, rng), n, rng) for _ in range(2))
    rewired, order = np.where(is_after, new, old), np.arange(p)
    order[: p // 5] = np.roll(order[: p // 5], 1)
    factors = rng.standard_normal((n, 3))
    common, other = (factors @ rng.standard_normal((3, p)) / 2 for _ in range(2))
    streams = {
        "a new graph": rewired,
        "a fifth of the nodes rewired": np.where(is_after, old[:, order], old),
        "a new graph under 3 factors": rewired + common,
        "a new graph, AR(0.8)": autoregressive(rewired, 0.8),
        "a new graph, t(3)": rewired / np.sqrt(rng.chisquare(3, (n, 1))),
        "new loadings": old + np.where(is_after, other, common),
        "one level, by 3 sd": old + 3 * old.std(axis=0) * is_after * (np.arange(p) == 0),
        "edges where there were none": np.where(
            is_after, old / old.std(axis=0), rng.standard_normal((n, p))
        ),
    }
    return ((name, rows, at) for name, rows in streams.items())


def changes(seed: int) -> Records:
    """How many changes are listed exactly once and within 150 rows, and how soon."""
    found = []
    for family, p in product(FAMILIES, (20, 100, 400)):
        for name, rows, at in changed_streams(
            family, p, np.random.default_rng([seed, p, len(family)])
        ):
            model, end = lg.SparseGGM(halflife="auto").partial_fit(rows[:at]), at
            while end < len(rows) and model.changes().empty:
                model.partial_fit(rows[end : (end := end + 24)])
            errors = (model.partial_fit(rows[end:]).changes()["row"] - at).abs()
            is_right = len(errors) == 1 and errors.max() <= 150
            found.append((name, is_right, errors.empty, errors.max(), end - at))
    table = pd.DataFrame(found, columns=["change", "right", "missed", "error", "delay"])
    for name, own in table.groupby("change", sort=False):
        right = own[own["right"]]
        yield {
            "change": name,
            "dated once, within 150 rows": f"{len(right)} of {len(own)}",
            "not listed": int(own["missed"].sum()),
            "median error": right["error"].median(),
            "median delay": right["delay"].median(),
        }


def steady(seed: int) -> Records:
    """The false changes in steady streams, and the share of the rows that these keep."""
    n, rng = 50_000, np.random.default_rng(seed)

    def slow(width: int, persistence: float) -> np.ndarray:
        return autoregressive(rng.standard_normal((n, width)), persistence)

    def factors(rows: np.ndarray, persistence: float) -> np.ndarray:
        return rows + slow(2, persistence) @ rng.standard_normal((2, rows.shape[1]))

    kinds: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "independent": lambda x: x,
        "2 factors": lambda x: factors(x, 0),
        "AR(0.9)": lambda x: autoregressive(x, 0.9),
        "AR(0.99)": lambda x: autoregressive(x, 0.99),
        "AR(0.9) twice": lambda x: autoregressive(autoregressive(x, 0.9), 0.9),
        "t(3) rows": lambda x: x / np.sqrt(rng.chisquare(3, (n, 1))),
        "t(2) cells": lambda x: x / np.sqrt(rng.chisquare(2, x.shape)),
        "clustered volatility": lambda x: x * np.exp(slow(1, 0.98) / 2),
        "a wild row in 1,000": lambda x: x * np.where(rng.random((n, 1)) < 1e-3, 1e6, 1),
        "2 factors, AR(0.99)": lambda x: factors(x, 0.99),
    }
    cases = [*product(FAMILIES[::2], [20]), ("grid", 50), ("hub", 100), ("random", 400)]
    tables = [draw(shuffled_graph(family, p, rng), n, rng) for family, p in cases]
    for name, spoil in kinds.items():
        count, kept = 0, []
        for rows in tables:
            model = lg.SparseGGM(halflife="auto").partial_fit(spoil(rows))
            count += len(model.changes())
            kept.append(model._moments._sums.n_effective / n)
        figures = {"false changes": count, "median share kept": float(np.median(kept))}
        yield {"rows": name, "in all": n * len(tables)} | figures


def real(seed: int) -> Records:
    """The mean log-likelihood of the 50 rows after each of 20 points, under each memory."""
    weather = pd.read_csv(DATASETS / "weather.csv").iloc[:, 1:]
    weather = weather.filter(regex="temp|dewp|humid|speed|pressure").interpolate().dropna()
    tables = {"weather": (weather, {}), "weather, lags=1": (weather, {"lags": 1})}
    if (data := stocks()) is not None:
        some = data[0].sample(60, axis=1, random_state=seed)
        # The prices are not adjusted for splits, whose returns would swamp any log-likelihood.
        tables["60 stocks"] = (some.mask(some.abs() > 0.25, 0), {})
    for name, (table, settings) in tables.items():
        rows, figures = ((table - table.mean()) / table.std()).to_numpy(), {}
        ends = np.linspace(300, len(rows) - 50, 20).astype(int)
        for halflife in ("auto", *HALFLIVES):
            model, scores = lg.SparseGGM(halflife=halflife, **settings), []
            for start, end in pairwise([0, *ends]):
                scores.append(model.partial_fit(rows[start:end]).score(rows[end : end + 50]))
            figures[str(halflife)] = f"{np.mean(scores):.2f}"
        yield {"table": name} | figures


def speed(seed: int) -> Records:
    """The rate at which a steady stream is taken in, as a share of that without a half-life."""
    for p in (20, 100, 400):
        rows = lg.simulate.walk_summable("random", p, random_state=seed).sample(20_000)
        record: dict[str, object] = {"p": p}
        for size in (1, 100, 1000, 20_000):
            models = [lg.SparseGGM(halflife=h).partial_fit(rows[:3000]) for h in (None, "auto")]
            times = np.zeros((5, 2))
            for turn, k in product(range(5), range(2)):
                start = time.process_time()
                for at in range(0, min(len(rows), 2304 * size), size):
                    models[k].partial_fit(rows[at : at + size])
                times[turn, k] = time.process_time() - start
            record[f"chunks of {size:,}"] = f"{np.median(times[:, 0] / times[:, 1]):.2f}"
        yield record


def main() -> None:
    parts = {part.__name__: part for part in (graphs, wide, changes, steady, real, speed)}
    arguments = start_benchmark(__doc__, parts, seed=0)
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        print_table(parts[name](arguments.seed))


if __name__ == "__main__":
    main()
