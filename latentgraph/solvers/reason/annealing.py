"""The penalties and the rank that an online graphical model sets for itself as rows arrive."""

import numpy as np

from latentgraph._utils.sampling import correlation_at, marchenko_pastur_edge
from latentgraph.problem import Problem

#: In units of ``sqrt(2 log p / n)``, the largest correlation that chance gives a column: the l1
#: penalty, and the partial correlation that makes an edge clear.
_L1_LEVEL, _CLEAR_LEVEL = 1.2, 0.8
#: The least and the most trace penalty, in units of ``sqrt(p / n)``; noise alone reaches about 2.
_TRACE_LEVELS = 1.4, 2.5
#: Below this many columns the bound on chance, which is asymptotic, is too lenient.
_FEWEST_COLUMNS = 20
#: Past this many rows, penalties stop falling: they would sink below the accuracy of the steps.
_MOST_ROWS = 1e8


def _chance(units: float, p: int, counts: float | np.ndarray) -> np.ndarray:
    """``units * sqrt(2 log p / n)``, bent so that its tail holds for few rows too."""
    z = units * np.sqrt(2 * np.log(max(p, _FEWEST_COLUMNS)))
    return correlation_at(z, np.clip(counts - 2, 1, _MOST_ROWS))


def level(problem: Problem) -> float:
    """The annealed l1 penalty of a typical pair, before reweighting."""
    return float(_chance(_L1_LEVEL, problem.n_features, problem.n_samples))


def reweighted(problem: Problem, center: np.ndarray, *, final: bool = False) -> np.ndarray:
    """Each entry's l1 penalty, lighter the clearer its edge is at ``center``.

    The search is lenient, since among correlated columns a real edge moves the gradient little.
    That lets in many tiny edges. The ``final`` penalty is heavy on those: an unclear edge stays
    only if its absence leaves a misfit as large as a typical column's conditional variance.
    """
    p, counts = problem.n_features, problem.pair_counts
    counts_or_n = problem.n_samples if counts is None else counts
    variance = 1 / center.diagonal()
    unit = np.outer(np.sqrt(variance), np.sqrt(variance))
    partial, size = np.abs(center) * unit, _chance(_L1_LEVEL, p, counts_or_n)
    # The floor keeps the problem bounded when some columns are combinations of others. It passes
    # 1, which allows no edge, when there are so few rows that any correlation could be chance.
    floor = np.maximum(1 / problem.n_samples, 1.01 * size**4)
    penalty = np.maximum(size * unit / (1 + partial / size) ** 2, floor)
    if final:
        clear = partial > _chance(_CLEAR_LEVEL, p, counts_or_n)
        penalty = np.where(clear, penalty, np.maximum(penalty, variance.mean()))
    return np.asarray(problem.weigh(penalty))


def trace_penalty(problem: Problem, diagonal: np.ndarray) -> np.ndarray:
    """The annealed mu of each column, for a sparse part with this diagonal.

    Too heavy, and edges imitate a factor, which is easier among few columns. Too light, and a
    factor imitates a hub, which can be larger among many.
    """
    p, n = problem.n_features, min(problem.n_samples, _MOST_ROWS)
    mu = np.clip(np.sqrt(p) / 4, *_TRACE_LEVELS) * np.sqrt(p / n) / diagonal
    # Above the l1 floor, so that a few copies of a column are joined by edges, not by a factor.
    return np.maximum(mu, 4 / problem.n_samples)


def most_factors(problem: Problem) -> int:
    """Ledermann's bound, past which factors cannot be told apart, and over ten rows for each."""
    p = problem.n_features
    return int(min((2 * p + 1 - np.sqrt(8 * p + 1)) / 2, max(problem.n_samples - 1, 0) / 10))


def count_factors(problem: Problem, values: np.ndarray) -> int:
    """How many eigenvalues of ``sparse @ correlation`` stand for factors.

    One must clear the Marchenko-Pastur edge, and gain enough likelihood to pay BIC's price for
    its p loadings.
    """
    p, n = problem.n_features, problem.n_samples
    clear = values > 1.1 * marchenko_pastur_edge(p, n)
    return int(np.count_nonzero(clear & (n * (values - 1 - np.log(values)) > p * np.log(n))))
