"""REASON 1 on the log-det loss, with steps on whole matrices.

It serves every setting of the paper's algorithm, and graphs too dense for a working set.
"""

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
    """The search for a sparse precision matrix, with an eigendecomposition in each prox step."""

    state: reason1.State

    def take_over(self, problem: Problem, other: Search) -> Self:
        """Carry on from another search, with the loss's gradient as the dual variable.

        That is the dual's value at an optimum. With a zero dual, the first shrinkage would remove
        the edges.
        """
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
