"""The public function ``diagnose``, which checks a table without fitting a graph."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.memory import require_memory
from latentgraph._utils.tables import MAX_FEATURES, check_column_limit, column_names
from latentgraph.diagnostics.examine import examine
from latentgraph.diagnostics.finding import Diagnosis
from latentgraph.diagnostics.redundancy import too_few_rows
from latentgraph.moments import Moments
from latentgraph.preprocessing import sources
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.settings import Settings


def diagnose(X: Any) -> Diagnosis:
    """Find what would make a plain Gaussian fit wrong, and the settings that mend it.

    It reads the rows once and solves nothing. The settings about time assume that the rows are in
    time order, which a table cannot show by its values alone.

    Parameters
    ----------
    X : array, data frame, Moments, Dask collection, or iterator of tables
        The rows, in any form that ``fit`` takes. Columns of text are tried as covariates.
        ``Moments`` hold no rows, so only their autocorrelation and sample size are checked.

    Returns
    -------
    Diagnosis
        Its ``notices`` describe the faults, and its ``settings`` are the keyword arguments of a
        graphical model that mend them. Both are empty for a clean table.

    Raises
    ------
    ValueError
        If there are no rows, or more than 20,000 columns.

    Examples
    --------
    >>> import numpy as np, latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 5, random_state=0).sample(1000)
    >>> lg.diagnose(rows).settings, lg.diagnose(np.exp(rows)).settings
    ({}, {'copula': True})
    """
    pipeline = None
    for table in X if isinstance(X, Iterator) else [X]:
        source = sources.as_source(table, None)
        if pipeline is None and (columns := sources.columns_of(source)) is not None:
            check_column_limit(columns.width, MAX_FEATURES)
            require_memory(1, columns.width, "a diagnosis")
            columns = replace(columns, side=_text_columns(sources.header_of(source)))
            pipeline = Pipeline(Settings(), columns, Moments())
        if pipeline is not None:
            pipeline = sources.extended(pipeline, source, None, "diagnose")
    if pipeline is None or not pipeline.n_samples:
        raise ValueError("There are no rows to diagnose (0 samples).")
    adjusted = pipeline.adjusted()
    few = too_few_rows(adjusted.typical_count(adjusted.counts()), adjusted.p)
    return Diagnosis((*examine(pipeline, adjusted), *few))


def _text_columns(table: Any) -> tuple[int, ...]:
    """The positions of the columns of text or categories, unless the table has no other kind."""
    if isinstance(table, Moments) or (names := column_names(table)) is None:
        return ()

    def is_text(column: Any) -> bool:
        if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype | pd.StringDtype):
            return True
        values = np.asarray(column)
        return values.dtype.kind in "OUS" and pd.api.types.infer_dtype(values) == "string"

    found = tuple(j for j, name in enumerate(names) if is_text(table[name]))
    return found if len(found) < len(names) else ()
