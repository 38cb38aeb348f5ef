"""The online sparse graphical model: REASON 1 on the log-det loss."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from latentgraph._utils.tables import MAX_FEATURES
from latentgraph.estimators.docstrings import with_shared_entries
from latentgraph.estimators.stepping import OnlineModel
from latentgraph.problem import Choice, Problem
from latentgraph.selection import online
from latentgraph.solvers.reason import sparse_ggm
from latentgraph.solvers.reason.epochs import Schedule
from latentgraph.solvers.reason.search import Options, Penalties, Search
from latentgraph.solvers.reason.working_set import WorkingSetSearch


@with_shared_entries
class OnlineSparseGGM(OnlineModel):
    """A sparse Gaussian graphical model, learned from a stream by REASON 1.

    Steps fall at fixed row counts and keep the estimate warm, so that a refresh (asking for a
    result after new rows) takes only a few more, on a copy. The result depends neither on how the
    rows were chunked nor on earlier refreshes.

    References
    ----------
    Sedghi, Anandkumar and Jonckheere (2014), "Multi-step stochastic ADMM in high dimensions".

    Examples
    --------
    >>> import latentgraph as lg
    >>> truth = lg.simulate.walk_summable("chain", 4, random_state=0)
    >>> model = lg.OnlineSparseGGM()
    >>> for _ in range(10):
    ...     model = model.partial_fit(truth.sample(200))
    >>> sorted(map(sorted, model.to_networkx().edges))
    [[0, 1], [1, 2], [2, 3]]
    """

    _dense_schema = sparse_ggm.SEARCH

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
        radius: float | str = "adaptive",
        gradient: str = "running",
        step: str = "prox",
        restart: bool = False,
        epoch_length: int = 128,
        epoch_growth: float = 2.0,
        steps_per_epoch: int = 6,
        rho: float | str = "auto",
        rho_x: float | str = "auto",
        tau: float | None = None,
        start: Any = None,
        tol: float | str = "auto",
        max_iter: int = 2000,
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
        self.radius = radius
        self.gradient = gradient
        self.step = step
        self.restart = restart
        self.epoch_length = epoch_length
        self.epoch_growth = epoch_growth
        self.steps_per_epoch = steps_per_epoch
        self.rho = rho
        self.rho_x = rho_x
        self.tau = tau
        self.start = start
        self.tol = tol
        self.max_iter = max_iter
        self.max_features = max_features
        self.verbose = verbose

    def _new_dense_search(self) -> Search:
        return sparse_ggm.SparseSearch(Options(**self._options()))

    @property
    def _schedule(self) -> Schedule:
        schedule = super()._schedule
        capped = schedule.length(self._clock.epoch) >= schedule.longest
        if capped and self._default_steps and self.max_iter:
            # The error has stopped falling, so steps only keep the iterate warm for refreshes.
            return replace(schedule, steps=(schedule.steps + 1) // 2)
        return schedule

    def _least_arrays(self) -> float:
        return 6

    def _new_search(self, problem: Problem) -> Search:
        search, crowded = self._search, False
        if self.alpha != "auto" and search is not None:
            # A given penalty may be so light that the graph is not sparse. The first steps on
            # whole matrices thin it out for a while, so those go on to the end of their epoch.
            unfinished = self._clock.step > 0 and not isinstance(search, WorkingSetSearch)
            crowded = unfinished or search.crowded(problem)
        if self._default_steps and not crowded:
            return WorkingSetSearch(Options(**self._options()))
        return self._new_dense_search()

    def _penalties(self, problem: Problem, search: Search) -> Penalties:
        if not isinstance(self.alpha, str):
            return Penalties(problem.penalty(self.alpha))
        if self._reweighted is None:
            return Penalties(online.first_penalty(problem))
        return Penalties(self._reweighted)

    def _refresh(self, problem: Problem, tick: Callable[[], object]) -> Choice:
        search = self._current_search(problem)
        budget = self._budget(problem, search.n_steps, tick)
        if self.alpha != "auto" or budget.last == search.n_steps:
            return self._solved_as_posed(problem, search, self._penalties(problem, search), budget)
        return online.choose_edges(problem, search, self._reweighted, budget)
