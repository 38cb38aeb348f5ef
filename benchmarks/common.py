"""What the benchmarks share: arguments, the hardware line, timing, tables and the stock data."""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

Result = TypeVar("Result")
#: The rows of a table of results.
Records = Iterator[dict[str, object]]

#: Ignored by git: extracted data and generated files.
CACHE = Path(__file__).parent / ".cache"
DATASETS = Path(__file__).parents[1] / "datasets"


def start_benchmark(
    description: str,
    parts: Iterable[str] = (),
    *,
    extra: Callable[[str], object] | None = None,
    **options: float,
) -> argparse.Namespace:
    """Parse a benchmark's command line, and print the hardware line.

    The result has ``parts``: those that were named, or else all. ``extra`` converts any other
    words, such as a folder, into the list ``extra``. Each of ``options`` is a flag with its
    default, which also gives its type.
    """
    known = list(parts)
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.set_defaults(parts=[], extra=[])
    if known or extra:
        parser.add_argument("words", nargs="*", metavar="ARGUMENT", help=", ".join(known))
    for name, default in options.items():
        parser.add_argument(
            f"--{name}", type=type(default), default=default, help=f"default: {default}"
        )
    arguments = parser.parse_intermixed_args()
    for word in getattr(arguments, "words", ()):
        if word in known:
            arguments.parts.append(word)
        elif extra is None:
            parser.error(f"unknown part {word!r}; choose from {', '.join(known)}")
        else:
            arguments.extra.append(extra(word))
    arguments.parts = arguments.parts or known
    print(hardware())
    return arguments


def hardware() -> str:
    """One line on the machine and the numerical libraries."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    packages = ("numpy", "scipy", "numba", "scikit-learn")
    return (
        f"{next(models, platform.machine())}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in packages)
    )


def timed(job: Callable[[], Result], budget: float = 1.0) -> tuple[float, Result]:
    """The best time in seconds of as many runs as fit in the budget, and the last result."""
    times: list[float] = []
    while not times or sum(times) < budget:
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def objective(
    cov: np.ndarray,
    alpha: float,
    sparse: np.ndarray,
    low_rank: np.ndarray | None = None,
    mu: float = 0,
) -> float:
    """The penalised negative log-likelihood, by which all solvers are scored; inf if indefinite."""
    precision = sparse if low_rank is None else sparse - low_rank
    values = np.linalg.eigvalsh((precision + precision.T) / 2)
    if not values[0] > 0:
        return np.inf
    l1 = np.abs(sparse).sum() - np.abs(sparse.diagonal()).sum()
    trace = np.trace(sparse - precision)
    return float(np.vdot(cov, precision) - np.log(values).sum() + alpha * l1 + mu * trace)


def print_table(rows: Iterable[Mapping[str, object]]) -> None:
    """Print records as a Markdown table, with floats to three figures."""
    records = list(rows)
    columns = list(dict.fromkeys(key for record in records for key in record))

    def cell(value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"

    print("\n| " + " | ".join(columns) + " |\n|" + "---|" * len(columns))
    for record in records:
        print("| " + " | ".join(cell(record.get(key, "")) for key in columns) + " |")
    sys.stdout.flush()


def has_r_package(name: str, archive: str = "cran") -> bool:
    """Whether R and this package are installed; says so when they are not."""
    command = ["Rscript", "-e", f'quit(status = !nzchar(system.file(package = "{name}")))']
    found = bool(shutil.which("Rscript")) and subprocess.run(command).returncode == 0
    if not found:
        debian = f"r-{archive}-{name.lower()}"
        print(f"Skipping what needs R's {name} (Debian: {debian}).", file=sys.stderr)
    return found


def stocks() -> tuple[pd.DataFrame, pd.Series] | None:
    """Daily log returns of 452 stocks and their sectors, or None without R's huge.

    The data are GPL, so they are read from that package and never kept in the repository.
    """
    prices, info = CACHE / "stock_prices.csv", CACHE / "stock_info.csv"
    if not info.exists():
        if not has_r_package("huge"):
            return None
        CACHE.mkdir(exist_ok=True)
        script = (
            'data(stockdata, package = "huge"); paths <- commandArgs(TRUE);'
            "write.csv(stockdata$data, paths[1], row.names = FALSE);"
            "write.csv(stockdata$info, paths[2], row.names = FALSE)"
        )
        subprocess.run(["Rscript", "-e", script, prices, info], check=True)
    about = pd.read_csv(info, keep_default_na=False)
    tickers = list(about.iloc[:, 0])
    returns = np.diff(np.log(pd.read_csv(prices).to_numpy()), axis=0)
    return pd.DataFrame(returns, columns=tickers), pd.Series(list(about.iloc[:, 1]), index=tickers)
