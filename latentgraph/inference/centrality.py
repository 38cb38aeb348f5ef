"""How much each node matters in its graph.

Strength (Barrat and others, 2004), expected influence (Robinaugh and others, 2016), bridge strength
(Jones and others, 2021) and predictability (Haslbeck and Waldorp, 2018).
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.notices import listing
from latentgraph.graph import partial_correlation
from latentgraph.problem import Solution

MEASURES = ("strength", "expected_influence", "bridge_strength", "predictability")


def centralities(solution: Solution, member: np.ndarray) -> np.ndarray:
    """A row for each node and a column for each measure. ``member`` numbers the communities."""
    partial = partial_correlation(solution.sparse)
    np.fill_diagonal(partial, 0.0)
    sizes = np.abs(partial)
    bridges = sizes.sum(axis=1, where=member[:, None] != member)
    unexplained = 1 / (solution.precision.diagonal() * solution.covariance.diagonal())
    explained = np.where(unexplained < 1 - 1e-12, 1 - unexplained, 0.0)
    return np.column_stack([sizes.sum(axis=1), partial.sum(axis=1), bridges, explained])


def membership(communities: Any, variables: Sequence[Hashable]) -> np.ndarray:
    """Number the communities of a mapping from the nodes, or of a list in their order."""
    if isinstance(communities, Mapping | pd.Series):
        labels = [communities.get(variable) for variable in variables]
    elif pd.api.types.is_list_like(communities) and len(communities) == len(variables):
        labels = list(communities)
    else:
        raise ValueError(
            f"communities must map each variable to its community, or list one for each of the "
            f"{len(variables)} variables."
        )
    member = pd.factorize(pd.Series(labels, dtype=object))[0]
    if (member < 0).any():
        lacking = (variables[j] for j in np.flatnonzero(member < 0).tolist())
        raise ValueError(f"communities gives none for {listing(lacking)}.")
    return member
