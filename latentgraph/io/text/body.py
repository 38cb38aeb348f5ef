"""Classify the lines below a header: which are observations, and where the table ends."""

from collections.abc import Iterator
from itertools import compress
from typing import Literal

import numpy as np
import pyarrow as pa

from latentgraph.io.records import Options
from latentgraph.io.text import keys, splitting
from latentgraph.io.text.cells import is_number, is_word, looks_like_date, text_fault
from latentgraph.io.text.sniff import Layout
from latentgraph.io.text.splitting import is_blank

#: What a line can be. A "repeat" is a copy of the header or of a line above it. A "header" has most
#: of this table's names, but is no such copy. "names" are other words that may head another table.
#: A "note" is prose or a summary, and a "misfit" is a faulty row.
Kind = Literal["row", "blank", "repeat", "header", "names", "note", "misfit"]
#: The number of a line, and its cells.
Record = tuple[int, list[str]]


class Body:
    """The state of a pass over a table's lines, which must be given in order.

    ``variables`` are the positions of the columns that are read as numbers.
    """

    def __init__(self, layout: Layout, variables: set[int], source: str, options: Options) -> None:
        self.layout, self.source, self.options = layout, source, options
        self.keys = keys.find_keys(layout.rows, layout.numeric, variables)
        #: The lines of a record whose quoted cell is still open, and whether the table is over.
        self.open_lines: list[str] = []
        self.ended = False
        #: The line of a second header that has other columns, at which reading has to stop.
        self._conflicting_header: int | None = None

        self._width = len(layout.names)
        named = [j + 1 for j, name in enumerate(layout.names) if name != ""]
        self._fewest_cells = 1 if options.ragged else max(named, default=1)
        self._header_words = set(filter(is_word, layout.header))
        self._numeric = np.flatnonzero(layout.numeric).tolist()
        labels = [row[0] for row in layout.rows if is_word(row[0]) and not looks_like_date(row[0])]
        is_labelled = 2 * len(labels) > len(layout.rows)
        #: A lone cell is prose if it has more spaces than this, the most in any label.
        self._label_spaces = max(label.count(" ") for label in labels) if is_labelled else -1
        #: What has come since the last row: an empty line or a note, a note, and a summary row.
        self._after_break = self._after_note = self._after_summary = False
        #: A line that is harmless as a footer, but is a fault if more rows follow.
        self._pending_fault: Record | None = None
        self._left_out: list[str] = []
        self._n_left_out = 0
        self._reported_repeat = False

    def rows(self, lines: list[str], first: int, *, more: bool = True) -> list[Record]:
        """The observations among lines that are numbered from ``first``.

        If ``more`` lines may come, a record whose quoted cell is still open waits for them.
        """
        found = []
        records = list(self._records(lines, first, more))
        for (number, row), is_odd in zip(records, self._summary_rows(records), strict=True):
            kind = self._kind(row)
            if kind == "row" and not is_odd:
                self.note_row()
                found.append((number, row))
            else:
                is_summary = is_odd and kind in ("row", "misfit")
                found += self._handle_other(number, row, "note" if is_summary else kind)
            if self.ended:
                break
        return found

    def sample(self, lines: list[str]) -> list[Record]:
        """The lines that are plainly observations. The others are passed over without a report."""
        records = list(self._records(lines, 0, more=False))
        plain = compress(records, ~self._summary_rows(records))
        full = ((number, row) for number, row in plain if len(row) == self._width)
        return [(number, row) for number, row in full if self._kind(row) in ("row", "misfit")]

    def note_row(self) -> None:
        """Note that a row has come. A faulty line before it was then no footer, and is rejected."""
        if self._pending_fault:
            self._reject(*self._pending_fault)
        self._after_break = self._after_note = False

    def finish(self) -> None:
        """Report what was left out. A second header is refused here, after the rows above it."""
        if self._conflicting_header:
            raise ValueError(
                f"{self.source}, line {self._conflicting_header}: a second header has other "
                "columns, or has them in another order. Keep the two parts in separate files."
            )
        if self._n_left_out:
            rest = self._n_left_out - len(self._left_out)
            self.options.tell(
                "skipped_lines",
                f"{self.source}: skipped totals or notes, which are no observations: "
                f"{', '.join(self._left_out)}{f' and {rest:,} more' if rest else ''}.",
            )

    def _records(self, lines: list[str], first: int, more: bool) -> Iterator[Record]:
        """Join the lines of each record and split it into cells, leaving out Markdown fences."""
        first, lines, self.open_lines = first - len(self.open_lines), self.open_lines + lines, []
        delimiter, width = self.layout.delimiter, self._width if self.options.live else None
        for k, text in splitting.records(lines, delimiter, more=more, width=width):
            if text is None:
                self.open_lines = lines[k:]
            elif not text.startswith("```"):
                yield first + k, self._padded(splitting.split(text, delimiter))

    def _padded(self, row: list[str]) -> list[str]:
        """The row cut or padded to the table's width, if that concerns only unnamed empty cells."""
        width = self._width
        if len(row) == width or len(row) < self._fewest_cells or not is_blank(row[width:]):
            return row
        return row[:width] + [""] * (width - len(row))

    def _summary_rows(self, records: list[Record]) -> np.ndarray:
        """A mask of the records whose key marks them as a total, a mean or a remark."""
        odd, rows = np.zeros(len(records), bool), [row for _, row in records]
        if not self.keys or not rows:
            return odd
        for key in self.keys:
            column = [row[key.position] if len(row) == self._width else "" for row in rows]
            odd |= key.summary_cells(pa.array(column, pa.string()))
        places = {key.position for key in self.keys}
        # A "min" or "max" next to a summary row is one too, also across two blocks of lines.
        for start in [-1] * self._after_summary + np.flatnonzero(odd).tolist():
            for way in (range(start + 1, len(rows)), range(start - 1, -1, -1)):
                odd[list(_ambiguous_run(rows, way, places))] = True
        self._after_summary = bool(odd[-1])
        return odd

    def _kind(self, row: list[str]) -> Kind:
        """Classify a line by its own cells. The usual row of numbers is tested for early."""
        fits = len(row) == self._width
        if self._header_words and row == self.layout.header:  # its last names may be numbers
            return "repeat"
        if fits and self._numeric and is_number(row[self._numeric[-1]]):
            return "row"
        filled = [cell for cell in (cell.strip('\ufeff" \t') for cell in row) if cell]
        if not filled:
            return "blank"
        if tuple(filled) in self.layout.above and any(map(is_word, filled)):
            return "repeat"
        if len(self._header_words.intersection(filled)) > max(len(filled) / 2, 1):
            return "header"
        starts_with_word = is_word(filled[0]) and not looks_like_date(filled[0])
        if not fits:
            is_prose = starts_with_word and not any(map(is_number, filled))
            return "note" if is_prose or filled[0].startswith("#") else "misfit"
        if len(filled) == 1 and self._width > 1 and starts_with_word and row[0].strip():
            return "note" if filled[0].count(" ") > self._label_spaces else "row"
        values = [row[j] for j in self._numeric]
        if any(map(is_number, values)) or not (words := set(filter(is_word, values))):
            return "row"
        return "names" if len(words) > max(len(values) / 2, 1) else "misfit"

    def _handle_other(self, number: int, row: list[str], kind: Kind) -> list[Record]:
        """Skip, report or reject a line that is not plainly a row.

        A line of the right width is returned as a row, so that its bad cell is reported by column.
        """
        is_header = [cell.strip('\ufeff" \t') for cell in row] == self.layout.header
        if kind == "blank":
            self._after_break = True
        elif self._starts_table(row, kind, is_header):
            self._end_table(number)
        elif kind == "repeat":
            if is_header and not self._reported_repeat:
                self._reported_repeat = True
                self.options.tell(
                    "repeated_header", f"{self.source}: skipped a repeat of the header."
                )
        elif kind == "note":
            self._leave_out(number, row)
            self._after_break = self._after_note = True
        elif not self.options.live and (self._after_break or _is_prose(row)):
            self._leave_out(number, row)
            self._after_break, self._pending_fault = True, self._pending_fault or (number, row)
        elif len(row) == self._width:
            return [(number, row)]
        else:
            self._reject(number, row)
        return []

    def _starts_table(self, row: list[str], kind: Kind, is_header: bool) -> bool:
        """Whether a line heads another table. The same header does so only under a new title."""
        if is_header:
            return self._after_note and not self.options.live
        return kind == "header" or (kind == "names" and self._after_break)

    def _end_table(self, number: int) -> None:
        """Stop at a second table. Without a break before it, that is an error for ``finish``."""
        self.ended = True
        if self.options.live or not self._after_break:
            self._conflicting_header = number
            return
        self.options.tell(
            "second_table",
            f"{self.source}: a second table starts on line {number}, and the rest of the file is "
            f"left out. To read that one, give --header {number}.",
        )

    def _leave_out(self, number: int, row: list[str]) -> None:
        """Skip a note. A live stream reports it at once, and a file in one notice at its end."""
        start = next(cell.strip() for cell in row if cell.strip())[:40]
        if self.options.live:
            self.options.reject(f"{self.source}, line", number, f": {start!r} is no observation.")
        else:
            self._n_left_out += 1
            self._left_out = [*self._left_out, f"line {number} ({start!r})"][:3]

    def _reject(self, number: int, row: list[str]) -> None:
        """Refuse a faulty row, or in a live stream report it as skipped."""
        if len(row) == self._width:
            j = next(j for j in self._numeric if is_word(row[j]))
            name = self.layout.names[j]
            fault = f", column {name!r}: {text_fault(row[j].strip(), name)}"
        else:
            fault = (
                f": expected {self._width} cells, but found {len(row)}. Mend the line, or check "
                "the delimiter (--delimiter)."
            )
        self.options.reject(f"{self.source}, line", number, fault)


def _ambiguous_run(rows: list[list[str]], way: range, places: set[int]) -> Iterator[int]:
    """The rows along ``way`` that carry on a block of summaries, such as "min" and "max".

    The run ends at the first row that has no new such word in the columns ``places``.
    """
    seen: set[str] = set()
    for k in way:
        found = {rows[k][j] for j in places if j < len(rows[k]) and keys.is_ambiguous(rows[k][j])}
        if found <= seen:
            return
        seen |= found
        yield k


def _is_prose(row: list[str]) -> bool:
    """Whether a line has more words than numbers, and starts like a sentence or a caption."""
    first = next(cell.strip() for cell in row if cell.strip())
    is_wordy = sum(map(is_word, row)) > sum(map(is_number, row))
    return is_wordy and not looks_like_date(first) and (" " in first or first.endswith(":"))
