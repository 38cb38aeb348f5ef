"""What only a real process shows: imports, signals, pipes."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import latentgraph as lg
from tests.cli.conftest import fitted, refused

COMMAND = [sys.executable, "-m", "latentgraph"]
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)


@pytest.fixture
def start():
    started = []

    def start(*words):
        started.append(subprocess.Popen([*COMMAND, *words], text=True, **PIPES))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def wait_for_rows(count):
    deadline = time.monotonic() + 120
    while not Path("s.npz").exists() or lg.load("s.npz").n_samples_seen_ < count:
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_help_imports_no_numerical_library(command):
    words = [sys.executable, "-X", "importtime", *COMMAND[1:], *command, "--help"]
    result = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "pandas", "pyarrow", "numba", "networkx"}


def test_a_slow_pipe_is_heard_saved_and_interrupted(start):
    lines = Path("all.csv").read_text().splitlines(keepends=True)
    process = start("watch", "--state", "s.npz", "--save-every", "0.1", "--alpha", "0.1")
    process.stdin.write("".join(lines[:61]))
    process.stdin.flush()
    wait_for_rows(60)
    assert json.loads(process.stdout.readline())["n_samples"] == 50
    for line in [*lines[61:64], lines[64][:9]]:
        process.stdin.write(line)
        process.stdin.flush()
    wait_for_rows(63)
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 0
    assert "Traceback" not in process.stderr.read()
    assert lg.load("s.npz").n_samples_seen_ == 63


def test_sigterm_saves(start):
    process = start(
        "watch", "all.csv", "--state", "s.npz", "--save-every", "1000", "--alpha", "0.1"
    )
    process.stdout.readline()
    process.terminate()
    assert process.wait(60) == 0
    assert lg.load("s.npz").n_samples_seen_ == 2000


def test_a_closed_pipe_is_quiet(start):
    process = start("simulate", "--endless", "-p", "3")
    assert process.stdout.readline() == "x0,x1,x2\n"
    process.stdout.close()
    assert (process.wait(60), process.stderr.read()) == (0, "")


def test_a_kill_leaves_no_lock(start):
    process = start("watch", "one.csv", "--state", "s.npz", "--save-every", "0.1", "--alpha", "0.1")
    wait_for_rows(700)
    assert "in use" in refused("fit", "two.csv", "--state", "s.npz")
    process.kill()
    process.wait(60)
    assert fitted("two.csv", "--state", "s.npz")["n_samples"] == 2000


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_kernel_runs_without_its_cache():
    Path("script.py").write_text(
        "import resource\n"
        "from latentgraph._utils.jit import kernel\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))\n"
        "@kernel\n"
        "def double(x):\n"
        "    return 2 * x\n"
        "print(double(21))\n"
    )
    result = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("42\n", "")
