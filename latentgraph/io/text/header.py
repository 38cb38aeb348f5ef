"""Find the rows that name a table's columns, and make the names from them."""

import re
from collections.abc import Iterable, Sequence
from itertools import accumulate, compress, pairwise, takewhile

import numpy as np

from latentgraph.io import ratings
from latentgraph.io.records import Name, Options
from latentgraph.io.text import splitting
from latentgraph.io.text.cells import is_word, looks_like_date, numbers_and_words
from latentgraph.io.text.splitting import is_blank

#: A header has at most this many rows.
_HEADER_ROWS = 10
#: Fewer rows than this say little about the rest. In a live stream they may all be bad lines.
_FEWEST_ROWS = 10
#: A first row of numbers is compared with this many rows below it.
_COMPARED_ROWS = 20
_PLAIN_NUMBER = re.compile(r"-?[0-9]+([.,][0-9]+)?([eE][+-]?\d\d?)?")
_HEADER_ADVICE = "Give the header's line (--header), or say that there is none (--no-header)."
#: For each line, which of its cells are of some kind.
_Masks = dict[int, np.ndarray]


def _are_row_names(cells: list[str]) -> bool:
    """Whether cells could be the row names that R writes: all different, and no fractions."""
    fractions = (re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells)
    return len(set(cells)) == len(cells) and not any(fractions)


def _count_distinct(levels: list[list[str]], columns: np.ndarray) -> int:
    """How many of the columns the rows of a header tell apart."""
    return len({cells for cells in compress(zip(*levels, strict=True), columns) if any(cells)})


class FirstRows:
    """The first rows of a table, and which of their cells are numbers and which words.

    ``rows`` holds the cells by the index of their line in ``lines``. In a column of worded answers,
    the answers count as numbers.
    """

    def __init__(
        self, rows: dict[int, list[str]], lines: Sequence[str], delimiter: str, options: Options
    ) -> None:
        self.rows, self.lines, self.delimiter, self.options = rows, lines, delimiter, options
        close = [(a, b) for a, b in pairwise(rows) if lines[b - 1].strip(f" \t{delimiter}")]
        #: The row directly above each row. An empty line parts two, unless all are double-spaced.
        self.above = {b: a for a, b in close or pairwise(rows)}
        self.is_early = options.live and len(rows) < _FEWEST_ROWS
        number, word = numbers_and_words(
            [cell for row in rows.values() for cell in row], options.na
        )
        cuts = np.cumsum([len(row) for row in rows.values()])[:-1]
        numbers = dict(zip(rows, np.split(number, cuts), strict=True))
        words = dict(zip(rows, np.split(word, cuts), strict=True))
        filled = [row for k, row in rows.items() if numbers[k].any() and row[0][:1] != "#"]
        if self.is_early:
            headed = {len(row) for k, row in rows.items() if not numbers[k].any()}
            filled = [row for row in filled if len(row) in headed] or filled
        #: The table's number of columns, and the lines that have just as many cells.
        self.width = splitting.usual_width(filled or list(rows.values()))
        self.full = [k for k, row in rows.items() if len(row) == self.width]
        #: Masks of the columns of numbers, and of those of numbers or worded answers.
        self.with_numbers = self._numeric_columns(numbers, words)
        self.with_numbers[self._mark_answers(numbers, words)] = False
        self.numeric = self._numeric_columns(numbers, words)
        self.half = self.numeric.sum() / 2
        #: For each full line, how many of its cells in numeric columns are numbers, and words.
        self.n_numbers = {k: int(numbers[k][self.numeric].sum()) for k in self.full}
        self.n_words = {k: int(words[k][self.numeric].sum()) for k in self.full}
        #: The lines with more words than numbers, with numbers only, and with data.
        self.mostly_words = {k for k in rows if words[k].sum() > numbers[k].sum()}
        self.wordless = [k for k in rows if numbers[k].sum() > 1 and not words[k].any()]
        self.data = [k for k in self.full if self.n_numbers[k]]

    def _numeric_columns(self, numbers: _Masks, words: _Masks) -> np.ndarray:
        """A mask of the columns with more numbers than words in the later half of the rows."""
        body = [k for k in self.full if numbers[k].any()]
        later = (numbers[k].astype(int) - words[k] for k in body[len(body) // 2 :])
        return sum(later, np.zeros(self.width)) > 0

    def _mark_answers(self, numbers: _Masks, words: _Masks) -> list[int]:
        """Mark worded answers as numbers, and return the columns that have them."""
        worded = []
        for j in np.flatnonzero(sum(words[k] for k in self.full) > 2).tolist():
            texts = {k: self.rows[k][j] for k in self.full if words[k][j]}
            answers = ratings.answers_among(set(texts.values()), self.options.order)
            answered = [k for k, text in texts.items() if text in answers]
            if 2 * len(answered) > len(texts):
                worded.append(j)
                for k in answered:
                    numbers[k][j], words[k][j] = True, False
        return worded

    def captions(self, header: int) -> list[int]:
        """The rows of units, questions or dashes right under a header."""
        below = [k for k in self.rows if k > header][:_HEADER_ROWS]
        return list(takewhile(self._is_caption, below))

    def joined_names(self, header: int, names: list[Name]) -> tuple[list[Name], list[int]]:
        """Join as many rows of a header as it takes to tell the columns apart.

        Returns the names, such as ``Close_AAA``, and the rows that they were made from.
        """
        if len(names) != self.width:
            return names, [header]
        wanted = self.numeric & (np.arange(self.width) > 0 if names[0] == "" else True)
        stack = self._header_levels(header)
        levels = {k: self._filled_forward(k) for k in stack[:-1]}
        levels[stack[-1]] = self._padded(stack[-1])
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

    def _header_levels(self, header: int) -> list[int]:
        """The rows that may be levels of a header: words, or whole numbers such as years."""
        stack = [header]
        while stack[0] in self.above and len(stack) < _HEADER_ROWS:
            if not 1 < len(self.rows[self.above[stack[0]]]) <= self.width:
                break
            stack.insert(0, self.above[stack[0]])
        stack += [k for k in self.captions(header) if k in self.full]
        # A row of whole numbers above rows of fractions is one more level.
        level = stack[-1] + 1
        later = [k for k in self.data if k > level][:8]
        if level in self.data and later and not (self._values(level) % 1).any():
            is_unkeyed = not self.rows[level][0] or not self.numeric[0]
            if is_unkeyed and all((self._values(k) % 1).any() for k in later):
                stack.append(level)
        return stack

    def _padded(self, k: int) -> list[str]:
        """The cells of line ``k``, cut or padded to the table's width."""
        return (self.rows[k] + [""] * self.width)[: self.width]

    def _filled_forward(self, k: int) -> list[str]:
        """A row with each cell repeated over the empty ones after it, as a merged cell is."""
        cells: Iterable[str] = accumulate(self._padded(k), lambda left, cell: cell or left)
        return list(cells)

    def _is_caption(self, k: int) -> bool:
        """Whether a row holds units or a rule: no number, and words or nothing but dashes."""
        if all(re.fullmatch(r"[-=:\u2013\u2014]*", cell) for cell in self.rows[k]):
            return True
        return k in self.n_numbers and not self.n_numbers[k] and self.n_words[k] > 0

    def find_header(self, source: str) -> int | None:
        """The index of the line that names the columns, or None if the table has no header."""
        if not self.data:
            return self.full[0]
        first = next((k for k in self.data if self.n_numbers[k] > self.half), self.data[0])
        candidates = [k for k in self.rows if k < first and self._could_be_header(k)]
        if candidates:
            # Of a stack of lines (groups, names, units), the names are the ones that differ.
            stack = [candidates.pop()]
            while candidates and candidates[-1] == self.above.get(stack[0]):
                stack.insert(0, candidates.pop())
            return max(
                stack, key=lambda k: (len(set(self.rows[k]) - {""}), self.rows[k][0][:1] != "#")
            )
        if (quoted := self._quoted_numbers(first)) is not None:
            return quoted
        if self.n_words.get(first + 1, 0) > self.half:
            return first + 1  # names under a row of numbers, such as their years
        if self._numbers_are_names(first):
            if not self.n_words[first]:
                self.options.tell(
                    "numbers_as_names",
                    f"{source}: the numbers on line {first + 1} are taken as names (--no-header).",
                )
            return first
        if self.n_words[first]:
            raise ValueError(
                f"{source}, line {first + 1}: is this a header or data? {_HEADER_ADVICE}"
            )
        above = [k for k in self.rows if k < first]
        if above and above[-1] in self.mostly_words and sum(map(bool, self.rows[above[-1]])) > 1:
            return above[-1]  # names, but of another width: names() mends that or refuses
        return None

    def names(self, k: int, source: str) -> list[Name]:
        """The names on line ``k``, brought to the table's width where that is safe."""
        cells = self.rows[k]
        if self.delimiter in (splitting.BLANKS, splitting.WIDE_BLANKS):
            line = self.lines[k].strip().removeprefix("# ")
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
                f"{self.width} cells. Check the delimiter (--delimiter). {_HEADER_ADVICE}"
            )
        return list(cells)

    def _could_be_header(self, k: int) -> bool:
        """Whether a row is about as wide as the table, and has words where the data has numbers."""
        n_filled = sum(map(bool, self.rows[k]))
        if k in self.n_words:
            has_only_words = self.n_words[k] > 0 and not self.n_numbers[k]
            return self.n_words[k] > self.half or (has_only_words and n_filled > self.width / 2)
        is_wide_enough = self.half < n_filled <= self.width <= len(self.rows[k]) + 1
        return k in self.mostly_words and is_wide_enough

    def _quoted_numbers(self, first: int) -> int | None:
        """The line of a header of quoted numbers, at or just above the ``first`` data, if any.

        R quotes all names, even if they are numbers, and leaves the numbers of the rows bare.
        """
        for k in (self.above.get(first), first):
            if k is not None and len(self.rows[k]) >= max(self.width - 1, 2):
                below = [self.lines[j].count('"') // 2 for j in self.data if j > k]
                is_quoted = self.lines[k].count('"') // 2 >= len(self.rows[k])
                # Row names may be quoted numbers too.
                most = self.width - max(self.numeric.sum() - 1, 1)
                if is_quoted and below and max(below) <= most:
                    return k
        return None

    def _numbers_are_names(self, k: int) -> bool:
        """Whether a row of numbers is a header: 0, 1, 2 from pandas, years, or wavelengths."""
        others = [j for j in self.data if j > k][:_COMPARED_ROWS]
        row = self.rows[k]
        if not others:
            return False
        dated = [j for j, cell in enumerate(self.rows[others[0]]) if looks_like_date(cell)]
        if dated:
            return not any(looks_like_date(row[j]) for j in dated)
        own, rest = self._values(k), [self._values(j) for j in others]
        if len(own) < 2 or len(set(own.tolist())) < len(own):
            return False
        if not (own % 1).any() and self._are_whole_number_names(k, others):
            return True
        # Wavelengths or masses rise along the row, as no row of data does.
        rising = [len(values) > 7 and (np.diff(values) > 0).all() for values in (own, *rest)]
        return bool(rising[0] and not any(rising[1:]))

    def _are_whole_number_names(self, k: int, others: list[int]) -> bool:
        """Whether a row of distinct whole numbers holds positions, years or identifiers."""
        own, below = self._values(k), np.concatenate([self._values(j) for j in others])
        counts_up, is_long = (np.diff(own) == 1).all(), len(own) > 4
        has_empty_corner = not self.rows[k][0] and all(self.rows[j][0] for j in others)
        are_positions = own[0] in (0, 1) and is_long
        are_years = 1800 < own[0] < 2200 and len(own) > 2
        # The identifiers of genes or taxa are far larger than the values under them.
        are_identifiers = len(own) > 2 and np.median(own) > 10 * np.abs(below).max(initial=0)
        return bool(
            self.n_words[k]
            or (counts_up and (are_positions or are_years or has_empty_corner))
            or ((counts_up or is_long) and np.count_nonzero(below % 1) > 0.9 * len(below))
            or (are_identifiers and (has_empty_corner or len(others) >= _FEWEST_ROWS))
        )

    def _values(self, k: int) -> np.ndarray:
        """The plain numbers of a row in the numeric columns."""
        cells = compress(self.rows[k], self.numeric)
        plain = filter(_PLAIN_NUMBER.fullmatch, cells)
        return np.array([float(cell.replace(",", ".")) for cell in plain])
