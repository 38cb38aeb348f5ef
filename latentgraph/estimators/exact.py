"""The graphical models that are solved to a certified optimum on all rows seen."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from latentgraph._utils.checks import check_number
from latentgraph._utils.notices import progress, warn
from latentgraph._utils.tables import MAX_FEATURES
from latentgraph.estimators.base import GraphicalModel
from latentgraph.estimators.docstrings import with_shared_entries
from latentgraph.estimators.factors import FactorMixin
from latentgraph.graph import partial_correlation_matrix
from latentgraph.inference.sources import allowed_edges
from latentgraph.moments.cv_folds import N_FOLDS, FoldedMoments
from latentgraph.problem import Choice, Problem
from latentgraph.selection.path import penalty_path, solve


class ExactModel(GraphicalModel):
    """The base of the exact models, which solve for given penalties or select them."""

    tol: float
    max_iter: int

    method = "exact"
    _alpha_rules = ("auto", "cv")

    @property
    def candidates_(self) -> pd.DataFrame:
        """The models that were compared in choosing the penalty and the rank.

        Returns
        -------
        DataFrame
            The columns are ``alpha``, ``rank``, ``n_edges``, ``score`` (lower is better) and
            ``chosen``.
        """
        return pd.DataFrame(self._estimate().choice.candidates)

    def penalty_path(self, alphas: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Compute the regularisation path of the plain l1 penalty, with warm starts.

        The model itself does not change. A latent model keeps its ``rank_``, or its ``mu``.

        Parameters
        ----------
        alphas : sequence of float or None, default=None
            The penalties. None takes a falling sequence, from the penalty that leaves no edge.

        Returns
        -------
        alphas : ndarray of shape (k,)
            The penalties.
        partial_correlations : ndarray of shape (k, p, p)
            The estimate at each of them.

        Examples
        --------
        >>> import latentgraph as lg
        >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(2000)
        >>> lg.SparseGGM().fit(rows).penalty_path([0.3, 0.1])[1].shape
        (2, 4, 4)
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
        graphs = ((allowed_edges(estimate.problem, fit), fit.diagonal) for fit in solutions)
        return alphas, np.array([partial_correlation_matrix(*graph) for graph in graphs])

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("tol", self.tol, above=0)
        check_number("max_iter", self.max_iter, at_least=1, whole=True)

    def _least_arrays(self) -> float:
        # These are the least measured peaks of each kind of fit; docs/wide.md has the table.
        settings = self._settings()
        if self.alpha == "cv":
            return 20
        if settings["rank"] != 0:
            return 8.5 if self.alpha != "auto" else 10
        if self.alpha != "auto":
            return 3
        return 9 if self.time_series or self.penalty_weights is not None else 2.5

    def _settings(self) -> dict[str, Any]:
        """The keyword arguments of the solver. A rank of None is to be selected."""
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
        """Solve for a given penalty, which is then the only candidate."""
        settings = self._settings()
        # A fixed rank has local optima, and a warm start from few rows could stay in a bad one.
        earlier = None if settings["rank"] else self._last_choice
        start = None if earlier is None else earlier.solution
        solution = solve(problem, problem.penalty(alpha), start=start, tick=tick, **settings)
        candidate = {"alpha": alpha, "rank": solution.rank, "n_edges": solution.n_edges}
        candidate |= {"score": solution.objective, "chosen": True}
        table = {key: np.array([value]) for key, value in candidate.items()}
        return Choice(solution, alpha, table, ())

    def _folds(self) -> list[tuple[Problem, np.ndarray, float]]:
        """For each fold: the training problem, the held-out moments and their total weight."""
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

    def _convergence_advice(self) -> str:
        return "Raise max_iter, tol or alpha."


@with_shared_entries
class SparseGGM(ExactModel):
    """A sparse Gaussian graphical model: the graphical lasso, solved to a certified optimum.

    Minimises ``tr(C K) - log det K + alpha * sum(|K_ij|, i != j)`` for the covariance or
    correlation ``C`` of all rows seen. ``partial_fit`` only takes rows in; the solve happens when
    a result is next asked for. A zero in ``K`` is a conditional independence. A constant column
    stays as an isolated node, with a stand-in variance of 1.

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
        self.alpha = alpha
        self.standardize = standardize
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


@with_shared_entries
class LatentGGM(FactorMixin, ExactModel):
    """A sparse graph among the variables together with hidden factors, solved exactly.

    The precision matrix is ``sparse_ - low_rank_``. The sparse part is the graph that remains
    given the factors, and the low-rank part is what integrating the factors out takes from it.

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
        self.alpha = alpha
        self.rank = rank
        self.mu = mu
        self.standardize = standardize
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

    def _settings(self) -> dict[str, Any]:
        rank = None if isinstance(self.rank, str) else int(self.rank)
        return super()._settings() | {"rank": rank, "mu": self.mu}
