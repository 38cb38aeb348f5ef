"""The outcome of choosing a model."""

from dataclasses import dataclass

import numpy as np

from latentgraph.solvers.problem import Solution


@dataclass(frozen=True)
class Choice:
    """The chosen solution, the models that it was compared with, and what to tell the user."""

    solution: Solution
    alpha: float
    #: Columns of a table: at least alpha, rank, n_edges, score (lower is better) and chosen.
    candidates: dict[str, np.ndarray]
    notices: tuple[str, ...]
