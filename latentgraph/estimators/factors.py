"""The results that only the latent graphical models have."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin

from latentgraph._utils.checks import check_number
from latentgraph._utils.notices import listing
from latentgraph.estimators.base import GraphicalModel
from latentgraph.fitted import FittedLatentGraph, Rotation
from latentgraph.graph import own_factors
from latentgraph.solvers import rotation


class FactorMixin(TransformerMixin, GraphicalModel, FittedLatentGraph):
    """The two parts of the precision, the loadings, and factor scores."""

    @property
    def sparse_(self) -> np.ndarray:
        """The precision matrix of the variables given the hidden factors.

        Returns
        -------
        ndarray of shape (p, p)
            Its nonzero entries off the diagonal are the edges, as far as ``sources`` allows them.
        """
        return self._estimate().sparse

    @property
    def low_rank_(self) -> np.ndarray:
        """The part of the precision matrix that is due to the hidden factors.

        Returns
        -------
        ndarray of shape (p, p)
            It is positive semidefinite, and ``precision_ = sparse_ - low_rank_``.
        """
        return self._estimate().low_rank

    @property
    def rank_(self) -> int:
        """The number of hidden factors.

        Returns
        -------
        int
            It is the rank of ``low_rank_``.
        """
        return self._estimate().solution.rank

    @property
    def loadings_(self) -> pd.DataFrame:
        """The covariance of each variable with each hidden factor.

        Returns
        -------
        DataFrame of shape (p, rank_)
            ``covariance_ = inv(sparse_) + loadings_ @ loadings_.T``. The factors are independent
            with unit variance, varimax-rotated, ordered by the variance explained, and mainly
            positive. ``rotate()`` has them in the form that is usually reported.
        """
        estimate = self._estimate()
        return pd.DataFrame(
            estimate.loadings * estimate.scale[:, None], self._index, self._factor_names
        )

    def rotate(self, method: str = "oblimin") -> Rotation:
        """Rotate the standardised factors, so that each variable loads on few of them.

        The model does not change. Each factor has the name and the sign of the column of
        ``loadings_`` that it is most like.

        Parameters
        ----------
        method : "oblimin", "promax" or "varimax", default="oblimin"
            The criterion of the rotation. The first two let the factors correlate. All have the
            defaults of R's functions.

        Returns
        -------
        Rotation
            The rotated ``loadings``, the factors' ``correlations``, the ``assignment`` of each
            variable to a factor, and the share of the variance that each factor has ``explained``.

        References
        ----------
        Jennrich (2002), Hendrickson and White (1964), and Kaiser (1958), in the order of the
        methods.

        Examples
        --------
        >>> import latentgraph as lg
        >>> rows = lg.simulate.inventory(2, 5, random_state=0).sample(2000)
        >>> lg.LatentGGM(rank=2).fit(rows).rotate().assignment.value_counts().tolist()
        [5, 5]
        """
        if not isinstance(method, str) or method not in rotation.METHODS:
            raise ValueError(f"method must be one of {listing(rotation.METHODS)}, not {method!r}.")
        pattern, correlations = self._estimate().rotated(method)
        names = self._factor_names
        return Rotation(
            pd.DataFrame(pattern, self._index, names),
            pd.DataFrame(correlations, names, names),
            pd.Series(own_factors(pattern, names), self._index, name="factor"),
        )

    def transform(self, X: Any) -> np.ndarray:
        """Compute factor scores by the regression method.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_columns)
            Rows with the columns that the model was fitted to. NaN is a missing value.

        Returns
        -------
        ndarray of shape (n_rows, rank_)
            The expected value of each factor, given the values in each row.
        """
        estimate = self._estimate()
        standard = estimate.completed(self._preprocessed(X))
        return standard @ (estimate.solution.precision @ estimate.loadings)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that :meth:`transform` returns.

        Parameters
        ----------
        input_features : array of str or None, default=None
            Ignored, since the factors' names do not depend on the columns'.

        Returns
        -------
        ndarray of shape (rank_,)
            The names of the factors, as in ``loadings_``.
        """
        return np.array(self._factor_names, dtype=object)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("rank", self.rank, at_least=0, whole=True, also=("auto",))
        check_number("mu", self.mu, above=0, also=(None,))
        if self.mu is not None and self.rank != "auto":
            raise ValueError(f"Give rank or mu, not both: mu={self.mu} decides the rank.")

    def _check_width(self, p: int) -> None:
        super()._check_width(p)
        self._check_rank(p - 1, f"{p} columns (n_features={p}) with any number of rows")

    def _check_enough_rows(self) -> None:
        super()._check_enough_rows()
        n, adjusted = self.n_samples_seen_, self._adjusted()
        p = int(np.count_nonzero(adjusted.deviations[: adjusted.p]))
        largest = max(min(p - 1, n - 2 + self.assume_centered), 0)
        self._check_rank(largest, f"{n} rows of {p} varying columns")

    def _check_rank(self, largest: int, data: str) -> None:
        """Refuse a given rank above ``largest``. ``data`` describes the table in the message."""
        if not isinstance(self.rank, str) and self.rank > largest:
            raise ValueError(
                f"rank={self.rank} is more than {data} can support: the largest possible rank "
                f"is {largest}."
            )
