"""The one way in which hot loops are compiled."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The rest of fastmath would assume away NaN and infinity.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # no kernel is passed as a value, and the wrapper is slow to compile
}


class _OptionalCache(FunctionCache):
    """A cache that is full, past a quota or damaged costs a compilation, not the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (OSError, EOFError, UnpicklingError):
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except (OSError, EOFError, UnpicklingError):
            # The index is written first, and may now point at the code of an older source.
            with suppress(OSError):
                self.flush()


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk wherever that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package nor the user's cache folder can be written
        compiled._cache = _OptionalCache(function)  # all that ``cache=True`` does
    compiled.compile = _collector_paused()(compiled.compile)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """A kernel that only kernels may call: it is spared the wrapper that Python would need.

    It is kept on disk as a part of its callers.
    """
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes so many objects that searching them for cycles is a tenth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
