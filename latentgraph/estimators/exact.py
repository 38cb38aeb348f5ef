"""The exact estimators: the certified optimum on all rows seen."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.checks import check_number
from latentgraph._utils.notices import progress, warn
from latentgraph._utils.tables import MAX_FEATURES
from latentgraph.estimators.base import GraphicalModel
from latentgraph.estimators.factors import FactorMixin
from latentgraph.graph import partial_correlation
from latentgraph.moments.cv_folds import N_FOLDS, FoldedMoments
from latentgraph.problem import Choice, Problem
from latentgraph.selection.path import penalty_path, solve


class ExactModel(GraphicalModel):
    """Solves for given penalties, or hands the choice of them to ``selection``."""

    tol: float
    max_iter: int

    method = "exact"
    _alpha_rules = ("auto", "cv")

    @property
    def candidates_(self) -> pd.DataFrame:
        """The models compared: ``alpha``, ``rank``, ``n_edges``, ``score`` and ``chosen``.

        A lower score is better.
        """
        return pd.DataFrame(self._estimate().choice.candidates)

    def penalty_path(self, alphas: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The regularisation path: a solve for each plain l1 penalty, starting from the last.

        The model itself does not change. A latent model keeps its ``rank_``, or its ``mu``.

        Parameters
        ----------
        alphas : sequence of float, optional
            By default, from the penalty that leaves no edge downward.

        Returns
        -------
        alphas : ndarray of shape (k,)
        partial_correlations : ndarray of shape (k, p, p)
        """
        if alphas is not None:
            alphas = np.array(alphas, dtype=float).ravel()
            for alpha in alphas.tolist() or [None]:
                check_number("each of alphas", alpha, above=0)
        estimate, settings = self._estimate(), self._settings()
        if settings["mu"] is None:
            settings["rank"] = estimate.solution.rank
        alphas, solutions = penalty_path(estimate.problem, alphas, **settings)
        for solution in solutions:
            if not solution.converged:
                warn(self._unconverged(solution))
        return alphas, np.array([partial_correlation(solution.sparse) for solution in solutions])

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("tol", self.tol, above=0)
        check_number("max_iter", self.max_iter, at_least=1, whole=True)

    def _least_arrays(self) -> float:
        settings = self._settings()
        if self.alpha == "cv":
            return 20
        if settings["rank"] != 0:
            return 8.5 if self.alpha != "auto" else 10
        if self.alpha != "auto":
            return 3
        return 9 if self.time_series or self.penalty_weights is not None else 2.5

    def _settings(self) -> dict[str, Any]:
        """The solver's keywords; a rank of None is to be chosen."""
        return {"rank": 0, "mu": None, "tol": self.tol, "max_iter": self.max_iter}

    def _solve(self, problem: Problem) -> Choice:
        settings = self._settings()
        alpha = None if isinstance(self.alpha, str) else float(self.alpha)
        with progress("solving", show=bool(self.verbose), unit=" steps") as bar:
            if self.alpha == "cv":
                from latentgraph.selection.cross_validation import cross_validate

                return cross_validate(problem, self._folds(), tick=bar.update, **settings)
            if alpha is None or (settings["rank"] is None and settings["mu"] is None):
                from latentgraph.selection.search import choose

                return choose(problem, alpha=alpha, tick=bar.update, **settings)
            return self._solve_as_given(problem, alpha, bar.update)

    def _solve_as_given(self, problem: Problem, alpha: float, tick: Callable[[], object]) -> Choice:
        settings = self._settings()
        # A fixed rank has local optima, where an early read on a few rows must not strand it.
        earlier = None if settings["rank"] else self._last_choice
        start = None if earlier is None else earlier.solution
        solution = solve(problem, problem.penalty(alpha), start=start, tick=tick, **settings)
        only = {"alpha": alpha, "rank": solution.rank, "n_edges": solution.n_edges}
        only |= {"score": solution.objective, "chosen": True}
        return Choice(solution, alpha, {key: np.array([value]) for key, value in only.items()}, ())

    def _folds(self) -> list[tuple[Problem, np.ndarray, float]]:
        moments = self._moments
        if not isinstance(moments, FoldedMoments):
            raise ValueError('alpha="cv" must be set before the first row arrives; call fit.')
        if moments.n_samples < N_FOLDS:
            raise ValueError(
                f'Too few rows: alpha="cv" needs at least {N_FOLDS}, but got {moments.n_samples}.'
            )
        folds = [(self._adjusted(training), held_out) for training, held_out in moments.splits()]
        return [
            (
                self._problem(training),
                training.held_out_moments(held_out),
                float(held_out.totals[0]),
            )
            for training, held_out in folds
        ]

    def _advice(self) -> str:
        return "Raise max_iter, tol or alpha."


class SparseGGM(ExactModel):
    """A sparse Gaussian graphical model: the graphical lasso, solved to a certified optimum.

    Minimises ``tr(C K) - log det K + alpha * sum(|K_ij|, i != j)`` for the covariance or
    correlation ``C`` of all rows seen. ``partial_fit`` only takes rows in; the solve happens when
    a result is next asked for. A zero in ``K`` is a conditional independence. A constant column
    stays as an isolated node, with a stand-in variance of 1.

    Parameters
    ----------
    alpha : "auto", "cv" or float
        The regularisation. ``"auto"`` aims at the right graph, and ``"cv"`` at the best held-out
        likelihood. A number is the plain l1 penalty, as in scikit-learn.
    standardize : bool
        Penalise on the correlation scale, so that units never change the graph. Results are in
        the data's units either way.
    penalty_weights : array or data frame of shape (p, p), optional
        Multipliers of each edge's penalty: 0 leaves an edge free, ``inf`` forbids it.
    assume_centered : bool
        The mean is known to be zero.
    halflife : float, optional
        Forget: a row's weight halves each time this many further rows arrive.
    time_series : bool
        The rows are in time order: selection and tests allow for their autocorrelation.
    robust : bool
        Wild cells count as missing, and outlying rows lose weight.
    copula : bool
        Fit a Gaussian copula (the nonparanormal), for any mixture of skewed, ordinal and binary
        columns.
    missing : "pairwise" or "em"
        Pairwise deletion, or EM, which is right when missingness depends on other columns.
        ``robust`` and any regressors bring EM with them.
    missing_values : number, list, or dict by column, optional
        Codes that stand for a missing value, such as -200.
    prepare : "log", "diff" or "logdiff", optional
        Fit the logarithms, the changes from row to row, or the changes of the logarithms.
    covariates : column or list of columns, optional
        Adjust for these, which are then no nodes. Text and pandas categories are labels.
    trend : bool
        Adjust for a smooth trend along the rows.
    period : number, "day", "week", "year" or a list of these, optional
        Adjust for cycles of so many rows. The words need a data frame indexed by dates.
    lags : int
        Adjust for so many earlier rows: the graph is that of the innovations, and
        :meth:`lagged_edges` has the earlier rows' effects.
    segments : column, optional
        Names the subject or run. No lag or difference crosses a change in it.
    tol : float
        The duality gap at which to stop.
    max_iter : int
        The most sweeps in one solve.
    max_features : int
        Refuse wider tables, since memory grows with the square of the width.
    verbose : bool
        Show a progress bar for long solves, on a terminal.

    Attributes
    ----------
    precision_, covariance_, partial_correlation_ : ndarray of shape (p, p)
        The estimate, in the order of ``variables_``. Every result is a property, described with
        the methods.
    n_features_in_ : int
        The number of columns, with any covariates and segments.
    feature_names_in_ : ndarray of str
        Their names, if all are strings.

    References
    ----------
    Friedman, Hastie and Tibshirani (2008), "Sparse inverse covariance estimation with the graphical
    lasso".

    Liu, Lafferty and Wasserman (2009), "The nonparanormal", for ``copula``.

    Examples
    --------
    >>> import latentgraph as lg
    >>> truth = lg.simulate.walk_summable("chain", 4, random_state=0)
    >>> sorted(map(sorted, lg.SparseGGM().fit(truth.sample(2000)).to_networkx().edges))
    [[0, 1], [1, 2], [2, 3]]
    """

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        standardize: bool = True,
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
        self.alpha = alpha
        self.standardize = standardize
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


class LatentGGM(FactorMixin, ExactModel):
    """A sparse graph among the variables together with hidden factors, solved exactly.

    The precision matrix is ``sparse_ - low_rank_``: the graph that remains once the factors are
    accounted for, less the factors' imprint.

    Parameters
    ----------
    alpha : "auto", "cv" or float
        The penalty on the sparse part, as for :class:`SparseGGM`.
    rank : "auto" or int
        The number of factors. They are not shrunk. The problem is not convex, so ``dual_gap_``
        certifies the sparse part given the loadings.
    mu : float, optional
        Pose the convex problem instead, with the penalty ``mu * tr(low_rank)``; ``dual_gap_``
        then certifies both parts.
    robust, copula, missing, missing_values, prepare, covariates, trend, period, lags, segments
        As for :class:`SparseGGM`.
    standardize, penalty_weights, assume_centered, halflife, time_series
        As for :class:`SparseGGM`.
    tol, max_iter, max_features, verbose
        As for :class:`SparseGGM`.

    Attributes
    ----------
    sparse_, low_rank_ : ndarray of shape (p, p)
        The two parts, beside all that :class:`SparseGGM` has.
    loadings_ : DataFrame of shape (p, rank_)
        The factors. :meth:`rotate` has them in the form that is usually reported.

    References
    ----------
    Chandrasekaran, Parrilo and Willsky (2012), "Latent variable graphical model selection via
    convex optimization".

    Examples
    --------
    >>> import latentgraph as lg
    >>> truth = lg.simulate.walk_summable("chain", 30, n_latent=2, random_state=0)
    >>> lg.LatentGGM().fit(truth.sample(5000)).rank_
    2
    """

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        rank: int | str = "auto",
        mu: float | None = None,
        standardize: bool = True,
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
        self.alpha = alpha
        self.rank = rank
        self.mu = mu
        self.standardize = standardize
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

    def _settings(self) -> dict[str, Any]:
        rank = None if isinstance(self.rank, str) else int(self.rank)
        return super()._settings() | {"rank": rank, "mu": self.mu}
