"""The one path by which rows enter all four graphical models, and by which a solve is asked for."""

import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from inspect import signature
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import Tags

from latentgraph._utils.checks import check_flag, check_number
from latentgraph._utils.notices import NOTICE, Notice, SelectionWarning, warn
from latentgraph._utils.tables import Names, as_table, check_column_limit, column_order
from latentgraph.estimators import evidence, migration
from latentgraph.estimators.estimate import Estimate
from latentgraph.estimators.persistence import Saveable, public_class
from latentgraph.estimators.results import Results
from latentgraph.estimators.streaming import Streaming
from latentgraph.moments import Moments, distributed
from latentgraph.moments.correlation import autocorrelation
from latentgraph.moments.cv_folds import FoldedMoments
from latentgraph.moments.sums import Sums
from latentgraph.problem import CHOICE, Choice, Problem, Solution


class GraphicalModel(Streaming, Saveable, Results):
    """Keeps the moments of the rows, and solves at the first read after new ones."""

    alpha: float | str
    standardize: bool
    penalty_weights: Any
    assume_centered: bool
    halflife: float | None
    time_series: bool
    max_features: int
    verbose: bool

    #: The latest solve, which is a warm start once it is no longer ``_solved`` for all rows.
    _last_choice: Choice | None
    _solved: bool
    #: The parameters as they were when last checked, and when last solved for.
    _checked: tuple[object, ...]
    _solved_with: tuple[object, ...]
    _result: Estimate | None

    #: The words that ``alpha`` may be.
    _alpha_rules: ClassVar[tuple[str, ...]] = ("auto",)
    #: Whether ``_absorb`` works piece by piece, so that a chunk must be checked before it starts.
    _absorbs_in_pieces: ClassVar[bool] = True

    def fit(self, X: Any, y: None = None) -> Self:
        """Forget all earlier rows and learn from ``X``.

        Parameters
        ----------
        X : array, data frame, Moments, Dask collection, or an iterator of tables
            A row for each observation. NaN is a missing value.
        y : ignored
        """
        with self._fresh_start():
            for chunk in X if isinstance(X, Iterator) else [X]:
                self.partial_fit(chunk)
            self._check_not_empty()
            self._estimate()
        return self

    def partial_fit(self, X: Any, y: None = None) -> Self:
        """Take in more rows, in any form but an iterator. If they are refused, nothing changes."""
        if self.__sklearn_is_fitted__():
            # Checking them all costs more than a row does, so it waits until one has changed.
            if not self._unchanged(self._checked):
                self._check_parameters()
                self._checked = _parameters(self)
            self._take(X)
        else:
            self._check_parameters()
            with self._all_or_nothing():
                self._moments = self._new_moments()
                self._take(X)
        return self

    @property
    def n_samples_seen_(self) -> int:
        """The number of rows taken in."""
        self._check_started()
        return self._moments.n_samples

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    # What a subclass may change.

    def _check_parameters(self) -> None:
        check_number("alpha", self.alpha, at_least=0, also=self._alpha_rules)
        check_number("halflife", self.halflife, above=0, also=(None,))
        check_number("max_features", self.max_features, at_least=1, whole=True)
        check_flag("standardize", self.standardize)
        check_flag("assume_centered", self.assume_centered)
        check_flag("time_series", self.time_series)

    def _check_width(self, p: int) -> None:
        check_column_limit(p, self.max_features)

    def _check_evidence(self) -> None:
        n = self._moments.n_samples
        if n < 2:
            raise NotFittedError(f"Too few rows: a graph needs at least 2, but got {n} sample.")

    def _new_moments(self) -> Moments:
        return (FoldedMoments if self.alpha == "cv" else Moments)(halflife=self.halflife)

    def _start(self) -> None:
        """Set up, once the columns are known and before the first rows are absorbed."""

    def _absorb(self, rows: np.ndarray) -> None:
        self._moments._add(rows)

    def _absorb_moments(self, moments: Moments) -> None:
        self._moments = self._moments + moments

    @abstractmethod
    def _solve(self, problem: Problem) -> Choice:
        """Solve, choosing what the parameters leave open."""

    @abstractmethod
    def _advice(self) -> str:
        """What to do about a solve that did not converge."""

    def _get_state(self) -> dict[str, Any]:
        choice = self._last_choice
        state = {
            "moments": self._moments._get_state(),
            "choice": CHOICE.dump(choice),
            "notices": [NOTICE.dump(notice) for notice in (choice.notices if choice else ())],
        }
        # After set_params, the saved solution is no longer that of the saved parameters.
        return state | {"solved": self._solved and self._unchanged(self._solved_with)}

    def _set_state(self, state: dict[str, Any]) -> None:
        self._moments = FoldedMoments() if len(state["moments"]["parts"]) > 1 else Moments()
        self._moments._set_state(state["moments"])
        self._name_columns(self._moments.names, self._moments._width)
        if (choice := state["choice"]) is not None:
            notices = (Notice(**notice, category=SelectionWarning) for notice in state["notices"])
            self._last_choice = replace(CHOICE.load(choice), notices=tuple(notices))
        self._solved = state["solved"]

    def _upgraded(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return migration.from_format_1(state)

    # The way in.

    def _unchanged(self, since: tuple[object, ...]) -> bool:
        return all(map(operator.is_, _parameters(self), since))

    def _take(self, X: Any) -> None:
        if self.halflife != self._moments.halflife:
            raise ValueError("halflife cannot change in the middle of a stream; call fit.")
        if distributed.is_dask(X):
            X = distributed.collect(
                X, self._new_moments(), self._moments.n_samples, self._check_width
            )
        if isinstance(X, Moments):
            self._take_moments(X)
        else:
            self._take_rows(*as_table(X))

    def _take_rows(self, rows: np.ndarray, names: Names | None) -> None:
        if self._moments._width:
            rows = self._moments._aligned(rows, names, type(self).__name__)
        elif len(rows):
            self._begin(names, rows.shape[1])
            self._moments._names, self._moments._width = names, rows.shape[1]
            if _looks_like_covariance(rows):
                warn(
                    "This table is square and symmetric, so it looks like a covariance matrix, "
                    "but it is read as rows of data. For a covariance matrix, pass "
                    "Moments.from_covariance(cov, n_samples)."
                )
        if len(rows):
            if self._absorbs_in_pieces:
                self._moments._check_range(rows)
            self._absorb(rows)
            self._solved, self._result = False, None

    def _take_moments(self, moments: Moments) -> None:
        if not moments.n_samples:
            return
        own = self._moments
        if moments.halflife != self.halflife:
            raise ValueError(
                f"These moments have halflife={moments.halflife}, but the model has "
                f"halflife={self.halflife}. The two must agree."
            )
        if self.alpha == "cv" and not isinstance(moments, FoldedMoments):
            raise ValueError('alpha="cv" needs rows to hold out, which Moments no longer have.')
        if own._width:
            column_order(moments.names, moments._width, own.names, own._width, type(self).__name__)
        else:
            self._begin(moments.names, moments._width)
        self._absorb_moments(moments)
        self._solved, self._result = False, None

    def _begin(self, names: Names | None, p: int) -> None:
        self._check_width(p)
        evidence.checked_weights(self.penalty_weights, names, p)
        self._name_columns(names, p)
        self._start()

    def _name_columns(self, names: Names | None, p: int) -> None:
        super()._name_columns(names, p)
        self._checked = self._solved_with = _parameters(self)
        self._last_choice = None
        self._solved = False
        self._result = None
        self._warned: frozenset[object] = frozenset()

    # The way out.

    def _problem(self, sums: Sums | None = None) -> Problem:
        """The problem that all rows so far pose, or that a part of them does."""
        moments = self._moments
        return evidence.pose(
            moments._sums if sums is None else sums,
            weights=evidence.checked_weights(self.penalty_weights, moments.names, moments._width),
            standardize=self.standardize,
            assume_centered=self.assume_centered,
            lag_one=autocorrelation(moments._sums) if self.time_series else None,
        )

    def _estimate(self) -> Estimate:
        self._check_started()
        if self._result is not None:
            return self._result
        self._check_parameters()
        self._check_evidence()
        problem, sums = self._problem(), self._moments._sums
        if not self._solved or self._last_choice is None:
            evidence.check_solvable(problem, self.alpha, self.variables_)
            self._last_choice, self._solved = self._solve(problem), True
            self._solved_with = _parameters(self)
        choice = self._last_choice
        about_data = evidence.data_notices(
            sums,
            self.variables_,
            assume_centered=self.assume_centered,
            time_series=self.time_series,
        )
        notices = [*about_data, *choice.notices]
        if not choice.solution.converged:
            notices.append(self._unconverged(choice.solution))
        self._result = Estimate(
            problem,
            choice,
            location=np.nan_to_num(self._moments.mean) * (not self.assume_centered),
            scale=evidence.scales(sums, assume_centered=self.assume_centered),
            notices=tuple(notices),
        )
        # A stream that is read again and again hears each thing once, but every failure.
        fresh = [notice for notice in notices if notice.subject not in self._warned]
        self._warned |= {n.subject for n in fresh if n.category is not ConvergenceWarning}
        for notice in fresh:
            warn(notice)
        return self._result

    def _unconverged(self, solution: Solution) -> Notice:
        return Notice(
            "not_converged",
            f"{type(self).__name__} did not converge: after {solution.n_iter} iterations the "
            f"duality gap is {solution.dual_gap:.3g}. The result is positive definite, but may be "
            f"that far from the optimum. {self._advice()}",
            category=ConvergenceWarning,
        )


def _parameters(model: Any) -> tuple[object, ...]:
    return _parameter_getter(model.__class__)(model)


@cache
def _parameter_getter(kind: Any) -> Callable[[object], tuple[object, ...]]:
    return operator.attrgetter(*signature(public_class(kind)).parameters)


def _looks_like_covariance(rows: np.ndarray) -> bool:
    if not 1 < len(rows) == rows.shape[1] or not np.allclose(rows[0], rows[:, 0], atol=0):
        return False
    return np.allclose(rows, rows.T, atol=0)
