"""Write a command-line flag into a message so that it can be pasted into a shell."""

import shlex
from collections.abc import Sequence

#: A message lists the values of a flag only up to this many.
_MOST_VALUES = 20


def quoted_flag(flag: str, *values: object) -> str:
    """A flag with its values, joined by commas and quoted for a POSIX shell.

    A value that itself holds a comma cannot stand in a list, so the flag is then repeated for each
    value. Floats keep enough digits to be read back.

    Examples
    --------
    >>> print(quoted_flag("--covariates", "Sample type", "site"))
    --covariates 'Sample type,site'
    """
    words = [f"{value:.15g}" if isinstance(value, float) else str(value) for value in values]
    arguments = words if any("," in word for word in words) else [",".join(words)]
    return " ".join(f"{flag} {shlex.quote(argument)}" for argument in arguments)


def drop_flag(names: Sequence[object]) -> str:
    """The ``--drop`` flag for these columns, or the bare flag if they are too many to list."""
    return quoted_flag("--drop", *names) if len(names) <= _MOST_VALUES else "--drop"
