"""Which edges differ between graphs, from the models' own estimates and standard errors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import bdtrc, chdtrc, chdtri, fdtrc

from latentgraph import graph
from latentgraph._utils.notices import Notice, listing, warn
from latentgraph.fitted import Comparison, FittedGraph
from latentgraph.inference.edge_tests import fisher_estimates
from latentgraph.inference.fdr import q_values
from latentgraph.inference.jackknife import jackknife_variances
from latentgraph.moments.sums import ratio
from latentgraph.problem import Problem

if TYPE_CHECKING:
    from latentgraph.estimators.base import GraphicalModel

#: Standard errors are inflated by at most this factor. Wider z-scores are put down to real
#: differences between the graphs, and no longer to heavy tails.
_MAX_INFLATION = 1.5
#: The inflation is estimated from the pairs that a Bonferroni test at this level does not reject,
#: and only if there are at least this many.
_NULL_LEVEL, _MIN_NULL_PAIRS = 0.05, 10
#: A pair's variance is the jackknife's if a test at this level finds that larger than the theory's.
_WIDENING_LEVEL = 0.02
#: A notice is given if one variance is this many times the theory's, or too many are doubled.
_NOTABLE_WIDENING = 9
#: The jackknife doubles at most this share of Gaussian pairs' variances. A larger share is too many
#: if its binomial p-value is below the second number.
_DOUBLED_BY_CHANCE, _NOTICE_LEVEL = 0.015, 0.001
#: A column is nearly a combination of others if they leave less than this share of its variance.
_LEAST_RESIDUAL_SHARE = 0.01
#: The settings that change what an edge means.
_DEFINING_SETTINGS = ("prepare", "lags", "trend", "period", "covariates", "copula", "robust")


def compare_graphs(
    a: "GraphicalModel", b: "GraphicalModel", *, names: tuple[str, str] = ("a", "b")
) -> Comparison:
    """Test which partial correlations differ between two models, fitted to different rows.

    Columns are matched by name, and those that only one model has are left out of both. With
    hidden factors, both graphs are adjusted for the larger of the two numbers of factors.

    Parameters
    ----------
    a : fitted graphical model
        The first model. Its rows are not needed, so it may come from a checkpoint.
    b : fitted graphical model
        The second model. Differences are its partial correlations less those of ``a``.
    names : pair of str, default=("a", "b")
        What the table and the figures call the two models.

    Returns
    -------
    Comparison
        Its ``edges`` has the difference, p-value and q-value of every pair. Its ``p_value`` tests
        the hypothesis that no edge differs.

    Raises
    ------
    TypeError
        If ``a`` or ``b`` is not a fitted model of one graph.
    ValueError
        If the models share fewer than two variables that vary, or the names are the same.

    Notes
    -----
    Each pair's z-score is ``(arctanh(r_b) - arctanh(r_a)) / sqrt(v_a + v_b)``, where ``r`` is the
    debiased partial correlation and ``v`` the variance of its Fisher transform. That is the
    variance for Gaussian rows, unless a block jackknife of the model's sample of rows finds a
    significantly larger one; the test is then Welch's. A factor that still inflates all z-scores
    is estimated from their median, and divided out: the genomic control of Devlin and Roeder
    (1999). The test of any difference is Simes's (1986), whose p-value is the smallest q-value.
    Where these corrections may not be enough, the notice ``unreliable_comparison`` says so.

    Examples
    --------
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 6, random_state=0).sample(2000)
    >>> rows[1000:, 0] *= -1
    >>> found = lg.compare_graphs(lg.SparseGGM().fit(rows[:1000]), lg.SparseGGM().fit(rows[1000:]))
    >>> found.edges.query("q_value < 0.01")[["source", "target"]].values.tolist()
    [[0, 1]]
    """
    for model in (a, b):
        if not isinstance(model, FittedGraph):
            raise TypeError(
                f"compare_graphs takes two fitted graphical models, not a {type(model).__name__}. "
                "Fit a model to each table, or use a JointGGM's compare()."
            )
    if isinstance(names, str) or len(names) != 2 or str(names[0]) == str(names[1]):
        raise ValueError(f"names must be two different names, one for each model, not {names!r}.")
    return compare_all(dict(zip(names, (a, b), strict=True)))


def compare_all(named: Mapping[Hashable, "GraphicalModel"]) -> Comparison:
    """Test which partial correlations differ among any number of models, by Cochran's (1954) Q.

    Q is the inverse-variance weighted sum of squares of the Fisher transforms about their weighted
    mean. For two models it is the square of the z-score.
    """
    models = list(named.values())
    shared, notices = _shared_variables(models)
    notices += _unlike_settings(models)
    rank = max(model._estimate().solution.rank for model in models)
    estimates = [_pair_estimates(model, shared, rank) for model in models]
    transforms, assumed, weights, error_df = np.stack(estimates, axis=1)
    mean = (transforms * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    cochran_q, df = (weights * (transforms - mean) ** 2).sum(axis=0), (weights > 0).sum(axis=0) - 1
    first, second = np.triu_indices(len(shared), 1)
    sources = np.any([_is_source(model, shared) for model in models], axis=0)
    if not (allowed := sources[first] | sources[second]).any():
        raise ValueError("The models share no source that varies, so they have no pair to compare.")
    tested = allowed & (df > 0)
    inflation, p_values = _genomic_control(cochran_q[tested], df[tested]), np.ones(len(tested))
    # Satterthwaite's degrees of freedom for the sum of the models' variances.
    variances = ratio(np.ones(weights.shape), weights)
    noise = ratio((variances**2 / error_df).sum(axis=0), variances.sum(axis=0) ** 2)
    p_values[tested] = _welch_p_values(cochran_q[tested] / inflation**2, df[tested], noise[tested])
    notices += _unreliable_errors(models, shared, ratio(assumed, weights) * tested, inflation)
    partials = np.tanh(transforms)
    table = graph.pair_table(
        shared,
        first,
        second,
        sources,
        **{f"in_{name}": own for name, own in zip(named, partials, strict=True)},
        difference=partials[1] - partials[0] if len(models) == 2 else np.ptp(partials, axis=0),
        p_value=p_values,
        q_value=q_values(p_values, tested),
    )
    for notice in notices:
        warn(notice)
    order = np.lexsort((-cochran_q, p_values))
    table = table.iloc[order[allowed[order]]].reset_index(drop=True)
    return Comparison(table, float(table["q_value"].min()), inflation, dict(named), tuple(notices))


def _is_source(model: "GraphicalModel", variables: Sequence[Hashable]) -> np.ndarray:
    """Whether each of these variables is one of the model's sources, as all are by default."""
    marked = model._estimate().problem.sources
    names = set(model.variables_ if marked is None else compress(model.variables_, marked))
    return np.array([name in names for name in variables])


def _pair_estimates(
    model: "GraphicalModel", variables: Sequence[Hashable], rank: int
) -> np.ndarray:
    """The Fisher transform of each pair of these variables in one model, and its precision.

    The four rows are the transform, its information in theory, the information to use, and the
    degrees of freedom of that. The theory stands, with infinite degrees of freedom, unless a
    jackknife of the model's own rows shows a significantly larger variance.
    """
    place, estimate = {name: j for j, name in enumerate(model.variables_)}, model._estimate()
    columns = [place[name] for name in variables]
    block, whole = np.ix_(columns, columns), estimate.problem
    counts = None if whole.pair_counts is None else whole.pair_counts[block]
    marginal = Problem(whole.correlation[block], whole.n_samples, counts)
    transforms, assumed, _ = fisher_estimates(marginal, rank)
    information, error_df = assumed, np.full(len(assumed), np.inf)
    for variance, df in jackknife_variances(
        model._pipeline, estimate.adjusted, estimate.solution, columns
    ):
        is_wider = variance * information > chdtri(df, _WIDENING_LEVEL) / df
        information = np.where(is_wider, ratio(np.ones(len(df)), variance), information)
        error_df = np.where(is_wider, df, error_df)
    return np.array([transforms, assumed, information, error_df])


def _welch_p_values(chi_squared: np.ndarray, df: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """F-test p-values with ``1 / noise`` error degrees of freedom, or chi-square ones at 0."""
    estimated = fdtrc(df, 1 / np.where(noise > 0, noise, 1), chi_squared / df)
    return np.where(noise > 0, estimated, chdtrc(df, chi_squared))


def _unreliable_errors(
    models: list["GraphicalModel"], names: list[Hashable], widening: np.ndarray, inflation: float
) -> list[Notice]:
    """A notice if the standard errors are far from their theory, or may be and cannot be checked.

    ``widening`` has, for each model and pair, the factor by which the jackknife raised the
    variance, or 0 if the pair is not tested.
    """
    worst, n_doubled = widening.max(axis=0), np.count_nonzero(widening > 2)
    by_chance = bdtrc(n_doubled - 1, np.count_nonzero(widening), _DOUBLED_BY_CHANCE)
    if columns := list(dict.fromkeys(name for m in models for name in _fragile_columns(m))):
        cause = (
            f"The columns {listing(columns)} are nearly combinations of others, so the small "
            "errors of a copula or of pairwise deletion can pass for differences, and the test "
            'cannot be trusted. Leave some of them out, or use missing="em" without a copula.'
        )
        return [Notice("unreliable_comparison", cause, columns)]
    if worst.max() > _NOTABLE_WIDENING or by_chance < _NOTICE_LEVEL:
        pairs = np.transpose(np.triu_indices(len(names), 1))[np.argsort(-worst)[: sum(worst > 2)]]
        columns = [names[j] for j in dict.fromkeys(pairs.ravel().tolist())]
        cause = (
            f"The edges of {listing(columns)} vary more within a table than its size explains, as "
            "with outliers, autocorrelation or a dependence that changes in time. Their standard "
            "errors were widened, but only roughly"
        )
    elif inflation >= _MAX_INFLATION:
        cause = "Most pairs differ: either the graphs are unlike, or the standard errors too small"
    elif any(
        not m._pipeline.has_whole_sample and m._estimate().problem.pair_counts is not None
        for m in models
    ):
        cause = (
            "With gaps, few levels or a time series the standard errors are approximate, and a "
            "checkpoint lacks the rows to check them"
        )
    else:
        return []
    return [Notice("unreliable_comparison", f"{cause}. Trust only very small p-values.", columns)]


def _fragile_columns(model: "GraphicalModel") -> list[Hashable]:
    """The nearly collinear columns whose correlations come from a copula or pairwise deletion."""
    estimate = model._estimate()
    adjusted, settings = estimate.adjusted, model._pipeline.settings
    is_pairwise = not settings.uses_em and adjusted.observed_rows.size > 1
    if not (settings.copula or is_pairwise):
        return []
    tight = estimate.solution.diagonal * _LEAST_RESIDUAL_SHARE > 1
    return list(compress(model.variables_, tight))


def _genomic_control(chi_squared: np.ndarray, df: np.ndarray) -> float:
    """The factor by which the standard errors are too small, judged by the median null pair."""
    null = chi_squared < _MAX_INFLATION**2 * chdtri(df, _NULL_LEVEL / max(len(df), 1))
    if null.sum() < _MIN_NULL_PAIRS:
        return 1.0
    inflation = np.sqrt(np.median(chi_squared[null] / chdtri(df[null], 0.5)))
    return float(np.clip(inflation, 1, _MAX_INFLATION))


def _shared_variables(models: list["GraphicalModel"]) -> tuple[list[Hashable], list[Notice]]:
    """The variables that vary in every model, and a notice if that leaves any out.

    An edge is conditional on all other variables, so edges compare only among the same ones.
    """
    widths = sorted({len(model.variables_) for model in models})
    if len(widths) > 1 and any(model._variable_names is None for model in models):
        raise ValueError(
            f"The models have {widths[0]} and {widths[-1]} variables, and no names to match them "
            "by. Fit them to data frames."
        )
    varying = [set(compress(m.variables_, m._estimate().adjusted.varies)) for m in models]
    common = set.intersection(*varying)
    if len(common) < 2:
        raise ValueError(
            f"The models share fewer than two variables that vary: one has "
            f"{listing(models[0].variables_, 3)}, and another {listing(models[1].variables_, 3)}."
        )
    lone = sorted(set.union(*varying) - common, key=str)
    text = f"Columns that some model lacks, or finds constant, are not compared: {listing(lone)}."
    shared = [name for name in models[0].variables_ if name in common]
    return shared, [Notice("unshared_columns", text, lone)] if lone else []


def _unlike_settings(models: list["GraphicalModel"]) -> list[Notice]:
    """A notice if the models differ in a setting that changes what an edge means."""
    # The command line may have applied ``prepare`` while reading, and noted it in the provenance.
    first, *others = (
        replace(m._pipeline.settings, prepare=prepare)
        if (prepare := m.provenance.get("prepare"))
        else m._pipeline.settings
        for m in models
    )
    names = [name for name in _DEFINING_SETTINGS if any(name in first.changed(s) for s in others)]
    text = (
        f"The models differ in {listing(names)}, which alone can make their edges differ. Fit "
        "them with the same settings."
    )
    return [Notice("unlike_settings", text)] if names else []
