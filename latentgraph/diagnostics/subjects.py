"""Find a column that names the people or units from whom the rows come."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from latentgraph._utils.quoting import quoted_flag
from latentgraph.diagnostics.finding import Finding
from latentgraph.diagnostics.sample import Sample
from latentgraph.preprocessing.chunk import as_labels

#: The names of such a column, in lower case and with underscores between their words.
_PERSON = re.compile(
    r"(subj(ect)?|participant|respondent|patient|person|individual|user|ppn?)"
    r"_?(id|no|nr|num|number|code)?"
)
_UNIT = re.compile(r"(.*_|[psu])?id|animal|mouse|rat|firm")
#: The fewest labels under those names. Sites and plates have ids too, but seldom so many.
_FEWEST_PERSONS, _FEWEST_UNITS = 3, 20
#: Subjects differ in a column if they explain this share of its variance, beyond chance.
_LEAST_EXPLAINED = 0.05


def likely_subjects(
    sample: Sample, labels: Mapping[Hashable, np.ndarray]
) -> tuple[list[Finding], Sample]:
    """Advise ``subjects`` for a label or a variable that has the name of one, and shifts the means.

    The sample comes back without that variable, and with each subject's means taken out.
    """
    for name, column in (*labels.items(), *zip(sample.names, sample.columns, strict=True)):
        if not may_name_subjects(name) or (name not in labels and (column % 1).any()):
            continue
        fewest = _FEWEST_PERSONS if _PERSON.fullmatch(_words(name)) else _FEWEST_UNITS
        codes, levels = as_labels(column)
        # A label must recur often enough to leave variance within subjects.
        if len(levels) < fewest or len(sample) < 1.5 * len(levels) or codes.min() < 0:
            continue
        others = sample.of_columns(np.array([other != name for other in sample.names]))
        if (shifted := _count_shifted(others, codes)) < max(2, len(others.names) / 10):
            continue
        finding = Finding(
            "subjects",
            f"Column {name!r} names subjects with several rows each. They differ in the means of "
            f"{shifted:,} columns, which mixes the graph within subjects with that between them.",
            f"To part the two, set subjects={name!r} ({quoted_flag('--subjects', name)}).",
            (name,),
            {"subjects": name},
        )
        return [finding], others.with_values(others.columns - _means(others.columns, codes))
    return [], sample


def may_name_subjects(name: Hashable) -> bool:
    """Say whether a column has a name such as ``participant``, ``SubjectID`` or ``firm_id``."""
    return any(names.fullmatch(_words(name)) for names in (_PERSON, _UNIT))


def _words(name: Hashable) -> str:
    return re.sub(r"[ .-]|(?<=[a-z])(?=I[Dd]$)", "_", str(name)).lower()


def _means(columns: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return, for each value, its subject's mean in that column."""
    return pd.DataFrame(columns.T).groupby(codes).transform("mean").to_numpy().T


def _count_shifted(sample: Sample, codes: np.ndarray) -> int:
    """Count the columns whose means differ between the subjects, by an analysis of variance."""
    n_subjects, counts = codes.max() + 1, np.maximum(sample.counts, 1)
    explained = (_means(sample.winsorised, codes) ** 2).sum(axis=1) / counts
    # By chance n R² is about chi-squared. This is its mean plus five standard deviations.
    chance = (n_subjects + 5 * np.sqrt(2 * n_subjects * (1 - n_subjects / len(sample)))) / counts
    return int(np.count_nonzero(explained > _LEAST_EXPLAINED + chance))
