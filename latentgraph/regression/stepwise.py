"""Adding and dropping the features of a least-squares fit, from second moments.

The moments are on the correlation scale, with the target last.
"""

import numpy as np
from scipy.special import betainc, betaln

#: A residual variance below this is rounding error in the moments.
ROUNDING = 1e-13


def solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``inv(gram) @ right``, with a ridge that lets equal columns share their coefficient."""
    return np.linalg.solve(gram + 1e-12 * np.eye(len(gram)), right)


def partial_variances(gram: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Each feature's variance given the kept features other than itself."""
    inverse = _inverse(gram, kept)
    variances = gram.diagonal() - (gram[kept] * (inverse @ gram[kept])).sum(axis=0)
    variances[kept] = 1 / inverse.diagonal()
    return variances


def forward(
    moments: np.ndarray, rows: np.ndarray, kept: np.ndarray, threshold: float
) -> np.ndarray:
    """``kept``, and after it, best first, the features whose t^2 on their own rows passes."""
    others = np.setdiff1d(np.arange(len(moments)), kept)
    link = moments[np.ix_(kept, others)]
    explained = link.T @ solve(moments[np.ix_(kept, kept)], link)
    rest, chosen = moments[np.ix_(others, others)] - explained, list(kept)
    while len(others) > 1:
        spread, spare = rest.diagonal()[:-1], rows[others[:-1]] - len(chosen) - 2
        gain = rest[-1, :-1] ** 2 / np.where(spread > 1e-10, spread, np.inf)
        best = int((gain * spare).argmax())
        noise = max(rest[-1, -1] - gain[best], 0) + 100 * ROUNDING
        if spare[best] < 2 or not gain[best] * spare[best] > threshold * noise:
            break
        chosen.append(others[best])
        rest = rest - np.outer(rest[best], rest[best]) / rest[best, best]
    return np.array(chosen, dtype=np.int64)


def backward(
    moments: np.ndarray, shares: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``kept`` ranked by dropping the weakest again and again, the strongest first.

    With it comes each feature's gain: the fall in the log residual variance when it joins those
    before it, times its share of the rows.
    """
    ranked, inverse = kept.copy(), _inverse(moments, kept)
    explained = np.zeros(len(kept) + 1)
    for last in reversed(range(len(kept))):
        members = ranked[: last + 1]
        values = inverse @ moments[-1, members]
        explained[last + 1] = values @ moments[-1, members]
        pair = [int(np.argmin(shares[members] * values**2 / inverse.diagonal())), last]
        for array in (ranked, inverse, inverse.T):
            array[pair] = array[pair[::-1]]
        column, pivot, inverse = inverse[last, :last], inverse[last, last], inverse[:last, :last]
        if pivot > 1e6:  # a downdate would lose every digit
            inverse = _inverse(moments, ranked[:last])
        else:
            inverse -= np.outer(column / pivot, column)
    residuals = np.maximum(moments[-1, -1] - explained, 0) + 100 * ROUNDING
    return ranked, -np.diff(np.log(residuals)) * shares[ranked]


def significant(gains: np.ndarray, n: int, n_features: int) -> int:
    """How many of the ranked features explain more than the luckiest of ``n_features`` would.

    Features join in the smallest groups that pass an F-test, corrected for every group of that
    size that could have been picked. So many features that are lost in each other's noise can pass
    together, and a lone chance feature meets the full correction.
    """
    count, level = 0, np.log(0.2 / np.sqrt(n))
    while True:
        left = np.exp(-np.cumsum(gains[count : max(n - 2, 0)]).clip(min=1e-15))
        sizes, pool = np.arange(1, len(left) + 1), n_features - count
        log_groups = -np.log(pool + 1) - betaln(sizes + 1, pool - sizes + 1)
        passes = _log_beta_tail((n - 1 - count - sizes) / 2, sizes / 2, left) + log_groups < level
        if not passes.any():
            return count
        count += int(passes.argmax()) + 1


def _log_beta_tail(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Where the tail underflows, the first term of its series is as good."""
    first_term = a * np.log(x) + b * np.log1p(-x) - np.log(a) - betaln(a, b)
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(betainc(a, b, x)), first_term)


def _inverse(moments: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return solve(moments[np.ix_(kept, kept)], np.eye(len(kept)))
