"""How fast rows are taken in, beside the bare NumPy operation that any method must at least do."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import latentgraph as lg
from benchmarks.common import print_table, start_benchmark, timed
from latentgraph.preprocessing.sample import RowSample


def bare_pass(chunks: list[np.ndarray]) -> None:
    """The least that any method must do with chunks: sum their cross-products."""
    total = np.zeros((chunks[0].shape[1],) * 2)
    for chunk in chunks:
        total += chunk.T @ chunk


def bare_rows(rows: list[np.ndarray]) -> None:
    """The least that any method must do with single rows: sum their outer products."""
    total = np.zeros((rows[0].shape[1],) * 2)
    for row in rows:
        total += np.outer(row, row)


def feed(kind: Any, chunks: list[np.ndarray], read: bool) -> None:
    """Give the chunks to a new model, and with ``read`` also ask for its result."""
    model = kind()
    for chunk in chunks:
        model.partial_fit(chunk)
    if read:
        assert model.precision_.size


def in_turns(*jobs: Callable[[], None]) -> np.ndarray:
    """Each job's least seconds. Taking turns spreads the machine's slow spells over all of them."""
    seconds = np.empty((6, len(jobs)))
    for turn, k in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jobs[k]()
        seconds[turn, k] = time.perf_counter() - start
    return seconds.min(axis=0)


def main() -> None:
    start_benchmark(__doc__)
    warnings.simplefilter("ignore")
    narrow = lg.simulate.walk_summable("random", 100, random_state=0).sample(1_000_000)
    wide = np.random.default_rng(0).standard_normal((60_000, 1000))
    chunks, rows = np.split(narrow, 20), np.split(narrow[:50_000], 50_000)
    jobs = [
        ("p = 100, chunks of 50,000", lg.SparseGGM, chunks, bare_pass, False),
        ("p = 1000, chunks of 20,000", lg.SparseGGM, np.split(wide, 3), bare_pass, False),
        ("p = 100, a million rows, result included", lg.OnlineSparseGGM, chunks, bare_pass, True),
        ("p = 100, a million rows, result included", lg.OnlineLatentGGM, chunks, bare_pass, True),
        ("p = 100, one row a call", lg.SparseGGM, rows, bare_rows, False),
        ("p = 100, one row a call", lg.OnlineSparseGGM, rows, bare_rows, False),
    ]
    table = []
    for name, kind, data, bare, read in jobs:
        count = sum(map(len, data))
        feed(kind, data[:2], read)  # compile
        ours = count / timed(partial(feed, kind, data, read), budget=2.5)[0]
        numpy = count / timed(partial(bare, data), budget=2.5)[0]
        speeds = {"rows a second": ours, "bare NumPy": numpy, "share of bare": ours / numpy}
        table.append({"job": name, "class": kind.__name__, **speeds})
    print_table(table)
    print_table(cost_of_settings(narrow, wide))


def cost_of_settings(narrow: np.ndarray, wide: np.ndarray) -> list[dict[str, Any]]:
    """Each setting's speed as a share of the plain one, and the plain one's without its sample."""

    def run(rows: np.ndarray, size: int, **given: Any) -> Callable[[], None]:
        chunks = np.split(rows, len(rows) // size)
        return partial(feed, partial(lg.SparseGGM, **given), chunks, False)

    def without_row_sample(plain: Callable[[], None]) -> None:
        with patch.object(RowSample, "with_rows", lambda sample, *_: sample):
            plain()

    table, narrow = [], narrow[:500_000]
    for rows, size in ((narrow, 50_000), (wide[:40_000], 20_000)):
        ours, without = in_turns(run(rows, size), partial(without_row_sample, run(rows, size)))
        name = f"plain, p = {rows.shape[1]}, against no sample for diagnostics"
        table.append({"job": name, "rows a second": len(rows) / ours, "share": without / ours})
    with_missing = np.where(
        np.random.default_rng(0).random((100_000, 100)) < 0.1, np.nan, narrow[:100_000]
    )
    for name, rows, given in [
        ("robust", narrow, {"robust": True}),
        ("copula, skewed columns", np.exp(narrow), {"copula": True}),
        ("copula, ratings", narrow.round().clip(-2, 2), {"copula": True}),
        ("EM, a tenth of the cells missing", with_missing, {"missing": "em"}),
        ("time_series", narrow, {"time_series": True}),
    ]:
        ours, plain = in_turns(run(rows, 50_000, **given), run(narrow, 50_000))
        speed = len(rows) / ours
        share = speed * plain / len(narrow)
        table.append({"job": f"{name}, against plain", "rows a second": speed, "share": share})
    return table


if __name__ == "__main__":
    main()
