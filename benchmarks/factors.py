"""Hidden factors and communities against known scales, beside the usual tools.

python -m benchmarks.factors [--seed N] [PART...]

Seeds below 20 were used in development, so measure on others.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

import latentgraph as lg
from benchmarks import inventories
from benchmarks.common import CACHE, Records, print_table, start_benchmark, stocks, timed
from benchmarks.inventories import Questionnaire, parallel_analysis
from benchmarks.selection_checks import clipped, real_tables

SUBSAMPLES = 8


def placed(scales: np.ndarray, factors: np.ndarray) -> int:
    """Count the items on their own scale's factor, after matching scales and factors."""
    table = pd.crosstab(scales, factors).to_numpy()
    return int(table[linear_sum_assignment(table, maximize=True)].sum())


def score_questionnaire(case: Questionnaire, rng: np.random.Generator) -> dict[str, object]:
    """Score our factors, rank and communities against the known scales, and likewise the peers'."""
    given, sparse = lg.LatentGGM(rank=case.rank).fit(case.rows), lg.SparseGGM().fit(case.rows)
    walktrap_labels = inventories.walktrap(sparse.partial_correlation_)
    return {
        "data": case.name,
        "items": len(case.scales),
        "placed": placed(case.scales, given.rotate().assignment.to_numpy()),
        "by factanal": placed(case.scales, inventories.factor_analysis(case.rows, case.rank)),
        "scales": case.rank,
        "rank": lg.LatentGGM().fit(case.rows).rank_,
        "parallel analysis": parallel_analysis(case.rows.to_numpy(), rng),
        "communities": adjusted_rand_score(case.scales, sparse.communities()),
        "walktrap": adjusted_rand_score(case.scales, walktrap_labels),
    }


def real(seed: int) -> Records:
    """The scores on the real questionnaires."""
    rng = np.random.default_rng(seed)
    return (score_questionnaire(inventories.real(name), rng) for name in inventories.REAL)


def simulated(seed: int) -> Records:
    """The scores on simulated questionnaires. A rank within a tenth of the true one is right."""
    rng = np.random.default_rng(seed)
    results = pd.DataFrame(score_questionnaire(case, rng) for case in inventories.simulated(seed))
    for kind, part in results.groupby("data", sort=False):
        right = part[["rank", "parallel analysis"]].sub(part.scales, axis=0).abs()
        right = right.le(part.scales / 10, axis=0).sum()
        yield (
            {"kind": kind}
            | part[["items", "placed", "by factanal"]].sum().to_dict()
            | {rule: f"{count} of {len(part)}" for rule, count in right.items()}
            | part[["communities", "walktrap"]].mean().to_dict()
        )


def steadiness(seed: int) -> Records:
    """The least and the greatest rank over random nine tenths of the rows."""
    rng = np.random.default_rng(seed)
    tables = {name: inventories.real(name).rows.to_numpy() for name in inventories.REAL}
    tables |= real_tables() | ({"452 stocks": found[0].to_numpy()} if (found := stocks()) else {})
    for name, table in tables.items():
        parts = [rng.permutation(table)[: int(0.9 * len(table))] for _ in range(SUBSAMPLES)]
        ours = [lg.LatentGGM().fit(part).rank_ for part in parts]
        horn = [parallel_analysis(part, rng) for part in parts]
        yield {"data": name, "rank": _range_text(ours), "parallel analysis": _range_text(horn)}


def _range_text(ranks: list[int]) -> str:
    return " to ".join(map(str, sorted({min(ranks), max(ranks)})))


def speed(seed: int) -> Records:
    """The seconds that a default latent fit takes on two large tables."""
    lg.LatentGGM().fit(inventories.real("bfi").rows).edges()  # compile
    tables = {"spi": inventories.real("spi").rows}
    tables |= {"452 stocks": found[0]} if (found := stocks()) else {}
    for name, table in tables.items():
        seconds, rank = timed(lambda table=table: lg.LatentGGM().fit(table).rank_, budget=3)
        yield {"data": name, "shape": table.shape, "rank": rank, "seconds": seconds}


def pictures(seed: int) -> Records:
    """Our two figures of a table, and qgraph's of the same sparse graph."""
    survey = inventories.real("bfi")
    tables = {"bfi": (survey.rows, survey.scales)}
    tables |= {"stocks": (clipped(found[0]), found[1].to_numpy())} if (found := stocks()) else {}
    for name, (table, groups) in tables.items():
        files = {kind: CACHE / f"{name}_{kind}.png" for kind in ("sparse", "latent", "qgraph")}
        lg.plot.export(sparse := lg.SparseGGM().fit(table), files["sparse"], groups=groups)
        lg.plot.export(lg.LatentGGM().fit(table), files["latent"], groups=groups)
        inventories.draw_with_qgraph(sparse, groups, files["qgraph"])
        yield {"data": name} | files


PARTS = {part.__name__: part for part in (real, simulated, steadiness, speed, pictures)}

if __name__ == "__main__":
    arguments = start_benchmark(__doc__, PARTS, seed=20)
    warnings.simplefilter("ignore", UserWarning)
    if inventories.has_r_packages():
        for part in arguments.parts:
            print_table(PARTS[part](arguments.seed))
