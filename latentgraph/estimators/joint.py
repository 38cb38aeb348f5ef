"""A graph for each group of rows, each chosen with the help of the others."""

import copy
import datetime
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import Tags

from latentgraph._utils.checks import check_flag
from latentgraph._utils.notices import Notice, listing, progress, silenced, warn
from latentgraph._utils.schema import Record
from latentgraph._utils.tables import MAX_FEATURES, Names, column_names, without_annotations
from latentgraph.diagnostics.finding import Diagnosis
from latentgraph.diagnostics.groups import for_all, gathered
from latentgraph.estimators.docstrings import with_shared_entries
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

#: A group needs at least this many rows to get a graph.
_MIN_ROWS = 10
#: More distinct labels than this are taken for row identifiers, and refused.
_MAX_GROUPS = 1000


@with_shared_entries
class JointGGM(Streaming, Saveable):
    """A sparse graph for each group, borrowing strength as far as the groups prove alike.

    Each group has a :class:`SparseGGM` of its own rows. An empirical Bayes model learns how much
    of its graph each group shares with the others. A pair's high z-score in the other groups then
    lowers its penalty accordingly. The edges' values rest on the group's own rows alone.

    The settings apply to every group, and each group's rows are a stream of their own: ``lags``,
    ``prepare``, ``trend`` and ``halflife`` count within the group.

    Parameters
    ----------
    ordered : bool, default=False
        Tie each group to its two neighbours only, as for windows of time. Numbers, dates and
        pandas categories are in their own order, and text in that of its first appearance.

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
    #: Each group's statistics, in a model that is never solved. Copies of it are solved instead.
    _groups: dict[Hashable, SparseGGM]
    #: The number by which each group is sorted.
    _places: dict[Hashable, float]
    _result: tuple[dict[Hashable, SparseGGM], list[Notice]] | None

    def __init__(
        self,
        *,
        ordered: bool = False,
        penalty_weights: Any = None,
        sources: Any = None,
        assume_centered: bool = False,
        halflife: float | str | None = None,
        time_series: bool = False,
        robust: bool = False,
        copula: bool = False,
        missing: str = "pairwise",
        missing_values: Any = None,
        prepare: str | None = None,
        covariates: Any = None,
        trend: bool | str = False,
        period: Any = None,
        lags: int = 0,
        segments: Any = None,
        subjects: Any = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        max_features: int = MAX_FEATURES,
        verbose: bool = False,
    ) -> None:
        self.ordered = ordered
        self.penalty_weights = penalty_weights
        self.sources = sources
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
        self.subjects = subjects
        self.tol = tol
        self.max_iter = max_iter
        self.max_features = max_features
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Forget all earlier rows, and learn each group's graph from ``X``.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_columns)
            The rows of all groups, in one table.
        y : array of shape (n_rows,), or one label for all rows
            Each row's group. A label that is neither text nor a number is converted to text.
        sample_weight : array of shape (n_rows,) or None, default=None
            The weight of each row. A row with a larger weight counts for more.

        Returns
        -------
        JointGGM
            This model.
        """
        with self._fresh_start():
            self.partial_fit(X, y, sample_weight)
            self._check_not_empty()
            self._solved()
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows, of known groups or new ones. If any row is refused, nothing changes.

        The graphs are fitted again when a result is next asked for.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_columns)
            The rows of all groups, in one table.
        y : array of shape (n_rows,), or one label for all rows
            Each row's group. A label that is neither text nor a number is converted to text.
        sample_weight : array of shape (n_rows,) or None, default=None
            The weight of each row. A row with a larger weight counts for more.

        Returns
        -------
        JointGGM
            This model.
        """
        check_flag("ordered", self.ordered)
        self._new_group()._check_parameters()
        if self.__sklearn_is_fitted__():  # a new group must not get other settings than the old
            self._copy_of(next(iter(self._groups)))._check_changes()
        with self._all_or_nothing():
            for part in _split_by_group(X, y, sample_weight):
                if not self.__sklearn_is_fitted__():
                    self._begin(Columns.of(part.rows))
                self._add_rows(*part)
        return self

    @property
    def models_(self) -> dict[Hashable, SparseGGM]:
        """Each group's fitted model, in the groups' order. Later rows do not change these.

        Returns
        -------
        dict of SparseGGM
            The models by group label. Each has all the results of a model fitted alone.
        """
        return dict(self._solved()[0])

    @property
    def notices_(self) -> list[Notice]:
        """The warnings that apply to the current result, each naming its groups.

        Returns
        -------
        list of Notice
            Each is a sentence, with a ``code`` for its kind and the ``columns`` that it concerns.
        """
        return list(self._solved()[1])

    @property
    def n_samples_seen_(self) -> int:
        """The number of rows taken in.

        Returns
        -------
        int
            The total over all groups, including those too small for a graph.
        """
        self._check_started()
        return sum(model.n_samples_seen_ for model in self._groups.values())

    @property
    def variables_(self) -> Names:
        """The nodes of the graphs, which are the same in all groups.

        Returns
        -------
        tuple
            The column names, or numbers if the table had none, without covariates and segments.
        """
        self._check_started()
        return next(iter(self._groups.values())).variables_

    def edges(self, threshold: float = 0, fdr: float | None = None) -> pd.DataFrame:
        """List the edges of all groups in one table.

        Parameters
        ----------
        threshold : float, default=0
            Keep the edges whose absolute partial correlation is above this. A larger value keeps
            fewer.
        fdr : float or None, default=None
            Keep only the edges that are significant at this false discovery rate within their
            group. A smaller rate keeps fewer.

        Returns
        -------
        DataFrame
            The column ``group``, followed by those of :meth:`SparseGGM.edges`.
        """
        tables = [
            model.edges(threshold, fdr).assign(group=label) for label, model in self.models_.items()
        ]
        table = pd.concat(tables, ignore_index=True)
        return table[["group", *table.columns[:-1]]]

    def compare(self) -> Comparison:
        """Test which edges differ among the groups, as :func:`compare_graphs` does for two.

        The tests rest on each group's own rows, so borrowing does not hide a difference.

        Returns
        -------
        Comparison
            Its ``edges`` has each pair's test, by Cochran's Q. Its ``p_value`` tests the
            hypothesis that no edge differs.

        Raises
        ------
        ValueError
            If fewer than two groups have a graph.
        """
        if len(models := self.models_) < 2:
            raise ValueError(f"A comparison needs two groups, but there is only {listing(models)}.")
        return compare_all(models)

    def diagnose(self) -> Diagnosis:
        """Check each group's rows for problems that the settings leave, without fitting a graph.

        Returns
        -------
        Diagnosis
            Each kind of finding once, with its remedy and the first group that has it.
        """
        self._check_started()
        found = {}
        for label, model in self._large_enough()[0].items():
            with _in_group(label):
                found[f"group {label!r}"] = model.diagnose()
        return for_all(found)

    def score(self, X: Any, y: Any) -> float:
        """Compute the mean log-likelihood of the rows, each under its own group's model.

        Parameters
        ----------
        X : array or data frame of shape (n_rows, n_columns)
            The rows of all groups, in one table.
        y : array of shape (n_rows,), or one label for all rows
            Each row's group. A label that is neither text nor a number is converted to text.

        Returns
        -------
        float
            The mean log-likelihood per row. Higher is better.
        """
        models, parts = self.models_, _split_by_group(X, y, None)
        if unknown := [part.label for part in parts if part.label not in models]:
            raise ValueError(f"There is no graph for {listing(unknown)}, only {listing(models)}.")
        if not parts:
            raise ValueError("There are no rows to score.")
        scores = [models[part.label].score(part.rows) for part in parts]
        return float(np.average(scores, weights=[len(part.rows) for part in parts]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.required = True
        return tags

    # Taking in rows.

    @property
    def _group_parameters(self) -> dict[str, Any]:
        """The parameters that are passed on to each group's model."""
        own = ("ordered", "verbose")
        return {name: getattr(self, name) for name in JointGGM().get_params() if name not in own}

    def _new_group(self) -> SparseGGM:
        return SparseGGM(**self._group_parameters)

    def _begin(self, columns: Columns) -> None:
        """Start a new stream with these columns and no groups."""
        self._columns, self._groups, self._places, self._result = columns, {}, {}, None
        self._warned: frozenset[object] = frozenset()
        self._name_columns(columns.names, columns.width)

    def _add_rows(self, label: Hashable, place: float | None, rows: Any, weights: Any) -> None:
        """Add rows to a copy of the group's model, or to a new one, and store that model."""
        if label in self._groups:
            model = self._copy_of(label)
        elif len(self._groups) == _MAX_GROUPS:
            raise ValueError(
                f"There are more than {_MAX_GROUPS:,} groups. Are the labels identifiers, or "
                "measurements?"
            )
        elif str(label) in map(str, self._groups):
            raise ValueError(f"The label {label} comes both as text and as a number. Use one type.")
        else:
            model, rows = self._new_group(), self._with_known_columns(rows)
        with _in_group(label):
            model.partial_fit(rows, sample_weight=weights)
        self._places = {label: len(self._places) if place is None else place} | self._places
        self._groups, self._result = self._groups | {label: model}, None

    def _with_known_columns(self, rows: Any) -> Any:
        """The rows with the first group's column names and order, which all groups share."""
        given, names = Columns.of(rows), self._columns.names
        order = self._columns.order_in(given.names, given.width, type(self).__name__)
        if given.names is None:
            return rows if names is None else pd.DataFrame(rows, columns=list(names))
        rows = rows if order is None else rows.iloc[:, order]
        return rows.to_numpy() if names is None else rows

    def _copy_of(self, label: Hashable) -> SparseGGM:
        """A copy of a group's model with the current parameters, which is safe to change."""
        model = self._groups[label]
        copied = object.__new__(type(model))
        copied.__dict__ = vars(model) | self._group_parameters
        copied._pipeline = copy.copy(model._pipeline)
        return copied

    # Fitting the graphs.

    def _solved(self) -> tuple[dict[Hashable, SparseGGM], list[Notice]]:
        """The fitted models and their notices. They are fitted, and warn, only after a change."""
        self._check_started()
        if self._result is not None:
            return self._result
        models, notices = self._large_enough()
        problems = []
        for label, model in models.items():
            with _in_group(label):
                model._check_enough_rows()
                problems.append(model._problem())
        weighted = zip(models.items(), self._penalty_weights(problems), strict=True)
        with silenced():  # the notices are given below, with their groups' names
            for (label, model), weights in weighted:
                with _in_group(label):
                    model.set_params(penalty_weights=weights)._estimate()
        notices += gathered({f"group {label!r}": model.notices_ for label, model in models.items()})
        self._result = models, notices
        # Each notice is given once, except that a failure to converge is reported every time.
        fresh = [notice for notice in notices if notice.subject not in self._warned]
        self._warned |= {n.subject for n in fresh if n.category is not ConvergenceWarning}
        for notice in fresh:
            warn(notice)
        return self._result

    def _large_enough(self) -> tuple[dict[Hashable, SparseGGM], list[Notice]]:
        """Copies of the groups with enough rows, in their order, and a notice of the others."""
        labels = sorted(self._groups, key=self._places.__getitem__)
        small = [label for label in labels if self._groups[label].n_samples_seen_ < _MIN_ROWS]
        if len(small) == len(labels):
            raise NotFittedError(
                f"Too few rows: a group needs at least {_MIN_ROWS}, and none of "
                f"{listing(small)} has as many."
            )
        text = f"Groups of fewer than {_MIN_ROWS} rows have no graph: {listing(small)}."
        models = {label: self._copy_of(label) for label in labels if label not in small}
        return models, [Notice("small_groups", text)] if small else []

    def _penalty_weights(self, problems: list[Problem]) -> list[np.ndarray | None]:
        """Each group's ``penalty_weights``: the given ones, times those that the others suggest."""
        if len(problems) < 2 or problems[0].n_features < 2:
            return [problem.weights for problem in problems]
        steps = progress("solving", show=bool(self.verbose), iterable=problems, unit=" groups")
        estimates, information = np.stack([fisher_estimates(s, 0)[:2] for s in steps], axis=1)
        shared = shared_weights(estimates, information, ordered=self.ordered)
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
    """Add the group's name to a ValueError, whose row numbers count within that group."""
    try:
        yield
    except ValueError as error:
        error.args = (f"In group {label!r}: {error}",)
        raise


class _GroupRows(NamedTuple):
    """One group's rows of a table, with their sample weights."""

    label: Hashable
    #: The number by which the group is sorted, or None if the labels have no order of their own.
    place: float | None
    rows: Any
    weights: np.ndarray | None


def _split_by_group(X: Any, y: Any, sample_weight: Any) -> list[_GroupRows]:
    """Split a table by its labels. The groups come in the order of their first rows."""
    if isinstance(X, Moments | Iterator) or distributed.is_dask(X):
        raise TypeError("JointGGM takes one table at a time: give each to partial_fit with its y.")
    X = without_annotations(X)
    if (names := column_names(X)) is not None and not isinstance(X, pd.DataFrame):
        X = pd.DataFrame({name: np.asarray(X[name]) for name in names})
    X = X if isinstance(X, pd.DataFrame) else np.asarray(X)
    if X.ndim != 2:
        raise ValueError(f"X must be a table of rows and columns, but its shape is {X.shape}.")
    labels, weights = _checked_labels(y, X), checked_sample_weight(sample_weight, len(X))
    categories = labels.cat.categories if isinstance(labels.dtype, pd.CategoricalDtype) else None
    parts, indices = [], labels.groupby(labels, sort=False, observed=True).indices
    for label, at in sorted(indices.items(), key=lambda item: item[1][0]):
        place = _sort_key(label) if categories is None else categories.get_loc(label)
        rows = X.iloc[at] if isinstance(X, pd.DataFrame) else X[at]
        own_weights = None if weights is None else weights[at]
        parts.append(_GroupRows(_storable(label), place, rows, own_weights))
    return parts


def _checked_labels(y: Any, X: Any) -> pd.Series:
    """One label for each row of ``X``, with none missing."""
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


def _sort_key(label: Any) -> float | None:
    """A number or a date as a float, and None for any other label."""
    label = label.start_time if isinstance(label, pd.Period) else label
    if isinstance(label, datetime.date | np.datetime64):
        return pd.Timestamp(label).timestamp()
    return float(label) if isinstance(label, int | float | np.number | np.bool_) else None


def _storable(label: Any) -> Hashable:
    """The label as a Python string or number, which a checkpoint can hold."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return label if isinstance(label, str | int | float) else str(label)
