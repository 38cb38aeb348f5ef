"""Many subjects: the graphs within and between them, and the lags of short panels.

python -m benchmarks.subjects [graphs] [waves]
"""

import warnings

import numpy as np
import pandas as pd

import latentgraph as lg
from benchmarks import faults
from benchmarks.common import print_table, start_benchmark
from benchmarks.faults import f1, gaussian

SEEDS, P = range(3000, 3010), 10


def diaries(within, between, effects, n_people, n_rows, rng) -> pd.DataFrame:
    """Simulate a stationary VAR(1) about each person's means, with the rows in order of time.

    ``within`` and ``between`` are the precisions of the innovations and of the means, and
    ``effects`` has the coefficients by source and target.
    """
    means, now, waves = 1.5 * gaussian(between, n_people, rng), np.zeros((n_people, P)), []
    for _ in range(50 + n_rows):
        now = now @ effects + gaussian(within, n_people, rng)
        waves.append(means + now)
    return pd.DataFrame(np.vstack(waves[50:])).assign(person=np.tile(range(n_people), n_rows))


def truths(own: float, cross: float, rng) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A chain within people, another between them, and a lagged effect on every other variable."""
    order, effects = rng.permutation(P), own * np.eye(P)
    effects[range(0, P, 2), np.roll(range(1, P, 2), 2)] = cross
    return faults.chain(P, 0.5), faults.chain(P, 0.5)[np.ix_(order, order)], effects


def arrows(model, effects: np.ndarray) -> tuple[int, int]:
    """Count the true and the false lagged edges."""
    found = model.lagged_edges()
    hits = np.count_nonzero(effects[found["source"].astype(int), found["target"].astype(int)])
    return hits, len(found) - hits


def graphs() -> None:
    """Print the edge F1 within and between 200 people of 50 rows."""
    spoilers = {
        "complete": (lambda X, rng: X, {}),
        "a fifth of the prompts missed": (
            lambda X, rng: np.where(rng.random((len(X), 1)) < 0.2, np.nan, X),
            {},
        ),
        "a fifth of the cells missing": (faults.random_gaps, {}),
        "seven-point ratings": (lambda X, rng: X.round().clip(-3, 3), {}),
        "wild cells": (faults.wild_cells, {"robust": True}),
        "lognormal": (lambda X, rng: np.exp(X / 2), {"copula": True}),
    }
    table = []
    for name, (spoil, settings) in spoilers.items():
        scores = []
        for seed in SEEDS[: None if name == "complete" else 3]:
            rng = np.random.default_rng(seed)
            within, between, effects = truths(0.3, 0.2, rng)
            frame = diaries(within, between, effects, 200, 50, rng)
            frame.iloc[:, :P] = spoil(frame.to_numpy()[:, :P], rng)
            model = lg.SparseGGM(subjects="person", lags=1, **settings).fit(frame)
            pooled = lg.SparseGGM(**settings).fit(frame.iloc[:, :P])
            hits, false = arrows(model, effects)
            lagged = 2 * hits / (hits + false + np.count_nonzero(effects))
            scores.append(
                [f1(within, pooled), f1(within, model), f1(between, model.between_), lagged]
            )
        columns = ("F1, pooled", "within", "between", "lagged")
        table.append({"rows": name} | dict(zip(columns, np.mean(scores, axis=0), strict=True)))
    print_table(table)


def waves() -> None:
    """Print the own lags with few waves, as plain centring gives them and as corrected."""
    table = []
    designs = [(n, 4, own) for n in (340, 2000) for own in (0.0, 0.3, 0.6)]
    for n_people, n_waves, own in (*designs, (340, 4, 0.8), (340, 3, 0.3), (340, 8, 0.6)):
        scores = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            within, between, effects = truths(own, 0.2, rng)
            frame = diaries(within, between, effects, n_people, n_waves, rng)
            model = lg.SparseGGM(subjects="person", lags=1).fit(frame)
            found = model.lagged_edges(1).query("source == target")["coefficient"]
            rows = frame.to_numpy()[:, :P].reshape(n_waves, -1, P)
            past, now = (part - part.mean(axis=0) for part in (rows[:-1], rows[1:]))
            plain = (past * now).sum() / (past**2).sum()
            own_lags = plain, found.mean(), (found - own).abs().mean()
            is_flagged = any(notice.code == "short_panel" for notice in model.notices_)
            scores.append([*own_lags, *arrows(model, effects), f1(within, model), is_flagged])
        columns = ("centred", "corrected", "mean error", "true arrows", "false", "F1", "notices")
        means = dict(zip(columns, np.mean(scores, axis=0), strict=True))
        table.append({"people": n_people, "waves": n_waves, "own lag": own} | means)
    print_table(table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in start_benchmark(__doc__, ["graphs", "waves"]).parts:
        globals()[part]()
