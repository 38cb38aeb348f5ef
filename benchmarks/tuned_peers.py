"""Other packages' own automatic choices, each under a time limit."""

import contextlib
import io
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Fit:
    """A method's answer. ``edges`` is None if it failed or ran out of time."""

    edges: np.ndarray | None
    precision: np.ndarray | None = None
    rank: int = 0
    seconds: float = np.nan


def ours(X: np.ndarray, latent: bool = False) -> Fit:
    """latentgraph with its defaults."""
    import latentgraph as lg

    model = (lg.LatentGGM() if latent else lg.SparseGGM()).fit(X)
    return Fit(model.partial_correlation_ != 0, model.precision_, getattr(model, "rank_", 0))


def scikit_learn(X: np.ndarray) -> Fit:
    """``GraphicalLassoCV`` with its defaults, on standardised columns."""
    from sklearn.covariance import GraphicalLassoCV

    scale = X.std(axis=0)
    precision = GraphicalLassoCV().fit(X / scale).precision_
    return Fit(precision != 0, precision / np.outer(scale, scale))


def has_gglasso() -> bool:
    """Whether it is installed; says so when it is not."""
    if not (found := find_spec("gglasso") is not None):
        print("Skipping GGLasso (the benchmark extra has it).", file=sys.stderr)
    return found


def gglasso(X: np.ndarray, latent: bool = False) -> Fit:
    """``model_selection()`` with its default grid and criterion."""
    from gglasso.problem import glasso_problem

    problem = glasso_problem(np.corrcoef(X.T), len(X), latent=latent, do_scaling=False)
    problem.model_selection()
    sparse = problem.solution.precision_
    low_rank = problem.solution.lowrank_ if latent else np.zeros_like(sparse)
    rank, scale = int((np.linalg.eigvalsh(low_rank) > 1e-6).sum()), X.std(axis=0)
    return Fit(sparse != 0, (sparse - low_rank) / np.outer(scale, scale), rank)


class _OutOfTime(BaseException):
    """Not an Exception, so that no peer can catch it."""


def _stop(*_: object) -> None:
    raise _OutOfTime


def attempt(method: Callable[[np.ndarray], Fit], X: np.ndarray, limit: float = 60) -> Fit:
    """Run a method silently and time it. A failure is recorded, not raised."""
    signal.signal(signal.SIGALRM, _stop)
    start = time.perf_counter()
    try:
        signal.setitimer(signal.ITIMER_REAL, limit)
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            fit = method(X)
    except (_OutOfTime, ArithmeticError, AssertionError, ValueError):
        fit = Fit(None)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    return Fit(fit.edges, fit.precision, fit.rank, time.perf_counter() - start)


#: Quickest first, since they share one R process and its time limit.
HUGE = {"huge, RIC": "ric", "huge, EBIC": "ebic", "huge, StARS": "stars"}
_HUGE_SCRIPT = """
# huge calls the garbage collector in every loop, which takes most of its time and changes nothing.
unlockBinding("gc", baseenv()); assign("gc", function(...) NULL, baseenv())
suppressMessages(library(huge)); given <- commandArgs(TRUE); setwd(given[1]); set.seed(0)
X <- matrix(readBin("rows", "double", file.size("rows") / 8), ncol = as.integer(given[2]))
for (rule in given[-(1:2)]) try({
  start <- Sys.time()
  path <- huge(X, method = if (rule == "ebic") "glasso" else "mb", verbose = FALSE)
  edges <- as.matrix(huge.select(path, criterion = rule, verbose = FALSE)$refit)
  writeBin(c(as.double(Sys.time() - start, units = "secs"), as.double(edges)), rule)
})
"""


def huge(X: np.ndarray, limit: float) -> dict[str, Fit]:
    """The graphical lasso with EBIC, and neighbourhood selection with RIC and with StARS."""
    p, fits = X.shape[1], {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        X.T.tofile(folder / "rows")
        (folder / "script").write_text(_HUGE_SCRIPT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            command = ["Rscript", str(folder / "script"), name, str(p), *HUGE.values()]
            subprocess.run(command, capture_output=True, timeout=limit)
        for method, rule in HUGE.items():
            found = np.fromfile(folder / rule) if (folder / rule).exists() else np.empty(0)
            done = len(found) == 1 + p * p
            fits[method] = (
                Fit(found[1:].reshape(p, p) != 0, None, 0, found[0]) if done else Fit(None)
            )
    return fits
