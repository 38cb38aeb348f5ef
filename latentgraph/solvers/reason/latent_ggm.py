"""REASON 2 on the log-det loss. The engine's L is the negative of the model's low-rank part.

Unless ``mu`` is given, the stream solves the convex problem with an annealed trace penalty. That
shrinks the real factors and leaves a few faint ones, so a read counts those that stand out from
the noise, takes them unshrunk, and refits the sparse part given their loadings. Freeing the
factors any earlier would lock in those that imitate edges not yet found.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import eigh

from latentgraph._utils.linalg import less_outer
from latentgraph._utils.schema import Schema
from latentgraph.problem import Problem
from latentgraph.solvers.duality_gap import certify
from latentgraph.solvers.low_rank import RANK_MU, Spectrum, factors_of, spectrum
from latentgraph.solvers.reason import annealing, ggm, reason2
from latentgraph.solvers.reason.losses import LogDet


@dataclass(frozen=True, kw_only=True)
class Options(ggm.Options):
    """The further parameters of the latent estimator."""

    rank: int | None
    mu: float | None
    entry_bound: float | None
    projections: str
    dual_every: int
    stop_radius: float


class LatentSearch(ggm.Search):
    """The search for a sparse and a low-rank part."""

    options: Options
    state: reason2.State
    #: Set once a read begins its refit. L is then zero, and the loss is on what these leave.
    _loadings: np.ndarray | None = None

    def _init(self, center: np.ndarray, radius: float) -> None:
        self.state = reason2.init(center, np.zeros_like(center), (radius, radius, radius))

    def _engine_settings(self, entry_bound: np.ndarray | None = None) -> reason2.Settings:
        options = self.options
        # Long steps are unstable on a linearised loss, and with Y, which lags a step behind L.
        bold = options.step == "prox" and entry_bound is None
        return reason2.Settings(
            **self._settings() | ({} if bold else {"relaxation": 1.0}),
            split_step=1.0 if bold else 0.5,
            sequential=bold,
            entry_bound=entry_bound,
            project_sparse=options.projections != "nuclear",
            project_low_rank=options.projections != "l1",
            dual_every=options.dual_every,
            stop_radius=options.stop_radius,
        )

    def _step(self, problem: Problem, loss: LogDet, penalty: np.ndarray) -> None:
        refitting, bound = self._loadings is not None, None
        if self.options.entry_bound is not None and not refitting:
            units = (1 if problem.units is None else problem.units) / self.stretch
            bound = self.options.entry_bound * np.outer(units, units)
        mu = self._mu(problem) * self.stretch**2
        prox = partial(_shrink_trace, mu, 0 if refitting else self.options.rank)
        self.state = reason2.step(self._engine_settings(bound), self.state, loss, penalty, prox)

    def _next_epoch(self, *, narrow: bool) -> None:
        domain = LogDet(np.empty((0, 0)))  # which points are definite does not depend on the data
        self.state = reason2.next_epoch(self._engine_settings(), self.state, domain, narrow=narrow)

    @property
    def stopped(self) -> bool:
        return self.state.stopped

    def _center(self) -> np.ndarray:
        center = self.state.sparse_ball.center.copy()
        np.fill_diagonal(center, np.maximum(center.diagonal(), self.state.ball.center.diagonal()))
        return center

    def _smooth(self) -> np.ndarray:
        """``M - L``: the sparse part without its exact zeros, but accurate where the loss is steep.

        There the error in S itself would pass for a factor.
        """
        return self._definite(self.state.matrix - self.state.low_rank)

    def _mu(self, problem: Problem) -> np.ndarray:
        if self.options.mu is not None:
            return problem.trace_penalty(self.options.mu)
        return annealing.trace_penalty(problem, self._center().diagonal() * self.stretch**2)

    def _spectrum(self, problem: Problem, sparse: np.ndarray) -> Spectrum:
        """The best factors for a sparse part: under ``mu``, of the given rank, or counted."""
        rank, mu = self.options.rank, np.full(len(sparse), min(RANK_MU, 100 / problem.n_samples))
        counted = rank is None and self.options.mu is None
        if self.options.mu is not None:
            mu = self._mu(problem)
        most = annealing.most_factors(problem) if counted else rank
        found = spectrum(problem.correlation - np.diag(mu), sparse, most, exact=True)
        if found is None:
            raise np.linalg.LinAlgError("the sparse part is not positive definite")
        if counted:
            return replace(
                found, values=found.values[: annealing.count_factors(problem, found.values)]
            )
        return found

    def _factor_gain(self, problem: Problem, sparse: np.ndarray) -> tuple[int, float]:
        found = self._spectrum(problem, sparse)
        return len(found.values), found.gain

    def _catch_up(self, problem: Problem, last: int) -> None:
        if self.options.mu is not None:
            super()._catch_up(problem, last)
            return
        self._settle(problem, (self.n_steps + last) // 2)
        sparse = self._smooth()
        self._loadings = self._spectrum(problem, sparse).loadings
        # The dual, which is the misfit of the covariance, is the same problem's either way.
        old, center = self.state, sparse / self._frame
        radii = old.ball.radius, old.sparse_ball.radius, old.low_rank_ball.radius
        fresh = reason2.init(center, np.zeros_like(center), radii)
        self.state = replace(fresh, sparse=old.sparse, dual=old.dual, stopped=old.stopped)
        # A given penalty has one answer to reach, and the alternation only creeps toward it.
        self._settle(problem, last, care=1 if self.options.alpha is None else 10)

    def _unexplained(self, problem: Problem) -> np.ndarray:
        if self._loadings is None:
            return problem.correlation
        self._loadings = self._spectrum(problem, self._smooth()).loadings
        return less_outer(problem.correlation, self._loadings)

    def _certified(
        self, problem: Problem, penalty: float | np.ndarray, sparse: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        if self._loadings is None:
            factors, mu = self._spectrum(problem, sparse).factors, self._mu(problem)
        else:
            factors, mu = factors_of(sparse, self._loadings), None
        return factors, *certify(problem.correlation, penalty, sparse, factors, mu)


SEARCH = Schema(LatentSearch, *ggm.STORED, state=reason2.STATE)


def _shrink_trace(mu: np.ndarray, rank: int | None, target: np.ndarray, step: float) -> np.ndarray:
    """The prox of ``-sum(mu * diag(L))`` over negative semidefinite L of at most that rank."""
    if rank == 0:
        return np.zeros_like(target)
    shifted = target + np.diag(step * mu)
    values, vectors = eigh(shifted, subset_by_value=(-np.inf, 0), driver="evr", check_finite=False)
    return less_outer(np.zeros_like(target), vectors[:, :rank] * np.sqrt(np.abs(values[:rank])))
