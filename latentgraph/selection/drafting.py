"""Finding the graph for one rank: sweep, score every pair, move the threshold, reweight, repeat.

The penalties fade out for clear edges, as a minimax concave penalty's do. A plain l1 penalty
shrinks every edge, and then adds false ones to make up for it.
"""

from dataclasses import dataclass

import numpy as np

from latentgraph.selection import pairs
from latentgraph.selection.threshold import Thresholds, compare_thresholds
from latentgraph.solvers.ascent import Ascent
from latentgraph.solvers.certificate import as_rows
from latentgraph.solvers.factors import RANK_MU, Spectrum, spectrum
from latentgraph.solvers.linalg import inverse, less_outer, log_det
from latentgraph.solvers.problem import Problem, Solution
from latentgraph.solvers.sweep import symmetrise

_FEWEST_ROUNDS, _MOST_ROUNDS, _MOST_SWEEPS = 3, 12, 8
#: A draft is settled when this share of its edges, or less, is on the wrong side of the threshold.
_UNSETTLED_SHARE = 0.02


@dataclass(frozen=True)
class Draft:
    """A chosen graph with rough values, small enough to keep one for every rank."""

    #: The edges' two ends, and the penalty that each keeps in the final solve.
    edges: tuple[np.ndarray, np.ndarray, np.ndarray]
    thresholds: Thresholds
    #: The positions and values of the sparse part's nonzero entries.
    entries: tuple[np.ndarray, np.ndarray]
    factors: np.ndarray
    #: The leading eigenvalues of ``sparse @ correlation``: the factors', then the next few.
    strengths: np.ndarray
    #: ``tr(C K) - log det K``, as it would be without penalties.
    misfit: float

    @property
    def rank(self) -> int:
        return self.factors.shape[1]

    @property
    def n_edges(self) -> int:
        return len(self.edges[0])

    def sparse(self) -> np.ndarray:
        sparse = np.zeros((len(self.factors),) * 2)
        sparse.flat[self.entries[0]] = self.entries[1]
        return sparse

    def as_start(self) -> Solution:
        return Solution(self.sparse(), self.factors, np.inf, np.inf, 0, False)


def draft_graph(
    problem: Problem, rank: int | None, *, mu: np.ndarray | None = None, start: Draft | None = None
) -> Draft:
    """Choose the edges, beside ``rank`` factors or as many as the trace penalty ``mu`` admits."""
    p, n = problem.n_features, problem.n_samples
    counts = as_rows(n if problem.pair_counts is None else problem.pair_counts, p)
    weights = as_rows(1.0 if problem.weights is None else problem.weights, p)
    # The first penalty is plain, and strict enough that the first sweeps are cheap.
    penalty = np.full((p, p), np.sqrt(-np.expm1(-max(4, 1.5 * np.log(p)) / n)))
    if problem.weights is not None:
        penalty *= np.maximum(weights, 0.01)
    state = _State(problem.correlation, penalty, rank, mu, start)
    table = np.empty((p, p), np.float32)
    for done in range(1, _MOST_ROUNDS + 1):
        sparse = state.advance(penalty)
        degrees = pairs.conditional_variances(state.ascent.dual, sparse, table)
        graph = sparse, counts, weights
        histograms = pairs.score_pairs(state.residual, state.ascent.dual, *graph, degrees, table)
        thresholds = compare_thresholds(histograms, n)
        threshold = thresholds.z[thresholds.best]
        misplaced, lost = pairs.reweight(table, *graph, degrees, threshold, penalty)
        settled = misplaced <= _UNSETTLED_SHARE * histograms[1].sum() and state.steady(n)
        if settled and done >= _FEWEST_ROUNDS:
            break
    edges = pairs.settle(table, *graph, threshold)
    # Edges that fall short are still in the fit: each gained about the threshold's square at most.
    lost -= max(histograms[1].sum() - len(edges[0]), 0) * threshold**2
    del table, penalty
    factors, strengths, found = np.empty((p, 0)), np.empty(0), state.spectrum
    if found is None:
        if (volume := log_det(sparse)) == -np.inf:
            volume = log_det(sparse := state.ascent.definite_precision())
    else:
        factors, volume, images = found.factors, found.log_det + found.gain, sparse @ found.vectors
        strengths = ((problem.correlation @ images) * images).sum(axis=0)
    misfit = float(np.vdot(problem.correlation, sparse)) - volume - lost / n
    nonzero = np.flatnonzero(sparse)
    return Draft(edges, thresholds, (nonzero, sparse.flat[nonzero]), factors, strengths, misfit)


class _State:
    """Sweeps on what the factors leave of the correlations, and the best factors after each."""

    def __init__(
        self,
        correlation: np.ndarray,
        penalty: np.ndarray,
        rank: int | None,
        mu: np.ndarray | None,
        start: Draft | None,
    ) -> None:
        self._correlation = self.residual = correlation
        self._rank = rank
        self.spectrum: Spectrum | None = None
        if rank == 0:
            self.ascent = Ascent.cold(correlation, penalty)
            return
        self._shifted = correlation.copy()
        self._shifted.flat[:: len(correlation) + 1] -= RANK_MU if mu is None else mu
        sparse = np.eye(len(correlation)) if start is None else start.sparse()
        self._update_factors(sparse)
        if start is None:
            assert self.spectrum is not None
            sparse = np.diag(1 / (1 - (self.spectrum.loadings**2).sum(axis=1)))
        self.ascent = Ascent(inverse(sparse), sparse.copy())

    def advance(self, penalty: np.ndarray) -> np.ndarray:
        """Move toward the optimum for these penalties. Returns the symmetric sparse part."""
        if self.spectrum is not None:
            self.residual = less_outer(self._correlation, self.spectrum.loadings)
        for _ in range(_MOST_SWEEPS):
            feasible = self.ascent.step(self.residual, penalty)
            if feasible and self.ascent.moved < 0.05 * len(penalty) and self.ascent.n_sweeps > 1:
                break
        sparse = self.ascent.precision.copy()
        symmetrise(sparse)
        if self._rank != 0 and not self._update_factors(sparse):
            sparse = self.ascent.definite_precision()
            self._update_factors(sparse)
        return sparse

    def steady(self, n_samples: float) -> bool:
        """Whether the last sweep moved the fit by much less than its sampling error."""
        return self.ascent.moved * n_samples < 2 * len(self.residual)

    def _update_factors(self, sparse: np.ndarray) -> bool:
        guess = None if self.spectrum is None else self.spectrum.vectors
        found = spectrum(self._shifted, sparse, self._rank, guess)
        self.spectrum = found or self.spectrum
        return found is not None
