"""``save``, for every estimator."""

import os
from typing import Any

from sklearn.base import BaseEstimator

from latentgraph.io import checkpoint


def public_class(kind: type) -> type:
    """The class itself, or for a user's subclass the one of ours that it extends."""
    return next(cls for cls in kind.__mro__ if cls.__module__.startswith("latentgraph."))


class Saveable(BaseEstimator):
    """An estimator whose parameters and state go into a checkpoint."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, from which :func:`latentgraph.load` carries on.

        The write is atomic, and the file holds no pickle.
        """
        kind = public_class(type(self))
        started = any(name.endswith("_") for name in vars(self))
        record = {
            "estimator": kind.__name__,
            "parameters": {name: getattr(self, name) for name in kind().get_params()},
            "state": self._get_state() if started else None,
            "provenance": self._provenance,
        }
        checkpoint.write(path, record)

    @property
    def _provenance(self) -> dict[str, Any]:
        """What the command line knows of where the rows came from. It is saved with the model."""
        return self.__dict__.setdefault("_provenance_record", {})

    @_provenance.setter
    def _provenance(self, record: dict[str, Any]) -> None:
        self._provenance_record = record

    def _get_state(self) -> dict[str, Any]:
        """All that has been learned, as nested dicts and lists of arrays and plain values."""
        raise NotImplementedError

    def _set_state(self, state: dict[str, Any]) -> None:
        raise NotImplementedError
