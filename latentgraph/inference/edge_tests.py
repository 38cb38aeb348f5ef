"""A debiased partial correlation for every pair, with its interval, p-value and q-value.

One Newton step of the unpenalised likelihood takes a good sparse estimate ``K`` to
``K - K (C - inv(K)) K``, where ``C`` is the correlation matrix. The entries are then about normal,
whichever edges were selected: this is Jankova and van de Geer's (2015) desparsified estimator.
With hidden factors, their directions are projected out of the step.

That estimate is as noisy as if no entry of ``K`` were known to be zero. So without factors it gives
only the intervals, and the p-values come from the more powerful tests of ``neighbourhoods.py``.

Throughout, a pair's *information* is one over the variance of its Fisher transform. For a plain
correlation of n rows it would be n - 3.
"""

from dataclasses import replace
from math import comb

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import squareform
from scipy.special import ndtr, ndtri

from latentgraph._utils.linalg import cholesky, inverse, threads_for
from latentgraph._utils.memory import require_memory
from latentgraph.inference.fdr import q_values
from latentgraph.inference.neighbourhoods import fisher_z, pair_z_scores, triangle_places
from latentgraph.inference.wide_tests import debiased_pairs, q_values_among
from latentgraph.problem import Edges, Problem, Solution
from latentgraph.selection.column_order import Arrangement
from latentgraph.selection.rank import support_for_rank
from latentgraph.selection.search import solve_exactly
from latentgraph.selection.support import SupportEstimate
from latentgraph.selection.wide import WideSearch, is_wide
from latentgraph.selection.z_scores import LEAST_PENALTY
from latentgraph.solvers.low_rank import loadings_of

#: From this many rows per column, the classical test loses little power, and assumes no sparsity.
_CLASSICAL_RATIO = 5
#: The classical test inverts the correlation matrix. So missing values may add no more noise
#: variance than this, and no Cholesky pivot may be smaller than this.
_MAX_NOISE, _MIN_PIVOT = 0.01, 1e-4
#: The estimate that the Newton step starts from need not be exact.
_TOL, _MAX_ITER = 1e-3, 200
#: That estimate keeps this share of its edges' penalties. The full penalties would make the
#: intervals too wide, and none would make the selected edges look too certain.
_PENALTY_SHARE = 1 / 3


def edge_statistics(
    problem: Problem, solution: Solution, *, confidence: float = 0.95
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The two ends of each allowed pair, and its estimate, interval, p-value and q-value.

    Only the number of factors is taken from ``solution``. The step starts from an automatically
    selected graph, since the user's penalty may be too heavy or too light for one step to undo.
    A pair without data (a constant column, or columns never observed together) has estimate 0,
    the interval from -1 to 1, and p-value 1.
    """
    transforms, information, graph = fisher_estimates(problem, solution.rank)
    z_scores = np.abs(transforms) * np.sqrt(information)
    if graph is not None:
        z_scores = pair_z_scores(problem, graph, squareform(information))
    first, second = np.triu_indices(problem.n_features, 1)
    allowed = problem.allows(first, second)
    tests = _test_columns(transforms[allowed], information[allowed], z_scores[allowed], confidence)
    tests["q_value"] = q_values(tests["p_value"], information[allowed] > 0)
    return first[allowed], second[allowed], tests


def selected_edge_statistics(
    problem: Problem, solution: Solution, edges: Edges, confidence: float = 0.95
) -> dict[str, np.ndarray]:
    """``edge_statistics`` for these ``edges`` only, which on a wide table saves much memory."""
    p, n, (first, second, _) = problem.n_features, problem.n_samples, edges
    plain, places = replace(problem, weights=None), triangle_places(first, second, p)
    if not solution.rank and is_wide(plain) and 3 < n < _CLASSICAL_RATIO * p:
        arrangement = Arrangement(plain, latent=False)
        if fit := _wide_fit(plain, arrangement.order):
            sparse, varying = csr_array(arrangement.restore(fit).stored), arrangement.order
            transforms = fisher_z(debiased_pairs(problem.correlation, sparse, first, second))
            scores = pair_z_scores(problem, sparse, n - 3, np.float32)
            z_scores, n_targets = scores[places], int((~problem.allows(varying, varying)).sum())
            scores.sort()  # the pairs that are not tested have zeros, which now come first
            tested = scores[len(scores) - comb(len(varying), 2) + comb(n_targets, 2) :]
            tests = _test_columns(transforms, np.full(len(places), n - 3), z_scores, confidence)
            return tests | {"q_value": q_values_among(tested, z_scores)}
    rows, columns, tests = edge_statistics(problem, solution, confidence=confidence)
    places = np.searchsorted(triangle_places(rows, columns, p), places)
    return {name: column[places] for name, column in tests.items()}


def _test_columns(
    transforms: np.ndarray, information: np.ndarray, z_scores: np.ndarray, confidence: float
) -> dict[str, np.ndarray]:
    """The table's columns: partial correlations, their normal intervals, and two-sided p-values."""
    margin = ndtri((1 + confidence) / 2) / np.sqrt(np.maximum(information, 1e-12))
    return {
        "partial_correlation": np.tanh(transforms),
        "ci_low": np.tanh(transforms - margin),
        "ci_high": np.tanh(transforms + margin),
        "p_value": 2 * ndtr(-z_scores.astype(float)),
    }


def fisher_estimates(
    problem: Problem, rank: int
) -> tuple[np.ndarray, np.ndarray, csr_array | None]:
    """The Fisher transforms of the debiased partial correlations, their information, and a graph.

    The first two run over ``np.triu_indices(p, 1)``, and allow for ``rank`` hidden factors. The
    graph is the sparse estimate that they start from; None with factors, or in the classical test.
    """
    p, counts = problem.n_features, problem.pair_counts
    require_memory(10, p, "a test of every pair")
    # The user's penalty weights are dropped. Only pairs never observed together are forbidden.
    unseen = None if counts is None or counts.all() else np.where(counts > 0, 1.0, np.inf)
    arrangement = Arrangement(replace(problem, weights=unseen), latent=rank > 0)
    block, upper = np.ix_(arrangement.order, arrangement.order), np.triu_indices(p, 1)
    partial, information = np.zeros((2, p, p))
    with threads_for(p):
        partial[block], information[block], fit = _partial_correlations(arrangement.problem, rank)
    graph = None if fit is None or rank else csr_array(arrangement.restore(fit).stored)
    transforms = np.where(information[upper] > 0, fisher_z(partial[upper]), 0.0)
    return transforms, information[upper], graph


def _partial_correlations(
    problem: Problem, rank: int
) -> tuple[np.ndarray, np.ndarray, Solution | None]:
    """The p x p debiased partial correlations, their information, and the fit that they start from.

    With many rows and no factors, they are the classical ones, from the inverse correlation,
    and there is no fit.
    """
    p, correlation = problem.n_features, problem.correlation
    counts = np.asarray(problem.n_samples if problem.pair_counts is None else problem.pair_counts)
    noise = _missingness_noise(counts) if counts.ndim else np.zeros(p)
    many_rows = counts.min() >= _CLASSICAL_RATIO * p and noise.max() < _MAX_NOISE
    if not rank and many_rows and _well_conditioned(correlation):
        fit = None
        debiased = sparse = inverse(correlation)
        information = counts - p - 1.0  # n - 3, less the p - 2 columns that are held fixed
    else:
        fit = _wide_fit(problem, np.arange(p)) if not rank and is_wide(problem) else None
        fit = fit or solve_exactly(
            problem,
            _with_light_penalties(support_for_rank(problem, min(rank, p - 1))),
            None,
            _TOL,
            _MAX_ITER,
        )
        sparse, (debiased, unexplained) = fit.sparse, _newton_step(fit, correlation)
        information = (counts - 3.0 - rank) * np.outer(unexplained, unexplained)
    if noise.any():
        # A column's residual inherits the noise of its neighbours' missing values. That disturbs
        # its correlation with every column that is not nearly the same as those neighbours.
        disturbance = (sparse**2 * noise) @ (1 - correlation**2) / sparse.diagonal()[:, None]
        share = np.minimum((1 + noise[:, None]) / (1 + disturbance), 1.0)
        information = information * share * share.T
    scale = np.sqrt(debiased.diagonal())
    return -debiased / np.outer(scale, scale), np.maximum(information, 0.0), fit


def _newton_step(fit: Solution, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The debiased sparse part, and the share of its diagonal outside the factors' directions.

    For the sparse part ``K`` and the loadings ``B``, the step uses ``K - K B inv(B'K B) B'K`` in
    place of ``K``, with each row scaled back to the diagonal of ``K``.
    """
    sparse, directions = fit.sparse, np.empty((len(correlation), 0))
    if fit.rank:
        loadings = loadings_of(fit.factors, fit.covariance)
        values, vectors = np.linalg.eigh(loadings.T @ sparse @ loadings)
        directions = sparse @ loadings @ vectors / np.sqrt(np.maximum(values, 1e-12))
    projected = sparse - directions @ directions.T
    unexplained = np.maximum(projected.diagonal() / sparse.diagonal(), 1e-6)
    projected /= unexplained[:, None]
    debiased = sparse - projected @ (correlation - fit.covariance) @ projected.T
    # The step is linear, so after a poor fit it could make the diagonal negative.
    np.fill_diagonal(debiased, np.maximum(debiased.diagonal(), sparse.diagonal() / 2))
    return debiased, unexplained


def _with_light_penalties(estimate: SupportEstimate) -> SupportEstimate:
    """The selected graph, with only ``_PENALTY_SHARE`` of the penalties on its edges."""
    return estimate.with_penalties(_PENALTY_SHARE, LEAST_PENALTY)


def _wide_fit(problem: Problem, order: np.ndarray) -> Solution | None:
    """The estimate to start the step from, by the solver for wide tables; None if that fails."""
    search = WideSearch(problem, order, lambda: None)
    return search.solve_exactly(_with_light_penalties(search.estimate()), _TOL, _MAX_ITER)


def _missingness_noise(counts: np.ndarray) -> np.ndarray:
    """The noise variance ``1 / q - 1`` that pairwise deletion adds to each column.

    The share q of the rows in which a column is observed is inferred from the pairs' ``counts``.
    """
    roots = np.sqrt(counts.diagonal())
    # With values missing at random, this is the mean of the two columns' -log q. It stays zero
    # where the counts are only lowered by autocorrelation.
    log_loss = np.log(np.maximum(np.outer(roots, roots) / np.where(counts > 0, counts, np.inf), 1))
    row_means = log_loss.sum(axis=1) / max(len(counts) - 1, 1)
    return np.expm1(np.maximum(2 * row_means - row_means.mean(), 0.0))


def _well_conditioned(correlation: np.ndarray) -> bool:
    """Whether the matrix is safe to invert, in that no Cholesky pivot is near zero."""
    factor = cholesky(correlation)
    return factor is not None and factor.diagonal().min() > _MIN_PIVOT
