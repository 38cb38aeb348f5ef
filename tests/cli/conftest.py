import json
from itertools import pairwise
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import latentgraph as lg
from latentgraph.cli import main

DATASETS = Path(__file__).parents[2] / "datasets"
NAMES = list("abcdef")
CHAIN = set(pairwise(NAMES))


def run(*words, status=0, stdin=None):
    result = CliRunner().invoke(main, list(map(str, words)), input=stdin, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def fitted(*words, **options):
    return json.loads(run("fit", "--json", *words, **options).stdout)


def weights(edges):
    records = edges.to_dict("records") if isinstance(edges, pd.DataFrame) else edges
    return {(edge["source"], edge["target"]): edge["partial_correlation"] for edge in records}


def refused(*words):
    """The error, having checked that it is one line, comes last, and is all that was printed."""
    result = run(*words, status=2)
    *notices, error = result.stderr.splitlines()
    assert not result.stdout
    assert all(line.startswith("notice: ") for line in notices)
    assert error.startswith("error: ")
    return error


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Positive rows of a chain, saved in the working folder whole and in two parts."""
    monkeypatch.chdir(tmp_path)
    rows = lg.simulate.walk_summable("chain", 6, random_state=0).sample(2000) + 50
    frame = pd.DataFrame(rows.round(5), columns=NAMES)
    for name, part in {"all": frame, "one": frame[:700], "two": frame[700:][NAMES[::-1]]}.items():
        part.to_csv(f"{name}.csv", index=False)
    return frame
