"""Imports run one way. The layers are listed in pyproject.toml."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def lint_imports(folder):
    script = "from importlinter.cli import lint_imports_command; lint_imports_command()"
    command = [sys.executable, "-c", script, "--no-cache"]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


def test_no_module_imports_from_a_layer_above_it():
    result = lint_imports(ROOT)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    ("path", "line", "blamed"),
    [
        ("solvers/exact/stray.py", "import latentgraph.estimators.base", "exact.stray"),
        ("solvers/reason/stray.py", "import pandas", "reason.stray"),
        ("unlisted.py", "", "latentgraph.unlisted"),
    ],
)
def test_a_bad_import_or_an_unlisted_module_fails(tmp_path, path, line, blamed):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "latentgraph", tmp_path / "latentgraph", ignore=ignore)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "latentgraph" / path).write_text(line)
    result = lint_imports(tmp_path)
    assert result.returncode == 1
    assert blamed in result.stdout
