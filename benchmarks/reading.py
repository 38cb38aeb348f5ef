"""Fit a large CSV file, beside pandas merely reading it: whole processes, start-up included.

python -m benchmarks.reading [--megabytes 1000] [--columns 100] [--repeats 2]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import latentgraph as lg
from benchmarks.common import hardware, print_table

#: A child's peak memory starts from its parent's, so a small parent does the measuring.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_PANDAS = "import pandas, sys; print(len(pandas.read_csv(sys.argv[1])))"


def write_file(path: Path, megabytes: float, table: pd.DataFrame) -> int:
    """Repeat the table's text up to the size, which is far quicker than formatting new rows."""
    header, body = table.to_csv(index=False, float_format="%.6f").encode().split(b"\n", 1)
    copies = max(round(megabytes * 1e6 / len(body)), 1)
    with path.open("wb") as file:
        file.write(header + b"\n")
        for _ in range(copies):
            file.write(body)
    return copies * len(table)


def measure(*words: object) -> tuple[float, float, str]:
    """A Python process's seconds, peak megabytes and output."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, words)]
    start = time.perf_counter()
    output, peak = subprocess.check_output(command, text=True).splitlines()
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, int(peak) * unit / 1e6, output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=1000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=2)
    given = parser.parse_args()
    truth = lg.simulate.walk_summable("random", given.columns, random_state=0)
    table = pd.DataFrame(truth.sample(1_000_000 // given.columns)).add_prefix("x")
    fit = ["-m", "latentgraph", "fit", "--json"]
    print(hardware())
    records = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        write_file(path, 0, table)
        measure(*fit, path)  # compiles the kernels, if they are not cached yet
        for megabytes in (given.megabytes / 10, given.megabytes):
            n = write_file(path, megabytes, table)
            ours, theirs = [], []
            for _ in range(given.repeats):
                *cost, output = measure(*fit, path)
                ours.append(cost)
                *cost, count = measure("-c", _PANDAS, path)
                theirs.append(cost)
                assert json.loads(output)["n_samples"] == int(count) == n
            records.append(
                {
                    "file (MB)": path.stat().st_size / 1e6,
                    "rows": f"{n:,}",
                    "fit (s)": np.min(ours, axis=0)[0],
                    "read_csv (s)": np.min(theirs, axis=0)[0],
                    "fit (MB)": np.max(ours, axis=0)[1],
                    "read_csv (MB)": np.max(theirs, axis=0)[1],
                }
            )
    print_table(records)


if __name__ == "__main__":
    main()
