"""Find the table within a text file: its delimiter, its header and its first row of data."""

import re
from dataclasses import dataclass
from itertools import compress

import numpy as np

from latentgraph.io.records import Name, Options
from latentgraph.io.text import splitting
from latentgraph.io.text.cells import kinds, looks_like_date
from latentgraph.io.text.splitting import is_blank

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 400, 200_000
_SETTLE = "Give the header's line (--header), or say that there is none (--no-header)."


@dataclass(frozen=True)
class Layout:
    delimiter: str
    #: One for each cell of a row: "" where the header has none, positions without a header.
    names: list[Name]
    #: The number of lines before the data.
    start: int
    #: The header as it is written, which recurs where files were joined end to end.
    header: list[str]


def find_layout(lines: list[str], source: str, options: Options) -> Layout:
    """Judge the layout from the first lines, and say what was assumed."""
    lines = _first_lines(lines, options.header or 0)
    delimiter = options.delimiter
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE):  # for Excel
        delimiter, lines[0] = delimiter or declared[1], ""
    skip = max((options.header or 0) - 1, 0)
    lines = ["" if k < skip or line.startswith("```") else line for k, line in enumerate(lines)]
    delimiter = delimiter or splitting.find_delimiter(lines, options.na)
    found = dict(splitting.records(lines, delimiter, multiline=not options.live))
    rows = {k: [cell.strip() for cell in row] for k, row in found.items() if not is_blank(row)}
    if not rows:
        raise ValueError(f"{source} is empty{f' from line {skip + 1} on' if skip else ''}.")
    sample = _Sample(rows, options)
    if options.header and skip not in rows:
        raise ValueError(f"{source}, line {options.header}: the header (--header) is empty.")
    header = skip if options.header else sample.header(source) if options.header is None else None

    if header is None:
        start = min([*sample.data, *sample.wordless], default=min(rows))
        names: list[Name] = list(range(sample.width))
        if options.header is None:
            options.notify(
                f"{source} has no header, so its columns are numbered from 0 (see --header)."
            )
    else:
        names = sample.names(header, lines[header], delimiter, source)
        start = next((k for k in found if k > header), len(lines))
        for k in [k for k in rows if k > header][:3]:  # units, or a rule under the names
            if not sample.is_caption(k):
                break
            start = k + 1
    if skipped := [k for k in rows if k < start and k != header]:
        shown = ", ".join(str(k + 1) for k in skipped[:5]) + (", ..." if len(skipped) > 5 else "")
        options.notify(
            f"{source}: skipped line{'s' * (len(skipped) > 1)} {shown} above the data, starting "
            f"{lines[skipped[0]].strip()[:40]!r} (see --header)."
        )
    return Layout(delimiter, names, start, [] if header is None else rows[header])


def _are_row_names(cells: list[str]) -> bool:
    fractions = (re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells)
    return len(set(cells)) == len(cells) and not any(fractions)


def _first_lines(lines: list[str], at_least: int) -> list[str]:
    sizes = np.cumsum([len(line) for line in lines[: at_least + _SAMPLE_LINES]])
    return lines[: min(len(sizes), max(int(sizes.searchsorted(_SAMPLE_CHARACTERS)), at_least) + 5)]


class _Sample:
    """The first rows by line index, with the numbers and words that each has in numeric columns."""

    def __init__(self, rows: dict[int, list[str]], options: Options) -> None:
        self.rows, self.notify = rows, options.notify
        number, word = kinds([cell for row in rows.values() for cell in row], options.na)
        cuts = np.cumsum([len(row) for row in rows.values()])[:-1]
        numbers = dict(zip(rows, np.split(number, cuts), strict=True))
        words = dict(zip(rows, np.split(word, cuts), strict=True))
        filled = [row for k, row in rows.items() if numbers[k].any() and row[0][:1] != "#"]
        self.width = splitting.usual_width(filled or list(rows.values()))
        self.full = [k for k, row in rows.items() if len(row) == self.width]
        body = [k for k in self.full if numbers[k].any()]
        body = body[len(body) // 2 :]
        surplus = sum((numbers[k].astype(int) - words[k] for k in body), np.zeros(self.width))
        self.numeric = surplus > 0
        self.half = self.numeric.sum() / 2
        self.numbers = {k: int(numbers[k][self.numeric].sum()) for k in self.full}
        self.words = {k: int(words[k][self.numeric].sum()) for k in self.full}
        self.wordy = {k for k in rows if words[k].sum() > numbers[k].sum()}
        self.wordless = [k for k in rows if numbers[k].sum() > 1 and not words[k].any()]
        self.data = [k for k in self.full if self.numbers[k]]

    def is_caption(self, k: int) -> bool:
        """Whether a row holds units or a rule: no number, and words or nothing but dashes."""
        if all(re.fullmatch(r"[-=:\u2013\u2014]*", cell) for cell in self.rows[k]):
            return True
        return k in self.numbers and not self.numbers[k] and self.words[k] > 0

    def header(self, source: str) -> int | None:
        """The index of the line that names the columns, if one does."""
        if not self.data:
            return self.full[0]
        first = next((k for k in self.data if self.numbers[k] > self.half), self.data[0])
        candidates = [k for k in self.rows if k < first and self._could_be_header(k)]
        if candidates:
            # Of a stack of lines (groups, names, units), the names are the ones that differ.
            stack = [candidates.pop()]
            while candidates and candidates[-1] == stack[0] - 1:
                stack.insert(0, candidates.pop())
            return max(stack, key=lambda k: len(set(self.rows[k]) - {""}))
        if self._numbers_are_names(first):
            if not self.words[first]:
                self.notify(
                    f"{source}: the numbers on line {first + 1} are taken as names (--no-header)."
                )
            return first
        if self.words[first]:
            raise ValueError(f"{source}, line {first + 1}: is this a header or data? {_SETTLE}")
        above = [k for k in self.rows if k < first]
        if above and above[-1] in self.wordy and sum(map(bool, self.rows[above[-1]])) > 1:
            return above[-1]  # names, but of another width: names() mends that or refuses
        return None

    def names(self, k: int, line: str, delimiter: str, source: str) -> list[Name]:
        cells = self.rows[k]
        if delimiter in (splitting.BLANKS, splitting.WIDE_BLANKS):
            line = line.strip().removeprefix("# ")
            ways = (splitting.split(line, way) for way in (splitting.BLANKS, splitting.WIDE_BLANKS))
            cells = min(ways, key=lambda way: abs(len(way) - self.width))
            first = self.rows[self.data[0]] if self.data else []
            for j, cell in enumerate(first):  # a date and a time may have a name each
                if len(cells) > self.width and " " in cell and looks_like_date(cell):
                    cells[j : j + 2] = [" ".join(cells[j : j + 2])]
        cells = [cells[0].removeprefix("# "), *cells[1:]]  # as NumPy writes a header
        if len(cells) > self.width and is_blank(cells[self.width :]):
            cells = cells[: self.width]
        elif len(cells) < self.width:
            gap = [""] * (self.width - len(cells))
            body = [self.rows[j] for j in self.data]
            if 2 * sum(is_blank(row[len(cells) :]) for row in body) > len(body):
                cells = cells + gap
            elif len(gap) == 1 and _are_row_names([row[0] for row in body]):
                cells = gap + cells  # R gives them no heading
        # Rows of another width than a header with rows of its own are reported one by one.
        if len(cells) != self.width and not any(
            len(row) == len(cells) for j, row in self.rows.items() if j > k
        ):
            raise ValueError(
                f"{source}, line {k + 1}: the header has {len(cells)} names, but the rows have "
                f"{self.width} cells. Check the delimiter (--delimiter). {_SETTLE}"
            )
        return list(cells)

    def _could_be_header(self, k: int) -> bool:
        row = self.rows[k]
        if k in self.words:
            return self.words[k] > self.half or (
                not self.numbers[k] and sum(map(bool, row)) > self.width / 2 and self.words[k] > 0
            )
        named = sum(map(bool, row))
        return k in self.wordy and self.half < named <= self.width and len(row) >= self.width - 1

    def _numbers_are_names(self, k: int) -> bool:
        """Whether a row of numbers is unlike the rest: 0, 1, 2 from pandas, years, wavelengths."""
        others = [j for j in self.data if j > k][:20]
        row = self.rows[k]
        if not others:
            return False
        dated = [j for j, cell in enumerate(self.rows[others[0]]) if looks_like_date(cell)]
        if dated:
            return not any(looks_like_date(row[j]) for j in dated)
        own, rest = self._values(k), [self._values(j) for j in others]
        if len(own) < 2 or len(set(own.tolist())) < len(own):
            return False
        if (own % 1 == 0).all():
            if self.words[k] or (own[0] in (0, 1) and (np.diff(own) == 1).all() and len(own) > 4):
                return True
            if (np.diff(own) == 1).all() and len(own) > 2 and 1800 < own[0] < 2200:
                return True
            fractional = np.mean(np.concatenate(rest) % 1 != 0) > 0.9
            if fractional and ((np.diff(own) == 1).all() or len(own) > 4):
                return True
            if not row[0] and all(self.rows[j][0] for j in others) and (np.diff(own) == 1).all():
                return True
        rising = [len(values) > 7 and (np.diff(values) > 0).all() for values in (own, *rest)]
        return bool(rising[0] and not any(rising[1:]))

    def _values(self, k: int) -> np.ndarray:
        cells = compress(self.rows[k], self.numeric)
        plain = (
            cell for cell in cells if re.fullmatch(r"-?[0-9]+([.,][0-9]+)?([eE][+-]?\d\d?)?", cell)
        )
        return np.array([float(cell.replace(",", ".")) for cell in plain])
