"""Factors first: hidden causes that each touch a few columns, like a questionnaire's scales.

Such a factor and a clique fit almost equally well, and a search that frees its edges takes the
clique. Here the edges stay under a plain l1 penalty, and a factor counts by the rule of factor
analysts: after an oblique rotation, three columns are its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from latentgraph._utils.linalg import less_outer
from latentgraph._utils.sampling import marchenko_pastur_edge
from latentgraph.problem import Problem, Solution
from latentgraph.selection.rough_fit import Iterate
from latentgraph.selection.support import plain_penalty, rough_level
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.low_rank import Spectrum, factors_of, spectrum
from latentgraph.solvers.rotation import rotate

#: Fewer columns than this are explained as well by an edge.
_FEWEST_ITEMS = 3
#: The rotations here only count and compare.
_ROTATION_TOL = 1e-5


@dataclass(frozen=True)
class Structure:
    """Obliquely rotated factors, beside the sparse part that they were fitted with."""

    sparse: np.ndarray
    pattern: np.ndarray
    correlations: np.ndarray

    @classmethod
    def of(cls, sparse: np.ndarray, loadings: np.ndarray, method: str = "oblimin") -> "Structure":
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
        """A column of flags for each factor: the columns that load on it most, and saliently."""
        sizes = np.abs(self.pattern)
        return (sizes == sizes.max(axis=1, keepdims=True)) & (sizes > TUNING.salient_loading)

    @property
    def communality(self) -> float:
        """The mean share of a column's variance that the factors explain."""
        return float((self.pattern @ self.correlations * self.pattern).sum(axis=1).mean())

    @property
    def is_scale(self) -> np.ndarray:
        return self.members.sum(axis=0) >= _FEWEST_ITEMS

    def absorbed(self) -> np.ndarray:
        """The sparse part, once it has taken over what the other factors add to the scales."""
        order = np.argsort(~self.is_scale, kind="stable")
        root = np.linalg.cholesky(self.correlations[np.ix_(order, order)])
        spare = (self.pattern[:, order] @ root)[:, self.is_scale.sum() :]
        return less_outer(self.sparse, factors_of(self.sparse, spare))

    def contradiction(self, sparse: np.ndarray) -> float:
        """The share of another model's edges within the scales whose sign no factor would give."""
        signs = np.sign(self.pattern) * self.members
        agreement = -np.sign(np.triu(sparse, 1)) * (signs @ signs.T)
        return float((agreement < 0).sum() / (np.count_nonzero(agreement) or 1))

    def bridges(self, sparse: np.ndarray) -> float:
        """The typical size of another model's edges between the scales, over that within them."""
        first, second = np.nonzero(np.triu(sparse, 1))
        squares = sparse[first, second] ** 2 / (sparse[first, first] * sparse[second, second])
        within = (self.members[first] & self.members[second]).any(axis=1)
        if within.all() or not within.any():
            return 0.0
        return float(np.sqrt(squares[~within].mean() / squares[within].mean()))

    @cached_property
    def _determined(self) -> np.ndarray:
        """The covariance of the factors' expected values, given the columns."""
        information = self.pattern.T @ self.sparse @ self.pattern
        return self.correlations - np.linalg.inv(np.linalg.inv(self.correlations) + information)

    def charge(self, n_samples: float) -> float:
        """What the factors cost if, like an edge, a faint loading pays only what it gains."""
        errors = np.linalg.pinv(self._determined, hermitian=True).diagonal()
        squares = n_samples * self.pattern**2 * self.sparse.diagonal()[:, None] / errors
        pairs = self.rank * (self.rank - 1) / 2
        places = 2 * len(squares) * np.log(self.rank)  # as an edge pays for naming its ends
        loadings = np.minimum(squares, np.log(n_samples)).sum()
        return float(loadings + places + TUNING.correlation_price * pairs)

    def unrelated(self, n_samples: float) -> bool:
        """Whether the factors are small and uncorrelated, so that cliques say just the same."""
        if np.median(self.members.sum(axis=0)) > TUNING.largest_clique:
            return False
        reliability = self._determined.diagonal()
        squares = np.triu(self.correlations, 1) ** 2 * np.outer(reliability, reliability)
        pairs = max(self.rank * (self.rank - 1) / 2, 1)
        return bool(n_samples * squares.sum() < chdtri(pairs, TUNING.related_level))


def held_fit(problem: Problem, rank: int) -> Spectrum:
    """Factor analysis, but for edges so plain that they would otherwise bend the factors."""
    return _shrunken_fit(problem, rank, TUNING.held_penalty, TUNING.held_trace)


def _shrunken_fit(
    problem: Problem, most: int, edge_penalty: float, trace_penalty: float
) -> Spectrum:
    """A rough convex fit from factor analysis, and the unshrunk factors of its sparse part.

    Both penalties are multiples of the sampling error of a partial correlation.
    """
    level = rough_level(problem)
    state = Iterate(problem, np.full((1, problem.n_features), level), most, None)
    for _ in range(TUNING.shrunken_rounds):
        scale = 1 / np.sqrt(state.parts()[0].diagonal())
        state.set_trace_penalty(trace_penalty * level * scale**2)
        state.advance(plain_penalty(problem, edge_penalty * level, scale))
    found = spectrum(problem.correlation, state.parts()[0], most)
    assert found is not None
    return found


def find_scales(problem: Problem, limit: int) -> tuple[Spectrum, int]:
    """A fit with factors to spare, and how many of its first ones are scales."""
    most = min(TUNING.first_scales, limit + 2)
    while True:
        fit, count = _sift(problem, _counting_fit(problem, most), limit)
        if most >= limit or count < 0.75 * most:
            return fit, count
        most = min(2 * most, limit)


def scales_fit(problem: Problem, rank: int) -> Spectrum:
    """The same fit, when the number of factors is known."""
    fit = _counting_fit(problem, rank + 2 + rank // 4)
    sifted, count = _sift(problem, fit, rank)
    return sifted if count == rank else fit


def as_start(fit: Spectrum) -> Solution:
    return Solution(fit.sparse, fit.factors, np.inf, np.inf, 0, False)


def _counting_fit(problem: Problem, most: int) -> Spectrum:
    """A fit in which a pair of columns gets an edge, and three get a factor."""
    return _shrunken_fit(problem, min(most, problem.n_features - 1), 1.0, TUNING.scale_trace)


def _sift(problem: Problem, fit: Spectrum, limit: int) -> tuple[Spectrum, int]:
    """Start from all factors above the noise, and drop the weakest until the rest are scales.

    A weak scale goes before a strong pair of columns does. So where the structure is plain enough
    to tell them apart, and that leaves more scales, the pairs are dropped instead.
    """
    p, n = problem.n_features, problem.n_samples
    rank = int(sum(value > marchenko_pastur_edge(p - k, n) for k, value in enumerate(fit.values)))
    plainest, most = None, 0
    while rank:
        structure = Structure.of(fit.sparse, fit.loadings[:, :rank], "promax")
        count = int(structure.is_scale.sum())
        if count == rank <= limit and structure.simplicity >= TUNING.least_simplicity:
            break
        if most < count <= limit and structure.simplicity >= TUNING.plain_simplicity:
            plainest, most = structure, count
        rank -= max((rank - count) // 2, 1)
    if plainest is None or most <= rank:
        return fit, rank
    return spectrum(problem.correlation, plainest.absorbed(), most) or fit, most
