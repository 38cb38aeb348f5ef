"""The default graph against other packages' automatic choices, on graphs that are known.

python -m benchmarks.selection [--seed N] [--limit SECONDS]

A peer that fails or runs out of time on a problem is compared with us on the other problems only.
The limit is for each method and problem. Seeds below 10 were used in development.
"""

from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import tuned_peers
from benchmarks.common import CACHE, has_r_package, print_table, start_benchmark
from benchmarks.known_graphs import Case, latent_cases, sparse_cases
from benchmarks.tuned_peers import Fit, attempt
from latentgraph import metrics

OURS = "latentgraph"


def warm_up(with_gglasso: bool) -> None:
    """Compile the kernels before any timing, and limit this worker to one thread."""
    rows = Case("chain", "strong", 6, 100, 0).truth().sample(100)
    methods = [tuned_peers.ours, tuned_peers.scikit_learn] + [tuned_peers.gglasso] * with_gglasso
    for method in methods:
        attempt(method, rows)
    attempt(partial(tuned_peers.ours, latent=True), rows)
    threadpool_limits(1)


def score_methods(
    case: Case, *, limit: float, with_huge: bool, with_gglasso: bool, latent: bool
) -> list[dict]:
    """Run every method on one problem, and return a record of each one's time and accuracy."""
    truth = case.truth()
    rows = truth.sample(case.n)
    fits: dict[str, Fit] = {OURS: attempt(partial(tuned_peers.ours, latent=latent), rows, limit)}
    if not latent:
        fits["GraphicalLassoCV"] = attempt(tuned_peers.scikit_learn, rows, limit)
    if with_gglasso:
        fits["GGLasso"] = attempt(partial(tuned_peers.gglasso, latent=latent), rows, limit)
    if with_huge and not latent:
        fits |= tuned_peers.huge(rows, 3 * limit)
    records = []
    for method, fit in fits.items():
        record = vars(case) | {"method": method, "seconds": fit.seconds, "F1": np.nan, "KL": np.nan}
        if fit.edges is not None:
            record["F1"] = metrics.edge_f1(truth.graph, fit.edges)
            record["true rank"] = float(fit.rank == case.rank)
        if fit.precision is not None:
            record["KL"] = metrics.kl_divergence(truth.precision, fit.precision)
        records.append(record)
    return records


def paired(results: pd.DataFrame, method: str) -> pd.DataFrame:
    """The problems that this peer finished, with our results beside its own."""
    ours = results[results.method == OURS].set_index("seed").fillna({"F1": 0})
    theirs = results[results.method == method].set_index("seed").dropna(subset="F1")
    return theirs.join(ours.add_suffix(", ours"))


def report(results: pd.DataFrame, measures: list[str]) -> None:
    """Print each method's mean scores beside ours, on the problems that it finished."""
    rows = []
    for method in results.method.unique():
        both = paired(results, method)
        row = {"method": method, "finished": f"{len(both)} of {results.seed.nunique()}"}
        for column in (measure + whose for measure in measures for whose in ("", ", ours")):
            row[column] = float(both[column].mean())
        rows.append(row | {"time over ours": both.seconds.sum() / both["seconds, ours"].sum()})
    print_table(rows)


def report_by_group(results: pd.DataFrame) -> None:
    """Print the F1 by family, strength and width, against the peer that is closest overall."""
    peers = {method: paired(results, method) for method in set(results.method) - {OURS}}
    best = max(peers, key=lambda method: (peers[method].F1 - peers[method]["F1, ours"]).mean())
    for grouping in ("family", "strength", "p"):
        means = peers[best].groupby(grouping)[["F1, ours", "F1"]].mean()
        print_table(
            {"F1": name} | means[column].rename(str).to_dict()
            for name, column in [(OURS, "F1, ours"), (best, "F1")]
        )


def main() -> None:
    arguments = start_benchmark(__doc__, seed=10, limit=12.0)
    peers = {"with_huge": has_r_package("huge"), "with_gglasso": tuned_peers.has_gglasso()}
    sparse = sorted(sparse_cases(arguments.seed), key=lambda case: -case.p)
    latent = [case for case in latent_cases(arguments.seed) if case.n == 2500][::3]
    CACHE.mkdir(exist_ok=True)
    with get_context("spawn").Pool(2, warm_up, (peers["with_gglasso"],)) as pool:
        for name, cases in (("sparse", sparse), ("latent", latent)):
            job = partial(score_methods, limit=arguments.limit, latent=name == "latent", **peers)
            results = pd.DataFrame([record for found in pool.imap(job, cases) for record in found])
            results.to_csv(CACHE / f"selection_{name}.csv", index=False)
            report(results, ["F1", "true rank" if name == "latent" else "KL"])
            if name == "sparse":
                report_by_group(results)
        pool.close()
        pool.join()


if __name__ == "__main__":
    main()
