"""The information criteria by which ranks are compared: the deviance, plus BIC penalties."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import triu
from scipy.special import betaln

from latentgraph._utils.linalg import WIDE_SIZE, log_det
from latentgraph._utils.sampling import marchenko_pastur_edge
from latentgraph.problem import Problem, Solution
from latentgraph.selection.group_factors import RotatedFactors
from latentgraph.selection.support import SupportEstimate, refit
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.low_rank import loadings_of, spectrum


@dataclass(frozen=True)
class ScoredModel:
    """A chosen support with its criteria, on the scale of the deviance. Lower is better."""

    problem: Problem
    estimate: SupportEstimate

    @classmethod
    def of(cls, problem: Problem, estimate: SupportEstimate) -> "ScoredModel":
        """Refit first if there are no factors. A support with factors has been refitted already."""
        return cls(problem, estimate if estimate.rank else refit(problem, estimate))

    @property
    def rank(self) -> int:
        return self.estimate.rank

    @cached_property
    def bic(self) -> float:
        """The extended BIC (Foygel and Drton, 2010), with a loading on every column per factor."""
        if not self.rank:
            return self._bic_without_factors
        # A factor that is mostly one column is a hub and not hidden, so its penalty is doubled.
        hubs = self.n_copies * factor_penalty(self.problem)
        loadings = bic_penalty(self.problem, self.eigenvalue_excess, self.rank)
        return self._bic_without_factors + loadings + hubs

    @cached_property
    def rotated_bic(self) -> float:
        """The extended BIC when the factors are rotated, and only clear loadings count in full."""
        loadings = self.rotated.bic_penalty(self.problem.n_samples) if self.rank else 0.0
        return self._bic_without_factors + loadings

    @cached_property
    def is_adequate(self) -> bool:
        """Whether the model passes a chi-square test of fit, with some slack. Real data seldom do.

        The statistic is ``n tr((K C - I)^2) / 2``, the deviance to second order.
        """
        p, n = self.problem.n_features, self.problem.n_samples
        correlation, factors = self.problem.correlation, self.estimate.factors
        sparse = self.estimate.sparse if p >= WIDE_SIZE else self.estimate.sparse.toarray()
        error = sparse @ correlation - factors @ (factors.T @ correlation)
        error.flat[:: p + 1] -= 1
        freedom = max(p * (p - 1) / 2 - self.estimate.n_edges - self.rank * (p - self.rank / 2), 1)
        limit = TUNING.adequate_misfit + TUNING.misfit_margin * np.sqrt(2 / freedom)
        return bool(n * np.einsum("ij,ji->", error, error) / 2 < limit * freedom)

    @property
    def rules_out_group_factors(self) -> bool:
        """Whether a large table's search for group factors can be skipped.

        A graph that stood in for such factors would fit badly or have many triangles.
        """
        p = self.problem.n_features
        if p < TUNING.shortcut_size:
            return False
        upper = triu(self.estimate.sparse != 0, 1, format="csr").astype(int)
        return bool((upper @ upper * upper).sum() < TUNING.few_triangles * p and self.is_adequate)

    @property
    def tie_margin(self) -> float:
        """How much worse another model's criterion may be for it to fit about as well."""
        share = TUNING.adequate_tie if self.is_adequate else TUNING.inadequate_tie
        return share * factor_penalty(self.problem)

    def advantage_over(self, graph: "ScoredModel") -> float:
        """How much better these group factors are than the edges-first model, by the rotated BIC.

        They are preferred if it is positive, and it is -inf if they are really hubs or cliques. If
        ``graph`` is not adequate its criterion is unstable, so they get an allowance. If it is, it
        may be the truth. They must then win, with the edges that they still need counted twice.
        """
        if not self.rank or 2 * self.n_copies > self.rank:
            return -np.inf
        advantage = graph.rotated_bic - self.rotated_bic
        if not graph.is_adequate:
            return advantage + TUNING.inadequate_allowance * factor_penalty(self.problem)
        if self.rotated.look_like_cliques:
            return -np.inf
        return advantage - self.estimate.n_edges * loading_penalty(self.problem)

    @cached_property
    def rotated(self) -> RotatedFactors:
        """The factors after an oblimin rotation."""
        fit = self.estimate.as_start()
        return RotatedFactors.of(fit.sparse, loadings_of(fit.factors, fit.covariance))

    @cached_property
    def eigenvalue_excess(self) -> np.ndarray:
        """How far each factor's eigenvalue, and the next one, exceeds 1."""
        return eigenvalue_excess(self.problem, self.estimate.sparse.toarray(), self.rank)

    @property
    def n_copies(self) -> int:
        """How many factors are little more than one column."""
        shares = (self.estimate.factors**2).sum(axis=1) / self.estimate.sparse.diagonal()
        return min(int(np.count_nonzero(shares > TUNING.copy_share)), self.rank)

    @cached_property
    def _bic_without_factors(self) -> float:
        """The deviance plus the extended BIC's penalty for the edges."""
        p, n, estimate = self.problem.n_features, self.problem.n_samples, self.estimate
        # The extended BIC adds the log of the number of graphs of this size. The size is capped at
        # half of the pairs, where that number peaks, or nearly complete graphs would look cheap.
        n_pairs = p * (p - 1) // 2
        size = min(estimate.n_edges, n_pairs // 2)
        log_graphs = -betaln(n_pairs - size + 1, size + 1) - np.log(n_pairs + 1)
        per_edge = np.log(n) + 2 * log_graphs / max(estimate.n_edges, 1)
        # An edge's penalty is capped at what it gains, so a lenient threshold is no handicap.
        edges = float(np.minimum(estimate.scores**2, per_edge).sum())
        return n * gaussian_loss(self.problem, estimate.as_start()) + edges


def gaussian_loss(problem: Problem, fit: Solution) -> float:
    """``tr(C K) - log det K``: the deviance of one row, up to a constant."""
    precision = fit.precision
    return float(np.vdot(problem.correlation, precision)) - log_det(precision)


def eigenvalue_excess(problem: Problem, sparse: np.ndarray, rank: int) -> np.ndarray:
    """How far the first ``rank + 1`` eigenvalues of ``sparse @ correlation`` exceed 1."""
    found = spectrum(problem.correlation, sparse, rank + 1)
    assert found is not None
    return np.pad(found.values - 1, (0, rank + 1 - len(found.values)))


def deviance_gains(problem: Problem, excess: np.ndarray) -> np.ndarray:
    """How far each factor lowers the deviance while the sparse part stays as it is."""
    return problem.n_samples * (excess - np.log1p(excess))


def best_rank_by_bic(problem: Problem, excess: np.ndarray) -> int:
    """The rank with the best BIC while the sparse part stays as it is.

    The last entry of ``excess`` is no candidate. It only shows whether there is an eigengap.
    """
    saved = deviance_gains(problem, excess)
    savings = [
        saved[:rank].sum() - bic_penalty(problem, excess, rank) for rank in range(len(excess))
    ]
    return int(np.argmax(savings))


def bic_penalty(problem: Problem, excess: np.ndarray, rank: int) -> float:
    """The BIC penalty of the first ``rank`` factors.

    Real data have any number of weak factors, so a loading costs the full log n. It costs less if
    an eigengap separates these factors from the next.
    """
    penalties = np.full(rank, loading_penalty(problem))
    if rank and excess[rank - 1] > TUNING.eigengap_ratio * max(excess[rank], noise_excess(problem)):
        penalties = loading_penalties_with_gap(problem, excess[:rank])
    return float(penalties @ (problem.n_features - np.arange(rank)))


def factor_penalty(problem: Problem) -> float:
    """The full BIC penalty of one factor, ``p log n``: the unit in which criteria are compared."""
    return problem.n_features * loading_penalty(problem)


def loading_penalties_with_gap(problem: Problem, excess: np.ndarray) -> np.ndarray:
    """Each factor's penalty per loading, under a normal prior as wide as its loadings are."""
    penalties = 1 + np.log1p(problem.n_samples / problem.n_features * excess)
    return np.clip(penalties, TUNING.min_loading_penalty, loading_penalty(problem))


def noise_excess(problem: Problem) -> float:
    """How far above 1 sampling error alone takes the largest eigenvalue."""
    return marchenko_pastur_edge(problem.n_features, problem.n_samples) - 1


def loading_penalty(problem: Problem) -> float:
    """The BIC penalty of one loading: log n, with a floor for very few rows."""
    return max(float(np.log(problem.n_samples)), TUNING.min_loading_penalty)
