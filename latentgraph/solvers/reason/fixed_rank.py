"""REASON 2 on the log-det loss, for a sparse part beside a given number of unshrunk factors.

Matrices of a given rank are no convex set. So each epoch starts from the best factors for the
current sparse part, which have a closed form, and confines L to the tangent space of that set
there. This is the limit of a truncated nuclear norm, which spares L's leading directions and
forbids the rest, and it leaves a convex problem for the epoch's steps. The engine's L is the
negative of the model's low-rank part.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from latentgraph._utils.linalg import subtract_outer
from latentgraph._utils.schema import Schema
from latentgraph.problem import Problem, Solution
from latentgraph.solvers.duality_gap import as_rows, certify, linear_terms, lower_bound
from latentgraph.solvers.elimination import inverse_and_log_det
from latentgraph.solvers.low_rank import RANK_MU, Spectrum, spectrum
from latentgraph.solvers.reason import reason2
from latentgraph.solvers.reason.epochs import RELAXATION, Ball
from latentgraph.solvers.reason.norms import FrobeniusNorm, HessianNorm, Norm
from latentgraph.solvers.reason.search import Budget

#: Eigenvalues followed beyond the rank: the candidates for further factors, and one after them.
SPARE_EIGENVALUES = 4
#: Checking an iterate costs about as much as a step, so it is done after every second one.
_STEPS_PER_CHECK = 2
#: While epochs succeed at once, each starts this share of the last move further on, in S and in
#: the dual (restarted momentum). That shortens the slow tail of a long solve.
_MOMENTUM = 0.7
#: A solve that needs momentum is badly conditioned, and a larger rho suits it too.
_RHO, _RHO_WITH_MOMENTUM = 1.0, 2.0
#: A move that raises the objective is halved, at most this often.
_MAX_HALVINGS = 10
#: The Hessian norm holds a square matrix with a row for each unknown: 128 MB at this size.
_MAX_UNKNOWNS = 4000
#: It takes over after this many steps in one solve at the latest, whatever it costs.
_MAX_PLAIN_STEPS = 200
#: With fewer columns, the time of a step is mostly overhead and no longer falls with their cube.
_OVERHEAD_SIZE = 100
#: The damping of the Hessian norm, at first. It halves after a full move, and otherwise
#: quadruples, as in the Levenberg-Marquardt method. The floor keeps the Hessian invertible.
_FIRST_DAMPING, _MIN_DAMPING = 0.1, 1e-3
#: The rounding error of the objective, for each column.
_OBJECTIVE_ROUNDING = 1e-14


@dataclass(frozen=True)
class Iterate:
    """A positive definite sparse part, and its leading eigenpairs against the correlations."""

    spectrum: Spectrum
    rank: int

    @property
    def sparse(self) -> np.ndarray:
        return self.spectrum.sparse

    @cached_property
    def in_use(self) -> Spectrum:
        """The eigenpairs that are factors, without the spare ones."""
        return replace(self.spectrum, values=self.spectrum.values[: self.rank])

    @property
    def excess(self) -> np.ndarray:
        """How far the first ``rank + SPARE_EIGENVALUES`` eigenvalues exceed 1; 0 if they do not."""
        values = self.spectrum.values[: self.rank + SPARE_EIGENVALUES]
        return np.pad(values - 1, (0, self.rank + SPARE_EIGENVALUES - len(values)))

    def residual(self, problem: Problem) -> np.ndarray:
        """The part of the correlations that the factors do not explain."""
        return subtract_outer(problem.correlation, self.in_use.loadings)

    def objective(self, problem: Problem, penalty: np.ndarray) -> float:
        """The penalised loss of the sparse part, together with its best factors."""
        linear = linear_terms(problem.correlation, penalty, self.sparse)
        return linear - self.spectrum.log_det - self.in_use.gain


@dataclass
class FixedRankSearch:
    """REASON 2's state between epochs, on the correlation scale.

    Attributes are only ever replaced, so a shallow copy is independent of its original.
    """

    iterate: Iterate
    #: The inverse of the sparse part.
    covariance: np.ndarray
    #: The radius of the l1 balls around M and S, and whether it grows while a ball binds.
    radius: float
    adaptive: bool
    n_steps: int = 0
    #: For the stream's record: the steps at which M's ball bound, and the last solve's figures.
    n_bound: int = 0
    objective: float = np.inf
    primal_residual: float = 0.0
    rho: float = _RHO

    @classmethod
    def begin(cls, problem: Problem, sparse: np.ndarray, radius: float, adaptive: bool) -> Self:
        """Start from a positive definite sparse part, without factors."""
        iterate = iterate_at(problem, sparse, 0, None)
        assert iterate is not None
        return cls(iterate, _inverse(sparse), radius, adaptive)

    def updated(self, problem: Problem, rank: int | None = None) -> Self:
        """A copy with the best factors for these correlations, and for this rank if one is given.

        It must come before ``solve`` whenever the correlations have changed.
        """
        old = self.iterate
        rank = old.rank if rank is None else rank
        iterate = iterate_at(problem, old.sparse, rank, old.spectrum.vectors)
        assert iterate is not None
        return replace(self, iterate=iterate)

    def moved_to(self, iterate: Iterate) -> Self:
        """A copy that carries on from another sparse part."""
        return replace(self, iterate=iterate, covariance=_inverse(iterate.sparse))

    def solve(self, problem: Problem, penalty: float | np.ndarray, budget: Budget) -> Solution:
        """Take epochs until the duality gap of the sparse part, given the loadings, is small."""
        p, first_step = problem.n_features, self.n_steps
        # A trace penalty on L = M - S is a shift of the correlations and a penalty on S's diagonal.
        penalty = np.array(np.broadcast_to(penalty, (p, p)), dtype=float)
        np.fill_diagonal(penalty, RANK_MU)
        self._drop_forbidden_edges(problem, penalty)
        residual, dual = self.iterate.residual(problem), None
        gap, damping, stuck = np.inf, _FIRST_DAMPING, False
        last_epoch: tuple[np.ndarray, np.ndarray] | None = None
        while gap > budget.tol and self.n_steps < budget.last and not stuck:
            gradient = residual - self.covariance
            gradient.flat[:: p + 1] -= RANK_MU
            norm: Norm
            self.rho = _RHO
            if self._needs_hessian_norm(gradient, penalty, self.n_steps - first_step):
                norm = HessianNorm(self.iterate.in_use, self.covariance, gradient, penalty, damping)
                share, dual = self._epoch(problem, penalty, norm, gradient, budget)
                stuck = share == 0 and damping == 1
                damping = max(damping / 2, _MIN_DAMPING) if share == 1 else min(4 * damping, 1)
            else:
                norm = FrobeniusNorm(self.iterate.in_use, self.covariance, penalty)
                dual = self._subgradient_near(gradient, penalty) if dual is None else dual
                now, before = (self.iterate.sparse, dual), self.n_steps
                if last_epoch is not None:
                    ahead, dual = (
                        a + _MOMENTUM * (a - b) for a, b in zip(now, last_epoch, strict=True)
                    )
                    norm.sparse, self.rho = ahead / norm.frame, _RHO_WITH_MOMENTUM
                _, dual = self._epoch(problem, penalty, norm, dual, budget)
                went_well = self.n_steps - before == _STEPS_PER_CHECK and before > first_step
                last_epoch = now if went_well else None
            residual = self.iterate.residual(problem)
            gap = self._gap(residual, penalty, dual, budget.tol)
            budget.tick()
        if gap > budget.tol:
            gap = min(gap, certify(residual, penalty, self.iterate.sparse)[1])
        factors = self.iterate.in_use.factors
        self.objective = self.iterate.objective(problem, penalty) - RANK_MU * np.sum(factors**2)
        sparse, converged = self.iterate.sparse, gap <= budget.tol
        return Solution(sparse, factors, float(self.objective), gap, self.n_steps, converged)

    def end_epoch(self, *, narrow: bool) -> dict[str, Any]:
        """End an epoch of the stream and return its record. ``narrow`` shrinks the radius."""
        sparse = self.iterate.sparse
        record = {
            "radius": self.radius,
            "n_bound": self.n_bound,
            "rho": self.rho,
            "objective": float(self.objective),
            "residual": self.primal_residual,
            "n_edges": (int(np.count_nonzero(sparse)) - len(sparse)) // 2,
            "rank": len(self.iterate.in_use.values),
        }
        self.radius = Ball(sparse, self.radius).next_epoch(sparse, narrow=narrow).radius
        self.n_bound = 0
        return record

    def _epoch(
        self,
        problem: Problem,
        penalty: np.ndarray,
        norm: Norm,
        dual: np.ndarray,
        budget: Budget,
    ) -> tuple[float, np.ndarray]:
        """Step until S lowers the objective, or else go part of the way toward it.

        Returns the share of the way that the iterate moved, and the new dual.
        """
        settings = reason2.Settings(
            rho=self.rho,
            linear=False,
            relaxation=RELAXATION if norm.over_relaxed else 1.0,
            adaptive=self.adaptive,
            restart=False,
            split_step=1.0,
            sequential=True,
            project_low_rank=False,
        )
        state = reason2.init(norm.sparse, norm.low_rank, (self.radius, self.radius, np.inf))
        state = replace(state, dual=norm.dual_in(dual))
        loss = norm.loss(_shifted(problem))
        bar = self.iterate.objective(problem, penalty) + _OBJECTIVE_ROUNDING * problem.n_features
        last, share = min(budget.last, self.n_steps + norm.max_steps), 0.0
        while self.n_steps < last and not share:
            trials = []
            for _ in range(min(_STEPS_PER_CHECK, last - self.n_steps)):
                state = reason2.step(settings, state, loss, norm.penalty, norm.low_rank_prox)
                self.n_steps += 1
                trials.append(state.sparse)
            trials = [norm.sparse_out(sparse) for sparse in trials[-norm.iterates_tried :]]
            share = self._move(
                problem, penalty, trials, bar, _MAX_HALVINGS * (self.n_steps == last)
            )
        self.radius = max(state.ball.radius, state.sparse_ball.radius)
        self.n_bound += state.ball.n_bound
        self.primal_residual = float(
            np.linalg.norm(state.primal_residual) / np.linalg.norm(state.matrix)
        )
        return share, norm.dual_out(state.dual)

    def _move(
        self,
        problem: Problem,
        penalty: np.ndarray,
        trials: list[np.ndarray],
        bar: float,
        halvings: int,
    ) -> float:
        """Move to the best of the ``trials``, or backtrack from the first, to get under ``bar``.

        Returns the share of the way that the iterate moved.
        """
        old = self.iterate
        for count in range(halvings + 1):
            trials = [(trials[0] + old.sparse) / 2] if count else trials
            for sparse in trials:
                new = iterate_at(problem, sparse, old.rank, old.spectrum.vectors)
                if new is not None and (objective := new.objective(problem, penalty)) < bar:
                    self.iterate, bar = new, objective
            if self.iterate is not old:
                self.covariance = _inverse(self.iterate.sparse)
                return 0.5**count
        return 0.0

    def _needs_hessian_norm(self, gradient: np.ndarray, penalty: np.ndarray, n_steps: int) -> bool:
        """Whether to switch to the Hessian norm, after ``n_steps`` steps of this solve.

        The switch comes once steps in the Frobenius norm have cost as much as a few epochs in the
        Hessian norm. Ordinary problems are solved before that, but nearly collinear columns would
        need thousands of steps.
        """
        if not n_steps:
            return False
        unknowns = len(HessianNorm.unknowns(self.iterate.sparse, gradient, penalty)[0])
        cost_in_steps = (unknowns / max(len(gradient), _OVERHEAD_SIZE)) ** 3
        return unknowns <= _MAX_UNKNOWNS and n_steps >= min(cost_in_steps, _MAX_PLAIN_STEPS)

    def _subgradient_near(self, gradient: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        """A dual variable to start from: the negative l1 subgradient nearest to ``gradient``.

        Where there is no edge, it absorbs the change in the correlations since the last solve.
        """
        dual, used = np.clip(gradient, -penalty, penalty), np.nonzero(self.iterate.sparse)
        dual[used] = -penalty[used] * np.sign(self.iterate.sparse[used])
        return dual

    def _gap(
        self, residual: np.ndarray, penalty: np.ndarray, dual: np.ndarray, tol: float
    ) -> float:
        """The duality gap given the loadings, from the steps' dual or the sparse part's inverse."""
        sparse, rows = self.iterate.sparse, as_rows(penalty, len(penalty))
        primal = linear_terms(residual, rows, sparse) - self.iterate.spectrum.log_det
        gap = primal - lower_bound(residual, rows, sparse, self.covariance)
        if gap > tol:
            gap = min(gap, primal - lower_bound(residual, rows, sparse, residual - dual))
        return max(float(gap), 0.0)

    def _drop_forbidden_edges(self, problem: Problem, penalty: np.ndarray) -> None:
        """Remove the edges whose penalty is infinite, and raise the diagonal to stay definite."""
        old = self.iterate
        if (forbidden := np.isinf(penalty) & (old.sparse != 0)).any():
            roots = np.sqrt(old.sparse.diagonal())
            raised = roots * (np.abs(old.sparse * forbidden) @ (1 / roots))
            sparse = old.sparse * ~forbidden + np.diag(raised)
            iterate = iterate_at(problem, sparse, old.rank, old.spectrum.vectors)
            assert iterate is not None
            self.iterate, self.covariance = iterate, _inverse(sparse)


_SPECTRUM = Schema(Spectrum, "sparse", "values", "vectors", "log_det")
SEARCH = Schema(
    FixedRankSearch,
    *(
        "covariance",
        "radius",
        "adaptive",
        "n_steps",
        "n_bound",
        "objective",
        "primal_residual",
        "rho",
    ),
    iterate=Schema(Iterate, "rank", spectrum=_SPECTRUM),
)


def _shifted(problem: Problem) -> np.ndarray:
    """The correlations, less the slight trace penalty that keeps a factor from copying a column."""
    shifted = problem.correlation.copy()
    shifted.flat[:: len(shifted) + 1] -= RANK_MU
    return shifted


def iterate_at(
    problem: Problem, sparse: np.ndarray, rank: int, guess: np.ndarray | None
) -> Iterate | None:
    """The iterate with this sparse part and its best factors, at most ``rank`` of them.

    Returns None if ``sparse`` is not positive definite. The Lanczos iteration for the eigenvectors
    starts at ``guess``.
    """
    found = spectrum(_shifted(problem), sparse, rank + SPARE_EIGENVALUES, guess)
    return None if found is None else Iterate(found, rank)


def _inverse(sparse: np.ndarray) -> np.ndarray:
    found = inverse_and_log_det(sparse.copy())
    return np.linalg.inv(sparse) if found is None else found[0]
