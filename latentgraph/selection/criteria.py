"""What a draft costs: its deviance, and charges for its edges and its factors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import triu
from scipy.special import betaln

from latentgraph._utils.linalg import WIDE_SIZE, log_det
from latentgraph._utils.sampling import marchenko_pastur_edge
from latentgraph.problem import Problem
from latentgraph.selection.scales import Structure
from latentgraph.selection.support import Draft, refit
from latentgraph.selection.tuning import TUNING
from latentgraph.solvers.low_rank import loadings_of, spectrum


@dataclass(frozen=True)
class Judged:
    """A draft with its criteria. Lower is better."""

    problem: Problem
    draft: Draft

    @classmethod
    def of(cls, problem: Problem, draft: Draft) -> "Judged":
        return cls(problem, draft if draft.rank else refit(problem, draft))

    @property
    def rank(self) -> int:
        return self.draft.rank

    @cached_property
    def bic(self) -> float:
        """The extended BIC, in which a factor has a loading on every column."""
        if not self.rank:
            return self._deviance_and_edges
        # A factor that is mostly one column is a hub, and not hidden. It pays twice.
        hubs = self.copies * factor_charge(self.problem)
        return self._deviance_and_edges + charge(self.problem, self.excess, self.rank) + hubs

    @cached_property
    def rotated_bic(self) -> float:
        """The same, but the factors are rotated and pay only for the loadings that they need."""
        return self._deviance_and_edges + (
            self.rank and self.structure.charge(self.problem.n_samples)
        )

    @cached_property
    def is_adequate(self) -> bool:
        """Whether what is left of the correlations is sampling error. On real data it seldom is."""
        p, n = self.problem.n_features, self.problem.n_samples
        correlation, factors = self.problem.correlation, self.draft.factors
        sparse = self.draft.sparse if p >= WIDE_SIZE else self.draft.sparse.toarray()
        error = sparse @ correlation - factors @ (factors.T @ correlation)
        error.flat[:: p + 1] -= 1
        freedom = max(p * (p - 1) / 2 - self.draft.n_edges - self.rank * (p - self.rank / 2), 1)
        chance = TUNING.adequate_misfit + TUNING.misfit_margin * np.sqrt(2 / freedom)
        return bool(n * np.einsum("ij,ji->", error, error) / 2 < chance * freedom)

    @property
    def rules_out_scales(self) -> bool:
        """Whether a wide table can be spared the search: scales would leave misfit or triangles."""
        p = self.problem.n_features
        if p < TUNING.wide:
            return False
        upper = triu(self.draft.sparse != 0, 1, format="csr").astype(int)
        return bool((upper @ upper * upper).sum() < TUNING.few_triangles * p and self.is_adequate)

    @property
    def tie(self) -> float:
        """A rival whose criterion is worse by less than this fits about as well."""
        share = TUNING.adequate_tie if self.is_adequate else TUNING.inadequate_tie
        return share * factor_charge(self.problem)

    def lead_over(self, graph: "Judged") -> float:
        """How far these scales are ahead of a model with edges first.

        If that model is adequate it may be the truth, and they must beat it. If it is not, its
        criterion is unsteady, and they need only come near.
        """
        if self.copies > TUNING.most_copies * self.rank:
            return -np.inf
        lead, unit = graph.rotated_bic - self.rotated_bic, factor_charge(self.problem)
        if not graph.is_adequate:
            return lead + TUNING.allowance * unit
        if self._are_cliques_of(graph):
            return -np.inf
        blurred = self.structure.simplicity < TUNING.plain_simplicity
        idle = self.draft.n_edges > TUNING.most_edges_left * graph.draft.n_edges
        return lead - (TUNING.blurred_lead * unit if blurred and idle else 0.0)

    def _are_cliques_of(self, graph: "Judged") -> bool:
        scales, sparse = self.structure, graph.draft.sparse.toarray()
        return (
            scales.contradiction(sparse) > TUNING.most_contradiction
            or scales.communality > TUNING.most_communality
            or (not graph.rank and scales.bridges(sparse) > TUNING.most_bridges)
        )

    @cached_property
    def structure(self) -> Structure:
        fit = self.draft.as_start()
        return Structure.of(fit.sparse, loadings_of(fit.factors, fit.covariance))

    @cached_property
    def excess(self) -> np.ndarray:
        return excess(self.problem, self.draft.sparse.toarray(), self.rank)

    @property
    def copies(self) -> int:
        """How many factors are little more than one column."""
        shares = (self.draft.factors**2).sum(axis=1) / self.draft.sparse.diagonal()
        return min(int(np.count_nonzero(shares > TUNING.copy_share)), self.rank)

    @cached_property
    def _deviance_and_edges(self) -> float:
        p, n, draft = self.problem.n_features, self.problem.n_samples, self.draft
        precision = draft.as_start().precision
        misfit = float(np.vdot(self.problem.correlation, precision)) - log_det(precision)
        # The log of the number of graphs of this size, up to its peak, or full graphs look cheap.
        n_pairs = p * (p - 1) // 2
        size = min(draft.n_edges, n_pairs // 2)
        graphs = -betaln(n_pairs - size + 1, size + 1) - np.log(n_pairs + 1)
        price = np.log(n) + 2 * graphs / max(draft.n_edges, 1)
        # A faint edge pays only what it gains, so a lenient threshold is no handicap.
        return n * misfit + float(np.minimum(draft.scores**2, price).sum())


def excess(problem: Problem, sparse: np.ndarray, rank: int) -> np.ndarray:
    """How far the first ``rank + 1`` eigenvalues of ``sparse @ correlation`` exceed 1."""
    found = spectrum(problem.correlation, sparse, rank + 1)
    assert found is not None
    return np.pad(found.values - 1, (0, rank + 1 - len(found.values)))


def gains(problem: Problem, excess: np.ndarray) -> np.ndarray:
    """The deviance that each factor saves while the sparse part stays as it is."""
    return problem.n_samples * (excess - np.log1p(excess))


def count_paying(problem: Problem, excess: np.ndarray) -> int:
    """The rank at which the gains exceed the charges by most. The last eigenvalue only follows."""
    saved = gains(problem, excess)
    savings = [saved[:rank].sum() - charge(problem, excess, rank) for rank in range(len(excess))]
    return int(np.argmax(savings))


def charge(problem: Problem, excess: np.ndarray, rank: int) -> float:
    """What the first ``rank`` factors cost.

    Real data have no end of weak factors, so a loading costs the BIC's full log n, unless the
    factors stand clear of what follows them.
    """
    prices = np.full(rank, _full_price(problem))
    if rank and excess[rank - 1] > TUNING.clear_ratio * max(excess[rank], noise(problem)):
        prices = clear_prices(problem, excess[:rank])
    return float(prices @ (problem.n_features - np.arange(rank)))


def factor_charge(problem: Problem) -> float:
    """The full charge for one factor: the unit in which criteria are compared."""
    return problem.n_features * _full_price(problem)


def clear_prices(problem: Problem, excess: np.ndarray) -> np.ndarray:
    """A loading's charge under a normal prior as wide as that factor's loadings are."""
    prices = 1 + np.log1p(problem.n_samples / problem.n_features * excess)
    return np.clip(prices, TUNING.least_clear_price, _full_price(problem))


def noise(problem: Problem) -> float:
    """How far above 1 sampling error alone takes the largest eigenvalue."""
    return marchenko_pastur_edge(problem.n_features, problem.n_samples) - 1


def _full_price(problem: Problem) -> float:
    """log n, but more than noise gains for each loading even when there are very few rows."""
    return max(float(np.log(problem.n_samples)), TUNING.least_full_price)
