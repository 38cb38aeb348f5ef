"""Join the lines of a record, split it into cells, and find the delimiter that does it best."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import compress, islice

from latentgraph.io.text.cells import numbers_and_words

#: Stand-ins for a delimiter: any run of blanks, and a run of two or more.
BLANKS, WIDE_BLANKS = " ", "  "

#: A cell between blanks. A date and its time of day are one cell, though a space parts them.
_TOKEN = re.compile(r'"([^"]*)"(?!\S)|(\d{1,4}[-/.]\d\d?[-/.]\d{1,4} \d\d?:\d\d\S*|[^ \t]+)')
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")
#: The candidates, with a weight on their scores. Blanks also occur inside labels, so they
#: must do clearly better.
DELIMITERS = {**dict.fromkeys("\t;|,\uff0c", 1.0), BLANKS: 0.6, WIDE_BLANKS: 0.6}
#: The most lines of one quoted cell.
_MOST_CELL_LINES = 1000
#: The text inside quotes, where a quote is doubled.
_QUOTED = r'(?:[^"]++|"")*+'


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one record."""
    if delimiter == BLANKS:
        return [quoted or bare for quoted, bare in _TOKEN.findall(line)]
    if delimiter == WIDE_BLANKS:
        return [cell.strip('"') for cell in _WIDE_GAP.split(line.strip())]
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell is past csv's size limit, which is the whole process's to set
        mark = re.escape(delimiter)
        cells = re.findall(f'{mark} *(?:"({_QUOTED})"?)?([^{mark}]*)', delimiter + line)
        return [quoted.replace('""', '"') + bare for quoted, bare in cells]


def records(
    lines: Sequence[str], delimiter: str, *, more: bool = False, width: int | None = None
) -> Iterator[tuple[int, str | None]]:
    """Yield the index of each record's first line, and its lines joined by spaces.

    A record has several lines if a quoted cell holds line ends. If ``more`` lines may come and such
    a cell is still open, the last text is None. Given the table's ``width``, an open quote counts
    as a stray one once two whole rows have followed it.
    """
    index = 0
    while index < len(lines):
        last: int | None = index
        if is_open(lines[index], delimiter):
            last = _closing_line(lines, index, delimiter)
        if last is None:
            later = lines[index + 1 :]
            rows = (line for line in later if len(split(line, delimiter)) == width)
            if more and len(list(islice(rows, 2))) < 2:
                yield index, None
                return
            last = index
        yield index, lines[index] if last == index else " ".join(lines[index : last + 1])
        index = last + 1


def is_open(line: str, delimiter: str) -> bool:
    """Whether a line ends within a quoted cell. The inch mark of ``5" pipe`` opens none."""
    if '"' not in line or (line.endswith('"') and not line.count('"') % 2):
        return False
    return _quote_patterns(delimiter)[0].fullmatch(line) is not None


@cache
def _quote_patterns(delimiter: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Patterns for a line that ends within quotes, and for a line that properly closes them."""
    mark = " \t" if " " in delimiter else re.escape(delimiter)
    cell = f' *+(?:"{_QUOTED}"[^{mark}]*+|(?!")[^{mark}]*+)'
    ends_open = re.compile(f'(?:{cell}[{mark}])*+ *"{_QUOTED}')
    return ends_open, re.compile(f'{_QUOTED}" *(?:[{mark}]|$)')


def _closing_line(lines: Sequence[str], first: int, delimiter: str) -> int | None:
    """The last line of the record that opens a quote on line ``first``.

    That is ``first`` itself if the quote is a stray one, and None if the lines end too soon to
    tell.
    """
    for k in range(first + 1, min(len(lines), first + _MOST_CELL_LINES)):
        if '"' not in lines[k].replace('""', ""):
            continue
        if not _quote_patterns(delimiter)[1].match(lines[k]):
            return first
        if not is_open(f'"{lines[k]}', delimiter):
            # Two stray quotes must not swallow rows that are each whole without them.
            width = len(split(" ".join(lines[first : k + 1]), delimiter))
            whole = (len(split(line.replace('"', ""), delimiter)) for line in lines[first : k + 1])
            return first if width > 1 and all(count == width for count in whole) else k
    return None if len(lines) < first + _MOST_CELL_LINES else first


def rows_of(lines: Sequence[str], delimiter: str) -> dict[int, list[str]]:
    """The trimmed cells of each record that has any, by the index of its first line."""
    found = ((k, split(text or "", delimiter)) for k, text in records(lines, delimiter))
    return {k: [cell.strip() for cell in row] for k, row in found if not is_blank(row)}


def is_blank(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells))


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest number of cells; in a tie, that of the later rows."""
    return Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]


def find_delimiter(lines: Sequence[str], na: Sequence[str]) -> str:
    """The delimiter that yields the most numeric content in rows of one width."""

    def score(delimiter: str) -> tuple[float, int]:
        """The weighted count of digits in cells that are numbers, and the count of those rows."""
        rows = list(rows_of(lines, delimiter).values())
        # Lines of prose may outnumber the rows, but they have fewer digits.
        weights: Counter[int] = Counter()
        for row in reversed(rows):
            weights[len(row)] += 1 + 10 * sum(cell[-1:].isdigit() for cell in row)
        width = max(weights, key=weights.__getitem__, default=0)
        if width < 2:
            return 0, 0
        cells = [cell for row in rows if len(row) == width for cell in row]
        digits = len(re.sub(r"\D+", "", "".join(compress(cells, numbers_and_words(cells, na)[0]))))
        return DELIMITERS[delimiter] * digits, len(cells) // width

    text = "".join(lines)
    present = [delimiter for delimiter in DELIMITERS if delimiter in text]
    if "\t" in text and BLANKS not in present:
        present.append(BLANKS)
    if present in ([], [","]):
        return ","
    # Blanks within cells, as in "31 01 2018" or "1 - Never", cut out numbers that are none. So
    # they give way to a delimiter that splits all lines alike, if they themselves do not.
    widths = {d: {len(row) for row in rows_of(lines, d).values()} for d in present}
    if any(len(w) == 1 and w != {1} for d, w in widths.items() if d in ",;|"):
        present = [d for d in present if " " not in d or len(widths[d]) == 1]
    scores = {delimiter: score(delimiter) for delimiter in present}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > (0, 0) else ","
