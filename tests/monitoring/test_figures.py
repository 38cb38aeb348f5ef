import json

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import latentgraph as lg
from latentgraph.plot import anomalies, edge_history
from tests.monitoring.streams import stream


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def bars(ax):
    names = [label.get_text() for label in ax.get_yticklabels()]
    segments = [segment for lines in ax.collections for segment in lines.get_segments()]
    return {(names[int(y)], start, end) for (start, y), (end, _) in segments}


def test_alarms_are_drawn_under_their_variable():
    names = {"d": "_$d^$"}
    rows = stream(100, 1).set_axis(pd.date_range("2024-01-01", periods=100, tz="UTC"))
    rows.iloc[[20, 70], 3] += 500
    model = lg.SparseGGM().partial_fit(stream(1000, 0).rename(columns=names))
    found = model.anomalies(rows.rename(columns=names), 1e-4)
    ax = anomalies(found)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_$d^$ (2)", "threshold"]
    assert list(ax.lines[1].get_ydata()) == found["score"].iloc[[20, 70]].tolist()
    assert anomalies(found[:10]).get_legend().get_title().get_text() == "no alarms"


def test_edges_come_and_go_alike_in_tables_and_in_events(tmp_path):
    ab = {"source": "a", "target": "b", "partial_correlation": 0.5}
    bc = {"source": "b", "target": "c", "partial_correlation": -0.3}
    tables = {0: [ab], 100: [ab, bc], 200: [bc]}
    events = [
        {"n_samples": 0, "added": [ab], "removed": []},
        {"alarm": "start", "row": 7},
        {"n_samples": 100, "added": [bc], "removed": []},
        {"n_samples": 200, "added": [], "removed": [ab]},
    ]
    (path := tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, events)))
    expected = {("a \N{EN DASH} b", 0, 200), ("b \N{EN DASH} c", 100, 210)}
    for history in ({n: pd.DataFrame(edges) for n, edges in tables.items()}, events, path):
        assert bars(edge_history(history)) == expected
    assert edge_history(events, max_edges=1).get_title() == "1 of 2 edges"
    with pytest.raises(ValueError, match="nothing to draw"):
        edge_history([])
