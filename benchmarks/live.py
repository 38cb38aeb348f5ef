"""What ``watch --out`` costs a stream that never has to wait for rows.

``watch`` reads from a pipe that is kept full, with and without --out in turns. Its speed is taken
after the start-up, by the clock and by its own processor time, which a busy machine disturbs less.
The process that writes the figures runs beside it, with a column of its own. Linux only.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import latentgraph as lg
from benchmarks.common import Records, print_table, start_benchmark

SIZES = ("10", "50", "500")
#: The processor seconds that are left out, in which imports, kernels and the first layout load.
START_UP = 15


def processor_seconds(pid: int) -> np.ndarray:
    """The processor time of a process, and that of its children, ended or not."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return np.zeros(2)
    times = np.array(fields[11:15], float).reshape(2, 2).sum(axis=1) / os.sysconf("SC_CLK_TCK")
    times[1] += sum(processor_seconds(int(child)).sum() for child in children)
    return times


def blocks_of(p: int) -> tuple[bytes, list[bytes], int]:
    """A header, blocks of lines that go through two graphs, and the number of rows in a block."""
    size, blocks = 50_000 // p, []
    for seed in (0, 1):
        model = lg.simulate.walk_summable("random", p, random_state=seed)
        for _ in range(max(4000 // size, 1)):
            rows = pd.DataFrame(model.sample(size))
            blocks.append(rows.to_csv(index=False, header=False, float_format="%.4f").encode())
    return ",".join(f"x{j}" for j in range(p)).encode() + b"\n", blocks, size


def speed(table: tuple[bytes, list[bytes], int], flags: list[str], seconds: float) -> list[float]:
    """Rows a second by the clock and by processor time, and the children's share of the latter."""
    header, blocks, size = table
    command = [sys.executable, "-m", "latentgraph", "watch", "--halflife", "2000", *flags]
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, **quiet) as process:
        process.stdin.write(header)
        count, marks = 0, []
        for until in (START_UP, START_UP + seconds):
            while (used := processor_seconds(process.pid))[0] < until:
                process.stdin.write(blocks[count % len(blocks)])
                count += 1
            marks.append((count * size, time.monotonic(), *used))
        process.kill()
    rows, clock, own, children = np.subtract(marks[1], marks[0])
    return [rows / clock, rows / own, children / own]


def costs(sizes: list[str], seconds: float, turns: int) -> Records:
    for p in map(int, sizes):
        table, speeds = blocks_of(p), []
        for _ in range(turns):
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                speeds.append([speed(table, flags, seconds) for flags in ([], ["--out", folder])])
                page = Path(folder, "live-data.js").stat().st_size
        plain, live = np.median(speeds, axis=0)
        yield {
            "variables": p,
            "rows/s": plain[0],
            "with --out": live[0],
            "ratio": live[0] / plain[0],
            "by processor time": live[1] / plain[1],
            "figures' process, share": live[2],
            "live-data.js, kB": page / 1000,
        }


if __name__ == "__main__":
    arguments = start_benchmark(__doc__, SIZES, seconds=120.0, turns=3)
    print_table(costs(arguments.parts, arguments.seconds, arguments.turns))
