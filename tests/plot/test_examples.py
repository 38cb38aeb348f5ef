import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLES = sorted((Path(__file__).parents[2] / "examples").glob("*.py"))


@pytest.mark.filterwarnings(
    "ignore::latentgraph.DataWarning", "ignore::latentgraph.SelectionWarning"
)
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_example_draws_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "gallery"])
    runpy.run_path(str(script), run_name="__main__")
    picture = imread(tmp_path / "gallery" / f"{script.stem}.png")
    assert (picture[..., :3] < 0.9).mean() > 0.01
    assert [path.name for path in tmp_path.iterdir()] == ["gallery"]
