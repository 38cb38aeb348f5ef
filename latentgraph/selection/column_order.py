"""Sorting the columns by the data, so that a search cannot depend on the order they came in."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.sparse import csr_array

from latentgraph._utils.jit import kernel
from latentgraph.problem import Problem, Solution
from latentgraph.selection.tuning import TUNING
from latentgraph.selection.z_scores import LEAST_PENALTY

#: The online classes cap the sample size here. With more rows, the bias of the least penalty would
#: be significant.
_MAX_ROWS = 1e8


class Arrangement:
    """A problem with its columns sorted by their sum of squared correlations, and the way back.

    Columns that are uncorrelated with all others (the constant ones) are left out, or they would
    count as evidence of sparsity. ``latent`` says whether the search will fit factors.
    """

    def __init__(self, given: Problem, *, latent: bool) -> None:
        self._given, self._latent = given, latent
        # Rounded, so that the order of the sums does not decide between equal columns.
        strength = np.einsum("ij,ij->i", given.correlation, given.correlation)
        order = np.argsort(-strength.round(8), kind="stable")
        related = strength > 1
        related[~related] = np.count_nonzero(given.correlation[~related], axis=1) > 1
        #: Which of the given columns stands in each place.
        self.order = order[related[order]] if related.any() else order

    @cached_property
    def problem(self) -> Problem:
        """The sorted problem, with weights of median 1 and, for factors, a capped sample size."""
        given, block = self._given, (self.order[:, None], self.order)
        return _normalised(
            Problem(
                given.correlation[block],
                given.n_samples,
                None if given.pair_counts is None else given.pair_counts[block],
                None if given.weights is None else given.weights[block],
                None if given.units is None else given.units[self.order],
            ),
            _max_latent_rows(given) if self._latent else np.inf,
        )

    def restore(self, solution: Solution) -> Solution:
        """A solution of the arranged problem, as one of the given problem."""
        size, order = self._given.n_features, self.order
        factors = np.zeros((size, solution.rank))
        factors[order] = solution.factors
        if isinstance(solution.stored, np.ndarray):
            stored = np.eye(size)
            stored[order[:, None], order] = solution.stored
        else:
            entries, left_out = solution.stored.tocoo(), np.setdiff1d(np.arange(size), order)
            places = (
                np.append(order[entries.row], left_out),
                np.append(order[entries.col], left_out),
            )
            stored = csr_array((np.append(entries.data, np.ones(len(left_out))), places))
        objective = solution.objective + size - len(order)
        return replace(solution, stored=stored, factors=factors, objective=objective)


def in_given_order(given: Problem, *, latent: bool) -> Problem:
    """The counterpart of ``Arrangement.problem`` for a solver that treats all columns alike.

    Nothing is sorted, and the columns that would be left out have their edges forbidden. A copy of
    a column may be joined only to that column. Otherwise such a solver would split each edge evenly
    between the two, and each half would hide the other from the z-scores.
    """
    linked, originals = _related_and_copied(given.correlation)
    copies = np.flatnonzero(originals >= 0)
    if len(copies) or (linked.any() and not linked.all()):
        weights = np.ones_like(given.correlation) if given.weights is None else given.weights.copy()
        for copy, original in zip(copies, originals[copies], strict=True):
            if (link := weights[copy, original]) < np.inf:
                covered = np.isfinite(weights[original]) & (weights[copy] > 0)
                weights[copy, covered] = weights[covered, copy] = np.inf
                weights[copy, original] = weights[original, copy] = link
        weights[~linked] = weights[:, ~linked] = np.inf
        given = replace(given, weights=weights)
    return _normalised(given, _max_latent_rows(given) if latent else _MAX_ROWS)


@kernel
def _related_and_copied(correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each column is correlated with another, and the first that it copies, or -1."""
    p = len(correlation)
    linked, originals = np.empty(p, np.bool_), np.full(p, -1)
    for i in range(p):
        row, related, same = correlation[i], 0, 0
        for j in range(p):
            related += row[j] != 0.0
            same += abs(row[j]) > 1 - LEAST_PENALTY
        linked[i] = related > 1
        for j in range(i if same > 1 else 0):
            if abs(row[j]) > 1 - LEAST_PENALTY:
                originals[i] = j
                break
    return linked, originals


def _max_latent_rows(problem: Problem) -> float:
    """The cap on the sample size in a search for factors.

    With fewer rows than columns, the matrix's rank shows how many rows are distinct. Repeated rows
    are not counted, because they can imitate factors.
    """
    if problem.n_samples > problem.n_features:
        return TUNING.max_latent_rows
    return float(dpstrf(problem.correlation, tol=LEAST_PENALTY**2)[2] + 1)


def _normalised(problem: Problem, max_rows: float) -> Problem:
    """Scale the penalty weights to a median of 1, and cap the sample size at ``max_rows``."""
    weights, counts = problem.weights, problem.pair_counts
    if weights is not None:
        ordinary = weights[np.triu((weights > 0) & (weights < np.inf), 1)]
        weights = weights / (np.median(ordinary) if len(ordinary) else 1)
    share = min(max_rows / problem.n_samples, 1.0)
    counts = None if counts is None else share * counts
    return replace(
        problem, n_samples=share * problem.n_samples, pair_counts=counts, weights=weights
    )
