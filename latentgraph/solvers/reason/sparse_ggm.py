"""REASON 1 on the log-det loss."""

import numpy as np

from latentgraph._utils.schema import Schema
from latentgraph.problem import Problem
from latentgraph.solvers.duality_gap import certify
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import Settings
from latentgraph.solvers.reason.ggm import STORED, Search
from latentgraph.solvers.reason.losses import LogDet


class SparseSearch(Search):
    """The search for a sparse precision matrix."""

    state: reason1.State

    def _init(self, center: np.ndarray, radius: float) -> None:
        self.state = reason1.init(center, radius)

    def _step(self, problem: Problem, loss: LogDet, penalty: np.ndarray) -> None:
        self.state = reason1.step(Settings(**self._settings()), self.state, loss, penalty)

    def _next_epoch(self, *, narrow: bool) -> None:
        self.state = reason1.next_epoch(Settings(**self._settings()), self.state, narrow=narrow)

    def _certified(
        self, problem: Problem, penalty: float | np.ndarray, sparse: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        return np.empty((len(sparse), 0)), *certify(problem.correlation, penalty, sparse)


SEARCH = Schema(SparseSearch, *STORED, state=reason1.STATE)
