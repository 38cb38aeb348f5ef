"""How the library speaks up: warnings, and progress bars when asked."""

import inspect
import os
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

from latentgraph._utils.schema import Schema

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_SILENCED = ContextVar("silenced", default=False)


class DataWarning(UserWarning):
    """Something in the data was set aside, or may make the result misleading."""


class SelectionWarning(UserWarning):
    """An automatic choice of penalty or rank deserves a second look."""


class Notice(str):
    """A sentence for the user, with a ``code`` for its kind and the ``columns`` it concerns."""

    code: str
    columns: tuple[Hashable, ...]
    category: type[Warning]

    def __new__(
        cls,
        code: str,
        text: str,
        columns: Iterable[Hashable] = (),
        category: type[Warning] = DataWarning,
    ) -> Self:
        notice = super().__new__(cls, text)
        notice.code, notice.columns, notice.category = code, tuple(columns), category
        return notice

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Notice, (self.code, self.text, self.columns, self.category)

    @property
    def text(self) -> str:
        return str(self)

    @property
    def subject(self) -> tuple[str, tuple[Hashable, ...]]:
        """The same for two notices that differ only in their figures."""
        return self.code, self.columns


#: The category is not stored: whoever stores notices knows which kind they are.
NOTICE = Schema(Notice, "code", "text", "columns")


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside this package, which is the one that the user wrote.

    A Notice brings its own category, and is the warning's first argument.
    """
    if _SILENCED.get():
        return
    category = message.category if isinstance(message, Notice) else category
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Make ``warn`` do nothing in this thread, without touching the process's warning filters."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Quote the first few items for a message: ``'a', 'b' and 3 more``."""
    quoted = [repr(item) for item in items]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def progress(description: str, *, show: bool, **options: Any) -> Any:
    """A tqdm bar on standard error that appears only on a terminal, and only for slow work."""
    from tqdm import tqdm

    return tqdm(desc=description, disable=None if show else True, delay=1, leave=False, **options)
