"""Users' names as text in a figure: never read as markup, and in a font that has their letters."""

import textwrap
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from math import ceil
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.textpath import text_to_path

from latentgraph._utils.notices import Notice, listing, warn

#: The height of a line in font sizes, and the factor that makes a width at size 10 err wide by 5%.
_LINE_HEIGHT, _WIDTH_FACTOR = 1.3, 0.105


class Lettering:
    """Chooses fonts for a figure's names, and shortens and measures them.

    It warns once if no installed font has some of their letters.
    """

    def __init__(self, names: Iterable[object]) -> None:
        texts = [_printable(name) for name in names]
        default = FontProperties()
        letters = frozenset("".join(texts) + "\N{HORIZONTAL ELLIPSIS}")
        fallback, missing = _fallback_fonts(_absent_from(font_manager.findfont(default), letters))
        self._family = [*default.get_family(), *fallback]
        self._replacements = dict.fromkeys(map(ord, missing), "?")
        if missing:
            affected = [text for text in texts if not missing.isdisjoint(text)]
            message = (
                f"No installed font has all the letters of {listing(affected, 3)}, so the figure "
                "shows '?' in their place. Install one that does, such as Noto Sans for that "
                "script, and delete matplotlib's font cache. The report and the exported graphs "
                "keep the full names."
            )
            warn(Notice("missing_letters", message, affected))

    @property
    def style(self) -> dict[str, Any]:
        """Text properties under which dollar signs and backslashes are just characters."""
        return {"fontfamily": self._family, "parse_math": False, "usetex": False}

    def fit(self, names: Iterable[object], width: int = 28, lines: int = 1) -> list[str]:
        """Shorten names to ``lines`` lines of ``width`` characters.

        The middle of a long name is cut out, unless that would make two names the same.
        """
        full = [_printable(name) for name in names]
        short = [_elide(text, width * lines) for text in full]
        count = Counter(short)
        texts = [cut if count[cut] == 1 else text for cut, text in zip(short, full, strict=True)]
        if lines > 1:
            texts = [_wrap(text, width) for text in texts]
        return [text.translate(self._replacements) for text in texts]

    def legend(self, ax: Axes, handles: Sequence, texts: Sequence[str], **options: Any) -> Legend:
        """Add a legend whose texts, which may be users' names, are never read as markup."""
        # matplotlib would skip a name that starts with an underscore, so the names go in later.
        legend = ax.legend(handles, ["name"] * len(texts), **options)
        for label, text in zip(legend.get_texts(), texts, strict=True):
            label.set(text=text, **self.style)
        return legend

    def extents(self, texts: Sequence[str]) -> np.ndarray:
        """Each text's width and height, in multiples of the font size."""
        font = FontProperties(family=self._family, size=10)
        # Summing the letters' widths is far quicker than typesetting each name.
        advance = {
            letter: text_to_path.get_text_width_height_descent(f"|{letter}|", font, False)[0]
            for letter in set("".join(texts)) - {"\n"} | {""}
        }
        sizes = []
        for text in texts:
            rows = text.split("\n")
            width = max(sum(advance[letter] - advance[""] for letter in row) for row in rows)
            sizes.append((_WIDTH_FACTOR * width, _LINE_HEIGHT * len(rows)))
        return np.array(sizes).reshape(-1, 2)


def _printable(name: object) -> str:
    """The name as text, with spaces in place of control characters and surrogates."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in str(name))


def _elide(text: str, limit: int) -> str:
    """Replace the middle of a text that is longer than ``limit`` by an ellipsis."""
    if len(text) <= limit:
        return text
    tail = limit * 2 // 5
    return f"{text[: limit - tail - 1]}\N{HORIZONTAL ELLIPSIS}{text[-tail:]}"


def _wrap(text: str, width: int) -> str:
    """Break into lines of even length, after spaces, hyphens and underscores where possible."""
    if len(text) <= width:
        return text
    rows = ceil(len(text) / width)
    # _printable has removed all tabs, so a tab can mark the extra places to break.
    marked = text.replace("_", "_\t")
    for room in range(len(text) // rows, len(marked) + 1):
        lines = textwrap.wrap(marked, room, expand_tabs=False, replace_whitespace=False)
        whole = room >= min(max(map(len, marked.split()), default=0), width + 4)
        if len(lines) <= rows and whole:
            break
    return "\n".join(lines).replace("\t", "")


def _absent_from(path: str, letters: frozenset[str]) -> frozenset[str]:
    """The letters that the font at this path does not have."""
    font = font_manager.get_font(path)
    return frozenset(letter for letter in letters if not font.get_char_index(ord(letter)))


@cache
def _fallback_fonts(missing: frozenset[str]) -> tuple[tuple[str, ...], frozenset[str]]:
    """The installed font families that supply these letters, and the letters that none has."""
    fonts = font_manager.fontManager.ttflist
    upright = {font.name for font in fonts if (font.style, font.weight) == ("normal", 400)}
    families = []
    for name in sorted(upright, key=lambda name: ("Sans" not in name, "Mono" in name, name)):
        if not missing:
            break
        # LastResort has a placeholder for every letter; the others are bitmaps or mathematics.
        if name.replace(" ", "").startswith(("LastResort", ".", "cm")) or "Color" in name:
            continue
        try:
            left = _absent_from(font_manager.findfont(FontProperties(family=[name])), missing)
        except (OSError, RuntimeError):  # a font that FreeType cannot open
            continue
        if left != missing:
            families.append(name)
            missing = left
    return tuple(families), missing
