"""Sparse regression on a stream."""

from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, issparse
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import column_or_1d

from latentgraph._utils.checks import check_flag, check_number
from latentgraph._utils.linalg import threads_for
from latentgraph._utils.notices import Notice, warn
from latentgraph._utils.schema import Record
from latentgraph._utils.tables import LARGEST, Names, as_table, column_order, refuse_unusable
from latentgraph.estimators.persistence import Saveable
from latentgraph.estimators.streaming import Streaming
from latentgraph.regression import records
from latentgraph.regression.held_rows import HeldRows
from latentgraph.regression.screening import ScreenedFit, ScreeningEpoch, screened_fit_of_rows
from latentgraph.regression.solver import Iterate
from latentgraph.regression.working_set import Options
from latentgraph.solvers.reason.epochs import CLOCK, Clock, Schedule

#: The first epoch's rows are always held.
_SCHEDULE = Schedule(first_length=256, steps=1, growth=1.5)
#: A long table is taken in blocks of this many rows, which bounds the size of its copies.
_BLOCK_ROWS = 8192
#: Rows are held up to this share of ``max_held`` even if the fit seems complete, since a few rows
#: cannot show that it is.
_ALWAYS_HELD = 1 / 8
#: A fit that leaves more than this share of the variance may have found nothing yet.
_MOSTLY_UNEXPLAINED = 0.75


class OnlineLasso(RegressorMixin, Streaming, Saveable):
    """Sparse linear regression in one pass, by REASON 1, in memory that stays bounded.

    It needs no sparsity, noise level or radius, and its result does not depend on how the rows
    are cut into chunks.

    Parameters
    ----------
    alpha : "auto" or float, default="auto"
        The l1 penalty. ``"auto"`` sets it from the noise level, drops the features that chance
        explains, and refits the rest by least squares. A number is the penalty of scikit-learn's
        ``Lasso``: a larger one gives fewer and smaller coefficients. The result is then that
        lasso's for up to 256 features or while the rows are held, and an approximation otherwise.
    fit_intercept : bool, default=True
        Whether to estimate an intercept. If False, the intercept is zero.
    max_active : int, default=1000
        The most features that can have a coefficient, if there are more than 256. A larger value
        allows a denser model, and costs memory of the order of ``max_active ** 2``.
    max_held : int, default=64_000_000
        The most nonzero values to keep of the first rows (8 bytes each if dense), if there are
        more than 256 features. Held rows are searched as a batch lasso would search them, so a
        larger value finds many weak features from fewer rows. Past an eighth of this number, the
        rows are dropped as soon as no feature seems to be missing. The first 256 rows are always
        held.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients, in the data's units.
    intercept_ : float
        The intercept.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        The features' names, if the first table had names that are all strings.
    n_samples_seen_ : int
        The number of rows taken in.
    history_ : list of dict
        A record for each epoch: ``epoch``, ``n_samples``, ``radius``, ``noise`` (the residual's
        standard deviation) and ``n_active`` (the number of nonzero coefficients).

    Warns
    -----
    ConvergenceWarning
        When a result is read, if features that matter may be missing, if ``max_active`` is
        reached, or if a numeric ``alpha`` is too small for the solver to converge.

    Notes
    -----
    For a numeric ``alpha`` and n rows, the objective is
    ``||y - X @ coef - intercept||^2 / (2 n) + alpha * ||coef||_1``.

    References
    ----------
    Sedghi, Anandkumar and Jonckheere (2014), "Multi-step stochastic ADMM in high dimensions".

    Examples
    --------
    >>> import latentgraph as lg
    >>> truth = lg.simulate.sparse_regression(1000, n_nonzero=3, random_state=0)
    >>> model = lg.OnlineLasso().fit(*truth.sample(2000))
    >>> bool(((model.coef_ != 0) == (truth.coef != 0)).all())
    True
    """

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        fit_intercept: bool = True,
        max_active: int = 1000,
        max_held: int = 64_000_000,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_active = max_active
        self.max_held = max_held

    def fit(self, X: Any, y: Any) -> Self:
        """Forget all earlier rows and learn from these, in one pass.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            The features, with no missing value.
        y : array of shape (n_samples,)
            The target.

        Returns
        -------
        OnlineLasso
            This estimator.

        Raises
        ------
        ValueError
            If a parameter is invalid, a value is missing, infinite or no number, or there is
            no row.
        """
        with self._fresh_start():
            self.partial_fit(X, y)._check_not_empty()
            self._coefficients()
        return self

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Take in more rows, dense or sparse. If they are refused, nothing changes.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            The features, with no missing value. Named columns are matched by name.
        y : array of shape (n_samples,)
            The target.

        Returns
        -------
        OnlineLasso
            This estimator.

        Raises
        ------
        ValueError
            If a parameter is invalid, a value is missing, infinite or no number, or the
            columns differ from the first table's.
        """
        check_number("alpha", self.alpha, at_least=0, also=("auto",))
        check_number("max_active", self.max_active, at_least=1, whole=True)
        check_number("max_held", self.max_held, at_least=0, whole=True)
        check_flag("fit_intercept", self.fit_intercept)
        X, names = self._checked_features(X)
        y = _checked_target(y, X.shape[0])
        with self._all_or_nothing(), threads_for(0):
            if len(y) and not self.__sklearn_is_fitted__():
                self._begin(names, X.shape[1])
            start = 0
            while start < len(y):
                count = min(self._clock.due(_SCHEDULE) - self.n_samples_seen_, _BLOCK_ROWS)
                start += self._absorb(X[start : start + count], y[start : start + count])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the target as ``X @ coef_ + intercept_``.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            The features, with no missing value. Named columns are matched by name.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        coef, intercept = self._coefficients()
        return self._checked_features(X)[0] @ coef + intercept

    @property
    def coef_(self) -> np.ndarray:
        """The coefficients, in the data's units."""
        return self._coefficients()[0]

    @property
    def intercept_(self) -> float:
        """The intercept, which is zero without ``fit_intercept``."""
        return self._coefficients()[1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked_features(self, X: Any) -> tuple[Any, Names | None]:
        """Return the features as floats in the first table's column order, and their names."""
        X, names = (csr_array(X, dtype=float), None) if issparse(X) else as_table(X)
        if X.ndim != 2:
            raise ValueError(f"Expected a 2D table of rows and columns, got {X.ndim}D input.")
        if self.__sklearn_is_fitted__():
            order = column_order(names, X.shape[1], self._names, self.n_features_in_, "OnlineLasso")
            X, names = X if order is None else X[:, order], self._names
        if not issparse(X):
            refuse_unusable(X, names)
        elif not (usable := np.abs(X.data) <= LARGEST).all():
            row = int(np.searchsorted(X.indptr, usable.argmin(), side="right")) - 1
            refuse_unusable(X[[row]].toarray(), names, first_row=row)
        return X, names

    def _begin(self, names: Names | None, d: int) -> None:
        """Start a stream of ``d`` features, with no rows yet."""
        self._name_columns(names, d)
        self.n_samples_seen_ = 0
        self.history_: list[dict[str, float]] = []
        self._clock = Clock()
        self._rows: HeldRows | ScreeningEpoch = HeldRows()
        self._iterate = Iterate()
        self._result: tuple[np.ndarray, float] | None = None

    def _absorb(self, X: Any, y: np.ndarray) -> int:
        """Take in rows of the current epoch, and return how many were taken.

        The epoch ends early, at the row with which the held rows reach ``max_held``.
        """
        if isinstance(self._rows, HeldRows) and self._clock.epoch:
            count = self._rows.rows_to_fill(X, self.max_held)
            X, y = X[:count], y[:count]
        self._rows = rows = self._rows.with_rows(X, y)
        is_full = isinstance(rows, HeldRows) and self._clock.epoch and rows.size >= self.max_held
        self.n_samples_seen_ += len(y)
        self._result = None
        if is_full or self.n_samples_seen_ == self._clock.due(_SCHEDULE):
            self._end_epoch()
        return len(y)

    def _end_epoch(self) -> None:
        """Solve, record the epoch, and begin the next with the held rows or with new sums."""
        screened = self._screened_fit()
        fit = screened.fit
        record = {
            "epoch": self._clock.epoch,
            "n_samples": self.n_samples_seen_,
            "radius": fit.iterate.engine.ball.radius,
            "noise": float(np.sqrt(fit.problem.noise_variance(fit.coef)) * fit.pooled.scale[-1]),
            "n_active": int(np.count_nonzero(fit.coef)),
        }
        self.history_ = [*self.history_, record]
        self._clock = Clock(epoch=self._clock.epoch + 1, start=self.n_samples_seen_)
        self._iterate = fit.iterate
        if not self._keeps_rows(screened):
            self._rows = ScreeningEpoch.after(screened)

    def _keeps_rows(self, screened: ScreenedFit) -> bool:
        """Say whether the rows are to stay in memory for another epoch."""
        if not isinstance(self._rows, HeldRows) or screened.fit.options.is_narrow:
            return False
        is_complete = screened.seems_complete and not self._has_too_few_rows(screened)
        return self._rows.size < self.max_held * (_ALWAYS_HELD if is_complete else 1)

    def _has_too_few_rows(self, screened: ScreenedFit) -> bool:
        """Say whether the fit explains little, on rows too few to reveal many weak features."""
        unexplained = screened.fit.problem.loss.mean_squared_error(screened.fit.coef)
        return self.n_samples_seen_ < 2 * self.n_features_in_ and unexplained > _MOSTLY_UNEXPLAINED

    def _screened_fit(self) -> ScreenedFit:
        """Fit all rows so far, from the held rows or from the sums, and score the features."""
        alpha = None if isinstance(self.alpha, str) else self.alpha
        options = Options(self.n_features_in_, alpha, self.fit_intercept, self.max_active)
        if isinstance(self._rows, HeldRows):
            return screened_fit_of_rows(options, *self._rows.table(), self._iterate)
        return self._rows.screened_fit(options, self._iterate)

    def _coefficients(self) -> tuple[np.ndarray, float]:
        """Return the coefficients and intercept for all rows so far. The stream is unchanged."""
        self._check_started()
        if self._result is None:
            with threads_for(0):
                screened = self._screened_fit()
                fit, coef = screened.fit, np.zeros(self.n_features_in_)
                coef[fit.features] = fit.coef * fit.iterate.units
            mean = fit.pooled.mean
            self._result = coef, float(mean[-1] - mean[:-1] @ coef[fit.features])
            if doubt := self._reason_for_doubt(screened):
                code, text = doubt
                warn(Notice(code, f"OnlineLasso {text}", category=ConvergenceWarning))
        return self._result

    def _reason_for_doubt(self, screened: ScreenedFit) -> tuple[str, str] | None:
        """Return the code and the text of a notice, if the result may be wrong."""
        fit, n, limit = screened.fit, self.n_samples_seen_, self.max_active
        if not fit.converged:
            return "not_converged", "did not converge; raise alpha."
        if fit.options.is_narrow:
            return None
        n_used = fit.n_active if screened.searching else np.count_nonzero(fit.coef)
        if self.n_features_in_ > limit <= n_used:
            return "max_active", f"has filled all max_active={limit} places. Raise max_active."
        is_held = isinstance(self._rows, HeldRows)
        if is_held and fit.options.alpha is not None:  # the result is the batch lasso's
            return None
        misses_weak_ones = screened.has_weak_features and not is_held
        if screened.searching or misses_weak_ones or self._has_too_few_rows(screened):
            need = "more rows" if is_held else "more rows, in random order, or a larger max_held"
            text = f"may still be finding features that matter after {n:,} rows. It needs {need}."
            return "still_searching", text
        return None

    def _get_state(self) -> Record:
        return records.dump_rows(self._rows) | {
            "names": self._names,
            "n_features": self.n_features_in_,
            "n_samples": self.n_samples_seen_,
            "history": self.history_,
            "clock": CLOCK.dump(self._clock),
            "iterate": records.ITERATE.dump(self._iterate),
        }

    def _set_state(self, state: Record) -> None:
        self._begin(state["names"], state["n_features"])
        self.n_samples_seen_, self.history_ = state["n_samples"], state["history"]
        self._clock, self._rows = CLOCK.load(state["clock"]), records.load_rows(state)
        self._iterate = records.ITERATE.load(state["iterate"])

    def _upgraded(self, state: Record, version: int) -> Record:
        return records.from_format_1(state, centered=self.fit_intercept) if version == 1 else state


def _checked_target(y: Any, n: int) -> np.ndarray:
    """Return the target as ``n`` finite floats."""
    if y is None:
        raise ValueError("OnlineLasso requires y to be passed, but the target y is None.")
    y = column_or_1d(y, warn=True)
    if len(y) != n:
        raise ValueError(f"X has {n} rows but y has {len(y)}: they must be of one length.")
    column = as_table(y.astype([("y", y.dtype)]))[0]
    refuse_unusable(column, ("y",))
    return column.ravel()
