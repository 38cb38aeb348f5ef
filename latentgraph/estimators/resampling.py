"""``bootstrap``: a model's settings, applied again and again to resamples of its rows."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from latentgraph._utils.checks import check_number
from latentgraph._utils.linalg import threads_for
from latentgraph._utils.notices import Notice, progress, silenced, warn
from latentgraph.estimators import evidence
from latentgraph.estimators.base import GraphicalModel
from latentgraph.estimators.exact import ExactModel, LatentGGM, SparseGGM
from latentgraph.fitted import Bootstrap, FittedLatentGraph
from latentgraph.inference import bootstrap as summaries
from latentgraph.inference.bootstrap import DROPPED, Refit
from latentgraph.inference.centrality import membership
from latentgraph.moments import Moments
from latentgraph.preprocessing import distributed, sources
from latentgraph.preprocessing.chunk import Chunk, joined
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.problem import Problem

#: Each dropped share gets one subsample for so many resamples, but no fewer than this.
_RESAMPLES_PER_SUBSAMPLE, _FEWEST_SUBSAMPLES = 25, 5
#: The fits that a worker is sent at a time.
_BATCH = 10


def bootstrap(
    model: GraphicalModel,
    X: Any,
    n_resamples: int = 1000,
    random_state: Any = None,
    *,
    sample_weight: Any = None,
    confidence: float = 0.95,
    communities: Any = None,
    n_jobs: int | None = None,
    verbose: bool = True,
) -> Bootstrap:
    """How sure a graph is: fit it again to resamples of the rows, choosing the edges each time.

    Parameters
    ----------
    model : graphical model
        Only its parameters are used, and it does not change. With ``time_series`` or ``lags``,
        blocks of consecutive rows are drawn. ``alpha="cv"`` is chosen once, on all rows.
    X : array, data frame, or an iterator of tables
    n_resamples : int
        The stability coefficient takes two fifths as many fits again, and at least 50.
    random_state : int or numpy generator, optional
    sample_weight : array of shape (n_rows,), optional
        A row keeps its weight wherever it is drawn.
    confidence : float
        Of the intervals.
    communities : mapping or list, optional
        For bridge strength, as in ``centrality``. They are the same in all resamples.
    n_jobs : int, optional
        The number of processes, as in scikit-learn. It does not change the result.
    verbose : bool
        Show a progress bar for long runs, on a terminal.

    Returns
    -------
    Bootstrap
        With ``edges``, ``centrality``, ``stability``, and for a latent model ``ranks`` and
        ``factors``.

    References
    ----------
    Epskamp, Borsboom and Fried (2018), "Estimating psychological networks and their accuracy".

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(2000)
    >>> lg.bootstrap(lg.SparseGGM(), rows, 50, random_state=0).edges["frequency"][:3].tolist()
    [1.0, 1.0, 1.0]
    """
    check_number("n_resamples", n_resamples, at_least=2, whole=True)
    check_number("confidence", confidence, above=0, at_most=1)
    seed = int(np.random.default_rng(random_state).integers(2**63))
    fitted, rows = _fitted(model, X, sample_weight)
    given = fitted.communities() if communities is None else communities
    refitter = Refitter.of(fitted, rows, membership(given, fitted.variables_), seed)
    each = max(n_resamples // _RESAMPLES_PER_SUBSAMPLE, _FEWEST_SUBSAMPLES)
    plan = list(enumerate([0.0] * n_resamples + DROPPED.repeat(each).tolist()))
    # scikit-learn's wrapper of Parallel would swap the process's warning filters for each task.
    batches = Parallel(n_jobs, return_as="generator")(
        delayed(refitter.refits)(plan[at : at + _BATCH]) for at in range(0, len(plan), _BATCH)
    )
    options = {"iterable": chain.from_iterable(batches), "total": len(plan), "unit": " fits"}
    fits = list(progress("resampling", show=verbose, **options))
    refits = [fit for fit in fits[:n_resamples] if fit is not None]
    subsamples = [fits[at : at + each] for at in range(n_resamples, len(fits), each)]
    notices = _on_failures(n_resamples - len(refits), n_resamples)
    whole = Refit.of(fitted._estimate().solution, refitter.member)
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    return Bootstrap(
        summaries.edge_table(fitted.variables_, whole, refits, tails),
        summaries.centrality_table(fitted._index, whole, refits, tails),
        summaries.stability(whole, subsamples),
        *_on_factors(fitted, refits),
        len(refits),
        refitter.block,
        confidence,
        notices,
    )


@dataclass(frozen=True)
class Refitter:
    """Fits resamples of rows that have been through the steps, so that each keeps its own lags,
    differences, date and covariates."""

    #: Unfitted, but for the columns, which are those of its empty pipeline.
    solver: ExactModel
    rows: Chunk
    block: int
    member: np.ndarray
    seed: int

    @classmethod
    def of(cls, fitted: GraphicalModel, rows: Chunk, member: np.ndarray, seed: int) -> "Refitter":
        # The online classes converge to what the exact ones find, and resamples are no stream.
        solver = LatentGGM() if isinstance(fitted, FittedLatentGraph) else SparseGGM()
        names = solver.get_params().keys() - {"verbose", "halflife"}
        names -= set() if isinstance(fitted, ExactModel) else {"tol", "max_iter"}
        solver.set_params(**{name: getattr(fitted, name) for name in names})
        if solver.alpha == "cv":  # the copies of a row would be in several folds
            solver.set_params(alpha=fitted.alpha_)
        source, n = fitted._pipeline, len(rows.values)
        empty = Pipeline(replace(source.settings, halflife=None), source.columns, Moments())
        empty.steps = source.steps
        empty.keep_autocovariances(fitted.time_series)
        solver._adopt(empty)
        weights = rows.weights
        if fitted.halflife:  # a row keeps the weight of its age, wherever it is drawn
            weights = 0.5 ** (np.arange(n)[::-1] / fitted.halflife) * (
                1 if weights is None else weights
            )
        block = 1
        if fitted.time_series or fitted.lags:
            adjusted = fitted._estimate().adjusted
            memory = adjusted.autocorrelations if fitted.time_series else np.zeros((1, 1))
            block = summaries.block_length(memory, n)
        return cls(solver, Chunk(rows.values, weights), block, member, seed)

    def refits(self, plan: list[tuple[int, float]]) -> list[Refit | None]:
        """For each number and dropped share. One BLAS thread sums alike in every process."""
        with threads_for(0):
            return [self._refit(number, dropped) for number, dropped in plan]

    def _refit(self, number: int, dropped: float) -> Refit | None:
        rng, solver = np.random.default_rng([self.seed, number]), self.solver
        drawn = self.rows.rows(
            summaries.drawn_rows(rng, len(self.rows.values), self.block, dropped)
        )
        if len(drawn.values) < 2:
            return None
        pipeline = solver._pipeline.part(solver._pipeline.steps, 0, 0)
        try:
            pipeline.add(drawn)
            adjusted = pipeline.adjusted(
                assume_centered=solver.assume_centered, time_series=solver.time_series
            )
            evidence.check_regressors(adjusted)
            problem = solver._problem(adjusted)
            evidence.check_solvable(problem, solver.alpha, solver.variables_)
        except ValueError:  # too few distinct rows for these settings
            return None
        if isinstance(solver, FittedLatentGraph) and not dropped:
            problem = _at_half_worth(problem)
        solution = solver._solve(problem).solution
        return Refit.of(solution, self.member) if solution.converged else None


def _at_half_worth(problem: Problem) -> Problem:
    """A resample has the sample's error and as much of its own. At full worth that would pass for
    misfit, which the choice of a rank mends with factors that are not there."""
    counts = None if problem.pair_counts is None else problem.pair_counts / 2
    return replace(problem, n_samples=max(problem.n_samples / 2, 1.0), pair_counts=counts)


def _fitted(model: GraphicalModel, X: Any, sample_weight: Any) -> tuple[GraphicalModel, Chunk]:
    """A copy of the model fitted to all rows, and those rows after its steps."""
    if not isinstance(model, GraphicalModel):
        raise TypeError(f"bootstrap takes a model of one graph, not a {type(model).__name__}.")
    if isinstance(X, Moments) or distributed.is_dask(X):
        raise TypeError("bootstrap needs the rows themselves, in memory: an array or a data frame.")
    tables = list(X) if isinstance(X, Iterator) else [X]
    # A model that is fitted has given its warnings already.
    with silenced() if model.__sklearn_is_fitted__() else nullcontext():
        fitted = clone(model).fit(iter(tables), sample_weight=sample_weight)
    reader, chunks = Pipeline(fitted._pipeline.settings, fitted._pipeline.columns, Moments()), []
    for table, weights in sources.weighted_tables(iter(tables), sample_weight):
        reader.steps, chunk = reader.read(table, weights, type(model).__name__, whole=False)
        chunks += [chunk] if len(chunk.values) else []
    return fitted, joined(chunks)


def _on_factors(
    fitted: GraphicalModel, refits: list[Refit]
) -> tuple[pd.Series | None, pd.DataFrame | None]:
    if not isinstance(fitted, FittedLatentGraph):
        return None, None
    ranks = pd.Series([fit.pattern.shape[1] for fit in refits], name="rank")
    rotated = fitted.rotate()
    kept = summaries.kept_factors(rotated.loadings.to_numpy(), refits)
    return (
        ranks.value_counts(normalize=True).sort_index().rename("frequency"),
        rotated.assignment.to_frame().assign(frequency=kept),
    )


def _on_failures(failed: int, n_resamples: int) -> tuple[Notice, ...]:
    if not failed:
        return ()
    text = (
        f"{failed:,} of the {n_resamples:,} resamples could not be fitted: they had too few "
        "distinct rows for these settings, or did not converge."
    )
    if 2 * failed > n_resamples:
        raise ValueError(f"{text} Use more rows, a larger alpha or a larger max_iter.")
    notice = Notice("failed_resamples", f"{text} They are left out.")
    warn(notice)
    return (notice,)
