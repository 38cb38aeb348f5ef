"""How much each node matters in its graph.

Strength (Barrat and others, 2004), expected influence (Robinaugh and others, 2016), bridge strength
(Jones and others, 2021) and predictability (Haslbeck and Waldorp, 2018).
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.notices import listing
from latentgraph.graph import partial_correlation_matrix
from latentgraph.problem import Edges, Solution

MEASURES = ("strength", "expected_influence", "bridge_strength", "predictability")


def centralities(solution: Solution, edges: Edges, community: np.ndarray) -> np.ndarray:
    """The centralities of a graph, with a row for each node and a column for each of ``MEASURES``.

    Strength sums a node's absolute partial correlations, and expected influence the signed ones.
    Bridge strength counts only those that leave the node's ``community``. Predictability is the
    R^2 of the node's regression on all others, ``1 - 1 / (precision_ii * covariance_ii)``.
    """
    partial = partial_correlation_matrix(edges, solution.diagonal)
    np.fill_diagonal(partial, 0.0)
    sizes = np.abs(partial)
    bridges = sizes.sum(axis=1, where=community[:, None] != community)
    unexplained = 1 / (solution.precision.diagonal() * solution.covariance.diagonal())
    explained = np.where(unexplained < 1 - 1e-12, 1 - unexplained, 0.0)  # exactly 0 if isolated
    return np.column_stack([sizes.sum(axis=1), partial.sum(axis=1), bridges, explained])


def membership(communities: Any, variables: Sequence[Hashable]) -> np.ndarray:
    """Each variable's community as an integer, from a mapping or a list in the variables' order."""
    if isinstance(communities, Mapping | pd.Series):
        labels = [communities.get(variable) for variable in variables]
    elif pd.api.types.is_list_like(communities) and len(communities) == len(variables):
        labels = list(communities)
    else:
        raise ValueError(
            f"communities must map each variable to its community, or list one for each of the "
            f"{len(variables)} variables."
        )
    codes = pd.factorize(np.fromiter(labels, object))[0]
    if (codes < 0).any():
        lacking = (variables[j] for j in np.flatnonzero(codes < 0).tolist())
        raise ValueError(f"communities gives none for {listing(lacking)}.")
    return codes
