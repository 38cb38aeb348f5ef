"""Choosing and solving the edges while the loadings are held fixed.

That is the sparse model of the residual covariance, ``correlation - loadings @ loadings.T``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.linalg import subtract_outer
from latentgraph.problem import Problem, Solution
from latentgraph.selection.criteria import gaussian_loss
from latentgraph.selection.support import SupportEstimate, estimate_support, refit, solve_on_support
from latentgraph.solvers.low_rank import factors_of


@dataclass(frozen=True)
class HeldSupportEstimate(SupportEstimate):
    """A support whose final solve holds these loadings fixed.

    Its penalties are on the scale of the residual's correlations.
    """

    loadings: np.ndarray


def support_given_loadings(problem: Problem, loadings: np.ndarray) -> HeldSupportEstimate:
    """Choose the edges with these loadings held fixed."""
    residual, sd_products = _residual(problem, loadings)
    estimate = refit(residual, estimate_support(residual, 0))
    sparse = estimate.sparse.toarray() / sd_products
    parts = csr_array(sparse), factors_of(sparse, loadings)
    return HeldSupportEstimate(
        estimate.edges, estimate.scores, estimate.thresholds, *parts, loadings
    )


def solve_given_loadings(
    problem: Problem, estimate: HeldSupportEstimate, tol: float, max_iter: int
) -> Solution:
    """The optimum on the chosen support with its loadings held fixed, and its duality gap."""
    residual, sd_products = _residual(problem, estimate.loadings)
    without_factors = replace(
        estimate, sparse=csr_array(estimate.sparse * sd_products), factors=estimate.factors[:, :0]
    )
    fit = solve_on_support(residual, without_factors, None, tol, max_iter)
    penalties = fit.objective - gaussian_loss(residual, fit)
    sparse = fit.sparse / sd_products
    fit = replace(fit, stored=sparse, factors=factors_of(sparse, estimate.loadings))
    return replace(fit, objective=gaussian_loss(problem, fit) + penalties)


def _residual(problem: Problem, loadings: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem of the residual's correlations, and what its covariances were divided by."""
    residual = subtract_outer(problem.correlation, loadings)
    deviations = np.sqrt(residual.diagonal())
    sd_products = np.outer(deviations, deviations)
    return replace(problem, correlation=residual / sd_products), sd_products
