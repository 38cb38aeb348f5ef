"""The manual's code runs, its links lead somewhere, and it covers the public names."""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import latentgraph as lg

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), flags=re.M | re.S)


@pytest.mark.filterwarnings(
    "ignore::latentgraph.DataWarning", "ignore::latentgraph.SelectionWarning"
)
@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if python_blocks(page)])
def test_the_code_runs(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for number, block in enumerate(python_blocks(PAGES[name]), start=1):
        exec(compile(block, f"{name}, block {number}", "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_files(name):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", PAGES[name].read_text("utf-8"))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = PAGES["api.md"].read_text("utf-8")
    names = [*lg.__all__, *lg.simulate.__all__, *lg.metrics.__all__, *lg.plot.__all__]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []
