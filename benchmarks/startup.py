"""What a user waits for besides the mathematics: starting, compiling, and an easy fit's overhead.

Commands are timed from outside, as new processes. A first run has an empty kernel cache. Python's
bytecode is in place for all of them, as it is after pip has installed the package.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import latentgraph as lg
from benchmarks.common import DATASETS, Records, print_table, start_benchmark, stocks, timed

SACHS = DATASETS / "sachs.csv"
LATER_RUNS = 5


def seconds_of(arguments: list[str], cache: Path) -> float:
    """The wall time of a new Python process that keeps its compiled kernels in ``cache``."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def commands(folder: Path) -> Records:
    fit = ["-m", "latentgraph", "fit"]

    def simulated(n: int, p: int) -> list[str]:
        rows = lg.simulate.walk_summable("chain", p, random_state=0).sample(n)
        pd.DataFrame(rows).add_prefix("x").to_csv(path := folder / f"{p}.csv", index=False)
        return [*fit, str(path)]

    out, wider = ["--out", str(folder / "out")], simulated(500, 50)
    script = "import latentgraph as lg, pandas as pd; lg.SparseGGM().fit(pd.read_csv({!r})).edges()"
    sachs = [*fit, str(SACHS)]
    cases = {
        "import latentgraph": ["-c", "import latentgraph"],
        "latentgraph --help": ["-m", "latentgraph", "--help"],
        "fit, 200 x 10": simulated(200, 10),
        "fit, Sachs": sachs,
        "fit, Sachs, --out": sachs + out,
        "fit, 500 x 50": wider,
        "fit, 500 x 50, --out": wider + out,
        "a Python script, 500 x 50": ["-c", script.format(wider[-1])],
    }
    for index, (name, arguments) in enumerate(cases.items()):
        cache = folder / f"cache{index}"
        first = seconds_of(arguments, cache)
        later = statistics.median(seconds_of(arguments, cache) for _ in range(LATER_RUNS))
        yield {"command": name, "first, s": first, "later, s": later}


def fits() -> Records:
    rows = lg.simulate.walk_summable("random", 1000, random_state=0).sample(1000)
    cases = [("p = 1000, n = 1000", rows, 0.1)]
    if (data := stocks()) is not None:
        cases += [("452 stocks", data[0].to_numpy(), alpha) for alpha in (0.1, 0.3)]
    for name, table, alpha in cases:
        for form, source in (("rows", table), ("moments", lg.Moments().update(table))):
            lg.SparseGGM(alpha).fit(source)  # compile
            seconds, _ = timed(lambda: lg.SparseGGM(alpha).fit(source))  # noqa: B023
            yield {"call": f"fit of {form}, {name}, alpha {alpha}", "ms": 1e3 * seconds}


def single_rows() -> dict[str, object]:
    rows = lg.simulate.walk_summable("chain", 20, random_state=0).sample(10_000)

    def stream() -> None:
        model = lg.SparseGGM(0.1)
        for row in rows[:, None]:
            model.partial_fit(row)

    stream()  # compile
    return {"call": "partial_fit of one row, p = 20", "ms": 1e3 * timed(stream)[0] / len(rows)}


def main() -> None:
    warnings.simplefilter("ignore")
    parts = start_benchmark(__doc__, ["commands", "calls"]).parts
    if "commands" in parts:
        with tempfile.TemporaryDirectory() as folder:
            print_table(commands(Path(folder)))
    if "calls" in parts:
        print_table([*fits(), single_rows()])


if __name__ == "__main__":
    main()
