"""Recognise a table that has a row for each variable, and transpose it."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from latentgraph.io.records import Name, Rows, Table, sample_rows
from latentgraph.io.roles import IDENTIFIERS, INDEX, LABELS, ROW_NUMBERS, Roles, normalised
from latentgraph.io.text import cells

#: The heading of a column that names variables.
_FEATURE_HEADING = re.compile(
    r"#? ?(id[ _]ref|(probe([ _]?set)?|gene|transcript|otu|asv|taxon|taxa|clade|feature|protein"
    r"|metabolite|variable)s?([ _.]?(id|name|symbol))?)"
)
#: The identifiers of genes, probes and taxa.
_FEATURE_ID = re.compile(r"ens[a-z]*[gt]\d{5}|\d+(_[a-z])?_at$|(otu|asv|ilmn)_?\d|cg\d{8}|[kdpg]__")
#: The accession numbers and usual names of samples.
_SAMPLE_NAME = re.compile(r"(gsm|[sed]rr|sample|subject|patient|tcga)[ _.-]?\d.*")
#: A fit of more variables than this takes long, so such a table is only transposed on request.
_MOST_GUESSED = 2000
#: It takes this many columns to see a pattern in their headings, and this many are looked at.
_FEWEST_COLUMNS, _JUDGED = 8, 200
#: A pattern must hold for this share of the headings or labels.
_NEARLY_ALL = 0.9
#: Rows are variables if the differences between their means are this share of all the variance.
_BETWEEN_ROWS = 0.8


def has_variables_in_rows(table: Table, roles: Roles) -> bool:
    """Whether to transpose: on request, or if the labels name features and the headings are alike.

    With weaker signs the table is left as it is, and a notice names the flag.
    """
    options = table.options
    if options.transpose:
        return True
    key = next(iter(_label_columns(roles)), None)
    keep = [j for j in range(len(table.names)) if j not in roles.aside]
    if key is None or key > 1 or roles.scales or len(keep) < _FEWEST_COLUMNS // 2:
        return False
    if table.has_any([*options.columns, *options.side]):
        return False
    (labels,) = table.preview([key])
    # Labels that repeat name no variables, and labels that are also headings mark a matrix.
    if len(labels.unique()) < _NEARLY_ALL * len(labels) or {*labels[:9].to_pylist()} <= {
        *table.names
    }:
        return False
    headings = [str(table.names[j]).lower() for j in keep[:_JUDGED]]
    names_features = _FEATURE_HEADING.fullmatch(normalised(table.names[key])) is not None
    names_features |= _nearly_all(_FEATURE_ID.match, labels[:_JUDGED].to_pylist())
    names_samples = any(
        _nearly_all(test, headings) for test in (cells.looks_like_date, _SAMPLE_NAME.match)
    )
    headings_alike = (
        names_samples or len({re.sub(r"\d+", "", name) for name in headings}) <= len(headings) / 4
    )
    may_guess = options.transpose is None and not options.live and len(labels) <= _MOST_GUESSED
    is_wide = len(keep) >= _FEWEST_COLUMNS
    if names_features and headings_alike and is_wide and may_guess:
        options.tell(
            "transposed",
            f"{table.source} has variables in its rows, such as {labels[0].as_py()!r}, so it is "
            "transposed (--no-transpose).",
        )
        return True
    is_labelled = roles.aside[key].kind == LABELS
    if names_features or (
        is_wide
        and (names_samples or (is_labelled and _rows_differ_in_level(table, keep[:_JUDGED])))
    ):
        options.tell(
            "variables_in_rows",
            f"{table.source} is read with a variable in each column, but its rows look like the "
            "variables. If they are, give --transpose.",
        )
    return False


def transposed(table: Table, roles: Roles) -> Table:
    """The table transposed in memory. Its first column of labels names the variables."""
    keep = [j for j in range(len(table.names)) if j not in roles.aside]
    if not keep:
        raise ValueError(f"{table.source} has no numbers to transpose.")
    labels = _label_columns(roles)[:1]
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


def _label_columns(roles: Roles) -> list[int]:
    return roles.of_kind(LABELS, IDENTIFIERS, INDEX, ROW_NUMBERS)


def _nearly_all(test: Callable[[str], object], texts: list[str]) -> bool:
    """Whether nearly all the texts pass a test, in lower case."""
    return sum(bool(test(str(text).lower())) for text in texts) > _NEARLY_ALL * len(texts)


def _rows_differ_in_level(table: Table, keep: list[int]) -> bool:
    """Whether each row has a magnitude of its own, as variables do and observations do not."""
    sample = [table.sample[j][: sample_rows(len(keep))] for j in keep]
    values = cells.to_floats(sample, table.options.na, table.options.decimal)[0]
    levels = np.arcsinh(values[np.isfinite(values).all(axis=1)])
    return (
        len(levels) >= _FEWEST_COLUMNS and levels.mean(axis=1).var() > _BETWEEN_ROWS * levels.var()
    )
