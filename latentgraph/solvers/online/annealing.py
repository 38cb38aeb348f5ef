"""The penalties and the rank that an online graphical model sets for itself as rows arrive."""

import numpy as np

from latentgraph.solvers.problem import Problem

#: The l1 penalty in units of ``sqrt(2 log p / n)``, the largest correlation that chance gives.
_L1_LEVEL = 1.3
#: The trace penalty in units of ``sqrt(p / n)``. Noise alone has a spectral norm of about 2.
_TRACE_LEVEL = 2.5
#: Below this many columns the bound on chance, which is asymptotic, is too lenient.
_FEWEST_COLUMNS = 20
_KEEP = 1.0


def _chance(p: int, counts: float | np.ndarray) -> np.ndarray:
    return np.sqrt(2 * np.log(max(p, _FEWEST_COLUMNS)) / np.maximum(counts, 1))


def level(problem: Problem) -> float:
    """The annealed l1 penalty of a typical pair, before reweighting."""
    return _L1_LEVEL * float(_chance(problem.n_features, problem.n_samples))


def reweighted(problem: Problem, center: np.ndarray, *, final: bool = False) -> np.ndarray:
    """Each entry's l1 penalty, lighter the clearer its edge is at ``center``.

    The search is lenient, since among correlated columns a real edge moves the gradient little.
    That lets in many tiny edges. The ``final`` penalty charges those the full noise of the
    gradient, so an edge stays only if it is clear itself or its absence leaves a clear misfit.
    """
    counts = problem.n_samples if problem.pair_counts is None else problem.pair_counts
    chance = _chance(problem.n_features, counts)
    root = 1 / np.sqrt(center.diagonal())
    unit = np.outer(root, root)
    partial, size = np.abs(center) * unit, _L1_LEVEL * chance
    # The floor keeps the problem bounded when some columns are combinations of others.
    penalty = np.maximum(size * unit / (1 + partial / size) ** 2, 1 / problem.n_samples)
    if final:
        penalty = np.where(partial > _KEEP * chance, penalty, size)
    return np.asarray(problem.weigh(penalty))


def trace_penalty(problem: Problem, diagonal: np.ndarray) -> np.ndarray:
    """The annealed mu of each column, for a sparse part with this diagonal."""
    return _TRACE_LEVEL * np.sqrt(problem.n_features / problem.n_samples) / diagonal


def most_factors(problem: Problem) -> int:
    """Ledermann's bound: more factors than this cannot be told apart even without edges."""
    p = problem.n_features
    return int(min((2 * p + 1 - np.sqrt(8 * p + 1)) / 2, max(problem.n_samples - 2, 0)))


def count_factors(problem: Problem, values: np.ndarray) -> int:
    """How many eigenvalues of ``sparse @ correlation`` stand for factors.

    One must clear the Marchenko-Pastur edge, and gain enough likelihood to pay BIC's price for
    its p loadings.
    """
    p, n = problem.n_features, problem.n_samples
    clear = values > 1.1 * (1 + np.sqrt(p / n)) ** 2
    return int(np.count_nonzero(clear & (n * (values - 1 - np.log(values)) > p * np.log(n))))
