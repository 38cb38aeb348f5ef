"""What ``watch --out`` costs a stream that never has to wait for rows.

``watch`` reads from a pipe that is kept full, with and without --out in turns. Speed is in rows
for each second of processor time, that of the process which writes the figures included, so it is
as if there were one core. It is taken over a window that follows the start-up. Linux only.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import latentgraph as lg
from benchmarks.common import Records, print_table, start_benchmark

SIZES = ("10", "50", "500")
#: The processor seconds that are left out, in which imports, kernels and the first layout load.
START_UP = 6


def processor_seconds(pid: int) -> float:
    """The processor time of a process and of its children, whether they have ended or not."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return 0.0
    own = sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
    return own + sum(processor_seconds(int(child)) for child in children)


def blocks_of(p: int) -> tuple[bytes, list[bytes], int]:
    """A header, blocks of lines that go through two graphs, and the number of rows in a block."""
    size, blocks = 50_000 // p, []
    for seed in (0, 1):
        model = lg.simulate.walk_summable("random", p, random_state=seed)
        for _ in range(max(4000 // size, 1)):
            rows = pd.DataFrame(model.sample(size))
            blocks.append(rows.to_csv(index=False, header=False, float_format="%.4f").encode())
    return ",".join(f"x{j}" for j in range(p)).encode() + b"\n", blocks, size


def speed(table: tuple[bytes, list[bytes], int], flags: list[str], seconds: float) -> float:
    """The rows that ``watch`` takes in for each second of processor time."""
    header, blocks, size = table
    command = [sys.executable, "-m", "latentgraph", "watch", "--halflife", "2000", *flags]
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, **quiet) as process:
        process.stdin.write(header)
        count, marks = 0, []
        for until in (START_UP, START_UP + seconds):
            while (used := processor_seconds(process.pid)) < until:
                process.stdin.write(blocks[count % len(blocks)])
                count += 1
            marks.append((count * size, used))
        process.terminate()
    (first, began), (last, ended) = marks
    return (last - first) / (ended - began)


def costs(sizes: list[str], seconds: float, turns: int) -> Records:
    for p in map(int, sizes):
        table, speeds = blocks_of(p), []
        for _ in range(turns):
            with tempfile.TemporaryDirectory() as folder:
                speeds.append([speed(table, flags, seconds) for flags in ([], ["--out", folder])])
                page = Path(folder, "live-data.js").stat().st_size
        plain, live = map(statistics.median, zip(*speeds, strict=True))
        yield {
            "variables": p,
            "rows/s": plain,
            "with --out": live,
            "ratio": live / plain,
            "live-data.js, kB": page / 1000,
        }


if __name__ == "__main__":
    arguments = start_benchmark(__doc__, SIZES, seconds=120.0, turns=3)
    print_table(costs(arguments.parts, arguments.seconds, arguments.turns))
