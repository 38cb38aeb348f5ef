"""The features in play: REASON 1 runs on them alone, and the gradient says which to try next.

Those that the penalty sets to zero make room for the candidates, as in the working-set solvers of
the batch lasso. Held rows allow any number of such exchanges, and a stream one in each epoch.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from latentgraph.moments.sums import summarise
from latentgraph.regression import solver
from latentgraph.regression.cohorts import Cohorts, Pooled, pooled, restricted
from latentgraph.regression.feature_sums import Tallies, largest
from latentgraph.regression.held_rows import columns
from latentgraph.regression.solver import Iterate, Task
from latentgraph.solvers.reason.squared_losses import LeastSquares

#: Up to this many features, all are in play from the first row.
_ALL_IN_PLAY = 256
_FEWEST_TRIED, _MOST_EXCHANGES = 32, 60
#: An exchange that moves the support and the residual by less than this share is the last.
_STALLED = 0.03


@dataclass(frozen=True)
class Options:
    """What the user asked for."""

    n_features: int
    #: None follows the noise.
    alpha: float | None
    centered: bool
    max_active: int

    @property
    def narrow(self) -> bool:
        return self.n_features <= _ALL_IN_PLAY

    @property
    def room(self) -> int:
        return self.n_features if self.narrow else self.max_active


@dataclass(frozen=True)
class Fit:
    """Where REASON 1 settles on some features."""

    options: Options
    cohorts: Cohorts
    pooled: Pooled
    task: Task
    iterate: Iterate
    settled: bool

    @classmethod
    def of(cls, options: Options, features: np.ndarray, cohorts: Cohorts, start: Iterate) -> "Fit":
        data = pooled(cohorts, centered=options.centered)
        loss, scale, target = LeastSquares(data.moments), data.scale[:-1], data.scale[-1]
        penalty = None if options.alpha is None else options.alpha / (target * scale)
        task = Task(loss, data.n_samples, data.shares, options.n_features, options.room, penalty)
        iterate = start.on(features, target / scale)
        engine, settled = solver.settle(task, iterate.engine)
        return cls(options, cohorts, data, task, replace(iterate, engine=engine), settled)

    @property
    def features(self) -> np.ndarray:
        return self.iterate.features

    @property
    def sparse(self) -> np.ndarray:
        """The penalised coefficients, on the correlation scale."""
        return self.iterate.engine.sparse

    @property
    def n_active(self) -> int:
        return int(np.count_nonzero(self.sparse))

    @cached_property
    def coef(self) -> np.ndarray:
        """The coefficients to report, on the correlation scale."""
        return solver.refit(self.task, self.sparse) if self.options.alpha is None else self.sparse

    def strongest(self, count: int) -> np.ndarray:
        """The places of the largest coefficients, then of the zeros that are nearest to moving."""
        pull = np.abs(self.iterate.engine.dual) * np.sqrt(self.task.shares)
        order = np.lexsort((-pull, -np.abs(self.sparse) * np.sqrt(self.task.shares)))
        return np.sort(order[: min(count, self.options.room)])

    def within_room(self) -> "Fit":
        """The fit with no more coefficients than there is room for."""
        if self.n_active <= self.options.room:
            return self
        kept = self.strongest(self.n_active)
        return Fit.of(
            self.options, self.features[kept], restricted(self.cohorts, kept), self.iterate
        )


def search(options: Options, X: Any, y: np.ndarray, start: Iterate) -> Fit:
    """The fit to rows that are at hand, once no other feature improves it."""
    features = np.arange(X.shape[1]) if options.narrow else start.features
    fit, table = _fit_rows(options, X, y, features, start)
    if options.narrow:
        return fit
    spread = np.sqrt(Tallies.about_mean(X).with_rows(X, y, y).spreads(centered=options.centered))
    for _ in range(_MOST_EXCHANGES):
        kept = fit.features[fit.strongest(fit.n_active)]
        residual = (table - fit.pooled.mean) @ np.append(-fit.sparse * fit.iterate.units, 1.0)
        pull = np.maximum(np.abs(X.T @ residual) / len(y) - (options.alpha or 0), 0) / spread
        pull[kept if options.alpha is None else fit.features] = 0
        tried = largest(pull, max(_FEWEST_TRIED, len(kept) // 2))
        if not len(tried):
            return fit
        before = fit
        fit, table = _fit_rows(options, X, y, np.concatenate([kept, tried]), fit.iterate)
        if _stalled(before, fit, len(kept)):
            return fit
    return replace(fit, settled=options.alpha is None)


def _fit_rows(
    options: Options, X: Any, y: np.ndarray, features: np.ndarray, start: Iterate
) -> tuple[Fit, np.ndarray]:
    table = columns(X, y, features)
    return Fit.of(options, features, (summarise(table, np.ones(len(y))),), start), table


def _stalled(before: Fit, after: Fit, n_kept: int) -> bool:
    old, new = (fit.task.loss.mean_squared_error(fit.sparse) for fit in (before, after))
    if new < (1 - _STALLED) * old and after.settled:
        return False
    if not after.settled or after.n_active > after.options.room:
        return True
    entered = np.count_nonzero(after.sparse[n_kept:])
    return after.options.alpha is None and bool(entered <= _STALLED * after.n_active)
