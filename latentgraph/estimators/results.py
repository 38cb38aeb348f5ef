"""What a fitted graphical model offers, however it was fitted."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform

from latentgraph import graph
from latentgraph._utils.checks import check_number
from latentgraph._utils.notices import Notice
from latentgraph._utils.tables import Names, as_table
from latentgraph.communities import find_communities
from latentgraph.estimators.estimate import Estimate
from latentgraph.fitted import FittedGraph
from latentgraph.moments import Moments
from latentgraph.problem import Edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results(FittedGraph):
    """Attributes, scores, graphs and tests, all read from ``_estimate()``."""

    _moments: Moments

    @abstractmethod
    def _estimate(self) -> Estimate:
        """The solution for all rows so far."""

    @property
    def precision_(self) -> np.ndarray:
        """The inverse covariance: exactly symmetric and positive definite."""
        return self._estimate().precision

    @property
    def covariance_(self) -> np.ndarray:
        """The inverse of ``precision_``."""
        return self._estimate().covariance

    @property
    def partial_correlation_(self) -> np.ndarray:
        """The partial correlations of the sparse part. A missing edge is an exact zero."""
        return self._estimate().partial_correlation

    @property
    def location_(self) -> np.ndarray:
        """The mean."""
        return self._estimate().location

    @property
    def alpha_(self) -> float:
        """The penalty that was given or chosen."""
        return float(self._estimate().choice.alpha)

    @property
    def dual_gap_(self) -> float:
        """A bound on the objective's distance from the optimum of the last convex problem."""
        return float(self._estimate().solution.dual_gap)

    @property
    def n_iter_(self) -> int:
        """The sweeps, rounds or steps that the solver took."""
        return int(self._estimate().solution.n_iter)

    @property
    def n_effective_(self) -> float:
        """What the rows are worth to a typical pair, after gaps, forgetting and autocorrelation."""
        return self._estimate().problem.n_samples

    @property
    def notices_(self) -> list[Notice]:
        """The warnings that apply to the current result: strings with ``code`` and ``columns``."""
        return list(self._estimate().notices)

    def score(self, X: Any, y: None = None) -> float:
        """The mean log-likelihood of the rows of ``X``. Gaps are integrated out."""
        estimate, rows = self._estimate(), self._known_columns(X)
        if not len(rows):
            raise ValueError("There are no rows to score.")
        return float(estimate.log_likelihood(rows).mean())

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Each row's squared Mahalanobis distance from the mean, over the values that it has."""
        return self._estimate().mahalanobis(self._known_columns(X))

    def edges(self, threshold: float = 0, fdr: float | None = None) -> pd.DataFrame:
        """The graph's edges, strongest first.

        Parameters
        ----------
        threshold : float
            Keep the edges whose partial correlation is larger than this in size.
        fdr : float, optional
            Keep the edges whose q-value in :meth:`edge_tests` is at most this.

        Returns
        -------
        DataFrame
            Columns ``source``, ``target``, ``partial_correlation``, ``weight`` and ``precision``.
        """
        check_number("threshold", threshold, at_least=0)
        check_number("fdr", fdr, above=0, at_most=1, also=(None,))
        estimate = self._estimate()
        edges = estimate.solution.edges
        if fdr is not None:
            keep = squareform(estimate.edge_statistics["q_value"])[edges[:2]] <= fdr
            edges = Edges(*(column[keep] for column in edges))
        diagonal = estimate.solution.sparse.diagonal()
        table = graph.edge_table(self.variables_, edges, diagonal, estimate.scale)
        return table[table["weight"] > threshold]

    def edge_tests(self, confidence: float = 0.95) -> pd.DataFrame:
        """A test of every pair of variables, the most significant first.

        Returns
        -------
        DataFrame
            Columns ``source``, ``target``, ``partial_correlation`` (debiased, so never an exact
            zero), ``ci_low``, ``ci_high``, ``p_value`` and ``q_value`` (Benjamini-Hochberg).
        """
        from latentgraph.inference.edge_tests import edge_statistics

        check_number("confidence", confidence, above=0, at_most=1)
        estimate = self._estimate()
        columns = edge_statistics(estimate.problem, estimate.solution, confidence=confidence)
        table = graph.pair_table(
            self.variables_, *np.triu_indices(len(estimate.scale), 1), **columns
        )
        order = np.lexsort((-np.abs(columns["partial_correlation"]), columns["p_value"]))
        return table.iloc[order].reset_index(drop=True)

    def communities(self) -> pd.Series:
        """Each node's cluster in the graph, numbered from 1 for the largest.

        Strong edges count for more, whatever their sign. A node without edges is a community of
        its own. A latent model's graph is what its factors leave: for them, see ``rotate``.
        """
        solution = self._estimate().solution
        (first, second, entries), root = solution.edges, np.sqrt(solution.sparse.diagonal())
        ends, sizes = np.column_stack([first, second]), entries / (root[first] * root[second])
        return pd.Series(
            1 + find_communities(len(root), ends, sizes), self._index, name="community"
        )

    def to_networkx(
        self, threshold: float = 0, fdr: float | None = None, latent: bool = False
    ) -> nx.Graph:
        """The conditional-independence graph, with a node for every column, in column order.

        Edges carry ``partial_correlation``, ``weight`` (its size) and ``precision``.

        Parameters
        ----------
        threshold, fdr
            As for :meth:`edges`.
        latent : bool
            Add a node for each hidden factor. Every node then has the attribute ``latent``, and a
            factor's edges also carry ``loading``, on the correlation scale.
        """
        estimate = self._estimate()
        result = graph.to_graph(self.variables_, self.edges(threshold, fdr))
        result.graph.update(n_samples=self._moments.n_samples, rank=estimate.solution.rank)
        if latent:
            sparse, loadings = estimate.solution.sparse, estimate.loadings
            graph.add_factors(result, self._factors, sparse, loadings, estimate.scale, threshold)
        return result

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        threshold: float = 0,
        fdr: float | None = None,
        latent: bool = True,
        **options: Any,
    ) -> "Axes":
        """Draw :meth:`to_networkx`'s graph. ``options`` go to :func:`latentgraph.plot.network`."""
        from latentgraph.plot import network

        return network(self.to_networkx(threshold, fdr, latent), ax=ax, **options)

    @property
    def variables_(self) -> Names:
        """The graph's nodes: the columns' names, or their positions if they have none."""
        return self._moments.names or tuple(range(self._moments._width))

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self.variables_), tupleize_cols=False)

    @property
    def _factors(self) -> list[str]:
        """Names for the factors that no column has."""
        names = [f"factor_{k + 1}" for k in range(self._estimate().solution.rank)]
        while not set(self.variables_).isdisjoint(names):
            names = [f"hidden_{name}" for name in names]
        return names

    def _known_columns(self, X: Any) -> np.ndarray:
        rows = self._moments._aligned(*as_table(X), type(self).__name__)
        self._moments._check_range(rows)
        return rows
