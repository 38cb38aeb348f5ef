"""The columns in an order that the data decide, so that a search cannot depend on the user's."""

from dataclasses import replace

import numpy as np

from latentgraph.problem import Problem, Solution
from latentgraph.selection.tuning import TUNING


class Arrangement:
    """A problem as the search sees it, and the way back.

    Columns that are uncorrelated with all others (the constant ones) are left out, lest they count
    as evidence of sparsity. Weights are scaled to a median of 1.
    """

    def __init__(self, given: Problem, *, latent: bool) -> None:
        self._size = given.n_features
        # Rounded, so that the order of the sums does not decide between equal columns.
        strength = np.einsum("ij,ij->i", given.correlation, given.correlation)
        order = np.argsort(-strength.round(8), kind="stable")
        linked = order[np.count_nonzero(given.correlation, axis=1)[order] > 1]
        #: Which of the given columns stands in each place.
        self.order = linked if len(linked) else order
        block = np.ix_(self.order, self.order)
        weights = None if given.weights is None else given.weights[block]
        if weights is not None:
            ordinary = weights[np.triu((weights > 0) & (weights < np.inf), 1)]
            weights /= np.median(ordinary) if len(ordinary) else 1
        share = min(TUNING.most_latent_rows / given.n_samples, 1.0) if latent else 1.0
        self.problem = Problem(
            given.correlation[block],
            share * given.n_samples,
            None if given.pair_counts is None else share * given.pair_counts[block],
            weights,
            None if given.units is None else given.units[self.order],
        )

    def restore(self, solution: Solution) -> Solution:
        """A solution of the arranged problem, as one of the given problem."""
        sparse, factors = np.eye(self._size), np.zeros((self._size, solution.rank))
        sparse[np.ix_(self.order, self.order)], factors[self.order] = (
            solution.sparse,
            solution.factors,
        )
        objective = solution.objective + self._size - len(self.order)
        return replace(solution, sparse=sparse, factors=factors, objective=objective)
