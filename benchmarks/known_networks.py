"""Tables that others made, whose network is known: ``latentgraph fit`` beside R's huge.

python -m benchmarks.known_networks FOLDER [FAMILY...] [default] [plain] [latent] [huge]

FOLDER has a subfolder for each family. In it, NAME.csv.gz is a table, and NAME.edges.csv has its
true edges as `source` and `target`, which are scored without direction. A `time` column marks a
series. If NAME.sources.txt lists regulators, only the pairs that have one are scored. With no
method named, all run but `latent`.
"""

import json
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from sklearn.metrics import average_precision_score, f1_score

import latentgraph as lg
from benchmarks.common import has_r_package, print_table, start_benchmark
from latentgraph.cli import main

#: A method's graph and its ranking of the pairs, as p x p matrices. The likeliest edge is highest.
Answer = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Network:
    """One table, with its variables, its true edges and any list of regulators."""

    table: Path
    names: pd.Index
    edges: pd.DataFrame
    sources: Path | None

    @classmethod
    def read(cls, table: Path) -> "Network":
        stem = table.name.removesuffix(".csv.gz")
        names = pd.Index([name for name in pd.read_csv(table, nrows=0) if name != "time"])
        edges = pd.read_csv(table.with_name(f"{stem}.edges.csv"), dtype=str)
        sources = table.with_name(f"{stem}.sources.txt")
        return cls(table, names, edges, sources if sources.exists() else None)

    def matrix(self, pairs: pd.DataFrame, values: np.ndarray | float = 1.0) -> np.ndarray:
        """The symmetric matrix with these values for the pairs, and zero elsewhere."""
        first, second = (pairs[end].map(self.names.get_loc) for end in ("source", "target"))
        matrix = np.zeros((len(self.names),) * 2)
        if len(pairs):
            matrix[first, second] = matrix[second, first] = values
        return matrix

    def scores(self, graph: np.ndarray, ranking: np.ndarray) -> tuple[float, float]:
        """The graph's F1, and the area under the ranking's precision-recall curve."""
        first, second = np.triu_indices(len(self.names), 1)
        if self.sources is not None:
            is_source = self.names.isin(self.sources.read_text().split())
            allowed = is_source[first] | is_source[second]
            first, second = first[allowed], second[allowed]
        truth = self.matrix(self.edges)[first, second] > 0
        return (
            f1_score(truth, graph[first, second] > 0),
            average_precision_score(truth, ranking[first, second]),
        )


def command(flags: list[str], network: Network, scratch: Path) -> Answer:
    """Run ``latentgraph fit`` in this process."""
    state = scratch / "model.npz"
    words = ["fit", str(network.table), "--json", "--state", str(state), *flags]
    if network.sources is not None:
        words += ["--sources", str(network.sources)]
    with warnings.catch_warnings(action="ignore"):
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        if result.exit_code:
            raise RuntimeError(f"{network.table}: {result.stderr}")
        model = lg.load(state)
        ranked = model.ranked_edges()
    edges = pd.DataFrame(json.loads(result.stdout)["edges"])
    return (
        network.matrix(edges.reindex(columns=["source", "target"])),
        network.matrix(ranked, np.arange(len(ranked), 0, -1)),
    )


#: huge collects garbage at every step, which takes most of its time, so that is turned off.
_HUGE = """
unlockBinding("gc", baseenv()); assign("gc", function(...) NULL, baseenv())
suppressMessages(library(huge)); set.seed(0); paths <- commandArgs(TRUE)
X <- read.csv(paths[1], check.names = FALSE)
Z <- huge.npn(as.matrix(X[names(X) != "time"]), verbose = FALSE)
fit <- huge(Z, method = "mb", nlambda = 30, lambda.min.ratio = 0.05, verbose = FALSE)
graph <- huge.select(fit, criterion = "ric", verbose = FALSE)$refit
writeBin(as.double(c(as.matrix(graph), as.matrix(Reduce(`+`, fit$path)))), paths[2])
"""


def huge(network: Network, scratch: Path) -> Answer:
    """Run huge's neighbourhood selection on normal scores.

    Its graph is chosen by RIC. A pair ranks by the number of penalties on the path that keep it.
    """
    script, answer = scratch / "huge.R", scratch / "answer"
    script.write_text(_HUGE)
    subprocess.run(["Rscript", script, network.table, answer], capture_output=True, check=True)
    graph, ranking = np.fromfile(answer).reshape(2, len(network.names), -1)
    return np.maximum(graph, graph.T), np.maximum(ranking, ranking.T)


#: For each method: the heading of its columns, and the function that runs it.
METHODS: dict[str, tuple[str, Callable[[Network, Path], Answer]]] = {
    "default": ("no flags", partial(command, [])),
    "plain": ("--plain", partial(command, ["--plain"])),
    "latent": ("--latent", partial(command, ["--latent"])),
    "huge": ("huge", huge),
}


def family_scores(folder: Path, methods: list[str]) -> dict[str, float]:
    """Each method's F1 and AUPR, as means over the family's tables."""
    networks = [Network.read(table) for table in sorted(folder.glob("*.csv.gz"))]
    f1, aupr = {}, {}
    for heading, run in (METHODS[method] for method in methods):
        scores = []
        for network in networks:
            with tempfile.TemporaryDirectory() as scratch:
                scores.append(network.scores(*run(network, Path(scratch))))
        f1[f"F1: {heading}"], aupr[f"AUPR: {heading}"] = np.mean(scores, axis=0)
    return f1 | aupr


if __name__ == "__main__":
    arguments = start_benchmark(__doc__, METHODS, extra=str)
    if not arguments.extra:
        raise SystemExit(__doc__)
    root, *wanted = arguments.extra
    families = {table.parent.name for table in Path(root).glob("*/*.csv.gz")}
    if not families or not families.issuperset(wanted):
        raise SystemExit(f"The families in {root} are: {', '.join(sorted(families)) or 'none'}.")
    methods = [word for word in METHODS if word in arguments.words] or ["default", "plain", "huge"]
    methods = [method for method in methods if method != "huge" or has_r_package("huge")]
    table = pd.DataFrame(
        {name: family_scores(Path(root, name), methods) for name in wanted or sorted(families)}
    )
    table["mean"] = table.mean(axis=1)
    print_table(table.T.round(3).reset_index(names="family").to_dict("records"))
