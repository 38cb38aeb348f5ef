"""To be deleted, with its one use in ``fit``."""

from contextlib import nullcontext


def compiling_ahead(*, writes: bool) -> nullcontext[None]:
    return nullcontext()
