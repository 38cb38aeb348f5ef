"""The factors-first search, for group factors: those that each load on a few columns.

A questionnaire's subscales are the usual example. Such a factor and a clique fit almost equally
well, and a search that leaves clear edges unpenalised takes the clique. Here the edges stay under a
plain l1 penalty, and a factor counts by the rule of factor analysts: after an oblique rotation, at
least three columns load mainly on it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from latentgraph._utils.linalg import subtract_outer
from latentgraph._utils.sampling import marchenko_pastur_edge
from latentgraph.problem import Problem
from latentgraph.selection.rough_fit import SweepFit
from latentgraph.selection.support import noise_level, plain_penalty
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.low_rank import Spectrum, factors_of, spectrum
from latentgraph.solvers.rotation import rotate

#: A group factor needs this many columns. Two are explained as well by an edge.
_MIN_ITEMS = 3
#: These rotations only serve to count and compare factors, so they may be rough.
_ROTATION_TOL = 1e-5
#: The counting fit needs surplus factors. It is enlarged if this share of them are group factors.
_NEARLY_FULL = 0.75


@dataclass(frozen=True)
class RotatedFactors:
    """Obliquely rotated factors, beside the sparse part that they were fitted with."""

    sparse: np.ndarray
    pattern: np.ndarray
    correlations: np.ndarray

    @classmethod
    def of(
        cls, sparse: np.ndarray, loadings: np.ndarray, method: str = "oblimin"
    ) -> "RotatedFactors":
        return cls(sparse, *rotate(loadings, method, _ROTATION_TOL))

    @property
    def rank(self) -> int:
        return self.pattern.shape[1]

    @cached_property
    def simplicity(self) -> float:
        """The mean share of a column's squared loadings that lies on its own factor."""
        squares = self.pattern[self.pattern.any(axis=1)] ** 2
        return float((squares.max(axis=1) / squares.sum(axis=1)).mean()) if squares.size else 0.0

    @cached_property
    def members(self) -> np.ndarray:
        """Flags of shape (p, rank) that mark each column's largest loading, if it is salient."""
        sizes = np.abs(self.pattern)
        return (sizes == sizes.max(axis=1, keepdims=True)) & (sizes > TUNING.salient_loading)

    @property
    def look_like_cliques(self) -> bool:
        """Whether the groups are small and unrelated, or tighter than a questionnaire's scales."""
        correlations = np.abs(self.correlations[np.triu_indices(self.rank, 1)])
        small = np.median(self.members.sum(axis=0)) <= TUNING.largest_clique
        unrelated = self.rank == 1 or np.median(correlations) < TUNING.min_factor_correlation
        communality = (self.pattern @ self.correlations * self.pattern).sum(axis=1).mean()
        return bool((small and unrelated) or communality > TUNING.max_communality)

    @property
    def is_group_factor(self) -> np.ndarray:
        """Whether each factor has enough columns of its own."""
        return self.members.sum(axis=0) >= _MIN_ITEMS

    def sparse_with_surplus(self) -> np.ndarray:
        """The sparse part after it absorbs what the other factors add to the group factors."""
        order = np.argsort(~self.is_group_factor, kind="stable")
        root = np.linalg.cholesky(self.correlations[np.ix_(order, order)])
        surplus = (self.pattern[:, order] @ root)[:, self.is_group_factor.sum() :]
        return subtract_outer(self.sparse, factors_of(self.sparse, surplus))

    def bic_penalty(self, n_samples: float) -> float:
        """The factors' BIC penalty, if each loading's is capped at its squared z-score.

        A correlation between factors costs only the 1 that it would gain from noise, since a few
        common causes can account for all of them.
        """
        information = self.pattern.T @ self.sparse @ self.pattern
        unexplained = np.linalg.inv(np.linalg.inv(self.correlations) + information)
        score_covariance = self.correlations - unexplained  # of the factors' means given a row
        errors = np.linalg.pinv(score_covariance, hermitian=True).diagonal()
        squares = n_samples * self.pattern**2 * self.sparse.diagonal()[:, None] / errors
        assignment = 2 * len(squares) * np.log(self.rank)  # for naming each column's factor
        loadings = np.minimum(squares, np.log(n_samples)).sum()
        return float(loadings + assignment + self.rank * (self.rank - 1) / 2)


def held_fit(problem: Problem, rank: int) -> Spectrum:
    """The fit whose loadings may be held fixed: factor analysis with only the strongest edges."""
    return _shrunken_fit(problem, rank, TUNING.held_penalty)


def _shrunken_fit(problem: Problem, most: int, strength: float) -> Spectrum:
    """A rough convex fit started at factor analysis, and the unshrunk factors of its sparse part.

    It has at most ``most`` factors. Its l1 penalty is ``strength`` times ``noise_level``.
    """
    level = noise_level(problem)
    state = SweepFit(problem, np.full((1, problem.n_features), level), most, None)
    for _ in range(TUNING.shrunken_rounds):
        scale = 1 / np.sqrt(state.parts()[0].diagonal())
        state.set_trace_penalty(TUNING.shrunken_trace * strength * level * scale**2)
        state.advance(plain_penalty(problem, strength * level, scale))
    found = spectrum(problem.correlation, state.parts()[0], most)
    assert found is not None
    return found


def find_group_factors(problem: Problem, limit: int) -> tuple[Spectrum, int]:
    """A fit with surplus factors, and how many of its first ones are group factors."""
    most = min(TUNING.first_group_rank, limit + 2)
    while True:
        fit, count = _drop_surplus(problem, _counting_fit(problem, most), limit)
        if most >= limit or count < _NEARLY_FULL * most:
            return fit, count
        most = min(2 * most, limit)


def group_factor_fit(problem: Problem, rank: int) -> Spectrum:
    """The fit of ``find_group_factors``, when the number of factors is known."""
    fit = _counting_fit(problem, rank + 2 + rank // 4)
    sifted, count = _drop_surplus(problem, fit, rank)
    return sifted if count == rank else fit


def _counting_fit(problem: Problem, most: int) -> Spectrum:
    """A fit in which two related columns get an edge, and three get a factor."""
    return _shrunken_fit(problem, min(most, problem.n_features - 1), 1.0)


def _drop_surplus(problem: Problem, fit: Spectrum, limit: int) -> tuple[Spectrum, int]:
    """From all factors above the noise, drop the weakest until the rest are group factors.

    Returns the fit and their number. That order drops a weak group factor before a strong factor of
    two columns. So if the structure is simple enough to tell them apart, and more group factors
    then remain, the small factors are absorbed into the sparse part instead.
    """
    p, n = problem.n_features, problem.n_samples
    rank = int(sum(value > marchenko_pastur_edge(p - k, n) for k, value in enumerate(fit.values)))
    simplest, most = None, 0
    while rank:
        rotated = RotatedFactors.of(fit.sparse, fit.loadings[:, :rank], "promax")
        count = int(rotated.is_group_factor.sum())
        if count == rank <= limit and rotated.simplicity >= TUNING.min_simplicity:
            break
        if most < count <= limit and rotated.simplicity >= TUNING.clear_simplicity:
            simplest, most = rotated, count
        rank -= max((rank - count) // 2, 1)
    if simplest is None or most <= rank:
        return fit, rank
    return spectrum(problem.correlation, simplest.sparse_with_surplus(), most) or fit, most
