"""Memory, cycles, trends, batches and lags, and PCMCI+ as the peer for who leads whom.

python -m benchmarks.time_series [memory] [confounders] [lags] [peer]
"""

import sys
import time
from functools import partial
from importlib.util import find_spec
from itertools import product

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import latentgraph as lg
from benchmarks import faults, series
from benchmarks.common import print_table, start_benchmark, timed
from benchmarks.faults import f1, gaussian, streamed

SEEDS, P = range(1000, 1010), 30


def graphs(seed: int) -> list[np.ndarray]:
    """A strong chain and a random graph."""
    return [
        faults.chain(P, 0.8),
        lg.simulate.walk_summable("random", P, random_state=seed).precision,
    ]


def memory() -> None:
    """Print the false edges among independent series, and the F1 on smoothed ones."""
    table = []
    for name, (make, settings) in series.INDEPENDENT.items():
        rows = [
            make(n, 40, np.random.default_rng(seed)) for seed, n in product(SEEDS, (1000, 5000))
        ]
        plain, found = (
            np.array([len(streamed(X, **s).edges()) for X in rows]) for s in ({}, settings)
        )
        table.append(
            {
                "40 independent series": name,
                "false edges, plain": plain.mean(),
                "with the setting": found.mean(),
                "at most": found.max(),
            }
        )
    print_table(table)
    table = []
    for width in (1, 3, 8):
        scores = []
        for seed in SEEDS[:5]:
            for truth in graphs(seed):
                rows = gaussian_filter1d(
                    gaussian(truth, 2400, np.random.default_rng(seed)), width, axis=0
                )
                scores.append([f1(truth, streamed(rows, time_series=on)) for on in (False, True)])
        plain, allowed = np.mean(scores, axis=0)
        table.append({"smoothed over, rows": width, "plain F1": plain, "time_series=True": allowed})
    print_table(table)


def confounders() -> None:
    """Print the F1 under each confounder: ignored, adjusted for, and as ``diagnose`` advises."""
    table = []
    for name, (add_confounder, settings) in series.CONFOUNDERS.items():
        scores = []
        for seed in SEEDS[:5]:
            for truth in graphs(seed):
                rng = np.random.default_rng(seed)
                rows = add_confounder(gaussian(truth, 5000, rng), rng)
                plain = streamed(pd.DataFrame(rows).iloc[:, :P])
                advised = lg.diagnose(rows).settings
                models = plain, streamed(rows, **settings), streamed(rows, **advised)
                scores.append([f1(truth, model) for model in models])
        plain, mended, diagnosed = np.mean(scores, axis=0)
        table.append(
            {
                "the rows hold": name,
                "plain F1": plain,
                "with the setting": mended,
                "at worst": np.min(scores, axis=0)[1],
                "with diagnose's": diagnosed,
            }
        )
    print_table(table)


def lags() -> None:
    """Print the accuracy of the contemporaneous and the lagged edges of sparse autoregressions."""
    table = []
    for n, p, k in [(5000, 30, 2), (500, 30, 2), (300, 100, 3), (200, 50, 4)]:
        scores = []
        for seed in SEEDS[:5]:
            rng, truth = np.random.default_rng(seed), faults.chain(p, 0.5)
            rows, coefficients = series.sparse_var(gaussian(truth, n, rng), k, rng)
            model = streamed(rows, lags=k)
            strict, lenient = (
                series.lagged_scores(coefficients, model.lagged_edges(q)) for q in (0.01, 0.1)
            )
            scores.append([f1(truth, model), *strict, lenient[1]])
        names = "same-time F1", "lagged F1", "false share at q = 0.01", "at q = 0.1"
        table.append(
            {"rows": n, "p": p, "lags": k, **dict(zip(names, np.mean(scores, axis=0), strict=True))}
        )
    print_table(table)


def _pcmci(rows: np.ndarray, k: int) -> tuple[np.ndarray, pd.DataFrame]:
    """The contemporaneous graph and the lagged edges that PCMCI+ finds with k lags."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    links = PCMCI(DataFrame(rows), ParCorr()).run_pcmciplus(tau_max=k, pc_alpha=0.01)["graph"] != ""
    source, target, lag = np.nonzero(links[:, :, 1:])
    return links[:, :, 0] + np.eye(P), pd.DataFrame(
        {"source": source, "target": target, "lag": lag + 1}
    )


def _ours(rows: np.ndarray, k: int) -> tuple[np.ndarray, pd.DataFrame]:
    model = streamed(rows, lags=k)
    return model.partial_correlation_, model.lagged_edges()


def peer() -> None:
    """Print our accuracy and time beside those of PCMCI+.

    PCMCI+ takes a contemporaneous edge for a cause, which changes what a lagged edge is. So it is
    scored against both the reduced and the structural coefficients, and keeps the better score.
    """
    if find_spec("tigramite") is None:
        print("Skipping PCMCI+ (the benchmark extra has tigramite).", file=sys.stderr)
        return
    table, k = [], 2
    for correlation in (0.0, 0.5):
        rng, truth = np.random.default_rng(SEEDS[0]), faults.chain(P, correlation)
        rows, coefficients = series.sparse_var(gaussian(truth, 2000, rng), k, rng)
        structural = coefficients @ (np.eye(P) - correlation * np.eye(P, k=1))
        _ours(rows, k)  # compile
        seconds, ours = timed(partial(_ours, rows, k))
        start, theirs = time.perf_counter(), _pcmci(rows, k)
        for name, (graph, edges), spent, true_coefficients in (
            ("PCMCI+", theirs, time.perf_counter() - start, (coefficients, structural)),
            ("latentgraph", ours, seconds, (coefficients,)),
        ):
            same_time = (
                lg.metrics.edge_f1(truth, graph)
                if correlation
                else f"{(np.count_nonzero(graph) - P) // 2} false edges"
            )
            lagged = max(series.lagged_scores(form, edges)[0] for form in true_coefficients)
            table.append(
                {
                    "innovations' correlation": correlation,
                    "method": name,
                    "same-time F1": same_time,
                    "lagged F1": lagged,
                    "seconds": spent,
                }
            )
    print_table(table)


PARTS = {"memory": memory, "confounders": confounders, "lags": lags, "peer": peer}

if __name__ == "__main__":
    for part in start_benchmark(__doc__, PARTS).parts:
        PARTS[part]()
