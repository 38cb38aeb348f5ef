"""``alpha="cv"``: the plain l1 penalty with the best held-out likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np

from latentgraph._utils.linalg import log_det, threads_for
from latentgraph._utils.notices import Notice
from latentgraph.problem import Choice, Problem, Solution
from latentgraph.selection import notices
from latentgraph.selection.path import largest_alpha, solve
from latentgraph.selection.search import choose_rank
from latentgraph.selection.tuning import TUNING

Fold = tuple[Problem, np.ndarray, float]

#: The most penalties on the grid, which runs down from the least that leaves no edge.
_MAX_STEPS = 20
#: The folds' solves only rank penalties, so they need not be as exact as the last one.
_FOLD_TOL = 1e-3


class _Trials:
    """The held-out loss of each penalty tried, and the folds' latest solutions to start from."""

    def __init__(
        self, folds: list[Fold], settings: dict[str, Any], tick: Callable[[], object]
    ) -> None:
        self._folds, self._tick = folds, tick
        self._settings: dict[str, Any] = settings | {"tol": max(settings["tol"], _FOLD_TOL)}
        self._starts: list[Solution | None] = [None] * len(folds)
        self.losses: dict[float, float] = {}
        self.n_edges: dict[float, int] = {}

    @property
    def best(self) -> float:
        """The penalty with the lowest held-out loss so far."""
        return min(self.losses, key=self.losses.__getitem__)

    def add(self, alpha: float) -> None:
        """Fit every fold at this penalty, and record the mean held-out loss and number of edges."""
        losses, sizes, total = [], [], sum(rows for *_, rows in self._folds)
        for index, (training, held_out, rows) in enumerate(self._folds):
            # The best penalty goes as 1 / sqrt(n), and a training set has fewer rows.
            penalty = training.penalty(alpha / np.sqrt(max(1 - rows / total, 0.5)))
            fit = solve(training, penalty, start=self._starts[index], **self._settings)
            self._starts[index], precision = fit, fit.precision
            losses.append((np.vdot(held_out, precision) - log_det(precision)) / 2)
            sizes.append(fit.n_edges)
        self.losses[alpha] = float(np.average(losses, weights=[rows for *_, rows in self._folds]))
        self.n_edges[alpha] = round(np.mean(sizes))
        self._tick()


def cross_validate(
    problem: Problem,
    folds: list[Fold],
    *,
    rank: int | None,
    mu: float | None,
    tol: float,
    max_iter: int,
    tick: Callable[[], object],
) -> Choice:
    """Choose the penalty on the folds, then solve ``problem`` with it.

    A fold is a training problem, the held-out second moments on its scale, and their row count.
    A rank of None is chosen first, as it is for ``alpha="auto"``.
    """
    said: list[Notice] = []
    if rank is None and mu is None:
        rank, said = choose_rank(problem, tick)
    settings: dict[str, Any] = {"rank": rank, "mu": mu, "tol": tol, "max_iter": max_iter}
    trials, largest = _Trials(folds, settings, tick), largest_alpha(problem, rank=rank, mu=mu)
    grid = (largest * TUNING.cv_step ** np.arange(_MAX_STEPS)).tolist()
    with threads_for(problem.n_features):
        for step, alpha in enumerate(grid):
            trials.add(alpha)
            if step - grid.index(trials.best) >= TUNING.cv_patience:
                break
        for level in range(1, TUNING.cv_refinements + 1):
            ratio = TUNING.cv_step ** (0.5**level)
            for alpha in (trials.best * ratio, trials.best / ratio):
                if grid[-1] < alpha < largest:
                    trials.add(alpha)
    alpha = trials.best
    solution = solve(problem, problem.penalty(alpha), **settings)
    trials.n_edges[alpha] = solution.n_edges
    if not trials.n_edges[alpha] and problem.n_features > 1:
        said.append(notices.EMPTY_BY_CROSS_VALIDATION)
    elif alpha == grid[-1]:
        said.append(notices.smallest_alpha(alpha))
    alphas = sorted(trials.losses, reverse=True)
    table = {
        "alpha": np.array(alphas),
        "rank": np.full(len(alphas), solution.rank),
        "n_edges": np.array([trials.n_edges[tried] for tried in alphas]),
        "score": np.array([trials.losses[tried] for tried in alphas]),
        "chosen": np.array(alphas) == alpha,
    }
    return Choice(solution, alpha, table, tuple(said))
