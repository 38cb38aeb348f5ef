"""How much memory this process can ever have, and the refusal of work that needs more."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

#: Python and the libraries already take more bytes than this, so smaller needs are not checked.
_SURELY_FITS = 100e6


class TooWideError(MemoryError, ValueError):
    """Raised before work starts that the system would otherwise kill for lack of memory."""


def require_memory(arrays: float, p: int, work: str = "a fit") -> None:
    """Raise ``TooWideError`` if this many p x p arrays of float64 cannot be held at once."""
    needed = 8.0 * arrays * p * p
    if needed > _SURELY_FITS and needed > (limit := capacity()):
        most = int(p * (limit / needed) ** 0.5)
        raise TooWideError(
            f"The table has {p:,} columns, so {work} needs at least {_in_gb(needed)} of memory, "
            f"but this machine allows {_in_gb(limit)}: enough for {most:,} columns at most. Keep "
            "fewer, such as those that vary most. Or is the table transposed? Each row should be "
            "one observation (--transpose)."
        )


def capacity(root: Path = Path("/")) -> float:
    """The bytes of memory and swap that the machine, its container and ``ulimit`` allow.

    What other programs hold is not subtracted, since they may release it.
    """
    import psutil

    memory = min([psutil.virtual_memory().total, *cgroup_limits(root)])
    # Version 2 of cgroups limits the swap alone, and version 1 the sum of memory and swap.
    swap = min([psutil.swap_memory().total, *_cgroup_values(root, "memory.swap.max")])
    limits = [memory + swap, *_cgroup_values(root, "memory.memsw.limit_in_bytes")]
    with suppress(ImportError):  # Windows has no such module
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)  # -1 stands for no limit


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits on memory, in bytes, that a container or a batch system has set."""
    yield from _cgroup_values(root, "memory.max")
    yield from _cgroup_values(root, "memory.limit_in_bytes")


def _cgroup_values(root: Path, name: str) -> Iterator[int]:
    """The numbers in the files of this name, in the process's cgroup and in those above it."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                    yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def _in_gb(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e9 else 1}f} GB"
