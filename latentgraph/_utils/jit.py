"""The decorator that compiles hot loops with numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    # Reordering sums lets loops vectorise. The rest of fastmath would assume away NaN and infinity.
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def kernel(function: Function) -> Function:
    """Compile a function with ``numba.njit`` on first use, and cache the result on disk.

    Python code and other kernels may both call it, with positional or keyword arguments. A cache
    that is unwritable, full or damaged costs a compilation, and never stops the run.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        compiled = numba.njit(**_OPTIONS)(function)

    @wraps(function)
    def run(*args: Any, **keywords: Any) -> Any:
        nonlocal compiled
        try:
            return compiled(*args, **keywords)
        except (OSError, EOFError, UnpicklingError):  # from the cache, since kernels use no files
            _clear_cache(function)
            compiled = numba.njit(**_OPTIONS)(function)
            return compiled(*args, **keywords)

    # A kernel that calls this one compiles it in, and caches it as part of its own code.
    overload(run, jit_options=_OPTIONS, strict=False)(lambda *args, **keywords: function)
    return cast(Function, run)


def _clear_cache(function: Callable[..., Any]) -> None:
    """Empty a function's cache index, which after a failed write may point at outdated code."""
    with suppress(OSError, RuntimeError):
        numba.njit(cache=True)(function).recompile()
