"""The working set: REASON 1 runs on these features alone, and the gradient says which to try next.

Features that the penalty sets to zero make room for candidates, as in the working-set solvers of
the batch lasso. Held rows allow any number of such exchanges, and a stream one in each epoch.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from latentgraph.moments.sums import summarise
from latentgraph.regression import solver
from latentgraph.regression.cohorts import Cohorts, PooledMoments, pooled, restricted, row_shares
from latentgraph.regression.feature_sums import FeatureSums, largest
from latentgraph.regression.held_rows import dense_columns
from latentgraph.regression.solver import Iterate, LassoProblem
from latentgraph.solvers.reason.squared_losses import LeastSquares

#: Up to this many features, the working set holds them all from the first row.
_MOST_NARROW_FEATURES = 256
#: An exchange tries half as many features as the support has, and at least the first number.
_FEWEST_TRIED, _MOST_EXCHANGES = 32, 60
#: Exchanges stop when one changes both the support and the squared error by less than this share.
_LEAST_PROGRESS = 0.03


@dataclass(frozen=True)
class Options:
    """The estimator's parameters, with the number of features."""

    n_features: int
    #: None stands for the automatic penalty.
    alpha: float | None
    #: Whether the model has an intercept.
    centered: bool
    max_active: int

    @property
    def is_narrow(self) -> bool:
        """Whether the features are so few that the working set holds them all."""
        return self.n_features <= _MOST_NARROW_FEATURES

    @property
    def max_support(self) -> int:
        """The most features that can have a coefficient."""
        return self.n_features if self.is_narrow else self.max_active


@dataclass(frozen=True)
class WorkingSetFit:
    """REASON 1's solution on a working set."""

    options: Options
    cohorts: Cohorts
    pooled: PooledMoments
    problem: LassoProblem
    iterate: Iterate
    converged: bool

    @classmethod
    def of(cls, options: Options, features: np.ndarray, cohorts: Cohorts, start: Iterate) -> Self:
        """Solve on these features, whose sums are ``cohorts``, from the warm start ``start``."""
        data = pooled(cohorts, centered=options.centered)
        loss, scale, target_scale = LeastSquares(data.moments), data.scale[:-1], data.scale[-1]
        penalty = None if options.alpha is None else options.alpha / (target_scale * scale)
        n, shares = int(cohorts[0].totals[0]), row_shares(cohorts, data.moments)
        problem = LassoProblem(loss, n, shares, options.n_features, options.max_support, penalty)
        iterate = start.moved_to(features, target_scale / scale)
        state, converged = solver.solve(problem, iterate.engine)
        return cls(options, cohorts, data, problem, replace(iterate, engine=state), converged)

    @property
    def features(self) -> np.ndarray:
        """The working set, as positions among all the features."""
        return self.iterate.features

    @property
    def penalised(self) -> np.ndarray:
        """The lasso's coefficients, on the correlation scale."""
        return self.iterate.engine.sparse

    @property
    def n_active(self) -> int:
        """The size of the lasso's support, before any refit."""
        return int(np.count_nonzero(self.penalised))

    @cached_property
    def coef(self) -> np.ndarray:
        """The coefficients to report, on the correlation scale."""
        is_auto = self.options.alpha is None
        return solver.refit(self.problem, self.penalised) if is_auto else self.penalised

    def strongest(self, count: int) -> np.ndarray:
        """Return the positions of the ``count`` strongest features, in rising order.

        Features rank by the size of their coefficient, and those without one by their gradient.
        """
        reliability = np.sqrt(self.problem.row_shares)
        sizes = np.abs([self.iterate.engine.dual, self.penalised]) * reliability
        return np.sort(np.lexsort(-sizes)[: min(count, self.options.max_support)])

    def within_max_support(self) -> Self:
        """Return this fit, or if its support is too large, the fit of its strongest features."""
        if self.n_active <= self.options.max_support:
            return self
        kept = self.strongest(self.n_active)
        cohorts = restricted(self.cohorts, kept)
        return self.of(self.options, self.features[kept], cohorts, self.iterate)


def fit_held_rows(options: Options, X: Any, y: np.ndarray, start: Iterate) -> WorkingSetFit:
    """Fit rows that are in memory, exchanging features until no other one improves the fit."""

    def fit_features(features: np.ndarray, start: Iterate) -> tuple[WorkingSetFit, np.ndarray]:
        table = dense_columns(X, y, features)
        cohorts = (summarise(table, np.ones(len(y))),)
        return WorkingSetFit.of(options, features, cohorts, start), table

    if options.is_narrow:
        return fit_features(np.arange(X.shape[1]), start)[0]
    fit, table = fit_features(start.features, start)
    sums = FeatureSums.of(X, y, y)
    norms = np.sqrt(sums.sums_of_squares(centered=options.centered))
    for _ in range(_MOST_EXCHANGES):
        kept = fit.features[fit.strongest(fit.n_active)]
        residual = (table - fit.pooled.mean) @ np.append(-fit.penalised * fit.iterate.units, 1.0)
        # By how much each feature violates the lasso's optimality condition.
        violation = np.maximum(np.abs(X.T @ residual) / len(y) - (options.alpha or 0), 0) / norms
        violation[kept if options.alpha is None else fit.features] = 0
        tried = largest(violation, max(_FEWEST_TRIED, len(kept) // 2))
        if not len(tried):
            return fit
        before = fit
        fit, table = fit_features(np.concatenate([kept, tried]), fit.iterate)
        if _is_last_exchange(before, fit, len(kept)):
            return fit
    return replace(fit, converged=options.alpha is None)


def _is_last_exchange(before: WorkingSetFit, after: WorkingSetFit, n_kept: int) -> bool:
    """Say whether to stop after an exchange that kept ``n_kept`` features and tried others."""
    old, new = (fit.problem.loss.mean_squared_error(fit.penalised) for fit in (before, after))
    if new < (1 - _LEAST_PROGRESS) * old and after.converged:
        return False
    if not after.converged or after.n_active > after.options.max_support:
        return True
    n_entered = np.count_nonzero(after.penalised[n_kept:])
    return after.options.alpha is None and bool(n_entered <= _LEAST_PROGRESS * after.n_active)
