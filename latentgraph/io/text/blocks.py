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
REMARKS = ("#", "!", "%", "//")
#: The first row of numbers is looked for this many lines below the names.
_MOST_HEADER_LINES = 5
#: So many lines are enough to judge a file that goes on as they do.
_TELLING_LINES = 1200
_BREAK = re.compile(rb"\n[ \t,;|]*[\n#!]")


@dataclass
class Block:
    """Lines ``start`` to ``stop``, which hold one table and the prose around it."""

    start: int
    stop: int
    #: The records that have several cells, as their line's index, their text and their width.
    rows: list[tuple[int, str, int]] = field(default_factory=list)

    def regular(self) -> list[tuple[int, str, int]]:
        """The rows of the width that holds the most cells."""
        counts = Counter(width for _, _, width in self.rows)
        usual = max(counts, key=lambda width: (counts[width] - 0.9) * width, default=0)
        return [row for row in self.rows if row[2] == usual]

    def size(self, delimiter: str) -> int:
        """About how many numbers it has."""
        rows = self.regular()
        some = rows[:: -(len(rows) // 5 + 1)]
        return len(rows) * max((_count_numbers(text, delimiter) for _, text, _ in some), default=0)


def telling_part(block: bytes, skip: int) -> bytes:
    """The start of a block, or all of it if it has a break or changes its look further on."""

    def looks(lines: list[bytes]) -> set[tuple[int, bool]]:
        marks = (len(line) - len(line.translate(None, b",;\t|")) for line in lines)
        digits = (len(line.translate(None, b"0123456789")) < 0.8 * len(line) for line in lines)
        return set(zip(marks, digits, strict=True))

    *head, rest = block.split(b"\n", skip + _TELLING_LINES)
    middle, *tail = rest.rsplit(b"\n", _TELLING_LINES // 10)
    is_even = looks(head[-20:]) & looks(tail[:20]) and not _BREAK.search(middle)
    return block[: len(block) - len(rest)] if is_even else block


def find_blocks(lines: list[str], delimiter: str, *, live: bool) -> list[Block]:
    """The tables in order. A live stream that repeats its header is one, whatever the titles."""
    found = [(k, text or "") for k, text in splitting.records(lines, delimiter)]
    blocks, seen, padding = [Block(0, len(lines))], set(), f" \t{delimiter}"
    has_data = parted = titled = False
    last_width = 0
    for place, (k, text) in enumerate(found):
        bare = text.strip(padding)
        width = len(text.split()) if " " in delimiter else text.count(delimiter) + 1
        is_lone = len(bare.split(None if " " in delimiter else delimiter, 1)) < 2
        if has_data and not is_lone and (parted or width != last_width):
            below = [text for _, text in found[place : place + _MOST_HEADER_LINES + 1]]
            if (text not in seen or (titled and not live)) and _is_header(below, delimiter):
                blocks[-1].stop, has_data = k, False
                blocks.append(Block(k, len(lines)))
        if is_lone or bare.startswith(REMARKS):
            parted, titled = True, titled or (text not in seen and is_word(bare))
        else:
            blocks[-1].rows.append((k, text, width))
            parted, titled, last_width = False, False, width
        has_data = has_data or (
            not is_lone and any(map(is_number, splitting.split(text, delimiter)))
        )
        if not has_data:
            seen.add(text)
    return blocks


def _count_numbers(text: str, delimiter: str) -> int:
    return sum(map(is_number, splitting.split(text, delimiter)))


def _is_header(texts: list[str], delimiter: str) -> bool:
    """Whether the first line has no number, and words above the numbers of one soon after it."""
    names = splitting.split(texts[0], delimiter)
    if any(map(is_number, names)) or len(set(filter(is_word, names))) < 2:
        return False
    for text in texts[1:]:
        row = splitting.split(text, delimiter)
        if len(row) - len(names) in (0, 1) and any(map(is_number, row)):
            pairs = zip(names[::-1], row[::-1], strict=False)
            return any(is_word(name) and is_number(cell) for name, cell in pairs)
    return False
