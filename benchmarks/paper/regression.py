"""The regression table and the error figure. All methods read the same rows, once."""

import time
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import Lasso, SGDRegressor

import latentgraph as lg
from benchmarks.common import print_table
from benchmarks.paper.baselines import RADAR, PrintedReason, StochasticADMM

ROWS, CHUNK, MARKS = 30_000, 600, (600, 6000, 30_000)
#: The paper's sizes and sparsities.
SPARSITY = {20: 1, 2000: 3, 20_000: 5}
#: Its errors at 0.02 T, 0.2 T and T, where T is a time.
PAPER = {
    (20, "stochastic ADMM"): "0.21, 0.092, 0.033",
    (20, "RADAR"): "0.53, 4.7e-3, 4.9e-4",
    (20, "OnlineLasso"): "0.10, 2.0e-4, 1.1e-8",
    (2000, "stochastic ADMM"): "0.79, 0.38, 0.35",
    (2000, "RADAR"): "0.10, 4.8e-3, 1.5e-4",
    (2000, "OnlineLasso"): "1e-3, 2.3e-4, 1.6e-8",
    (20_000, "stochastic ADMM"): "1.02, 1.00, 1.00",
    (20_000, "RADAR"): "0.12, 2.1e-3, 6.3e-5",
    (20_000, "OnlineLasso"): "1.5e-3, 2.2e-4, 1.1e-8",
}


def grid(**options: list[float]) -> list[dict[str, float]]:
    """Every combination of the options' values."""
    return [dict(zip(options, values, strict=True)) for values in product(*options.values())]


def methods(d: int, radius: float) -> Iterator[tuple[str, Callable[..., Any], list[dict]]]:
    """Each method and the settings to try. Those that need a radius get the true l1 norm."""
    yield "OnlineLasso", lg.OnlineLasso, [{}]
    if d <= 2000:  # a sort of all features for each row is too slow beyond this
        settings = grid(scale=[0.1, 1, 10], penalty=[0.01])
        yield "REASON 1 as printed", lambda **o: PrintedReason(d, radius, **o), settings
    settings = grid(step=[3, 30], penalty=[0.003, 0.03], epoch=[300, 2000])
    yield "RADAR", lambda **o: RADAR(d, radius, **o), settings
    settings = grid(step=[0.3, 1, 3], penalty=[0, 1e-3, 1e-2, 3e-2])
    yield "stochastic ADMM", lambda **o: StochasticADMM(d, **o), settings
    settings = grid(eta0=[1 / d, 10 / d], alpha=[1e-4, 1e-2])
    yield "SGDRegressor", lambda **o: SGDRegressor(penalty="l1", shuffle=False, **o), settings


def run(model: Any, X: np.ndarray, y: np.ndarray, coef: np.ndarray) -> tuple[np.ndarray, float]:
    """The relative error after each chunk, and the seconds for all rows and the last read."""
    errors, seconds = [], 0.0
    for start in range(0, len(y), CHUNK):
        began = time.perf_counter()
        model.partial_fit(X[start : start + CHUNK], y[start : start + CHUNK])
        fed = time.perf_counter()
        found = model.coef_
        seconds += (time.perf_counter() if start + CHUNK >= len(y) else fed) - began
        errors.append(np.linalg.norm(found - coef) / np.linalg.norm(coef))
    return np.nan_to_num(errors, nan=np.inf), seconds


def compare(d: int, curves: dict) -> Iterator[dict[str, object]]:
    """Tune and run each method on d features, and add its errors by chunk to ``curves``."""
    truth = lg.simulate.sparse_regression(
        d, n_nonzero=SPARSITY[d], noise_variance=0, random_state=0
    )
    (X, signal), coef, s = truth.sample(ROWS), truth.coef, SPARSITY[d]
    rng = np.random.default_rng(1)
    other = rng.permutation(coef)  # settings are tuned on another problem
    tuning = ROWS if d == 20 else 12_000 if d == 2000 else 4200
    for variance in (0.0, 0.5):
        y, y_other = np.array([signal, X @ other]) + rng.normal(0, np.sqrt(variance), (2, ROWS))
        case = {"d": d, "noise variance": variance}
        for name, make, settings in methods(d, s):
            best = min(
                settings, key=lambda o: run(make(**o), X[:tuning], y_other[:tuning], other)[0][-1]
            )
            errors, seconds = run(model := make(**best), X, y, coef)
            curves[d, variance, name] = errors
            yield case | {
                "method": name,
                **{f"{n:,} rows": errors[n // CHUNK - 1] for n in MARKS},
                "exact support": np.array_equal(model.coef_ != 0, coef != 0),
                "rows a second": ROWS / seconds,
                "the paper": PAPER.get((d, name), ""),
            }
        if variance:
            # The inputs have variance 1/3.
            alpha = np.sqrt(variance / 3 * 2 * np.log(d) / ROWS)
            batch = Lasso(alpha, fit_intercept=False).fit(X, y).coef_
            last, exact = f"{ROWS:,} rows", np.array_equal(batch != 0, coef != 0)
            error = np.linalg.norm(batch - coef) / np.sqrt(s)
            yield case | {"method": "batch Lasso", last: error, "exact support": exact}
            yield case | {
                "method": "floor",
                **{f"{n:,} rows": np.sqrt(3 * variance / n) for n in MARKS},
            }


def draw(curves: dict, path: Path) -> None:
    """Save the figure of each method's error against the number of rows."""
    figure, axes = plt.subplots(
        2, 3, figsize=(11, 6), sharex=True, sharey="row", layout="constrained"
    )
    names, rows = list(dict.fromkeys(key[2] for key in curves)), np.arange(CHUNK, ROWS + 1, CHUNK)
    colours = ["#0072B2", "#56B4E9", "#E69F00", "#009E73", "#CC79A7"]
    for (d, variance, name), errors in curves.items():
        ax = axes[int(variance > 0), list(SPARSITY).index(d)]
        ax.loglog(rows, np.maximum(errors, 1e-16), color=colours[names.index(name)], label=name)
        ax.set_title(f"d = {d:,}, " + (f"noise variance {variance}" if variance else "no noise"))
    for ax in axes[1]:
        ax.loglog(rows, np.sqrt(1.5 / rows), "k:", label="floor (support known)")
        ax.set_xlabel("rows")
    for ax in axes[:, 0]:
        ax.set_ylabel("relative error")
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=100)


def main() -> None:
    (folder := Path("out")).mkdir(exist_ok=True)
    curves: dict = {}
    print_table(row for d in SPARSITY for row in compare(d, curves))
    draw(curves, folder / "regression_error.png")
