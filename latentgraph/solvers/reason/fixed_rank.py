"""Steps on the sparse part beside a fixed number of factors, which are not shrunk.

For each sparse part the best factors have a closed form (``low_rank.py``), which a warm subspace
iteration follows. The loss is what is left after that. Its Hessian is close to that of a model
without factors, once their span is projected out (Joreskog, 1967, on maximum likelihood factor
analysis), so edges and loadings move together instead of creeping in turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.linalg import less_outer
from latentgraph.problem import Problem, Solution
from latentgraph.solvers.low_rank import Spectrum, factors_of, spectrum
from latentgraph.solvers.reason.pattern import Pattern
from latentgraph.solvers.reason.search import Budget, Options, Penalties
from latentgraph.solvers.reason.working_set import Point, WorkingSetSearch


@dataclass(frozen=True)
class FactoredPoint(Point):
    spectrum: Spectrum


class FixedRankSearch(WorkingSetSearch):
    """Made for one read: its factors are those of the problem that it began with."""

    point: FactoredPoint
    # The gap is the sparse part's alone, so only the gain shows that the loadings are at rest.
    _last_gain = 0.25

    def __init__(self, options: Options, rank: int, shifted: np.ndarray, guess: np.ndarray) -> None:
        super().__init__(options)
        self._rank, self._shifted = rank, shifted
        #: The share of the factors' span left in the Hessian. It rises while steps overshoot.
        self._damping = 0.0
        self._guess = guess

    def crowded(self, problem: Problem) -> bool:
        """Never, since steps on whole matrices would not move the loadings."""
        return False

    def factors(self) -> np.ndarray:
        return self.point.spectrum.factors

    def unexplained(self, problem: Problem) -> np.ndarray:
        return less_outer(problem.correlation, self.point.spectrum.loadings)

    def _solved_densely(self, problem: Problem, penalties: Penalties, budget: Budget) -> Solution:
        """With the loadings held as they are."""
        left = replace(problem, correlation=self.unexplained(problem))
        found = super()._solved_densely(left, penalties, budget)
        return with_loadings(problem, found, self.point.spectrum.loadings)

    def _point(self, problem: Problem, pattern: Pattern, values: np.ndarray) -> Point | None:
        if (point := Point.at(pattern, values)) is None:
            return None
        found = spectrum(self._shifted, pattern.matrix(values), self._rank, self._guess)
        if found is None:
            return None
        self._guess = found.vectors
        return FactoredPoint(pattern, values, point.covariance, point.log_det, found)

    def _move(
        self, problem: Problem, target: np.ndarray, weights: np.ndarray
    ) -> tuple[float, float]:
        gain, share = super()._move(problem, target, weights)
        self._damping = self._damping / 2 if share == 1 else min(4 * self._damping + 0.05, 1.0)
        return gain, share

    def _loss(self, problem: Problem, point: Point) -> float:
        assert isinstance(point, FactoredPoint)
        return super()._loss(problem, point) - point.spectrum.gain

    def _curvature(self) -> np.ndarray:
        found = self.point.spectrum
        span = found.vectors[:, : len(found.values)]
        return less_outer(self.point.covariance, np.sqrt(1 - self._damping) * span)


def with_loadings(problem: Problem, found: Solution, loadings: np.ndarray) -> Solution:
    """The whole model, from a solution for what these loadings leave of the correlations."""
    factors = factors_of(found.sparse, loadings)
    common = loadings.T @ found.sparse @ loadings
    change = np.trace(common) + np.linalg.slogdet(np.eye(len(common)) + common)[1]
    change -= np.vdot(problem.correlation @ factors, factors)
    return replace(found, factors=factors, objective=found.objective + float(change))
