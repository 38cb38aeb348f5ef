"""Questionnaires with known scales, real and simulated, and what R's packages make of them.

The real ones are GPL, so they are read from R's packages and never kept in the repository.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import latentgraph as lg
from benchmarks.common import CACHE, has_r_package

#: For each, R expressions for the table and its scales. The rules were built on the first three.
REAL = {
    "bfi": ("bfi", "bfi.keys"),
    "big5": ("big5", "lapply(big5groups, function(i) colnames(big5)[i])"),
    "spi": ("spi", "spi.keys[6:32]"),
    "epi": ("epi", "epi.keys[1:3]"),
    "ability": ("ability", "ability.keys[2:5]"),
    "holzinger": (
        "holzinger.swineford",
        "split(names(holzinger.swineford)[8:26], rep(1:4, c(4, 5, 4, 6)))",
    ),
    "GERAS": ("GERAS.items", "GERAS.keys[1:6]"),
    "Athenstaedt": ("Athenstaedt", "Athenstaedt.keys[1:2]"),
    "PANAS": ("msqR[msqR$time == 1, ]", "msq.keys[3:4]"),
}
_EXTRACT = """
library(psychTools); data(big5, big5groups, package = "qgraph"); paths <- commandArgs(TRUE)
keys <- lapply({keys}, function(items) sub("^-", "", items))
write.csv(na.omit({table}[, unlist(keys)]), paths[1], row.names = FALSE)
writeLines(rep(names(keys), lengths(keys)), paths[2])
"""
# A start from varimax spares oblimin its worst local minima, as ours does.
_FACTOR_ANALYSIS = """
given <- commandArgs(TRUE); r <- as.matrix(read.table(given[1])); rank <- as.integer(given[2])
fit <- factanal(covmat = r, factors = rank, control = list(opt = list(maxit = 1000)))
cat(max.col(abs(GPArotation::oblimin(unclass(fit$loadings))$loadings), "first"))
"""
_WALKTRAP = """
weights <- as.matrix(read.table(commandArgs(TRUE)[1]))
graph <- igraph::graph_from_adjacency_matrix(weights, "upper", weighted = TRUE, diag = FALSE)
cat(igraph::membership(igraph::cluster_walktrap(graph)))
"""
_QGRAPH = """
given <- commandArgs(TRUE); weights <- as.matrix(read.csv(given[1])); diag(weights) <- 0
png(given[3], 2400, 1920, res = 160)
qgraph::qgraph(weights, layout = "spring", groups = readLines(given[2]), labels = colnames(weights))
"""


@dataclass(frozen=True)
class Questionnaire:
    """The answers to a questionnaire, with the scale that each item belongs to."""

    name: str
    rows: pd.DataFrame
    #: Each item's scale.
    scales: np.ndarray

    @property
    def rank(self) -> int:
        return len(set(self.scales))


def has_r_packages() -> bool:
    return all(map(has_r_package, ("psychTools", "qgraph", "GPArotation", "igraph")))


def real(name: str) -> Questionnaire:
    """The complete rows of a questionnaire in ``REAL``, which R extracts on first use."""
    rows, scales = CACHE / f"{name}_rows.csv", CACHE / f"{name}_scales.txt"
    if not scales.exists():
        CACHE.mkdir(exist_ok=True)
        _run_r(_EXTRACT.format(table=REAL[name][0], keys=REAL[name][1]), rows, scales)
    return Questionnaire(name, pd.read_csv(rows), np.array(scales.read_text().splitlines()))


def simulated(seed: int) -> Iterator[Questionnaire]:
    """Questionnaires of four kinds, with 3 to 30 factors of 3 to 10 items each."""
    rng = np.random.default_rng(seed)
    shapes = [(3, 3, 3), (3, 10, 10), (5, 3, 10), (8, 4, 4), (10, 3, 3), (12, 3, 10), (20, 5, 5)]
    kinds = ("plain", "ratings", "some edges", "many edges")
    for (rank, fewest, most), kind in product([*shapes, (30, 3, 3), (30, 3, 10)], kinds):
        items = rng.integers(fewest, most + 1, rank)
        truth = lg.simulate.inventory(
            rank,
            items,
            loading_range=(0.4, 0.8),
            correlation=rng.uniform(0.15, 0.4),
            cross_loading=0.3 if kind == "ratings" else 0,
            n_edges={"some edges": items.sum() // 4, "many edges": items.sum() // 2}.get(kind, 0),
            random_state=rng,
        )
        source = lg.simulate.ratings(truth, random_state=rng) if kind == "ratings" else truth
        n = rng.choice([1000, 2000, 4000] if rank < 20 else [2000, 4000])
        yield Questionnaire(kind, pd.DataFrame(source.sample(n)), truth.scales)


def factor_analysis(rows: pd.DataFrame, rank: int) -> np.ndarray:
    """Each item's factor by maximum likelihood (``factanal``) and oblimin."""
    return _labels_from_r(_FACTOR_ANALYSIS, rows.corr().to_numpy(), rank)


def walktrap(partial_correlation: np.ndarray) -> np.ndarray:
    """Each variable's community by igraph's walktrap algorithm."""
    return _labels_from_r(_WALKTRAP, np.abs(partial_correlation))


def draw_with_qgraph(model: lg.SparseGGM, groups: np.ndarray, picture: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        weights, names = Path(folder) / "weights.csv", Path(folder) / "groups.txt"
        table = pd.DataFrame(model.partial_correlation_, columns=model.variables_)
        table.to_csv(weights, index=False)
        names.write_text("\n".join(groups) + "\n")
        _run_r(_QGRAPH, weights, names, picture)


def parallel_analysis(rows: np.ndarray, rng: np.random.Generator) -> int:
    """Horn's parallel analysis: count the leading eigenvalues above the shuffled 95% quantile."""

    def spectrum(table: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(np.corrcoef(table.T))[::-1]

    chance = np.quantile([spectrum(rng.permuted(rows, axis=0)) for _ in range(20)], 0.95, axis=0)
    return int(np.argmin(spectrum(rows) > chance))


def _labels_from_r(script: str, matrix: np.ndarray, *arguments: object) -> np.ndarray:
    """Run an R script on a matrix, and return the integers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "matrix.txt", matrix)
        return np.array(_run_r(script, path, *arguments).split(), dtype=int)


def _run_r(script: str, *arguments: object) -> str:
    command = ["Rscript", "-e", script.strip().replace("\n", "; "), *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout
