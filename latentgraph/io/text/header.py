"""Which of a table's first rows name its columns, and what the names are."""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from latentgraph.io import scales
from latentgraph.io.records import Name, Options
from latentgraph.io.text import splitting
from latentgraph.io.text.cells import is_word, kinds, looks_like_date
from latentgraph.io.text.splitting import is_blank

#: The most rows of a header.
_HEADER_ROWS = 10
#: In a live stream, fewer rows than this may all be bad lines.
_FEWEST_LIVE_ROWS = 10
_SETTLE = "Give the header's line (--header), or say that there is none (--no-header)."
#: For each line, which of its cells are of some kind.
_Masks = dict[int, np.ndarray]


def _are_row_names(cells: list[str]) -> bool:
    fractions = (re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells)
    return len(set(cells)) == len(cells) and not any(fractions)


def _count_distinct(levels: list[list[str]], columns: np.ndarray) -> int:
    """How many of the columns the rows of a header tell apart."""
    return len({cells for cells in compress(zip(*levels, strict=True), columns) if any(cells)})


class FirstRows:
    """The first rows by line index, with the numbers and words that each has in numeric columns.

    In a column of worded answers, these count as numbers.
    """

    def __init__(
        self,
        rows: dict[int, list[str]],
        above: dict[int, int],
        options: Options,
        lines: Sequence[str] = (),
    ) -> None:
        self.rows, self.above, self.options, self.lines = rows, above, options, lines
        self.is_early = options.live and len(rows) < _FEWEST_LIVE_ROWS
        number, word = kinds([cell for row in rows.values() for cell in row], options.na)
        cuts = np.cumsum([len(row) for row in rows.values()])[:-1]
        numbers = dict(zip(rows, np.split(number, cuts), strict=True))
        words = dict(zip(rows, np.split(word, cuts), strict=True))
        filled = [row for k, row in rows.items() if numbers[k].any() and row[0][:1] != "#"]
        if self.is_early:
            headed = {len(row) for k, row in rows.items() if not numbers[k].any()}
            filled = [row for row in filled if len(row) in headed] or filled
        self.width = splitting.usual_width(filled or list(rows.values()))
        self.full = [k for k, row in rows.items() if len(row) == self.width]
        self.with_numbers = self._numeric(numbers, words)
        self.with_numbers[self._count_answers(numbers, words)] = False
        self.numeric = self._numeric(numbers, words)
        self.half = self.numeric.sum() / 2
        self.numbers = {k: int(numbers[k][self.numeric].sum()) for k in self.full}
        self.words = {k: int(words[k][self.numeric].sum()) for k in self.full}
        self.wordy = {k for k in rows if words[k].sum() > numbers[k].sum()}
        self.wordless = [k for k in rows if numbers[k].sum() > 1 and not words[k].any()]
        self.data = [k for k in self.full if self.numbers[k]]

    def _numeric(self, numbers: _Masks, words: _Masks) -> np.ndarray:
        body = [k for k in self.full if numbers[k].any()]
        later = (numbers[k].astype(int) - words[k] for k in body[len(body) // 2 :])
        return sum(later, np.zeros(self.width)) > 0

    def _count_answers(self, numbers: _Masks, words: _Masks) -> list[int]:
        """Mark worded answers as numbers, and return the columns that have them."""
        worded = []
        for j in np.flatnonzero(sum(words[k] for k in self.full) > 2).tolist():
            texts = {k: self.rows[k][j] for k in self.full if words[k][j]}
            answers = scales.answers_among(set(texts.values()), self.options.order)
            answered = [k for k, text in texts.items() if text in answers]
            if 2 * len(answered) > len(texts):
                worded.append(j)
                for k in answered:
                    numbers[k][j], words[k][j] = True, False
        return worded

    def captions(self, header: int) -> list[int]:
        """The rows of units, questions or dashes right under a header."""
        below = [k for k in self.rows if k > header][:_HEADER_ROWS]
        return below[: next((n for n, k in enumerate(below) if not self.is_caption(k)), len(below))]

    def joined(self, header: int, names: list[Name]) -> tuple[list[Name], list[int]]:
        """Names from as many rows as it takes to tell the columns apart, and those rows."""
        if len(names) != self.width:
            return names, [header]
        wanted = self.numeric & (np.arange(self.width) > 0 if names[0] == "" else True)
        stack = self._stack(header)
        levels = {k: self._spread(k) for k in stack[:-1]} | {stack[-1]: self._padded(stack[-1])}
        used, count = [header], _count_distinct([list(map(str, names))], wanted)
        for k in sorted(stack, key=lambda k: abs(k - header))[1:]:
            more = _count_distinct([levels[j] for j in [*used, k]], wanted)
            if count < wanted.sum() and more > count:
                used, count = sorted([*used, k]), more
        if len(used) == 1:
            return names, used
        columns = zip(*(levels[k] for k in used), strict=True)
        names = ["_".join(filter(None, cells)) for cells in columns]
        for j in np.flatnonzero(~self.numeric):  # no group reaches over an empty column
            names[j] = names[j] if any(self._padded(k)[j] for k in used) else ""
        # pandas gives the index a row of its own, and puts the names of the levels above it.
        below = next((k for k in self.full if k > stack[-1]), None)
        index, *rest = [""] if below is None else self.rows[below]
        if below and is_word(index) and not looks_like_date(index) and is_blank(rest):
            return [index, *names[1:]], [*used, below]
        return names, used

    def _stack(self, header: int) -> list[int]:
        """The rows that may be levels of a header: words, or whole numbers such as years."""
        stack = [header]
        while stack[0] in self.above and len(stack) < _HEADER_ROWS:
            if not 1 < len(self.rows[self.above[stack[0]]]) <= self.width:
                break
            stack.insert(0, self.above[stack[0]])
        stack += [k for k in self.captions(header) if k in self.full]
        level = stack[-1] + 1
        later = [k for k in self.data if k > level][:8]
        if level in self.data and later and not (self._values(level) % 1).any():
            is_unkeyed = not self.rows[level][0] or not self.numeric[0]
            if is_unkeyed and all((self._values(k) % 1).any() for k in later):
                stack.append(level)
        return stack

    def _padded(self, k: int) -> list[str]:
        return (self.rows[k] + [""] * self.width)[: self.width]

    def _spread(self, k: int) -> list[str]:
        """A row with each cell repeated over the empty ones after it, as a merged cell is."""
        cells = self._padded(k)
        for j in range(1, len(cells)):
            cells[j] = cells[j] or cells[j - 1]
        return cells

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
        if not candidates and (quoted := self._quoted_numbers(first)) is not None:
            return quoted
        if not candidates and first + 1 in self.words and self.words[first + 1] > self.half:
            return first + 1  # names under a row of numbers, such as their years
        if candidates:
            # Of a stack of lines (groups, names, units), the names are the ones that differ.
            stack = [candidates.pop()]
            while candidates and candidates[-1] == self.above.get(stack[0]):
                stack.insert(0, candidates.pop())
            return max(
                stack, key=lambda k: (len(set(self.rows[k]) - {""}), self.rows[k][0][:1] != "#")
            )
        if self._numbers_are_names(first):
            if not self.words[first]:
                self.options.tell(
                    "numbers_as_names",
                    f"{source}: the numbers on line {first + 1} are taken as names (--no-header).",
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
        widths = [len(row) for j, row in self.rows.items() if j > k]
        if len(cells) not in (self.width, *widths) and not self.is_early:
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

    def _quoted_numbers(self, first: int) -> int | None:
        """The line at or just above the first data that has all its cells in quotes, as R writes
        names, while the rows below it have their numbers bare.
        """
        for k in (self.above.get(first), first):
            if k is not None and self.lines and len(self.rows[k]) >= max(self.width - 1, 2):
                below = [self.lines[j].count('"') // 2 for j in self.data if j > k]
                is_quoted = self.lines[k].count('"') // 2 >= len(self.rows[k])
                # Row names may be quoted numbers too.
                most = self.width - max(self.numeric.sum() - 1, 1)
                if is_quoted and below and max(below) <= most:
                    return k
        return None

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
            has_corner = not row[0] and all(self.rows[j][0] for j in others)
            if has_corner and (np.diff(own) == 1).all():
                return True
            # Identifiers, as of genes or taxa, are far larger than the values under them.
            if len(own) > 2 and np.median(own) > 10 * np.abs(np.concatenate(rest)).max(initial=0):
                return len(others) >= _FEWEST_LIVE_ROWS or has_corner
        rising = [len(values) > 7 and (np.diff(values) > 0).all() for values in (own, *rest)]
        return bool(rising[0] and not any(rising[1:]))

    def _values(self, k: int) -> np.ndarray:
        cells = compress(self.rows[k], self.numeric)
        plain = (
            cell for cell in cells if re.fullmatch(r"-?[0-9]+([.,][0-9]+)?([eE][+-]?\d\d?)?", cell)
        )
        return np.array([float(cell.replace(",", ".")) for cell in plain])
