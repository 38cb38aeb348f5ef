"""Choosing the features of a least-squares fit, from second moments.

The moments are on the correlation scale, with the target as the last column.
"""

import numpy as np
from scipy.special import betainc, betaln

from latentgraph.preprocessing.regression import forward_selection

#: A residual variance below this is rounding error in the moments.
ROUNDING = 1e-13
#: Tests take the residual variance to be at least this, so that rounding error never passes one.
LEAST_NOISE = 100 * ROUNDING
#: A diagonal entry of the inverse above this means collinearity: a downdate would lose every digit.
_LARGEST_PIVOT = 1e6
#: The F-tests have this level over the root of the sample size, so that selection is consistent.
_TEST_LEVEL = 0.2


def ridge_solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``inv(gram) @ right``, with a tiny ridge so that equal columns share a coefficient."""
    return np.linalg.solve(gram + 10 * ROUNDING * np.eye(len(gram)), right)


def partial_variances(gram: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return each feature's variance given the kept features other than itself."""
    inverse = _inverse(gram, kept)
    variances = gram.diagonal() - (gram[kept] * (inverse @ gram[kept])).sum(axis=0)
    variances[kept] = 1 / inverse.diagonal()
    return variances


def with_forward_steps(
    moments: np.ndarray, n_rows: np.ndarray, kept: np.ndarray, threshold: float
) -> np.ndarray:
    """Return ``kept``, followed by the features that enter with a squared t above ``threshold``.

    ``n_rows`` is each feature's effective sample size.
    """
    others = np.setdiff1d(np.arange(len(moments)), kept)
    cross = moments[np.ix_(kept, others)]
    explained = cross.T @ ridge_solve(moments[np.ix_(kept, kept)], cross)
    partial = moments[np.ix_(others, others)] - explained

    def squared_t(partial_r2: np.ndarray, n_chosen: int) -> np.ndarray:
        freedom = n_rows[others[:-1]] - len(kept) - n_chosen - 2
        return (freedom >= 2) * freedom * partial_r2 / (1 - partial_r2)

    problem = partial[:-1, :-1], partial[-1, :-1], partial[-1, -1]
    return np.append(kept, others[forward_selection(*problem, squared_t, threshold)])


def backward_ranking(
    moments: np.ndarray, row_shares: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rank the kept features by backward elimination, the strongest first.

    Also returns each one's gain: the fall in the log residual variance when it joins those before
    it, times its share of the rows.
    """
    ranked, inverse = kept.copy(), _inverse(moments, kept)
    explained = np.zeros(len(kept) + 1)
    for last in reversed(range(len(kept))):
        members = ranked[: last + 1]
        coef = inverse @ moments[-1, members]
        explained[last + 1] = coef @ moments[-1, members]
        swap = [int(np.argmin(row_shares[members] * coef**2 / inverse.diagonal())), last]
        for array in (ranked, inverse, inverse.T):
            array[swap] = array[swap[::-1]]
        column, pivot, inverse = inverse[last, :last], inverse[last, last], inverse[:last, :last]
        if pivot > _LARGEST_PIVOT:
            inverse = _inverse(moments, ranked[:last])
        else:
            inverse -= np.outer(column / pivot, column)
    residual_variances = np.maximum(moments[-1, -1] - explained, 0) + LEAST_NOISE
    return ranked, -np.diff(np.log(residual_variances)) * row_shares[ranked]


def n_significant(gains: np.ndarray, n: int, n_features: int) -> int:
    """Count the ranked features that explain more than the luckiest of ``n_features`` would.

    Features join in the smallest groups that pass an F-test, with a Bonferroni correction for all
    groups of that size. So many features that are lost in each other's noise can pass together,
    while a lone chance feature meets the full correction.
    """
    count, log_level = 0, np.log(_TEST_LEVEL / np.sqrt(n))
    while True:
        unexplained = np.exp(-np.cumsum(gains[count : max(n - 2, 0)]).clip(min=1e-15))
        sizes, pool = np.arange(1, len(unexplained) + 1), n_features - count
        log_n_groups = -np.log(pool + 1) - betaln(sizes + 1, pool - sizes + 1)
        log_p_values = _log_beta_cdf((n - 1 - count - sizes) / 2, sizes / 2, unexplained)
        if not (passes := log_p_values + log_n_groups < log_level).any():
            return count
        count += int(passes.argmax()) + 1


def _log_beta_cdf(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return ``log I_x(a, b)``, by the first term of its series where the function underflows."""
    first_term = a * np.log(x) + b * np.log1p(-x) - np.log(a) - betaln(a, b)
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(betainc(a, b, x)), first_term)


def _inverse(moments: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return the inverse of the kept features' moments, with the ridge of `ridge_solve`."""
    return ridge_solve(moments[np.ix_(kept, kept)], np.eye(len(kept)))
