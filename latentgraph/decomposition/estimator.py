"""Sparse plus low-rank decomposition of a stream of noisy matrices."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from latentgraph._utils.checks import check_number
from latentgraph._utils.linalg import cholesky, inverse, threads_for
from latentgraph._utils.notices import Notice, warn
from latentgraph._utils.schema import Record
from latentgraph._utils.tables import (
    MAX_FEATURES,
    Names,
    as_table,
    check_column_limit,
    column_order,
    refuse_unusable,
)
from latentgraph.decomposition import solver
from latentgraph.decomposition.matrix_mean import MATRIX_MEAN, MatrixMean
from latentgraph.decomposition.solver import PROGRESS, Parts, Problem, Progress
from latentgraph.estimators.persistence import Saveable
from latentgraph.estimators.streaming import Streaming
from latentgraph.moments import Moments
from latentgraph.moments.accumulator import moments_from_format_1
from latentgraph.moments.correlation import correlation, deviations, pair_rows
from latentgraph.solvers.reason.epochs import CLOCK, Clock, Schedule

#: Each epoch doubles the data, which halves the noise's variance as it does the squared radius.
_MATRIX_SCHEDULE = Schedule(first_length=1, steps=1, growth=2)
_ROW_SCHEDULE = Schedule(first_length=256, steps=1, growth=2)


class OnlineDecomposition(Streaming, Saveable):
    """Splits the mean of a stream of noisy matrices into ``sparse_ + low_rank_``, by REASON 2.

    The matrices may be rectangular. A single one makes this robust PCA. The rank, the noise and
    both penalties are found from the data. :meth:`fit_rows` instead splits the covariance of
    ordinary rows into a diagonal and a low-rank part.

    Parameters
    ----------
    rank : "auto" or int, default="auto"
        The rank of the low-rank part; a higher one leaves less to the sparse part and the noise.
        ``"auto"`` selects it, up to half the shorter side.
    max_features : int, default=20000
        Refuse a table of rows with more columns than this. Raise it with care, since memory grows
        with the square of the number of columns.

    Attributes
    ----------
    sparse_, low_rank_ : ndarray
        The two parts, neither of which is shrunk.
    rank_ : int
        The rank of the low-rank part.
    n_samples_seen_ : int
        The number of matrices, or of rows, taken in.
    history_ : list of dict
        A record for each epoch: ``epoch``, ``n_samples``, ``radius``, ``mu``, ``noise``, ``rank``.

    References
    ----------
    Sedghi, Anandkumar and Jonckheere (2014), "Multi-step stochastic ADMM in high dimensions".

    Candès, Li, Ma and Wright (2011), "Robust principal component analysis?".

    Examples
    --------
    >>> import latentgraph as lg
    >>> truth = lg.simulate.noisy_matrices((60, 40), rank=3, n_spikes=20, random_state=0)
    >>> model = lg.OnlineDecomposition().fit(truth.sample(100))
    >>> model.rank_, int((model.sparse_ != 0).sum())
    (3, 20)
    """

    def __init__(self, rank: int | str = "auto", *, max_features: int = MAX_FEATURES) -> None:
        self.rank = rank
        self.max_features = max_features

    def fit(self, X: Any, y: None = None) -> Self:
        """Forget all earlier data, and decompose the mean of these matrices.

        Parameters
        ----------
        X : array of shape (rows, columns) or (n, rows, columns)
            One matrix, or a stack of them. All have the same shape.
        y : None, default=None
            Ignored, as scikit-learn's convention has it.

        Returns
        -------
        self : OnlineDecomposition
            The model itself.
        """
        with self._fresh_start():
            self.partial_fit(X)._check_not_empty()
            self._parts()
        return self

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Take in more matrices. If any is refused, nothing changes.

        Parameters
        ----------
        X : array of shape (rows, columns) or (n, rows, columns)
            One matrix, or a stack of them. All have the same shape.
        y : None, default=None
            Ignored, as scikit-learn's convention has it.

        Returns
        -------
        self : OnlineDecomposition
            The model itself.
        """
        stack, names = self._checked_stack(X)
        self._checked_rank(stack.shape[1:])
        if stack.size and not self.__sklearn_is_fitted__():
            self._begin(MatrixMean(stack.shape[1:]), names, stack.shape[2])
        self._absorb(stack)
        return self

    def fit_rows(self, X: Any) -> Self:
        """Forget all earlier data, and decompose the covariance of these rows.

        This is the factor model ``y = A h + n``: ``sparse_`` is diagonal, with the variances of n,
        and ``low_rank_`` is the covariance of ``A h``.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, p)
            A row for each observation. NaN is a missing value.

        Returns
        -------
        self : OnlineDecomposition
            The model itself.
        """
        with self._fresh_start():
            self.partial_fit_rows(X)._check_not_empty()
            self._parts()
        return self

    def partial_fit_rows(self, X: Any) -> Self:
        """Take in more rows for the model of :meth:`fit_rows`.

        If they are refused, nothing changes.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, p)
            A row for each observation. NaN is a missing value.

        Returns
        -------
        self : OnlineDecomposition
            The model itself.
        """
        rows, names = as_table(X)
        self._checked_rank((rows.shape[1],) * 2)
        with self._all_or_nothing():
            if not self.__sklearn_is_fitted__():
                if not len(rows):
                    return self
                check_column_limit(rows.shape[1], self.max_features)
                self._begin(Moments(), names, rows.shape[1])
            if not isinstance(self._data, Moments):
                raise ValueError("This model has been given matrices, so it cannot take rows.")
            rows = self._in_column_order(rows, names)
            refuse_unusable(rows, self._names, gaps=True)
        self._absorb(rows)
        return self

    @property
    def sparse_(self) -> np.ndarray:
        """The sparse part.

        Returns
        -------
        ndarray
            It has the shape of the matrices, and is not shrunk.
        """
        return self._parts().sparse

    @property
    def low_rank_(self) -> np.ndarray:
        """The low-rank part.

        Returns
        -------
        ndarray
            It has the shape of the matrices, and is not shrunk.
        """
        return self._parts().low_rank

    @property
    def rank_(self) -> int:
        """The rank of the low-rank part.

        Returns
        -------
        int
            The rank that was given or found.
        """
        return self._parts().rank

    @property
    def n_samples_seen_(self) -> int:
        """The number of observations taken in.

        Returns
        -------
        int
            It counts matrices, or rows after :meth:`fit_rows`.
        """
        self._check_started()
        return self._data.n_samples

    def _checked_stack(self, X: Any) -> tuple[np.ndarray, Names | None]:
        """Return the input as a stack of finite matrices, with the names of their columns."""
        is_list = isinstance(X, list | tuple) and len(X) > 0 and np.ndim(X[0]) == 2
        if is_list and len({np.shape(matrix) for matrix in X}) > 1:
            raise ValueError("The matrices are not all of one shape.")
        if is_list or getattr(X, "ndim", 2) == 3:
            X = np.asarray(X)
            table, names = as_table(X.reshape(len(X) * X.shape[1], X.shape[2]))
            stack = table.reshape(X.shape)
        else:
            table, names = as_table(X)
            stack = table[None]
        if self.__sklearn_is_fitted__():
            if isinstance(self._data, Moments):
                raise ValueError("This model has been given rows: go on with partial_fit_rows.")
            stack, names = self._in_column_order(stack, names), self._names
            if stack.shape[1:] != self._data.mean.shape:
                raise ValueError(
                    f"This matrix has shape {stack.shape[1:]}, but the earlier ones had "
                    f"{self._data.mean.shape}. To split the covariance of rows, use fit_rows."
                )
        for index, matrix in enumerate(stack):
            try:
                refuse_unusable(matrix, names)
            except ValueError as error:
                raise ValueError(f"In matrix {index}: {error}") from None
        return stack, names

    def _in_column_order(self, values: np.ndarray, names: Names | None) -> np.ndarray:
        """Return the values with their columns in the first table's order, or refuse them."""
        width, owner = values.shape[-1], type(self).__name__
        order = column_order(names, width, self._names, self.n_features_in_, owner)
        return values if order is None else values[..., order]

    def _checked_rank(self, shape: tuple[int, ...]) -> int | None:
        """The given rank, or None for "auto". One too high for this shape is refused."""
        check_number("rank", self.rank, at_least=0, whole=True, also=("auto",))
        if not isinstance(self.rank, str) and self.rank > min(shape):
            raise ValueError(
                f"rank={self.rank} is more than a matrix of shape {shape} can have: the largest "
                f"possible rank is {min(shape)}."
            )
        return None if isinstance(self.rank, str) else int(self.rank)

    def _begin(self, data: MatrixMean | Moments, names: Names | None, p: int) -> None:
        """Start a stream of ``p`` columns, whose running mean or moments are ``data``."""
        self._name_columns(names, p)
        self._data, self._clock = data, Clock()
        self._progress: Progress | None = None
        self._result: Parts | None = None
        self.history_: list[dict[str, float]] = []

    def _absorb(self, observations: np.ndarray) -> None:
        """Add the observations to the running mean, and run each epoch that falls due."""
        while observations.size:
            schedule = _ROW_SCHEDULE if isinstance(self._data, Moments) else _MATRIX_SCHEDULE
            count = self._clock.due(schedule) - self._data.n_samples
            self._data.update(observations[:count])
            observations, self._result = observations[count:], None
            if self._data.n_samples == self._clock.due(schedule):
                problem = self._problem()[0]
                with threads_for(min(problem.observed.shape)):
                    self._progress = now = self._next_epoch(problem)
                place = {"epoch": self._clock.epoch, "n_samples": self._data.n_samples}
                sizes = {"radius": now.engine.sparse_ball.radius, "mu": now.mu, "noise": now.noise}
                self.history_.append(place | sizes | {"rank": now.rank})
                self._clock = self._clock.tick(schedule)

    def _next_epoch(self, problem: Problem) -> Progress:
        """The state after one more epoch. The stream itself is unchanged."""
        return solver.run_epoch(problem, self._progress or solver.start(problem))

    def _problem(self) -> tuple[Problem, np.ndarray | None]:
        """The matrix to decompose, and for a covariance the scale that was divided out of it."""
        data = self._data
        if isinstance(data, MatrixMean):
            aspect = data.is_covariance * len(data.mean) / data.n_samples
            return Problem(data.mean, data.noise, aspect=aspect), None
        # Dividing each column by its residual standard deviation given the others makes the
        # sampling error about equal across the matrix.
        matrix = correlation(data._sums)
        n, p = max(float(np.median(pair_rows(data._sums))), 1), len(matrix)
        unique_sd = np.ones(p)
        if n > 2 * p and cholesky(matrix - 1e-10 * np.eye(p)) is not None:
            unique_sd = np.sqrt(np.minimum(n / (n - p) / inverse(matrix).diagonal(), 1))
        scaled = matrix / np.outer(unique_sd, unique_sd)
        problem = Problem(scaled, n**-0.5, covariance=True, aspect=p / n)
        return problem, unique_sd * deviations(data._sums)

    def _parts(self) -> Parts:
        """Decompose all data so far, without changing the state of the stream."""
        self._check_started()
        if self._result is None:
            problem, scale = self._problem()
            rank = self._checked_rank(problem.observed.shape)
            with threads_for(min(problem.observed.shape)):
                current = self._progress if self._clock.start == self._data.n_samples else None
                progress = current or self._next_epoch(problem)
                parts, explained = solver.finish(problem, progress, rank)
            self._result = parts if scale is None else _rescaled(parts, np.outer(scale, scale))
            if not explained:
                text = (
                    f"No sparse and low-rank parts explain this matrix: at rank {parts.rank}, "
                    "what is left is still more than noise. Give a rank to settle it."
                )
                warn(Notice("unexplained", text, category=ConvergenceWarning))
        return self._result

    def _get_state(self) -> Record:
        data = self._data
        return {
            "names": self._names,
            "from_rows": isinstance(data, Moments),
            "data": data._get_state() if isinstance(data, Moments) else MATRIX_MEAN.dump(data),
            "clock": CLOCK.dump(self._clock),
            "progress": PROGRESS.dump(self._progress),
            "history": self.history_,
        }

    def _set_state(self, state: Record) -> None:
        data: Moments | MatrixMean
        if state["from_rows"]:
            data = Moments()
            data._set_state(state["data"])
        else:
            data = MATRIX_MEAN.restore(MatrixMean((0, 0)), state["data"])
        self._begin(data, state["names"], data.mean.shape[-1])
        self._clock, self.history_ = CLOCK.load(state["clock"]), state["history"]
        self._progress = state["progress"] and PROGRESS.load(state["progress"])

    def _upgraded(self, state: Record, version: int) -> Record:
        if version > 1:
            return state
        data = state["data"]
        if state["from_rows"]:
            return state | {"data": moments_from_format_1(data)}
        return state | {"data": data | {"squares": data["_squares"]}}


def _rescaled(parts: Parts, units: np.ndarray) -> Parts:
    """Multiply the parts of a standardised covariance by ``units``, and make them symmetric."""
    low_rank = (parts.low_rank + parts.low_rank.T) / 2
    return replace(parts, sparse=parts.sparse * units, low_rank=low_rank * units)
