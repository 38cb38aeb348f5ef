"""What the graphical solvers are given, what they give back, and what selection makes of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from latentgraph._utils.linalg import inverse
from latentgraph._utils.notices import Notice
from latentgraph._utils.schema import Schema


@dataclass(frozen=True)
class Problem:
    """The sufficient statistics and the penalty weights of a fit, on the correlation scale.

    A penalty in the data's own units is the same problem with other weights, so no solver ever
    meets a badly scaled matrix.
    """

    #: Positive semidefinite with a unit diagonal. A constant column is a row of the identity.
    correlation: np.ndarray
    #: The effective sample size of a typical pair.
    n_samples: float
    #: That of each pair, or None if all are alike. It is 0 for a pair never observed together.
    pair_counts: np.ndarray | None = None
    #: Multipliers of the l1 penalty: 0 frees an edge, inf forbids it.
    weights: np.ndarray | None = None
    #: The columns' standard deviations if penalties are in the data's units, else None.
    units: np.ndarray | None = None
    #: Which columns are sources, or None if all are. It limits the results, and not the solvers.
    sources: np.ndarray | None = None

    @property
    def n_features(self) -> int:
        return len(self.correlation)

    def allows(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether each of these pairs has a source at one end."""
        sources = np.ones(self.n_features, bool) if self.sources is None else self.sources
        return sources[first] | sources[second]

    def penalty(self, alpha: float) -> float | np.ndarray:
        """Each entry's l1 penalty at this ``alpha``. Solvers ignore the diagonal."""
        return self.weigh(alpha if self.units is None else alpha / np.outer(self.units, self.units))

    def weigh(self, penalty: float | np.ndarray) -> float | np.ndarray:
        """Multiply by ``weights``. An unpenalised or forbidden edge stays so under any penalty."""
        if self.weights is None:
            return penalty
        fixed = (self.weights == 0) | np.isinf(self.weights)
        return np.multiply(penalty, self.weights, out=self.weights.copy(), where=~fixed)

    def trace_penalty(self, mu: float) -> np.ndarray:
        """The penalty on each diagonal entry of the low-rank part, at this ``mu``."""
        return np.full(self.n_features, float(mu)) if self.units is None else mu / self.units**2


class Edges(NamedTuple):
    """The non-zero entries above the diagonal of a sparse part, row by row."""

    first: np.ndarray
    second: np.ndarray
    values: np.ndarray

    def subset(self, kept: np.ndarray) -> "Edges":
        return Edges(*(column[kept] for column in self))

    def partial_correlations(self, diagonal: np.ndarray) -> np.ndarray:
        """Each edge's ``-K_ij / sqrt(K_ii K_jj)``, for the sparse part K with this diagonal."""
        root = np.sqrt(diagonal)
        return -self.values / (root[self.first] * root[self.second])


@dataclass(frozen=True)
class Solution:
    """A positive definite estimate, ``precision = sparse - factors @ factors.T``."""

    #: The sparse part, exactly symmetric and with exact zeros. A wide one is in compressed rows.
    stored: np.ndarray | csr_array
    #: Shape (p, rank); rank 0 for the sparse model.
    factors: np.ndarray
    #: ``tr(C precision) - log det precision`` plus the penalties.
    objective: float
    #: A bound on the objective's distance from the optimum of the convex problem posed.
    dual_gap: float
    n_iter: int
    converged: bool

    @classmethod
    def unsolved(cls, sparse: np.ndarray, factors: np.ndarray) -> "Solution":
        """A starting point: an estimate with no objective and no duality gap."""
        return cls(sparse, factors, np.inf, np.inf, 0, False)

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    @cached_property
    def sparse(self) -> np.ndarray:
        """The sparse part as a full matrix."""
        return self.stored if isinstance(self.stored, np.ndarray) else self.stored.toarray()

    @property
    def diagonal(self) -> np.ndarray:
        """The diagonal of the sparse part."""
        return self.stored.diagonal()

    @property
    def precision(self) -> np.ndarray:
        return self.sparse - self.factors @ self.factors.T if self.rank else self.sparse

    @property
    def edges(self) -> Edges:
        first, second = self.stored.nonzero()
        first, second = first[first < second], second[first < second]
        return Edges(first, second, self.stored[first, second] if len(first) else np.empty(0))

    @property
    def n_edges(self) -> int:
        stored = self.stored
        entries = stored if isinstance(stored, np.ndarray) else stored.data
        return (int(np.count_nonzero(entries)) - stored.shape[0]) // 2

    @cached_property
    def covariance(self) -> np.ndarray:
        return inverse(self.precision)


@dataclass(frozen=True)
class Choice:
    """The chosen solution, the models that it was compared with, and what to tell the user."""

    solution: Solution
    alpha: float
    #: Columns of a table: at least alpha, rank, n_edges, score (lower is better) and chosen.
    candidates: dict[str, np.ndarray]
    notices: tuple[Notice, ...] = ()


SOLUTION = Schema(
    Solution, "factors", "objective", "dual_gap", "n_iter", "converged", sparse="stored"
)
CHOICE = Schema(Choice, "alpha", "candidates", solution=SOLUTION)
