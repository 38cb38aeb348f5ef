"""One diagnosis for several groups or tables, whose graphs compare only under the same settings."""

from collections.abc import Mapping
from dataclasses import replace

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
