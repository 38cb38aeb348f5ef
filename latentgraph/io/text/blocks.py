"""Tell a file's tables apart, and pick the largest.

A new table starts at a line of names that follows data and a break: an empty line, a line of
prose, or a change of width. The same names again start one only under a new title, since files
that were joined end to end repeat their header.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

from latentgraph.io.text import splitting
from latentgraph.io.text.cells import is_number, is_word

#: What comments and annotations start with.
COMMENT_MARKS = ("#", "!", "%", "//")
#: The first row of numbers is looked for this many lines below the names.
_MOST_HEADER_LINES = 5
#: The layout of a uniform file is inferred from this many lines.
_SAMPLE_LINES = 1200
#: An empty line or a comment.
_BREAK = re.compile(rb"\n[ \t,;|]*[\n#!]")


@dataclass
class Section:
    """Lines ``start`` to ``stop``, which hold one table and the prose around it."""

    start: int
    stop: int
    #: The records that have several cells, as their line's index, their text and their width.
    rows: list[tuple[int, str, int]] = field(default_factory=list)

    def regular_rows(self) -> list[tuple[int, str, int]]:
        """The rows of the usual width, which is the one that accounts for the most cells."""
        counts = Counter(width for _, _, width in self.rows)
        # A width that occurs only once counts for little, as it may be a wide line of prose.
        usual = max(counts, key=lambda width: (counts[width] - 0.9) * width, default=0)
        return [row for row in self.rows if row[2] == usual]

    def count_numbers(self, delimiter: str) -> int:
        """Estimate how many numbers the table holds, from five of its rows."""
        rows = self.regular_rows()
        some = (splitting.split(text, delimiter) for _, text, _ in rows[:: -(len(rows) // 5 + 1)])
        return len(rows) * max((sum(map(is_number, row)) for row in some), default=0)


def layout_sample(block: bytes, skip: int) -> bytes:
    """The part of a block from which to infer the layout, after ``skip`` lines of prose.

    That is its start, unless the block has a break or its last lines look different. Then it may
    hold another table, and all of it is needed.
    """

    def line_shapes(lines: list[bytes]) -> set[tuple[int, bool]]:
        """For each line, its number of delimiters, and whether over a fifth of it is digits."""
        marks = (len(line) - len(line.translate(None, b",;\t|")) for line in lines)
        digits = (len(line.translate(None, b"0123456789")) < 0.8 * len(line) for line in lines)
        return set(zip(marks, digits, strict=True))

    *head, rest = block.split(b"\n", skip + _SAMPLE_LINES)
    middle, *tail = rest.rsplit(b"\n", _SAMPLE_LINES // 10)
    is_uniform = line_shapes(head[-20:]) & line_shapes(tail[:20]) and not _BREAK.search(middle)
    return block[: len(block) - len(rest)] if is_uniform else block


def find_sections(lines: list[str], delimiter: str, *, live: bool) -> list[Section]:
    """Divide the lines into one section for each table.

    In a live stream, a repeat of the header never starts a new table, even under a new title.
    """
    found = [(k, text or "") for k, text in splitting.records(lines, delimiter)]
    sections, top_lines, padding = [Section(0, len(lines))], set(), f" \t{delimiter}"
    has_data = after_break = after_title = False
    last_width = 0
    for place, (k, text) in enumerate(found):
        bare = text.strip(padding)
        width = len(text.split()) if " " in delimiter else text.count(delimiter) + 1
        is_one_cell = len(bare.split(None if " " in delimiter else delimiter, 1)) < 2
        if has_data and not is_one_cell and (after_break or width != last_width):
            below = [text for _, text in found[place : place + _MOST_HEADER_LINES + 1]]
            is_new = text not in top_lines or (after_title and not live)
            if is_new and _is_header(below, delimiter):
                sections[-1].stop, has_data = k, False
                sections.append(Section(k, len(lines)))
        if is_one_cell or bare.startswith(COMMENT_MARKS):
            after_break = True
            after_title |= text not in top_lines and is_word(bare)
        else:
            sections[-1].rows.append((k, text, width))
            after_break, after_title, last_width = False, False, width
        if not (has_data or is_one_cell):
            has_data = any(map(is_number, splitting.split(text, delimiter)))
        if not has_data:
            top_lines.add(text)
    return sections


def _is_header(texts: list[str], delimiter: str) -> bool:
    """Whether the first line is a header: it has no number, and words above numbers below."""
    names = splitting.split(texts[0], delimiter)
    if any(map(is_number, names)) or len(set(filter(is_word, names))) < 2:
        return False
    for text in texts[1:]:
        row = splitting.split(text, delimiter)
        if len(row) - len(names) in (0, 1) and any(map(is_number, row)):
            pairs = zip(names[::-1], row[::-1], strict=False)
            return any(is_word(name) and is_number(cell) for name, cell in pairs)
    return False
