"""Normal scores: each column replaced by the Gaussian quantiles of its ranks."""

import sys
from typing import Any

import numpy as np
from scipy.special import ndtri

from latentgraph._utils.tables import as_table, refuse_cells


def normal_scores(X: Any) -> Any:
    """Make each column Gaussian in shape, keeping the order of its values: the nonparanormal.

    Use it for skewed and heavy-tailed columns. The value of rank r among a column's n becomes the
    normal quantile of ``r / (n + 1)``, so the graph is the same after any increasing transformation
    of a column, and one outlier counts for no more than the largest ordinary value. Ties share
    their mean rank, and missing values stay missing. Ranks need the whole table: do not apply this
    chunk by chunk.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        The table, with one row for each observation. NaN is a missing value.

    Returns
    -------
    array or data frame of shape (n, p)
        A pandas, polars or Arrow table comes back as one, with its names and any index.

    Raises
    ------
    ValueError
        If a value is infinite or no number.

    References
    ----------
    Liu, Lafferty and Wasserman (2009), "The nonparanormal".

    Examples
    --------
    >>> normal_scores([[1.0], [1000.0], [2.0]]).round(2).ravel().tolist()
    [-0.67, 0.67, 0.0]
    """
    from scipy.stats import rankdata

    values, names = as_table(X)
    refuse_cells(np.isinf(values), "an infinite value", names)
    ranks = rankdata(values, axis=0, nan_policy="omit")
    scores = ndtri(ranks / ((~np.isnan(values)).sum(axis=0) + 1))
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(X, pandas.DataFrame):
        return pandas.DataFrame(scores, index=X.index, columns=X.columns)
    if names is None:
        return scores
    return table_like(X, dict(zip(names, scores.T, strict=True)))


def table_like(X: Any, columns: dict[Any, Any]) -> Any:
    """Return these columns as a polars or Arrow table if ``X`` is one, and else as a data frame."""
    library = type(X).__module__.partition(".")[0]
    if library == "polars":
        return sys.modules[library].DataFrame(columns, nan_to_null=True)
    if library == "pyarrow":
        return sys.modules[library].table(columns)
    from pandas import DataFrame

    return DataFrame(columns)
