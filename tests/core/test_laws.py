"""What holds for all four graphical models."""

import pickle
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, norm
from sklearn.exceptions import NotFittedError

import latentgraph as lg
from tests.core.reference import assert_valid, chain_rows

NAMES = list("abcdefgh")


@pytest.fixture(params=[name for name in lg.__all__ if name.endswith(("SparseGGM", "LatentGGM"))])
def kind(request):
    return getattr(lg, request.param)


@pytest.fixture
def frame():
    return pd.DataFrame(chain_rows(1500, 8), columns=NAMES)


def test_the_graph_is_the_chain_under_its_names(kind, frame, capsys):
    untouched = frame.copy()
    model = kind().fit(frame)
    graph, edges = model.to_networkx(), model.edges()
    assert list(graph) == NAMES == list(model.feature_names_in_)
    assert sorted(graph.edges) == list(pairwise(NAMES))
    assert edges["weight"].is_monotonic_decreasing
    assert_allclose(edges["partial_correlation"], 0.4, atol=0.07)
    assert graph.edges["a", "b"]["precision"] == pytest.approx(model.precision_[0, 1])
    assert graph.edges["a", "b"]["weight"] == pytest.approx(model.partial_correlation_[0, 1])
    assert len(model.edges(threshold=edges["weight"][3])) == 3
    assert model.notices_ == []
    assert_valid(model)
    assert frame.equals(untouched)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("halflife", [None, 400])
def test_chunks_and_reads_change_nothing(kind, frame, halflife):
    model = kind(halflife=halflife)
    for start, stop in pairwise([0, 1, 30, 31, 31, 400, 463, 1500]):
        model.partial_fit(frame[start:stop])
        if stop > 30:
            assert_valid(model)
    assert model.n_samples_seen_ == 1500
    assert_allclose(model.precision_, kind(halflife=halflife).fit(frame).precision_, atol=1e-7)


@pytest.mark.parametrize("alpha", ["auto", 0.1])
def test_units_and_offsets_never_change_the_graph(kind, frame, alpha):
    units = np.geomspace(1e-8, 1e8, 8)
    plain, moved = kind(alpha).fit(frame), kind(alpha).fit((frame + 1e5) * units)
    assert_array_equal(moved.partial_correlation_ != 0, plain.partial_correlation_ != 0)
    assert_allclose(moved.precision_ * np.outer(units, units), plain.precision_, atol=1e-6)


def test_every_kind_of_table_gives_the_same_model(kind, frame):
    expected = kind().fit(frame.to_numpy())
    assert list(expected.to_networkx()) == list(range(8))
    tables = [pl.from_pandas(frame), pa.table(frame), frame.astype("Float64"), frame.astype(object)]
    for table in [*tables, iter([frame[:700], frame[700:][NAMES[::-1]]])]:
        model = kind().fit(table)
        assert list(model.to_networkx()) == NAMES
        assert_allclose(model.precision_, expected.precision_, atol=1e-7)
    from_moments = kind().fit(lg.Moments().update(frame))
    assert_allclose(from_moments.precision_, expected.precision_, atol=0.02)


def test_scores_are_those_of_the_observed_part(kind, frame):
    model = kind().fit(frame * 3 + 1)
    row, seen = frame.to_numpy()[:1].copy(), [0, 2, 3, 6, 7]
    whole = multivariate_normal(model.location_, model.covariance_)
    assert model.score(frame) == pytest.approx(whole.logpdf(frame).mean())
    row[0, [1, 4, 5]] = np.nan
    part = multivariate_normal(model.location_[seen], model.covariance_[np.ix_(seen, seen)])
    assert model.score(row) == pytest.approx(part.logpdf(row[0, seen]))
    distance = 2 * (part.logpdf(part.mean) - part.logpdf(row[0, seen]))
    assert model.mahalanobis(row) == pytest.approx([distance])


@pytest.mark.parametrize(("value", "words"), [(0.1, "Constant"), (np.nan, "no values")])
def test_a_column_without_variation_is_isolated_and_named(kind, frame, value, words):
    with pytest.warns(lg.DataWarning, match=f"{words}.*'stuck'"):
        model = kind().fit(frame.assign(stuck=value))
    graph = model.to_networkx()
    assert graph.degree["stuck"] == 0
    assert sorted(graph.edges) == list(pairwise(NAMES))
    assert_valid(model)


def spoiled(frame, value):
    frame = frame.astype(object if isinstance(value, str) else float)
    frame.loc[len(frame) - 1, "c"] = value
    return frame


@pytest.mark.parametrize("rows", [5, 1500])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda frame: spoiled(frame, np.inf), r"'c' has an infinite value.*row \d+"),
        (lambda frame: spoiled(frame, 1e200), "'c' has a value beyond"),
        (lambda frame: spoiled(frame, "oops"), "'c' holds text.*'oops'"),
        (lambda frame: frame.assign(c=pd.Timestamp(0)), "'c'"),
        (lambda frame: frame.rename(columns={"c": "z"}), "missing: 'c'; new: 'z'"),
        (lambda frame: frame.rename(columns={"c": "a"}), "Duplicate column names: 'a'"),
        (lambda frame: frame.to_numpy()[:, :3], "3 features"),
        (lambda frame: frame.to_numpy()[0], "2D"),
    ],
)
def test_a_refused_chunk_leaves_the_model_as_it_was(kind, frame, spoil, cause, rows):
    model = kind(0.1).partial_fit(frame[:100])
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=cause):
        model.partial_fit(spoil(frame[:rows]))
    assert pickle.dumps(model) == before


def test_a_refused_fit_keeps_the_old_model(kind, frame):
    model = kind().fit(frame)
    before = model.precision_.copy()
    for bad, cause in [
        (frame[:1], "Too few rows"),
        (frame[:0], "no rows"),
        (spoiled(frame, np.inf), "inf"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.fit(bad)
        assert_array_equal(model.precision_, before)
        assert model.n_samples_seen_ == 1500
    with pytest.raises(NotFittedError):
        kind().edges()


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": -1},
        {"alpha": "best"},
        {"alpha": np.nan},
        {"halflife": 0},
        {"standardize": "yes"},
        {"penalty_weights": np.ones((3, 3))},
        {"penalty_weights": -np.ones((8, 8))},
        {"penalty_weights": np.tri(8)},
    ],
)
def test_an_impossible_parameter_is_named(kind, frame, options):
    model = kind(**options)
    with pytest.raises(ValueError, match=next(iter(options))):
        model.partial_fit(frame)
    assert vars(model).keys() == vars(kind()).keys()


def test_a_covariance_matrix_given_as_rows_is_noticed(kind, frame):
    with pytest.warns(lg.DataWarning, match="looks like a covariance matrix"):
        kind(0.2).fit(frame.cov())


def test_too_many_columns_are_refused_at_once(kind):
    with pytest.raises(ValueError, match=r"100,000 columns.*640 GB.*transposed"):
        kind().fit(np.zeros((3, 100_000)))


def test_a_fifth_of_the_cells_may_be_missing(kind):
    truth = lg.simulate.walk_summable("random", 40, random_state=0)
    X = truth.sample(10_000)
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    model = kind().fit(X)
    assert lg.metrics.edge_f1(truth.graph, model.to_networkx()) >= 0.85
    assert model.n_effective_ == pytest.approx(6400, rel=0.02)


def test_forgetting_follows_a_change_of_graph(kind):
    old, new = (lg.simulate.walk_summable("random", 40, random_state=seed) for seed in (1, 2))
    model = kind(halflife=1000).fit(old.sample(20_000)).partial_fit(new.sample(8000))
    assert lg.metrics.edge_f1(new.graph, model.to_networkx()) >= 0.9


@pytest.mark.parametrize(("value", "words"), [(np.nan, "no values"), (5.0, "Constant")])
@pytest.mark.parametrize("half_lives", [30, 1050])
def test_forgetting_lets_go_of_columns_that_stop(kind, value, words, half_lives):
    X = chain_rows(500 + 20 * half_lives, 5)
    X[500:, 2:4] = value
    with pytest.warns(lg.DataWarning, match=f"{words}.*2, 3"):
        graph = kind(0.1, halflife=20).fit(lg.Moments(halflife=20).update(X)).to_networkx()
    assert graph.degree[2] == graph.degree[3] == 0


def test_numbered_columns_are_matched_by_number(kind):
    numbered = pd.DataFrame(chain_rows(300, 5) * [1, 2, 3, 4, 5])
    for first in (numbered, numbered.to_numpy()):
        model = kind(0.1).fit(first)
        assert model.score(numbered[[4, 2, 3, 1, 0]]) == pytest.approx(model.score(first))


def test_a_free_edge_between_duplicates_is_refused(kind, frame):
    weights = np.ones((8, 8))
    weights[0, 7] = weights[7, 0] = 0
    with pytest.raises(ValueError, match=r"no solution.*'a', 'h'"):
        kind(0.1, penalty_weights=weights).fit(frame.assign(h=frame["a"]))


def test_parameters_changed_before_a_save_apply_on_loading(kind, frame, tmp_path):
    kind(0.1).fit(frame + 10).set_params(assume_centered=True).save(tmp_path / "model")
    expected = kind(0.1, assume_centered=True).fit(frame + 10)
    assert lg.load(tmp_path / "model").score(frame + 10) == pytest.approx(
        expected.score(frame + 10), abs=0.05
    )


@pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
def test_contradictory_gaps_do_not_ruin_the_likelihood(kind):
    """Gusts are recorded only in high winds, so the pairwise matrix is far from valid."""
    weather = pd.read_csv(Path(__file__).parents[2] / "datasets" / "weather.csv").iloc[:, 1:]
    training, held_out = weather[::2], weather[1::2]
    independent = norm.logpdf(held_out, training.mean(), training.std())
    assert kind().fit(training).score(held_out) > np.nansum(independent, axis=1).mean() + 15
