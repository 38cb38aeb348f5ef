"""How the online graphical models take steps as rows arrive."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from math import inf
from typing import Any, ClassVar

import numpy as np

from latentgraph._utils.checks import check_choice, check_flag, check_number
from latentgraph._utils.linalg import cholesky, threads_for
from latentgraph._utils.notices import progress
from latentgraph._utils.schema import Schema
from latentgraph._utils.tables import Names, as_table, column_order
from latentgraph.estimators.base import GraphicalModel
from latentgraph.moments import Moments
from latentgraph.preprocessing.distributed import Partitions
from latentgraph.preprocessing.forgetting import Forgetting
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.problem import Choice, Problem
from latentgraph.selection import online, support
from latentgraph.solvers.reason import working_set
from latentgraph.solvers.reason.epochs import CLOCK, Clock, Schedule
from latentgraph.solvers.reason.search import Budget, Penalties, Search
from latentgraph.solvers.reason.working_set import WorkingSetSearch

#: Merged moments may bring the rows of any number of epochs; at most this many are caught up on.
_MAX_OVERDUE_EPOCHS = 32
#: With a half-life a stream has epochs without end, so only so many records are kept.
_MAX_RECORDS = 1000
#: The automatic tolerance for each column: this share of 1 / n, since sampling error alone costs
#: the objective more than p / n, but no more than the cap.
_TOLERANCE_SHARE, _TOLERANCE_CAP = 0.1, 1e-4

#: Ends a search's epoch, with or without narrowing its ball, and returns the epoch's record.
EndEpoch = Callable[..., dict[str, Any]]


class OnlineModel(GraphicalModel):
    """A graphical model that takes a step of REASON at fixed row counts, and more at a refresh.

    A refresh is the solve that happens when a result is asked for after new rows. Each chunk is
    cut where a step is due, so the steps do not depend on how the rows were chunked.
    """

    radius: float | str
    gradient: str
    step: str
    restart: bool
    epoch_length: int
    epoch_growth: float
    steps_per_epoch: int
    rho: float | str
    rho_x: float | str
    tau: float | None
    start: Any
    tol: float | str
    max_iter: int

    method = "reason"
    #: What a checkpoint holds of the class's search on whole matrices.
    _dense_schema: ClassVar[Schema[Any]]

    @property
    def history_(self) -> list[dict[str, Any]]:
        """A record of each finished epoch, up to the last 1,000.

        Returns
        -------
        list of dict
            Each holds ``epoch``, ``n_samples``, ``radius``, ``n_bound`` (the steps at which the
            ball bound), ``rho``, ``alpha``, ``objective``, ``residual``, ``n_edges`` and ``rank``.
            For ``alpha="auto"``, ``alpha`` is the plain penalty from which selection starts.
        """
        self._check_started()
        return [dict(record) for record in self._history]

    @abstractmethod
    def _new_dense_search(self) -> Search:
        """A search on whole matrices, under the current parameters, that has not begun."""

    def _new_search(self, problem: Problem) -> Search:
        """A search that has not begun, of the kind that suits this problem."""
        return self._new_dense_search()

    @abstractmethod
    def _penalties(self, problem: Problem, search: Search) -> Penalties:
        """The penalties of the stream's next step."""

    @abstractmethod
    def _refresh(self, problem: Problem, tick: Callable[[], object]) -> Choice:
        """The estimate for all rows so far. ``tick`` is called once an epoch."""

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("gradient", self.gradient, ("running", "sample"))
        check_choice("step", self.step, ("prox", "linear"))
        check_flag("restart", self.restart)
        if self.gradient == "sample" and (
            self._preprocessing.uses_em or self._preprocessing.copula
        ):
            raise ValueError(
                'gradient="sample" needs each row as it comes, so it cannot go with robust, '
                'copula, missing="em" or regressors. Use gradient="running".'
            )
        check_number("radius", self.radius, above=0, also=("adaptive", "taylor"))
        check_number("epoch_length", self.epoch_length, at_least=1, whole=True)
        check_number("epoch_growth", self.epoch_growth, at_least=1)
        check_number("steps_per_epoch", self.steps_per_epoch, at_least=1, whole=True)
        check_number("rho", self.rho, above=0, also=("auto", "theory"))
        check_number("rho_x", self.rho_x, at_least=0, also=("auto",))
        check_number("tau", self.tau, above=0, also=(None,))
        check_number("tol", self.tol, above=0, also=("auto",))
        check_number("max_iter", self.max_iter, at_least=0, whole=True)

    def _options(self) -> dict[str, Any]:
        """The parameters that the search takes, as keyword arguments of its ``Options``."""
        names = "radius", "step", "restart", "rho", "tau", "steps_per_epoch"
        return {name: getattr(self, name) for name in names} | {
            "rho_x": None if isinstance(self.rho_x, str) else self.rho_x,
        }

    @property
    def _default_steps(self) -> bool:
        """Whether no parameter asks for another kind of step than the default one."""
        options = self._new_dense_search().options
        return self.gradient == "running" and options == options.with_default_steps()

    @property
    def _schedule(self) -> Schedule:
        longest = self._pipeline.settings.halflife or inf
        return Schedule(self.epoch_length, self.steps_per_epoch, self.epoch_growth, longest)

    # Taking rows in.

    def _begin(self, pipeline: Pipeline) -> None:
        super()._begin(pipeline)
        self._checked_start(self._variable_names, len(self.variables_))

    def _start(self) -> None:
        self._search: Search | None = None
        #: From the last step's round of selection, where steps have one.
        self._reweighted: np.ndarray | None = None
        self._history: tuple[dict[str, Any], ...] = ()
        #: For the sample gradient, the rows since the last step.
        self._batch = Moments()
        self._set_clock(Clock())

    def _set_clock(self, clock: Clock) -> None:
        """Move to this place in the schedule, and note the row count of the next step."""
        self._clock = clock
        self._due = clock.due(self._schedule)

    def _absorb(self, X: Any, sample_weight: Any) -> None:
        pipeline = self._pipeline
        pipeline.steps, chunk = pipeline.read(X, sample_weight, type(self).__name__, whole=False)
        left = len(chunk.values)
        while left:
            due = max(self._due, pipeline.n_samples + 1)  # the schedule may have changed
            room = pipeline.next_block_end(due) - pipeline.n_samples
            piece = chunk if left < room else chunk.rows(slice(room))
            before, count = pipeline.forgetting, pipeline.add_until_forgetting(piece)
            if self.gradient == "sample":
                self._batch.update(
                    piece.values[:count], None if piece.weights is None else piece.weights[:count]
                )
            if before and self._follow_forgetting(before):
                room = count
            elif left < room:
                return
            elif not pipeline.holds_blocks:
                self._step(self._problem)
            elif pipeline.next_block_end(pipeline.n_samples) == pipeline.n_samples:
                self._catch_up()
            chunk, left = chunk.rows(slice(room, None)), left - room

    def _take_summed(self, source: Moments | Partitions) -> None:
        if self.gradient == "sample":
            raise ValueError('gradient="sample" needs rows, which Moments no longer have.')
        before = self._pipeline.forgetting
        super()._take_summed(source)
        if before:
            self._follow_forgetting(before)
        if self._pipeline.n_samples:
            self._catch_up()

    def _follow_forgetting(self, before: Forgetting) -> bool:
        """Adapt the steps if the stream has changed its memory since ``before``, and say if it has.

        After a sudden change the search starts afresh, since its iterate, ball and penalties
        belong to the old graph. A new half-life only starts an epoch of another length.
        """
        pipeline, history = self._pipeline, self._history
        if pipeline.forgetting is None or pipeline.forgetting.decision == before.decision:
            return False
        if pipeline.n_forgotten > before.n_forgotten:
            self._start()
            self._history = history
        self._set_clock(Clock(self._clock.epoch, 0, pipeline.n_samples))
        return True

    def _catch_up(self) -> None:
        """Take the overdue steps, each with the penalties for the rows that it would have seen."""
        n, problem = self._pipeline.n_samples, self._problem()
        first, last = self._pipeline.n_forgotten, self._clock.epoch + _MAX_OVERDUE_EPOCHS
        while self._due <= n and self._clock.epoch < last:
            share = 1 if self._pipeline.settings.halflife else (self._due - first) / (n - first)
            self._step(partial(_with_fewer_rows, problem, share))
        if self._due <= n:
            self._set_clock(Clock(self._clock.epoch, 0, n))

    def _step(self, pose: Callable[[], Problem]) -> None:
        """Take the step that is due, on the problem that ``pose`` gives, and move the clock on."""
        schedule, epoch = self._schedule, self._clock.epoch
        clock, pose = self._clock.tick(schedule), cache(pose)
        with threads_for(len(self.variables_)):
            end_epoch = self._take_step(pose)
            if end_epoch and not clock.step:
                record = {"epoch": epoch, "n_samples": self.n_samples_seen_}
                # Once forgetting caps the epochs, the error stops falling, and so must the radius.
                figures = end_epoch(narrow=schedule.length(epoch) < schedule.longest)
                figures = record | {"alpha": self._plain_alpha(pose())} | figures
                self._history = (*self._history[1 - _MAX_RECORDS :], figures)
        self._set_clock(clock)

    def _take_step(self, pose: Callable[[], Problem]) -> EndEpoch | None:
        """Move the search. Returns the function that ends its epoch, or None if it has stopped."""
        problem = seen = pose()
        search = self._search = self._current_search(problem)
        penalties = self._penalties(problem, search)
        if self.gradient == "sample":
            seen = replace(problem, correlation=self._take_batch())
        search.step(seen, penalties)
        self._reweighted = None
        if self.alpha == "auto" and isinstance(search, WorkingSetSearch):
            self._reweighted = online.next_penalty(problem, search, penalties.l1)
        return None if search.stopped else partial(search.end_epoch, problem, penalties)

    def _plain_alpha(self, problem: Problem) -> float:
        """The given ``alpha``, or the plain penalty from which automatic selection starts."""
        return (
            support.first_penalty_level(problem)
            if isinstance(self.alpha, str)
            else float(self.alpha)
        )

    def _take_batch(self) -> np.ndarray:
        """The standardised second moments of the rows since the last step, which are forgotten."""
        batch, self._batch = self._batch, Moments()
        adjusted = self._adjusted()
        # As in the running correlation, a constant column is a row of the identity.
        return adjusted.held_out_moments(batch._sums) + np.diag(~adjusted.varies)

    def _current_search(self, problem: Problem) -> Search:
        """The search so far, under the parameters as they are now."""
        search = self._new_search(problem)
        if self._search is not None:
            if type(self._search) is type(search):
                return self._search.under(search.options)
            return search.take_over(problem, self._search)
        start = self._checked_start(self._variable_names, problem.n_features)
        if start is not None:
            scale = self._adjusted().scale
            start = start * np.outer(scale, scale)
        return search.begin(problem, start)

    def _checked_start(self, names: Names | None, p: int) -> np.ndarray | None:
        """``start`` as a positive definite array in the data's column order."""
        if self.start is None:
            return None
        try:
            start, labels = as_table(self.start)
            if start.shape != (p, p):
                raise ValueError(f"Its shape must be ({p}, {p}), not {start.shape}.")
            if (order := column_order(labels, p, names, p, "start")) is not None:
                start = start[np.ix_(order, order)]
            if cholesky(start) is None or np.abs(start - start.T).max() > 1e-8 * start.max():
                raise ValueError("It must be a symmetric, positive definite precision matrix.")
        except (TypeError, ValueError) as error:
            raise ValueError(f"start is not usable. {error}") from None
        return (start + start.T) / 2

    # Giving results.

    def _solve(self, problem: Problem) -> Choice:
        show = bool(self.verbose)
        with progress("solving", show=show, unit=" epochs") as bar, threads_for(problem.n_features):
            return self._refresh(problem, bar.update)

    def _budget(
        self, problem: Problem, n_steps: int, tick: Callable[[], object], *, stopped: bool = False
    ) -> Budget:
        """What a refresh may spend, when the search has taken ``n_steps`` before it."""
        tol = self.tol
        if isinstance(tol, str):
            tol = problem.n_features * min(_TOLERANCE_SHARE / problem.n_samples, _TOLERANCE_CAP)
        steps = 0 if self.gradient == "sample" or stopped else self.max_iter
        return Budget(tol, n_steps + steps, tick)

    def _solved_as_posed(
        self, problem: Problem, search: Search, penalties: Penalties, budget: Budget
    ) -> Choice:
        """The optimum of the convex problem with these penalties, without any selection."""
        return Choice(search.solve(problem, penalties, budget), self._plain_alpha(problem), {})

    def _convergence_advice(self) -> str:
        exact = type(self).__name__.removeprefix("Online")
        advice = "Take in more rows" if self.gradient == "sample" else "Raise max_iter or tol"
        return f"{advice}, or use {exact}."

    def _get_state(self) -> dict[str, Any]:
        search = self._search
        on_working_set = search if isinstance(search, WorkingSetSearch) else None
        return super()._get_state() | {
            "clock": CLOCK.dump(self._clock),
            "history": list(self._history),
            "batch": self._batch._get_state(),
            "search": self._dense_schema.dump(None if on_working_set else search),
            "working_set": working_set.SEARCH.dump(on_working_set),
            "reweighted": self._reweighted,
        }

    def _set_state(self, state: dict[str, Any]) -> None:
        super()._set_state(state)
        self._start()
        self._set_clock(CLOCK.load(state["clock"]))
        self._history, self._reweighted = tuple(state["history"]), state["reweighted"]
        self._batch._set_state(state["batch"])
        dense = self._new_dense_search()
        if state["search"] is not None:
            self._search = self._dense_schema.restore(dense, state["search"])
        elif state["working_set"] is not None:
            on_working_set = WorkingSetSearch(dense.options)
            self._search = working_set.SEARCH.restore(on_working_set, state["working_set"])

    def _upgraded(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        state = super()._upgraded(state, version)
        if version == 1:
            return state | {"working_set": None, "reweighted": None}
        if version == 2 and state["working_set"] is not None:
            return state | {"working_set": state["working_set"] | {"collinear": False}}
        return state


def _with_fewer_rows(problem: Problem, share: float) -> Problem:
    """The same correlations, as if they came from this share of the rows."""
    counts = None if problem.pair_counts is None else share * problem.pair_counts
    return replace(problem, n_samples=max(share * problem.n_samples, 1), pair_counts=counts)
