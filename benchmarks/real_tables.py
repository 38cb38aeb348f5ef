"""Outliers, skew, ratings and missing values: what the settings mend and cost, and the peers.

python -m benchmarks.real_tables [faults] [clean] [stocks] [peers]
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import latentgraph as lg
from benchmarks import faults
from benchmarks.common import has_r_package, print_table, start_benchmark, stocks
from benchmarks.faults import FAMILIES, FAULTS, f1, streamed

FIRST_SEED = 1000


def tables(n: int, seeds: int, names: list[str]) -> Iterator[tuple]:
    """For each family and seed: its name, the true precision, clean rows, and their generator."""
    for name, seed in product(names, range(FIRST_SEED, FIRST_SEED + seeds)):
        truth, rng = faults.family(name, seed), np.random.default_rng([seed, n])
        yield name, truth, faults.gaussian(truth, n, rng), rng


def warned(model: lg.SparseGGM) -> bool:
    return any(notice.category is lg.DataWarning for notice in model.notices_)


def faulty_tables() -> None:
    """Print the edge F1 for each fault, without and with the setting that is meant for it."""
    table = []
    for fault, (add_fault, settings) in FAULTS.items():
        records = []
        for name, truth, clean, rng in tables(5000, 5, list(FAMILIES)):
            rows = add_fault(clean, rng)
            plain, model = streamed(rows), streamed(rows, **settings)
            scores = f1(truth, plain), f1(truth, model), faults.false_share(truth, model)
            records.append((name, *scores, warned(plain)))
        found = pd.DataFrame(records, columns=["family", "plain", "mended", "false", "warned"])
        by_family, wrong = found.groupby("family").mean(), found[found["plain"] < 0.9]
        table.append(
            {
                "the table holds": fault,
                "plain F1": found["plain"].mean(),
                "with the setting": found["mended"].mean(),
                "its worst family": by_family["mended"].min(),
                "false share at q = 0.1": found["false"].mean(),
                "plain fits under 0.9, noticed": f"{wrong['warned'].sum()} of {len(wrong)}",
            }
        )
    print_table(table)


def clean() -> None:
    """Print the F1 that each setting costs on clean Gaussian rows, and how often these warn."""
    choices = {"robust": faults.ROBUST, "copula": faults.COPULA, "em": faults.EM}
    choices["all three"] = faults.ROBUST | faults.COPULA | faults.EM
    table = []
    for n in (100, 400, 5000):
        records = []
        for _, truth, rows, _ in tables(n, 10, list(FAMILIES)):
            plain = streamed(rows)
            losses = {
                name: f1(truth, plain) - f1(truth, streamed(rows, **s))
                for name, s in choices.items()
            }
            records.append(
                {
                    "plain F1": f1(truth, plain),
                    **{f"lost by {k}": v for k, v in losses.items()},
                    "noticed": warned(plain),
                }
            )
        table.append({"rows": n, **pd.DataFrame(records).mean().round(3)})
    print_table(table)


def sectors() -> None:
    """Print how many of the command's edges between stocks lie within a sector."""
    if (found := stocks()) is None:
        return
    returns, sector = found
    table = []
    with tempfile.TemporaryDirectory() as folder:
        returns.to_csv(path := Path(folder) / "returns.csv", index=False)
        for flags in (["--plain"], []):
            command = [sys.executable, "-m", "latentgraph", "fit", path, "--json", *flags]
            result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
            within = [sector[edge["source"]] == sector[edge["target"]] for edge in result["edges"]]
            table.append(
                {
                    "flags": " ".join(flags) or "none",
                    "edges": len(within),
                    "within a sector": float(np.mean(within)),
                    "of the top 20": sum(within[:20]),
                }
            )
    print_table(table)


_PEERS = """
unlockBinding("gc", baseenv()); assign("gc", function(...) NULL, baseenv())
suppressMessages({library(huge); library(qgraph)}); set.seed(0)
for (path in commandArgs(TRUE)) {
  X <- read.csv(path); Z <- huge.npn(as.matrix(X), verbose = FALSE)
  select <- function(method, rule) {
    as.matrix(huge.select(huge(Z, method = method, verbose = FALSE), rule, verbose = FALSE)$refit)
  }
  C <- suppressWarnings(cor_auto(X, verbose = FALSE, forcePD = TRUE))
  ebic <- function(threshold) {
    suppressWarnings(EBICglasso(C, nrow(X), threshold = threshold, verbose = FALSE))
  }
  found <- c(select("mb", "ric"), select("glasso", "ebic"), ebic(FALSE), ebic(TRUE))
  writeBin(as.double(found != 0), paste0(path, ".out"))
}
"""
_PEER_NAMES = ("huge, RIC", "huge, EBIC", "qgraph", "qgraph, thresholded")


def peers() -> None:
    """Print the F1 of ``copula=True`` beside those of R's huge and qgraph."""
    if not (has_r_package("huge") and has_r_package("qgraph")):
        return
    kinds = ("lognormal columns", "five-point ratings", "yes/no columns")
    cases = [
        (kind, n, truth, FAULTS[kind][0](rows, rng))
        for kind, n in product(kinds, (500, 3000))
        for _, truth, rows, rng in tables(n, 1, ["chain 0.8", "random", "grid"])
    ]
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name) / f"{k}.csv" for k in range(len(cases))]
        for path, (*_, rows) in zip(paths, cases, strict=True):
            pd.DataFrame(rows).to_csv(path, index=False)
        (script := Path(name) / "peers.R").write_text(_PEERS)
        subprocess.run(["Rscript", script, *paths], capture_output=True, check=True)
        records = []
        for path, (kind, n, truth, rows) in zip(paths, cases, strict=True):
            theirs = np.fromfile(f"{path}.out").reshape(-1, *truth.shape)
            scores = [lg.metrics.edge_f1(truth, found + np.eye(len(truth))) for found in theirs]
            ours = f1(truth, streamed(rows, copula=True))
            records.append(
                {
                    "the table holds": kind,
                    "rows": n,
                    "copula=True": ours,
                    **dict(zip(_PEER_NAMES, scores, strict=True)),
                }
            )
    means = pd.DataFrame(records).groupby(["the table holds", "rows"], sort=False).mean()
    print_table(means.reset_index().to_dict("records"))


PARTS = {"faults": faulty_tables, "clean": clean, "stocks": sectors, "peers": peers}

if __name__ == "__main__":
    for part in start_benchmark(__doc__, PARTS).parts:
        PARTS[part]()
