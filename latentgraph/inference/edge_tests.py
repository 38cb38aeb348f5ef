"""A debiased partial correlation for every pair, with its interval, p-value and q-value.

One Newton step of the unpenalised likelihood takes a good sparse estimate ``K`` to
``K - K (C - inv(K)) K``, whose entries are about normal whatever was selected (Jankova and van de
Geer's desparsified estimator). With factors, the step leaves their directions alone.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri

from latentgraph._utils.linalg import cholesky, inverse, threads_for
from latentgraph._utils.memory import require_memory
from latentgraph.inference.wide_tests import q_values_among, stepped_pairs
from latentgraph.problem import Problem, Solution
from latentgraph.selection.column_order import Arrangement
from latentgraph.selection.rank import draft_rank
from latentgraph.selection.search import certified
from latentgraph.selection.support import Draft
from latentgraph.selection.wide import WideSearch, is_wide
from latentgraph.selection.z_scores import LEAST_PENALTY
from latentgraph.solvers.low_rank import loadings_of

#: From this many rows for each column, the classical test loses little, and assumes no sparsity.
_CLASSICAL_RATIO = 5
#: With more gaps than this, the correlations are too inconsistent to be inverted as they are.
_SLIGHT_NOISE = 0.01
#: The fit that the step starts from need not be exact.
_TOL, _MAX_ITER = 1e-3, 200


def edge_statistics(
    problem: Problem, solution: Solution, *, confidence: float = 0.95
) -> dict[str, np.ndarray]:
    """Columns over ``np.triu_indices(p, 1)``, given as many factors as ``solution`` has.

    The step starts from an automatically chosen graph, not from ``solution``, whose penalty may be
    far too heavy or too light for one step to undo. A pair without evidence (a constant column, or
    columns never seen together) has estimate 0, the interval from -1 to 1, and p-value 1.
    """
    centre, evidence = fisher_estimates(problem, solution.rank)
    found = _intervals_and_p_values(centre, evidence, confidence)
    return found | {"q_value": q_values(found["p_value"], evidence > 0)}


def statistics_of_edges(
    problem: Problem, solution: Solution, *, confidence: float = 0.95
) -> dict[str, np.ndarray]:
    """The same for ``solution.edges`` alone, which on a wide table takes far less memory."""
    p, n, (first, second, _) = problem.n_features, problem.n_samples, solution.edges
    plain = replace(problem, weights=None)
    if not solution.rank and is_wide(plain) and 3 < n < _CLASSICAL_RATIO * p:
        arrangement = Arrangement(plain, latent=False)
        if fit := _wide_fit(plain, arrangement.order):
            sparse = csr_array(arrangement.restore(fit).stored)
            tested = np.isin(np.arange(p), arrangement.order)
            estimates, sizes = stepped_pairs(problem.correlation, sparse, tested, first, second)
            centre = np.arctanh(np.clip(estimates, -1 + 1e-12, 1 - 1e-12))
            found = _intervals_and_p_values(centre, np.full(len(centre), n - 3), confidence)
            return found | {"q_value": q_values_among(sizes, estimates, n - 3)}
    places = first * (2 * p - first - 3) // 2 + second - 1
    found = edge_statistics(problem, solution, confidence=confidence)
    return {name: column[places] for name, column in found.items()}


def _intervals_and_p_values(
    centre: np.ndarray, evidence: np.ndarray, confidence: float
) -> dict[str, np.ndarray]:
    sharpness = np.sqrt(np.maximum(evidence, 1e-12))
    margin = ndtri((1 + confidence) / 2) / sharpness
    return {
        "partial_correlation": np.tanh(centre),
        "ci_low": np.tanh(centre - margin),
        "ci_high": np.tanh(centre + margin),
        "p_value": 2 * ndtr(-np.abs(centre) * sharpness),
    }


def fisher_estimates(problem: Problem, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Over ``np.triu_indices(p, 1)``: Fisher's transform of each debiased partial correlation, and
    one over its variance."""
    p, counts = problem.n_features, problem.pair_counts
    require_memory(10, p, "a test of every pair")
    unseen = None if counts is None or counts.all() else np.where(counts > 0, 1.0, np.inf)
    arrangement = Arrangement(replace(problem, weights=unseen), latent=rank > 0)
    block, upper = np.ix_(arrangement.order, arrangement.order), np.triu_indices(p, 1)
    estimate, evidence = np.zeros((2, p, p))
    with threads_for(p):
        estimate[block], evidence[block] = _estimates(arrangement.problem, rank)
    estimate = np.clip(estimate[upper], -1 + 1e-12, 1 - 1e-12)
    return np.where(evidence[upper] > 0, np.arctanh(estimate), 0.0), evidence[upper]


def q_values(p_values: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, among the pairs that were tested. The others have 1."""
    # SciPy has this too, but importing scipy.stats takes half a second of a command.
    found, places = np.ones(len(p_values)), np.flatnonzero(tested)
    falling = places[np.argsort(-p_values[places])]
    ranks = np.arange(len(falling), 0, -1)
    found[falling] = np.minimum.accumulate(p_values[falling] * (len(falling) / ranks))
    return found


def _estimates(problem: Problem, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The partial correlations, and one over the variance of their Fisher transforms."""
    p, correlation = problem.n_features, problem.correlation
    counts = np.asarray(problem.n_samples if problem.pair_counts is None else problem.pair_counts)
    noise = _gap_noise(counts) if counts.ndim else np.zeros(p)
    plenty = counts.min() >= _CLASSICAL_RATIO * p and noise.max() < _SLIGHT_NOISE
    if not rank and plenty and _well_conditioned(correlation):
        stepped = sparse = inverse(correlation)
        freedom = counts - p - 1.0
    else:
        fit = _wide_fit(problem, np.arange(p)) if not rank and is_wide(problem) else None
        fit = fit or certified(
            problem, _lightened(draft_rank(problem, min(rank, p - 1))), None, _TOL, _MAX_ITER
        )
        sparse, axes = fit.sparse, np.empty((p, 0))
        if fit.rank:
            loadings = loadings_of(fit.factors, fit.covariance)
            values, rotation = np.linalg.eigh(loadings.T @ sparse @ loadings)
            axes = sparse @ loadings @ rotation / np.sqrt(np.maximum(values, 1e-12))
        step = sparse - axes @ axes.T
        kept = np.maximum(step.diagonal() / sparse.diagonal(), 1e-6)
        step /= kept[:, None]
        stepped = sparse - step @ (correlation - fit.covariance) @ step.T
        np.fill_diagonal(stepped, np.maximum(stepped.diagonal(), sparse.diagonal() / 2))
        freedom = (counts - 3.0 - rank) * np.outer(kept, kept)
    if noise.any():
        # A column's residual keeps the noise of its neighbours' gaps, which disturbs its
        # correlation with any column that is not nearly the same as they are.
        disturbance = (sparse**2 * noise) @ (1 - correlation**2) / sparse.diagonal()[:, None]
        share = np.minimum((1 + noise[:, None]) / (1 + disturbance), 1.0)
        freedom = freedom * share * share.T
    scale = np.sqrt(stepped.diagonal())
    return -stepped / np.outer(scale, scale), np.maximum(freedom, 0.0)


def _lightened(draft: Draft) -> Draft:
    """Full shrinkage makes the intervals too wide, and none lets chosen edges look too sure."""
    return draft.repenalised(1 / 3, LEAST_PENALTY)


def _wide_fit(problem: Problem, order: np.ndarray) -> Solution | None:
    search = WideSearch(problem, order, lambda: None)
    return search.certified(_lightened(search.draft()), _TOL, _MAX_ITER)


def _gap_noise(counts: np.ndarray) -> np.ndarray:
    """To pairwise moments, a column seen in a share q of the rows has noise of variance 1/q - 1."""
    own = np.sqrt(counts.diagonal())
    # With gaps at random this is the mean of the two columns' -log q. Autocorrelation leaves it 0.
    apart = np.log(np.maximum(np.outer(own, own) / np.where(counts > 0, counts, np.inf), 1.0))
    typical = apart.sum(axis=1) / max(len(counts) - 1, 1)
    return np.expm1(np.maximum(2 * typical - typical.mean(), 0.0))


def _well_conditioned(correlation: np.ndarray) -> bool:
    factor = cholesky(correlation)
    return factor is not None and factor.diagonal().min() > 1e-4
