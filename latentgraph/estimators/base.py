"""What the four graphical models share: a pipeline for the rows, and a solve when it is needed."""

import operator
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from inspect import signature
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import Tags

from latentgraph._utils.checks import check_flag, check_number
from latentgraph._utils.linalg import THREADED_SIZE
from latentgraph._utils.memory import require_memory
from latentgraph._utils.notices import NOTICE, Notice, SelectionWarning, warn
from latentgraph._utils.tables import Names, check_column_limit
from latentgraph._utils.threads import second_thread
from latentgraph.diagnostics.finding import Diagnosis
from latentgraph.diagnostics.record import Findings
from latentgraph.diagnostics.redundancy import too_few_rows
from latentgraph.estimators import migration, posing
from latentgraph.estimators.anomalies import Anomalies
from latentgraph.estimators.estimate import Estimate
from latentgraph.estimators.persistence import Saveable, public_class
from latentgraph.estimators.streaming import Streaming
from latentgraph.moments import Moments
from latentgraph.moments.sums import Sums
from latentgraph.monitoring.calibration import CALIBRATION
from latentgraph.preprocessing import settings, sources
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.distributed import Partitions
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.settings import Settings
from latentgraph.problem import CHOICE, Choice, Problem, Solution

#: Up to this many variables, a solve is too brief to run the diagnostics in a thread beside it.
_BRIEF_SIZE = 200
_COVARIANCE_AS_ROWS = Notice(
    "covariance_as_rows",
    "This table is square and symmetric, so it looks like a covariance matrix, but it is read as "
    "rows of data. For a covariance matrix, pass Moments.from_covariance(cov, n_samples) "
    "(--covariance N).",
)


class GraphicalModel(Streaming, Saveable, Anomalies):
    """Hands rows to its pipeline, and solves when a result is first asked for after new rows."""

    alpha: float | str
    standardize: bool
    penalty_weights: Any
    sources: Any
    assume_centered: bool
    halflife: float | str | None
    time_series: bool
    max_features: int
    verbose: bool

    #: The latest solve, and whether it covers all rows. If it does not, it is a warm start.
    _last_choice: Choice | None
    _solved: bool
    #: The parameters as they were when last checked, and when last solved for.
    _checked: tuple[object, ...]
    _solved_with: tuple[object, ...]
    #: The results for all rows so far, cached until there are new rows.
    _result: Estimate | None
    _findings: Findings

    #: The words that ``alpha`` may be.
    _alpha_rules: ClassVar[tuple[str, ...]] = ("auto",)

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Forget all earlier rows and learn from ``X``.

        Parameters
        ----------
        X : array, data frame, Moments, Dask collection, or an iterator of tables
            A row for each observation; pandas, polars and Arrow all work. NaN is a missing value.
        y : None, default=None
            Ignored. It is there for scikit-learn's interface.
        sample_weight : array of shape (n_rows,), default=None
            A non-negative weight for each row, of which only the ratios matter. For an iterator,
            the weights run through all its tables.

        Returns
        -------
        self
            The fitted model.

        Raises
        ------
        ValueError
            If a parameter or the table is not usable. The model then stays as it was.
        """
        with self._fresh_start():
            sources.ask_for_dates(X, self._preprocessing)
            for chunk, weights in sources.weighted_tables(X, sample_weight):
                self.partial_fit(chunk, sample_weight=weights)
            self._check_not_empty()
            self._estimate()
        return self

    def partial_fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Learn from more rows. The results are brought up to date when one is next asked for.

        Parameters
        ----------
        X : array, data frame, Moments or Dask collection
            A row for each observation. Named columns are matched by name, in any order.
        y : None, default=None
            Ignored. It is there for scikit-learn's interface.
        sample_weight : array of shape (n_rows,), default=None
            A non-negative weight for each row, on the same scale as in earlier calls.

        Returns
        -------
        self
            The model, with these rows.

        Raises
        ------
        ValueError
            If a parameter or the table is not usable. The model then stays as it was.
        """
        if type(X) is not np.ndarray:
            X = sources.as_source(X, sample_weight)
        if self.__sklearn_is_fitted__():
            # Checking the parameters costs more than a row does, so it waits until one changes.
            if not self._unchanged(self._checked):
                self._check_changes()
            self._take(X, sample_weight)
            return self
        self._check_parameters()
        if (columns := sources.columns_of(X)) is not None:
            with self._all_or_nothing():
                self._begin(Pipeline.begin(self._preprocessing, columns, folds=self.alpha == "cv"))
                self._take(X, sample_weight)
            if not self._pipeline.n_samples and not self._pipeline.steps.n_read:
                self._forget()
        return self

    def diagnose(self) -> Diagnosis:
        """Find what is wrong with the rows so far, beyond what this model's settings mend.

        The checks are those of :func:`latentgraph.diagnose`. They need no solve.

        Returns
        -------
        Diagnosis
            Its ``notices`` name each fault, and its ``settings`` are the parameters that mend them.
        """
        adjusted = self._checked_statistics()
        return self._diagnosis(adjusted, adjusted.typical_count(adjusted.counts()))

    def changes(self) -> pd.DataFrame:
        """The sudden changes that ``halflife="auto"`` has found, up to the last 1,000.

        A change of level, of the edges or of the factors is found 100 rows or more after it. A
        drift is followed, but not listed. This needs no solve.

        Returns
        -------
        pandas.DataFrame
            A line for each change, numbered from the stream's first. ``row`` is the first row after
            it, counting all rows given from 0. ``time`` is that row's date, or NaT unless the
            tables are indexed by dates. ``variables`` holds up to five whose edges or level changed
            most, in order.

        Raises
        ------
        ValueError
            If the rows were not taken in with ``halflife="auto"``.
        """
        self._check_started()
        if (forgetting := self._pipeline.forgetting) is None:
            raise ValueError('Only a model that is fitted with halflife="auto" looks for changes.')
        found, names = forgetting.changes, self.variables_
        milliseconds = np.rint(np.array([change.time for change in found]) * 86_400_000)
        columns = {
            "row": np.array([change.row for change in found], int),
            "time": pd.to_datetime(milliseconds, unit="ms"),
            "variables": np.fromiter((tuple(names[j] for j in c.variables) for c in found), object),
        }
        return pd.DataFrame(columns, index=np.array([change.serial for change in found], int))

    @property
    def n_samples_seen_(self) -> int:
        """The number of rows taken in. Differencing loses the first row of each segment.

        Returns
        -------
        int
            Rows of zero weight and forgotten rows count too.
        """
        self._check_started()
        return self._pipeline.n_samples

    @property
    def variables_(self) -> Names:
        """The graph's nodes: the columns' names, or their positions if they have none.

        Returns
        -------
        tuple
            In the order of the matrices' rows. Covariates and segments are left out.
        """
        self._check_started()
        return self._pipeline.columns.variables

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if self.__sklearn_is_fitted__():  # like a checkpoint, a pickle holds no sample of the rows
            state["_findings"] = self._findings_to_save().without_sample(self.time_series)
            state["_loaded_calibration"] = self._calibration_to_save()
            state["_pipeline"] = self._pipeline.without_sample()
            state |= {"_cached_detector": None, "_has_calibrated": False}
        return state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    # Subclasses may override or extend the methods below.

    def _check_parameters(self) -> None:
        """Raise a ValueError that names the first bad parameter."""
        check_number("alpha", self.alpha, at_least=0, also=self._alpha_rules)
        check_number("max_features", self.max_features, at_least=1, whole=True)
        check_flag("standardize", self.standardize)
        check_flag("assume_centered", self.assume_centered)
        check_flag("time_series", self.time_series)
        if self._preprocessing.copula and self.assume_centered:
            raise ValueError("assume_centered has no meaning with copula=True, which uses ranks.")

    def _check_width(self, p: int) -> None:
        """Raise a ValueError if the parameters do not suit p variables."""
        check_column_limit(p, self.max_features)

    @abstractmethod
    def _least_arrays(self) -> float:
        """A lower bound on how many p x p arrays a fit to complete rows holds at once."""

    def _check_enough_rows(self) -> None:
        """Raise an error if there are too few rows for a result."""
        if (n := self._pipeline.n_samples) < 2:
            raise NotFittedError(f"Too few rows: a graph needs at least 2, but got {n} sample.")
        posing.check_regressors(self._adjusted())

    def _start(self) -> None:
        """Set up, once the columns are known and before the first rows are absorbed."""

    def _absorb(self, X: Any, sample_weight: Any) -> None:
        """Take in a table. If it is refused, nothing changes."""
        self._pipeline.take(X, sample_weight, type(self).__name__)

    def _take_summed(self, source: Moments | Partitions) -> None:
        """Take in rows that have been summed already, or that a cluster will sum."""
        self._pipeline = sources.extended(self._pipeline, source, None, type(self).__name__)

    @abstractmethod
    def _solve(self, problem: Problem) -> Choice:
        """Solve, choosing what the parameters leave open."""

    @abstractmethod
    def _convergence_advice(self) -> str:
        """The sentence that tells the user what to do about a solve that did not converge."""

    def _get_state(self) -> dict[str, Any]:
        choice = self._last_choice
        return {
            "pipeline": self._pipeline.state(),
            "findings": self._findings_to_save().state(),
            "calibration": CALIBRATION.dump(self._calibration_to_save()),
            "choice": CHOICE.dump(choice),
            "notices": [NOTICE.dump(notice) for notice in (choice.notices if choice else ())],
            # After set_params, the saved solution is no longer that of the saved parameters.
            "solved": self._solved and self._unchanged(self._solved_with),
        }

    def _set_state(self, state: dict[str, Any]) -> None:
        self._adopt(Pipeline.restored(state["pipeline"]))
        self._findings = Findings.restored(state["findings"], self.time_series)
        self._loaded_calibration = state["calibration"] and CALIBRATION.load(state["calibration"])
        self._checked = ()  # the parameters may have changed since the rows were taken in
        if (choice := state["choice"]) is not None:
            notices = (Notice(**notice, category=SelectionWarning) for notice in state["notices"])
            self._last_choice = replace(CHOICE.load(choice), notices=tuple(notices))
        self._solved = state["solved"]

    def _upgraded(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        return migration.from_format_1(state) if version == 1 else state

    # Taking rows in.

    @property
    def _preprocessing(self) -> Settings:
        """The current parameters that decide how rows are preprocessed."""
        return Settings.checked({name: getattr(self, name) for name in settings.NAMES})

    def _unchanged(self, since: tuple[object, ...]) -> bool:
        """Whether the parameters are those in ``since``. Arrays are compared by identity."""
        now = _parameters(self)
        # Unpickling makes new objects of numbers, so those are compared by value too.
        return bool(since) and (
            all(map(operator.is_, now, since))
            or all(
                a is b or (type(a) is type(b) and type(a) in (int, float) and a == b)
                for a, b in zip(now, since, strict=True)
            )
        )

    def _check_changes(self) -> None:
        """Check parameters that were set in mid-stream, when the preprocessing must stay fixed."""
        self._check_parameters()
        if changed := self._pipeline.settings.changed(self._preprocessing):
            raise ValueError(f"{changed[0]} cannot change in the middle of a stream; call fit.")
        self._pipeline.keep_autocovariances(self.time_series)
        self._checked = _parameters(self)

    def _take(self, source: Any, sample_weight: Any) -> None:
        """Take in a source of any kind, and mark the results as outdated."""
        before = self._pipeline.n_samples
        if isinstance(source, (Moments, Partitions)):
            if self.alpha == "cv" and type(source) is Moments and source.n_samples:
                raise ValueError('alpha="cv" needs rows to hold out, which Moments no longer have.')
            self._take_summed(source)
            self._pipeline.keep_autocovariances(self.time_series)
        else:
            self._absorb(source, sample_weight)
            if not before and _looks_like_covariance(self._pipeline):
                warn(_COVARIANCE_AS_ROWS)
        if self._pipeline.n_samples > before:
            self._solved, self._result, self._cached_detector = False, None, None

    def _begin(self, pipeline: Pipeline) -> None:
        """Start a new stream with an empty pipeline, unless its columns are too many."""
        p = len(pipeline.columns.variables)
        check_column_limit(p * (pipeline.settings.lags + 1), self.max_features)
        self._check_width(p)
        require_memory(max(self._least_arrays(), pipeline.settings.least_arrays), p)
        self._adopt(pipeline)
        self._checked_weights()
        self._checked_sources()
        self._start()

    def _adopt(self, pipeline: Pipeline) -> None:
        """Make this the model's pipeline, and drop all results."""
        pipeline.keep_autocovariances(self.time_series)
        self._pipeline, self._findings = pipeline, Findings()
        self._name_columns(pipeline.columns.names, pipeline.columns.width)
        self._checked = self._solved_with = _parameters(self)
        self._last_choice = None
        self._loaded_calibration = self._cached_detector = None
        self._solved = self._has_calibrated = False
        self._result = None
        self._warned: frozenset[object] = frozenset()

    # Giving results.

    @property
    def _moments(self) -> Moments:
        """The moments of the preprocessed variables and of any regressors."""
        return self._pipeline.summary.moments

    @property
    def _variable_names(self) -> Names | None:
        """The variables' names, or None if the columns have none."""
        return self._pipeline.columns.names and self._pipeline.columns.variables

    def _checked_weights(self) -> np.ndarray | None:
        """``penalty_weights`` as a validated array in the variables' order, if given."""
        p = len(self._pipeline.columns.variables)
        return posing.checked_penalty_weights(self.penalty_weights, self._variable_names, p)

    def _checked_sources(self) -> np.ndarray | None:
        return posing.checked_sources(self.sources, self._pipeline.columns)

    def _adjusted(self, sums: Sums | None = None) -> Adjusted:
        """The adjusted statistics of all rows so far, or of the folds whose ``sums`` are given."""
        centered, time_series = self.assume_centered, self.time_series
        self._pipeline.keep_autocovariances(time_series)  # set_params may have changed it
        return self._pipeline.adjusted(sums, assume_centered=centered, time_series=time_series)

    def _checked_statistics(self) -> Adjusted:
        self._check_started()
        self._check_enough_rows()
        return self._adjusted()

    def _problem(self, adjusted: Adjusted | None = None) -> Problem:
        """The solvers' input, from these statistics or by default from those of all rows."""
        return posing.pose_problem(
            adjusted or self._adjusted(),
            weights=self._checked_weights(),
            sources=self._checked_sources(),
            standardize=self.standardize,
        )

    def _diagnosis(self, adjusted: Adjusted, n_effective: float) -> Diagnosis:
        """Bring the findings about the data up to date, and add any about too few rows."""
        self._findings = self._findings.renewed(self._pipeline, adjusted)
        return Diagnosis((*self._findings.current, *too_few_rows(n_effective, adjusted.p)))

    def _findings_to_save(self) -> Findings:
        """The findings for all rows, since the sample that they come from is not saved."""
        if self._pipeline.n_samples < 2 or not self._moments._sums.n_effective:
            return self._findings
        return self._findings.renewed(self._pipeline, self._adjusted())

    def _estimate(self) -> Estimate:
        """The results for all rows so far. If they are outdated, solve and warn of any notices."""
        self._check_started()
        if self._result is not None:
            return self._result
        self._check_parameters()
        self._check_enough_rows()
        adjusted = self._adjusted()
        problem = self._problem(adjusted)
        # A solve of middling size leaves a core free for the diagnostics. A larger one needs both.
        with second_thread(_BRIEF_SIZE < adjusted.p < THREADED_SIZE) as start:
            diagnosis = start(partial(self._diagnosis, adjusted, problem.n_samples))
            if not self._solved or self._last_choice is None:
                posing.check_solvable(problem, self.alpha, self.variables_)
                self._last_choice, self._solved = self._solve(problem), True
                self._solved_with = _parameters(self)
        choice = self._last_choice
        notices = [] if choice.solution.converged else [self._unconverged(choice.solution)]
        notices += posing.data_notices(adjusted, self.variables_)
        notices += [*diagnosis().notices, *choice.notices]
        self._result = Estimate(problem, choice, adjusted, tuple(notices))
        # On a stream, each notice is given only once, but every failure to converge is given.
        fresh = [notice for notice in notices if notice.subject not in self._warned]
        self._warned |= {n.subject for n in fresh if n.category is not ConvergenceWarning}
        for notice in fresh:
            warn(notice)
        return self._result

    def _unconverged(self, solution: Solution) -> Notice:
        """The notice that the solver did not converge."""
        return Notice(
            "not_converged",
            f"{type(self).__name__} did not converge: after {solution.n_iter} iterations the "
            f"duality gap is {solution.dual_gap:.3g}. The result is positive definite, but may be "
            f"that far from the optimum. {self._convergence_advice()}",
            category=ConvergenceWarning,
        )


def _parameters(model: Any) -> tuple[object, ...]:
    """The values of the model's parameters. This is much quicker than ``get_params``."""
    return _parameter_getter(model.__class__)(model)


@cache
def _parameter_getter(kind: Any) -> Callable[[object], tuple[object, ...]]:
    return operator.attrgetter(*signature(public_class(kind)).parameters)


def _looks_like_covariance(pipeline: Pipeline) -> bool:
    """Whether the rows so far form a symmetric matrix."""
    if not 1 < pipeline.n_samples == pipeline.columns.width or pipeline.steps.steps:
        return False
    if (sample := pipeline.rows.chunk) is None:
        return False
    square = sample.values[:, sample.numbers]  # the sample may hold only some of the rows
    return np.allclose(square, square.T, atol=0)
