"""``save`` and ``load``, for every estimator."""

import os
from abc import ABC, abstractmethod
from collections.abc import Set
from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator

import latentgraph
from latentgraph._utils.schema import Record
from latentgraph.io import checkpoint


def public_class(kind: type) -> type:
    """The class itself or, for a user's subclass, the class of this package that it extends."""
    return next(cls for cls in kind.__mro__ if cls.__module__.startswith("latentgraph."))


def _storable(parameter: Any) -> Any:
    """The parameter, or a list for a collection of columns that a checkpoint could not hold."""
    is_collection = isinstance(parameter, Set | range | pd.Index | pd.Series)
    return list(parameter) if is_collection else parameter


class Saveable(BaseEstimator, ABC):
    """An estimator whose parameters and state go into a checkpoint."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which :func:`latentgraph.load` carries on.

        The write is atomic, and the file holds no pickle. It holds sums and some of the rows, so
        share it as you would the data.

        Parameters
        ----------
        path : str or path-like
            The file to write, in NumPy's npz format. An existing file is replaced.
        """
        kind = public_class(type(self))
        started = any(name.endswith("_") for name in vars(self))
        record = {
            "estimator": kind.__name__,
            "parameters": {name: _storable(getattr(self, name)) for name in kind().get_params()},
            "state": self._get_state() if started else None,
            "provenance": self.provenance,
        }
        checkpoint.write(path, record)

    @property
    def provenance(self) -> dict[str, Any]:
        """The command line's record of where the rows came from. It is saved with the model."""
        return self.__dict__.setdefault("_provenance", {})

    def __dir__(self) -> list[str]:
        # scikit-learn's evaluates every property, so that tab completion would start a solve.
        return list(object.__dir__(self))

    @abstractmethod
    def _get_state(self) -> Record:
        """All that has been learned, as nested dicts and lists of arrays and plain values."""

    @abstractmethod
    def _set_state(self, state: Record) -> None:
        """Take over a state of the current format."""

    def _upgraded(self, state: Record, version: int) -> Record:
        """Convert a state of checkpoint format ``version`` into the next format."""
        return state


def load(path: str | os.PathLike[str]) -> Any:
    """Open a checkpoint that an estimator's ``save`` wrote, in this release or an earlier one.

    No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The checkpoint.

    Returns
    -------
    estimator
        An estimator of the saved class, which has the saved results and can take more rows.

    Raises
    ------
    ValueError
        If the file is damaged, is not a checkpoint, or comes from a newer release.

    Examples
    --------
    >>> import tempfile
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lg.SparseGGM().fit(rows).save(f"{folder}/model.npz")
    ...     model = lg.load(f"{folder}/model.npz")
    >>> model.partial_fit(rows).n_samples_seen_
    1000
    """
    record = checkpoint.read(path)
    try:
        kind = getattr(latentgraph, record["estimator"])
        if not issubclass(kind, Saveable):
            raise TypeError(f"{kind} is not an estimator")
        model = kind(**record["parameters"])
        model.provenance.update(record["provenance"])
        if (state := record["state"]) is not None:
            for version in range(record["version"], checkpoint.VERSION):
                state = model._upgraded(state, version)
            model._set_state(state)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise checkpoint.damaged(path) from error
    return model
