"""The interfaces through which figures, monitors and commands use a model, and result records."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, runtime_checkable

if TYPE_CHECKING:
    import networkx as nx
    import numpy as np
    import pandas as pd

    from latentgraph._utils.notices import Notice


@dataclass(frozen=True, eq=False)
class Rotation:
    """Hidden factors, rotated so that each variable loads on few of them.

    Attributes
    ----------
    loadings : DataFrame of shape (p, rank)
        The pattern matrix: the regression of each standardised variable on the factors.
    correlations : DataFrame of shape (rank, rank)
        The correlations of the factors, which have unit variance.
    assignment : Series
        The factor on which each variable loads most. It is missing if there is none.
    """

    loadings: "pd.DataFrame"
    correlations: "pd.DataFrame"
    assignment: "pd.Series"

    @property
    def explained(self) -> "pd.Series":
        """The share of the standardised variables' variance that each factor explains.

        Returns
        -------
        Series
            The shares, by factor.
        """
        return (self.loadings * (self.loadings.to_numpy() @ self.correlations.to_numpy())).mean()


class FittedGraph(ABC):
    """The interface of a fitted graphical model. The estimators document each member."""

    method: ClassVar[Literal["exact", "reason"]]
    alpha: float | str
    halflife: float | str | None
    time_series: bool
    lags: int

    @abstractmethod
    def get_params(self, deep: bool = True) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def variables_(self) -> tuple[Hashable, ...]: ...

    @property
    @abstractmethod
    def provenance(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def precision_(self) -> "np.ndarray": ...

    @property
    @abstractmethod
    def covariance_(self) -> "np.ndarray": ...

    @property
    @abstractmethod
    def alpha_(self) -> float: ...

    @property
    @abstractmethod
    def dual_gap_(self) -> float: ...

    @property
    @abstractmethod
    def n_samples_seen_(self) -> int: ...

    @property
    @abstractmethod
    def n_effective_(self) -> float: ...

    @property
    @abstractmethod
    def notices_(self) -> "list[Notice]": ...

    @abstractmethod
    def edges(self, threshold: float = 0, fdr: float | None = None) -> "pd.DataFrame": ...

    @abstractmethod
    def ranked_edges(self, n: int | None = None) -> "pd.DataFrame": ...

    @abstractmethod
    def edge_tests(
        self, confidence: float = 0.95, *, edges_only: bool = False
    ) -> "pd.DataFrame": ...

    @abstractmethod
    def lagged_edges(self, fdr: float = ...) -> "pd.DataFrame": ...

    @abstractmethod
    def lagged_networkx(self, fdr: float = ...) -> "nx.DiGraph": ...

    @abstractmethod
    def communities(self) -> "pd.Series": ...

    @abstractmethod
    def centrality(self, communities: Any = None) -> "pd.DataFrame": ...

    @abstractmethod
    def to_networkx(
        self, threshold: float = 0, fdr: float | None = None, latent: bool = False
    ) -> "nx.Graph": ...


def lagged_table(model: FittedGraph, fdr: float | None) -> "pd.DataFrame":
    """The lagged edges at ``fdr`` if that filters the graph, and else at their default rate."""
    return model.lagged_edges(fdr) if fdr and fdr < 1 else model.lagged_edges()


def lagged_graph(source: object, fdr: float | None = None) -> "nx.DiGraph | None":
    """``lagged_table`` as a directed graph, or None unless the source is a model with lags."""
    if not isinstance(source, FittedGraph) or not source.lags:
        return None
    return source.lagged_networkx(fdr) if fdr and fdr < 1 else source.lagged_networkx()


def between_model(source: object) -> FittedGraph | None:
    """The model of the subjects' means, or None unless the source is a model that has one."""
    return getattr(source, "between_", None) if isinstance(source, FittedGraph) else None


def between_graph(
    source: object, fdr: float | None = None, threshold: float = 0
) -> "nx.Graph | None":
    """The graph of ``between_model``, if there is one."""
    return None if (model := between_model(source)) is None else model.to_networkx(threshold, fdr)


class FittedLatentGraph(FittedGraph):
    """The interface of a fitted graphical model that has hidden factors."""

    rank: int | str
    mu: float | None

    @property
    @abstractmethod
    def rank_(self) -> int: ...

    @property
    @abstractmethod
    def sparse_(self) -> "np.ndarray": ...

    @property
    @abstractmethod
    def low_rank_(self) -> "np.ndarray": ...

    @property
    @abstractmethod
    def loadings_(self) -> "pd.DataFrame": ...

    @abstractmethod
    def rotate(self, method: str = "oblimin") -> Rotation: ...


@runtime_checkable
class ComparesCandidates(Protocol):
    """The interface of an exact model, which can list the models that it was selected from."""

    @property
    def candidates_(self) -> "pd.DataFrame": ...

    def penalty_path(self, alphas: Any = None) -> "tuple[np.ndarray, np.ndarray]": ...


@runtime_checkable
class RunsEpochs(Protocol):
    """The interface of any online estimator, graphical or not, once it has seen rows."""

    @property
    def history_(self) -> list[dict[str, Any]]: ...


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The result of :func:`latentgraph.bootstrap`.

    Attributes
    ----------
    edges : DataFrame
        Each pair that the model or any resample joins, the strongest first: ``source``,
        ``target``, the model's ``partial_correlation``, the ``frequency`` with which it is chosen,
        and its interval from ``lower`` to ``upper``. A resample without the edge counts as zero.
    centrality : DataFrame
        A row for each variable, with each measure and the ends of its interval, such as
        ``strength``, ``strength_lower`` and ``strength_upper``.
    stability : Series
        For each measure, the largest share of the rows that can be dropped while 95% of the
        subsamples still correlate at 0.7 with the whole. NaN if all nodes are alike in it.
    ranks : Series or None
        For a latent model, how often each number of factors is chosen.
    factors : DataFrame or None
        For a latent model, each variable's ``factor`` and the ``frequency`` with which it keeps it.
    n_resamples : int
        The number of resamples that could be fitted.
    block_length : int
        The number of consecutive rows that were drawn together.
    confidence : float
        The level of the intervals.
    notices : tuple of Notice
        The warnings that apply to this result.
    """

    edges: "pd.DataFrame"
    centrality: "pd.DataFrame"
    stability: "pd.Series"
    ranks: "pd.Series | None"
    factors: "pd.DataFrame | None"
    n_resamples: int
    block_length: int
    confidence: float
    notices: "tuple[Notice, ...]"

    def account(self) -> list[str]:
        """Summarise the result in words.

        Returns
        -------
        list of str
            Sentences on the edges' frequencies, the centralities' stability and any ranks.
        """
        chosen = self.edges.query("partial_correlation != 0")["frequency"]
        blocks = f", drawn in blocks of {self.block_length:,} rows" * (self.block_length > 1)
        stable = ", ".join(
            f"{name.replace('_', ' ')} {share:.2f}"
            for name, share in self.stability.dropna().items()
        )
        lines = [
            f"{(chosen >= 0.9).sum():,} of {len(chosen):,} edges are in at least 90% of "
            f"{self.n_resamples:,} resamples{blocks}.",
            *[f"Stability (the share of rows that can be dropped): {stable}."] * bool(stable),
        ]
        if self.ranks is not None:
            ranks = ", ".join(f"{rank} in {share:.0%}" for rank, share in self.ranks.items())
            lines.append(f"Hidden factors: {ranks} of the resamples.")
        return lines

    def __repr__(self) -> str:
        return f"<Bootstrap: {' '.join(self.account())}>"


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of :func:`latentgraph.compare_graphs`.

    Attributes
    ----------
    edges : DataFrame
        Every pair, the most significant first: ``source``, ``target``, the debiased partial
        correlation under each name (``in_a``, ``in_b``), the ``difference``, ``p_value`` and
        ``q_value``. The difference is the second less the first, or the range of three or more.
    p_value : float
        The p-value of the hypothesis that no edge differs.
    dispersion : float
        The factor by which the standard errors were widened.
    models : dict
        The models, by name.
    notices : tuple of Notice
        The warnings that apply to this result.
    """

    edges: "pd.DataFrame"
    p_value: float
    dispersion: float
    models: dict[Hashable, FittedGraph]
    notices: "tuple[Notice, ...]"

    def verdict(self, fdr: float = 0.05) -> str:
        """Summarise the result in one sentence.

        Parameters
        ----------
        fdr : float, default=0.05
            The false discovery rate at which pairs count as differing. A higher one counts more.

        Returns
        -------
        str
            The number of pairs that differ, and the p-value of the global test.
        """
        count = int((self.edges["q_value"] <= fdr).sum())
        chance = f"p = {self.p_value:.2g}" if self.p_value > 1e-300 else "p < 1e-300"
        return (
            f"{count:,} of {len(self.edges):,} pairs differ{'s' * (count == 1)} at a false "
            f"discovery rate of {fdr:g}; test of any difference: {chance}"
        )

    def __repr__(self) -> str:
        return f"<Comparison: {self.verdict()}>"
