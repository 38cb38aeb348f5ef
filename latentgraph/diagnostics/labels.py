"""Find a label, such as a site or a batch, that shifts the means of many columns."""

import re
from collections.abc import Hashable, Mapping

import numpy as np

from latentgraph._utils.quoting import quoted_flag
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding
from latentgraph.diagnostics.sample import Sample
from latentgraph.preprocessing.chunk import as_labels

#: A label shifts a column if it explains this share of its variance, beyond chance.
_LEAST_EXPLAINED = 0.05
#: If more variables than this have few levels, they are ratings and not labels.
_MOST_NUMERIC_LABELS = 5
#: A column with more levels than this, or with under four rows to a level, is not tested.
_MOST_LEVELS = 200
_LABEL_NAME = re.compile(r"batch|site|group|plate|cohort|cent(er|re)|machine|session|condition")


def likely_covariates(
    sample: Sample, labels: Mapping[Hashable, np.ndarray], covariates: tuple[Hashable, ...]
) -> tuple[list[Finding], Sample]:
    """Test each label by a one-way analysis of variance of every column.

    A variable with few levels is tested as a label too. The remedy adds the labels that shift a
    tenth of the columns to the ``covariates`` in use. The sample comes back without their effects.
    """
    few = np.flatnonzero((sample.n_levels > 1) & (sample.n_levels <= FEW_LEVELS))
    numeric = {sample.names[j]: sample.columns[j] for j in few.tolist()}
    if len(numeric) > min(_MOST_NUMERIC_LABELS, len(sample.names) / 3):
        numeric = {}
    found, most_shifted = [], 0
    for name, column in (*labels.items(), *numeric.items()):
        codes, levels = as_labels(column)
        if not 1 < len(levels) <= min(len(sample) / 4, _MOST_LEVELS):
            continue
        others = sample.of_columns(np.array([other != name for other in sample.names]))
        indicators = (codes[:, None] == np.arange(len(levels))).astype(float)
        explained = others.r_squared(indicators)
        if name in numeric and not _looks_like_label(name, codes):
            # The graph itself accounts for a variable's linear effect.
            explained -= others.r_squared(np.nan_to_num(column)[:, None])
        # By chance n R² is about chi-squared. This is its mean plus five standard deviations.
        chance = (len(levels) + 5 * np.sqrt(2 * len(levels))) / np.maximum(others.counts, 1)
        shifted = int(np.count_nonzero(explained > _LEAST_EXPLAINED + chance))
        if shifted >= max(2, len(others.names) / 10):
            found.append(name)
            sample, most_shifted = others.residuals(indicators), max(most_shifted, shifted)
    if not found:
        return [], sample
    flag = quoted_flag("--covariates", *found)
    finding = Finding(
        "covariate",
        f"The label {' and '.join(map(repr, found))} shifts the means of {most_shifted:,} "
        "columns, which joins them all by edges, so it is a likely covariate.",
        f"To take its effect out, set covariates={found!r} ({flag}).",
        tuple(found),
        {"covariates": [*covariates, *found]},
    )
    return [finding], sample


def is_implied_by(label: np.ndarray, covariate: np.ndarray) -> bool:
    """Whether a label is another name for a covariate's groups, or a coarser grouping of them."""
    (own, _), (groups, levels) = as_labels(label), as_labels(covariate)
    n_pairs = np.unique(np.stack([own, groups])[:, (own >= 0) & (groups >= 0)], axis=1).shape[1]
    # A measured covariate has a value of its own in each row, which implies any label.
    return 0 < n_pairs <= len(levels) <= len(groups) / 2


def _looks_like_label(name: Hashable, codes: np.ndarray) -> bool:
    """Whether a variable has the name of a label, or splits the table into two blocks of rows."""
    in_blocks = np.count_nonzero(np.diff(codes)) == codes.max() == 1
    return bool(in_blocks or _LABEL_NAME.search(str(name).lower()))
