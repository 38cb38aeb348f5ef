"""One diagnosis for several groups or tables, whose graphs compare only under the same settings."""

from collections.abc import Mapping
from dataclasses import replace

from latentgraph._utils.notices import Notice
from latentgraph.diagnostics.finding import Diagnosis, Finding
from latentgraph.preprocessing.settings import several


def for_all(diagnoses: Mapping[str, Diagnosis]) -> Diagnosis:
    """Each kind of finding once, under the name of the first that has it.

    Whatever one of them calls for applies to all. Columns are dropped only if all can spare them.
    """
    spare = set.intersection(
        *({name for f in found.findings for name in f.drop} for found in diagnoses.values())
    )
    kept: dict[object, Finding] = {}
    for name, diagnosis in diagnoses.items():
        for finding in diagnosis.findings:
            drop = finding.drop if spare.issuperset(finding.drop) else ()
            named = replace(finding, cause=f"In {name}: {finding.cause}", drop=drop)
            key = finding.code, tuple(finding.settings), frozenset(drop)
            kept[key] = _with_codes_of(kept.get(key, named), finding)
    return Diagnosis(tuple(kept.values()))


def gathered(notices: Mapping[str, list[Notice]]) -> list[Notice]:
    """One notice for each subject, in the words of the first that has it."""
    by_subject: dict[object, dict[str, Notice]] = {}
    for name, own in notices.items():
        for notice in own:
            by_subject.setdefault(notice.subject, {})[name] = notice
    found = []
    for (name, notice), *others in map(dict.items, by_subject.values()):
        count = len(others)
        also = f" (and in {others[0][0] if count == 1 else f'{count:,} more'})" if others else ""
        text = f"In {name}{also}: {notice}"
        found.append(Notice(notice.code, text, notice.columns, notice.category))
    return found


def _with_codes_of(first: Finding, other: Finding) -> Finding:
    """A code for missing values may turn up in other columns of another group."""
    if first.settings == other.settings or "missing_values" not in first.settings:
        return first
    codes: dict[object, set[float]] = {}
    for finding in (first, other):
        given = finding.settings["missing_values"]
        by_column = given if isinstance(given, Mapping) else dict.fromkeys(finding.columns, given)
        for column, own in by_column.items():
            codes.setdefault(column, set()).update(several(own))
    merged = {column: sorted(own) for column, own in codes.items()}
    return replace(first, columns=tuple(codes), settings={"missing_values": merged})
