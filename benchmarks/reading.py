"""Fit a large CSV file, beside pandas merely reading it: as whole processes, and as calls.

python -m benchmarks.reading [--megabytes 1000] [--columns 100] [--repeats 2]
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

import latentgraph as lg
from benchmarks.common import print_table, start_benchmark

#: A child's peak memory starts from its parent's, so a small parent does the measuring.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
#: A script that times a call after its imports.
_AFTER_IMPORTS = """
import sys, time
{}
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
_OUR_CALL = _AFTER_IMPORTS.format(
    "from latentgraph import SparseGGM, read_chunks", "SparseGGM().fit(read_chunks(sys.argv[1]))"
)
#: The command, with every block left to Arrow and none to our own number parser.
_WITHOUT_KERNEL = """
from latentgraph.cli import main
from latentgraph.io.text import delimited
delimited.parse_plain = lambda *_: None
main()
"""
_THEIR_CALL = _AFTER_IMPORTS.format("import pandas", "table = pandas.read_csv(sys.argv[1])")


def write_file(path: Path, megabytes: float, truth: lg.simulate.Model) -> int:
    """Write simulated rows with six decimals until the file has this size; return their number."""
    n, p = 0, len(truth.sparse)
    with path.open("wb") as file:
        while not n or file.tell() < megabytes * 1e6:
            rows = truth.sample(200_000 // p).round(6)
            table = pa.table(list(rows.T), names=[f"x{j}" for j in range(p)])
            csv.write_csv(table, file, csv.WriteOptions(include_header=not n))
            n += len(rows)
    return n


def measure(*words: object) -> tuple[float, float, str]:
    """Run Python with these arguments, and return its seconds, peak megabytes and output."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, words)]
    start = time.perf_counter()
    output, peak = subprocess.check_output(command, text=True).splitlines()
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, int(peak) * unit / 1e6, output


def main() -> None:
    given = start_benchmark(__doc__, megabytes=1000.0, columns=100, repeats=2)
    truth = lg.simulate.walk_summable("random", given.columns, random_state=0)
    fit = ["-m", "latentgraph", "fit", "--json"]
    records = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        write_file(path, 10, truth)
        measure(*fit, path)  # compiles the kernels, if they are not cached yet
        for megabytes in (given.megabytes / 10, given.megabytes):
            n = write_file(path, megabytes, truth)
            ours, theirs, by_arrow = [], [], []
            for _ in range(given.repeats):
                *cost, output = measure(*fit, path)
                ours.append([*cost, float(measure("-c", _OUR_CALL, path)[2])])
                assert json.loads(output)["n_samples"] == n
                by_arrow.append(measure("-c", _WITHOUT_KERNEL, *fit[2:], path)[0])
                *cost, seconds = measure("-c", _THEIR_CALL, path)
                theirs.append([*cost, float(seconds)])
            records.append(
                {
                    "file (MB)": path.stat().st_size / 1e6,
                    "rows": f"{n:,}",
                    "fit, process (s)": np.min(ours, axis=0)[0],
                    "fit by Arrow alone, process (s)": min(by_arrow),
                    "read_csv, process (s)": np.min(theirs, axis=0)[0],
                    "fit, call (s)": np.min(ours, axis=0)[2],
                    "read_csv, call (s)": np.min(theirs, axis=0)[2],
                    "fit (MB)": np.max(ours, axis=0)[1],
                    "read_csv (MB)": np.max(theirs, axis=0)[1],
                }
            )
    print_table(records)


if __name__ == "__main__":
    main()
