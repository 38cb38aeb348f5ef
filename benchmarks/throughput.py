"""How fast rows are taken in, beside the bare NumPy operation that any method must at least do."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import latentgraph as lg
from benchmarks.common import hardware, print_table, timed


def bare_pass(chunks: list[np.ndarray]) -> None:
    total = np.zeros((chunks[0].shape[1],) * 2)
    for chunk in chunks:
        total += chunk.T @ chunk


def bare_rows(rows: list[np.ndarray]) -> None:
    total = np.zeros((rows[0].shape[1],) * 2)
    for row in rows:
        total += np.outer(row, row)


def feed(kind: Any, chunks: list[np.ndarray], read: bool) -> None:
    model = kind()
    for chunk in chunks:
        model.partial_fit(chunk)
    if read:
        assert model.precision_.size


def main() -> None:
    warnings.simplefilter("ignore")
    print(hardware())
    narrow = lg.simulate.walk_summable("random", 100, random_state=0).sample(1_000_000)
    wide = np.random.default_rng(0).standard_normal((60_000, 1000))
    chunks, rows = np.split(narrow, 20), np.split(narrow[:50_000], 50_000)
    jobs = [
        ("p = 100, chunks of 50,000", lg.SparseGGM, chunks, bare_pass, False),
        ("p = 1000, chunks of 20,000", lg.SparseGGM, np.split(wide, 3), bare_pass, False),
        ("p = 100, a million rows, result read", lg.OnlineSparseGGM, chunks, bare_pass, True),
        ("p = 100, a million rows, result read", lg.OnlineLatentGGM, chunks, bare_pass, True),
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


if __name__ == "__main__":
    main()
