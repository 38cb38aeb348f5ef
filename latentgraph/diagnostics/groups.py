"""Combine the diagnoses of several groups, whose graphs compare only under equal settings."""

from collections.abc import Mapping
from dataclasses import replace

from latentgraph._utils.notices import Notice
from latentgraph.diagnostics.finding import Diagnosis, Finding
from latentgraph.preprocessing.settings import several


def for_all(diagnoses: Mapping[str, Diagnosis]) -> Diagnosis:
    """Merge the groups' diagnoses into one. A fault is named for the first group that has it.

    A remedy that any group calls for applies to all. A column is dropped only if it is redundant in
    every group.
    """
    droppable = set.intersection(
        *({name for f in found.findings for name in f.drop} for found in diagnoses.values())
    )
    kept: dict[object, Finding] = {}
    for name, diagnosis in diagnoses.items():
        for finding in diagnosis.findings:
            drop = finding.drop if droppable.issuperset(finding.drop) else ()
            named = replace(finding, cause=f"In {name}: {finding.cause}", drop=drop)
            key = finding.code, tuple(finding.settings), frozenset(drop)
            kept[key] = _with_merged_codes(kept.get(key, named), finding)
    return Diagnosis(tuple(kept.values()))


def gathered(notices: Mapping[str, list[Notice]]) -> list[Notice]:
    """Merge the groups' notices into one for each fault, which says what groups it concerns."""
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


def _with_merged_codes(first: Finding, other: Finding) -> Finding:
    """The first finding, with the missing-value codes that another group has in any column."""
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
