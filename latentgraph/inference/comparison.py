"""Which edges differ between graphs, from the models' own estimates and standard errors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc, chdtri

from latentgraph import graph
from latentgraph._utils.notices import Notice, listing, warn
from latentgraph.fitted import Comparison, FittedGraph
from latentgraph.inference.edge_tests import fisher_estimates, q_values
from latentgraph.problem import Problem

if TYPE_CHECKING:
    from latentgraph.estimators.base import GraphicalModel

#: Beyond this, wide z-scores are put down to differences, and no longer to the rows' tails.
_MOST_DISPERSION = 1.5
#: Fewer pairs than this cannot show how wide they are.
_FEWEST_PAIRS = 10
#: The settings that change what an edge means.
_MEANING = ("prepare", "lags", "trend", "period", "covariates", "copula", "robust")


def compare_graphs(
    a: "GraphicalModel", b: "GraphicalModel", *, names: tuple[str, str] = ("a", "b")
) -> Comparison:
    """Test which partial correlations differ between two models, fitted to different rows.

    Columns are matched by name, and those that only one model has are left out of both. With
    hidden factors, both graphs are taken beside the larger number of them.

    Parameters
    ----------
    a, b : fitted graphical models
        No rows are needed, so they may come from checkpoints.
    names : pair of str
        What the table and the figures call them.

    Returns
    -------
    Comparison
        With ``edges`` and ``p_value``.

    Notes
    -----
    Each pair's z-score is the difference of two Fisher transforms over its standard error. Tails
    that the settings have left heavy widen all z-scores, which their median shows (the genomic
    control of Devlin and Roeder, 1999). The test of any difference is Simes's (1986): the least
    q-value.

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
    """For any number of models, by Cochran's (1954) Q. For two, that is the z-score's square."""
    models = list(named.values())
    shared, notices = _shared_variables(models)
    notices += _unlike_settings(models)
    rank = max(model._estimate().solution.rank for model in models)
    centres, rows = np.stack([fisher_estimates(_among(m, shared), rank) for m in models], axis=1)
    mean = (centres * rows).sum(axis=0) / np.maximum(rows.sum(axis=0), 1e-300)
    squares, freedom = (rows * (centres - mean) ** 2).sum(axis=0), (rows > 0).sum(axis=0) - 1
    tested = freedom > 0
    dispersion, p_values = _dispersion(squares[tested], freedom[tested]), np.ones(len(tested))
    p_values[tested] = chdtrc(freedom[tested], squares[tested] / dispersion**2)
    partials = np.tanh(centres)
    table = graph.pair_table(
        shared,
        *np.triu_indices(len(shared), 1),
        **{f"in_{name}": own for name, own in zip(named, partials, strict=True)},
        difference=partials[1] - partials[0] if len(models) == 2 else np.ptp(partials, axis=0),
        p_value=p_values,
        q_value=q_values(p_values, tested),
    )
    for notice in notices:
        warn(notice)
    table = table.iloc[np.lexsort((-squares, p_values))].reset_index(drop=True)
    return Comparison(table, float(table["q_value"].min()), dispersion, dict(named), tuple(notices))


def _dispersion(squares: np.ndarray, freedom: np.ndarray) -> float:
    """How much wider than chance the differences are, leaving out the clear ones."""
    ordinary = squares < _MOST_DISPERSION**2 * chdtri(freedom, 0.05 / max(len(squares), 1))
    if ordinary.sum() < _FEWEST_PAIRS:
        return 1.0
    ratio = np.median(squares[ordinary] / chdtri(freedom[ordinary], 0.5))
    return float(np.clip(np.sqrt(ratio), 1, _MOST_DISPERSION))


def _shared_variables(models: list["GraphicalModel"]) -> tuple[list[Hashable], list[Notice]]:
    """The columns that vary in all, since an edge is conditional on all the others."""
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
    # The command line's reader may have prepared the rows in the model's place.
    first, *others = (
        replace(m._pipeline.settings, prepare=prepare)
        if (prepare := m.provenance.get("prepare"))
        else m._pipeline.settings
        for m in models
    )
    names = [name for name in _MEANING if any(name in first.changed(other) for other in others)]
    text = (
        f"The models differ in {listing(names)}, which alone can make their edges differ. Fit "
        "them with the same settings."
    )
    return [Notice("unlike_settings", text)] if names else []


def _among(model: "GraphicalModel", variables: Sequence[Hashable]) -> Problem:
    """The model's evidence on some of its variables, as if it had had no others."""
    problem, place = model._estimate().problem, {n: j for j, n in enumerate(model.variables_)}
    block = np.ix_(*[[place[name] for name in variables]] * 2)
    counts = None if problem.pair_counts is None else problem.pair_counts[block]
    return Problem(problem.correlation[block], problem.n_samples, counts)
