"""Time, memory and accuracy on tables of thousands of columns: simulated, and real.

    python -m benchmarks.wide [CASE...]

Each fit has a process of its own, so that the peak of memory is that fit's.
"""

import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import networkx as nx
import numpy as np
import pandas as pd
from scipy.sparse.linalg import eigsh
from threadpoolctl import threadpool_limits

import latentgraph as lg
from benchmarks.common import CACHE, has_r_package, print_table, start_benchmark, timed
from latentgraph._utils.linalg import WIDE_SIZE
from latentgraph.selection import wide

ROWS, SEED, GENES = 500, 7, "gene expression"
Record = dict[str, object]


def graph_of(family: str, p: int) -> nx.Graph:
    if family == "tree":
        return nx.random_labeled_tree(p, seed=SEED)
    return nx.gnm_random_graph(p, 3 * p // 2, SEED)


def simulated_rows(family: str, p: int, factors: int = 0) -> np.ndarray:
    """Rows like those of ``simulate.walk_summable``, made without any p x p matrix."""
    path = CACHE / f"wide_{family}_{p}_{factors}.npy"
    if not path.exists():
        rng, graph = np.random.default_rng(SEED), graph_of(family, p)
        for _, _, edge in graph.edges(data=True):
            edge["weight"] = rng.uniform(0.5, 1) * rng.choice([-1, 1])
        partial = nx.to_scipy_sparse_array(graph, range(p))
        partial *= 0.9 / eigsh(abs(partial), 1, which="LA", v0=np.ones(p))[0][0]
        columns = term = rng.standard_normal((p, ROWS))
        for k in range(1, 80):  # the binomial series of (I - partial) ** -0.5
            term = (partial * (1 - 0.5 / k)) @ term
            columns = columns + term
        columns += 0.5 * rng.standard_normal((p, factors)) @ rng.standard_normal((factors, ROWS))
        CACHE.mkdir(exist_ok=True)
        np.save(path, np.ascontiguousarray(columns.T))
    return np.load(path)


def leukaemia() -> np.ndarray:
    """12,625 probes on 128 patients (Chiaretti and others, 2004), from Bioconductor's ALL."""
    script = "data(ALL, package = 'ALL'); writeBin(c(Biobase::exprs(ALL)), commandArgs(TRUE))"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "values")
        subprocess.run(["Rscript", "-e", script, path], check=True, capture_output=True)
        return np.fromfile(path).reshape(128, -1)


def f1(edges: pd.DataFrame, truth: nx.Graph) -> float:
    right = sum(map(truth.has_edge, edges["source"], edges["target"]))
    return 2 * right / (len(edges) + truth.number_of_edges())


def fit(family: str, p: int, factors: int, threads: int | None, dense: bool) -> Record:
    """Fit one table with the defaults, and return its time, memory and accuracy."""
    warnings.simplefilter("ignore")
    rows = leukaemia() if family == GENES else simulated_rows(family, p, factors)
    model = lg.LatentGGM() if factors else lg.SparseGGM()
    with patch.object(wide, "WIDE_SIZE", p + 1 if dense else WIDE_SIZE), threadpool_limits(threads):
        model.fit(rows[:, :WIDE_SIZE].copy())  # compile
        product = timed(lambda: (rows.T @ rows).shape)[0] if p <= 6000 else np.nan
        tracemalloc.start()
        start = time.perf_counter()
        edges = model.fit(rows).edges()
        seconds = time.perf_counter() - start
    return {
        "model": f"{model!r}{', dense rounds' * dense}",
        "graph": family + f", {factors} factors ({model.rank_} found)" if factors else family,
        "p": p,
        "threads": threads or "all",
        "seconds": seconds,
        "over X.T @ X": seconds / product,
        "p x p arrays": tracemalloc.get_traced_memory()[1] / (8 * p * p),
        "process, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "duality gap": model.dual_gap_,
        "edges": len(edges),
        "edge F1": np.nan if family == GENES else f1(edges, graph_of(family, p)),
    }


def fit_in_new_process(
    family: str, p: int, factors: int = 0, threads: int | None = None, dense: bool = False
) -> Record:
    """Run ``fit`` in a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(fit, family, p, factors, threads, dense).result()


def command_line() -> Iterator[Record]:
    """The time and memory of ``latentgraph fit --out`` on 20,000 columns."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "wide.npy"), simulated_rows("random", 20_000))
        command = [sys.executable, "-m", "latentgraph", "fit", file, "--no-transpose"]
        start = time.perf_counter()
        subprocess.run([*command, "--out", CACHE / "wide"], check=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
        yield {"model": "fit --out", "seconds": time.perf_counter() - start, "process, GB": peak}


FAMILIES = ("tree", "random")
CASES: dict[str, Callable[[], Iterator[Record]]] = {
    "6000": lambda: (fit_in_new_process(family, 6000) for family in FAMILIES),
    "one-thread": lambda: (fit_in_new_process(family, 6000, threads=1) for family in FAMILIES),
    "dense": lambda: (fit_in_new_process(family, 6000, dense=True) for family in FAMILIES),
    "20000": lambda: (fit_in_new_process(family, 20_000) for family in FAMILIES),
    "latent": lambda: (fit_in_new_process(family, 5000, 5) for family in FAMILIES[1:]),
    "genes": lambda: iter(
        [fit_in_new_process(GENES, 12_625)] if has_r_package("ALL", "bioc") else []
    ),
    "out": command_line,
}


if __name__ == "__main__":
    for case in start_benchmark(__doc__, CASES).parts:
        print_table(CASES[case]())
