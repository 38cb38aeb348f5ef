"""With a half-life, the diagnostics and the alarm threshold forget as the graph does."""

import numpy as np
import pytest

import latentgraph as lg
from tests.monitoring.streams import stream


def findings(rows, halflife, chunk_rows):
    model = lg.SparseGGM(halflife=halflife)
    for start in range(0, len(rows), chunk_rows):
        model.partial_fit(rows[start : start + chunk_rows])
    return {notice.code: notice for notice in model.diagnose().notices}


@pytest.mark.parametrize("chunk_rows", [70, 10_000])
def test_skew_that_has_ended_is_no_longer_reported(chunk_rows):
    rows = stream(3000, 0)
    rows[:1800] = np.exp(rows[:1800]) - 1.65
    assert findings(rows[:1800], 100, chunk_rows)
    assert not findings(rows, 100, chunk_rows)


@pytest.mark.parametrize("chunk_rows", [5000, 200_000])
def test_a_forgotten_spike_hides_no_later_one(chunk_rows):
    rows = stream(130_000, 0)
    rows.loc[10, "d"] = 1000
    assert not findings(rows, 5000, chunk_rows)
    rows.loc[110_000, "d"] = 300  # too long ago to be among the sampled rows
    assert "row 110,000" in findings(rows, 5000, chunk_rows)["wild_cells"]


def test_the_threshold_forgets_heavy_tails():
    rows, later = stream(3000, 0), stream(50, 1)
    heavy = rows.copy()
    heavy[:1000] *= np.random.default_rng(0).standard_t(3, (1000, 8))
    found, expected = (
        lg.SparseGGM(halflife=100).partial_fit(X).anomalies(later).attrs["threshold"]
        for X in (heavy, rows)
    )
    assert found == pytest.approx(expected, rel=1e-3)
