"""The exact sparse solve beside scikit-learn, skglm and R's glasso, at equal accuracy.

Each peer is timed at the loosest of its tolerances that brings its objective within ``TOL`` of the
optimum, which is what latentgraph certifies. A peer that never gets there is timed at its best
attempt, so its ratio is a lower bound.

R's glassoFast, which is faster than these peers, is not here: Debian has no package of it.
"""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import latentgraph as lg
from benchmarks.common import (
    has_r_package,
    objective,
    print_table,
    start_benchmark,
    stocks,
    timed,
)

TOL = 1e-4
#: No tighter tolerance is tried after a run of this many seconds.
PATIENCE = 15

#: Takes the covariance, alpha and a tolerance, and returns its seconds and the precision.
Peer = Callable[[np.ndarray, float, float], tuple[float, np.ndarray]]


def scikit_learn(cov: np.ndarray, alpha: float, tol: float) -> tuple[float, np.ndarray]:
    from sklearn.covariance import graphical_lasso

    # Its outer stopping rule often never fires, so the sweeps are capped to spare it that waste.
    sweeps = round(-4 * np.log10(tol)) - 2
    return timed(
        lambda: graphical_lasso(cov, alpha, tol=tol, enet_tol=tol / 10, max_iter=sweeps)[1]
    )


def skglm(cov: np.ndarray, alpha: float, tol: float) -> tuple[float, np.ndarray]:
    from skglm.covariance import GraphicalLasso

    def solve(matrix: np.ndarray) -> np.ndarray:
        model = GraphicalLasso(alpha=alpha, tol=tol, inner_tol=tol / 10, max_iter=100)
        return model.fit(matrix, mode="precomputed").precision_

    solve(np.ascontiguousarray(cov[:10, :10]))  # compile
    return timed(lambda: solve(cov))


def r_glasso(cov: np.ndarray, alpha: float, tol: float) -> tuple[float, np.ndarray]:
    script = (
        f"path <- commandArgs(TRUE); p <- {len(cov)}; library(glasso);"
        "S <- matrix(readBin(path, 'double', p * p), p);"
        f"took <- system.time(fit <- glasso(S, {alpha}, thr = {tol}, penalize.diagonal = FALSE));"
        "writeBin(c(took[['elapsed']], fit$wi), path)"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "matrix"
        cov.tofile(path)
        subprocess.run(["Rscript", "-e", script, path], check=True)
        answer = np.fromfile(path)
    return float(answer[0]), answer[1:].reshape(cov.shape)


def problems() -> Iterator[tuple[str, np.ndarray, float]]:
    """Each problem's name, correlation matrix and alpha."""
    if (data := stocks()) is not None:
        for alpha in (0.1, 0.3):
            yield f"452 stocks, alpha {alpha}", np.corrcoef(data[0].T), alpha
    rows = lg.simulate.walk_summable("random", 1000, random_state=0).sample(1000)
    yield "p = 1000, n = 1000, alpha 0.1", np.corrcoef(rows.T), 0.1


def time_peer(peer: Peer, cov: np.ndarray, alpha: float, optimum: float) -> tuple[float, float]:
    """Tighten the peer's tolerance until it is within ``TOL``; return its time and its excess."""
    attempts = []
    for tol in (1e-2, 1e-3, 1e-4, 1e-5):
        try:
            seconds, precision = peer(cov, alpha, tol)
        except FloatingPointError:
            continue
        attempts.append((objective(cov, alpha, precision) - optimum, seconds))
        if attempts[-1][0] <= TOL or seconds > PATIENCE:
            break
    excess, seconds = min(attempts, default=(np.nan, np.nan))
    return seconds, excess


def main() -> None:
    start_benchmark(__doc__)
    warnings.simplefilter("ignore")
    peers: dict[str, Peer] = {"scikit-learn": scikit_learn, "skglm": skglm}
    if has_r_package("glasso"):
        peers["R glasso"] = r_glasso
    start = time.perf_counter()
    lg.SparseGGM(0.1).fit(np.random.default_rng(0).standard_normal((50, 20)))
    print(f"First call, which compiles or loads the kernels: {time.perf_counter() - start:.1f} s")
    rows = []
    for name, cov, alpha in problems():
        moments = lg.Moments.from_covariance(cov, 1000)
        optimum = objective(cov, alpha, lg.SparseGGM(alpha, tol=1e-8).fit(moments).precision_)
        ours, model = timed(lambda: lg.SparseGGM(alpha, tol=TOL).fit(moments))  # noqa: B023
        assert model.dual_gap_ <= TOL
        results = {"latentgraph": (ours, objective(cov, alpha, model.precision_) - optimum)}
        results |= {label: time_peer(peer, cov, alpha, optimum) for label, peer in peers.items()}
        rows += [
            {
                "problem": name,
                "solver": label,
                "seconds": took,
                "above optimum": excess,
                "ratio": took / ours,
            }
            for label, (took, excess) in results.items()
        ]
    print_table(rows)


if __name__ == "__main__":
    main()
