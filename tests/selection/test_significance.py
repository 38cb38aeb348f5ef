"""Intervals, p-values and q-values of edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import latentgraph as lg
from latentgraph.simulate import walk_summable

pytestmark = pytest.mark.filterwarnings(
    "ignore::latentgraph.SelectionWarning", "ignore::latentgraph.DataWarning"
)


@pytest.mark.parametrize(
    "p, n, rank, missing, lag_one",
    [
        (30, 600, 0, 0, 0),
        (150, 120, 0, 0, 0),
        (60, 600, 2, 0, 0),
        (30, 2000, 0, 0.2, 0),
        (30, 4000, 0, 0, 0.7),
    ],
)
def test_calibration(p, n, rank, missing, lag_one):
    rng, false_shares, power, coverage = np.random.default_rng(0), [], [], []
    for seed in range(12):
        truth = walk_summable("chain", p, weight_range=(1, 1), n_latent=rank, random_state=seed)
        rows = lfilter([1], [1, -lag_one], truth.sample(n), axis=0)
        rows[rng.random(rows.shape) < missing] = np.nan
        # A penalty that is far too heavy must not matter.
        tests = lg.LatentGGM(0.6, rank=rank, time_series=lag_one > 0).fit(rows).edge_tests()
        true, found = -truth.sparse[tests.source, tests.target], tests.q_value <= 0.1
        false_shares.append(np.mean(true[found] == 0))
        power.append(found[true != 0].mean())
        coverage.append(((tests.ci_low <= true) & (true <= tests.ci_high)).mean())
    assert np.mean(false_shares) <= 0.1 + 2 * stats.sem(false_shares)
    assert np.mean(power) >= 0.9
    assert 0.93 <= np.mean(coverage) <= 0.97


def test_with_many_rows_it_is_the_classical_test():
    rows = walk_summable("chain", 4, spectral_radius=0.3, random_state=0).sample(400)
    tests = lg.SparseGGM().fit(rows).edge_tests()
    for pair in tests.itertuples():
        ends = [pair.source, pair.target]
        others = np.column_stack([np.ones(400), np.delete(rows, ends, axis=1)])
        residuals = rows[:, ends] - others @ np.linalg.lstsq(others, rows[:, ends])[0]
        r = np.corrcoef(residuals.T)[0, 1]
        assert pair.partial_correlation == pytest.approx(r)
        z = stats.norm.isf(stats.t.sf(abs(r) * np.sqrt(396 / (1 - r**2)), 396))
        assert stats.norm.isf(pair.p_value / 2) == pytest.approx(z, rel=0.01)
    assert_allclose(tests.q_value, stats.false_discovery_control(tests.p_value))


def test_pairs_without_evidence():
    rows = walk_summable("chain", 6, random_state=0).sample(1000)
    rows[:500, 0] = rows[500:, 4] = np.nan
    rows[:, 5] = 7
    tests = lg.SparseGGM().fit(rows).edge_tests().set_index(["source", "target"])
    for pair in [(0, 4), (2, 5)]:
        assert tests.loc[pair].tolist() == [0, -1, 1, 1, 1]
    assert tests.q_value[1, 2] < 1e-6


def test_a_hubs_edges_do_not_hide_each_other():
    false_shares, power = [], []
    for seed in range(8):
        truth = walk_summable("hub", 80, spectral_radius=0.95, random_state=seed)
        tests = lg.SparseGGM().fit(truth.sample(100)).edge_tests()
        true, found = truth.sparse[tests.source, tests.target] != 0, tests.q_value <= 0.05
        false_shares.append(np.mean(~true[found]))
        power.append(found[true].mean())
    assert np.mean(false_shares) <= 0.05
    assert np.mean(power) >= 0.55  # given all other columns, it is about a quarter


def test_with_few_rows_each_end_is_tested_given_its_own_neighbours():
    rows = walk_summable("chain", 40, weight_range=(1, 1), random_state=0).sample(190)
    model = lg.SparseGGM().fit(rows)
    graph, tests = model.to_networkx(), model.edge_tests().set_index(["source", "target"])
    for pair in [(3, 4), (3, 5), (0, 30)]:
        z_scores = []
        for end in pair:
            given = sorted(set(graph[end]) - set(pair))
            others = np.column_stack([np.ones(190), rows[:, given]])
            residuals = rows[:, pair] - others @ np.linalg.lstsq(others, rows[:, pair])[0]
            z_scores.append(np.arctanh(np.corrcoef(residuals.T)[0, 1]) * np.sqrt(187 - len(given)))
        assert stats.norm.isf(tests.p_value[pair] / 2) == pytest.approx(abs(np.mean(z_scores)))
