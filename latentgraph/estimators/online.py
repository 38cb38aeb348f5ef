"""The online graphical models: REASON 1 and REASON 2 on the log-det loss."""

from dataclasses import replace
from typing import Any

from latentgraph._utils.checks import check_choice, check_number
from latentgraph._utils.notices import NOTICE, Notice, SelectionWarning
from latentgraph._utils.tables import MAX_FEATURES
from latentgraph.estimators.factors import FactorMixin
from latentgraph.estimators.stepping import OnlineModel
from latentgraph.problem import Choice, Problem
from latentgraph.selection import online, online_factors
from latentgraph.selection.online_factors import DECISION, Decision
from latentgraph.solvers.reason import latent_ggm, sparse_ggm
from latentgraph.solvers.reason.epochs import Schedule
from latentgraph.solvers.reason.search import Budget, Options, Penalties, Search
from latentgraph.solvers.reason.working_set import WorkingSetSearch


class OnlineSparseGGM(OnlineModel):
    """A sparse Gaussian graphical model, learned from a stream by REASON 1.

    Steps fall at fixed row counts and keep the estimate warm, so that a refresh (asking for a
    result after new rows) takes only a few more, on a copy. The result depends neither on how the
    rows were chunked nor on earlier refreshes.

    Parameters
    ----------
    alpha : "auto" or float
        ``"auto"`` aims at the right graph, by the rule of :class:`SparseGGM`. A number is the
        plain l1 penalty, as in scikit-learn.
    robust, copula, missing, missing_values, prepare, covariates, trend, period, lags, segments
        As for :class:`SparseGGM`.
    standardize, penalty_weights, assume_centered, halflife, time_series
        As for :class:`SparseGGM`. With a ``halflife``, epochs stop growing at that length.
    radius : "adaptive", "taylor" or float
        The first radius of the l1 ball, whose square halves each epoch. Both words start at the
        Taylor bound ``0.25 / ||covariance||_F``; ``"adaptive"`` also grows it while it binds.
    gradient : "running" or "sample"
        A step sees all rows so far, or only those since the last step.
    step : "prox" or "linear"
        Take the loss's exact prox, or linearise the loss.
    restart : bool
        Begin each epoch at the last one's average with a zero dual, instead of carrying on.
    epoch_length : int
        The rows in the first epoch.
    epoch_growth : float
        Each epoch is this many times as long as the last.
    steps_per_epoch : int
        Spread evenly over the epoch's rows. Once a ``halflife`` has capped the epochs, the default
        kind of step needs only half as many.
    rho : "auto", "theory" or float
        The weight of the augmented Lagrangian. ``"auto"`` adapts it to the iterates, and
        ``"theory"`` is ``sqrt(steps_per_epoch * log(p**2)) / radius``.
    rho_x : "auto" or float
        The pull toward the last iterate. ``"auto"`` is 0 for the prox step, and the loss's largest
        curvature for the linear one.
    tau : float, optional
        The dual step; ``rho`` by default, and never more than ``1.6 * rho``.
    start : array or data frame of shape (p, p), optional
        A precision matrix to start from, in the data's units.
    tol : "auto" or float
        The duality gap at which a refresh stops. ``"auto"`` is well below the sampling error.
    max_iter : int
        The most steps in one refresh. With 0, or the sample gradient, it gives the iterate as is.
    max_features, verbose
        As for :class:`SparseGGM`.

    Attributes
    ----------
    history_ : list of dict
        Takes the place of ``candidates_``. The other results are those of :class:`SparseGGM`.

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
    def _default_steps(self) -> bool:
        options = Options(**self._options())
        return self.gradient == "running" and options == options.with_default_steps()

    @property
    def _schedule(self) -> Schedule:
        schedule = super()._schedule
        capped = schedule.length(self._clock.epoch) >= schedule.longest
        if capped and self._default_steps and self.max_iter:
            # The error has stopped falling, so steps only keep the iterate warm for the reads.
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

    def _read(self, problem: Problem, search: Search, budget: Budget) -> Choice:
        if self.alpha != "auto" or budget.last == search.n_steps:
            return self._solved_as_posed(problem, search, self._penalties(problem, search), budget)
        return online.choose_edges(problem, search, self._reweighted, budget)


class OnlineLatentGGM(FactorMixin, OnlineModel):
    """A sparse graph together with hidden factors, learned from a stream by REASON 2.

    The precision matrix is ``sparse_ - low_rank_``. The rank is chosen by the search of
    :class:`LatentGGM`, at a refresh. A clear choice stands for up to a half-life, or until the
    rows have doubled; so earlier refreshes can move a later result, within the tolerance.

    Parameters
    ----------
    alpha : "auto" or float
        The penalty on the sparse part, as for :class:`OnlineSparseGGM`.
    rank : "auto" or int
        The number of factors; ``"auto"`` chooses it as :class:`LatentGGM` does. They are not
        shrunk, and ``dual_gap_`` certifies the sparse part given the loadings.
    mu : float, optional
        Pose the convex problem instead, with the penalty ``mu * tr(low_rank)``; ``dual_gap_``
        then certifies both parts.
    robust, copula, missing, missing_values, prepare, covariates, trend, period, lags, segments
        As for :class:`SparseGGM`.
    standardize, penalty_weights, assume_centered, halflife, time_series
        As for :class:`SparseGGM`.
    radius, gradient, step, restart, epoch_length, epoch_growth, steps_per_epoch
        As for :class:`OnlineSparseGGM`. All three balls start at ``radius``.
    rho, rho_x, tau, start
        As for :class:`OnlineSparseGGM`. ``start`` is the first sparse part.
    entry_bound : float, optional
        Bound the entries of the low-rank iterate, on the scale of the penalty. The factors in
        the result are the best ones for the sparse part, and are not bounded.
    projections : "l1", "nuclear" or "both"
        Keep the sparse iterate in its l1 ball, the low-rank one in its nuclear ball, or both.
    dual_every : int
        Update the dual variable only at every so many steps.
    stop_radius : float
        Take no more steps after an epoch in which the sparse part's radius is at most this.
    tol, max_iter, max_features, verbose
        As for :class:`OnlineSparseGGM`.

    Attributes
    ----------
    history_ : list of dict
        Takes the place of ``candidates_``. The other results are those of :class:`LatentGGM`.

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
    _decision: Decision | None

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

    def _new_dense_search(self) -> Search:
        names = "entry_bound", "projections", "dual_every", "stop_radius"
        options = self._options() | {name: getattr(self, name) for name in names}
        rank = None if isinstance(self.rank, str) else int(self.rank)
        return latent_ggm.LatentSearch(latent_ggm.Options(rank=rank, **options))

    def _penalties(self, problem: Problem, search: Search) -> Penalties:
        l1, trace = online_factors.convex_penalties(problem, search)
        return Penalties(
            l1 if isinstance(self.alpha, str) else problem.penalty(self.alpha),
            trace if self.mu is None else problem.trace_penalty(self.mu),
        )

    def _read(self, problem: Problem, search: Search, budget: Budget) -> Choice:
        penalties = self._penalties(problem, search)
        rank = None if isinstance(self.rank, str) else int(self.rank)
        selecting = self.alpha == "auto" and budget.last > search.n_steps
        if self.mu is not None and not selecting:
            return self._solved_as_posed(problem, search, penalties, budget)
        decision = self._current_decision
        if decision is None or not decision.stands(problem):
            decision = Decision.make(problem, rank, self.mu, budget.tick)
        self._decision = decision
        if selecting:
            trace = None if self.mu is None else penalties.trace
            choice = online_factors.choose_as_decided(problem, search, decision, trace, budget)
        else:
            solution = online_factors.solve_as_decided(
                problem, search, decision, penalties.l1, budget
            )
            choice = Choice(solution, self._plain_alpha(problem), {})
        return replace(choice, notices=choice.notices + decision.notices)

    def _least_arrays(self) -> float:
        return 20

    def _start(self) -> None:
        super()._start()
        self._decision = None

    @property
    def _current_decision(self) -> Decision | None:
        return self._decision if self._unchanged(self._solved_with) else None

    def _get_state(self) -> dict[str, Any]:
        decision = self._current_decision
        notices = [NOTICE.dump(notice) for notice in (decision.notices if decision else ())]
        return super()._get_state() | {"decision": DECISION.dump(decision), "rank_notices": notices}

    def _set_state(self, state: dict[str, Any]) -> None:
        super()._set_state(state)
        if state["decision"] is not None:
            said = (Notice(**notice, category=SelectionWarning) for notice in state["rank_notices"])
            self._decision = replace(DECISION.load(state["decision"]), notices=tuple(said))

    def _upgraded(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        state = super()._upgraded(state, version)
        return state | {"decision": None} if version == 1 else state
