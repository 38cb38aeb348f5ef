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
from latentgraph.regression.screening import Review, Screen, review_rows
from latentgraph.regression.solver import Iterate
from latentgraph.regression.working_set import Options
from latentgraph.solvers.reason.epochs import CLOCK, Clock, Schedule

#: The first epoch's rows are always held.
_SCHEDULE = Schedule(first_length=256, steps=1, growth=1.5)
_BLOCK_ROWS = 8192
#: Below this share of ``max_held``, rows stay even if the fit seems complete: a few cannot show it.
_FREELY_HELD = 1 / 8


class OnlineLasso(RegressorMixin, Streaming, Saveable):
    """Sparse linear regression in one pass, by REASON 1, in memory that stays bounded.

    It needs no sparsity, noise level or radius, and its result does not depend on the chunks.

    Parameters
    ----------
    alpha : "auto" or float
        ``"auto"`` lets the penalty follow the noise, drops the features that chance explains, and
        refits the rest without shrinkage. A number is the l1 penalty of scikit-learn's ``Lasso``,
        whose answer it gives for up to 256 features or while the rows are held, and approximates
        otherwise.
    fit_intercept : bool
        Without it, the intercept is zero.
    max_active : int
        With more than 256 features, the most that can have a coefficient. They cost memory of the
        order of ``max_active ** 2``.
    max_held : int
        With more than 256 features, the first rows are held and searched as a batch lasso would,
        until they have this many nonzero values (8 bytes each if dense). They go from an eighth of
        that on, once no feature seems to be missing. The first 256 rows are always held.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_samples_seen_ : int
    history_ : list of dict
        A record for each epoch: ``epoch``, ``n_samples``, ``radius``, ``noise`` (the residual's
        standard deviation) and ``n_active``.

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
        """Forget all earlier rows and learn from these, in one pass."""
        with self._fresh_start():
            self.partial_fit(X, y)._check_not_empty()
            self._fitted()
        return self

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Take in more rows, dense or sparse. If they are refused, nothing changes."""
        check_number("alpha", self.alpha, at_least=0, also=("auto",))
        check_number("max_active", self.max_active, at_least=1, whole=True)
        check_number("max_held", self.max_held, at_least=0, whole=True)
        check_flag("fit_intercept", self.fit_intercept)
        X, names = self._features(X)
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
        """``X @ coef_ + intercept_``."""
        coef, intercept = self._fitted()
        return self._features(X)[0] @ coef + intercept

    @property
    def coef_(self) -> np.ndarray:
        return self._fitted()[0]

    @property
    def intercept_(self) -> float:
        return self._fitted()[1]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _features(self, X: Any) -> tuple[Any, Names | None]:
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
        self._name_columns(names, d)
        self.n_samples_seen_ = 0
        self.history_: list[dict[str, float]] = []
        self._clock = Clock()
        self._rows: HeldRows | Screen = HeldRows()
        self._iterate = Iterate()
        self._result: tuple[np.ndarray, float] | None = None

    def _absorb(self, X: Any, y: np.ndarray) -> int:
        """Take in rows up to the end of the epoch, which a full store brings forward."""
        rows, is_full = self._rows, False
        if isinstance(rows, HeldRows) and self._clock.epoch:
            count = rows.rows_to_fill(X, self.max_held)
            X, y = X[:count], y[:count]
            self._rows = rows = rows.with_rows(X, y)
            is_full = rows.size >= self.max_held
        else:
            self._rows = rows.with_rows(X, y)
        self.n_samples_seen_ += len(y)
        self._result = None
        if is_full or self.n_samples_seen_ == self._clock.due(_SCHEDULE):
            self._end_epoch()
        return len(y)

    def _end_epoch(self) -> None:
        review = self._review()
        fit = review.fit
        record = {
            "epoch": self._clock.epoch,
            "n_samples": self.n_samples_seen_,
            "radius": fit.iterate.engine.ball.radius,
            "noise": float(np.sqrt(fit.task.noise(fit.coef)) * fit.pooled.scale[-1]),
            "n_active": int(np.count_nonzero(fit.coef)),
        }
        self.history_ = [*self.history_, record]
        self._clock = Clock(epoch=self._clock.epoch + 1, start=self.n_samples_seen_)
        self._iterate = fit.iterate
        if not self._goes_on_holding(review):
            self._rows = Screen.open(review)

    def _goes_on_holding(self, review: Review) -> bool:
        if not isinstance(self._rows, HeldRows) or review.fit.options.narrow:
            return False
        is_complete = review.seems_complete and not self._too_early(review)
        return self._rows.size < self.max_held * (_FREELY_HELD if is_complete else 1)

    def _too_early(self, review: Review) -> bool:
        """On few rows, many features that matter a little each cannot be told from none."""
        unexplained = review.fit.task.loss.mean_squared_error(review.fit.coef)
        return self.n_samples_seen_ < 2 * self.n_features_in_ and unexplained > 0.75

    def _review(self) -> Review:
        alpha = None if isinstance(self.alpha, str) else self.alpha
        options = Options(self.n_features_in_, alpha, self.fit_intercept, self.max_active)
        if isinstance(self._rows, HeldRows):
            return review_rows(options, *self._rows.table(), self._iterate)
        return self._rows.review(options, self._iterate)

    def _fitted(self) -> tuple[np.ndarray, float]:
        """The fit to all rows so far. The stream's own state is left as it is."""
        self._check_started()
        if self._result is None:
            with threads_for(0):
                review = self._review()
                fit, coef = review.fit, np.zeros(self.n_features_in_)
                coef[fit.features] = fit.coef * fit.iterate.units
            mean = fit.pooled.mean
            self._result = coef, float(mean[-1] - mean[:-1] @ coef[fit.features])
            if doubt := self._doubt(review):
                code, text = doubt
                warn(Notice(code, f"OnlineLasso {text}", category=ConvergenceWarning))
        return self._result

    def _doubt(self, review: Review) -> tuple[str, str] | None:
        """The code and the words for why the result may be wrong."""
        fit, n, d = review.fit, self.n_samples_seen_, self.n_features_in_
        if not fit.settled:
            return "not_converged", "did not converge; raise alpha."
        if fit.options.narrow:
            return None
        used = fit.n_active if review.searching else np.count_nonzero(fit.coef)
        if d > self.max_active <= used:
            return (
                "max_active",
                f"has filled all max_active={self.max_active} places. Raise max_active.",
            )
        is_held = isinstance(self._rows, HeldRows)
        if is_held and fit.options.alpha is not None:
            return None
        if (
            review.searching
            or self._too_early(review)
            or (review.has_weak_features and not is_held)
        ):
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
    if y is None:
        raise ValueError("OnlineLasso requires y to be passed, but the target y is None.")
    y = column_or_1d(y, warn=True)
    if len(y) != n:
        raise ValueError(f"X has {n} rows but y has {len(y)}: they must be of one length.")
    column = as_table(y.astype([("y", y.dtype)]))[0]
    refuse_unusable(column, ("y",))
    return column.ravel()
