"""REASON 2 on the squared loss: a matrix as a sparse part plus a low-rank part plus noise.

Each epoch halves both penalties, down to the size of the noise. What is read is a refit without
shrinkage, taken at the first epoch that leaves nothing but noise unexplained.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import count
from math import gcd

import numpy as np

from latentgraph._utils.jit import kernel
from latentgraph._utils.schema import Schema
from latentgraph.decomposition.partial_svd import leading
from latentgraph.solvers.reason import reason2
from latentgraph.solvers.reason.squared_losses import Distance

# With rho = 1 and full over-relaxation, the M-update hands the observed matrix straight on.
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
_MOST_STEPS, _MOST_EPOCHS, _MOST_REFITS = 20, 60, 200
#: Singular values count from this multiple of the noise's largest (Gavish and Donoho, 2014).
_MARGIN = 2 / np.sqrt(3)
#: Noise below this share of a typical entry is taken as none.
_PRECISION = 1e-6


@dataclass(frozen=True)
class Task:
    """A matrix to split."""

    observed: np.ndarray
    #: The standard deviation of an entry's noise as the stream shows it; inf if it does not.
    known_noise: float = np.inf
    #: The matrix is a covariance: the sparse part is its diagonal, the other part is positive
    #: semidefinite, and ``known_noise`` is exact.
    covariance: bool = False
    #: Columns over rows, if the matrix is a sample covariance: its noise then reaches further.
    aspect: float = 0.0

    @cached_property
    def least_noise(self) -> float:
        """Set by the median entry, which outliers do not move, or else by rounding error."""
        sizes = np.abs(_sample(self.observed))
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 0.0
        largest = max(self.observed.max(), -self.observed.min())
        return float(max(_PRECISION * typical, 1e-15 * largest, 1e-300))

    @property
    def most_rank(self) -> int:
        """Past half the shorter side, a split explains anything at all."""
        return max(min(self.observed.shape) // 2, 1)

    def noise(self, residual_noise: float) -> float:
        noise = self.known_noise if self.covariance else min(residual_noise, self.known_noise)
        return max(noise, self.least_noise)

    def penalty(self, mu: float, noise: float) -> float:
        """The l1 penalty that balances ``mu``, as in principal component pursuit."""
        return max(float(mu / np.sqrt(max(self.observed.shape))), self.entry_floor(noise))

    def value_floor(self, noise: float) -> float:
        """The singular value that noise does not reach."""
        margin = _MARGIN * (1 + np.sqrt(self.aspect) / 2)
        return float(margin * noise * np.sqrt(self.observed.shape).sum())

    def entry_floor(self, noise: float) -> float:
        """The entry that noise reaches in about one matrix of a hundred."""
        return float(noise * np.sqrt(2 * np.log(self.observed.size) + 6))


@dataclass(frozen=True)
class Progress:
    """The engine's state, and what the next epoch takes over from the last."""

    engine: reason2.State
    #: The penalty on the singular values.
    mu: float
    noise: float
    rank: int
    #: Right singular vectors, to start the next partial SVD from.
    basis: np.ndarray


PROGRESS = Schema(Progress, "mu", "noise", "rank", "basis", engine=reason2.STATE)


@dataclass(frozen=True)
class Split:
    sparse: np.ndarray
    low_rank: np.ndarray
    rank: int
    #: The standard deviation of what is left, and the largest singular value of it.
    noise: float
    next_value: float
    basis: np.ndarray


def start(task: Task) -> Progress:
    observed, zero = task.observed, np.zeros(task.observed.shape)
    found = leading(observed, observed[:0], np.inf, 0, definite=False)
    radius = float(np.abs(observed).sum()) or 1.0
    engine = reason2.init(zero, zero, (np.inf, radius, np.inf))
    return Progress(engine, float(found.values[0]), 0.0, 0, found.basis(0))


def run_epoch(task: Task, progress: Progress, most_noise: float = np.inf) -> Progress:
    """Halve the penalties, as far as the noise allows, and step until the two parts settle."""
    loss, engine, basis, rank = Distance(task.observed), progress.engine, progress.basis, 0
    noise = task.noise(min(_spread(task.observed, engine.low_rank, progress.rank), most_noise))
    mu = max(progress.mu / 2, task.value_floor(noise))
    penalty: float | np.ndarray = task.penalty(mu, noise)
    if task.covariance:
        penalty = np.where(np.eye(len(task.observed), dtype=bool), 0, np.inf)

    def shrink_values(target: np.ndarray, step: float) -> np.ndarray:
        nonlocal basis, rank
        found = leading(target, basis, step * mu, task.most_rank, definite=task.covariance)
        rank = min(int(np.count_nonzero(found.values > step * mu)), task.most_rank)
        basis = found.basis(rank)
        return found.product(found.values[:rank] - step * mu)

    # One step shows whether a low-rank part has appeared, and its refit often ends the search.
    for _ in range(_MOST_STEPS if progress.rank else 1):
        before = engine.low_rank
        engine = reason2.step(_SETTINGS, engine, loss, penalty, shrink_values)
        # The dual is the residual, with its sign turned.
        if np.linalg.norm(engine.low_rank - before) <= 0.05 * np.linalg.norm(engine.dual):
            break
    return Progress(reason2.next_epoch(_SETTINGS, engine, loss), mu, noise, rank, basis)


def finish(task: Task, progress: Progress, rank: int | None) -> tuple[Split, bool]:
    """The split to report, and whether it stands: its rank was given, or it leaves only noise."""
    split, explained = _search(task, progress)
    if rank is None or rank == split.rank:
        return split, explained or rank is not None
    # Even a given rank needs the search, or it would be spent on the largest spikes.
    limit = task.entry_floor(max(split.noise, task.least_noise))
    return _refit(task, split.sparse, split.low_rank, split.basis, rank, limit), True


def _search(task: Task, progress: Progress) -> tuple[Split, bool]:
    plausible = None
    for _ in range(_MOST_EPOCHS):
        engine, limit = progress.engine, task.penalty(progress.mu, progress.noise)
        split = _refit(task, engine.sparse, engine.low_rank, progress.basis, progress.rank, limit)
        if split.next_value <= task.value_floor(task.noise(split.noise)):
            return split, True
        if plausible is None and split.next_value <= task.value_floor(split.noise):
            plausible = split
        if split.rank >= task.most_rank:
            break
        progress = run_epoch(task, progress, split.noise)
    # Noise that every matrix shares does not show between them, but does in the residual.
    return (plausible, True) if plausible is not None else (split, False)


def _refit(
    task: Task, sparse: np.ndarray, low_rank: np.ndarray, basis: np.ndarray, rank: int, limit: float
) -> Split:
    """Alternate the best low-rank part with keeping, whole, the entries past a falling limit."""
    observed, cleaned, largest = task.observed, task.observed - sparse, np.inf
    polish = 1e-3 if observed.size < 1e6 else 1.0  # further digits cost a small matrix nothing
    for _ in range(_MOST_REFITS):
        found = leading(cleaned, basis, -np.inf, rank, definite=task.covariance)
        before, low_rank = low_rank, found.product(found.values[:rank])
        basis, change = found.basis(rank), _largest_change(before, low_rank)
        noise = _spread(observed, low_rank, rank)
        floor = task.entry_floor(max(noise, task.least_noise))
        if task.covariance:
            cleaned = observed - np.diag(np.maximum(observed.diagonal() - low_rank.diagonal(), 0))
            limit = floor
        else:
            # Falling faster than the low-rank part's error would take that error for spikes.
            limit = max(min(limit, max(3 * change, largest / 2)), floor)
            largest = _clean(observed, low_rank, limit, cleaned)
        exact = largest <= polish * task.least_noise
        if exact or (change <= polish * floor / 20 and min(limit, largest) <= floor):
            break
    rank = int(np.count_nonzero(found.values[:rank] > task.value_floor(task.least_noise)))
    next_value = float(found.values[rank : rank + 1].sum())
    return Split(observed - cleaned, low_rank, rank, noise, next_value, basis)


def _sample(matrix: np.ndarray) -> np.ndarray:
    """Enough entries for a median. The stride is prime to the width, so it visits every column."""
    strides = count(max(matrix.size // 100_000, 1))
    return matrix.ravel()[:: next(k for k in strides if gcd(k, matrix.shape[1]) == 1)]


def _spread(observed: np.ndarray, fitted: np.ndarray, rank: int) -> float:
    """The noise's standard deviation, from the median residual and what the rank leaves."""
    rows, columns = observed.shape
    sample = _sample(observed) - _sample(fitted)
    kept = max((rows - rank) * (columns - rank), 1) / observed.size
    return float(np.median(np.abs(sample)) / 0.6745 / np.sqrt(kept))


@kernel
def _largest_change(before: np.ndarray, after: np.ndarray) -> float:
    largest = 0.0
    for i in range(before.shape[0]):
        for j in range(before.shape[1]):
            largest = max(largest, abs(after[i, j] - before[i, j]))
    return largest


@kernel
def _clean(observed: np.ndarray, low_rank: np.ndarray, limit: float, out: np.ndarray) -> float:
    """Take the residuals past the limit off the matrix. Returns the largest of the others."""
    largest = 0.0
    for i in range(observed.shape[0]):
        for j in range(observed.shape[1]):
            size = abs(observed[i, j] - low_rank[i, j])
            out[i, j] = low_rank[i, j] if size > limit else observed[i, j]
            largest = max(largest, 0.0 if size > limit else size)
    return largest
