"""What pictures, monitors and commands may ask of a graphical model, however it is fitted."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar, Literal

if TYPE_CHECKING:
    import networkx as nx
    import numpy as np
    import pandas as pd

    from latentgraph._utils.notices import Notice


class FittedGraph(ABC):
    """A sparse graph. The estimators document each member."""

    method: ClassVar[Literal["exact", "reason"]]
    alpha: float | str
    halflife: float | None
    time_series: bool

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
    def to_networkx(
        self, threshold: float = 0, fdr: float | None = None, latent: bool = False
    ) -> "nx.Graph": ...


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
