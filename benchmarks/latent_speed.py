"""The exact latent solve beside GGLasso's ADMM, at equal accuracy.

GGLasso is timed on one thread and on all, at the loosest tolerance that brings its objective within
``TOL`` of the optimum, and its better time counts.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator

import numpy as np
from gglasso.solver.single_admm_solver import ADMM_SGL
from threadpoolctl import threadpool_limits

import latentgraph as lg
from benchmarks.common import objective, print_table, start_benchmark, stocks, timed

TOL = 1e-4


def problems() -> Iterator[tuple[str, np.ndarray, float, float]]:
    """Each problem's name, correlation matrix, alpha and mu."""
    if (data := stocks()) is not None:
        yield "452 stocks, alpha 0.1, mu 2", np.corrcoef(data[0].T), 0.1, 2.0
    rows = lg.simulate.walk_summable("random", 500, n_latent=5, random_state=0).sample(2500)
    yield "p = 500, 5 factors, n = 2500, alpha 0.07, mu 1", np.corrcoef(rows.T), 0.07, 1.0


def gglasso(cov: np.ndarray, alpha: float, mu: float, tol: float) -> tuple[float, float]:
    """GGLasso's time and objective."""
    options = {"latent": True, "mu1": mu, "tol": tol / 1000, "rtol": tol}
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, (parts, _) = timed(lambda: ADMM_SGL(cov, alpha, np.eye(len(cov)), **options))
    return seconds, objective(cov, alpha, parts["Theta"], parts["L"], mu)


def compare(name: str, cov: np.ndarray, alpha: float, mu: float) -> dict[str, object]:
    """Time both solvers on one problem, with ours at least as accurate as GGLasso."""
    moments = lg.Moments.from_covariance(cov, 1000)

    def solve(tol: float) -> lg.LatentGGM:
        return lg.LatentGGM(alpha, mu=mu, tol=tol).fit(moments)

    best = solve(1e-7)
    optimum = objective(cov, alpha, best.sparse_, best.low_rank_, mu)
    gglasso(np.ascontiguousarray(cov[:10, :10]), alpha, mu, 1e-2)  # compile
    for tol in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6):
        threaded, theirs = gglasso(cov, alpha, mu, tol)
        if theirs - optimum <= TOL:
            break
    with threadpool_limits(1):
        peer = min(threaded, gglasso(cov, alpha, mu, tol)[0])
    # Tighten until the objective is no worse than the peer's.
    for tol in TOL / 10.0 ** np.arange(4):
        seconds, model = timed(lambda tol=tol: solve(tol))
        ours = objective(cov, alpha, model.sparse_, model.low_rank_, mu)
        if ours <= theirs:
            break
    assert model.dual_gap_ <= TOL
    return {
        "problem": name,
        "rank": model.rank_,
        "latentgraph, s": seconds,
        "above optimum": ours - optimum,
        "GGLasso, s": peer,
        "GGLasso above optimum": theirs - optimum,
        "ratio": peer / seconds,
    }


def main() -> None:
    start_benchmark(__doc__)
    warnings.simplefilter("ignore")
    print_table(compare(*problem) for problem in problems())


if __name__ == "__main__":
    main()
