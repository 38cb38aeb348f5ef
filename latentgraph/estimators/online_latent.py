"""The online latent-variable graphical model: REASON 2 on the log-det loss."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from latentgraph._utils.checks import check_choice, check_number
from latentgraph._utils.tables import MAX_FEATURES
from latentgraph.estimators.docstrings import with_shared_entries
from latentgraph.estimators.factors import FactorMixin
from latentgraph.estimators.stepping import EndEpoch, OnlineModel
from latentgraph.problem import Choice, Problem
from latentgraph.selection import online_factors
from latentgraph.selection.online_factors import TRACKER, Request, Tracker
from latentgraph.selection.online_start import proposed_tracker
from latentgraph.solvers.reason import latent_ggm
from latentgraph.solvers.reason.latent_ggm import LatentSearch
from latentgraph.solvers.reason.search import Budget, Penalties, Search


@with_shared_entries
class OnlineLatentGGM(FactorMixin, OnlineModel):
    """A sparse graph together with hidden factors, learned from a stream by REASON 2.

    The precision matrix is ``sparse_ - low_rank_``. ``sparse_`` is REASON 2's sparse iterate, and
    the factors are the best ones for it. A batch search proposes the start of the first refresh
    (asking for a result after new rows), and does so again each time a stream of under 1,000 rows
    has doubled. Every other refresh carries on from the last one, and the rank rises and falls with
    the iterate's own eigenvalues. So earlier refreshes can move a later result, by the edges and
    factors that are near their thresholds.

    References
    ----------
    Sedghi, Anandkumar and Jonckheere (2014), "Multi-step stochastic ADMM in high dimensions".

    Chandrasekaran, Parrilo and Willsky (2012), "Latent variable graphical model selection via
    convex optimization".

    Examples
    --------
    >>> import latentgraph as lg
    >>> truth = lg.simulate.walk_summable("chain", 30, n_latent=2, random_state=0)
    >>> lg.OnlineLatentGGM().fit(truth.sample(5000)).rank_
    2
    """

    _dense_schema = latent_ggm.SEARCH
    _tracker: Tracker | None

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
        entry_bound: float | None = None,
        projections: str = "l1",
        dual_every: int = 1,
        stop_radius: float = 0.0,
        tol: float | str = "auto",
        max_iter: int = 2000,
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
        self.entry_bound = entry_bound
        self.projections = projections
        self.dual_every = dual_every
        self.stop_radius = stop_radius
        self.tol = tol
        self.max_iter = max_iter
        self.max_features = max_features
        self.verbose = verbose

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("entry_bound", self.entry_bound, above=0, also=(None,))
        check_choice("projections", self.projections, ("l1", "nuclear", "both"))
        check_number("dual_every", self.dual_every, at_least=1, whole=True)
        check_number("stop_radius", self.stop_radius, at_least=0)
        if self.dual_every > self.steps_per_epoch:
            raise ValueError(
                f"dual_every must be at most steps_per_epoch ({self.steps_per_epoch}), or the "
                f"dual variable never moves; got {self.dual_every}."
            )

    def _new_dense_search(self) -> LatentSearch:
        names = "entry_bound", "projections", "dual_every", "stop_radius"
        options = self._options() | {name: getattr(self, name) for name in names}
        return LatentSearch(latent_ggm.Options(rank=self._request.rank, **options))

    def _penalties(self, problem: Problem, search: Search) -> Penalties:
        l1, trace = online_factors.convex_penalties(problem, search)
        return Penalties(
            l1 if isinstance(self.alpha, str) else problem.penalty(self.alpha),
            trace if self.mu is None else problem.trace_penalty(self.mu),
        )

    @property
    def _request(self) -> Request:
        alpha = None if isinstance(self.alpha, str) else float(self.alpha)
        return Request(alpha, None if isinstance(self.rank, str) else int(self.rank), self.mu)

    @property
    def _poses_convex_problem(self) -> bool:
        """Whether ``alpha`` and ``mu`` are both given, so that nothing is left to select."""
        return self.mu is not None and self.alpha != "auto"

    @property
    def _current_tracker(self) -> Tracker | None:
        """The tracker of the last refresh, unless a parameter has changed since."""
        return self._tracker if self._unchanged(self._solved_with) else None

    @property
    def _rows_since_change(self) -> int:
        """The rows since the last sudden change, by which the tracker counts a stream's age."""
        return self.n_samples_seen_ - self._pipeline.n_forgotten

    def _current_search(self, problem: Problem) -> Search:
        if self._search is None and self._tracker is not None:  # a parameter has changed
            last = self._tracker.search
            self._search = self._new_dense_search().begin(problem, last.iterate.sparse, last.radius)
            self._search.n_steps = last.n_steps
        return super()._current_search(problem)

    def _take_step(self, pose: Callable[[], Problem]) -> EndEpoch | None:
        tracker, n_rows = self._current_tracker, self._rows_since_change
        if tracker is None or not self._default_steps:
            return super()._take_step(pose)
        rows_per_step = self._schedule.length(self._clock.epoch) // self.steps_per_epoch
        # The step is skipped if a refresh has updated the tracker within its rows.
        if n_rows - tracker.updated_at >= rows_per_step:
            problem = self._problem()
            budget = self._budget(problem, tracker.search.n_steps, lambda: None)
            tracker, _ = tracker.advanced(problem, self._request, budget)
            tracker = replace(tracker, updated_at=n_rows)
        self._tracker = replace(tracker, search=copy.copy(tracker.search))
        return self._tracker.search.end_epoch

    def _refresh(self, problem: Problem, tick: Callable[[], object]) -> Choice:
        tracker, request, n_rows = self._current_tracker, self._request, self._rows_since_change
        if tracker is None or not self._default_steps:
            search = self._current_search(problem)
            budget = self._budget(problem, search.n_steps, tick, stopped=search.stopped)
            if self._poses_convex_problem or budget.last == search.n_steps:
                self._tracker = None
                return self._without_selection(problem, search, budget)
        if tracker is not None:
            budget = self._budget(problem, tracker.search.n_steps, tick)
        options = self._new_dense_search().options.with_default_steps()
        if tracker is None or tracker.is_outgrown(n_rows):
            n_steps = budget.last - self.max_iter
            tracker, choice = proposed_tracker(problem, request, options, n_steps, budget)
            tracker = replace(tracker, proposed_at=n_rows)
        else:
            tracker, choice = tracker.advanced(problem, request, budget)
        self._tracker = replace(tracker, updated_at=n_rows)
        if self._default_steps:
            self._search = None  # the scheduled steps now fall to the tracker
        return tracker.as_requested(problem, request, options, choice, budget)

    def _without_selection(self, problem: Problem, search: Search, budget: Budget) -> Choice:
        """The result when the penalties are both given, or when no steps may be taken."""
        penalties = self._penalties(problem, search)
        if self.mu is not None:
            return self._solved_as_posed(problem, search, penalties, budget)
        rank = self._request.rank
        solution = online_factors.with_best_factors(problem, search, rank, penalties.l1, budget)
        return Choice(solution, self._plain_alpha(problem), {})

    def _least_arrays(self) -> float:
        return 20

    def _start(self) -> None:
        super()._start()
        self._tracker = None

    def _get_state(self) -> dict[str, Any]:
        return super()._get_state() | {"tracker": TRACKER.dump(self._current_tracker)}

    def _set_state(self, state: dict[str, Any]) -> None:
        super()._set_state(state)
        self._tracker = state["tracker"] and TRACKER.load(state["tracker"])

    def _upgraded(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        # Earlier formats hold the convex search alone, so the next refresh is like a first one.
        return super()._upgraded(state, version) | {"tracker": None}
