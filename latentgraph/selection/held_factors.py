"""Choosing and solving the edges while the loadings stay as they are.

That is the sparse model of what the factors leave of the correlations.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.linalg import less_outer, log_det
from latentgraph.problem import Problem, Solution
from latentgraph.selection.support import Draft, draft_graph, finish, refit
from latentgraph.solvers.low_rank import factors_of


@dataclass(frozen=True)
class HeldDraft(Draft):
    """A draft whose final solve leaves these loadings alone. Penalties are the residual's."""

    loadings: np.ndarray


def draft_given(problem: Problem, loadings: np.ndarray) -> HeldDraft:
    residual, units = _residual(problem, loadings)
    draft = refit(residual, draft_graph(residual, 0))
    sparse = draft.sparse.toarray() / units
    parts = csr_array(sparse), factors_of(sparse, loadings)
    return HeldDraft(draft.edges, draft.scores, draft.thresholds, *parts, loadings)


def finish_given(problem: Problem, draft: HeldDraft, tol: float, max_iter: int) -> Solution:
    """The certified sparse part, given the loadings."""
    residual, units = _residual(problem, draft.loadings)
    alone = replace(draft, sparse=csr_array(draft.sparse * units), factors=draft.factors[:, :0])
    fit = finish(residual, alone, None, tol, max_iter)
    penalties = fit.objective - _misfit(residual, fit)
    sparse = fit.sparse / units
    fit = replace(fit, stored=sparse, factors=factors_of(sparse, draft.loadings))
    return replace(fit, objective=_misfit(problem, fit) + penalties)


def _residual(problem: Problem, loadings: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem that the loadings leave, and what its covariances were divided by."""
    left = less_outer(problem.correlation, loadings)
    deviations = np.sqrt(left.diagonal())
    units = np.outer(deviations, deviations)
    return replace(problem, correlation=left / units), units


def _misfit(problem: Problem, fit: Solution) -> float:
    precision = fit.precision
    return float(np.vdot(problem.correlation, precision)) - log_det(precision)
