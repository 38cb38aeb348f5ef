"""The nonparametric bootstrap of a graphical model."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from latentgraph._utils.checks import check_number
from latentgraph._utils.linalg import threads_for
from latentgraph._utils.notices import Notice, progress, silenced, warn
from latentgraph.estimators import posing
from latentgraph.estimators.base import GraphicalModel
from latentgraph.estimators.exact import ExactModel, LatentGGM, SparseGGM
from latentgraph.fitted import Bootstrap, FittedLatentGraph
from latentgraph.inference import bootstrap as summaries
from latentgraph.inference.bootstrap import DROPPED_SHARES, Refit
from latentgraph.inference.centrality import membership
from latentgraph.moments import Moments
from latentgraph.preprocessing import distributed, sources
from latentgraph.preprocessing.chunk import Chunk, joined
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.problem import Problem

#: For each dropped share, the stability coefficient fits one subsample per 25 resamples, and at
#: least five.
_RESAMPLES_PER_SUBSAMPLE, _FEWEST_SUBSAMPLES = 25, 5
#: A worker gets this many fits at a time, so that the rows are not sent once for each fit.
_FITS_PER_TASK = 10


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
    """Measure how certain a graph is, by refitting it to resamples of the rows.

    The edges, and the number of any hidden factors, are selected afresh in each resample. With
    ``time_series`` or ``lags``, the rows are drawn in blocks (the circular block bootstrap).

    Parameters
    ----------
    model : graphical model
        A model of one graph, fitted or not. Only its parameters are used, and it does not change.
        The penalty of ``alpha="cv"`` is chosen once, on all rows.
    X : array, data frame or iterator of tables
        The rows, which are all held in memory.
    n_resamples : int, default=1000
        The number of resamples. More make the frequencies and intervals less noisy, and take
        longer. The stability coefficient takes another 40% as many fits, and at least 50.
    random_state : int, numpy.random.Generator or None, default=None
        The seed of the resamples. Pass an integer for a repeatable result.
    sample_weight : array of shape (n_rows,) or None, default=None
        The weight of each row, which it keeps in every resample.
    confidence : float, default=0.95
        The level of the percentile intervals. A higher one makes them wider.
    communities : mapping, list or None, default=None
        Each variable's community, for its bridge strength in all resamples. None takes the
        communities of the graph that is fitted to all rows.
    n_jobs : int or None, default=None
        The number of processes: None means one, and -1 one for each core. It changes the speed,
        and not the result.
    verbose : bool, default=True
        Show a progress bar for long runs, on a terminal.

    Returns
    -------
    Bootstrap
        Its ``edges`` and ``centrality`` have the estimates and intervals, and ``stability`` has
        the case-dropping coefficients. A latent model also has ``ranks`` and ``factors``.

    Raises
    ------
    TypeError
        If ``model`` is not a model of one graph, or ``X`` is a ``Moments`` or a Dask collection.
    ValueError
        If more than half of the resamples cannot be fitted.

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
    fitted, rows = _fit_and_keep_rows(model, X, sample_weight)
    communities = fitted.communities() if communities is None else communities
    refitter = Refitter.of(fitted, rows, membership(communities, fitted.variables_), seed)
    per_share = max(n_resamples // _RESAMPLES_PER_SUBSAMPLE, _FEWEST_SUBSAMPLES)
    plan = list(enumerate([0.0] * n_resamples + DROPPED_SHARES.repeat(per_share).tolist()))
    tasks = (plan[at : at + _FITS_PER_TASK] for at in range(0, len(plan), _FITS_PER_TASK))
    # scikit-learn's wrapper of Parallel would swap the process's warning filters for each task.
    batches = Parallel(n_jobs, return_as="generator")(map(delayed(refitter.refit_all), tasks))
    options = {"iterable": chain.from_iterable(batches), "total": len(plan), "unit": " fits"}
    fits = list(progress("resampling", show=verbose, **options))
    refits = [fit for fit in fits[:n_resamples] if fit is not None]
    subsamples = [fits[at : at + per_share] for at in range(n_resamples, len(fits), per_share)]
    notices = _report_failures(n_resamples - len(refits), n_resamples)
    problem, solution = fitted._estimate().problem, fitted._estimate().solution
    original = Refit.of(problem, solution, refitter.community)
    quantiles = [(1 - confidence) / 2, (1 + confidence) / 2]
    return Bootstrap(
        summaries.edge_table(fitted.variables_, problem.sources, original, refits, quantiles),
        summaries.centrality_table(fitted._index, original, refits, quantiles),
        summaries.stability(original, subsamples),
        *_factor_summaries(fitted, refits),
        len(refits),
        refitter.block_length,
        confidence,
        notices,
    )


@dataclass(frozen=True)
class Refitter:
    """Draws and fits resamples. It holds all that a worker process needs for that.

    The rows are resampled after preprocessing, so that each keeps its own lags, differences, date
    and covariates.
    """

    #: An exact model with the user's settings and columns, but no rows.
    solver: ExactModel
    rows: Chunk
    block_length: int
    community: np.ndarray
    seed: int

    @classmethod
    def of(cls, fitted: GraphicalModel, rows: Chunk, community: np.ndarray, seed: int) -> Self:
        """Take the settings of a model that is ``fitted`` to all the preprocessed ``rows``."""
        # An online model converges to the exact one's solution, so the exact solver serves both.
        solver = LatentGGM() if isinstance(fitted, FittedLatentGraph) else SparseGGM()
        names = solver.get_params().keys() - {"verbose", "halflife"}
        names -= set() if isinstance(fitted, ExactModel) else {"tol", "max_iter"}
        solver.set_params(**{name: getattr(fitted, name) for name in names})
        if solver.alpha == "cv":  # copies of one row would leak between the folds
            solver.set_params(alpha=fitted.alpha_)
        source = fitted._pipeline
        rows = rows.rows(slice(source.n_forgotten, None))
        n, halflife = len(rows.values), source.settings.halflife
        settings = replace(source.settings, halflife=None, chooses_halflife=False)
        empty = Pipeline(settings, source.columns, Moments())
        empty.steps = source.steps
        empty.keep_autocovariances(fitted.time_series)
        solver._adopt(empty)
        weights = rows.weights
        if halflife:  # a row keeps the weight of its age, wherever it is drawn
            decay = 0.5 ** (np.arange(n)[::-1] / halflife)
            weights = decay if weights is None else decay * weights
        block = 1
        if fitted.time_series or fitted.lags:
            adjusted = fitted._estimate().adjusted
            autocorrelations = adjusted.autocorrelations if fitted.time_series else np.zeros((1, 1))
            block = summaries.block_length(autocorrelations, n)
        return cls(solver, Chunk(rows.values, weights), block, community, seed)

    def refit_all(self, plan: list[tuple[int, float]]) -> list[Refit | None]:
        """Fit a resample for each serial number and dropped share in the plan."""
        with threads_for(0):  # on one BLAS thread, every process rounds its sums alike
            return [self._refit(number, dropped) for number, dropped in plan]

    def _refit(self, number: int, dropped: float) -> Refit | None:
        """Fit one resample, or a subsample if a share is ``dropped``. None means a failure."""
        rng, solver = np.random.default_rng([self.seed, number]), self.solver
        indices = summaries.draw_rows(rng, len(self.rows.values), self.block_length, dropped)
        drawn = self.rows.rows(indices)
        if len(drawn.values) < 2:
            return None
        pipeline = solver._pipeline.part(solver._pipeline.steps, 0, 0)
        try:
            pipeline.add(drawn)
            adjusted = pipeline.adjusted(
                assume_centered=solver.assume_centered, time_series=solver.time_series
            )
            posing.check_regressors(adjusted)
            problem = solver._problem(adjusted)
            posing.check_solvable(problem, solver.alpha, solver.variables_)
        except ValueError:  # too few distinct rows for these settings
            return None
        if isinstance(solver, FittedLatentGraph) and not dropped:
            problem = _with_half_the_rows(problem)
        solution = solver._solve(problem).solution
        return Refit.of(problem, solution, self.community) if solution.converged else None


def _with_half_the_rows(problem: Problem) -> Problem:
    """The same correlations with half the sample size, for choosing a resample's rank.

    A resample has the sample's error, and as much again of its own. At the full sample size that
    would look like misfit, and spurious factors would be chosen to explain it.
    """
    counts = None if problem.pair_counts is None else problem.pair_counts / 2
    return replace(problem, n_samples=max(problem.n_samples / 2, 1.0), pair_counts=counts)


def _fit_and_keep_rows(
    model: GraphicalModel, X: Any, sample_weight: Any
) -> tuple[GraphicalModel, Chunk]:
    """A copy of the model that is fitted to all rows, and those rows after preprocessing."""
    if not isinstance(model, GraphicalModel):
        raise TypeError(f"bootstrap takes a model of one graph, not a {type(model).__name__}.")
    if isinstance(X, Moments) or distributed.is_dask(X):
        raise TypeError("bootstrap needs the rows themselves, in memory: an array or a data frame.")
    sources.ask_for_dates(X, model._preprocessing)
    tables = list(X) if isinstance(X, Iterator) else [X]
    # A model that is fitted has given its warnings already.
    with silenced() if model.__sklearn_is_fitted__() else nullcontext():
        fitted = clone(model).fit(iter(tables), sample_weight=sample_weight)
    reader, chunks = Pipeline(fitted._pipeline.settings, fitted._pipeline.columns, Moments()), []
    for table, weights in sources.weighted_tables(iter(tables), sample_weight):
        reader.steps, chunk = reader.read(table, weights, type(model).__name__, whole=False)
        chunks += [chunk] if len(chunk.values) else []
    return fitted, reader.with_levels(joined(chunks))


def _factor_summaries(
    fitted: GraphicalModel, refits: list[Refit]
) -> tuple[pd.Series | None, pd.DataFrame | None]:
    """How often each rank is chosen, and how often each variable keeps its factor."""
    if not isinstance(fitted, FittedLatentGraph):
        return None, None
    ranks = pd.Series([fit.loadings.shape[1] for fit in refits], name="rank")
    rotated = fitted.rotate()
    kept = summaries.assignment_frequencies(rotated.loadings.to_numpy(), refits)
    return (
        ranks.value_counts(normalize=True).sort_index().rename("frequency"),
        rotated.assignment.to_frame().assign(frequency=kept),
    )


def _report_failures(failed: int, n_resamples: int) -> tuple[Notice, ...]:
    """Warn of the resamples that could not be fitted, or raise an error if they are most."""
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
