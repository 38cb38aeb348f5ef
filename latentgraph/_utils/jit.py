"""The one way in which hot loops are compiled."""

import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pickle import UnpicklingError
from types import FunctionType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The rest of fastmath would assume away NaN and infinity.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # no kernel is passed as a value, and the wrapper is slow to compile
}

#: The work that each kernel may do as plain Python, where a call on n cells counts as n ** 1.5.
#: It lasts a fit of some 15 columns, and takes about a quarter of a second to use up.
_INTERPRETED_WORK = 100_000
_allowance = 0


class _OptionalCache(FunctionCache):
    """A cache that is full, past a quota or damaged costs a compilation, not the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first load all that its compiler knows, which takes longer than every
        # kernel of a fit together. Finished code needs only the memory allocator.
        rtsys.initialize(target_context)
        with suppress(OSError, EOFError, UnpicklingError):
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except (OSError, EOFError, UnpicklingError):
            # The index is written first, and may now point at the code of an older source.
            with suppress(OSError):
                self.flush()


class _LinkedOnly(JITCodeLibrary):
    """Code that is left to its callers to optimise and to turn into machine code.

    numba would do both for it alone, and again in every caller up the chain.
    """

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to tell

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _SubroutineCompiler(Compiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk wherever that is possible."""
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # neither the package nor the user's cache folder can be written
        compiled._cache = _OptionalCache(function)  # all that ``cache=True`` does
    compiler = compiled._compiler  # reached only when the cache has nothing
    compiler.compile = _compiling(function.__name__)(compiler.compile)
    return cast(Function, compiled)


def small_kernel(function: Function) -> Function:
    """A kernel that Python may run as it is on small arrays: see ``interpret_small_calls``.

    It must mean the same to Python as to numba, and take no more than p ** 3 steps on p x p cells.
    """
    compiled: Any = kernel(function)
    compile_for, spent = compiled._compile_for_args, 0.0

    def choose(*args: Any) -> Any:
        """What numba asks, when it has no machine code for a call, for the function to run."""
        nonlocal spent
        spent += max(map(np.size, args)) ** 1.5
        return partial(_interpret, compiled) if spent < _allowance else compile_for(*args)

    compiled._compile_for_args = choose
    return cast(Function, compiled)


def interpret_small_calls() -> None:
    """For a short-lived process: a small table is done sooner than its kernels could be loaded.

    The two ways round differently, so the choice rests on sizes alone, never on the clock or the
    cache. A library's caller is spared it, so that the same call always gives the same bits.
    """
    global _allowance
    _allowance = _INTERPRETED_WORK


@np.errstate(all="ignore")
def _interpret(compiled: Any, *args: Any) -> Any:
    result = _plain(compiled)(*args)
    return result.item() if isinstance(result, np.generic) else result


@cache
def _plain(compiled: Any) -> Callable[..., Any]:
    """The function behind a kernel, calling those behind the kernels that it calls."""
    code, scope = compiled.py_func.__code__, compiled.py_func.__globals__
    callees = {name: _plain(scope[name]) for name in code.co_names if is_jitted(scope.get(name))}
    return FunctionType(code, scope | callees)


def subroutine(function: Function) -> Function:
    """A kernel that only kernels may call: it is spared the wrapper that Python would need.

    It is kept on disk as a part of its callers.
    """
    options = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _SubroutineCompiler}
    return cast(Function, numba.njit(**options)(function))


@contextmanager
def _compiling(name: str) -> Iterator[None]:
    logging.getLogger("latentgraph.compilation").info("Compiling %s", name)
    # The compiler makes so many objects that searching them for cycles is a tenth of its time.
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
