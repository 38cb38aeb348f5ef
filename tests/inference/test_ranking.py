"""``ranked_edges`` and ``sources``."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import false_discovery_control
from sklearn.metrics import average_precision_score

import latentgraph as lg
from latentgraph.inference import ranking
from latentgraph.selection import wide

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODELS = [lg.SparseGGM, lg.LatentGGM, lg.OnlineSparseGGM, lg.OnlineLatentGGM]
REGULATORS = ["g9", "g10", "g11"]
REGULATED = {("g9", "g0"), ("g9", "g1"), ("g10", "g1"), ("g10", "g4"), ("g11", "g6")}


def genes(n=2000):
    """Three regulators, of which two share a target. Two targets pass their signal on."""
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((n, 12))).add_prefix("g")
    for cause, effect in [*sorted(REGULATED), ("g4", "g5"), ("g6", "g7")]:
        table[effect] += 0.8 * table[cause]
    return table


def pairs(table):
    return list(zip(table["source"], table["target"], strict=True))


def partial(matrix, members):
    """The size of the partial correlation of the first two members, given the others."""
    precision = np.linalg.inv(matrix[np.ix_(members, members)])
    return abs(precision[0, 1]) / np.sqrt(precision[0, 0] * precision[1, 1])


@pytest.mark.parametrize("sources", [None, [9, 2, 11]])
def test_the_score_is_the_documented_sum(sources, monkeypatch):
    monkeypatch.setattr(ranking, "_PANEL_ROWS", 2)
    rows = genes(200).to_numpy()
    model = lg.SparseGGM(sources=sources).fit(rows)
    found, given = model.ranked_edges(), set(sources or range(12))
    allowed = [pair for pair in combinations(range(12), 2) if given & set(pair)]
    assert list(found) == ["source", "target", "score"]
    assert sorted(tuple(sorted(pair)) for pair in pairs(found)) == allowed
    assert found["score"].is_monotonic_decreasing
    shrunk, weight = 0.2 * np.corrcoef(rows.T) + 0.8 * np.eye(12), 5 if sources else 1
    expected = [
        abs(model.partial_correlation_[i, j]) + weight * partial(shrunk, [i, j, *given - {i, j}])
        for i, j in pairs(found)
    ]
    assert_allclose(found["score"], expected)


@pytest.mark.parametrize("n", [1, 7, 60, 1000])
def test_the_best_few_are_the_start_of_the_whole_even_among_ties(n, monkeypatch):
    monkeypatch.setattr(ranking, "_PANEL_ROWS", 3)
    model = lg.SparseGGM().fit(genes(200).assign(g2=1.0, g8=1.0))
    assert_frame_equal(model.ranked_edges(n), model.ranked_edges().head(n))


@pytest.mark.parametrize("sources", [None, range(20)])
def test_the_way_for_wide_tables_gives_the_same_scores_and_q_values(sources, monkeypatch):
    rows = lg.simulate.walk_summable("chain", 60, random_state=0).sample(45)
    rows[:, 3] = 0
    monkeypatch.setattr(wide, "WIDE_SIZE", 10)
    model = lg.SparseGGM(sources=sources).fit(rows)
    expected = model.ranked_edges()
    monkeypatch.setattr(ranking, "WIDE_SIZE", 10)
    both = expected.merge(model.ranked_edges(), on=["source", "target"])
    assert len(both) == len(expected)
    assert_allclose(both["score_x"], both["score_y"], atol=1e-4)
    tests = model.edge_tests(edges_only=True).merge(model.edge_tests(), on=["source", "target"])
    assert len(tests) == len(model.edges()) > 0
    assert_allclose(tests["q_value_x"], tests["q_value_y"], rtol=1e-3)


@pytest.mark.parametrize("graph", ["random", "hub", "block"])
def test_the_ranking_beats_p_values_on_few_rows(graph):
    truth = lg.simulate.walk_summable(graph, 60, random_state=3)
    model = lg.SparseGGM().fit(truth.sample(150))
    ranked, tested = (
        average_precision_score(
            [truth.graph.has_edge(*pair) for pair in pairs(table)], -table.index
        )
        for table in (model.ranked_edges(), model.edge_tests())
    )
    assert ranked > tested


def test_a_latent_model_ranks_pairs_given_its_factors():
    truth = lg.simulate.walk_summable("chain", 30, n_latent=2, random_state=0)
    found = lg.LatentGGM().fit(truth.sample(3000)).ranked_edges()
    assert all(truth.graph.has_edge(*pair) for pair in pairs(found.head(29)))
    assert found["score"][29] < found["score"][28] / 2


def test_forbidden_pairs_are_not_ranked():
    weights = np.ones((12, 12))
    weights[0, 9] = weights[9, 0] = np.inf
    found = pairs(lg.SparseGGM(penalty_weights=weights).fit(genes()).ranked_edges())
    assert len(found) == 65
    assert ("g0", "g9") not in found


@pytest.mark.parametrize("kind", MODELS)
def test_sources_give_their_direct_targets_alone(kind, tmp_path):
    kind(sources=pd.Index(REGULATORS)).fit(genes(10_000)).save(tmp_path / "model.npz")
    model = lg.load(tmp_path / "model.npz")
    # Neither g10 and g5, which g4 links, nor g9 and g10, which share g1.
    assert set(pairs(model.edges())) == set(pairs(model.edges(fdr=0.05))) == REGULATED
    assert set(pairs(model.ranked_edges(5))) == REGULATED
    assert np.count_nonzero(model.partial_correlation_) == 12 + 2 * len(REGULATED)
    assert model.centrality()["strength"]["g5"] == 0
    assert model.communities()["g4"] != model.communities()["g5"]
    assert model.precision_[4, 5] < 0


def test_q_values_count_only_the_allowed_pairs():
    tests = lg.SparseGGM(sources=REGULATORS).fit(genes(100)).edge_tests()
    assert len(tests) == 3 + 3 * 9
    assert set(tests["source"]) == set(REGULATORS)
    assert_allclose(tests["q_value"], false_discovery_control(tests["p_value"]))


def test_every_other_list_of_edges_has_a_source_too():
    model = lg.SparseGGM(sources="g9", lags=1).fit(genes(300))
    assert all("g9" in pair for pair in pairs(model.lagged_edges(1)))
    assert len(model.lagged_edges(1)) == 23
    path = model.penalty_path([0.01])[1][0]
    assert path[9, 0] > 0
    assert_allclose(np.delete(np.delete(path, 9, 0), 9, 1), np.eye(11))
    resampled = lg.bootstrap(model, genes(300), 5, random_state=0).edges
    assert set(resampled["source"]) == {"g9"}
    assert set(resampled["target"][:2]) == {"g0", "g1"}


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        (["g9", "g99"], "no column 'g99'. Did you mean 'g9'"),
        ([], "one column or more"),
        ([True] * 12, "names or positions"),
        (["g0"], "'g0' is adjusted for"),
    ],
)
def test_bad_sources_are_refused_before_any_row_is_taken(sources, message):
    with pytest.raises(ValueError, match=message):
        lg.SparseGGM(sources=sources, covariates="g0").partial_fit(genes(50))


@pytest.mark.parametrize("n", [0, 2.5, "all"])
def test_a_bad_count_is_refused(n):
    with pytest.raises(ValueError, match="n must be"):
        lg.SparseGGM().fit(genes(50)).ranked_edges(n)
