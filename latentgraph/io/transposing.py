"""Tables that have a row for each variable: how they are known, and how they are turned."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from latentgraph.io.records import Name, Rows, Table, sample_rows
from latentgraph.io.roles import IDENTIFIERS, INDEX, LABELS, ROW_NUMBERS, Roles, normalised
from latentgraph.io.text import cells

#: What heads a column that names variables.
_FEATURE = re.compile(
    r"#? ?(id[ _]ref|(probe([ _]?set)?|gene|transcript|otu|asv|taxon|taxa|clade|feature|protein"
    r"|metabolite|variable)s?([ _.]?(id|name|symbol))?)"
)
#: The identifiers of genes, probes and taxa.
_FEATURE_ID = re.compile(r"ens[a-z]*[gt]\d{5}|\d+(_[a-z])?_at$|(otu|asv|ilmn)_?\d|cg\d{8}|[kdpg]__")
_SAMPLE = re.compile(r"(gsm|[sed]rr|sample|subject|patient|tcga)[ _.-]?\d.*")
#: Past this many variables a fit takes long, so the user is asked first.
_MOST_GUESSED = 2000
_FEWEST_COLUMNS, _JUDGED = 8, 200


def has_variables_in_rows(table: Table, roles: Roles) -> bool:
    """Whether to transpose. Where the signs are weaker than that, a notice names the flag."""
    options = table.options
    if options.transpose:
        return True
    key = next(iter(_labels(roles)), None)
    keep = [j for j in range(len(table.names)) if j not in roles.aside]
    if key is None or key > 1 or roles.scales or len(keep) < _FEWEST_COLUMNS // 2:
        return False
    if table.has_any([*options.columns, *options.side]):
        return False
    (labels,) = table.preview([key])
    if len(labels.unique()) < 0.9 * len(labels) or {*labels[:9].to_pylist()} <= {*table.names}:
        return False
    titles = [normalised(table.names[j]) for j in keep[:_JUDGED]]
    is_named = _FEATURE.fullmatch(normalised(table.names[key])) is not None
    is_named |= (
        _share(_FEATURE_ID.match, [str(c).lower() for c in labels[:_JUDGED].to_pylist()]) > 0.9
    )
    is_serial = _share(cells.looks_like_date, titles) > 0.9 or _share(_SAMPLE.match, titles) > 0.9
    is_alike = is_serial or len({re.sub(r"\d+", "", name) for name in titles}) <= len(titles) / 4
    may_guess = options.transpose is None and not options.live and len(labels) <= _MOST_GUESSED
    is_wide = len(keep) >= _FEWEST_COLUMNS
    if is_named and is_alike and is_wide and may_guess:
        options.tell(
            "transposed",
            f"{table.source} has variables in its rows, such as {labels[0].as_py()!r}, so it is "
            "transposed (--no-transpose).",
        )
        return True
    is_labelled = roles.aside[key].kind == LABELS
    if is_named or (
        is_wide and (is_serial or (is_labelled and _rows_differ_in_level(table, keep[:_JUDGED])))
    ):
        options.tell(
            "variables_in_rows",
            f"{table.source} is read with a variable in each column, but its rows look like the "
            "variables. If they are, give --transpose.",
        )
    return False


def transposed(table: Table, roles: Roles) -> Table:
    """Read the whole table. Its first column of labels names the variables."""
    keep = [j for j in range(len(table.names)) if j not in roles.aside]
    if not keep:
        raise ValueError(f"{table.source} has no numbers to transpose.")
    labels = _labels(roles)[:1]
    batches = list(table.read(keep, labels))
    values = np.concatenate([rows.values for rows in batches]).T
    names: list[Name] = list(range(values.shape[1]))
    if labels:
        names = [str(name).strip() for rows in batches for name in rows.verbatim[0].to_pylist()]
    sample = [pa.array(column) for column in values.T]
    # The old header becomes an index, since it may hold dates. No one can ask for it by name.
    offset = int(bool(labels) and isinstance(table.names[0], str))
    if offset:
        names, sample = ["", *names], [pa.array([str(table.names[j]) for j in keep]), *sample]

    def read(wanted: list[int], verbatim: list[int]) -> Iterator[Rows]:
        columns, where = np.array(wanted, dtype=int) - offset, f"{table.source}, field"
        yield Rows(values[:, columns], np.array(keep) + 1, where, [sample[j] for j in verbatim])

    return Table(table.source, names, sample, read, table.options, index=[""] * offset)


def _labels(roles: Roles) -> list[int]:
    return roles.of_kind(LABELS, IDENTIFIERS, INDEX, ROW_NUMBERS)


def _share(test: Callable[[str], object], texts: list[str]) -> float:
    return sum(bool(test(text)) for text in texts) / len(texts)


def _rows_differ_in_level(table: Table, keep: list[int]) -> bool:
    """Variables have each their own scale, and observations have not."""
    sample = [table.sample[j][: sample_rows(len(keep))] for j in keep]
    values = cells.to_floats(sample, table.options.na, table.options.decimal)[0]
    levels = np.arcsinh(values[np.isfinite(values).all(axis=1)])
    return len(levels) >= _FEWEST_COLUMNS and levels.mean(axis=1).var() > 0.8 * levels.var()
