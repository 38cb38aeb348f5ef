"""How the library speaks up: warnings, and progress bars when asked."""

import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataWarning(UserWarning):
    """Something in the data was set aside, or may make the result misleading."""


class SelectionWarning(UserWarning):
    """An automatic choice of penalty or rank deserves a second look."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside this package, which is the one that the user wrote."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Quote the first few items for a message: ``'a', 'b' and 3 more``."""
    quoted = [repr(item) for item in items]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def progress(description: str, *, show: bool, **options: Any) -> Any:
    """A tqdm bar on standard error that appears only on a terminal, and only for slow work."""
    from tqdm import tqdm

    return tqdm(desc=description, disable=None if show else True, delay=1, leave=False, **options)
