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
from latentgraph.decomposition.solver import PROGRESS, Progress, Split, Task
from latentgraph.estimators.persistence import Saveable
from latentgraph.estimators.streaming import Streaming
from latentgraph.moments import Moments
from latentgraph.moments.accumulator import moments_from_format_1
from latentgraph.moments.correlation import correlation, deviations, pair_rows
from latentgraph.solvers.reason.epochs import CLOCK, Clock, Schedule

#: Each epoch doubles the data, which halves the noise's variance as it does the squared radius.
_MATRICES, _ROWS = (Schedule(first_length=length, steps=1, growth=2) for length in (1, 256))


class OnlineDecomposition(Streaming, Saveable):
    """Splits the mean of a stream of noisy matrices into ``sparse_ + low_rank_``, by REASON 2.

    The matrices may be rectangular. A single one makes this robust PCA. The rank, the noise and
    both penalties are found from the data. :meth:`fit_rows` instead splits the covariance of
    ordinary rows into a diagonal and a low-rank part.

    Parameters
    ----------
    rank : "auto" or int
        Of the low-rank part. ``"auto"`` looks up to half the shorter side.
    max_features : int
        For rows: refuse wider tables, since memory grows with the square of the width.

    Attributes
    ----------
    sparse_, low_rank_ : ndarray
        Neither is shrunk.
    rank_ : int
    n_samples_seen_ : int
        The matrices, or the rows, taken in.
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
        """Forget all earlier data and learn from one matrix, or a stack (n, rows, columns)."""
        with self._fresh_start():
            self.partial_fit(X)._check_not_empty()
            self._split()
        return self

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Take in one more matrix, or a stack. If any is refused, nothing changes."""
        stack, names = self._matrices(X)
        self._checked_rank(stack.shape[1:])
        if stack.size and not self.__sklearn_is_fitted__():
            self._begin(MatrixMean(stack.shape[1:]), names, stack.shape[2])
        self._absorb(stack)
        return self

    def fit_rows(self, X: Any) -> Self:
        """Forget all earlier data, and split the covariance of these rows.

        This is the model ``y = A h + n``: ``sparse_`` is diagonal, with the variances of n, and
        ``low_rank_`` is the covariance of ``A h``. NaN is a missing value.
        """
        with self._fresh_start():
            self.partial_fit_rows(X)._check_not_empty()
            self._split()
        return self

    def partial_fit_rows(self, X: Any) -> Self:
        """Take in more rows for :meth:`fit_rows`'s model. If they are refused, nothing changes."""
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
            rows = self._in_order(rows, names)
            refuse_unusable(rows, self._names, gaps=True)
        self._absorb(rows)
        return self

    @property
    def sparse_(self) -> np.ndarray:
        return self._split().sparse

    @property
    def low_rank_(self) -> np.ndarray:
        return self._split().low_rank

    @property
    def rank_(self) -> int:
        return self._split().rank

    @property
    def n_samples_seen_(self) -> int:
        self._check_started()
        return self._data.n_samples

    def _matrices(self, X: Any) -> tuple[np.ndarray, Names | None]:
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
            stack, names = self._in_order(stack, names), self._names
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

    def _in_order(self, values: np.ndarray, names: Names | None) -> np.ndarray:
        width, owner = values.shape[-1], type(self).__name__
        order = column_order(names, width, self._names, self.n_features_in_, owner)
        return values if order is None else values[..., order]

    def _checked_rank(self, shape: tuple[int, ...]) -> int | None:
        check_number("rank", self.rank, at_least=0, whole=True, also=("auto",))
        if not isinstance(self.rank, str) and self.rank > min(shape):
            raise ValueError(
                f"rank={self.rank} is more than a matrix of shape {shape} can have: the largest "
                f"possible rank is {min(shape)}."
            )
        return None if isinstance(self.rank, str) else int(self.rank)

    def _begin(self, data: MatrixMean | Moments, names: Names | None, p: int) -> None:
        self._name_columns(names, p)
        self._data, self._clock = data, Clock()
        self._progress: Progress | None = None
        self._result: Split | None = None
        self.history_: list[dict[str, float]] = []

    def _absorb(self, observations: np.ndarray) -> None:
        while observations.size:
            schedule = _ROWS if isinstance(self._data, Moments) else _MATRICES
            count = self._clock.due(schedule) - self._data.n_samples
            self._data.update(observations[:count])
            observations, self._result = observations[count:], None
            if self._data.n_samples == self._clock.due(schedule):
                task = self._task()[0]
                with threads_for(min(task.observed.shape)):
                    self._progress = now = self._next_epoch(task)
                place = {"epoch": self._clock.epoch, "n_samples": self._data.n_samples}
                sizes = {"radius": now.engine.sparse_ball.radius, "mu": now.mu, "noise": now.noise}
                self.history_.append(place | sizes | {"rank": now.rank})
                self._clock = self._clock.tick(schedule)

    def _next_epoch(self, task: Task) -> Progress:
        return solver.run_epoch(task, self._progress or solver.start(task))

    def _task(self) -> tuple[Task, np.ndarray | None]:
        """The matrix to split, and for a covariance the scale that was taken out of it."""
        data = self._data
        if isinstance(data, MatrixMean):
            aspect = data.is_covariance * len(data.mean) / data.n_samples
            return Task(data.mean, data.noise, aspect=aspect), None
        # In units of each column's own noise, the sampling error is even across the matrix.
        matrix = correlation(data._sums)
        n, p = max(float(np.median(pair_rows(data._sums))), 1), len(matrix)
        own = np.ones(p)
        if n > 2 * p and cholesky(matrix - 1e-10 * np.eye(p)) is not None:
            own = np.sqrt(np.minimum(n / (n - p) / inverse(matrix).diagonal(), 1))
        task = Task(matrix / np.outer(own, own), n**-0.5, covariance=True, aspect=p / n)
        return task, own * deviations(data._sums)

    def _split(self) -> Split:
        """The split of all data so far. The stream's own state is left as it is."""
        self._check_started()
        if self._result is None:
            task, scale = self._task()
            rank = self._checked_rank(task.observed.shape)
            with threads_for(min(task.observed.shape)):
                current = self._progress is not None and self._clock.start == self._data.n_samples
                progress = self._progress if current and self._progress else self._next_epoch(task)
                split, explained = solver.finish(task, progress, rank)
            self._result = split if scale is None else _rescaled(split, np.outer(scale, scale))
            if not explained:
                text = (
                    f"No sparse and low-rank parts explain this matrix: at rank {split.rank}, "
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


def _rescaled(split: Split, units: np.ndarray) -> Split:
    low_rank = (split.low_rank + split.low_rank.T) / 2
    return replace(split, sparse=split.sparse * units, low_rank=low_rank * units)
