"""A graph for each group of rows, each chosen with the help of the others."""

import copy
import datetime
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import Tags

from latentgraph._utils.checks import check_flag
from latentgraph._utils.notices import Notice, listing, progress, silenced, warn
from latentgraph._utils.schema import Record
from latentgraph._utils.tables import MAX_FEATURES, Names, column_names
from latentgraph.diagnostics.finding import Diagnosis
from latentgraph.diagnostics.groups import for_all, gathered
from latentgraph.estimators.exact import SparseGGM
from latentgraph.estimators.persistence import Saveable
from latentgraph.estimators.streaming import Streaming
from latentgraph.fitted import Comparison
from latentgraph.inference.comparison import compare_all
from latentgraph.inference.edge_tests import fisher_estimates
from latentgraph.inference.sharing import shared_weights
from latentgraph.moments import Moments
from latentgraph.moments.weights import checked_sample_weight
from latentgraph.preprocessing import distributed
from latentgraph.preprocessing.chunk import COLUMNS, Columns
from latentgraph.problem import Problem

#: A group gets a graph from this many rows.
FEWEST_ROWS = 10
#: A column with more labels than this names the rows, not their groups.
_MOST_GROUPS = 1000


class JointGGM(Streaming, Saveable):
    """A sparse graph for each group, borrowing strength as far as the groups prove alike.

    Each group has a :class:`SparseGGM` of its own rows. A pair's high z-score in the other groups
    lowers its threshold, by as much as the groups are found to share. The edges' values
    are each group's own.

    Parameters
    ----------
    ordered : bool
        Tie each group to its two neighbours only, as for windows of time. Numbers, dates and
        pandas categories are in their own order, and text in that of its first appearance.
    robust, copula, missing, missing_values, prepare, covariates, trend, period, lags, segments
        As for :class:`SparseGGM`. Each group's rows are a stream of their own.
    penalty_weights, assume_centered, halflife, time_series, tol, max_iter, max_features, verbose
        As for :class:`SparseGGM`.

    Attributes
    ----------
    models_ : dict of SparseGGM
        By group. Each has all the results of a model fitted alone.

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(2000)
    >>> joint = lg.JointGGM().fit(rows, ["north", "south"] * 1000)
    >>> sorted(map(sorted, joint.models_["south"].to_networkx().edges))
    [[0, 1], [1, 2], [2, 3]]
    """

    method = "exact"

    _columns: Columns
    #: Each group's rows, in a model that is never solved, and its place in the groups' order.
    _groups: dict[Hashable, SparseGGM]
    _places: dict[Hashable, float]
    _result: tuple[dict[Hashable, SparseGGM], list[Notice]] | None

    def __init__(
        self,
        *,
        ordered: bool = False,
        penalty_weights: Any = None,
        assume_centered: bool = False,
        halflife: float | None = None,
        time_series: bool = False,
        robust: bool = False,
        copula: bool = False,
        missing: str = "pairwise",
        missing_values: Any = None,
        prepare: str | None = None,
        covariates: Any = None,
        trend: bool = False,
        period: Any = None,
        lags: int = 0,
        segments: Any = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        max_features: int = MAX_FEATURES,
        verbose: bool = False,
    ) -> None:
        self.ordered = ordered
        self.penalty_weights = penalty_weights
        self.assume_centered = assume_centered
        self.halflife = halflife
        self.time_series = time_series
        self.robust = robust
        self.copula = copula
        self.missing = missing
        self.missing_values = missing_values
        self.prepare = prepare
        self.covariates = covariates
        self.trend = trend
        self.period = period
        self.lags = lags
        self.segments = segments
        self.tol = tol
        self.max_iter = max_iter
        self.max_features = max_features
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Forget all earlier rows and learn from ``X``.

        Parameters
        ----------
        X : array or data frame
        y : array of shape (n_rows,), or one label for all rows
            Each row's group. A label that is neither text nor a number is known by its text.
        sample_weight : array of shape (n_rows,), optional
        """
        with self._fresh_start():
            self.partial_fit(X, y, sample_weight)
            self._check_not_empty()
            self._solved()
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take in more rows, of old groups or new. If any are refused, nothing changes."""
        check_flag("ordered", self.ordered)
        self._new_group()._check_parameters()
        if self.__sklearn_is_fitted__():  # or a new group could have other settings than the old
            self._twin(next(iter(self._groups)))._check_changes()
        parts = _split(X, y, sample_weight)
        with self._all_or_nothing():
            for label, place, rows, weights in parts:
                if not self.__sklearn_is_fitted__():
                    self._begin(Columns.of(rows))
                self._take(label, place, rows, weights)
        return self

    @property
    def models_(self) -> dict[Hashable, SparseGGM]:
        """Each group's fitted model, in the groups' order. Later rows do not change these."""
        return dict(self._solved()[0])

    @property
    def notices_(self) -> list[Notice]:
        """The warnings that apply to the current result, each naming its groups."""
        return list(self._solved()[1])

    @property
    def n_samples_seen_(self) -> int:
        """The number of rows taken in, over all groups."""
        self._check_started()
        return sum(model.n_samples_seen_ for model in self._groups.values())

    @property
    def variables_(self) -> Names:
        """The graphs' nodes."""
        self._check_started()
        return next(iter(self._groups.values())).variables_

    def edges(self, threshold: float = 0, fdr: float | None = None) -> pd.DataFrame:
        """Every group's :meth:`SparseGGM.edges` in one table, with ``group`` in front."""
        tables = [
            model.edges(threshold, fdr).assign(group=label) for label, model in self.models_.items()
        ]
        table = pd.concat(tables, ignore_index=True)
        return table[["group", *table.columns[:-1]]]

    def compare(self) -> Comparison:
        """Test which edges differ among the groups, as :func:`compare_graphs` does for two.

        The tests rest on each group's own rows, so borrowing does not hide a difference.
        """
        if len(models := self.models_) < 2:
            raise ValueError(f"A comparison needs two groups, but there is only {listing(models)}.")
        return compare_all(models)

    def diagnose(self) -> Diagnosis:
        """What any group's rows call for, beyond what the settings mend. It needs no solve."""
        self._check_started()
        found = {}
        for label, model in self._large_enough()[0].items():
            with _in_group(label):
                found[f"group {label!r}"] = model.diagnose()
        return for_all(found)

    def score(self, X: Any, y: Any) -> float:
        """The mean log-likelihood of the rows of ``X``, each under its group's model."""
        models, parts = self.models_, _split(X, y, None)
        if unknown := [label for label, *_ in parts if label not in models]:
            raise ValueError(f"There is no graph for {listing(unknown)}, only {listing(models)}.")
        if not parts:
            raise ValueError("There are no rows to score.")
        scores, counts = zip(
            *((models[label].score(rows), len(rows)) for label, _, rows, _ in parts), strict=True
        )
        return float(np.average(scores, weights=counts))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.required = True
        return tags

    # The way in.

    @property
    def _group_parameters(self) -> dict[str, Any]:
        own = ("ordered", "verbose")
        return {name: getattr(self, name) for name in JointGGM().get_params() if name not in own}

    def _new_group(self) -> SparseGGM:
        return SparseGGM(**self._group_parameters)

    def _begin(self, columns: Columns) -> None:
        self._columns, self._groups, self._places, self._result = columns, {}, {}, None
        self._warned: frozenset[object] = frozenset()
        self._name_columns(columns.names, columns.width)

    def _take(self, label: Hashable, place: float | None, rows: Any, weights: Any) -> None:
        if label in self._groups:
            model = self._twin(label)
        elif len(self._groups) == _MOST_GROUPS:
            raise ValueError(
                f"There are more than {_MOST_GROUPS:,} groups. Are the labels identifiers, or "
                "measurements?"
            )
        elif str(label) in map(str, self._groups):
            raise ValueError(f"The label {label} comes both as text and as a number. Use one type.")
        else:
            model = self._new_group()
            # All groups have the first one's columns, in its order.
            rows = self._in_order(rows)
        with _in_group(label):
            model.partial_fit(rows, sample_weight=weights)
        self._places = {label: len(self._places) if place is None else place} | self._places
        self._groups, self._result = self._groups | {label: model}, None

    def _in_order(self, rows: Any) -> Any:
        given, names = Columns.of(rows), self._columns.names
        order = self._columns.order_in(given.names, given.width, type(self).__name__)
        if given.names is None:
            return rows if names is None else pd.DataFrame(rows, columns=list(names))
        rows = rows if order is None else rows.iloc[:, order]
        return rows.to_numpy() if names is None else rows

    def _twin(self, label: Hashable) -> SparseGGM:
        """The group's model under today's parameters, to change without changing it."""
        model = self._groups[label]
        twin = object.__new__(type(model))
        twin.__dict__ = vars(model) | self._group_parameters
        twin._pipeline = copy.copy(model._pipeline)
        return twin

    # The way out.

    def _solved(self) -> tuple[dict[Hashable, SparseGGM], list[Notice]]:
        self._check_started()
        if self._result is not None:
            return self._result
        models, notices = self._large_enough()
        problems = []
        for label, model in models.items():
            with _in_group(label):
                model._check_evidence()
                problems.append(model._problem())
        steered = zip(models.items(), self._weights(problems), strict=True)
        with silenced():  # the notices are given below, with their groups' names
            for (label, model), weights in steered:
                with _in_group(label):
                    model.set_params(penalty_weights=weights)._estimate()
        notices += gathered({f"group {label!r}": model.notices_ for label, model in models.items()})
        self._result = models, notices
        fresh = [notice for notice in notices if notice.subject not in self._warned]
        self._warned |= {n.subject for n in fresh if n.category is not ConvergenceWarning}
        for notice in fresh:
            warn(notice)
        return self._result

    def _large_enough(self) -> tuple[dict[Hashable, SparseGGM], list[Notice]]:
        labels = sorted(self._groups, key=self._places.__getitem__)
        small = [label for label in labels if self._groups[label].n_samples_seen_ < FEWEST_ROWS]
        if len(small) == len(labels):
            raise NotFittedError(
                f"Too few rows: a group needs at least {FEWEST_ROWS}, and none of "
                f"{listing(small)} has as many."
            )
        text = f"Groups of fewer than {FEWEST_ROWS} rows have no graph: {listing(small)}."
        models = {label: self._twin(label) for label in labels if label not in small}
        return models, [Notice("small_groups", text)] if small else []

    def _weights(self, problems: list[Problem]) -> list[np.ndarray | None]:
        """Each group's ``penalty_weights``: the given ones, times those that the others suggest."""
        if len(problems) < 2 or problems[0].n_features < 2:
            return [problem.weights for problem in problems]
        steps = progress("solving", show=bool(self.verbose), iterable=problems, unit=" groups")
        estimates, rows = np.stack([fisher_estimates(problem, 0) for problem in steps], axis=1)
        shared = shared_weights(estimates, rows, ordered=self.ordered)
        return [
            np.asarray(problem.weigh(squareform(own) + np.eye(problem.n_features)))
            for problem, own in zip(problems, shared, strict=True)
        ]

    # Checkpoints.

    def _get_state(self) -> Record:
        groups = [
            {"label": label, "place": self._places[label], "state": model._get_state()}
            for label, model in self._groups.items()
        ]
        return {"columns": COLUMNS.dump(self._columns), "groups": groups}

    def _set_state(self, state: Record) -> None:
        self._begin(COLUMNS.load(state["columns"]))
        for group in state["groups"]:
            self._groups[group["label"]] = model = self._new_group()
            self._places[group["label"]] = group["place"]
            model._set_state(group["state"])


@contextmanager
def _in_group(label: Hashable) -> Iterator[None]:
    """Name the group in any error, since rows are counted within it."""
    try:
        yield
    except ValueError as error:
        error.args = (f"In group {label!r}: {error}",)
        raise


def _split(X: Any, y: Any, sample_weight: Any) -> list[tuple[Hashable, float | None, Any, Any]]:
    """Each group's label, its place in any order that the labels have, its rows and its weights."""
    if isinstance(X, Moments | Iterator) or distributed.is_dask(X):
        raise TypeError("JointGGM takes one table at a time: give each to partial_fit with its y.")
    if (names := column_names(X)) is not None and not isinstance(X, pd.DataFrame):
        X = pd.DataFrame({name: np.asarray(X[name]) for name in names})
    X = X if isinstance(X, pd.DataFrame) else np.asarray(X)
    if X.ndim != 2:
        raise ValueError(f"X must be a table of rows and columns, but its shape is {X.shape}.")
    labels, weights = _labels(y, X), checked_sample_weight(sample_weight, len(X))
    categories = labels.cat.categories if isinstance(labels.dtype, pd.CategoricalDtype) else None
    parts = []
    for label, at in labels.groupby(labels, sort=False, observed=True).indices.items():
        place = _place(label) if categories is None else categories.get_loc(label)
        rows = X.iloc[at] if isinstance(X, pd.DataFrame) else X[at]
        parts.append(
            (at[0], (_plain(label), place, rows, None if weights is None else weights[at]))
        )
    return [part for _, part in sorted(parts, key=lambda item: item[0])]


def _labels(y: Any, X: Any) -> pd.Series:
    if y is None:
        raise ValueError("JointGGM requires y to be passed, but the target y is None.")
    if not pd.api.types.is_list_like(y):
        if y in (column_names(X) or ()):
            raise ValueError(f"y takes the labels, not a column's name: pass X.pop({y!r}).")
        y = [y] * len(X)
    if np.shape(y) != (len(X),):
        raise ValueError(
            f"y must have one label for each of the {len(X)} rows, but its shape is {np.shape(y)}."
        )
    labels = pd.Series(y).reset_index(drop=True)
    if (lacking := labels.isna()).any():
        raise ValueError(
            f"y has no label for {lacking.sum():,} of the rows, first at row {lacking.argmax()} "
            "(counting from 0). Drop those rows, or give them a label of their own."
        )
    return labels


def _place(label: Any) -> float | None:
    label = label.start_time if isinstance(label, pd.Period) else label
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label).timestamp()
    return float(label) if isinstance(label, int | float | np.number | np.bool_) else None


def _plain(label: Any) -> Hashable:
    """A label that a checkpoint can hold."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return label if isinstance(label, str | int | float) else str(label)
