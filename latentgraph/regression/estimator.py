"""Sparse regression on a stream."""

from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array, issparse, vstack
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import column_or_1d

from latentgraph._utils.checks import check_flag, check_number
from latentgraph._utils.linalg import threads_for
from latentgraph._utils.notices import warn
from latentgraph._utils.tables import LARGEST, Names, as_table, column_order, refuse_unusable
from latentgraph.estimators.persistence import Saveable
from latentgraph.estimators.streaming import Streaming
from latentgraph.moments.sums import SUMS, sums_from_format_1
from latentgraph.regression import solver
from latentgraph.regression.feature_sums import Tallies
from latentgraph.regression.screening import Review, Screen, first_review, second_moments
from latentgraph.solvers.reason import reason1
from latentgraph.solvers.reason.epochs import Clock, Schedule, as_record, from_record
from latentgraph.solvers.reason.squared_losses import LeastSquares

#: The first epoch's rows are held and searched many times, which gives small tables a good fit.
_SCHEDULE = Schedule(first_length=256, steps=1, growth=1.5)
_BLOCK_ROWS = 8192


class OnlineLasso(RegressorMixin, Streaming, Saveable):
    """Sparse linear regression in one pass, by REASON 1, in memory linear in the features.

    It needs no sparsity, noise level or radius, and its result does not depend on the chunks.

    Parameters
    ----------
    alpha : "auto" or float
        ``"auto"`` lets the penalty follow the noise, drops the features that chance explains, and
        refits the rest without shrinkage. A number is the l1 penalty of scikit-learn's ``Lasso``,
        whose answer it gives for up to 256 features and approximates for more.
    fit_intercept : bool
    max_active : int
        With more than 256 features, the most that can have a coefficient. They cost memory of the
        order of ``max_active ** 2``.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_samples_seen_ : int
    history_ : list of dict
        A record for each epoch: ``epoch``, ``n_samples``, ``radius``, ``noise`` (the residual's
        standard deviation) and ``n_active``.

    Examples
    --------
    >>> import latentgraph as lg
    >>> truth = lg.simulate.sparse_regression(1000, n_nonzero=3, random_state=0)
    >>> model = lg.OnlineLasso().fit(*truth.sample(2000))
    >>> bool(((model.coef_ != 0) == (truth.coef != 0)).all())
    True
    """

    def __init__(
        self, alpha: float | str = "auto", *, fit_intercept: bool = True, max_active: int = 1000
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_active = max_active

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
        check_flag("fit_intercept", self.fit_intercept)
        X, names = self._features(X)
        y = _checked_target(y, X.shape[0])
        with self._all_or_nothing(), threads_for(0):
            if len(y) and not self.__sklearn_is_fitted__():
                self._begin(names, X.shape[1])
            while len(y):
                count = min(self._clock.due(_SCHEDULE) - self.n_samples_seen_, _BLOCK_ROWS, len(y))
                self._absorb(X[:count], y[:count])
                X, y = X[count:], y[count:]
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
        self._held: tuple[tuple[Any, np.ndarray], ...] = ()
        self._screen: Screen | None = None
        # The engine's iterates, and the size of a coefficient that is 1 in them.
        self._engine, self._units = solver.first_state(0), np.empty(0)
        self._result: tuple[np.ndarray, float] | None = None

    def _absorb(self, X: Any, y: np.ndarray) -> None:
        if self._screen is None:
            self._held = (*self._held, (X.copy(), y.copy()))
        else:
            self._screen = self._screen.with_rows(X, y, centered=self.fit_intercept)
        self.n_samples_seen_ += len(y)
        self._result = None
        if self.n_samples_seen_ == self._clock.due(_SCHEDULE):
            self._end_epoch()

    def _end_epoch(self) -> None:
        review = self._review()
        task, engine, units = self._pose(review)
        engine = solver.run_epoch(task, engine)
        coef, variance = engine.sparse * units, review.sums.squares[-1, 0] / task.n_samples
        self._screen = Screen.open(review, centered=self.fit_intercept)
        record = {
            "epoch": self._clock.epoch,
            "n_samples": self.n_samples_seen_,
            "radius": engine.ball.radius,
            "noise": float(np.sqrt(task.noise(engine.sparse) * variance)),
            "n_active": int(np.count_nonzero(coef)),
        }
        self.history_ = [*self.history_, record]
        self._engine, self._units, self._held = engine, units, ()
        self._clock = self._clock.tick(_SCHEDULE)

    def _review(self) -> Review:
        centered, room = self.fit_intercept, self.max_active
        if self._screen is None:
            return first_review(*self._held_rows(), centered=centered, room=room)
        return self._screen.review(centered=centered, room=room)

    def _held_rows(self) -> tuple[Any, np.ndarray]:
        tables, targets = zip(*self._held, strict=True)
        any_sparse = any(map(issparse, tables))
        X = vstack([*map(csr_array, tables)], format="csr") if any_sparse else np.vstack(tables)
        return X, np.concatenate(targets)

    def _pose(self, review: Review) -> tuple[solver.Task, reason1.State, np.ndarray]:
        in_play, sums = review.in_play, review.sums
        moments, scale = second_moments(sums, centered=self.fit_intercept)
        units = scale[-1] / scale[:-1]
        penalty = None if isinstance(self.alpha, str) else self.alpha / (scale[-1] * scale[:-1])
        task = solver.Task(LeastSquares(moments), int(sums.totals[0]), self.n_features_in_, penalty)
        ratio = self._units / units[: len(self._units)]
        return task, solver.carried_over(self._engine, ratio, len(in_play)), units

    def _fitted(self) -> tuple[np.ndarray, float]:
        """The fit to all rows so far. The stream's own state is left as it is."""
        self._check_started()
        if self._result is None:
            with threads_for(0):
                review = self._review()
                task, engine, units = self._pose(review)
                standard, settled = solver.finish(task, engine)
            in_play, mean = review.in_play, review.sums.mean.ravel()
            coef = np.zeros(self.n_features_in_)
            coef[in_play] = standard * units
            self._result = coef, float(self.fit_intercept * (mean[-1] - mean[:-1] @ coef[in_play]))
            explained = 1 - task.loss.mean_squared_error(standard)
            doubt = self._doubt(review, explained) if settled else "did not converge; raise alpha."
            if doubt is not None:
                warn(f"OnlineLasso {doubt}", ConvergenceWarning)
        return self._result

    def _doubt(self, review: Review, explained: float) -> str | None:
        """Why features that matter may have been left out of play."""
        n, d = self.n_samples_seen_, self.n_features_in_
        if len(review.in_play) == d:
            return None
        if len(review.in_play) >= self.max_active:
            return f"has filled all max_active={self.max_active} places. Raise max_active."
        # On few rows, many features that matter a little each cannot be told from none.
        if review.searching or (n < 2 * d and explained < 0.25):
            return (
                f"may still be finding features that matter after {n:,} rows. It needs more rows, "
                "in random order. For a table that fits in memory, scikit-learn's Lasso makes "
                "many passes."
            )
        return None

    def _get_state(self) -> dict[str, Any]:
        held, screen = None, self._screen
        if self._held:
            X, y = self._held_rows()
            parts = (X.data, X.indices, X.indptr) if issparse(X) else X
            held = {"X": parts, "y": y}
        return {
            "names": self._names,
            "n_features": self.n_features_in_,
            "n_samples": self.n_samples_seen_,
            "history": self.history_,
            "clock": as_record(self._clock),
            "engine": as_record(self._engine),
            "units": self._units,
            "screen": screen and as_record(screen),
            "held": held,
        }

    def _upgraded(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        if (screen := state["screen"]) is None:
            return state
        sums = {name: sums_from_format_1(screen[name]) for name in ("earlier", "recent")}
        return state | {"screen": screen | sums}

    def _set_state(self, state: dict[str, Any]) -> None:
        self._begin(state["names"], state["n_features"])
        self.n_samples_seen_, self.history_ = state["n_samples"], state["history"]
        self._clock, self._units = Clock(**state["clock"]), state["units"]
        self._engine = from_record(reason1.State, state["engine"])
        if (screen := state["screen"]) is not None:
            sums = {name: SUMS.load(screen[name]) for name in ("earlier", "recent")}
            self._screen = Screen(**screen | sums | {"tallies": Tallies(**screen["tallies"])})
        if (held := state["held"]) is not None:
            X, y = held["X"], held["y"]
            shape = len(y), self.n_features_in_
            self._held = ((csr_array(X, shape=shape) if isinstance(X, tuple) else X, y),)


def _checked_target(y: Any, n: int) -> np.ndarray:
    if y is None:
        raise ValueError("OnlineLasso requires y to be passed, but the target y is None.")
    y = column_or_1d(y, warn=True)
    if len(y) != n:
        raise ValueError(f"X has {n} rows but y has {len(y)}: they must be of one length.")
    column = as_table(y.astype([("y", y.dtype)]))[0]
    refuse_unusable(column, ("y",))
    return column.ravel()
