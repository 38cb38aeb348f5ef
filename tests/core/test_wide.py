"""The code for thousands of columns, on a few hundred, against the dense code and NumPy."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

import latentgraph as lg
from latentgraph._utils import memory
from latentgraph.inference import wide_tests
from latentgraph.plot import _excerpt, export
from latentgraph.problem import Problem
from latentgraph.selection import rank, support, wide
from latentgraph.solvers import elimination
from latentgraph.solvers.exact.block_ascent import PatternAscent
from latentgraph.solvers.pattern import Pattern

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def as_wide(monkeypatch):
    def switch():
        for module in (wide, elimination, rank):
            monkeypatch.setattr(module, "WIDE_SIZE", 10)

    return switch


def rows_of(family="random", p=300, n=400, **options):
    return lg.simulate.walk_summable(family, p, random_state=3, **options).sample(n)


def pairs(model):
    return set(map(frozenset, model.edges()[["source", "target"]].to_numpy().tolist()))


@pytest.mark.parametrize("family", ["random", "hub", "block"])
def test_the_wide_rounds_choose_the_dense_rounds_graph(family, as_wide):
    rows = rows_of(family)
    rows[:, 7] = 3.0
    dense = lg.SparseGGM().fit(rows)
    as_wide()
    model = lg.SparseGGM().fit(rows)
    assert isinstance(model._last_choice.solution.stored, csr_array)
    assert len(pairs(model) ^ pairs(dense)) <= 0.01 * len(pairs(dense))
    assert model.dual_gap_ <= model.tol
    assert model.alpha_ == pytest.approx(dense.alpha_, rel=0.02)
    assert np.median(np.abs(model.precision_.diagonal() - dense.precision_.diagonal())) < 1e-3


def z_scores_by_regression(emp_cov, truth, n):
    """Every pair's z-score from the definition, given each end's 32 strongest neighbours."""
    covariance, edges = truth.covariance, truth.sparse - np.diag(truth.sparse.diagonal())
    variances, degrees = np.empty(edges.shape), np.count_nonzero(edges, axis=1)
    for j, row in enumerate(edges):
        near = np.argsort(-(row**2) / truth.sparse.diagonal())[: min(degrees[j], 32)]
        inverse, cross = np.linalg.inv(covariance[np.ix_(near, near)]), covariance[near]
        variances[j] = covariance.diagonal() - (cross * (inverse @ cross)).sum(axis=0)
        variances[j, near] = 1 / inverse.diagonal()
    root = np.sqrt(variances * variances.T)
    r = (emp_cov - covariance) / root + np.tanh(np.arcsinh(-2 * edges * root) / 2)
    freedom = n - 2.5 - (degrees[:, None] + degrees - 2 * (edges != 0)) / 2
    return np.sqrt(-freedom * np.log1p(-(np.triu(r, 1) ** 2))), degrees


def test_tiles_give_the_scores_of_the_definition():
    star = nx.star_graph(40)  # more neighbours than are conditioned on
    graph = nx.disjoint_union(nx.gnm_random_graph(260, 400, seed=0), star)
    truth, p = lg.simulate.walk_summable(graph, random_state=0), len(graph)
    problem, sparse = Problem(np.cov(truth.sample(500).T), 500.0), csr_array(truth.sparse)
    expected, degrees = z_scores_by_regression(problem.correlation, truth, 500)
    assert degrees.tolist() == [degree for _, degree in graph.degree]
    dense, _ = support.PairScores(problem)._score(problem.correlation, truth.covariance, sparse)
    scorer, dual = wide.CandidateScores(problem, np.arange(p)), truth.covariance.astype(np.float32)
    histograms, scored = scorer._score(problem.correlation, dual, sparse)
    assert np.abs(histograms.cumsum(axis=1) - dense.cumsum(axis=1)).max() <= 3
    assert histograms.sum(axis=1).tolist() == [p * (p - 1) // 2 - 440, 440]
    np.testing.assert_allclose(scored.z, expected[scored.first, scored.second], atol=1e-3)
    kept = set(zip(scored.first.tolist(), scored.second.tolist(), strict=True))
    assert set(map(tuple, np.argwhere(expected > 2.8).tolist())) <= kept


def test_the_certificate_bounds_the_distance_from_the_optimum():
    correlation = np.corrcoef(rows_of(p=150).T)
    first, second = np.nonzero(np.triu(np.abs(correlation) > 0.1, 1))
    weights = np.full((150, 150), np.inf)
    weights[first, second] = weights[second, first] = 1
    moments = lg.Moments.from_covariance(correlation, 400)
    best = lg.SparseGGM(0.05, penalty_weights=weights, tol=1e-10).fit(moments).precision_

    def objective(precision):
        l1 = np.abs(precision).sum() - np.trace(precision)
        return np.vdot(correlation, precision) - np.linalg.slogdet(precision)[1] + 0.05 * l1

    pattern = Pattern.of_pairs(first, second, 150)
    for tol in (1e-1, 1e-6):
        start = np.eye(150, dtype=np.float32), np.ones(150), pattern
        posed = pattern.take(correlation), np.full(len(pattern.places), 0.05)
        found = PatternAscent(*start).solve(*posed, tol, 100, lambda: None)
        assert found.objective == pytest.approx(objective(found.sparse), abs=1e-9)
        assert -1e-9 <= found.objective - objective(best) <= found.dual_gap <= tol


def test_copies_and_sums_of_columns_are_certified(as_wide):
    rows = rows_of(p=100)
    rows[:, 0], rows[:, 1] = rows[:, 50], rows[:, 60] + rows[:, 61]
    as_wide()
    model = lg.SparseGGM().fit(rows)
    assert model.dual_gap_ <= model.tol
    assert frozenset([0, 50]) in pairs(model)


def test_a_wide_solution_is_saved_and_tested_without_full_matrices(as_wide, tmp_path, monkeypatch):
    as_wide()
    monkeypatch.setattr(wide_tests, "_BATCH", 1000)
    rows = rows_of()
    rows[:, 70] = 0.0
    lg.SparseGGM().fit(rows).save(tmp_path / "model.npz")
    model = lg.load(tmp_path / "model.npz")
    own = model.edge_tests(edges_only=True)
    assert len(own) == len(model.edges()) > len(model.edges(fdr=1e-4)) > 0
    assert "sparse" not in vars(model._last_choice.solution)
    expected = own[["source", "target"]].merge(model.edge_tests())
    pd.testing.assert_frame_equal(own, expected, rtol=1e-3, atol=0)


def fit_with_failing_sweeps(rows, good_rounds, monkeypatch, says):
    sweep, left = wide.sweep_until_settled, iter(range(good_rounds))

    def fragile(ascent, *posed):
        if next(left, None) is not None:
            return sweep(ascent, *posed)
        ascent.dual[:] = np.nan
        return False, np.inf

    monkeypatch.setattr(wide, "sweep_until_settled", fragile)
    with pytest.warns(lg.SelectionWarning, match=says) as caught:
        model = lg.SparseGGM().fit(rows)
    assert [warning.message.args[0].code for warning in caught] == ["selection_failed"]
    assert model.dual_gap_ <= 1e-4
    return model


def test_when_the_sweeps_fail_the_last_good_round_gives_the_graph(as_wide, monkeypatch):
    as_wide()
    rows = rows_of()
    expected = pairs(lg.SparseGGM().fit(rows))
    model = fit_with_failing_sweeps(rows, 2, monkeypatch, "failed in round 3")
    assert len(pairs(model) ^ expected) < 0.1 * len(expected)


def test_when_the_first_sweeps_fail_the_dense_rounds_take_over(as_wide, monkeypatch):
    rows = rows_of()
    expected = pairs(lg.SparseGGM().fit(rows))
    as_wide()
    assert pairs(fit_with_failing_sweeps(rows, 0, monkeypatch, "slower method")) == expected


def test_without_memory_for_the_dense_rounds_the_graph_is_empty_and_says_why(as_wide, monkeypatch):
    as_wide()
    monkeypatch.setattr(memory, "_SURELY_FITS", 0)
    monkeypatch.setattr(memory, "capacity", lambda: 4 * 8 * 300**2)
    rows = rows_of()
    model = fit_with_failing_sweeps(rows, 0, monkeypatch, "does not fit in memory")
    np.testing.assert_allclose(model.precision_, np.diag(1 / rows.var(axis=0)))


def test_no_higher_rank_is_drafted_when_only_noise_is_left(as_wide):
    rows = rows_of(p=200, n=1000, n_latent=2)
    assert lg.LatentGGM().fit(rows).candidates_["rank"].max() == 3
    as_wide()
    model = lg.LatentGGM().fit(rows)
    assert model.rank_ == model.candidates_["rank"].max() == 2


def test_many_small_factors_are_found_in_a_wide_table(as_wide):
    as_wide()
    rows = lg.simulate.inventory(20, 8, random_state=0).sample(2000)
    assert lg.LatentGGM().fit(rows).rank_ == 20


def test_elimination_and_lanczos_give_the_dense_latent_model(as_wide):
    rows = rows_of(p=200, n=1000, n_latent=2)
    dense = lg.LatentGGM(0.1, rank=2, tol=1e-7).fit(rows)
    as_wide()
    model = lg.LatentGGM(0.1, rank=2, tol=1e-7).fit(rows)
    np.testing.assert_allclose(model.precision_, dense.precision_, atol=1e-3)


def test_a_large_graph_is_drawn_in_part_and_written_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(_excerpt, "MOST_VARIABLES", 30)
    monkeypatch.setattr(_excerpt, "_SHOWN", 12)
    model = lg.LatentGGM(rank=1).fit(rows_of("chain", 40, 2000, n_latent=1))
    files = [tmp_path / name for name in ("a.html", "a.svg", "a.csv", "a.json")]
    export(model, *files)
    for file in files[:2]:
        assert "Only a part is shown: 12 of 40 variables and 11 of 39 edges" in file.read_text()
    assert len(pd.read_csv(files[2]).dropna()) == 39
    assert len(json.loads(files[3].read_text())["nodes"]) == 40
