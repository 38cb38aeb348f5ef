"""What pictures, monitors and commands may ask of a graphical model, however it is fitted."""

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
    """Hidden factors, turned so that each variable loads on few of them.

    Attributes
    ----------
    loadings : DataFrame
        The pattern: each standardised variable's regression on the factors, a row for a variable.
    correlations : DataFrame
        Of the factors, which have unit variance.
    assignment : Series
        The factor on which each variable loads most. Missing where it loads on none.
    """

    loadings: "pd.DataFrame"
    correlations: "pd.DataFrame"
    assignment: "pd.Series"

    @property
    def explained(self) -> "pd.Series":
        """Each factor's share of the standardised variables' variance."""
        return (self.loadings @ self.correlations * self.loadings).mean()


class FittedGraph(ABC):
    """A sparse graph. The estimators document each member."""

    method: ClassVar[Literal["exact", "reason"]]
    alpha: float | str
    halflife: float | None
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
    def edge_tests(self, confidence: float = 0.95) -> "pd.DataFrame": ...

    @abstractmethod
    def lagged_edges(self, fdr: float = ...) -> "pd.DataFrame": ...

    @abstractmethod
    def lagged_networkx(self, fdr: float = ...) -> "nx.DiGraph": ...

    @abstractmethod
    def communities(self) -> "pd.Series": ...

    @abstractmethod
    def to_networkx(
        self, threshold: float = 0, fdr: float | None = None, latent: bool = False
    ) -> "nx.Graph": ...


def lagged_table(model: FittedGraph, fdr: float | None) -> "pd.DataFrame":
    """The lagged edges at the rate that the graph is cut at, or else at their own."""
    return model.lagged_edges(fdr) if fdr and fdr < 1 else model.lagged_edges()


class FittedLatentGraph(FittedGraph):
    """A sparse graph together with hidden factors."""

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
    """An exact model, which can show what it was chosen from."""

    @property
    def candidates_(self) -> "pd.DataFrame": ...

    def penalty_path(self, alphas: Any = None) -> "tuple[np.ndarray, np.ndarray]": ...


@runtime_checkable
class RunsEpochs(Protocol):
    """Any online estimator, graphical or not, once it has started."""

    @property
    def history_(self) -> list[dict[str, Any]]: ...
