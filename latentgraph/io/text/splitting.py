"""Split lines of text into cells, and find the delimiter that does it best."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress

from latentgraph.io.text.cells import kinds

#: Stand-ins for a delimiter: any run of blanks, and a run of two or more.
BLANKS, WIDE_BLANKS = " ", "  "

# A date and its time of day are one cell, though a space parts them.
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d\S*|[^ \t]+)')
_GAP = re.compile(r"[ \t]{2,}|\t")
#: Blanks also occur inside labels, so they must do clearly better than a real delimiter.
_CANDIDATES = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 1.0, BLANKS: 0.6, WIDE_BLANKS: 0.6}


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    if delimiter == BLANKS:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    if delimiter == WIDE_BLANKS:
        return [cell.strip('"') for cell in _GAP.split(line.strip())]
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(delimiter)


def records(
    lines: Sequence[str], delimiter: str, *, multiline: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """The index of each record's first line, and its cells."""
    index = 0
    while index < len(lines):
        first, text = index, lines[index]
        index += 1
        if multiline and text.count('"') % 2 and _opens_quote(text, delimiter):
            closing = (k for k in range(index, len(lines)) if lines[k].count('"') % 2)
            last = next(closing, None)
            # A quote that was never closed must not swallow the rows that follow it.
            full = max(text.count(delimiter), 1)
            if last is not None and all(line.count(delimiter) < full for line in lines[index:last]):
                text, index = " ".join(lines[first : last + 1]), last + 1
        yield first, split(text, delimiter)


def is_blank(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells))


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells; in a tie, that of the later rows."""
    return Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]


def find_delimiter(lines: Sequence[str], na: Sequence[str]) -> str:
    """The delimiter that leaves the most digits in cells that are numbers."""

    def score(delimiter: str) -> tuple[float, int]:
        rows = [row for _, row in records(lines, delimiter) if not is_blank(row)]
        width = usual_width(rows) if rows else 0
        if width < 2:
            return 0, 0
        cells = [cell for row in rows if len(row) == width for cell in row]
        digits = len(re.sub(r"\D+", "", "".join(compress(cells, kinds(cells, na)[0]))))
        return _CANDIDATES[delimiter] * digits, sum(len(row) == width for row in rows)

    text = "".join(lines)
    present = [delimiter for delimiter in _CANDIDATES if delimiter in text]
    if "\t" in text and BLANKS not in present:
        present.append(BLANKS)
    scores = {delimiter: score(delimiter) for delimiter in present}
    best = max(scores, key=scores.__getitem__, default=",")
    return best if scores and scores[best] > (0, 0) else ","


def _opens_quote(line: str, delimiter: str) -> bool:
    """Whether the last quote opens a cell, unlike the inch mark in ``5" pipe``."""
    before = line.replace('""', "").rpartition('"')[0].rstrip(" ")
    return not before or before.endswith(delimiter)
