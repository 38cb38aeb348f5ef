"""The fitted attributes, scores, graphs and tests that all graphical models share."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from latentgraph import graph
from latentgraph._utils.checks import check_flag, check_number
from latentgraph._utils.notices import Notice
from latentgraph._utils.tables import refuse_unusable
from latentgraph.communities import find_communities
from latentgraph.estimators.estimate import Estimate
from latentgraph.estimators.imputation import imputed
from latentgraph.fitted import FittedGraph, between_graph, lagged_graph
from latentgraph.inference.centrality import MEASURES, centralities, membership
from latentgraph.inference.ranking import ranked_pairs
from latentgraph.preprocessing.chunk import Chunk
from latentgraph.preprocessing.panel import Panel
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.row_steps import RowSteps

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

    from latentgraph.estimators.exact import SparseGGM


class Results(FittedGraph):
    """The results of a graphical model, all of which are read from ``_estimate()``."""

    _pipeline: Pipeline

    @abstractmethod
    def _estimate(self) -> Estimate:
        """Return the estimate for all rows so far, solving first if rows have been added."""

    @property
    def precision_(self) -> np.ndarray:
        """The estimated inverse covariance matrix.

        Returns
        -------
        ndarray of shape (p, p)
            It is exactly symmetric and positive definite, in the order of ``variables_``. With
            ``sources``, it also has entries for dependence that is no edge.
        """
        return self._estimate().precision

    @property
    def covariance_(self) -> np.ndarray:
        """The estimated covariance matrix, which is the inverse of ``precision_``.

        Returns
        -------
        ndarray of shape (p, p)
            It is on the maximum likelihood scale, with sums of squares divided by n.
        """
        return self._estimate().covariance

    @property
    def partial_correlation_(self) -> np.ndarray:
        """The correlation of each pair given all other variables, and any hidden factors.

        Returns
        -------
        ndarray of shape (p, p)
            A pair without an edge has an exact zero.
        """
        return self._estimate().partial_correlation

    @property
    def location_(self) -> np.ndarray:
        """The estimated mean of each variable.

        Returns
        -------
        ndarray of shape (p,)
            It is in the order of ``variables_``.
        """
        estimate = self._estimate()
        if isinstance(estimate.adjusted, Panel):  # its rows are centred on their subjects' means
            return estimate.adjusted.within.overall_means[: len(self.variables_)]
        return estimate.location

    @property
    def between_(self) -> "SparseGGM":
        """With ``subjects``, the graph between them.

        Returns
        -------
        SparseGGM
            It is fitted to a row of means for each subject, and has its own ``notices_``. Its
            nodes include the columns that are constant within subjects.

        Raises
        ------
        sklearn.exceptions.NotFittedError
            If the model has no ``subjects``, or fewer than three.
        """
        estimate = self._estimate()
        if not isinstance(estimate.adjusted, Panel):
            raise NotFittedError("There is no graph between subjects: set subjects (--subjects).")
        if (count := len(estimate.adjusted.subjects.table_of_means())) < 3:
            raise NotFittedError(f"A graph between subjects needs at least 3, but got {count}.")
        return estimate.between

    @property
    def alpha_(self) -> float:
        """The penalty on the edges.

        Returns
        -------
        float
            It is ``alpha`` if that is a number, and otherwise the value that was chosen.
        """
        return float(self._estimate().choice.alpha)

    @property
    def dual_gap_(self) -> float:
        """The duality gap of the last convex problem that was solved.

        Returns
        -------
        float
            The objective is at most this far above its minimum.
        """
        return float(self._estimate().solution.dual_gap)

    @property
    def n_iter_(self) -> int:
        """The number of iterations that the solver took.

        Returns
        -------
        int
            They are sweeps, rounds or steps, according to the solver.
        """
        return int(self._estimate().solution.n_iter)

    @property
    def n_effective_(self) -> float:
        """The effective sample size of a typical pair of variables.

        Returns
        -------
        float
            It allows for missing values, weights, forgetting, autocorrelation and coarse ratings.
        """
        return self._estimate().problem.n_samples

    @property
    def notices_(self) -> list[Notice]:
        """The warnings that apply to the current result.

        Returns
        -------
        list of Notice
            Each is a string that also has a ``code`` and the ``columns`` that it concerns.
        """
        return list(self._estimate().notices)

    def score(self, X: Any, y: None = None) -> float:
        """Compute the mean Gaussian log-likelihood of the rows.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_columns)
            Rows with the columns that the model was fitted to. NaN is a missing value.
        y : None, default=None
            Ignored, as scikit-learn's convention has it.

        Returns
        -------
        float
            The log-likelihood for each row, on average. Missing values are integrated out.
        """
        estimate, rows = self._estimate(), self._preprocessed(X)
        settings = self._pipeline.settings
        # The first rows lack their lags, so they are left out unless there are no others.
        rows = rows[settings.look_back if len(rows) > settings.look_back else 0 :]
        if not len(rows):
            raise ValueError("There are no rows to score.")
        return float(estimate.log_likelihood(rows).mean())

    def mahalanobis(self, X: Any) -> np.ndarray:
        """Compute each row's squared Mahalanobis distance from the mean.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_columns)
            Rows with the columns that the model was fitted to. NaN is a missing value.

        Returns
        -------
        ndarray of shape (n_rows,)
            The squared distances, each over the values that its row has.
        """
        return self._estimate().mahalanobis(self._preprocessed(X))

    def impute(self, X: Any) -> Any:
        """Replace each missing value by its conditional mean given the rest of its row.

        With ``lags`` or differences, the rows before and after it are used too.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_columns)
            Rows with the columns that the model was fitted to. NaN is a missing value.

        Returns
        -------
        array or data frame
            The completed table. A pandas, polars or Arrow table comes back as one, with its
            covariates and segments as they were.
        """
        estimate, (given, steps) = self._estimate(), self._checked_rows(X)
        return self._pipeline.columns.refilled(X, imputed(given, steps, estimate))

    def lagged_edges(self, fdr: float = 0.01) -> pd.DataFrame:
        """List the Granger-causal effects of earlier rows, the strongest first.

        The model must have been fitted with ``lags``.

        Parameters
        ----------
        fdr : float, default=0.01
            The false discovery rate. A higher one admits weaker effects, and 1 admits every pair
            at every lag.

        Returns
        -------
        DataFrame
            The columns are ``source``, ``target``, ``lag``, ``coefficient`` (the change in the
            target for one unit of the source, ``lag`` rows earlier) and ``q_value``. A variable's
            effects on itself are included.

        References
        ----------
        Granger (1969); Belloni, Chernozhukov and Hansen (2014) for the double selection.
        """
        return self._lagged_table(fdr).drop(columns="weight")

    def lagged_networkx(self, fdr: float = 0.01) -> "nx.DiGraph":
        """Return :meth:`lagged_edges` as a directed graph.

        Parameters
        ----------
        fdr : float, default=0.01
            The false discovery rate. A higher one admits weaker effects, and 1 admits every pair
            at every lag.

        Returns
        -------
        networkx.DiGraph
            An edge carries the ``lag``, ``coefficient``, ``q_value`` and ``weight`` (the size of
            the partial correlation) of its pair's strongest lag. A variable's effect on itself is
            a loop.
        """
        strongest = self._lagged_table(fdr).drop_duplicates(["source", "target"])
        return self._with_nodes_only(graph.to_graph(self.variables_, strongest, directed=True))

    def edges(self, threshold: float = 0, fdr: float | None = None) -> pd.DataFrame:
        """List the edges of the graph, the strongest first.

        Parameters
        ----------
        threshold : float, default=0
            Keep only the edges whose partial correlation is larger than this in size, so a higher
            value keeps fewer.
        fdr : float or None, default=None
            Keep only the edges whose q-value in :meth:`edge_tests` is at most this, so a lower
            value keeps fewer. It adds no edge. The false discovery rate is asymptotic, and assumes
            that the model's settings suit the data.

        Returns
        -------
        DataFrame
            The columns are ``source``, ``target``, ``partial_correlation``, ``weight`` (its size)
            and ``precision`` (the entry of the sparse part).

        Examples
        --------
        >>> import latentgraph as lg
        >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(2000)
        >>> len(lg.SparseGGM().fit(rows).edges())
        3
        """
        check_number("threshold", threshold, at_least=0)
        check_number("fdr", fdr, above=0, at_most=1, also=(None,))
        estimate = self._estimate()
        edges = estimate.edges
        if fdr is not None:
            edges = edges.subset(estimate.edge_statistics["q_value"] <= fdr)
        diagonal, sources = estimate.solution.diagonal, estimate.problem.sources
        table = graph.edge_table(self.variables_, edges, diagonal, estimate.scale, sources)
        return table[table["weight"] > threshold]

    def ranked_edges(self, n: int | None = None) -> pd.DataFrame:
        """Rank all allowed pairs, in the graph or not, the likeliest edge first.

        A pair is allowed unless ``sources`` or an infinite ``penalty_weights`` rules it out, or
        its columns were never seen together.

        Parameters
        ----------
        n : int or None, default=None
            List only the best ``n`` pairs, which on a wide table saves much memory. None lists all.

        Returns
        -------
        DataFrame
            The columns are ``source``, ``target`` and ``score``. A score is no probability, and
            compares only within one ranking.

        Notes
        -----
        The score is the size of the pair's partial correlation in the graph, plus its size under
        the shrunk correlation matrix ``0.2 C + 0.8 I``, given any hidden factors. With ``sources``
        the second term is given the other sources alone, and is divided by 0.2.

        References
        ----------
        Schäfer and Strimmer (2005), for partial correlations by shrinkage.

        Examples
        --------
        >>> import latentgraph as lg
        >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(2000)
        >>> lg.SparseGGM(sources=[3]).fit(rows).ranked_edges(1)[["source", "target"]]
           source  target
        0       3       2
        """
        check_number("n", n, at_least=1, whole=True, also=(None,))
        estimate = self._estimate()
        first, second, scores = ranked_pairs(
            estimate.problem, estimate.solution, estimate.edges, n and int(n)
        )
        return graph.pair_table(self.variables_, first, second, score=scores)

    def edge_tests(self, confidence: float = 0.95, *, edges_only: bool = False) -> pd.DataFrame:
        """Test every pair of variables for a nonzero partial correlation.

        With ``sources``, only the pairs that have one are listed, and counted in the q-values.

        Parameters
        ----------
        confidence : float, default=0.95
            The level of the confidence intervals. A higher one makes them wider.
        edges_only : bool, default=False
            List only the graph's edges, as a wide table needs. The q-values still allow for every
            pair.

        Returns
        -------
        DataFrame
            The pairs, the most significant first. The columns are ``source``, ``target``,
            ``partial_correlation`` (debiased, so never an exact zero), ``ci_low``, ``ci_high``,
            ``p_value`` and ``q_value`` (Benjamini-Hochberg).

        Notes
        -----
        With fewer than five rows for each column and no factors, the test holds only each end's
        neighbours fixed. It has more power than the interval, which can reach zero where the
        p-value is small.

        References
        ----------
        Janková and van de Geer (2015); Benjamini and Hochberg (1995).
        """
        from latentgraph.inference.edge_tests import edge_statistics, selected_edge_statistics

        check_number("confidence", confidence, above=0, at_most=1)
        check_flag("edges_only", edges_only)
        estimate = self._estimate()
        problem, solution = estimate.problem, estimate.solution
        first, second, _ = estimate.edges
        if not edges_only:
            first, second, columns = edge_statistics(problem, solution, confidence=confidence)
        elif confidence == 0.95:
            columns = estimate.edge_statistics
        else:
            columns = selected_edge_statistics(problem, solution, estimate.edges, confidence)
        table = graph.pair_table(self.variables_, first, second, problem.sources, **columns)
        order = np.lexsort((-np.abs(columns["partial_correlation"]), columns["p_value"]))
        return table.iloc[order].reset_index(drop=True)

    def communities(self) -> pd.Series:
        """Divide the graph into communities, by maximising modularity.

        Strong edges count for more, whatever their sign. A node without edges is a community of
        its own. The graph of a latent model is what its factors leave; to group the variables by
        factor, use ``rotate``.

        Returns
        -------
        Series
            The community of each variable, numbered from 1 for the largest.

        References
        ----------
        Blondel and others (2008) for Louvain's method; Newman (2016) for its resolution.
        """
        edges, diagonal = self._estimate().edges, self._estimate().solution.diagonal
        ends, sizes = np.column_stack(edges[:2]), np.abs(edges.partial_correlations(diagonal))
        found = find_communities(len(diagonal), ends, sizes)
        return pd.Series(1 + found, self._index, name="community")

    def centrality(self, communities: Any = None) -> pd.DataFrame:
        """Measure how central each variable is in the graph.

        :func:`latentgraph.bootstrap` adds confidence intervals.

        Parameters
        ----------
        communities : mapping, list or None, default=None
            The community of each variable, such as the scales of a questionnaire, for the bridge
            strength. None uses :meth:`communities`.

        Returns
        -------
        DataFrame
            A row for each variable: ``strength``, the summed size of its partial correlations;
            ``expected_influence``, their sum with signs; ``bridge_strength``, the strength of its
            edges to other communities; and ``predictability``, the share of its variance that all
            other variables explain, through any hidden factors too.

        References
        ----------
        Barrat and others (2004), Robinaugh and others (2016), Jones and others (2021), and
        Haslbeck and Waldorp (2018), in the order of the columns.
        """
        given = self.communities() if communities is None else communities
        estimate = self._estimate()
        found = centralities(estimate.solution, estimate.edges, membership(given, self.variables_))
        return pd.DataFrame(found, self._index, MEASURES)

    def to_networkx(
        self, threshold: float = 0, fdr: float | None = None, latent: bool = False
    ) -> "nx.Graph":
        """Return the conditional independence graph, with the variables as nodes, in order.

        With ``subjects``, counters and columns that are constant within subjects are left out.

        Parameters
        ----------
        threshold : float, default=0
            Keep only the edges whose partial correlation is larger than this in size, so a higher
            value keeps fewer.
        fdr : float or None, default=None
            Keep only the edges whose q-value in :meth:`edge_tests` is at most this, so a lower
            value keeps fewer. It adds no edge. The false discovery rate is asymptotic, and assumes
            that the model's settings suit the data.
        latent : bool, default=False
            Add a node for each hidden factor. Every node then has the attribute ``latent``, and a
            variable has its ``factor``. A factor's edges also carry ``loading``, on the
            correlation scale, and ``pattern``, the loading after ``rotate()``.

        Returns
        -------
        networkx.Graph
            Its edges carry ``partial_correlation``, ``weight`` (its size) and ``precision``.
        """
        estimate = self._estimate()
        result = graph.to_graph(self.variables_, self.edges(threshold, fdr))
        result.graph.update(n_samples=self.n_samples_seen_, rank=estimate.solution.rank)
        if latent:
            parts = estimate.solution.stored, estimate.loadings, estimate.rotated()[0]
            graph.add_factors(result, self._factor_names, *parts, estimate.scale, threshold)
        return self._with_nodes_only(result)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        threshold: float = 0,
        fdr: float | None = None,
        latent: bool = True,
        **options: Any,
    ) -> "Axes":
        """Draw the graph of :meth:`to_networkx`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or None, default=None
            The axes to draw in. None makes a new figure, in which a model with ``lags`` has its
            lagged edges in a second panel, and one with ``subjects`` the graph between them.
        threshold : float, default=0
            Keep only the edges whose partial correlation is larger than this in size, so a higher
            value keeps fewer.
        fdr : float or None, default=None
            Keep only the edges whose q-value in :meth:`edge_tests` is at most this, so a lower
            value keeps fewer. It adds no edge. The false discovery rate is asymptotic, and assumes
            that the model's settings suit the data.
        latent : bool, default=True
            Draw any hidden factors as nodes.
        **options : dict
            Further arguments of :func:`latentgraph.plot.network`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the graph.
        """
        from latentgraph.plot import network

        if ax is None:
            options.setdefault("lagged", lagged_graph(self, fdr))
            options.setdefault("between", between_graph(self, fdr, threshold))
        return network(self.to_networkx(threshold, fdr, latent), ax=ax, **options)

    def _with_nodes_only(self, result: Any) -> Any:
        """Remove from a graph the variables that are no nodes within subjects, and return it."""
        if isinstance(adjusted := self._estimate().adjusted, Panel):
            result.remove_nodes_from(self._index[~adjusted.is_node])
        return result

    def _lagged_table(self, fdr: float) -> pd.DataFrame:
        """The table of ``lagged_edges``, with a ``weight`` column by which it is sorted."""
        check_number("fdr", fdr, above=0, at_most=1)
        estimate = self._estimate()
        if not self._pipeline.settings.lags:
            raise ValueError("This model has no lagged edges: fit it with lags=1 or more (--lags).")
        found = estimate.lagged_statistics
        allowed = estimate.problem.allows(*np.indices(found["q_value"].shape[1:]))
        lag, source, target = at = np.nonzero((found["q_value"] <= fdr) & allowed)
        columns = {name: found[name][at] for name in ("coefficient", "q_value", "weight")}
        table = graph.pair_table(self.variables_, source, target, lag=lag + 1, **columns)
        return table.sort_values("weight", ascending=False, kind="stable", ignore_index=True)

    @property
    def _index(self) -> pd.Index:
        """The variables as a pandas index, in which a name that is a tuple stays one label."""
        return pd.Index(list(self.variables_), tupleize_cols=False)

    @property
    def _factor_names(self) -> list[str]:
        """``factor_1``, ``factor_2`` and so on, with a prefix if a column has such a name."""
        names = [f"factor_{k + 1}" for k in range(self._estimate().solution.rank)]
        while not set(self.variables_).isdisjoint(names):
            names = [f"hidden_{name}" for name in names]
        return names

    def _checked_rows(self, X: Any) -> tuple[Chunk, RowSteps]:
        """Check a table of new rows, and return it with the preprocessing steps to apply."""
        chunk = self._pipeline.columns.chunk(X, type(self).__name__)
        refuse_unusable(chunk.values, self.variables_, gaps=True)
        return chunk, self._pipeline.scoring_steps.for_scoring(chunk.values)

    def _preprocessed(self, X: Any) -> np.ndarray:
        """Preprocess new rows and remove the regressors' effects, as was done for the fit.

        The result has a row for each of the table's. A row that a step drops is all NaN.
        """
        given, steps = self._checked_rows(X)
        chunk, rows = steps.apply(given)[1], np.full(given.values.shape, np.nan)
        if chunk.numbers is None:
            return self._estimate().adjusted.residuals(chunk.values) if len(rows) else rows
        if len(chunk.values):
            rows[chunk.numbers - steps.n_read] = self._estimate().adjusted.residuals(chunk.values)
        return rows
