"""Recognise a table that has a row for each variable, and transpose it."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pyarrow as pa

from latentgraph._utils.notices import listing
from latentgraph._utils.quoting import drop_flag, quoted_flag
from latentgraph.io.in_memory import matrix_table
from latentgraph.io.records import Name, Rows, Table, matching, sample_rows, split_names
from latentgraph.io.roles import IDENTIFIERS, INDEX, LABELS, ROW_NUMBERS, Roles, normalised
from latentgraph.io.text import cells

#: The heading of a column that names variables.
_FEATURE_HEADING = re.compile(
    r"#? ?(id[ _]ref|(majority_|pg_)?(probe([ _]?set)?|gene|transcript|otu|asv|taxon|taxa|clade"
    r"|feature|protein([ _]?(group|accession))?|peptide|metabolite|mirna|variable)s?"
    r"([ _.]?(id|name|symbol)s?)?)"
)
#: The identifiers of genes, transcripts, probes, proteins and taxa.
_FEATURE_ID = re.compile(
    r"ens[a-z]*[gtp]\d{5}|\d+(_[a-z])?_at$|(otu|asv|ilmn)_?\d|cg\d{8}|[kdpg]__|[nx][mrp]_\d{6}"
    r"|(sp|tr)\||at\dg\d{5}|fbgn\d|wbgene\d|y[a-p][lr]\d{3}[wc]|[a-z]{3}-(mir|let)-"
)
#: Large families of human and mouse genes. Any long list of gene symbols has several of them.
_GENE_FAMILY = re.compile(
    r"(rp[ls]|mrp[ls]|znf|zfp|slc|tmem|ccdc|krt|cyp|abc[a-g]|adam|ankrd|nduf[abs]|cxcl|col)\d"
)
#: The accession numbers and usual names of samples, and the barcodes of single cells.
_SAMPLE_NAME = re.compile(r"(gsm|[sed]rr|sample|subject|patient|tcga|cell)[ _.-]?\d.*")
_BARCODE = re.compile(r"(.*[^a-z])?[acgt]{12,18}([^a-z].*)?$")
#: A table of proteins has a column for each sample and quantity. These are the best ones first.
_QUANTITIES = (
    *("lfq.intensity", "reporter.intensity.corrected", r"abundances?.\(?normali[sz]ed"),
    *("intensity", "abundance", "quantity", "ibaq"),
)
#: The headings of numbers that describe a gene or a compound, and are no sample.
_ANNOTATION = re.compile(
    r"(gene_|transcript_|effective_?)?(length|start|end|strand|chr(om(osome)?)?)|entrez.*|gc"
    r"|(row_)?(m/?z|rt|retention_time)|mass|base_?mean|log2?_?(fc|fold_?change)|p_?(val(ue)?|adj)"
)
#: MaxQuant puts a plus sign under these headings for what is no protein of the samples.
_DECOY = re.compile(r"reverse|(potential_)?contaminant|only_identified_by_site")
#: A fit of more variables than this takes long, so such a table is only transposed on request.
_MOST_GUESSED = 2000
#: It takes this many columns to see a pattern in their headings, and this many are looked at.
_FEWEST_COLUMNS, _JUDGED = 8, 200
#: A pattern must hold for this share of the headings or labels.
_NEARLY_ALL = 0.9
#: Rows are variables if the differences between their means are this share of all the variance.
_BETWEEN_ROWS = 0.8


def has_variables_in_rows(table: Table, roles: Roles, known: Sequence[Name] = ()) -> bool:
    """Whether to transpose: on request, or if the labels name features and the headings are alike.

    Labels that are the ``known`` variables of earlier tables settle it too. With weaker signs the
    table is left as it is, and a notice gives the flags.
    """
    options = table.options
    if options.transpose:
        return True
    key = next(iter(_label_columns(roles)), None)
    if key is None or key > 1 or roles.scales:
        return False
    labels = [str(label) for label in table.preview([key])[0].to_pylist()]
    may_guess = options.transpose is None and not options.live
    if may_guess and {*known}.isdisjoint(table.names) and not {*known}.isdisjoint(labels):
        return True
    names_features = _names_features(table, key, labels)
    keep, flags = _sample_columns(table, roles, names_features)
    is_chosen = table.has_any([*options.columns, *options.side])
    # Labels that repeat name no variables, and labels that are also headings mark a matrix.
    if len({*labels}) < _NEARLY_ALL * len(labels) or {*labels[:9]} <= {*table.names}:
        return False
    if len(keep) < _FEWEST_COLUMNS // 2 or (is_chosen and not (names_features and flags)):
        return False
    judged = keep[:_JUDGED]
    headings = [str(table.names[j]).lower() for j in judged]
    names_cells = _nearly_all(_BARCODE.match, headings)
    names_samples = names_cells or any(
        _nearly_all(test, headings) for test in (cells.looks_like_date, _SAMPLE_NAME.match)
    )
    n_stems = len({re.sub(r"\d+", "", name) for name in headings})
    headings_alike = names_samples or n_stems <= len(headings) / 4
    is_wide, is_few = len(keep) >= _FEWEST_COLUMNS, (options.top or len(labels)) <= _MOST_GUESSED
    is_plain = (names_features or names_cells) and headings_alike and is_wide
    if is_plain and may_guess and is_few and not is_chosen:
        options.tell(
            "transposed",
            f"{table.source} has variables in its rows, such as {labels[0]!r}, so it is "
            "transposed (--no-transpose).",
        )
        return True
    is_labelled = roles.aside[key].kind in (LABELS, INDEX)
    if names_features or (
        is_wide and (names_samples or (is_labelled and _rows_differ_in_level(table, judged)))
    ):
        flags = ["--transpose", *flags, *[f"--top {_MOST_GUESSED}"] * (not is_few)]
        options.tell(
            "variables_in_rows",
            f"{table.source} is read with a variable in each column, but its rows look like the "
            f"variables. If they are, give {' '.join(flags)}.",
        )
    return False


def transposed(table: Table, roles: Roles) -> Table:
    """The table transposed in memory. Its first column of labels names the variables.

    The items of ``columns`` and ``drop`` that name the file's own columns choose the samples, or
    the column of labels. The others are left to choose among the variables.
    """
    options, source, candidates = table.options, table.source, _label_columns(roles)
    first = [str(x) for column in table.preview(candidates[:1]) for x in column.to_pylist()]
    wanted, columns = _own_columns(table, roles, options.columns, first)
    unwanted, drop = _own_columns(table, roles, options.drop, first)
    keys = [j for j in [*wanted, *candidates] if j in candidates and j not in unwanted][:1]
    keep, flags = [j for j in wanted if j not in roles.aside], list[str]()
    if not keep:
        names_features = bool(candidates) and _names_features(table, candidates[0], first)
        keep, flags = _sample_columns(table, roles, names_features, unwanted)
    if not (keep := [j for j in keep if j not in unwanted]):
        raise ValueError(f"{source} has no numbers to transpose.")
    headings = [table.names[j] for j in keep]
    if flags:
        options.tell(
            "sample_columns",
            f"{source}: only the {len(keep):,} columns {listing(headings, 2)} are taken as "
            f"samples. Such a table is best read with --transpose {' '.join(flags)}.",
        )
    offset = len(table.names) - table.matrix.shape[1] if table.matrix is not None else 0
    if is_direct := table.matrix is not None and min(keep) >= offset > max(keys, default=-1):
        matrix, labels = table.matrix[:, np.array(keep) - offset], table.preview(keys)
    else:
        batches = list(table.read(keep, keys))
        matrix = np.concatenate([rows.values for rows in batches])
        labels = [pa.concat_arrays([rows.verbatim[0] for rows in batches])] if keys else []
    if not matrix.shape[0]:
        raise ValueError(f"There are no rows of data in {source}.")
    names = labels[0].to_pylist() if keys else []
    # The old header becomes an index, since it may hold dates. No one can ask for it by name.
    has_header = bool(keys) and isinstance(table.names[0], str)
    index = {"": pa.array(list(map(str, headings)))} if has_header else {}
    options = replace(options, columns=columns, drop=drop, transpose=True, where=())
    result = matrix_table(source, matrix.T, names, index, options, is_checked=not is_direct)

    def read(some: list[int], verbatim: list[int]) -> Iterator[Rows]:
        fields = np.array(keep) + 1
        for rows in result.read(some, verbatim):
            yield replace(rows, numbers=fields[rows.numbers - 1], where=f"{source}, field")

    return replace(result, read=read)


def _own_columns(
    table: Table, roles: Roles, items: Sequence[Name], labels: list[str]
) -> tuple[list[int], list[str]]:
    """Split the user's items into the positions of the file's columns, and the other items.

    The others mean variables, as a number or one of the ``labels`` always does.
    """
    position = {str(name): j for j, name in enumerate(table.names)}
    numeric = [name for name, j in position.items() if j not in roles.aside]
    found, others = [], []
    for item in map(str, items):
        names = [item] if item in labels else split_names([item], position)
        own = {
            name: [name] if name in position else matching(name, numeric)
            for name in names
            if not name.isdecimal() and name not in labels
        }
        found += [position[name] for some in own.values() for name in some]
        others += [name for name in names if not own.get(name)] if any(own.values()) else [item]
    return list(dict.fromkeys(found)), others


def _sample_columns(
    table: Table, roles: Roles, names_features: bool, unwanted: Sequence[int] = ()
) -> tuple[list[int], list[str]]:
    """The columns that are samples if the rows are variables, and the flags that suit the table.

    They are all the columns of numbers, unless a table of genes or proteins has numbers that
    describe its rows. Only then are there any flags.
    """
    left_out = {*roles.aside, *unwanted}
    headings = {j: str(name) for j, name in enumerate(table.names) if j not in left_out}
    if not names_features:
        return list(headings), []
    for quantity in _QUANTITIES:
        has_sample = re.compile(f"(?!{quantity}$).*{quantity}", re.IGNORECASE)
        family = {j: name for j, name in headings.items() if has_sample.match(name)}
        names = list(family.values())
        suffix = _common_prefix([name[::-1] for name in names])[::-1]
        pattern = f"{_common_prefix(names)}*{suffix}"
        if _FEWEST_COLUMNS // 2 <= len(family) < len(headings):
            is_exact = "," not in pattern and matching(pattern, headings.values()) == names
            choice = quoted_flag("--columns", *([pattern] if is_exact else names))
            return list(family), [choice, *_proteomics_flags(table, list(family))]
    extra = {j: name for j, name in headings.items() if _ANNOTATION.fullmatch(normalised(name))}
    return [j for j in headings if j not in extra], [drop_flag([*extra.values()])] * bool(extra)


def _common_prefix(texts: list[str]) -> str:
    columns = zip(*texts, strict=False)
    return "".join(column[0] for column in takewhile(lambda c: len(set(c)) == 1, columns))


def _proteomics_flags(table: Table, keep: list[int]) -> list[str]:
    """The flags that leave out decoys, and take logarithms of intensities, where 0 means none."""
    decoys = [name for name in table.names if _DECOY.fullmatch(normalised(name))]
    values = cells.to_floats([table.sample[j] for j in keep], (), table.options.decimal)[0]
    # No logarithm of an intensity reaches 100.
    is_raw = (values > 100).any() and not (values < 0).any()
    flags = [quoted_flag("--where", f"{name}!=+") for name in decoys]
    return flags + ["--na 0 --prepare log"] * bool(is_raw)


def _names_features(table: Table, key: int, labels: list[str]) -> bool:
    """Whether the column at ``key``, which starts with these labels, names genes or the like."""
    families = {match[1] for label in labels if (match := _GENE_FAMILY.match(label.lower()))}
    return (
        _FEATURE_HEADING.fullmatch(normalised(table.names[key])) is not None
        or _nearly_all(_FEATURE_ID.match, labels[:_JUDGED])
        or len(families) > 2
    )


def _label_columns(roles: Roles) -> list[int]:
    """The columns that could name the rows, those of labels first."""
    return roles.of_kind(LABELS, IDENTIFIERS, INDEX, ROW_NUMBERS)


def _nearly_all(test: Callable[[str], object], texts: list[str]) -> bool:
    """Whether nearly all the texts pass a test, in lower case."""
    return sum(bool(test(str(text).lower())) for text in texts) > _NEARLY_ALL * len(texts)


def _rows_differ_in_level(table: Table, keep: list[int]) -> bool:
    """Whether each row has a magnitude of its own, as variables do and observations do not."""
    sample = [table.sample[j][: sample_rows(len(keep))] for j in keep]
    values = cells.to_floats(sample, table.options.na, table.options.decimal)[0]
    levels = np.arcsinh(values[np.isfinite(values).all(axis=1)])
    has_enough_rows = len(levels) >= _FEWEST_COLUMNS
    return has_enough_rows and levels.mean(axis=1).var() > _BETWEEN_ROWS * levels.var()
