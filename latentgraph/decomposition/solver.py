"""REASON 2 on the squared loss: a matrix as a sparse part plus a low-rank part plus noise.

Each epoch halves both penalties, down to the level of the noise. The result is a refit without
shrinkage, at the first epoch whose residual is no more than noise.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import count
from math import gcd

import numpy as np
from scipy.spatial.distance import cdist

from latentgraph._utils.jit import kernel
from latentgraph._utils.schema import Schema
from latentgraph.decomposition.partial_svd import partial_svd
from latentgraph.solvers.reason import reason2
from latentgraph.solvers.reason.squared_losses import Distance

# With rho = 1 and full over-relaxation, the update of the sum M returns the observed matrix.
_SETTINGS = reason2.Settings(
    rho=1.0,
    linear=False,
    relaxation=2.0,
    adaptive=True,
    restart=False,
    split_step=1.0,
    sequential=True,
    project_low_rank=False,
)
_MAX_STEPS, _MAX_EPOCHS, _MAX_REFITS = 20, 60, 200
#: The optimal hard threshold over the noise's largest singular value (Gavish and Donoho, 2014).
_HARD_THRESHOLD_FACTOR = 2 / np.sqrt(3)
#: Noise below this share of a typical entry is taken as none.
_MIN_RELATIVE_NOISE = 1e-6
#: An epoch ends once a step changes the low-rank part by less than this share of the residual.
_EPOCH_TOL = 0.05
#: The median absolute value of a standard normal variable.
_NORMAL_MAD = 0.6745


@dataclass(frozen=True)
class Problem:
    """A matrix to decompose, with what is known of its noise."""

    observed: np.ndarray
    #: The standard deviation of an entry's noise from the spread of the stream; inf if unknown.
    known_noise: float = np.inf
    #: The matrix is a covariance: the sparse part is its diagonal, the other part is positive
    #: semidefinite, and ``known_noise`` is exact.
    covariance: bool = False
    #: p / n if the matrix is a sample covariance, whose noise has larger singular values.
    aspect: float = 0.0

    @cached_property
    def min_noise(self) -> float:
        """A lower bound on the noise: a share of the median entry, or else the rounding error."""
        sizes = np.abs(_subsample(self.observed))
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
        largest = max(self.observed.max(), -self.observed.min())
        return float(max(_MIN_RELATIVE_NOISE * typical, 1e-15 * largest, 1e-300))

    @property
    def max_rank(self) -> int:
        """Half the shorter side, beyond which the two parts could fit any matrix."""
        return max(min(self.observed.shape) // 2, 1)

    def noise(self, residual_noise: float) -> float:
        """The noise level to work with, given the one that the residuals suggest."""
        noise = self.known_noise if self.covariance else min(residual_noise, self.known_noise)
        return max(noise, self.min_noise)

    def penalty(self, mu: float, noise: float) -> float:
        """The l1 penalty that balances ``mu``, as in principal component pursuit."""
        return max(float(mu / np.sqrt(max(self.observed.shape))), self.entry_threshold(noise))

    def svd_threshold(self, noise: float) -> float:
        """The hard threshold: a multiple of ``noise * (sqrt(rows) + sqrt(columns))``.

        That product is the largest singular value of a matrix of pure noise.
        """
        margin = _HARD_THRESHOLD_FACTOR * (1 + np.sqrt(self.aspect) / 2)
        return float(margin * noise * np.sqrt(self.observed.shape).sum())

    def entry_threshold(self, noise: float) -> float:
        """The universal threshold, raised so that noise passes it in about 1% of matrices."""
        return float(noise * np.sqrt(2 * np.log(self.observed.size) + 6))


@dataclass(frozen=True)
class Progress:
    """The state of REASON 2 after an epoch, with the penalty, noise and rank that it reached."""

    engine: reason2.State
    #: The penalty on the singular values.
    mu: float
    noise: float
    rank: int
    #: Right singular vectors, to start the next partial SVD from.
    basis: np.ndarray


PROGRESS = Schema(Progress, "mu", "noise", "rank", "basis", engine=reason2.STATE)


@dataclass(frozen=True)
class Parts:
    """The sparse and the low-rank part of a matrix."""

    sparse: np.ndarray
    low_rank: np.ndarray
    rank: int
    #: The standard deviation of the residual, and its largest singular value.
    noise: float
    next_value: float
    basis: np.ndarray


def start(problem: Problem) -> Progress:
    """The state before the first epoch: both parts zero, under a penalty that keeps them so."""
    observed, zero = problem.observed, np.zeros(problem.observed.shape)
    found = partial_svd(observed, observed[:0], np.inf, 0, definite=False)
    radius = float(np.abs(observed).sum()) or 1.0
    engine = reason2.init(zero, zero, (np.inf, radius, np.inf))
    return Progress(engine, float(found.values[0]), 0.0, 0, found.basis(0))


def run_epoch(problem: Problem, progress: Progress, max_noise: float = np.inf) -> Progress:
    """Halve the penalties, as far as the noise allows, and step until the two parts settle."""
    loss, engine, basis, rank = Distance(problem.observed), progress.engine, progress.basis, 0
    residual_noise = _residual_noise(problem.observed, engine.low_rank, progress.rank)
    noise = problem.noise(min(residual_noise, max_noise))
    mu = max(progress.mu / 2, problem.svd_threshold(noise))
    penalty: float | np.ndarray = problem.penalty(mu, noise)
    if problem.covariance:
        penalty = np.where(np.eye(len(problem.observed), dtype=bool), 0, np.inf)

    def shrink_singular_values(target: np.ndarray, step: float) -> np.ndarray:
        """The prox of the nuclear norm: soft-threshold the singular values."""
        nonlocal basis, rank
        found = partial_svd(target, basis, step * mu, problem.max_rank, definite=problem.covariance)
        rank = min(int(np.count_nonzero(found.values > step * mu)), problem.max_rank)
        basis = found.basis(rank)
        return found.product(found.values[:rank] - step * mu)

    # One step shows whether a low-rank part has appeared, and its refit often ends the search.
    for _ in range(_MAX_STEPS if progress.rank else 1):
        before = engine.low_rank
        engine = reason2.step(_SETTINGS, engine, loss, penalty, shrink_singular_values)
        # The dual variable is minus the residual.
        if np.linalg.norm(engine.low_rank - before) <= _EPOCH_TOL * np.linalg.norm(engine.dual):
            break
    return Progress(reason2.next_epoch(_SETTINGS, engine, loss), mu, noise, rank, basis)


def finish(problem: Problem, progress: Progress, rank: int | None) -> tuple[Parts, bool]:
    """Return the decomposition at the given or a selected rank, and whether it can be trusted.

    A selected rank cannot be trusted if its residual is still more than noise.
    """
    parts, explained = _search_rank(problem, progress)
    if rank is None or rank == parts.rank:
        return parts, explained or rank is not None
    # A given rank starts from the search's result, or its factors would fit the largest spikes.
    limit = problem.entry_threshold(max(parts.noise, problem.min_noise))
    return _refit(problem, parts, parts.basis, rank, limit), True


def _search_rank(problem: Problem, progress: Progress) -> tuple[Parts, bool]:
    """Run epochs until a refit leaves only noise. Return it, and whether that was reached."""
    plausible = None
    for _ in range(_MAX_EPOCHS):
        limit = problem.penalty(progress.mu, progress.noise)
        parts = _refit(problem, progress.engine, progress.basis, progress.rank, limit)
        if parts.next_value <= problem.svd_threshold(problem.noise(parts.noise)):
            return parts, True
        if plausible is None and parts.next_value <= problem.svd_threshold(parts.noise):
            plausible = parts
        if parts.rank >= problem.max_rank:
            break
        progress = run_epoch(problem, progress, parts.noise)
    # Noise that all the matrices share is missing from their spread, but shows in the residual.
    return (plausible, True) if plausible is not None else (parts, False)


def _refit(
    problem: Problem, initial: Parts | reason2.State, basis: np.ndarray, rank: int, limit: float
) -> Parts:
    """Refit at a fixed rank, by alternating a truncated SVD with hard thresholding.

    The threshold on the residuals falls from ``limit`` to the level of the noise.
    """
    observed, low_rank = problem.observed, initial.low_rank
    cleaned, largest = observed - initial.sparse, np.inf
    tolerance = 1e-3 if observed.size < 1e6 else 1.0  # more digits are cheap if it is small
    for _ in range(_MAX_REFITS):
        found = partial_svd(cleaned, basis, -np.inf, rank, definite=problem.covariance)
        before, low_rank = low_rank, found.product(found.values[:rank])
        basis, change = found.basis(rank), _largest_change(before, low_rank)
        noise = _residual_noise(observed, low_rank, rank)
        floor = problem.entry_threshold(max(noise, problem.min_noise))
        if problem.covariance:
            cleaned = observed - np.diag(np.maximum(observed.diagonal() - low_rank.diagonal(), 0))
            limit = floor
        else:
            # A threshold below the low-rank part's error would mistake that error for spikes.
            limit = max(min(limit, max(3 * change, largest / 2)), floor)
            largest = _remove_spikes(observed, low_rank, limit, cleaned)
        exact = largest <= tolerance * problem.min_noise
        if exact or (change <= tolerance * floor / 20 and min(limit, largest) <= floor):
            break
    rank = int(np.count_nonzero(found.values[:rank] > problem.svd_threshold(problem.min_noise)))
    next_value = float(found.values[rank : rank + 1].sum())
    return Parts(observed - cleaned, low_rank, rank, noise, next_value, basis)


def _subsample(matrix: np.ndarray) -> np.ndarray:
    """Enough entries for a median. The stride is coprime to the width, to visit every column."""
    strides = count(max(matrix.size // 100_000, 1))
    return matrix.ravel()[:: next(k for k in strides if gcd(k, matrix.shape[1]) == 1)]


def _residual_noise(observed: np.ndarray, fitted: np.ndarray, rank: int) -> float:
    """Estimate the noise by the median absolute residual, allowing for the degrees of freedom."""
    rows, columns = observed.shape
    sample = _subsample(observed) - _subsample(fitted)
    kept = max((rows - rank) * (columns - rank), 1) / observed.size
    return float(np.median(np.abs(sample)) / _NORMAL_MAD / np.sqrt(kept))


def _largest_change(before: np.ndarray, after: np.ndarray) -> float:
    """The largest absolute difference of two matrices, computed without a temporary array."""
    return float(cdist(before.reshape(1, -1), after.reshape(1, -1), "chebyshev")[0, 0])


@kernel
def _remove_spikes(
    observed: np.ndarray, low_rank: np.ndarray, limit: float, out: np.ndarray
) -> float:
    """Copy the matrix to ``out``, with the low-rank value wherever the residual passes ``limit``.

    Returns the largest of the other residuals.
    """
    largest = 0.0
    for i in range(observed.shape[0]):
        for j in range(observed.shape[1]):
            size = abs(observed[i, j] - low_rank[i, j])
            out[i, j] = low_rank[i, j] if size > limit else observed[i, j]
            largest = max(largest, 0.0 if size > limit else size)
    return largest
