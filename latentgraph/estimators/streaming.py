"""What all estimators share as data come in: the fitted state, column names and rollback."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from sklearn.exceptions import NotFittedError

from latentgraph._utils.tables import Names


class Streaming:
    """An estimator that counts as fitted as soon as it knows its columns."""

    def __sklearn_is_fitted__(self) -> bool:
        return "n_features_in_" in vars(self)

    def _check_started(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet: call fit or partial_fit with data."
            )

    def _name_columns(self, names: Names | None, p: int) -> None:
        """Record the columns, which marks the estimator as fitted."""
        self._names, self.n_features_in_ = names, p
        if names is not None and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Restore the attributes if the block raises. It must not change any of them in place."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    @contextmanager
    def _fresh_start(self) -> Iterator[None]:
        """Run the block as an unfitted estimator, and restore the old fit if the block raises."""
        with self._all_or_nothing():
            self._forget()
            yield

    def _forget(self) -> None:
        """Mark the estimator as unfitted, so that the next rows start a new stream."""
        for name in ("n_features_in_", "feature_names_in_"):
            vars(self).pop(name, None)

    def _check_not_empty(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise ValueError("There are no rows to fit (0 samples).")
