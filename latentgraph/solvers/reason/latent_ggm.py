"""REASON 2 on the log-det loss. The engine's L is the negative of the model's low-rank part.

The problem is the convex one, with a trace penalty.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.linalg import eigh

from latentgraph._utils.linalg import subtract_outer
from latentgraph._utils.schema import Schema
from latentgraph.problem import Problem, Solution
from latentgraph.solvers.low_rank import Spectrum, spectrum
from latentgraph.solvers.reason import ggm, reason2, search
from latentgraph.solvers.reason.losses import LogDet
from latentgraph.solvers.reason.search import Penalties


@dataclass(frozen=True, kw_only=True)
class Options(search.Options):
    """The further parameters of the latent estimator."""

    rank: int | None
    entry_bound: float | None
    projections: str
    dual_every: int
    stop_radius: float

    def with_default_steps(self) -> Self:
        options = super().with_default_steps()
        return replace(options, entry_bound=None, projections="l1", dual_every=1, stop_radius=0.0)


class LatentSearch(ggm.DenseSearch):
    """The search for a sparse and a low-rank part, under an l1 and a trace penalty."""

    options: Options
    state: reason2.State

    def _init(self, center: np.ndarray, radius: float) -> None:
        self.state = reason2.init(center, np.zeros_like(center), (radius, radius, radius))

    def resume_from(self, problem: Problem, start: Solution, radius: float) -> Self:
        """Begin at both parts of a nearby solution, with the gradient there for a dual."""
        self.begin(problem, start.sparse, radius)
        low_rank = -start.factors @ start.factors.T / self._frame
        state = reason2.init(self.state.sparse, low_rank, (radius, radius, radius))
        gradient = (problem.correlation - start.covariance) * self._frame
        self.state, self.n_steps = replace(state, dual=gradient), start.n_iter
        if self.options.step == "prox":
            self._rescale_columns(np.sqrt(self._center_diagonal()))
        return self

    def _engine_settings(self, entry_bound: np.ndarray | None = None) -> reason2.Settings:
        """The settings of ``reason2.step`` that the estimator's options call for."""
        options = self.options
        # Long steps are unstable on a linearised loss, and with Y, which lags a step behind L.
        full_steps = options.step == "prox" and entry_bound is None
        shared = self._settings()
        if not full_steps:
            shared["relaxation"] = 1.0
        return reason2.Settings(
            **shared,
            split_step=1.0 if full_steps else 0.5,
            sequential=full_steps,
            entry_bound=entry_bound,
            project_sparse=options.projections != "nuclear",
            project_low_rank=options.projections != "l1",
            dual_every=options.dual_every,
            stop_radius=options.stop_radius,
        )

    def _step(self, problem: Problem, loss: LogDet, penalties: Penalties) -> None:
        bound = None
        if self.options.entry_bound is not None:
            units = (1 if problem.units is None else problem.units) / self.column_scale
            bound = self.options.entry_bound * np.outer(units, units)
        prox = partial(_shrink_trace, _trace(penalties), self.options.rank)
        self.state = reason2.step(
            self._engine_settings(bound), self.state, loss, penalties.l1, prox
        )

    def _next_epoch(self, *, narrow: bool) -> None:
        domain = LogDet(np.empty((0, 0)))  # which points are definite does not depend on the data
        self.state = reason2.next_epoch(self._engine_settings(), self.state, domain, narrow=narrow)

    @property
    def stopped(self) -> bool:
        return self.state.stopped

    def _center_diagonal(self) -> np.ndarray:
        balls = self.state.sparse_ball, self.state.ball
        return np.maximum(*(ball.center.diagonal() for ball in balls))

    def _spectrum(self, problem: Problem, penalties: Penalties, sparse: np.ndarray) -> Spectrum:
        """The eigenpairs that give the best factors for ``sparse`` under the trace penalty."""
        shifted = problem.correlation - np.diag(_trace(penalties))
        found = spectrum(shifted, sparse, self.options.rank, exact=True)
        if found is None:
            raise np.linalg.LinAlgError("the sparse part is not positive definite")
        return found

    def _factors(self, problem: Problem, penalties: Penalties, sparse: np.ndarray) -> np.ndarray:
        return self._spectrum(problem, penalties, sparse).factors

    def _factor_gain(
        self, problem: Problem, penalties: Penalties, sparse: np.ndarray
    ) -> tuple[int, float]:
        found = self._spectrum(problem, penalties, sparse)
        return len(found.values), found.gain


SEARCH = Schema(LatentSearch, *ggm.STORED, **ggm.RENAMED, state=reason2.STATE)


def _trace(penalties: Penalties) -> np.ndarray:
    """Each column's trace penalty, which a latent search must be given."""
    assert penalties.trace is not None
    return penalties.trace


def _shrink_trace(mu: np.ndarray, rank: int | None, target: np.ndarray, step: float) -> np.ndarray:
    """The prox of ``-sum(mu * diag(L))`` over negative semidefinite L of at most that rank."""
    if rank == 0:
        return np.zeros_like(target)
    shifted = target + np.diag(step * mu)
    values, vectors = eigh(shifted, subset_by_value=(-np.inf, 0), driver="evr", check_finite=False)
    return subtract_outer(np.zeros_like(target), vectors[:, :rank] * np.sqrt(np.abs(values[:rank])))
