"""The variables that ``--sources`` names, directly or in a file."""

import os
from collections.abc import Callable, Collection, Hashable, Sequence
from pathlib import Path

from latentgraph._utils.notices import Notice, listing


class SourceNames:
    """The words given to ``--sources``. Each is a name, a file of names, or names with commas."""

    def __init__(self, words: Sequence[str], notify: Callable[[str], object]) -> None:
        self._words, self._notify = words, notify
        self._names: list[str] | None = None

    def among(self, variables: Sequence[Hashable]) -> list[Hashable]:
        """The variables that are sources.

        Only the first call reads and checks the names, since a remedy may later drop a column.
        """
        known = {str(variable).strip(): variable for variable in variables}
        if self._names is None:
            self._names = [name for word in self._words for name in self._checked(word, known)]
        return [known[name] for name in dict.fromkeys(self._names) if name in known]

    def _checked(self, word: str, known: Collection[str]) -> list[str]:
        """The names that one word of --sources gives, checked against the ``known`` variables.

        An unknown name is an error if typed, but only a notice in a file, which may list all known
        regulators. A file with no known name is an error too.
        """
        if word in known:
            return [word]
        is_file = os.path.exists(word)
        names = _lines_of(word) if is_file else [name.strip() for name in word.split(",")]
        unknown = [name for name in names if name not in known]
        if unknown and not is_file:
            raise ValueError(
                f"--sources: there is no variable or file {unknown[0]!r}. The variables are "
                f"{listing(known)}."
            )
        if len(unknown) == len(names):
            raise ValueError(
                f"--sources: {word} names none of the variables ({listing(known, 3)}). It needs "
                "one name on each line."
            )
        if unknown:
            text = f"The sources file names {listing(unknown)}, not among the variables."
            self._notify(Notice("unknown_sources", text, unknown))
        return names


def _lines_of(path: str) -> list[str]:
    """The lines of a text file that are not blank, without the spaces or quotes around them."""
    try:
        data = Path(path).read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise ValueError(f"--sources: cannot read {path}: {cause}.") from error
    return [line.strip().strip('"') for line in text.splitlines() if line.strip()]
