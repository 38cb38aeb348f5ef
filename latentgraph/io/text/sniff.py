"""Find the table within a text file: its delimiter, its header and its first row of data."""

import re
from dataclasses import dataclass

import numpy as np

from latentgraph.io.records import Name, Options
from latentgraph.io.text import splitting
from latentgraph.io.text.blocks import COMMENT_MARKS, find_sections
from latentgraph.io.text.cells import is_number
from latentgraph.io.text.header import FirstRows

#: The header and the delimiter are inferred from at most about this much of a table.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 400, 200_000
#: How far above a table its header is looked for.
_LINES_ABOVE = 30
_MENTIONS_MISSING = re.compile(
    r"missing|\bgaps?\b|no[ _]?data|fill[ _]?value|not available|fehlw", re.I
)
#: Numbers such as -99, 99.9 or 9999.
_MISSING_CODE = re.compile(r"(?<![\w.-])(-\d\d+(?:\.\d+)?|9{2,}\.9+|9{3,})(?!\w|\.\d)")


@dataclass(frozen=True)
class Layout:
    """Where the table lies in a text file, and how its lines are split."""

    delimiter: str
    #: One for each cell of a row: "" where the header has none, positions without a header.
    names: list[Name]
    #: The index of the first line of data, and of the next table if the first block shows one.
    start: int
    stop: int | None
    #: The header as it is written, and the filled cells of each line above the data. They recur
    #: where files were joined end to end.
    header: list[str]
    above: frozenset[tuple[str, ...]]
    #: The first rows of data, and the columns in which they have numbers.
    rows: list[list[str]]
    numeric: np.ndarray
    #: The codes for a missing value that the text above the table declares.
    na: list[str]


def find_layout(lines: list[str], source: str, options: Options) -> Layout:
    """Infer the layout from the first block of lines, with a notice for what was assumed."""
    skip = max((options.header or 0) - 1, 0)
    prose = lines[:skip]
    lines = ["" if k < skip or line.startswith("```") else line for k, line in enumerate(lines)]
    delimiter = _choose_delimiter(lines, options)
    rows, stop = _table_rows(lines, delimiter, options)
    if not rows:
        raise ValueError(f"{source} is empty{f' from line {skip + 1} on' if skip else ''}.")
    if options.header and skip not in rows:
        raise ValueError(f"{source}, line {options.header}: the header (--header) is empty.")
    is_later_file = options.earlier_width and not options.header
    if is_later_file and all(any(map(is_number, row)) for row in rows.values()):
        # With no header to go by, a few bad lines could outvote the first rows of a new file.
        rows = {k: row for k, row in rows.items() if len(row) == options.earlier_width} or rows
    sample = FirstRows(rows, lines, delimiter, options)
    given = skip if options.header else None
    header = sample.find_header(source) if options.header is None else given
    if header is None:
        names: list[Name] = list(range(sample.width))
        header_lines: list[int] = []
        start = min([*sample.data, *sample.wordless], default=min(rows))
        if options.header is None:
            text = f"{source} has no header, so its columns are numbered from 0 (see --header)."
            options.tell("no_header", text)
    else:
        names, header_lines = sample.joined_names(header, sample.names(header, source))
        last = max(header_lines)
        start = _line_after(max([last, *sample.captions(last)]), lines, delimiter)
    above = splitting.rows_of(lines[:start], delimiter)
    skipped = [k for k in above if k not in header_lines]
    _announce_skipped(skipped, lines, source, options)
    data = [rows[k] for k in sample.full if k >= start] if len(names) == sample.width else []
    return Layout(
        delimiter,
        names,
        start,
        stop if stop < len(lines) else None,
        header=[] if header is None else rows[header],
        above=frozenset(tuple(filter(None, row)) for row in above.values()),
        rows=data,
        numeric=sample.with_numbers if data else np.zeros(len(names), bool),
        na=_declared_missing_codes(prose + [lines[k] for k in skipped], source, options),
    )


def _choose_delimiter(lines: list[str], options: Options) -> str:
    """The delimiter that the user or Excel's ``sep=`` line gives, or else the likeliest one.

    A ``sep=`` line is blanked in ``lines``.
    """
    if declared := re.fullmatch(r'"?sep=([^"])"?[,;\t]*', lines[0], re.IGNORECASE):
        lines[0] = ""
    if given := options.delimiter or (declared and declared[1]):
        return given
    filled = [line for line in lines if line]
    filled = [line for line in filled if not line.startswith(COMMENT_MARKS)] or filled
    # Half of the sample is from the top, and half is spread over the rest.
    head = filled[: _sample_length(filled) // 2 + 3]
    rest = filled[len(head) :]
    return splitting.find_delimiter(head + rest[:: len(rest) // len(head or ".") + 1], options.na)


def _sample_length(lines: list[str]) -> int:
    """How many of these lines make a sample: at least five, however long they are."""
    sizes = np.cumsum([len(line) for line in lines[:_SAMPLE_LINES]])
    return min(len(sizes), int(sizes.searchsorted(_SAMPLE_CHARACTERS)) + 5)


def _table_rows(
    lines: list[str], delimiter: str, options: Options
) -> tuple[dict[int, list[str]], int]:
    """The first rows of the largest table, by line index, and the line at which it stops."""
    sections = find_sections(lines, delimiter, live=options.live)
    is_first = options.header or len(sections) == 1
    section = sections[0] if is_first else max(sections, key=lambda s: s.count_numbers(delimiter))
    filled = (k for k in range(section.start, section.stop) if lines[k].strip())
    top = next(iter([k for k, _, _ in section.regular_rows()[:1]] or filled), section.start)
    start = section.start if options.header else max(section.start, top - _LINES_ABOVE)
    stop = min(top + _sample_length(lines[top : top + _SAMPLE_LINES]), section.stop)
    rows = splitting.rows_of(lines[start:stop], delimiter)
    return {start + k: row for k, row in rows.items()}, section.stop


def _line_after(k: int, lines: list[str], delimiter: str) -> int:
    """The line after the record that starts on line ``k``."""
    records = splitting.records(lines[k:], delimiter)
    next(records)
    return k + next(records, (len(lines) - k, None))[0]


def _announce_skipped(skipped: list[int], lines: list[str], source: str, options: Options) -> None:
    """Give a notice that lists the lines above the data that are not part of the header."""
    if skipped:
        shown = ", ".join(str(k + 1) for k in skipped[:5])
        rest = f" and {len(skipped) - 5:,} more" if len(skipped) > 5 else ""
        options.tell(
            "skipped_lines",
            f"{source}: skipped line{'s' * (len(skipped) > 1)} {shown}{rest} above the data, "
            f"starting {lines[skipped[0]].strip()[:40]!r} (see --header).",
        )


def _declared_missing_codes(prose: list[str], source: str, options: Options) -> list[str]:
    """The codes in lines such as "Missing values are -99.99", announced with a notice."""
    found = (_MISSING_CODE.findall(line) for line in prose if _MENTIONS_MISSING.search(line))
    codes = list(dict.fromkeys(code for some in found for code in some if code not in options.na))
    if codes:
        options.tell(
            "declared_missing",
            f"{source}: {' or '.join(codes)} is read as missing, as the text above the table says.",
        )
    return codes
