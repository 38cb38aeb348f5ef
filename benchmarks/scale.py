"""Time and memory as the columns and the rows grow, and two threads beside one."""

import time
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import latentgraph as lg
from benchmarks.common import Records, print_table, start_benchmark, timed

CHUNK = 500


def chain_chunks(n: int, p: int) -> Iterator[np.ndarray]:
    """Rows whose graph is a chain, made without any p x p matrix."""
    rng = np.random.default_rng(0)
    for _ in range(n // CHUNK):
        columns = rng.standard_normal((p, CHUNK))
        for j in range(1, p):
            columns[j] += 0.5 * columns[j - 1]
        yield columns.T


def measure(n: int, p: int, alpha: float | str) -> dict[str, object]:
    """Time a fit to a chain, and trace the peak of all arrays, including ``precision_``."""
    tracemalloc.start()
    model, taking = lg.SparseGGM(alpha), 0.0
    for chunk in chain_chunks(n, p):
        start = time.perf_counter()
        model.partial_fit(chunk)
        taking += time.perf_counter() - start
    start = time.perf_counter()
    precision = model.precision_
    solving = time.perf_counter() - start
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.dual_gap_ <= model.tol
    found = np.count_nonzero(precision.diagonal(1))
    return {
        "p": p,
        "n": n,
        "alpha": alpha,
        "rows in, s": taking,
        "solve, s": solving,
        "peak, MB": peak / 1e6,
        "peak, p x p arrays": peak / (8 * p * p),
        "edge F1": 2 * found / (p - 1 + len(model.edges())),
    }


def threads() -> Records:
    """The time of a fit on one thread and on all."""
    for p in (100, 500, 1500):
        rows = lg.simulate.walk_summable("random", p, n_latent=3, random_state=0).sample(4000)
        for model in (lg.SparseGGM(0.2), lg.LatentGGM(0.1, rank=3)):
            one = both = np.inf
            for _ in range(3):  # taking turns, so that a slow spell of the machine hits both
                both = min(both, timed(partial(model.fit, rows), budget=0.4)[0])
                with threadpool_limits(1):
                    one = min(one, timed(partial(model.fit, rows), budget=0.4)[0])
            times = {"one thread, s": one, "all threads, s": both, "speed-up": one / both}
            yield {"fit on 4,000 rows": repr(model), "p": p, **times}


def main() -> None:
    start_benchmark(__doc__)
    warnings.simplefilter("ignore")
    for alpha in (0.1, "auto"):
        measure(2 * CHUNK, 50, alpha)  # compile
    sizes = [(n, p, 0.1) for p in (500, 5000) for n in (2500, 25_000)]
    print_table(measure(*size) for size in [*sizes, (2500, 500, "auto")])
    print_table(threads())


if __name__ == "__main__":
    main()
