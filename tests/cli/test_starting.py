"""What a new process imports and compiles."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import latentgraph as lg
from tests.cli.conftest import fitted

COMMAND = ["-m", "latentgraph", "fit"]
KERNELS = """
from latentgraph._utils.jit import kernel

@kernel
def double(x):
    return 2 * x

@kernel
def quadruple(x):
    return double(double(x))

"""


def without_cache(*words, **streams):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").absolute())}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run(
        [sys.executable, *words], env=environment, text=True, check=True, **streams
    )


def write_table(n_rows, n_columns):
    rows = lg.simulate.walk_summable("chain", n_columns, random_state=0).sample(n_rows)
    pd.DataFrame(rows).add_prefix("x").to_csv("table.csv", index=False)


def test_a_fit_without_the_compiler_agrees_with_the_compiled_one(monkeypatch):
    write_table(200, 10)
    compiled = fitted("table.csv")
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    result = without_cache("-X", "importtime", *COMMAND, "table.csv", "--json")
    assert not list(Path("cache").rglob("*.nbc"))
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "sklearn" in imported
    assert not imported & {"networkx", "matplotlib", "statsmodels"}
    ours = json.loads(result.stdout)
    assert len(ours["edges"]) >= 9
    assert ours["alpha"] == pytest.approx(compiled["alpha"])
    edges, expected = pd.DataFrame(ours["edges"]), pd.DataFrame(compiled["edges"])
    pd.testing.assert_frame_equal(edges, expected, atol=1e-6)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_is_told_once_of_a_compilation_and_not_of_a_cached_kernel():
    Path("script.py").write_text(
        KERNELS + "import click\n"
        "from latentgraph.cli.console import Program\n"
        "Program(commands=[click.Command('go', callback=lambda: quadruple(1))])(['go'])\n"
    )

    def heard():
        screen, terminal = os.openpty()
        without_cache("script.py", stderr=terminal)
        os.write(terminal, b"end")
        text = b""
        while not text.endswith(b"end"):
            text += os.read(screen, 4096)
        os.close(screen)
        os.close(terminal)
        return text.count(b"Compiling")

    assert [heard(), heard()] == [1, 0]


def test_a_damaged_cache_is_replaced():
    Path("script.py").write_text(KERNELS + "print(quadruple(3))")
    without_cache("script.py")
    (index,) = Path("cache").rglob("*.nbi")
    index.write_bytes(b"")
    assert without_cache("script.py").stdout == "12\n"
    assert index.read_bytes()


def test_kernels_run_where_no_cache_folder_can_be_made(monkeypatch):
    Path("script.py").write_text(KERNELS + "print(quadruple(3))")
    for name in ("cache", "__pycache__", "home"):  # a file in a folder's place stops even root
        Path(name).touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(Path("home").absolute()))
    result = without_cache("script.py")
    assert (result.stdout, result.stderr) == ("12\n", "")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_does_not_bring_back_the_code_of_an_older_source():
    older = KERNELS + "print(quadruple(3))"
    Path("script.py").write_text(older)
    assert without_cache("script.py").stdout == "12\n"
    Path("script.py").write_text(older.replace("2 * x", "10 * x"))
    # The limit leaves room for the cache's index, but not for the machine code.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    assert without_cache("-c", f"{limit}; import script").stdout == "300\n"
    assert without_cache("script.py").stdout == "300\n"
