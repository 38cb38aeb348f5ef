"""Rough fits, without a duality gap, that follow the penalties from round to round."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.linalg import cholesky, inverse, subtract_outer
from latentgraph.problem import Problem, Solution
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.exact.block_ascent import BlockAscent, DenseAscent, symmetrise
from latentgraph.solvers.exact.sweep import DIVERGED
from latentgraph.solvers.low_rank import RANK_MU, Spectrum, spectrum

#: The least ridge on the diagonal. Otherwise the ridge is 1 / n, which is below sampling error.
_MIN_RIDGE = 1e-6
#: How often a round sweeps again, if its dual is infeasible or its sparse part is not definite.
_ATTEMPTS = 3


def with_ridge(problem: Problem) -> np.ndarray:
    """The correlations plus a slight ridge, which stops a factor from copying a column."""
    correlation = problem.correlation.copy()
    correlation.flat[:: problem.n_features + 1] += np.clip(
        1 / problem.n_samples, _MIN_RIDGE, RANK_MU
    )
    return correlation


def sweep_until_settled(
    ascent: BlockAscent, emp_cov: np.ndarray, penalty: np.ndarray, negligible: float
) -> tuple[bool, float]:
    """Run one round's sweeps. Return whether they end feasible, and the first one's change."""
    first_change = np.inf
    for count in range(TUNING.max_rounds):
        feasible = ascent.step(emp_cov, penalty)
        if not 0 <= ascent.change < np.inf:
            return False, first_change
        first_change = first_change if count else ascent.change
        if not feasible and ascent.change > DIVERGED * max(first_change, negligible):
            break
        if feasible and ascent.change <= max(TUNING.settled_share * first_change, negligible):
            break
    return feasible, first_change


class RoughFit(ABC):
    """What the rounds of selection need of a solver."""

    #: The share of the last round's threshold that the next one keeps.
    inertia = 0.0

    def __init__(self, problem: Problem, rank: int) -> None:
        self.rank, self._first_change = rank, np.inf
        #: A squared change of the fit that is about its sampling error.
        self._negligible = 2 * problem.n_features / problem.n_samples

    @property
    @abstractmethod
    def residual(self) -> np.ndarray:
        """The correlations minus the part that the factors explain."""

    @property
    @abstractmethod
    def dual(self) -> np.ndarray:
        """The fitted covariance that corresponds to ``residual``."""

    @abstractmethod
    def advance(self, penalty: Any) -> np.ndarray | csr_array | None:
        """Move toward the optimum for this penalty. Return the sparse part, or None on failure."""

    @abstractmethod
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """A positive definite sparse part, and its factors."""

    def steady(self, share: float = 1.0) -> bool:
        """Whether the last round moved the fit by less than this share of its sampling error."""
        return self._first_change <= share * self._negligible


class SweepFit(RoughFit):
    """The rough fit of the exact classes: sweeps for the sparse part, then the best factors for it.

    With factors it starts from ``start``, or else from factor analysis. Without, it starts cold
    under ``penalty``.
    """

    def __init__(
        self, problem: Problem, penalty: np.ndarray, rank: int, start: Solution | None
    ) -> None:
        super().__init__(problem, rank)
        self._correlation = self._residual = problem.correlation
        self._spectrum: Spectrum | None = None
        if rank == 0:
            self._ascent = DenseAscent.cold(problem.correlation, penalty)
            return
        self._correlation = self._shifted = with_ridge(problem)
        if start is None:
            first = self._update_factors(np.eye(problem.n_features))
            assert first is not None
            uniquenesses = self._correlation.diagonal() - (first.loadings**2).sum(axis=1)
            self._update_factors(np.diag(1 / uniquenesses))
            self._ascent = DenseAscent(np.diag(uniquenesses), np.diag(1 / uniquenesses))
        else:
            kept = self._update_factors(start.sparse)
            assert kept is not None
            self._residual = subtract_outer(self._correlation, kept.loadings)
            self._ascent = DenseAscent.warm(start.sparse.copy())

    @property
    def residual(self) -> np.ndarray:
        return self._residual

    @property
    def dual(self) -> np.ndarray:
        return self._ascent.dual

    def advance(self, penalty: np.ndarray) -> np.ndarray:
        last = self._spectrum
        if last is not None:
            self._residual = subtract_outer(self._correlation, last.loadings)
        for _ in range(_ATTEMPTS):
            feasible, self._first_change = sweep_until_settled(
                self._ascent, self.residual, penalty, self._negligible
            )
            sparse = self._ascent.precision.copy()
            symmetrise(sparse)
            if feasible and (last is None or self._update_factors(sparse)):
                return sparse
            if not feasible:  # the dual cannot reach the box from here, so start inside it
                self._ascent = DenseAscent.cold(self.residual, penalty)
                if last is not None and cholesky(self._ascent.dual) is None:
                    break  # on a few rows, shrunken factors can claim more variance than there is
        if last is None:
            return self._ascent.definite_precision()
        self._ascent = DenseAscent(inverse(last.sparse), last.sparse.copy())
        return last.sparse

    def set_trace_penalty(self, mu: np.ndarray) -> None:
        """Shrink the factors from the next round on."""
        self._shifted = self._correlation - np.diag(mu)

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        if self._spectrum is not None:
            return self._spectrum.sparse, self._spectrum.factors
        sparse = self._ascent.precision
        symmetrise(sparse)
        if cholesky(sparse) is None:
            sparse = np.eye(len(sparse))
        return sparse, np.empty((len(sparse), 0))

    def _update_factors(self, sparse: np.ndarray) -> Spectrum | None:
        """Fit the factors to this sparse part; if it is not definite, only return None."""
        guess = None if self._spectrum is None else self._spectrum.vectors
        found = spectrum(self._shifted, sparse, self.rank, guess)
        self._spectrum = found or self._spectrum
        return found
