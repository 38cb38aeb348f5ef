"""Graphs of several groups: what JointGGM gains, and the level and power of compare_graphs.

python -m benchmarks.groups [joint] [real] [level] [gglasso] [--seed N]
"""

import contextlib
import io
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import latentgraph as lg
from benchmarks import inventories
from benchmarks.common import DATASETS, Records, print_table, start_benchmark, stocks, timed


def related(
    family: str, count: int, moved: float, rng: np.random.Generator, *, drifting: bool = False
) -> list[np.ndarray]:
    """Precision matrices at p = 50, each of which moves a share of a common graph's edges.

    With ``drifting``, each starts from the last one instead. A moved edge keeps its size.
    """
    common, found = lg.simulate.walk_summable(family, 50, random_state=rng).precision, []
    common = common / np.sqrt(np.outer(common.diagonal(), common.diagonal()))
    while len(found) < count:
        upper = np.triu(found[-1] if drifting and found else common, 1)
        present, absent = np.flatnonzero(upper), np.flatnonzero(np.triu(upper == 0, 1))
        old, new = (rng.permutation(at)[: round(moved * len(present))] for at in (present, absent))
        upper.flat[new], upper.flat[old] = upper.flat[old], 0
        if np.linalg.eigvalsh(precision := np.eye(50) + upper + upper.T)[0] > 0.02:
            found.append(precision)
    return found


def unrelated(family: str, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Precision matrices at p = 50 that share edges only by chance."""
    orders = [rng.permutation(50) for _ in range(count)]
    return [related(family, 1, 0, rng)[0][np.ix_(order, order)] for order in orders]


def with_random_signs(truths: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """The same graphs, with the signs of random variables reversed in each group."""
    signs = rng.choice([-1, 1], (len(truths), 50))
    return [truth * np.outer(sign, sign) for truth, sign in zip(truths, signs, strict=True)]


def sampled(truths: list[np.ndarray], n: int, rng: np.random.Generator) -> list[np.ndarray]:
    """A table of n Gaussian rows for each precision matrix."""
    return [
        rng.multivariate_normal(np.zeros(len(truth)), np.linalg.inv(truth), n, method="cholesky")
        for truth in truths
    ]


def joint_fit(tables: list[np.ndarray], *, ordered: bool = False) -> list[np.ndarray]:
    """The precision matrix that ``JointGGM`` estimates for each table."""
    labels = np.repeat(range(len(tables)), [len(table) for table in tables])
    models = lg.JointGGM(ordered=ordered).fit(np.vstack(tables), labels).models_
    return [model.precision_ for model in models.values()]


def mean_f1(truths: list[np.ndarray], estimates: list[np.ndarray]) -> float:
    return float(np.mean(list(map(lg.metrics.edge_f1, truths, estimates))))


def own_recall(truths: list[np.ndarray], estimates: list[np.ndarray]) -> float:
    """The recall of the edges that only one group has."""
    present = np.array(truths) != 0
    own = present & (present.sum(axis=0) == 1)
    return float((np.array(estimates)[own] != 0).mean()) if own.any() else np.nan


def joint(rng: np.random.Generator) -> Records:
    """The edge F1 of separate, pooled and joint fits, for groups that are more or less alike."""
    cases: list[tuple[str, int, Callable[[], list[np.ndarray]]]] = [
        ("4 alike, random", 120, lambda: related("random", 4, 0.1, rng)),
        ("4 alike, grid", 120, lambda: related("grid", 4, 0.1, rng)),
        ("4 alike, scale-free", 120, lambda: related("scale_free", 4, 0.1, rng)),
        (
            "4 alike but for signs",
            120,
            lambda: with_random_signs(related("random", 4, 0.1, rng), rng),
        ),
        ("4 half alike", 120, lambda: related("random", 4, 0.3, rng)),
        ("2 alike", 120, lambda: related("random", 2, 0.1, rng)),
        ("4 unrelated, random", 120, lambda: unrelated("random", 4, rng)),
        ("4 unrelated, hubs", 120, lambda: unrelated("hub", 4, rng)),
        ("4 alike, random", 1000, lambda: related("random", 4, 0.1, rng)),
        ("10 drifting", 120, lambda: related("random", 10, 0.1, rng, drifting=True)),
    ]
    for name, n, make in cases:
        scores = []
        for _ in range(8):
            tables = sampled(truths := make(), n, rng)
            separate = [lg.SparseGGM().fit(table).precision_ for table in tables]
            pooled = [lg.SparseGGM().fit(np.vstack(tables)).precision_] * len(tables)
            fits = separate, pooled, (found := joint_fit(tables)), joint_fit(tables, ordered=True)
            recalls = own_recall(truths, separate), own_recall(truths, found)
            scores.append([*(mean_f1(truths, fit) for fit in fits), *recalls])
        titles = "separate", "pooled", "joint", "ordered", "own edges, separate", "own edges, joint"
        yield {"groups": name, "rows": n} | dict(zip(titles, np.mean(scores, axis=0), strict=True))


def real(rng: np.random.Generator) -> Records:
    """Fit four random groups of 250 real rows, and score them on the rest and on its graph."""
    tables = {"sachs, logs": np.log(pd.read_csv(DATASETS / "sachs.csv"))}
    if inventories.has_r_packages():
        tables |= {name: inventories.real(name).rows for name in ("bfi", "epi", "spi")}
    for name, table in tables.items():
        rows, rest = np.split(rng.permutation(table.to_numpy(float)), [1000])
        reference, row = lg.SparseGGM().fit(rest).precision_, {"table": name}
        separate = [lg.SparseGGM().fit(part) for part in np.split(rows, 4)]
        together = lg.JointGGM().fit(rows, np.arange(1000) // 250).models_.values()
        for title, models in (("separate", separate), ("joint", together)):
            row[f"F1, {title}"] = mean_f1([reference] * 4, [model.precision_ for model in models])
            row[f"log-likelihood, {title}"] = f"{np.mean([m.score(rest) for m in models]):.2f}"
        yield row


def gglasso_fit(tables: list[np.ndarray], penalty: str, **selection: object) -> list[np.ndarray]:
    from gglasso.problem import glasso_problem

    correlations = np.array([np.corrcoef(table.T) for table in tables])
    with contextlib.redirect_stdout(io.StringIO()):
        problem = glasso_problem(correlations, np.array(list(map(len, tables))), reg=penalty)
        problem.model_selection(**selection)
    return list(problem.solution.precision_)


def gglasso(rng: np.random.Generator) -> Records:
    """``JointGGM`` against GGLasso's selection rules, on its default grid of 50 penalty pairs."""
    tiny = [rng.standard_normal((50, 4)) for _ in range(2)]
    grid = {"lambda1_range": np.array([0.5, 0.3]), "lambda2_range": np.array([0.2, 0.1])}
    for penalty in ("GGL", "FGL"):  # to compile the kernels
        gglasso_fit(tiny, penalty, modelselect_params=grid)
    tables = sampled(truths := related("random", 4, 0.1, rng), 120, rng)
    joint_fit(tables)
    ours, found = timed(lambda: joint_fit(tables))
    yield {"model": "JointGGM", "F1": mean_f1(truths, found), "seconds": ours}
    rules = {"extended BIC (default)": {}, "BIC": {"gamma": 0.0}, "AIC": {"method": "AIC"}}
    for (penalty, name), rule in product([("GGL", "group"), ("FGL", "fused")], rules):
        seconds, found = timed(partial(gglasso_fit, tables, penalty, **rules[rule]), budget=0)
        row = {"model": f"GGLasso {name}, {rule}", "F1": mean_f1(truths, found)}
        yield row | {"seconds": seconds, "times slower": seconds / ours}


def halves(table: pd.DataFrame, run: int, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Random halves, dealt in runs of consecutive rows."""
    side = (rng.permutation(-(-len(table) // run)) % 2).repeat(run)[: len(table)]
    return [table[side == 0], table[side == 1]]


def level(rng: np.random.Generator, repeats: int = 100) -> Records:
    """How often ``compare_graphs`` rejects at 0.05: its level, and in the last case its power."""
    truth = lg.simulate.walk_summable("random", 20, random_state=rng)
    rated = lg.simulate.ratings(truth, random_state=rng)
    hidden = lg.simulate.walk_summable("chain", 20, n_latent=2, random_state=rng)
    changed = truth.precision.copy()
    i, j = np.argwhere(np.triu(changed, 1))[0]
    changed[i, j] = changed[j, i] = 0

    def twice(draw: Callable[[], np.ndarray]) -> Callable[[], list]:
        return lambda: [draw(), draw()]

    def series() -> np.ndarray:
        return lfilter([1], [1, -0.8], truth.sample(2000), axis=0)

    def one_edge_less() -> list[np.ndarray]:
        return sampled([truth.precision, changed], 1000, rng)

    sachs, sparse = pd.read_csv(DATASETS / "sachs.csv"), lg.SparseGGM
    weather = pd.read_csv(DATASETS / "weather.csv").filter(regex="temp|dewp|speed|pressure")
    cases = [
        ("Gaussian, 500 rows", twice(lambda: truth.sample(500)), sparse()),
        ("Gaussian, 60 rows", twice(lambda: truth.sample(60)), sparse()),
        ("ratings", twice(lambda: rated.sample(500)), sparse(copula=True)),
        ("AR(0.8)", twice(series), sparse(time_series=True)),
        ("AR(0.8)", twice(series), sparse()),
        ("two factors", twice(lambda: hidden.sample(1000)), lg.LatentGGM(rank=2)),
        ("sachs, halves", lambda: halves(sachs, 1, rng), sparse(copula=True)),
        ("weather, halves", lambda: halves(weather, 1, rng), sparse()),
        ("weather, halves", lambda: halves(weather, 1, rng), sparse(missing="em")),
    ]
    for unit, hours in (("day", 24), ("week", 168)):
        draw = partial(halves, weather.assign(run=weather.index // hours), hours, rng)
        settings = sparse(prepare="diff", segments="run", time_series=True, robust=True)
        cases.append((f"weather, halves by {unit}", draw, settings))
    if inventories.has_r_packages():
        bfi, epi = (inventories.real(name).rows for name in ("bfi", "epi"))
        cases.append(("bfi, halves", lambda: halves(bfi, 1, rng), sparse(copula=True)))
        cases.append(("epi, halves", lambda: halves(epi, 1, rng), sparse()))
        cases.append(("epi, halves", lambda: halves(epi, 1, rng), sparse(copula=True)))
    if found := stocks():
        returns = found[0].iloc[:, :30]
        settings = sparse(robust=True, time_series=True)
        cases.append(("30 stocks, halves by month", lambda: halves(returns, 21, rng), settings))
    for name, draw, model in [*cases, ("one edge differs", one_edge_less, sparse())]:
        results = [
            lg.compare_graphs(*(type(model)(**model.get_params()).fit(rows) for rows in draw()))
            for _ in range(repeats)
        ]
        yield {
            "tables": name,
            "model": " ".join(repr(model).split()),
            "any difference": np.mean([result.p_value < 0.05 for result in results]),
            "without a notice": np.mean([r.p_value < 0.05 and not r.notices for r in results]),
            "notices": np.mean([bool(result.notices) for result in results]),
            "single pairs": np.mean([result.edges["p_value"] < 0.05 for result in results]),
            "dispersion": np.mean([result.dispersion for result in results]),
        }


PARTS = {"joint": joint, "real": real, "level": level, "gglasso": gglasso}

if __name__ == "__main__":
    arguments = start_benchmark(__doc__, PARTS, seed=2026)
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        print_table(PARTS[part](np.random.default_rng(arguments.seed)))
