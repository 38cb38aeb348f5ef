"""REASON 1 on the log-det loss, on whole matrices: for every setting that the paper has."""

from dataclasses import replace
from typing import Self

import numpy as np

from latentgraph._utils.schema import Schema
from latentgraph.problem import Problem
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import Settings
from latentgraph.solvers.reason.ggm import RENAMED, STORED, DenseSearch
from latentgraph.solvers.reason.losses import LogDet
from latentgraph.solvers.reason.search import Penalties, Search


class SparseSearch(DenseSearch):
    """The search for a sparse precision matrix."""

    state: reason1.State

    def take_over(self, problem: Problem, other: Search) -> Self:
        """With the gradient for a dual, as at an optimum. A zero dual would wipe out the edges."""
        super().take_over(problem, other)
        gradient = LogDet(problem.correlation * self._frame).gradient(self.state.theta)
        self.state = replace(self.state, dual=gradient)
        return self

    def _init(self, center: np.ndarray, radius: float) -> None:
        self.state = reason1.init(center, radius)

    def _step(self, problem: Problem, loss: LogDet, penalties: Penalties) -> None:
        self.state = reason1.step(Settings(**self._settings()), self.state, loss, penalties.l1)

    def _next_epoch(self, *, narrow: bool) -> None:
        self.state = reason1.next_epoch(Settings(**self._settings()), self.state, narrow=narrow)


SEARCH = Schema(SparseSearch, *STORED, **RENAMED, state=reason1.STATE)
