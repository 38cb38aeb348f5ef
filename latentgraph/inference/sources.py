"""The graph under ``sources``: which of a fit's nonzero entries are edges.

The other columns are the targets. The fit leaves their pairs free, since forbidding those would
make false edges to the sources stand in for the targets' dependence on each other.
"""

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.linalg import subtract_outer
from latentgraph.inference.neighbourhoods import JITTER, neighbours_of, z_scores_given
from latentgraph.problem import Edges, Problem, Solution
from latentgraph.solvers.low_rank import loadings_of

#: The z-score at which a retested edge stays: the usual 5% level, as it has passed one test.
_RETEST_Z = 1.96


def allowed_edges(problem: Problem, solution: Solution) -> Edges:
    """The solution's edges that touch a source, less those that a common target explains.

    Holding a common effect fixed makes its causes dependent. So a pair with a target as a common
    neighbour is tested again, by regressing each end on its neighbours among the sources alone.
    """
    edges, sources, p = solution.edges, problem.sources, problem.n_features
    if sources is None or not len(edges.values):
        return edges
    joined = csr_array((np.ones(len(edges.values)), edges[:2]), shape=(p, p))
    joined = joined + joined.T
    to_sources, to_targets = joined[:, sources], joined[:, ~sources]
    doubtful = csr_array(to_sources * (to_targets @ to_targets[sources].T))
    correlation, places = correlation_given_factors(problem, solution), np.flatnonzero(sources)
    failed = [np.empty(0, int)]
    for node in np.unique(doubtful.nonzero()[0]):
        given, retested = (places[neighbours_of(graph, node)] for graph in (to_sources, doubtful))
        rows = problem.n_samples if problem.pair_counts is None else problem.pair_counts[node]
        z_scores = z_scores_given(correlation, node, given, rows - 3 - solution.rank)
        weak = retested[np.abs(z_scores[retested]) < _RETEST_Z]
        failed.append(np.minimum(node, weak) * p + np.maximum(node, weak))
    passed = ~np.isin(edges.first.astype(int) * p + edges.second, np.concatenate(failed))
    return edges.subset(passed & problem.allows(edges.first, edges.second))


def correlation_given_factors(problem: Problem, solution: Solution) -> np.ndarray:
    """The data's correlations that are left when any hidden factors are held fixed.

    The factors' moments are their expectations given the data, as in a step of the EM algorithm.
    """
    if not solution.rank:
        return problem.correlation
    loadings = loadings_of(solution.factors, solution.covariance)
    weights = solution.precision @ loadings
    cross = problem.correlation @ weights
    factors = weights.T @ (cross - loadings) + np.eye(solution.rank)
    common = np.linalg.solve(np.linalg.cholesky(factors), cross.T).T
    residual = subtract_outer(problem.correlation, common)
    deviations = np.sqrt(np.maximum(residual.diagonal(), JITTER))
    residual /= np.outer(deviations, deviations)
    np.fill_diagonal(residual, 1.0)
    return residual
