"""The online graphical models: accuracy, gaps, drift, rates, the ablation, and the exact classes.

Name parts to run only those.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import latentgraph as lg
from benchmarks import inventories
from benchmarks.common import print_table, start_benchmark, stocks, timed
from benchmarks.factors import placed
from latentgraph.metrics import edge_f1, relative_error
from latentgraph.solvers.low_rank import best_factors

Table = Iterator[dict[str, object]]

FAMILIES = "chain", "grid", "random", "scale_free"
ALL_FAMILIES = (*FAMILIES, "hub", "block", "bayesian")
SEEDS = 31, 32, 33
KINDS = (lg.OnlineSparseGGM, 0), (lg.OnlineLatentGGM, 2)
TWINS = lg.SparseGGM, lg.LatentGGM


def model(family: str, p: int, seed: int, **factors: Any) -> Any:
    if family == "bayesian":
        return lg.simulate.bayesian_network(p, random_state=seed, **factors)
    return lg.simulate.walk_summable(family, p, random_state=seed, **factors)


def f1(truth: Any, fit: Any) -> float:
    return edge_f1(truth.graph, fit.to_networkx())


def error(truth: Any, fit: Any) -> float:
    return relative_error(truth.precision, fit.precision_)


def sparse() -> Table:
    """p = 100 and 20,000 rows, beside the batch graphical lasso at sqrt(log p / n)."""
    for family in FAMILIES:
        runs = []
        for truth in (model(family, 100, seed) for seed in SEEDS):
            rows = truth.sample(20_000)
            fit = lg.OnlineSparseGGM().fit(rows)
            batch = lg.SparseGGM(np.sqrt(np.log(100) / len(rows))).fit(rows)
            runs.append((f1(truth, fit), error(truth, fit), error(truth, batch)))
        means = dict(zip(["F1", "error", "batch error"], np.mean(runs, axis=0), strict=True))
        yield {"graph": family, **means, "worst ratio": max(a / b for _, a, b in runs)}


def latent() -> Table:
    """p = 100 and 20,000 rows: four walk-summable families, and four Bayesian networks."""
    cases = [(0, 0.25), *product((2, 5), (0.25, 0.03, 0.01, 0.003))]
    simulators = {"walk-summable": FAMILIES, "Bayesian": ("bayesian",) * 4}
    for (name, families), (rank, strength) in product(simulators.items(), cases):
        runs = []
        for seed, family in enumerate(families, SEEDS[0]):
            truth = model(family, 100, seed, n_latent=rank, factor_strength=strength)
            rows = truth.sample(20_000)
            fit = lg.OnlineLatentGGM().fit(rows)
            oracle = best_factors(np.cov(rows.T), truth.sparse, rank=rank)
            errors = (
                relative_error(truth.sparse, fit.sparse_),
                relative_error(truth.low_rank, fit.low_rank_) if rank else 0,
                relative_error(truth.low_rank, oracle @ oracle.T) if rank else 0,
            )
            runs.append((fit.rank_ == rank, f1(truth, fit), *errors))
        right, scores, sparse_errors, low_rank_errors, oracle_errors = np.transpose(runs)
        yield {
            "simulator": name,
            "factors": rank,
            "strength": strength if rank else "",
            "right rank": f"{right.sum():.0f} of {len(runs)}",
            "worst F1": scores.min(),
            "worst sparse error": sparse_errors.max(),
            "worst low-rank error": low_rank_errors.max() if rank else "",
            "told the sparse part and rank": oracle_errors.max() if rank else "",
        }


def streams() -> Table:
    """p = 40: mean F1 with a fifth of the cells missing, and after an abrupt change of graph."""
    for kind, rank in KINDS:
        runs = []
        for seed, family in enumerate(FAMILIES, SEEDS[0]):
            truth = model(family, 40, seed, n_latent=rank)
            rows = truth.sample(10_000)
            rows[np.random.default_rng(seed).random(rows.shape) < 0.2] = np.nan
            scores = [f1(truth, kind().fit(rows))]
            fit = kind(halflife=1000).fit(model("random", 40, 0, n_latent=rank).sample(20_000))
            scores += [f1(truth, fit.partial_fit(truth.sample(2000))) for _ in range(4)]
            runs.append(scores)
        names = ["20% missing", *(f"{k} half-lives" for k in (2, 4, 6, 8))]
        yield {"class": kind.__name__, **dict(zip(names, np.mean(runs, axis=0), strict=True))}


def rates() -> Table:
    """p = 50: the slope of log squared error on log rows, from 4,000 to 256,000 rows."""
    counts = 4000 * 2 ** np.arange(7)
    for kind, rank in KINDS:
        errors = np.zeros((2, len(counts)))
        for seed, family in enumerate(FAMILIES, SEEDS[0]):
            truth, fits = model(family, 50, seed, n_latent=rank), (kind(), kind(max_iter=0))
            for k, rows in enumerate(map(truth.sample, np.diff(counts, prepend=0))):
                errors[:, k] += [error(truth, fit.partial_fit(rows)) ** 2 for fit in fits]
        slopes = np.polyfit(np.log(counts), np.log(errors.T), 1)[0]
        yield {"class": kind.__name__, "slope": slopes[0], "with max_iter=0": slopes[1]}


def ablation() -> Table:
    """p = 50 and 20,000 rows. After the first line, refreshes take no steps and one part varies."""
    printed = {"gradient": "sample", "step": "linear", "radius": "taylor", "restart": True}
    printed |= {"rho": "theory", "epoch_length": 2500, "epoch_growth": 1, "steps_per_epoch": 50}
    variants: dict[str, dict[str, Any]] = {
        "defaults": {"max_iter": 2000},
        "refreshes take no steps": {},
        "no ball": {"radius": 1e9},
        "Taylor ball, never growing": {"radius": "taylor"},
        "one epoch of 42 steps": {"epoch_length": 20_000, "steps_per_epoch": 42},
        "epochs of equal length": {"epoch_length": 2857, "epoch_growth": 1},
        "epochs restart": {"restart": True},
        "sample gradient": {"gradient": "sample"},
        "linear step": {"step": "linear"},
        "as printed, 50 rows a step": printed,
    }
    data = {}
    for kind, rank in KINDS:
        truths = [model(family, 50, SEEDS[0], n_latent=rank) for family in FAMILIES]
        data[kind] = [(truth, truth.sample(20_000)) for truth in truths]
    for name, options in variants.items():
        record: dict[str, object] = {"variant": name}
        for label, kind in zip(("sparse", "latent"), data, strict=True):
            fits = [(t, kind(**{"max_iter": 0} | options).fit(rows)) for t, rows in data[kind]]
            record[f"{label} error"] = np.mean([error(*fit) for fit in fits])
            record[f"{label} F1"] = np.mean([f1(*fit) for fit in fits])
        yield record


def exact() -> Table:
    """p = 100: mean F1 and seconds for a fit, beside the exact class."""
    for ((kind, rank), twin), n in product(zip(KINDS, TWINS, strict=True), (200, 1000, 20_000)):
        runs = []
        for truth in (model(family, 100, SEEDS[0], n_latent=rank) for family in FAMILIES):
            rows = truth.sample(n)
            fits = [timed(partial(each().fit, rows), budget=0.1) for each in (kind, twin)]
            runs.append([f1(truth, fit) for _, fit in fits] + [seconds for seconds, _ in fits])
        names = "online F1", "exact F1", "online seconds", "exact seconds"
        means = dict(zip(names, np.mean(runs, axis=0), strict=True))
        yield {"class": kind.__name__, "rows": n, **means}


def few_rows() -> Table:
    """p = 100, seven families and two seeds: mean F1 and right ranks, online / exact."""
    for ((kind, rank), twin), n in product(
        zip(KINDS, TWINS, strict=True), (50, 100, 200, 500, 2000)
    ):
        runs = []
        for family, seed in product(ALL_FAMILIES, SEEDS[:2]):
            truth = model(family, 100, seed, n_latent=rank)
            rows = truth.sample(n)
            fits = [each().fit(rows) for each in (kind, twin)]
            runs.append([(f1(truth, fit), getattr(fit, "rank_", 0) == rank) for fit in fits])
        scores, right = np.transpose(runs)
        by_family = (scores[0] - scores[1]).reshape(len(ALL_FAMILIES), -1).mean(axis=1)
        yield {
            "class": kind.__name__,
            "rows": n,
            "F1": " / ".join(f"{score:.3f}" for score in scores.mean(axis=1)),
            "worst family": f"{by_family.min():+.3f}",
            "right rank": " / ".join(f"{count:.0f}" for count in right.sum(axis=1)) if rank else "",
        }


def families() -> Table:
    """p = 100, refreshed every 100 rows with a half-life of 1,000, as online / exact.

    After 3,000 rows the graph changes, and two factors give way to three others. The models are
    compared after 500, 1,500 and 3,000 rows, and 5,000 and 8,000 rows after the change.
    """
    for ((kind, rank), twin), family in product(zip(KINDS, TWINS, strict=True), ALL_FAMILIES):
        old, new = (model(family, 100, SEEDS[k], n_latent=rank and rank + k) for k in (0, 1))
        fits, runs = [each(halflife=1000) for each in (kind, twin)], []
        for n in range(100, 11_001, 100):
            truth, true_rank = (old, rank) if n <= 3000 else (new, rank and rank + 1)
            rows = truth.sample(100)
            assert len(fits[0].partial_fit(rows).precision_)
            fits[1].partial_fit(rows)
            if n in (500, 1500, 3000, 8000, 11_000):
                runs.append(
                    [(f1(truth, fit), getattr(fit, "rank_", 0) == true_rank) for fit in fits]
                )
        scores, right = np.transpose(runs)
        yield {
            "class": kind.__name__,
            "graph": family,
            "mean F1": " / ".join(f"{score:.3f}" for score in scores.mean(axis=1)),
            "right rank, of 5": " / ".join(f"{n:.0f}" for n in right.sum(axis=1)) if rank else "",
        }


def questionnaires() -> Table:
    """Read after each tenth of the rows: the last rank, and the items placed as by LatentGGM."""
    cases = list(inventories.simulated(SEEDS[0]))[::5]
    if inventories.has_r_packages():
        cases += map(inventories.real, inventories.REAL)
    for case in (case for case in cases if len(case.scales) <= 150):
        streamed, exact = lg.OnlineLatentGGM(), lg.LatentGGM().fit(case.rows)
        for part in np.array_split(np.arange(len(case.rows)), 10):
            assert streamed.partial_fit(case.rows.iloc[part]).rank_ >= 0
        fits = lg.OnlineLatentGGM().fit(case.rows), streamed
        own = exact.rotate().assignment.to_numpy()
        alike = (placed(own, fit.rotate().assignment.to_numpy()) for fit in fits)
        yield {
            "data": case.name,
            "items": len(case.scales),
            "exact rank": exact.rank_,
            "online: one read / ten": " / ".join(str(fit.rank_) for fit in fits),
            "items placed alike": " / ".join(map(str, alike)),
        }


def returns() -> Table:
    """The 452 stocks with a given penalty, against the exact optimum."""
    if (data := stocks()) is None:
        return
    for alpha in (0.1, 0.3):
        seconds, fit = timed(partial(lg.OnlineSparseGGM(alpha).fit, data[0]))
        exact_seconds, best = timed(partial(lg.SparseGGM(alpha).fit, data[0]))
        distance = relative_error(best.precision_, fit.precision_)
        times = {"online seconds": seconds, "exact seconds": exact_seconds}
        yield {"alpha": alpha, "distance from the optimum": distance, **times}


def main() -> None:
    warnings.simplefilter("ignore")
    parts = (
        sparse,
        latent,
        streams,
        rates,
        ablation,
        exact,
        few_rows,
        families,
        questionnaires,
        returns,
    )
    by_name = {part.__name__: part for part in parts}
    for name in start_benchmark(__doc__, by_name).parts:
        print(f"\n{name}: {by_name[name].__doc__}")
        print_table(by_name[name]())


if __name__ == "__main__":
    main()
