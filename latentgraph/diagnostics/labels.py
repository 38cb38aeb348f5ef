"""A label, such as a site or a batch, that shifts the means of many columns."""

import re
from collections.abc import Hashable, Mapping

import numpy as np

from latentgraph._utils.quoting import quoted_flag
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding, Rows
from latentgraph.preprocessing.chunk import as_labels

#: A label shifts a column if it explains this share of its variance, beyond chance.
_SHIFT = 0.05
#: Among more columns of few levels than this, they are ratings and not labels.
_MOST_NUMERIC = 5
_MOST_LEVELS = 200
_LABEL_NAME = re.compile(r"batch|site|group|plate|cohort|cent(er|re)|machine|session|condition")


def likely_covariates(
    rows: Rows, labels: Mapping[Hashable, np.ndarray]
) -> tuple[list[Finding], Rows]:
    """The finding, and the rows without those labels' effects. A variable may be such a label."""
    few = np.flatnonzero((rows.levels > 1) & (rows.levels <= FEW_LEVELS))
    numeric = {rows.names[j]: rows.columns[j] for j in few.tolist()}
    if len(numeric) > min(_MOST_NUMERIC, len(rows.names) / 3):
        numeric = {}
    found, most = [], 0
    for name, column in (*labels.items(), *numeric.items()):
        codes, levels = as_labels(column)
        if not 1 < len(levels) <= min(len(rows) / 4, _MOST_LEVELS):
            continue
        others = rows.of_columns(np.array([other != name for other in rows.names]))
        explained, left = others.regressed((codes[:, None] == np.arange(len(levels))).astype(float))
        if name in numeric and not _passes_for_label(name, codes):
            # A variable's linear effect is the graph's own business.
            explained -= others.regressed(np.nan_to_num(column)[:, None])[0]
        chance = (len(levels) + 5 * np.sqrt(2 * len(levels))) / np.maximum(others.counts, 1)
        shifted = int(np.count_nonzero(explained > _SHIFT + chance))
        if shifted >= max(2, len(others.names) / 10):
            found.append(name)
            rows, most = left, max(most, shifted)
    if not found:
        return [], rows
    flag = quoted_flag("--covariates", *found)
    finding = Finding(
        "covariate",
        f"The label {' and '.join(map(repr, found))} shifts the means of {most:,} columns, which "
        "joins them all by edges, so it is a likely covariate.",
        f"To take its effect out, set covariates={found!r} ({flag}).",
        tuple(found),
        {"covariates": found},
    )
    return [finding], rows


def is_implied_by(label: np.ndarray, covariate: np.ndarray) -> bool:
    """Whether a label is another name for a covariate's groups, or a coarser grouping of them."""
    (own, _), (groups, levels) = as_labels(label), as_labels(covariate)
    n_pairs = np.unique(np.stack([own, groups])[:, (own >= 0) & (groups >= 0)], axis=1).shape[1]
    # A measured covariate has a value of its own in each row, which implies any label.
    return 0 < n_pairs <= len(levels) <= len(groups) / 2


def _passes_for_label(name: Hashable, codes: np.ndarray) -> bool:
    in_blocks = np.count_nonzero(np.diff(codes)) == codes.max() == 1
    return bool(in_blocks or _LABEL_NAME.search(str(name).lower()))
