"""Standard deviations, a valid correlation matrix and pairwise sample sizes, from the sums."""

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.linalg import cholesky, mirror_upper, threads_for
from latentgraph.moments.sums import Sums, ratio

#: Two rows always lie on a line, so a correlation needs three. Weighted counts are not whole.
FEWEST_SHARED_ROWS = 2.5
#: An effective number of rows that forgetting has brought below this counts as none.
FORGOTTEN = 0.01
#: The square of a smaller standard deviation is close to underflow.
_SMALLEST_DEVIATION = 1e-140
#: A variance below this share of the column's overall variance is rounding error.
_NEGLIGIBLE_VARIANCE = 1e-12
#: An eigenvalue of a correlation matrix that is within this of zero is rounding error.
_NEGLIGIBLE_EIGENVALUE = 1e-10
#: A repair trusts a pair in full if it has this many rows, or this share of the median pair's.
_TRUSTED_ROWS, _TRUSTED_SHARE = 30, 0.25
#: The alternating projections stop at this count, or when no correlation moves by this much.
_MOST_PROJECTIONS, _PROJECTION_TOL = 30, 1e-3


def deviations(sums: Sums, *, about_zero: bool = False) -> np.ndarray:
    """Each column's standard deviation, or with ``about_zero`` its root mean square.

    It is exactly zero for a column that is empty, or constant to within rounding error.
    """
    mean = sums.own(sums.mean)
    variance = ratio(sums.own(sums.squares), sums.own(sums.weight))
    if about_zero:
        variance = variance + mean**2
    rounding = np.maximum(2 * np.finfo(float).eps * np.abs(mean), _SMALLEST_DEVIATION)
    varies = (variance > rounding**2) & (sums.own(sums.weight) * sums.rows_per_weight >= FORGOTTEN)
    if sums.fades and not about_zero:
        # Correlations ignore scale, so a stuck column would keep its old ones for ever. It counts
        # as constant once its last change is forgotten.
        _, n_differences, n_changes = sums.steps * sums.rows_per_weight
        varies &= (n_changes > FORGOTTEN) | (n_differences < FEWEST_SHARED_ROWS)
    return np.where(varies, np.sqrt(variance), 0.0)


def pair_rows(sums: Sums) -> np.ndarray:
    """The effective number of rows that have each pair: shape (1, 1) if no value is missing."""
    return sums.weight * sums.rows_per_weight


def correlation(sums: Sums, *, about_zero: bool = False) -> np.ndarray:
    """A positive semidefinite correlation matrix. A constant column is a row of the identity."""
    scatter, squares = sums.scatter, sums.squares
    if about_zero:
        weighted = np.sqrt(sums.weight) * sums.mean
        scatter, squares = scatter + weighted * weighted.T, squares + weighted**2
    scale = deviations(sums, about_zero=about_zero)[:, None]
    # A column may also be constant on just the rows that it shares with another.
    varies = (scale > 0) & (squares > _NEGLIGIBLE_VARIANCE * sums.weight * scale**2)
    if not sums.has_missing:
        return _scaled_to_correlation(scatter, ratio(varies, np.sqrt(squares)).ravel())
    counts = pair_rows(sums)
    known = counts >= FEWEST_SHARED_ROWS
    inverse_root = ratio(varies & known, np.sqrt(squares))
    matrix = np.clip(scatter * (inverse_root * inverse_root.T), -1, 1)
    np.fill_diagonal(matrix, 1.0)
    return made_semidefinite(matrix, counts * known)


def autocorrelation(sums: Sums) -> np.ndarray:
    """Each column's lag-1 autocorrelation by von Neumann's ratio, or zero where it is unknown.

    That is ``1 - mean(diff(x) ** 2) / (2 * var(x))``.
    """
    variance = deviations(sums) ** 2
    known = (variance > 0) & (sums.steps[1] > 0)
    return np.clip(known - ratio(ratio(sums.steps[0], sums.steps[1]), 2 * variance), -1, 1)


def made_semidefinite(matrix: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A valid correlation matrix near one that was estimated pair by pair from ``counts`` rows."""
    if cholesky(matrix + _NEGLIGIBLE_EIGENVALUE * np.eye(len(matrix))) is not None:
        return matrix
    with threads_for(len(matrix)):
        trusted_count = min(_TRUSTED_SHARE * np.median(counts[counts > 0]), _TRUSTED_ROWS)
        if ((trust := np.minimum(counts / trusted_count, 1)) < 1).any():
            matrix = _with_doubtful_entries_moved(matrix, trust)
        # A negative eigenvalue shows the size of the error in its direction. Clipping it to zero
        # would claim an exact dependency among the columns, so its sign is flipped instead.
        values, vectors = np.linalg.eigh(matrix)
        half = vectors * np.sqrt(np.abs(values))
        reflected = half @ half.T
    return _scaled_to_correlation(reflected, 1 / np.sqrt(reflected.diagonal()))


def _with_doubtful_entries_moved(matrix: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """Move the entries whose ``trust`` is below 1 toward a valid correlation matrix.

    This alternates between clipping the eigenvalues and putting the trusted entries back.
    """
    from statsmodels.stats.correlation_tools import corr_clipped

    values, current = np.linalg.eigvalsh(matrix), matrix
    floor = max(min(-values[0], values[values > 0][0]), _NEGLIGIBLE_EIGENVALUE)
    for _ in range(_MOST_PROJECTIONS):
        previous, valid = current, corr_clipped(current, threshold=floor)
        current = valid + trust * (matrix - valid)
        if np.abs(current - previous).max() < _PROJECTION_TOL:
            break
    return current


def _scaled_to_correlation(scatter: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """``scatter * outer(factors, factors)``: within [-1, 1], symmetric, with a unit diagonal."""
    matrix = np.empty(scatter.shape)  # NumPy asks for large memory pages, and numba does not
    _fill_correlation(scatter, factors, matrix)
    return matrix


@kernel
def _fill_correlation(scatter: np.ndarray, factors: np.ndarray, matrix: np.ndarray) -> None:
    """Write that matrix in one pass, where NumPy would take three."""
    for i in range(len(scatter)):
        # The slices let the inner loop count from zero, which it must in order to vectorise.
        row, products, others = matrix[i, i:], scatter[i, i:], factors[i:]
        own = others[0]
        for j in range(len(row)):
            row[j] = min(max(products[j] * own * others[j], -1.0), 1.0)
        row[0] = 1.0
    mirror_upper(matrix)
