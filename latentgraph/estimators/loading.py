"""``load``: from a checkpoint back to an estimator."""

import os
from typing import Any

import latentgraph
from latentgraph.estimators.saving import Saveable
from latentgraph.io import checkpoint


def load(path: str | os.PathLike[str]) -> Any:
    """Open a checkpoint that an estimator's ``save`` wrote, in this release or an earlier one.

    The estimator has its results and can take more rows. No code in the file is ever run.

    Raises
    ------
    ValueError
        If the file is damaged, is not a checkpoint, or comes from a newer release.
    """
    record = checkpoint.read(path)
    try:
        kind = getattr(latentgraph, record["estimator"])
        if not issubclass(kind, Saveable):
            raise TypeError(f"{kind} is not an estimator")
        model = kind(**record["parameters"])
        if record["state"] is not None:
            model._set_state(record["state"])
        model._provenance = record["provenance"]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise checkpoint.damaged(path) from error
    return model
