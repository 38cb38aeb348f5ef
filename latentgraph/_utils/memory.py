"""How much memory this process can ever have, and the refusal of work that needs more."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

#: Less than Python and the libraries take, so there is no need to look.
_SURELY_FITS = 100e6


class TooWideError(MemoryError, ValueError):
    """Raised before the work starts, where the system would end the process in the middle of it."""


def require_memory(arrays: float, p: int, work: str = "a fit") -> None:
    """Refuse work on ``p`` columns that holds at least so many p x p arrays at once."""
    needed = 8.0 * arrays * p * p
    if needed > _SURELY_FITS and needed > (limit := capacity()):
        most = int(p * (limit / needed) ** 0.5)
        raise TooWideError(
            f"The table has {p:,} columns, so {work} needs at least {_in_gb(needed)} of memory, "
            f"but this machine allows {_in_gb(limit)}: enough for {most:,} columns at most. Keep "
            "fewer, such as those that vary most. Or is the table transposed? Each row should be "
            "one observation (--transpose)."
        )


def capacity() -> float:
    """In bytes, with swap. What other programs hold is not taken off, since they may let it go."""
    import psutil

    memory = min([psutil.virtual_memory().total, *cgroup_limits(Path("/"))])
    limits = [memory + psutil.swap_memory().total]
    with suppress(ImportError):  # Windows has none
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def cgroup_limits(root: Path) -> Iterator[int]:
    """The limits that a container or a batch system has set, on this group and those above it."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def _in_gb(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e9 else 1}f} GB"
