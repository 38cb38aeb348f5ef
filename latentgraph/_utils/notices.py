"""The library's only output: warnings, and progress bars on request."""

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
    """Something in the data was set aside, or may make the result misleading.

    The warning's first argument is the message, whose ``code`` names its kind.

    Examples
    --------
    >>> import warnings
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> rows[:, 3] = 1.0
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = lg.SparseGGM().fit(rows)
    >>> caught[0].category is lg.DataWarning
    True
    """


class SelectionWarning(UserWarning):
    """An automatic choice of penalty or rank deserves a second look.

    A fitted model's ``notices_`` keeps these messages even if the warnings are ignored.

    Examples
    --------
    >>> import warnings
    >>> import latentgraph as lg
    >>> rows = lg.simulate.walk_summable("chain", 4, random_state=0).sample(500)
    >>> with warnings.catch_warnings(action="ignore", category=lg.SelectionWarning):
    ...     model = lg.SparseGGM().fit(rows)
    """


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
        """The sentence as a plain string."""
        return str(self)

    @property
    def subject(self) -> tuple[str, tuple[Hashable, ...]]:
        """The code and the columns, which identify a notice whatever figures its text quotes."""
        return self.code, self.columns


#: A checkpoint does not store the category, since each list of notices has a known one.
NOTICE = Schema(Notice, "code", "text", "columns")


def warn(message: str) -> None:
    """Issue a warning that points at the user's line: the first caller outside this package.

    The message is its first argument. It is a ``DataWarning`` unless a ``Notice`` says otherwise.
    """
    if _SILENCED.get():
        return
    category = message.category if isinstance(message, Notice) else DataWarning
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
